"""Finding the value, or that it is not finite, where a varying discount is 1 or more in places.

The Bellman operator T is then no contraction. The value is the limit of ever longer horizons,
T(T(...T(0))), which is finite only if the discounted transition J under the best policy has a
spectral radius below 1. T may have other fixed points, which are not the value, and Newton's method
may find any of them. So the search starts near that limit, and the radius is tested both there and
at the fixed point. If the discount is below 1 everywhere, none of this work is done.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxddc._bellman.period import Equation
from jaxddc._jax.trees import epsilon
from jaxddc._numerics import loops
from jaxddc._numerics.fixed_point.implicit import Settled
from jaxddc._numerics.fixed_point.maps import Vector
from jaxddc._numerics.fixed_point.solvers import Guess, SuccessiveApproximation, search

_SWEEPS = SuccessiveApproximation(tol=1e-3, max_steps=10_000)


def towards_the_limit(equation: Equation, start: Guess) -> Guess:
    """Returns the values of a long horizon in place of the guess, if the discount reaches 1."""
    if isinstance(start, Settled):
        return start
    most = _SWEEPS.max_steps if equation.most_steps is None else equation.most_steps // 4
    solver, needed = dataclasses.replace(_SWEEPS, max_steps=most), equation.discount >= 1
    zeros, worthwhile = Guess(jnp.zeros(equation.size)), needed & (equation.status == 0)
    limit = search(equation.operator, equation.linear, zeros, solver, worthwhile).x
    # The guess keeps its own derivative, which is a guess of the fixed point's.
    return start._replace(x=start.x + jax.lax.stop_gradient(jnp.where(needed, limit - start.x, 0)))


def equivalent_discount(
    equation: Equation, start: Vector, end: Vector
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Returns a constant discount that looks as far ahead as the model's, and whether any does.

    A payoff of 1 in every period is worth z = 1 + J z. The spectral radius of J is below 1 if, and
    only if, that system has a positive solution. It is solved at both ends of the search.
    """
    operator, points = jax.lax.stop_gradient((equation.operator, jnp.stack([start, end])))
    needed = equation.discount >= 1

    def annuities(x: Vector) -> Vector:
        return loops.only_if(
            needed, lambda ones: equation.linear.solve(operator.near(x), x, ones), jnp.ones_like(x)
        )

    worth = jax.lax.map(annuities, points)
    is_finite = ((worth > 0) & (worth < epsilon() ** -0.75)).all()
    return jnp.where(needed, 1 - 1 / worth[-1].max(), equation.discount), is_finite
