"""Taking a batch of solutions apart.

A batch is one pytree whose tables have leading axes: first any that `vmap` or `solve_batch` added,
then one for rows of covariates, and last one for types.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxddc._bellman.problem import Problem
from jaxddc._errors import DataError
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.trees import Packed, is_traced, with_leaves
from jaxddc._model.conditioning import Situation
from jaxddc._model.model import Model
from jaxddc._model.states import describe_point
from jaxddc._numerics.distinct import distinct
from jaxddc._solvers.evaluation import Evaluator
from jaxddc._solvers.tables import Tables

T = TypeVar("T")
S = TypeVar("S", bound="Solved")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solved:
    """The data of a `Solution`: its tables, and the model, theta, method and solver behind them."""

    _tables: Tables
    _inputs: Packed

    @property
    def _model(self) -> Model:
        return self._inputs.unpack()[0]

    @property
    def status(self) -> Int[Array, ""]:
        """A `Status` code, which is 0 on convergence."""
        return self._tables.status


def evaluator_of(solution: Solved) -> Evaluator:
    """Returns what answers queries of one solution."""
    model, theta, method, _ = solution._inputs.unpack()
    return Evaluator(Problem(model, theta, method), solution._tables)


def split_batch(solution: S) -> tuple[list[Array], Callable[[list[Array]], S]]:
    """Returns the leaves that carry the batch axis, and a function that swaps in others."""
    leaves = jax.tree.leaves(solution)
    flags = [True] * (len(leaves) - len(solution._inputs.arrays)) + solution._inputs.batched()
    places = [place for place, flag in enumerate(flags) if flag]

    def rebuild(rows: list[Array]) -> S:
        return with_leaves(solution, dict(zip(places, rows, strict=True)))

    return [leaves[place] for place in places], rebuild


def for_each(solution: S, function: Callable[[S], T]) -> T:
    """Applies a function to a solution, or to every one in a batch."""
    if not solution.status.ndim:
        return function(solution)
    rows, rebuild = split_batch(solution)
    return map_rows(lambda row: for_each(rebuild(row), function), rows)


def situation_of(solution: Solved) -> Situation:
    """Returns the parameters with their covariates and types, of which there may be none."""
    theta = solution._inputs.unpack()[1]
    return theta if isinstance(theta, Situation) else Situation(theta, {}, np.zeros(()))


def for_each_population(solution: S, states: PyTree, function: Callable[[S], T]) -> T:
    """Applies a function to each population in a batch.

    A population holds all the types. It holds all rows of covariates too if the states name
    covariates, since each state then picks its own row.
    """
    situation = situation_of(solution)
    apart = situation.has_rows and not names_covariates(solution, states)
    if solution.status.ndim == situation.own_axes and not apart:
        return function(solution)
    rows, rebuild = split_batch(solution)
    return map_rows(lambda row: for_each_population(rebuild(row), states, function), rows)


def is_one_population(solution: Solved, states: PyTree) -> bool:
    """Whether `for_each_population` adds no axis."""
    situation = situation_of(solution)
    matched = names_covariates(solution, states) or not situation.has_rows
    return matched and solution.status.ndim == situation.own_axes


def names_covariates(solution: Solved, states: PyTree) -> bool:
    """Whether the states come with any of the model's covariates."""
    return any(name in states for name in solution._model.covariates)


def require_solved_for(solution: Solved, states: PyTree) -> None:
    """Refuses states whose covariates the model was not solved for."""
    situation = situation_of(solution)
    if not names_covariates(solution, states) or is_traced((situation.covariates, states)):
        return
    names = list(situation.covariates)
    known = [np.ravel(x) for x in situation.covariates.values()]
    wanted = [np.ravel(x) for x in np.broadcast_arrays(*(states[name] for name in names))]
    kinds = distinct(map(np.concatenate, zip(known, wanted, strict=True)))[1]
    if (absent := ~np.isin(kinds[len(known[0]) :], kinds[: len(known[0])])).any():
        point = describe_point({n: x[absent.argmax()] for n, x in zip(names, wanted, strict=True)})
        raise DataError(
            f"The model was not solved for the covariates {point}. Pass these rows to `solve`, as "
            "in covariates=data, or leave the covariates out of the states."
        )
