"""One solve, from a problem and a first guess to tables."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxddc._bellman.kinds import period_of
from jaxddc._bellman.problem import Problem
from jaxddc._errors import ModelError
from jaxddc._jax.chunks import map_rows
from jaxddc._model.conditioning import covariates_in
from jaxddc._model.model import domains
from jaxddc._model.states import State
from jaxddc._model.user_functions import call_user
from jaxddc._numerics.fixed_point.solvers import Guess, Solver
from jaxddc._solvers.backward import backward_induction
from jaxddc._solvers.evaluation import Evaluator
from jaxddc._solvers.stationary import solve_stationary
from jaxddc._solvers.tables import Outcome, Tables, stamp


def warm_start(problem: Problem, tables: Tables) -> Guess | None:
    """Returns a first guess from the tables of a solution on this problem's design points."""
    if problem.model.horizon is not None:
        return None
    relative = tables.future.continuation if tables.future.values is None else tables.future.values
    assert relative is not None
    return Guess(relative + problem.level.gain(tables.level))


def guess_from(
    problem: Problem, initial: Evaluator | Callable[[State], Any] | None
) -> Guess | None:
    """Returns a first guess from an earlier solution or from a function of the state.

    Backward induction needs none, so under a horizon the result is None.
    """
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
    return Guess(problem.level.unknowns(values, jnp.where(jnp.isfinite(values[0]), values[0], 0)))


def _same_design(first: Problem, second: Problem) -> bool:
    """Whether the unknowns of one problem mean the same as those of the other."""
    return (
        first.scheme.basis == second.scheme.basis
        and first.scheme.target == second.scheme.target
        and first.model.states == second.model.states
        and first.choices == second.choices
        and first.space.interpolates
    )


def attempt(problem: Problem, solver: Solver, guess: Guess | None) -> Outcome:
    """Solves a problem by the driver that its horizon calls for. A failure is in the status."""
    period, horizon = period_of(problem), problem.model.horizon
    if horizon is not None:
        return backward_induction(period, horizon)
    equation = period.equation(0 if guess is None else guess.directions)
    return solve_stationary(problem, equation, solver, guess)


def solved(problem: Problem, solver: Solver, guess: Guess | None = None) -> Evaluator:
    """Solves a problem, and returns what answers queries. They are NaN after a failure."""
    return Evaluator(problem, stamp(problem, attempt(problem, solver, guess), strict=True))
