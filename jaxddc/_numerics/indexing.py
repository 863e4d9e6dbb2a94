"""Indexing without checks, for indices that are known to be in range and not negative."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

IN_BOUNDS: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def read(array: Array | np.ndarray, index: Array) -> Array:
    """Returns one row by a plain slice, which lets XLA make one kernel of a small loop."""
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def write(array: Array, index: Array, row: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)
