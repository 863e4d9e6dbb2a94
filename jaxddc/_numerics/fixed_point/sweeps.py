"""Sweeps over all the unknowns, to precondition the systems of chains that mix slowly.

A Krylov step passes information only between states that are one move apart. A Gauss-Seidel sweep
passes it along the whole order of the unknowns, so a chain that only drifts forward takes a few
iterations. But such a sweep handles one entry at a time. A GPU therefore makes many of Jacobi's
sweeps instead, each of which handles all entries at once.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxddc._jax.devices import is_wide
from jaxddc._numerics.fixed_point.krylov import Preconditioner
from jaxddc._numerics.fixed_point.maps import Operator, Vector
from jaxddc._numerics.indexing import IN_BOUNDS, read, write
from jaxddc._numerics.loops import each
from jaxddc._numerics.sparse import Sparse

# The number of sweeps in a run: by products with the map itself, and over the Jacobian's entries.
_RUN, _JACOBI_RUN = 8, 48
_MOST_DOUBLINGS = 7
# A sweep goes this share of the way. Whole steps could cancel out on a chain with a cycle.
_DAMPING = 0.9


def preconditioner(
    apply: Operator, jacobian: Sparse | None, transposed: bool
) -> Preconditioner | None:
    """Returns an approximate inverse of `apply`, which is I - J or its transpose, if one pays.

    Sweeps over the Jacobian's entries leave out its `origin`, the column that takes out the level.
    """
    if jacobian is None:
        # GMRES's own work on a vector takes a GPU several times as many steps as `apply` does.
        return (lambda right, _: _run(apply, right, right, _RUN)) if is_wide() else None
    columns, entries, _ = jacobian
    own = columns == jnp.arange(columns.shape[1], dtype=columns.dtype)[None]
    diagonal = 1 - jnp.where(own, entries, 0).sum(axis=0)
    diagonal = jnp.where(diagonal > 0, diagonal, 1)
    if is_wide():
        return _jacobi(columns, jnp.where(own, 0, entries), diagonal, transposed)
    return _gauss_seidel(columns.T, entries.T, diagonal, transposed)


def _run(apply: Operator, right: Vector, start: Vector, length: int) -> Vector:
    """Takes a fixed number of Richardson's steps, which add to x a share of b - A x."""
    return jax.lax.scan(
        lambda x, _: (x + _DAMPING * (right - apply(x)), None), start, length=length, unroll=_RUN
    )[0]


def _jacobi(columns: Array, entries: Array, diagonal: Vector, transposed: bool) -> Preconditioner:
    """Returns a preconditioner of Jacobi's sweeps, whose number doubles with each GMRES cycle."""

    def of_others(x: Vector) -> Vector:
        return (entries * x.at[columns].get(**IN_BOUNDS)).sum(axis=0)

    def scaled(x: Vector) -> Vector:
        others = jax.linear_transpose(of_others, x)(x)[0] if transposed else of_others(x)
        return x - others / diagonal

    def precondition(right: Vector, cycles: Array) -> Vector:
        runs, right = 1 << jnp.minimum(cycles, _MOST_DOUBLINGS).astype(jnp.uint32), right / diagonal
        return each(0, runs, lambda _, x: _run(scaled, right, x, _JACOBI_RUN), right)

    return precondition


def _gauss_seidel(
    columns: Array, entries: Array, diagonal: Vector, transposed: bool
) -> Preconditioner:
    """Returns a preconditioner that sweeps once through each triangle of the Jacobian."""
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

    def both(x: Vector, _: Array) -> Vector:
        if transposed:
            return sweep(sweep(x, lower=True), lower=False) / diagonal
        return sweep(sweep(x / diagonal, lower=False), lower=True)

    return both
