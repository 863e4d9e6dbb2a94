"""One solve, from a problem and a first guess to tables."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxddc._bellman.controls.planner import Planner
from jaxddc._bellman.problem import Problem
from jaxddc._errors import ModelError
from jaxddc._jax.chunks import map_rows
from jaxddc._model.conditioning import covariates_in
from jaxddc._model.model import domains
from jaxddc._model.states import State
from jaxddc._model.user_functions import call_user
from jaxddc._numerics.fixed_point.implicit import Guess
from jaxddc._numerics.fixed_point.solvers import Solver
from jaxddc._solvers.controlled.evaluation import evaluator_for
from jaxddc._solvers.controlled.finite import solve_finite_with_controls
from jaxddc._solvers.controlled.infinite import solve_infinite_with_controls
from jaxddc._solvers.evaluation import Evaluator
from jaxddc._solvers.finite import solve_finite
from jaxddc._solvers.infinite import solve_infinite
from jaxddc._solvers.tables import Outcome, Tables, stamp


def warm_start(problem: Problem, tables: Tables) -> Guess | None:
    """A guess from tables that were made on this problem's design points."""
    if problem.model.horizon is not None:
        return None
    relative = tables.continuation if tables.values is None else tables.values
    assert relative is not None
    return Guess(relative + (1 - problem.discount) * tables.level)


def guess_from(
    problem: Problem, initial: Evaluator | Callable[[State], Any] | None
) -> Guess | None:
    """Values at the design points, from an earlier solution or from a function of the state."""
    if initial is None or problem.model.horizon is not None:
        return None
    points = problem.space.grid().flat()
    if isinstance(initial, Evaluator):
        earlier = initial.problem
        if domains(earlier.model).keys() != points.keys():
            raise ModelError("`initial` solves a model with other states than this one.")
        if earlier.space.count == problem.space.count and _same_design(earlier, problem):
            return warm_start(earlier, initial.tables)
        values = initial.query("value", points)[0]
    else:
        traits = covariates_in(problem.theta)
        values = map_rows(
            lambda s: jnp.asarray(call_user("initial", initial, traits | s), float).reshape(()),
            points,
        )
    return Guess(values - problem.discount * jnp.where(jnp.isfinite(values[0]), values[0], 0))


def _same_design(first: Problem, second: Problem) -> bool:
    return (
        first.scheme.basis == second.scheme.basis
        and first.scheme.target == second.scheme.target
        and first.model.states == second.model.states
        and first.choices == second.choices
        and first.space.interpolates
    )


def attempt(problem: Problem, solver: Solver, guess: Guess | None) -> Outcome:
    horizon = problem.model.horizon
    if problem.model.controls and horizon is None:
        return solve_infinite_with_controls(Planner(problem), solver, guess)
    if problem.model.controls and horizon is not None:
        return solve_finite_with_controls(Planner(problem), horizon)
    if horizon is None:
        return solve_infinite(problem, solver, guess)
    return solve_finite(problem, horizon)


def solved(problem: Problem, solver: Solver, guess: Guess | None = None) -> Evaluator:
    return evaluator_for(problem, stamp(problem, attempt(problem, solver, guess), strict=True))
