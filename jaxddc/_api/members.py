"""The members of a batch of solutions, and which of them a state belongs to."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxddc._api import matching
from jaxddc._bellman.problem import Problem
from jaxddc._errors import DataError
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.trees import is_traced, with_leaves
from jaxddc._model.conditioning import Situation
from jaxddc._model.states import describe_point
from jaxddc._numerics.distinct import distinct
from jaxddc._solvers.controlled.evaluation import evaluator_for
from jaxddc._solvers.evaluation import Evaluator, Quantity

if TYPE_CHECKING:
    from jaxddc._api.solution import Solution

T = TypeVar("T")


def evaluator_of(solution: Solution) -> Evaluator:
    model, theta, method, _ = solution._inputs.unpack()
    return evaluator_for(Problem(model, theta, method), solution._tables)


def split_batch(solution: Solution) -> tuple[list[Array], Callable[[list[Array]], Solution]]:
    """The leaves that carry the batch axis, and a function that puts others in their place."""
    leaves = jax.tree.leaves(solution)
    flags = [True] * (len(leaves) - len(solution._inputs.arrays)) + solution._inputs.batched()
    places = [place for place, flag in enumerate(flags) if flag]

    def rebuild(rows: list[Array]) -> Solution:
        return with_leaves(solution, dict(zip(places, rows, strict=True)))

    return [leaves[place] for place in places], rebuild


def for_each(solution: Solution, function: Callable[[Solution], T]) -> T:
    """Applies a function to a solution, or to every one in a batch."""
    if not solution.status.ndim:
        return function(solution)
    rows, rebuild = split_batch(solution)
    return map_rows(lambda row: for_each(rebuild(row), function), rows)


def situation_of(solution: Solution) -> Situation:
    """With neither covariates nor types, one that has no axes of its own."""
    theta = solution._inputs.unpack()[1]
    return theta if isinstance(theta, Situation) else Situation(theta, {}, np.zeros(()))


def for_each_population(solution: Solution, states: PyTree, function: Callable[[Solution], T]) -> T:
    """As `for_each`, but types stay together, and so do covariates if the states name them."""
    situation = situation_of(solution)
    apart = situation.has_rows and not names_covariates(solution, states)
    if solution.status.ndim == situation.own_axes and not apart:
        return function(solution)
    rows, rebuild = split_batch(solution)
    return map_rows(lambda row: for_each_population(rebuild(row), states, function), rows)


def is_one_population(solution: Solution, states: PyTree) -> bool:
    """Whether `for_each_population` adds no axis."""
    situation = situation_of(solution)
    matched = names_covariates(solution, states) or not situation.has_rows
    return matched and solution.status.ndim == situation.own_axes


def names_covariates(solution: Solution, states: PyTree) -> bool:
    return any(name in states for name in solution._model.covariates)


def rows_for(population: Solution, states: PyTree) -> tuple[Array, Bool[Array, " states"]]:
    """For vectors of states, the row that was solved for their covariates, and whether any was."""
    situation, size = situation_of(population), len(next(iter(states.values())))
    if not names_covariates(population, states):
        return jnp.zeros(size, int), jnp.ones(size, bool)
    count = len(population.status) if situation.has_rows else 1
    known = {name: jnp.reshape(x, (count, -1))[:, 0] for name, x in situation.covariates.items()}
    return matching.find(known, states)


def _flat(states: PyTree) -> tuple[PyTree, tuple[int, ...]]:
    shape = np.broadcast_shapes(*(np.shape(x) for x in states.values()))
    return {name: jnp.broadcast_to(x, shape).ravel() for name, x in states.items()}, shape


def require_solved_for(solution: Solution, states: PyTree) -> None:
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


def matched_query(
    population: Solution, quantity: Quantity, state: PyTree, all_seen: bool
) -> tuple[Array, Array]:
    def of_row(row: Solution, points: PyTree) -> tuple[Array, Array]:
        found = for_each(row, lambda one: evaluator_of(one).query(quantity, points, all_seen))
        return jax.tree.map(lambda x: jnp.moveaxis(x, row.status.ndim, 0), found)

    (points, shape), has_rows = _flat(state), situation_of(population).has_rows
    index, solved = rows_for(population, points)
    if has_rows and len(index):
        leaves, rebuild = split_batch(population)
        results, codes = matching.by_own_solution(
            lambda own, some: of_row(rebuild(own), some), leaves, index, points
        )
    else:
        results, codes = of_row(population[0] if has_rows else population, points)
    results = jax.vmap(lambda x, ok: x * jnp.where(ok, 1, jnp.nan))(results, solved)
    types = population.status.ndim - has_rows

    def shaped(array: Array) -> Array:
        array = jnp.moveaxis(array, 0, types)
        return array.reshape(array.shape[:types] + shape + array.shape[types + 1 :])

    return shaped(results), shaped(codes)
