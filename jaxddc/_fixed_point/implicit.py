"""The fixed point as a differentiable function of its map."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxddc._fixed_point.linear import solve_linearised
from jaxddc._fixed_point.maps import Map, Vector
from jaxddc._fixed_point.solvers import Iterate, Solver, search


@eqx.filter_custom_jvp
def _as_fixed_point(function: Map, x: Vector) -> Vector:
    return x


@_as_fixed_point.def_jvp
def _implicit_derivative(primals: tuple[Map, Vector], tangents: Any) -> tuple[Vector, Vector]:
    # The rule calls the function it defines, which makes derivatives of every order exact.
    x = _as_fixed_point(*primals)
    _, change = eqx.filter_jvp(lambda function: function(x), primals[:1], tangents[:1])
    if change is None:
        return x, jnp.zeros_like(x)
    return x, solve_linearised(primals[0], x, change)


def fixed_point(
    function: Map, start: Vector, solver: Solver, worthwhile: Bool[Array, ""]
) -> Iterate:
    """Solves `x = function(x)`. Derivatives of `x` come from the implicit function theorem."""
    found = search(*jax.lax.stop_gradient((function, start)), solver, worthwhile)
    return found._replace(x=_as_fixed_point(function, found.x))
