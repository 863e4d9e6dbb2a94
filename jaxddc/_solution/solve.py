"""`solve`: the entry point."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, PyTree

from jaxddc._bellman.methods import Method
from jaxddc._bellman.problem import Problem
from jaxddc._fixed_point.solvers import Hybrid, Solver
from jaxddc._model.model import Model
from jaxddc._model.states import State
from jaxddc._solution.checking.check import complaint, passes, verdict_on
from jaxddc._solution.checking.screen import doubt
from jaxddc._solution.compute import attempt, guess_from
from jaxddc._solution.failures import failure
from jaxddc._solution.solution import Solution, evaluator_of, evidence_on, new_solution
from jaxddc._solution.tables import Outcome, Tables, stamp
from jaxddc._support.errors import ModelError, warn
from jaxddc._support.trees import as_parameters, compiled, is_traced

Initial = Solution | Callable[[State], Any] | None

DEFAULT_SOLVER = Hybrid()
_LEAVING_LIMIT = 0.05


def check_arguments(model: Model, solver: Solver | None, initial: Initial = None) -> Solver:
    if not isinstance(model, Model):
        raise ModelError(f"Expected a jaxddc.Model, not a {type(model).__name__}.")
    if not isinstance(solver, Solver | None):
        raise ModelError(
            f"solver is Hybrid(), Newton() or SuccessiveApproximation(), not {solver!r}."
        )
    if not (initial is None or isinstance(initial, Solution) or callable(initial)):
        raise ModelError("`initial` is an earlier Solution, or a function of the state.")
    return solver or DEFAULT_SOLVER


def attempt_from(problem: Problem, solver: Solver, initial: Initial) -> Outcome:
    if isinstance(initial, Solution) and initial.status.ndim:
        raise ModelError("`initial` is a batch of solutions: pass one of them, such as batch[0].")
    start = evaluator_of(initial) if isinstance(initial, Solution) else initial
    return attempt(problem, solver, guess_from(problem, start))


@compiled
def _solve(
    model: Model,
    theta: PyTree,
    method: Method | None,
    solver: Solver,
    initial: Initial,
    strict: bool,
    plain: bool,
) -> tuple[Tables, Array | None, Array | float]:
    """For a `plain` call, also the share of moves that bounds stop, and the screen's doubt."""
    problem = Problem(model, theta, method)
    outcome = attempt_from(problem, solver, initial)
    tables = stamp(problem, outcome, strict)
    return (tables, outcome.leaving, doubt(problem, outcome)) if plain else (tables, None, 0.0)


def _check(solution: Solution) -> None:
    evidence = evidence_on(solution, smoothed=True)
    if not passes(evidence, verdict := verdict_on(evidence)):
        warn(complaint(solution.model, evidence, verdict, solution.method))


def solve(
    model: Model,
    theta: PyTree,
    method: Method | None = None,
    solver: Solver | None = None,
    initial: Initial = None,
    strict: bool = True,
    *,
    check: bool = True,
) -> Solution:
    """Solves a model, differentiably in everything in `theta`.

    A plain call raises an error on failure. Under `jit`, `vmap` or `grad` nothing can raise, so
    `converged` is false, `status` says why, and that solve's values and gradients are NaN.

    Args:
        model: The model.
        theta: Any pytree of numbers and arrays, most often a dict.
        method: `Sieve`, `SelfApproximating` or `Exact`. By default one is chosen from the
            form of the model's functions, and `Solution.method` shows it.
        solver: `Hybrid()` (the default), `Newton()` or `SuccessiveApproximation()`.
        initial: An earlier solution, or a function from a state to a guess of its value.
        strict: If false, nothing is raised and a search that did not converge gives its last
            iterate. Its gradients, and the values of an invalid model, are still NaN.
        check: Whether a plain, strict call estimates the solution's error, and warns if a value
            is off by 0.5% of their range, or a probability by 0.002, where the state goes.
    """
    solver, theta = check_arguments(model, solver, initial), as_parameters(theta)
    plain = strict and not is_traced((theta, method, initial))
    tables, leaving, doubtful = _solve(model, theta, method, solver, initial, strict, plain)
    if leaving is None or is_traced(tables):
        return new_solution(tables, model, theta, method, solver)
    # This is put together while the solve is still running.
    solution = new_solution(tables, model, theta, method, solver, leaving)
    if np.asarray(tables.status):
        raise failure(model, theta, method, tables)
    if np.asarray(leaving) > _LEAVING_LIMIT:
        warn(
            f"In {float(leaving):.0%} of periods a continuous state moves beyond its bounds "
            "and is held there, which changes the answer. Widen the bounds, or clip the "
            "transition yourself if they are part of the model."
        )
    if check and not np.asarray(doubtful) < 1:
        _check(solution)
    return solution
