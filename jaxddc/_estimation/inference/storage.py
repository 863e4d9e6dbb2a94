"""Pickling parameters that hold more than numbers, as a network holds its activation."""

import contextlib
import io
import pickle
import pkgutil
import sys
import types
from collections.abc import Sequence
from typing import TypedDict

import cloudpickle
import jax
import numpy as np
from jaxtyping import PyTree

from jaxddc._estimation.optimisation.parameters import numeric_leaves
from jaxddc._support.trees import with_leaves

_PUBLIC_MODULES = ("jax.nn", "jax.numpy", "jax.lax", "jax.scipy.special")


class Stored(TypedDict):
    """Trees of one shape. Their numbers are kept apart from the `frame` that holds all else.

    `python` is the version whose bytecode the frame holds, if it holds any.
    """

    names: dict[int, str]
    numbers: list[dict[int, np.ndarray]]
    frame: bytes | None
    python: tuple[int, int] | None


class _Pickler(cloudpickle.Pickler):
    """JAX's functions go by their public names, which outlast their wrappers and private homes."""

    has_bytecode = False

    def reducer_override(self, obj: object) -> object:
        self.has_bytecode |= isinstance(obj, types.CodeType)
        if callable(obj) and isinstance(name := getattr(obj, "__name__", None), str):
            for module in _PUBLIC_MODULES:
                if module in sys.modules and vars(sys.modules[module]).get(name) is obj:
                    return pkgutil.resolve_name, (f"{module}:{name}",)
        return super().reducer_override(obj)


def pickles(tree: PyTree) -> bool:
    try:
        pickle.dumps(tree)
    except Exception:  # An object may refuse in any way that it likes.
        return False
    return True


def store(trees: Sequence[PyTree]) -> Stored:
    names = {leaf: name for leaf, (name, _) in numeric_leaves(trees[0]).items()}
    numbers = [{leaf: own[leaf] for leaf in names} for own in map(jax.tree.leaves, trees)]
    file, frame = io.BytesIO(), None
    pickler = _Pickler(file)
    with contextlib.suppress(Exception):
        pickler.dump(_rebuilt(trees[0], dict.fromkeys(names, np.float64(0))))
        frame = file.getvalue()
    python = sys.version_info[:2] if pickler.has_bytecode else None
    return Stored(names=names, numbers=numbers, frame=frame, python=python)


def _rebuilt(frame: PyTree, numbers: dict) -> PyTree:
    """JAX would sort the keys of a dict."""
    tree = with_leaves(frame, numbers)
    return {name: tree[name] for name in frame} if type(frame) is dict else tree


def restore(stored: Stored) -> list[PyTree] | None:
    """None if the frame cannot be rebuilt here."""
    if stored["frame"] is not None and stored["python"] in (None, sys.version_info[:2]):
        with contextlib.suppress(Exception):
            frame = pickle.loads(stored["frame"])
            if list(numeric_leaves(frame)) == list(stored["names"]):
                return [_rebuilt(frame, numbers) for numbers in stored["numbers"]]
    return None


def by_name(stored: Stored) -> tuple[list[PyTree], dict[int, int]]:
    """The numbers alone as flat dicts, and the place there of each former leaf."""
    names = stored["names"]
    places = {leaf: place for place, leaf in enumerate(sorted(names, key=names.__getitem__))}
    return [{names[leaf]: x for leaf, x in own.items()} for own in stored["numbers"]], places
