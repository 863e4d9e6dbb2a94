"""The fixed point as a differentiable function of its map."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxddc._numerics.fixed_point.linear import improve, is_factorised, solve_linearised
from jaxddc._numerics.fixed_point.maps import Map, Vector
from jaxddc._numerics.fixed_point.reuse import LastFactors
from jaxddc._numerics.fixed_point.solvers import Iterate, Solver, search


class Guess(NamedTuple):
    """Where a search starts.

    With `slack`, the derivative of `x` is a guess of the fixed point's, whose error need only
    shrink by that factor. Along a sequence of solves that converges, each started from the last,
    the derivatives then converge to the exact ones. Only first derivatives in forward mode exist.
    They will be taken in so many `directions`.
    """

    x: Any
    slack: Float[Array, ""] | None = None
    directions: int = 0


class Settled(Guess):
    """The fixed point itself, from an earlier search. Another need not even be compiled."""


@eqx.filter_custom_jvp
def _as_fixed_point(
    function: Map, x: Vector, guess: Guess | None, last: LastFactors | None
) -> Vector:
    return x


@_as_fixed_point.def_jvp
def _implicit_derivative(
    primals: tuple[Map, Vector, Guess | None, LastFactors | None], tangents: Any
) -> tuple[Vector, Vector]:
    # The rule calls the function it defines, which makes derivatives of every order exact.
    (function, _, guess, last), x = primals, _as_fixed_point(*primals)
    _, change = eqx.filter_jvp(lambda function: function(x), primals[:1], tangents[:1])
    if change is None:
        return x, jnp.zeros_like(x)
    if guess is None or guess.slack is None or tangents[2].x is None:
        return x, solve_linearised(function, x, change)
    return x, improve(function, x, change, tangents[2].x, guess.slack, last)


def fixed_point(
    function: Map, start: Guess, solver: Solver, worthwhile: Bool[Array, ""]
) -> Iterate:
    """Solves `x = function(x)`. Derivatives of `x` come from the implicit function theorem."""
    if isinstance(start, Settled):
        x = _as_fixed_point(function, jax.lax.stop_gradient(start.x), None, None)
        zero, none = jnp.zeros(()), jnp.zeros((), int)
        return Iterate(x, jnp.zeros_like(x), zero, zero, none, none, worthwhile)
    rough = start.slack is not None
    found, last = search(*jax.lax.stop_gradient((function, start.x)), solver, worthwhile, rough)
    guess = start if rough and (last is not None or not is_factorised(function)) else None
    return found._replace(x=_as_fixed_point(function, found.x, guess, last))
