"""Linear systems in I minus a map's Jacobian: for Newton's steps, and for derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxddc._jax.trees import epsilon
from jaxddc._numerics import linalg, loops
from jaxddc._numerics.fixed_point.iterative import operator, solve_iteratively
from jaxddc._numerics.fixed_point.krylov import Operator
from jaxddc._numerics.fixed_point.maps import Map, Vector
from jaxddc._numerics.fixed_point.reuse import LastFactors
from jaxddc._numerics.sparse_lu.base import Inverse
from jaxddc._numerics.sparse_lu.dense import solve_roughly

# Each pass with the factors gains at least three digits, and most often all.
_MOST_PASSES = 8

Solve = Callable[[Operator, Vector, bool], Vector]
"""(The matrix as a function, a right side, whether the matrix is transposed) -> the solution."""


def is_factorised(function: Map) -> bool:
    return function.is_structured or function.is_dense


def newton_direction(function: Map) -> Callable[[Vector, Array, Vector, Array], Vector]:
    """(x, slopes, residual, relative tolerance) -> the step, which the next residual checks."""
    jacobian = (
        function.dense_jacobian() if function.is_dense and not function.is_structured else None
    )

    def direction(x: Vector, slopes: Array, residual: Vector, tolerance: Array) -> Vector:
        if function.is_structured:
            return function.structured_inverse(slopes)(residual, False)
        if jacobian is not None:
            return solve_roughly(jnp.eye(len(x), dtype=x.dtype) - jacobian(slopes), residual)
        return solve_iteratively(function, x, residual, tolerance, False)[0]

    return direction


def _refined(solve: Inverse) -> Solve:
    """Corrects a solution by its true residual until that is rounding; NaN if it never is."""

    def refined(apply: Operator, right: Vector, transposed: bool) -> Vector:
        def correct(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x = carry[0] + solve(carry[1], transposed)
            residual = right - apply(x)
            gaps = jnp.where(jnp.isfinite(residual), jnp.abs(residual), jnp.inf)
            gap, size = loops.largest(gaps, jnp.abs(x) + jnp.abs(right))
            return x, residual, jnp.where(gap == 0, 0, gap / size), carry[3] + 1

        start: Any = jnp.zeros_like(right), right, 1.0, 0
        x, _, error, _ = loops.while_loop(
            lambda carry: (carry[2] > epsilon() ** 0.85) & (carry[3] < _MOST_PASSES), correct, start
        )
        return jnp.where(error <= epsilon() ** 0.6, x, jnp.nan)

    return refined


def _matrix(function: Map, x: Vector) -> Array:
    return jnp.eye(len(x), dtype=x.dtype) - function.dense_jacobian()(function.with_slopes(x)[1])


def _exact_solve(function: Map, x: Vector, tolerance: Array | float) -> Solve:
    if function.is_structured:
        return _refined(function.structured_inverse(function.with_slopes(x)[1]))
    if function.is_dense:
        matrix = _matrix(function, x)
        return lambda _, right, transposed: linalg.solve(matrix.T if transposed else matrix, right)

    def iterate(_: Operator, right: Vector, transposed: bool) -> Vector:
        wanted = jnp.maximum(epsilon() ** 0.75, tolerance)
        solution, verified = solve_iteratively(function, x, right, wanted, transposed)
        return jnp.where(verified, solution, jnp.nan)

    return iterate


def solve_linearised(
    function: Map,
    x: Vector,
    right: Vector,
    transposed: bool = False,
    tolerance: Array | float = 0.0,
) -> Vector:
    """Differentiable to any order in all its arguments; NaN if the solve cannot be verified."""
    solve = _exact_solve(*jax.lax.stop_gradient((function, x)), tolerance)
    return jax.lax.custom_linear_solve(
        operator(function, x, transposed),
        right,
        lambda apply, vector: solve(apply, vector, transposed),
        lambda apply, vector: solve(apply, vector, not transposed),
    )


def solve_by_lu(function: Map, x: Vector, right: Vector, transposed: bool = False) -> Vector:
    """`solve_linearised` with no derivative, and in the form that is quickest to compile."""
    matrix = _matrix(function, x)
    return linalg.solve(matrix.T if transposed else matrix, right)


def improve(
    function: Map, x: Vector, right: Vector, guess: Vector, slack: Array, last: LastFactors | None
) -> Vector:
    """The solution, from a guess whose error need only shrink by the factor `slack`.

    The `last` factors serve if they are near enough. Not differentiable, nor transposable.
    """
    apply = operator(function, x, False)
    missing = right - apply(guess)
    if last is None:
        return guess + _exact_solve(function, x, slack)(apply, missing, False)
    slopes = function.with_slopes(x)[1]
    factors = loops.only_if(
        ~last.suit(slopes, slack), lambda _: LastFactors.at(function, slopes), last
    )
    return guess + jax.lax.cond(
        factors.suit(slopes, slack),
        lambda: factors.inverse(missing, False),
        lambda: _refined(factors.inverse)(apply, missing, False),
    )
