"""Linear systems in I minus a map's Jacobian: for Newton's steps, and for derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxddc._fixed_point.iterative import operator, solve_iteratively
from jaxddc._fixed_point.krylov import Operator
from jaxddc._fixed_point.maps import Map, Vector
from jaxddc._support import linalg
from jaxddc._support.trees import epsilon


def newton_direction(function: Map) -> Callable[[Vector, Vector, Array], Vector]:
    """(x, residual, relative tolerance) -> the step. The next residual is its only check."""
    jacobian = function.dense_jacobian() if function.is_dense else None

    def direction(x: Vector, residual: Vector, tolerance: Array) -> Vector:
        if jacobian is not None:
            return linalg.solve_roughly(jnp.eye(len(x), dtype=x.dtype) - jacobian(x), residual)
        return solve_iteratively(function, x, residual, tolerance, False)[0]

    return direction


def solve_linearised(
    function: Map,
    x: Vector,
    right: Vector,
    transposed: bool = False,
    tolerance: Array | None = None,
) -> Vector:
    """Differentiable to any order in all its arguments; NaN if an iterative solve fails."""
    wanted = jnp.maximum(epsilon() ** 0.75, 0.0 if tolerance is None else tolerance)
    frozen, at = jax.lax.stop_gradient((function, x))
    matrix = (
        jnp.eye(len(x), dtype=x.dtype) - frozen.dense_jacobian()(at) if frozen.is_dense else None
    )

    def solver(flipped: bool) -> Callable[[Operator, Vector], Vector]:
        def solve(_: Operator, vector: Vector) -> Vector:
            if matrix is not None:
                return linalg.solve(matrix.T if flipped else matrix, vector)
            solution, verified = solve_iteratively(frozen, at, vector, wanted, flipped)
            return jnp.where(verified, solution, jnp.nan)

        return solve

    apply = operator(function, x, transposed)
    return jax.lax.custom_linear_solve(apply, right, solver(transposed), solver(not transposed))
