"""Spare room in arrays, so that data of about one size share compiled code."""

import math
import weakref
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

_USED: weakref.WeakKeyDictionary[Any, dict[str, list[int]]] = weakref.WeakKeyDictionary()


def capacity(model: Any, what: str, count: int, spare: int | None = None) -> int:
    """Returns the length to pad to: the latest that this model was compiled for, if the data fit.

    Rounding up to fixed lengths would not do, since some panel always sits just above one.
    """
    used = _USED.setdefault(model, {}).setdefault(what, [])
    # A resample of individuals can be some percent longer, or have a third fewer distinct rows.
    roomy = count + (max(count // 16, 8 * math.isqrt(count), 32) if spare is None else spare)
    size = next((size for size in used if count <= size <= 2 * roomy), roomy)
    used[:] = [size, *(other for other in used if other != size)]
    return size


def pad(arrays: PyTree, size: int, fill: int | None = None) -> PyTree:
    """Returns longer arrays. By default the first entry is repeated, as that is valid data."""

    def extend(array: np.ndarray) -> np.ndarray:
        extra = np.full(size - len(array), array[0] if fill is None else fill, array.dtype)
        return np.concatenate([array, extra])

    return jax.tree.map(extend, arrays)
