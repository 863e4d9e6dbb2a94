"""Checking and preparing the arguments that `solve`, `solve_batch` and `refine` share."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxddc._api.batch_indexing import evaluator_of
from jaxddc._api.solution import Solution
from jaxddc._api.states import read_covariates
from jaxddc._bellman.problem import Problem
from jaxddc._errors import DataError, ModelError
from jaxddc._jax.trees import as_parameters, is_traced
from jaxddc._model.conditioning import Situation, situated
from jaxddc._model.model import Model
from jaxddc._model.states import State
from jaxddc._numerics.fixed_point.solvers import Hybrid, Solver
from jaxddc._solvers.compute import attempt, guess_from
from jaxddc._solvers.tables import Outcome

Initial = Solution | Callable[[State], Any] | None

DEFAULT_SOLVER = Hybrid()


def check_arguments(model: Model, solver: Solver | None, initial: Initial = None) -> Solver:
    """Refuses arguments of the wrong kind, and returns the solver or the default one."""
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
    """Solves a problem from the user's `initial`. A failure is in the outcome's status."""
    if isinstance(initial, Solution) and initial.status.ndim:
        raise ModelError("`initial` is a batch of solutions: pass one of them, such as batch[0].")
    start = evaluator_of(initial) if isinstance(initial, Solution) else initial
    return attempt(problem, solver, guess_from(problem, start))


def with_covariates(model: Model, theta: PyTree, given: Any) -> PyTree:
    """Returns the parameters with the covariates, all scalars or all equally long vectors."""
    if isinstance(theta, Situation):
        return theta
    if given is not None and not model.covariates:
        raise ModelError("This model has no covariates: name them in Model(..., covariates=...).")
    if given is None and model.covariates:
        raise ModelError(
            f"This model needs values for its covariates, as in covariates="
            f"{{{model.covariates[0]!r}: ...}}. Arrays or a DataFrame give a batch of solutions."
        )
    values = read_covariates(model, given) if model.covariates else {}
    shapes = {name: value.shape for name, value in values.items()}
    lengths = set(shapes.values()) - {()}
    if len(lengths) > 1 or any(len(shape) > 1 or not shape[0] for shape in lengths):
        raise DataError(
            f"Covariates are numbers, or vectors of one length above 0, not of shapes {shapes}."
        )
    spread, shape = (jnp if is_traced(values) else np).broadcast_to, next(iter(lengths), ())
    return situated(as_parameters(theta), {name: spread(x, shape) for name, x in values.items()})


def with_one_row(model: Model, theta: PyTree, given: Any, function: str) -> PyTree:
    """Returns the same for a `function` that takes only one value of each covariate."""
    theta = with_covariates(model, theta, given)
    if isinstance(theta, Situation) and theta.has_rows:
        raise DataError(f"`{function}` takes one number for each covariate, and `solve` arrays.")
    return theta
