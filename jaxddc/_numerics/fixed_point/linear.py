"""Solvers of the linear system (I - J) y = b, where J is a map's Jacobian.

Newton's steps solve it roughly, since the next residual checks them. Derivatives of a fixed point
solve it exactly. `Dense`, `Gmres` and `Iterative` work for any map, and each can be told a quicker
way to its Jacobian; `Factorised` must be told one.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxddc._jax.chunks import map_rows
from jaxddc._jax.trees import epsilon
from jaxddc._numerics import linalg, loops
from jaxddc._numerics.fixed_point.iterative import SparseJacobian, no_entries, solve_iteratively
from jaxddc._numerics.fixed_point.krylov import gmres
from jaxddc._numerics.fixed_point.maps import Map, Operator, Vector, identity_minus, linearised
from jaxddc._numerics.sparse_lu.base import Inverse
from jaxddc._numerics.sparse_lu.dense import solve_roughly

# Each pass with the factors gains at least three digits, and most often all.
_MOST_PASSES = 8
_MOST_SWEEPS = 100

NewtonStep = Callable[[Vector, PyTree, Vector, Array], Vector]
"""(x, the slopes there, a right side, a relative tolerance) -> a solution that is not checked."""

Solve = Callable[[Operator, Vector, bool], Vector]
"""(I - J as a function, a right side, whether it is transposed) -> the solution, or NaN."""

Jacobian = Callable[[Vector, PyTree], Float[Array, "n n"]]
"""(x, the slopes there) -> J."""


@dataclasses.dataclass(frozen=True, eq=False)
class LinearSolver(abc.ABC):
    """A way to solve systems in I - J. None of its methods can be differentiated."""

    # Whether a step is accurate whatever tolerance it is given.
    has_exact_steps: ClassVar[bool] = True

    @abc.abstractmethod
    def stepper(self, function: Map) -> NewtonStep:
        """Returns the function that gives Newton's steps, with the work that they share done."""

    @abc.abstractmethod
    def solver(self, function: Map, x: Vector, tolerance: Array | float) -> Solve:
        """Returns the function that solves the system at `x`, to rounding or to the tolerance."""

    def solve(
        self, function: Map, x: Vector, right: Vector, transposed: bool = False, tol: float = 0.0
    ) -> Vector:
        """Solves one system. The result is NaN if it cannot be verified."""
        return self.solver(function, x, tol)(linearised(function, x, transposed), right, transposed)

    def estimate(self, function: Map, x: Vector, right: Vector, transposed: bool = False) -> Vector:
        """Solves one system to the two or three digits that a report needs."""
        if transposed:
            return self.solve(function, x, right, transposed, 1e-5)
        return self.stepper(function)(x, function.with_slopes(x)[1], right, jnp.asarray(1e-3))


def _by_differentiation(function: Map) -> Jacobian:
    """Returns the function that writes out J by multiplying it with each unit vector."""
    return lambda x, slopes: map_rows(function.derivative(x, slopes), jnp.eye(len(x))).T


@dataclasses.dataclass(frozen=True, eq=False)
class Dense(LinearSolver):
    """Writes out the Jacobian, by default a column at a time, and takes its LU factors."""

    jacobian: Callable[[Map], Jacobian] = _by_differentiation

    def stepper(self, function: Map) -> NewtonStep:
        jacobian = self.jacobian(function)
        return lambda x, slopes, right, _: solve_roughly(
            jnp.eye(len(x), dtype=x.dtype) - jacobian(x, slopes), right
        )

    def solver(self, function: Map, x: Vector, tolerance: Array | float) -> Solve:
        jacobian = self.jacobian(function)(x, function.with_slopes(x)[1])
        matrix = jnp.eye(len(x), dtype=x.dtype) - jacobian
        return lambda _, right, transposed: linalg.solve(matrix.T if transposed else matrix, right)


