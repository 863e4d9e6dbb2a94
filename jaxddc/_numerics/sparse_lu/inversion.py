"""Inverting a matrix whose diagonal dominates, by Gauss and Jordan's steps in their order.

This is for speed. On matrices of up to some hundreds of rows LAPACK is slower, and its idle threads
take XLA's cores.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxddc._jax.devices import is_wide
from jaxddc._numerics.linalg import matmul

Square = Float[Array, "n n"]

_PANEL = 32
_LANES = 8
_MOST_UNROLLED = 8


def _by_rows(matrix: Square) -> Square:
    """Returns the inverse by clearing one column at a time, in place."""
    size = len(matrix)

    def clear(k: Array, rows: Array) -> Array:
        is_pivot = jnp.arange(rows.shape[1]) == k
        own = jnp.where(is_pivot, 1, rows[k]) * (1 / rows[k, k])
        others = jnp.where(is_pivot[None], 0, rows) - rows[:, k][:, None] * own[None]
        return jnp.where(is_pivot[:size, None], own[None], others)

    if is_wide():
        # A few steps that are written out fuse into fewer kernels than a loop's.
        return jax.lax.fori_loop(0, size, clear, matrix, unroll=size <= _MOST_UNROLLED)
    padded = jnp.pad(matrix, ((0, 0), (0, -size % _LANES)))
    return jax.lax.fori_loop(0, size, clear, padded)[:, :size]


def dominant_inverse(matrix: Square) -> Square:
    """Returns the inverse by panels of rows, so that most of the work is in matrix products."""
    if (size := len(matrix)) <= _PANEL:
        return _by_rows(matrix)
    panels = -(-size // _PANEL)
    width = -(-size // panels)
    places = np.arange(panels * width)

    def clear(k: Array, whole: Array) -> Array:
        rows, columns = (jax.lax.dynamic_slice_in_dim(whole, k * width, width, i) for i in (0, 1))
        pivot = _by_rows(jax.lax.dynamic_slice_in_dim(rows, k * width, width, 1))
        # With these ones, the same update gives the panel's own rows and columns.
        ones = (places[None] - k * width == places[:width, None]).astype(whole.dtype)
        return whole - matmul(columns - ones.T, matmul(pivot, rows + ones))

    padded = jnp.pad(matrix, (0, len(places) - size)) + np.diag(places >= size)
    return jax.lax.fori_loop(0, panels, clear, padded)[:size, :size]
