"""`solve`: the entry point."""

from typing import Any

import numpy as np
from jaxtyping import Array, PyTree

from jaxddc._accuracy.check import passes, verdict_on, warning_about
from jaxddc._accuracy.screen import quick_error_ratio
from jaxddc._api import heterogeneity
from jaxddc._api.arguments import Initial, attempt_from, check_arguments, with_covariates
from jaxddc._api.solution import Solution, evidence_on, new_solution
from jaxddc._approximation.methods import Method
from jaxddc._bellman.problem import Problem
from jaxddc._errors import warn
from jaxddc._jax.promotion import with_standard_promotion
from jaxddc._jax.trees import compiled, is_traced
from jaxddc._jax.user_code.versions import current
from jaxddc._model.conditioning import Situation
from jaxddc._model.model import Model, continuous_states, is_approximated
from jaxddc._model.types import Types
from jaxddc._numerics.fixed_point.solvers import Solver
from jaxddc._solvers.failures import failure
from jaxddc._solvers.tables import Tables, stamp

# A plain solve warns if bounds stop the state in more than this share of periods.
_LEAVING_LIMIT = 0.05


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
    """Returns the tables of one solve, and two findings that only a `plain` call pays for.

    Those are the share of moves that bounds stop, and the quick estimate of the error against its
    limit.
    """
    problem = Problem(model, theta, method)
    outcome = attempt_from(problem, solver, initial)
    tables = stamp(problem, outcome, strict)
    if not plain:
        return tables, None, 0.0
    return (
        tables,
        (leaving := outcome.leaving()),
        quick_error_ratio(problem, outcome.tables, leaving),
    )


def _check(solution: Solution) -> str | None:
    """Returns a warning if the solution's estimated error is too large, and otherwise None."""
    evidence = evidence_on(solution, smoothed=True)
    if passes(evidence, verdict := verdict_on(evidence)):
        return None
    return warning_about(solution._model, evidence, verdict, solution.method)


def _solve_one(
    model: Model,
    theta: PyTree,
    method: Method | None,
    solver: Solver,
    initial: Initial,
    strict: bool,
    check: bool,
) -> tuple[Solution, list[str]]:
    """Returns one solution and the warnings that it calls for. A plain call raises on failure."""
    plain = strict and not is_traced((theta, method, initial))
    tables, leaving, error_ratio = _solve(model, theta, method, solver, initial, strict, plain)
    if leaving is None or is_traced(tables):
        return new_solution(tables, model, theta, method, solver), []
    # This is put together while the solve is still running.
    solution, doubts = new_solution(tables, model, theta, method, solver, leaving), []
    if np.asarray(tables.status):
        raise failure(model, theta, method, tables)
    if np.asarray(leaving) > _LEAVING_LIMIT:
        doubts.append(
            f"In {float(leaving):.0%} of periods a continuous state moves beyond its bounds "
            "and is held there, which changes the answer. Widen the bounds, or clip the "
            "transition yourself if they are part of the model."
        )
    if check and not np.asarray(error_ratio) < 1 and (message := _check(solution)):
        doubts.append(message)
    return solution, doubts


def review_extremes(
    model: Model, whole: Situation, method: Method | None, solver: Solver, check: bool
) -> None:
    """Checks a few members of a batch as a plain solve would, and warns of the first that fails."""
    if not continuous_states(model) and not (check and is_approximated(model)):
        return
    for one in heterogeneity.extremes(whole):
        if doubts := _solve_one(model, one, method, solver, None, True, check)[1]:
            warn(f"{heterogeneity.describe_member(one)}: {' '.join(doubts)}")
            return


@with_standard_promotion
def solve(
    model: Model,
    theta: PyTree,
    method: Method | None = None,
    solver: Solver | None = None,
    initial: Initial = None,
    strict: bool = True,
    *,
    check: bool = True,
    covariates: Any = None,
    types: Types | None = None,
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
        covariates: Name -> the value of each of the model's covariates. Arrays or a DataFrame
            give a batch with one solution for each row.
        types: Unobserved types, which add a last axis to the batch. `simulate` and `forecast`
            mix them in their shares.
    """
    solver = check_arguments(model, solver, initial)
    model, method, initial = current((model, method, initial))
    theta = with_covariates(model, theta, covariates)
    if types is not None:
        theta = heterogeneity.with_types(theta, types)
    if not (isinstance(theta, Situation) and theta.own_axes):
        solution, doubts = _solve_one(model, theta, method, solver, initial, strict, check)
        for message in doubts:
            warn(message)
        return solution
    batch = heterogeneity.solve_population(model, theta, method, solver, initial, strict)
    if strict and not is_traced(batch):
        if error := heterogeneity.first_failure(batch, method):
            raise error
        review_extremes(model, theta, method, solver, check)
    return batch