def refined(inverse: Inverse) -> Solve:
    """Returns a solver that improves an approximate inverse by iterative refinement.

    It corrects the solution by its true residual until that is down to rounding, and gives NaN if
    it never is.
    """

    def solve(apply: Operator, right: Vector, transposed: bool) -> Vector:
        def correct(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x = carry[0] + inverse(carry[1], transposed)
            residual = right - apply(x)
            gaps = jnp.where(jnp.isfinite(residual), jnp.abs(residual), jnp.inf)
            gap, size = loops.largest(gaps, jnp.abs(x) + jnp.abs(right))
            return x, residual, jnp.where(gap == 0, 0, gap / size), carry[3] + 1

        start: Any = jnp.zeros_like(right), right, 1.0, 0
        x, _, error, _ = loops.while_loop(
            lambda carry: (carry[2] > epsilon() ** 0.85) & (carry[3] < _MOST_PASSES), correct, start
        )
        return jnp.where(error <= epsilon() ** 0.6, x, jnp.nan)

    return solve


@dataclasses.dataclass(frozen=True, eq=False)
class Factorised(LinearSolver):
    """Uses sparse factors, which `factorise` makes from the map and its slopes."""

    factorise: Callable[[Map, PyTree], Inverse]

    def stepper(self, function: Map) -> NewtonStep:
        return lambda _, slopes, right, __: self.factorise(function, slopes)(right, False)

    def solver(self, function: Map, x: Vector, tolerance: Array | float) -> Solve:
        return refined(self.factorise(function, function.with_slopes(x)[1]))


class Gmres(LinearSolver):
    """Runs GMRES alone on the map's `derivative`. It suits a map that is slow to compile."""

    def _inverse(self, function: Map, x: Vector, slopes: PyTree) -> Inverse:
        derivative = function.derivative(x, slopes)
        return lambda right, transposed: gmres(
            identity_minus(derivative, transposed), right, epsilon() ** 0.55, None
        )[0]

    def stepper(self, function: Map) -> NewtonStep:
        return lambda x, slopes, right, _: self._inverse(function, x, slopes)(right, False)

    def solver(self, function: Map, x: Vector, tolerance: Array | float) -> Solve:
        return refined(self._inverse(function, x, function.with_slopes(x)[1]))

    def estimate(self, function: Map, x: Vector, right: Vector, transposed: bool = False) -> Vector:
        """Sums the series b + J b + J J b + ..., which compiles far sooner than GMRES does."""
        apply = identity_minus(function.derivative(x, function.with_slopes(x)[1]), transposed)

        def sweep(carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
            change = right - apply(carry[0])
            total = carry[0] + change
            return total, jnp.abs(change).sum() > 1e-3 * jnp.abs(total).sum(), carry[2] + 1

        start = right, jnp.abs(right).sum() > 1e-6, jnp.zeros((), int)
        return jax.lax.while_loop(lambda c: c[1] & (c[2] < _MOST_SWEEPS), sweep, start)[0]


@dataclasses.dataclass(frozen=True, eq=False)
class Iterative(LinearSolver):
    """Uses BiCGSTAB where that suits and GMRES otherwise, with sweeps over any `entries`.

    With `quick_products`, to apply the Jacobian costs less than a pass over its entries.
    """

    has_exact_steps: ClassVar[bool] = False

    entries: SparseJacobian = no_entries
    quick_products: bool = False

    def stepper(self, function: Map) -> NewtonStep:
        return lambda x, _, right, tolerance: solve_iteratively(
            function, self.entries, self.quick_products, x, right, tolerance, False
        )[0]

    def solver(self, function: Map, x: Vector, tolerance: Array | float) -> Solve:
        def solve(_: Operator, right: Vector, transposed: bool) -> Vector:
            wanted = jnp.maximum(epsilon() ** 0.75, tolerance)
            solution, verified = solve_iteratively(
                function, self.entries, self.quick_products, x, right, wanted, transposed
            )
            return jnp.where(verified, solution, jnp.nan)

        return solve


def solve_linearised(
    function: Map, linear: LinearSolver, x: Vector, right: Vector, transposed: bool = False
) -> Vector:
    """Solves (I - f'(x)) y = b, differentiably to any order; NaN if y cannot be verified."""
    solve = linear.solver(*jax.lax.stop_gradient((function, x)), 0.0)
    return jax.lax.custom_linear_solve(
        linearised(function, x, transposed),
        right,
        lambda apply, vector: solve(apply, vector, transposed),
        lambda apply, vector: solve(apply, vector, not transposed),
    )
