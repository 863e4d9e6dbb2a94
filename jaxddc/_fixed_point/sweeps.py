"""Symmetric Gauss-Seidel sweeps, to precondition sparse systems that mix slowly.

A sweep carries information along the whole order of the unknowns at once, where a Krylov step
carries it one link. That turns a chain which only drifts forward into a few iterations.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxddc._fixed_point.krylov import Preconditioner
from jaxddc._fixed_point.maps import Sparse, Vector

# A sweep is sequential, so an accelerator tries this many cycles without it first.
_CYCLES_WITHOUT_SWEEPS = 4


def gauss_seidel(jacobian: Sparse, transposed: bool) -> Preconditioner:
    """An approximate inverse of I minus the matrix, or of its transpose."""
    columns, entries = jacobian
    size = len(columns)
    own = columns == jnp.arange(size, dtype=columns.dtype)[:, None]
    diagonal = 1 - jnp.where(own, entries, 0).sum(axis=1)
    diagonal = jnp.where(diagonal > 0, diagonal, 1)
    entries = entries / diagonal[:, None]

    def sweep(x: Vector, lower: bool) -> Vector:
        def visit(step: Array, x: Vector) -> Vector:
            i = step if lower != transposed else size - 1 - step
            weights = jnp.where(columns[i] < i if lower else columns[i] > i, entries[i], 0)
            if transposed:
                return x.at[columns[i]].add(weights * x[i], mode="promise_in_bounds")
            return x.at[i].add(jnp.sum(weights * x.at[columns[i]].get(mode="promise_in_bounds")))

        return jax.lax.fori_loop(0, size, visit, x)

    def both(x: Vector) -> Vector:
        if transposed:
            return sweep(sweep(x, lower=True), lower=False) / diagonal
        return sweep(sweep(x / diagonal, lower=False), lower=True)

    def precondition(x: Vector, cycles: Array) -> Vector:
        def when_slow(x: Vector) -> Vector:
            return jax.lax.cond(cycles >= _CYCLES_WITHOUT_SWEEPS, both, lambda x: x, x)

        return jax.lax.platform_dependent(x, cpu=both, default=when_slow)

    return precondition
