"""Solving a model with no horizon: the fixed point v = T(v) of its Bellman operator."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxddc._bellman.faults import locate, worst_of
from jaxddc._bellman.period import Equation, Settlement
from jaxddc._bellman.problem import Problem
from jaxddc._errors import Status, code_unless
from jaxddc._model import calls
from jaxddc._numerics.fixed_point.implicit import fixed_point
from jaxddc._numerics.fixed_point.maps import Map, unwrapped
from jaxddc._numerics.fixed_point.solvers import (
    Guess,
    Hybrid,
    Progress,
    Solver,
)
from jaxddc._solvers.finiteness import equivalent_discount, towards_the_limit
from jaxddc._solvers.tables import Outcome, Tables


class FoundRoot(NamedTuple):
    """A search's result: `function` is the map that the solver worked on, near its last iterate."""

    search: Progress
    function: Map
    gain: Float[Array, ""]
    settlement: Settlement


def find_root(problem: Problem, equation: Equation, solver: Solver, start: Guess) -> FoundRoot:
    """Runs the solver, with the level taken out if the discount allows it."""
    whole = problem.level.taken_out_of(equation.operator, equation.reference)
    sound = calls.worst(problem.status, equation.status) == 0
    found, function = fixed_point(whole, equation.linear, start, solver, sound)
    gain = problem.level.gain_in(found.x, equation.reference)
    return FoundRoot(
        found, function, gain, equation.settle(unwrapped(function)[0], found.x - gain, gain)
    )


def _first_guess(equation: Equation, guess: Guess | None) -> Guess:
    """Returns a finite value for each unknown. A guess of v serves for every choice's V too."""
    if guess is None:
        return Guess(jnp.zeros(equation.size))
    given = jnp.tile(guess.x.ravel(), equation.size // guess.x.size)
    return guess._replace(x=jnp.where(jnp.isfinite(given), given, 0))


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
    if equation.most_steps and solver == Hybrid(solver.tol):
        solver = dataclasses.replace(solver, max_steps=equation.most_steps)
    start, varies = _first_guess(equation, guess), problem.constant_discount is None
    start = towards_the_limit(equation, start) if varies else start
    root = find_root(problem, equation, solver, start)
    found, settlement, level = root.search, root.settlement, problem.level.of_gain(root.gain)
    coefficients = problem.space.projection()(settlement.unknown + level)
    if settlement.unknown.ndim > 1:
        coefficients = jnp.moveaxis(coefficients, 0, -1)
    status, discount = calls.worst(problem.status, worst_of(settlement.faults)), None
    if varies:
        discount, is_finite = equivalent_discount(equation, start.x, found.x)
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
