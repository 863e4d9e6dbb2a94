"""Solving (I - J) y = b from products with J alone, for systems too large to factorise.

BiCGSTAB is tried first where products are cheap. GMRES, which is slower but does not break down,
solves the other systems and finishes any that BiCGSTAB leaves.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from jaxddc._jax.trees import Record, epsilon
from jaxddc._numerics.fixed_point.bicgstab import Block, bicgstab, lengths
from jaxddc._numerics.fixed_point.krylov import gmres
from jaxddc._numerics.fixed_point.maps import Map, Vector, linearised
from jaxddc._numerics.fixed_point.sweeps import preconditioner
from jaxddc._numerics.sparse import Sparse

# The residual that BiCGSTAB updates drifts from the true one, so the method is restarted from the
# true residual, at most so many times.
_RESTARTS = 3

SparseJacobian = Callable[[Map, Vector], Sparse | None]
"""(A map, x) -> its Jacobian there, if that has few enough entries in each row."""


def no_entries(function: Map, x: Vector) -> None:
    """Stands for a Jacobian that is known only by its products."""


class _System(Record):
    """The matrix I - f'(x), with its `sparse` entries if those have been written out."""

    function: Map
    x: Vector
    sparse: Sparse | None
    tolerance: Float[Array, ""]
    entries: SparseJacobian = eqx.field(static=True)


def _by_gmres(
    problem: _System, right: Vector, tolerance: Array, transposed: bool
) -> tuple[Vector, Bool[Array, ""]]:
    """Returns the solution by preconditioned GMRES, and whether it meets the tolerance."""
    sparse = problem.sparse or problem.entries(problem.function, problem.x)
    apply = linearised(problem.function, problem.x, transposed)
    return gmres(apply, right, tolerance, preconditioner(apply, sparse, transposed))


def _by_bicgstab(
    problem: _System, right: Block, transposed: bool
) -> tuple[Block, Bool[Array, " sides"]]:
    """Returns the solution for each right side, and whether it meets the tolerance.

    BiCGSTAB works on all the sides at once. Those that it does not finish go on to GMRES, one at a
    time.
    """
    sparse = problem.sparse

    def apply(block: Block) -> Block:
        if sparse is not None and sparse.is_narrow and not transposed:
            return block - sparse.times(block)
        return jax.vmap(linearised(problem.function, problem.x, transposed), 1, 1)(block)

    magnitude = jnp.abs(right).max(axis=0, keepdims=True)
    right = right / jnp.where(magnitude == 0, 1, magnitude)
    wanted = problem.tolerance * lengths(right)

    def goal(x: Block) -> Array:
        # Rounding grows with x, but that must not excuse a solution that blew up.
        rounding = jnp.minimum(16 * epsilon() * lengths(x), epsilon() ** 0.4 * lengths(right))
        return jnp.maximum(wanted, rounding)

    def restart(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, left = carry
        trial = x + bicgstab(apply, residual, goal(x) / 2)
        following = right - apply(trial)
        better = lengths(following) < lengths(residual)
        left = jnp.where((lengths(following) < lengths(residual) / 10).any(), left - 1, 0)
        return jnp.where(better, trial, x), jnp.where(better, following, residual), left

    # A Krylov step passes information only between neighbouring states. If the chain drifts one
    # way, BiCGSTAB is therefore skipped for GMRES, whose sweeps pass it along the whole chain.
    tries = jnp.where(False if sparse is None else sparse.drifts(), 0, _RESTARTS)
    start: tuple[Array, ...] = jnp.zeros_like(right), right, tries
    x, residual, _ = jax.lax.while_loop(
        lambda carry: (lengths(carry[1]) > goal(carry[0])).any() & (carry[2] > 0), restart, start
    )
    shortfall = (goal(x) / lengths(residual))[0]
    done = (lengths(residual) <= goal(x))[0]

    def finish() -> tuple[Block, Array]:
        sides = jnp.where(done[:, None], 0, residual.T), jnp.where(done, 1, shortfall)
        rest, verified = jax.lax.map(
            lambda side: _by_gmres(problem, side[0], side[1], transposed), sides
        )
        return x + rest.T, verified

    x, verified = jax.lax.cond(done.all(), lambda: (x, done), finish)
    return x * magnitude, verified


def solve_iteratively(
    function: Map,
    entries: SparseJacobian,
    quick_products: bool,
    x: Vector,
    right: Vector,
    tolerance: Array | float,
    transposed: bool,
) -> tuple[Vector, Bool[Array, ""]]:
    """Returns the solution, and whether its true residual is within the relative tolerance.

    Under `vmap`, right sides that share the matrix are solved as one block. Not differentiable.
    """

    # If products with J are quick, its entries are written out only when GMRES needs them.
    sparse = None if quick_products else entries(function, x)

    def one(problem: _System, right: Vector) -> tuple[Vector, Array]:
        if not (quick_products or (sparse and sparse.is_narrow)):
            return _by_gmres(problem, right, problem.tolerance, transposed)
        solution, verified = _by_bicgstab(problem, right[:, None], transposed)
        return solution[:, 0], verified[0]

    solve = custom_vmap(one)

    @solve.def_vmap
    def many(size: int, batched: list, problem: _System, right: Array) -> tuple[tuple, tuple]:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(batched))
            return jax.vmap(one, axes)(problem, right), (True, True)
        solutions, verified = _by_bicgstab(problem, right.T, transposed)
        return (solutions.T, verified), (True, True)

    tolerance = jnp.asarray(tolerance, x.dtype)
    return solve(_System(function, x, sparse, tolerance, entries), right)
