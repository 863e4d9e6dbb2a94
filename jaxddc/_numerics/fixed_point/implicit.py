"""The fixed point as a differentiable function of its map.

If x = f(x, theta), the implicit function theorem gives dx = (I - f_x)^-1 f_theta dtheta. That is
the only rule of differentiation, so the search that found x need not be differentiable.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxddc._numerics.fixed_point.linear import LinearSolver, solve_linearised
from jaxddc._numerics.fixed_point.maps import Map, Vector, linearised
from jaxddc._numerics.fixed_point.solvers import Guess, Progress, Solver, search


class Settled(Guess):
    """A start that is the fixed point itself, so that no search is run or even compiled."""


@eqx.filter_custom_jvp
def _as_fixed_point(
    function: Map, x: Vector, guess: Guess | None, *, linear: LinearSolver
) -> Vector:
    """Returns `x` unchanged, with the derivatives that it has as the map's fixed point."""
    return x


@_as_fixed_point.def_jvp
def _implicit_derivative(
    primals: tuple[Map, Vector, Guess | None], tangents: Any, *, linear: LinearSolver
) -> tuple[Vector, Vector]:
    """Solves (I - f_x) dx = f_theta dtheta, or with a `Guess.slack` improves a guess of dx."""
    # The rule calls the function it defines, which makes derivatives of every order exact.
    (function, _, guess), x = primals, _as_fixed_point(*primals, linear=linear)
    _, change = eqx.filter_jvp(lambda function: function(x), primals[:1], tangents[:1])
    if change is None:
        return x, jnp.zeros_like(x)
    if guess is None or guess.slack is None or (last := tangents[2].x) is None:
        return x, solve_linearised(function, linear, x, change)
    apply = linearised(function, x, False)
    return x, last + linear.solver(function, x, guess.slack)(apply, change - apply(last), False)


def fixed_point(
    function: Map, linear: LinearSolver, start: Guess, solver: Solver, worthwhile: ArrayLike = True
) -> tuple[Progress, Map]:
    """Solves x = f(x), unless the search is known not to be `worthwhile`.

    It returns the last iterate, whose `x` has derivatives of every order, and the map `near` it.
    """
    if isinstance(start, Settled):
        x, zero, none = jax.lax.stop_gradient(start.x), jnp.zeros(()), jnp.zeros((), int)
        found = Progress(x, jnp.zeros_like(x), zero, zero, none, none, jnp.asarray(worthwhile))
    else:
        found = search(function, linear, start, solver, worthwhile)
    function = function.near(found.x)
    guess = None if start.slack is None or linear.has_exact_steps else start
    return found._replace(x=_as_fixed_point(function, found.x, guess, linear=linear)), function
