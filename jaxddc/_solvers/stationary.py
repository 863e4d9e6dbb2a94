"""Solving a model with no horizon: the fixed point v = T(v) of its Bellman operator.

If the discount is 1 or more in some states, T is no contraction. The value is then the limit of
ever longer horizons, T(T(...T(0))), which is finite only if the discounted transition under the
best policy has a spectral radius below 1. T may have other fixed points, which are not the value.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxddc._bellman.faults import locate, worst_of
from jaxddc._bellman.period import Equation, Settlement
from jaxddc._bellman.problem import Problem
from jaxddc._errors import Status, code_unless
from jaxddc._jax.trees import epsilon
from jaxddc._model import calls
from jaxddc._numerics import loops
from jaxddc._numerics.fixed_point.implicit import Settled, fixed_point
from jaxddc._numerics.fixed_point.maps import Map, unwrapped
from jaxddc._numerics.fixed_point.solvers import (
    Guess,
    Hybrid,
    Progress,
    Solver,
    SuccessiveApproximation,
    search,
)
from jaxddc._solvers.tables import Outcome, Tables

_TOWARDS_THE_LIMIT = SuccessiveApproximation(tol=1e-3, max_steps=10_000)


class FoundRoot(NamedTuple):
    """A search's result: `function` is the map that the solver worked on, near its last iterate."""

    search: Progress
    function: Map
    gain: Float[Array, ""]
    settlement: Settlement


def find_root(problem: Problem, equation: Equation, solver: Solver, start: Guess) -> FoundRoot:
    """Runs the solver, with the level taken out if the discount allows it."""
    if equation.most_steps and solver == Hybrid(solver.tol):
        solver = dataclasses.replace(solver, max_steps=equation.most_steps)
    whole = problem.level.taken_out_of(equation.operator, equation.reference)
    sound = calls.worst(problem.status, equation.status) == 0
    found, function = fixed_point(whole, equation.linear, start, solver, sound)
    gain = problem.level.gain_in(found.x, equation.reference)
    return FoundRoot(
        found, function, gain, equation.settle(unwrapped(function)[0], found.x - gain, gain)
    )


def _first_guess(problem: Problem, equation: Equation, guess: Guess | None) -> Guess:
    """Where a discount reaches 1, ever longer horizons lead Newton's method to the right root."""
    zeros = jnp.zeros(equation.size)
    start = Guess(zeros)
    if guess is not None:
        given = jnp.tile(guess.x.ravel(), equation.size // guess.x.size)
        start = guess._replace(x=jnp.where(jnp.isfinite(given), given, 0))
    if problem.constant_discount is not None or isinstance(start, Settled):
        return start
    most = min(_TOWARDS_THE_LIMIT.max_steps, (equation.most_steps or 10**9) // 4)
    solver = dataclasses.replace(_TOWARDS_THE_LIMIT, max_steps=most)
    operator, needed = jax.lax.stop_gradient(equation.operator), equation.discount >= 1
    limit = search(operator, equation.linear, Guess(zeros), solver, needed & (equation.status == 0))
    return start._replace(x=jnp.where(needed, limit.x, start.x))


def _bounding_discount(equation: Equation, root: FoundRoot) -> tuple[Array, Bool[Array, ""]]:
    """Returns a constant discount that looks as far ahead as the model's, and whether any does.

    A payoff of 1 in every period is worth z = 1 + J z, where J is the discounted transition. The
    spectral radius of J is below 1 if, and only if, that system has a positive solution.
    """
    function, x = jax.lax.stop_gradient((root.function, root.search.x))
    ones, needed = jnp.ones_like(x), equation.discount >= 1
    worth = loops.only_if(needed, lambda right: equation.linear.solve(function, x, right), ones)
    is_finite = ((worth > 0) & (worth < epsilon() ** -0.75)).all()
    return jnp.where(needed, 1 - 1 / worth.max(), equation.discount), is_finite


def _leaving_share(problem: Problem, equation: Equation, root: FoundRoot) -> Float[Array, ""]:
    """Returns the discounted share of periods in which a bound stops a move, over the design."""
    if problem.space.finite:
        return jnp.zeros(())
    function, x = jax.lax.stop_gradient((root.function, root.search.x))
    total = equation.linear.estimate(function, x, jax.lax.stop_gradient(root.settlement.leaving()))
    if problem.constant_discount is None:
        share = total / equation.linear.estimate(function, x, jnp.ones_like(x))
    else:
        gain = problem.level.gain_in(total, equation.reference)
        share = gain + problem.level.gain(total - gain)
    return jax.lax.stop_gradient(jnp.clip(share.mean(where=root.settlement.alive), 0, 1))


def solve_stationary(
    problem: Problem, equation: Equation, solver: Solver, guess: Guess | None
) -> Outcome:
    """Solves the equation, from a `guess` of the solver's unknowns if there is one."""
    root = find_root(problem, equation, solver, _first_guess(problem, equation, guess))
    found, settlement, level = root.search, root.settlement, problem.level.of_gain(root.gain)
    coefficients = problem.space.projection()(settlement.unknown + level)
    if settlement.unknown.ndim > 1:
        coefficients = jnp.moveaxis(coefficients, 0, -1)
    status, discount = calls.worst(problem.status, worst_of(settlement.faults)), None
    if problem.constant_discount is None:
        discount, is_finite = _bounding_discount(equation, root)
        # Where the equation has no solution at all, the search gives up before its step limit.
        is_finite &= found.converged | (found.steps >= solver.max_steps) | (equation.discount < 1)
        status = calls.worst(status, code_unless(is_finite | (status > 0), Status.INFINITE_VALUE))
    finite = jnp.isfinite(found.error) & jnp.isfinite(coefficients).all()
    status = calls.worst(
        status, code_unless(found.converged, Status.MAX_STEPS), code_unless(finite, Status.DIVERGED)
    )
    residual = jnp.abs(found.residual).max()
    # Only decisions that are made from a table of V have derivatives, which a likelihood needs.
    is_table = problem.space.finite and settlement.future.continuation is not None
    return Outcome(
        Tables(settlement.future, level, discount, coefficients, found.steps, residual, status),
        locate(settlement.faults),
        lambda: _leaving_share(problem, equation, root),
        found.x,
        settlement.decisions if is_table else None,
    )
