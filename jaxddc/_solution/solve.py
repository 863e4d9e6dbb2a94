"""`solve`: the entry point, which in plain calls turns a status into an error with a place."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxddc._bellman.methods import Method
from jaxddc._bellman.problem import Problem
from jaxddc._fixed_point.solvers import Hybrid, Solver
from jaxddc._model.model import Model
from jaxddc._model.states import PERIOD, State
from jaxddc._solution.compute import attempt, guess_from
from jaxddc._solution.solution import Solution, evaluator_of, new_solution
from jaxddc._solution.states import describe_point
from jaxddc._solution.tables import Outcome, Tables, stamp
from jaxddc._support.errors import ModelError, SolveError, Status, warn
from jaxddc._support.trees import as_parameters, compiled, is_float_array, is_traced, path_name

Initial = Solution | Callable[[State], Any] | None

DEFAULT_SOLVER = Hybrid()
_LEAVING_LIMIT = 0.05
_WITHOUT_CHOICE = ("the shocks", "the terminal value")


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
) -> tuple[Tables, Array | None]:
    problem = Problem(model, theta, method)
    outcome = attempt_from(problem, solver, initial)
    return stamp(problem, outcome, strict), outcome.leaving if plain else None


@compiled
def _faults(model: Model, theta: PyTree, method: Method | None) -> tuple[PyTree, PyTree, Array]:
    problem = Problem(model, theta, method)
    faults = attempt(problem, Hybrid(max_steps=0), None).faults
    points = {what: problem.space.grid().at(fault.point) for what, fault in faults.items()}
    return faults, points, problem.discount


def _place(model: Model, theta: PyTree, method: Method | None, status: Status) -> str:
    faults, points, discount = jax.device_get(_faults(model, theta, method))
    if status == Status.BAD_DISCOUNT:
        return f"The discount is {discount}. "
    for what, fault in faults.items():
        if what != "every state" and np.max(fault.status) == status:
            at = np.unravel_index(np.argmax(fault.status), np.shape(fault.status))
            point = {PERIOD: at[0]} if at else {}
            point |= {name: points[what][name][at] for name in model.states}
            choice = (
                ""
                if what in _WITHOUT_CHOICE
                else f", for the choice {model.choices[fault.choice[at]]!r}"
            )
            return f"In {what}, at {describe_point(point)}{choice}: "
    return ""


def failure(model: Model, theta: PyTree, method: Method | None, tables: Tables) -> Exception:
    """The error that names why one solve failed, and where."""
    status = Status(int(tables.status))
    if status <= Status.DIVERGED:
        return SolveError(
            f"{status.message} The residual was {float(tables.residual):.2e} after "
            f"{int(tables.steps)} steps; strict=False returns the last iterate."
        )
    broken = [
        path_name(path)
        for path, leaf in jax.tree.leaves_with_path(theta)
        if is_float_array(leaf) and np.isnan(leaf).any()
    ]
    note = f" The parameter {broken[0]!r} holds NaN." if broken else ""
    return ModelError(_place(model, theta, method, status) + status.message + note)


def solve(
    model: Model,
    theta: PyTree,
    method: Method | None = None,
    solver: Solver | None = None,
    initial: Initial = None,
    strict: bool = True,
) -> Solution:
    """Solves a model, differentiably in everything in `theta`.

    A plain call raises an error on failure. Under `jit`, `vmap` or `grad` nothing can raise, so
    `converged` is false, `status` says why, and that solve's values and gradients are NaN.

    Args:
        model: The model.
        theta: Any pytree of numbers and arrays, most often a dict.
        method: `Sieve`, `SelfApproximating` or `Exact`. By default `Exact` if all states are
            discrete, and otherwise a Chebyshev sieve with quadrature.
        solver: `Hybrid()` (the default), `Newton()` or `SuccessiveApproximation()`.
        initial: An earlier solution, or a function from a state to a guess of its value.
        strict: If false, nothing is raised and a search that did not converge gives its last
            iterate. Its gradients, and the values of an invalid model, are still NaN.
    """
    solver, theta = check_arguments(model, solver, initial), as_parameters(theta)
    plain = strict and not is_traced((theta, method, initial))
    tables, leaving = _solve(model, theta, method, solver, initial, strict, plain)
    if leaving is not None and not is_traced(tables):
        if np.asarray(tables.status):
            raise failure(model, theta, method, tables)
        if np.asarray(leaving) > _LEAVING_LIMIT:
            warn(
                f"In {float(leaving):.0%} of periods a continuous state moves beyond its bounds and "
                "is held there, which changes the answer. Widen the bounds, or clip the transition "
                "yourself if they are part of the model."
            )
    return new_solution(tables, model, theta, method, solver)
