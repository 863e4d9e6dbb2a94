"""Solving a batch of small dense systems in step, which leaves no room for pivoting.

This is for speed when thousands of small models are solved at once.
"""

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from jaxddc._jax.devices import is_wide
from jaxddc._jax.lengths import is_below
from jaxddc._numerics.linalg import small_product, solve, with_batch_axis
from jaxddc._numerics.sparse_lu.inversion import dominant_inverse

# From so many matrices on, and up to this size, that beats a pivoted LU of each.
ELIMINATION_SIZE, _FEWEST = 32, 16
_WIDE_SIZE, _FEWEST_WIDE = 96, 1024
_PANEL = 8


def _eliminate(matrices: Float[Array, "b n n"], right: Float[Array, "b n"]) -> Float[Array, "b n"]:
    """Solves by Gauss-Jordan elimination, with the batch along the processor's vectors."""
    rows = jnp.arange(right.shape[1])[:, None]

    def with_pivot(k: Array | int, columns: Array, vector: Array) -> tuple[Array, ...]:
        # Read ahead, so that the update below can overwrite the matrices in place.
        multiples = (columns[k] - (rows == k)) / columns[k, k][None]
        return columns, vector, multiples, columns[:, k], vector[k]

    def clear_column(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        columns, vector, multiples, pivot_row, entry = state
        columns = columns - pivot_row[:, None] * multiples[None]
        return with_pivot(k + 1, columns, vector - entry[None] * multiples)

    start = with_pivot(0, matrices.transpose(2, 1, 0), right.T)
    return jax.lax.fori_loop(0, len(rows), clear_column, start)[1].T


def _by_panels(matrix: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solves by Gaussian elimination of several rows at a time.

    On a GPU the time goes into passes over the batch. This makes one for each panel, and only over
    the part of the matrix that is left.
    """
    rest, solved = jnp.hstack([matrix, right[:, None]]), []
    while count := min(_PANEL, len(rest)):
        solved.append(small_product(dominant_inverse(rest[:count, :count]), rest[:count, count:]))
        rest = rest[count:, count:] - small_product(rest[count:, :count], solved[-1])
    x = right[:0]
    for rows in reversed(solved):
        x = jnp.concatenate([rows[:, -1] - (rows[:, :-1] * x[None]).sum(axis=1), x])
    return x


@custom_vmap
def solve_roughly(matrix: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solves a system as `solve` does, but a batch may skip pivoting. The caller must check it."""
    return solve(matrix, right)


@solve_roughly.def_vmap
def _solve_batch_roughly(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
    matrices, right = with_batch_axis(size, batched, *arrays)
    largest, fewest = (_WIDE_SIZE, _FEWEST_WIDE) if is_wide() else (ELIMINATION_SIZE, _FEWEST)
    if right.shape[1] > largest or is_below(size, fewest):
        return jax.vmap(solve)(matrices, right), True
    return (jax.vmap(_by_panels) if is_wide() else _eliminate)(matrices, right), True
