"""Solving for every row of covariates and every type, as one batch."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxddc._api.arguments import Initial
from jaxddc._api.batch import batch_of
from jaxddc._api.batch_indexing import situation_of, split_batch
from jaxddc._api.slabs import solve_rows
from jaxddc._api.solution import Solution
from jaxddc._approximation.ladder.ladder import resolve
from jaxddc._approximation.methods import Method
from jaxddc._bellman.problem import design_count
from jaxddc._errors import ModelError
from jaxddc._jax.sharding.meshes import unsplit
from jaxddc._jax.trees import is_array, is_traced
from jaxddc._model.conditioning import OfType, Situation, covariates_in, parameters_in
from jaxddc._model.model import Model
from jaxddc._model.states import describe_point
from jaxddc._model.types import Types, type_count
from jaxddc._numerics.distinct import distinct
from jaxddc._numerics.fixed_point.solvers import Solver
from jaxddc._solvers.failures import failure

_MOST_CHECKED = 8


def with_types(theta: PyTree, types: Types) -> OfType:
    """Returns the parameters with a last axis for the types, beside any rows of covariates."""
    parameters, covariates = parameters_in(theta), covariates_in(theta)
    count, xp = type_count(types, parameters), jnp if is_traced(covariates) else np
    shape = (*next(iter(covariates.values()), np.zeros(())).shape, count)
    spread = {name: xp.broadcast_to(x[..., None], shape) for name, x in covariates.items()}
    number = np.broadcast_to(np.arange(count), shape)
    return OfType(parameters, spread, np.zeros((), np.float32), types, number)  # type: ignore[arg-type]


def _own_leaves(whole: Situation) -> dict[int, PyTree]:
    """Returns the leaves that carry the axes of covariates and types, by their position."""
    first = len(jax.tree.leaves(whole.theta))
    leaves = enumerate(jax.tree.leaves(whole))
    return {i: x for i, x in leaves if i >= first and is_array(x) and x.ndim}


def _member(whole: Situation, place: tuple[int, ...]) -> Situation:
    """Returns the parameters of the one row of covariates and type at this place in the batch."""
    one = dataclasses.replace(whole, covariates={n: x[place] for n, x in whole.covariates.items()})
    return dataclasses.replace(one, number=one.number[place]) if isinstance(one, OfType) else one


def solve_population(
    model: Model,
    whole: Situation,
    method: Method | None,
    solver: Solver,
    initial: Initial,
    strict: bool,
) -> Solution:
    """Returns a solution for each row of covariates and each type. Equal rows are solved once."""
    whole = dataclasses.replace(whole, covariates=jax.tree.map(unsplit, whole.covariates))
    own = _own_leaves(whole)
    shape = next(iter(own.values())).shape
    one, flat = _member(whole, (0,) * len(shape)), {i: x.ravel() for i, x in own.items()}
    scheme = resolve(model, one, method)
    scheme.require_memory(
        2 * math.prod(shape) * design_count(model, scheme) * (model.horizon or len(model.choices)),
        f"A batch of {math.prod(shape):,} solutions",
        "Pass each distinct row of covariates once, since queries find their own",
    )
    examples = kinds = np.arange(math.prod(shape))
    if not is_traced(flat):
        examples, kinds = distinct(flat.values())
    earlier = None
    if isinstance(initial, Solution) and initial.status.ndim:
        if initial.status.shape != shape:
            raise ModelError(f"`initial` is a batch of shape {initial.status.shape}, not {shape}.")
        leaves, rebuild = split_batch(initial)
        initial = rebuild([x.reshape(-1, *x.shape[len(shape) :])[examples] for x in leaves])
        earlier = split_batch(initial)[0]
    rows = {i: x[examples] for i, x in flat.items()}
    tables = solve_rows(model, one, (rows, earlier), method, solver, initial, strict, None, None)

    def spread(table: PyTree) -> PyTree:
        held = table if is_traced(table) else np.asarray(table)
        return jax.device_put(held[kinds.reshape(shape)])

    return batch_of(jax.tree.map(spread, tables), model, one, whole, method, solver)


def describe_member(one: Situation) -> str:
    """Returns the words that name a member's type and covariates in a message."""
    kind = [f"type {int(one.number)}"] if isinstance(one, OfType) else []
    return "For " + " with ".join(filter(None, [*kind, describe_point(one.covariates)]))


def first_failure(batch: Solution, method: Method | None) -> Exception | None:
    """Returns the error of the first member whose solve failed, or None if none did."""
    if not len(failed := np.argwhere(np.asarray(batch.status))):
        return None
    place = tuple(failed[0])
    one, tables = _member(situation_of(batch), place), jax.device_get(batch._tables)
    error = failure(batch._model, one, method, jax.tree.map(lambda x: x[place], tables))
    where = f"entry {place[0]} of the batch; {len(failed):,} of {batch.status.size:,} solves failed"
    return type(error)(f"{describe_member(one)} ({where}): {error}")


def extremes(whole: Situation) -> list[Situation]:
    """Returns a few members to check accuracy on: the ends of each covariate, and the types."""
    own = list(_own_leaves(whole).values())
    ends = [pick(x) for x in own for pick in (np.argmin, np.argmax)]
    types = range(whole.number.shape[-1] if isinstance(whole, OfType) else 0)
    places = list(dict.fromkeys([*map(int, ends), *types]))[:_MOST_CHECKED]
    return [_member(whole, tuple(map(int, np.unravel_index(i, own[0].shape)))) for i in places]
