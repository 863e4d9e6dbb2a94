"""Symmetric Gauss-Seidel sweeps, to precondition sparse systems that mix slowly.

A sweep carries information along the whole order of the unknowns at once, where a Krylov step
carries it one link. That turns a chain which only drifts forward into a few iterations.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxddc._fixed_point.krylov import Preconditioner
from jaxddc._fixed_point.maps import Vector
from jaxddc._support.indexing import read, write
from jaxddc._support.sparse import Sparse

# A sweep is sequential, so an accelerator tries this many cycles without it first.
_CYCLES_WITHOUT_SWEEPS = 4


def gauss_seidel(jacobian: Sparse, transposed: bool) -> Preconditioner:
    """An approximate inverse of I minus the matrix, or of its transpose. It ignores the origin."""
    columns, entries = jacobian.columns.T, jacobian.entries.T
    size = len(columns)
    own = columns == jnp.arange(size, dtype=columns.dtype)[:, None]
    diagonal = 1 - jnp.where(own, entries, 0).sum(axis=1)
    diagonal = jnp.where(diagonal > 0, diagonal, 1)
    width, targets, weights = (
        columns.shape[1],
        columns.ravel(),
        (entries / diagonal[:, None]).ravel(),
    )

    def sweep(x: Vector, lower: bool) -> Vector:
        # One entry a step, by plain slices: XLA compiles so small a loop into a single kernel.
        def visit(step: Array, x: Vector) -> Vector:
            entry = step if lower != transposed else len(targets) - 1 - step
            row, column = jax.lax.div(entry, jnp.int32(width)), read(targets, entry)
            weight = jnp.where(column < row if lower else column > row, read(weights, entry), 0)
            to, source = (column, row) if transposed else (row, column)
            total = read(x, to) + weight * read(x, source)
            return write(x, to, total)

        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(targets)), visit, x)

    def both(x: Vector) -> Vector:
        if transposed:
            return sweep(sweep(x, lower=True), lower=False) / diagonal
        return sweep(sweep(x / diagonal, lower=False), lower=True)

    def precondition(x: Vector, cycles: Array) -> Vector:
        def when_slow(x: Vector) -> Vector:
            return jax.lax.cond(cycles >= _CYCLES_WITHOUT_SWEEPS, both, lambda x: x, x)

        return jax.lax.platform_dependent(x, cpu=both, default=when_slow)

    return precondition
