"""Reading the first states of the agents that a simulation or a forecast follows."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxddc._api.batch_indexing import require_solved_for
from jaxddc._api.population import People
from jaxddc._api.solution import Solution
from jaxddc._api.states import column_names, read_number, read_states, with_all_columns
from jaxddc._errors import DataError, require_count
from jaxddc._jax import programs
from jaxddc._jax.trees import float_dtype, is_traced
from jaxddc._model import calls
from jaxddc._model.conditioning import OfType
from jaxddc._model.model import Model, domains
from jaxddc._model.states import PERIOD, State
from jaxddc._model.user_functions import call_user


def agents(initial: State) -> People:
    """Returns the initial states as equally long vectors, with one entry for each agent."""
    try:
        arrays = jnp.broadcast_arrays(*map(jnp.atleast_1d, initial.values()))
    except (TypeError, ValueError) as error:
        shapes = {name: jnp.shape(x) for name, x in initial.items()}
        raise DataError(f"Initial states need one entry for each agent, not {shapes}.") from error
    if arrays[0].ndim != 1 or not arrays[0].size:
        raise DataError(
            f"Initial states need one entry for each agent, not shape {arrays[0].shape}."
        )
    return dict(zip(initial, arrays, strict=True))


def _read_by_shares(solution: Solution, given: Any) -> People:
    """Returns the columns, other than states and covariates, that the types' shares read."""
    model, types = solution._model, solution._inputs.like_one_row().unpack()[1]
    if not isinstance(types, OfType) or not solution.status.ndim:
        return {}
    if not callable(function := types.types.shares):
        return {}
    known = calls.example_state(model) | types.covariates
    names = [name for name in column_names(given) if isinstance(name, str) and name not in known]
    read = programs.keys_read(
        lambda row: call_user("shares", function, known | row, types.theta),
        {name: _like(given[name]) for name in names},
    )
    return {name: read_number(name, given[name], "column") for name in names if name in read}


def _like(column: Any) -> jax.ShapeDtypeStruct:
    """Returns the shape and type of one entry of a column; a float if it holds no numbers."""
    try:
        return jax.ShapeDtypeStruct((), jnp.result_type(read_number("", column, "column").dtype))
    except DataError:
        return jax.ShapeDtypeStruct((), float_dtype())


def _periods(model: Model, states: People, periods: int | None) -> int:
    """Returns the number of periods to run, by default all that the horizon leaves."""
    left = model.horizon
    if left is not None and not is_traced(states[PERIOD]) and states[PERIOD].size:
        left -= int(np.min(states[PERIOD]))
    periods = require_count(left if periods is None else periods, "periods")
    if left is not None and periods > left:
        raise DataError(f"periods is {periods}, but the horizon leaves only {left}.")
    return periods


def read_start(solution: Solution, initial: Any, periods: int | None) -> tuple[People, int]:
    """Returns the checked initial states, and the number of periods to run."""
    initial = with_all_columns(initial)
    states = read_states(solution._model, initial, {PERIOD: 0}, clamp=False)
    require_solved_for(solution, states)
    return states | _read_by_shares(solution, initial), _periods(solution._model, states, periods)


def head_count(people: People) -> int:
    """Returns the number of agents, whose columns may still need broadcasting."""
    return math.prod(np.broadcast_shapes(*(x.shape for x in people.values())))


def states_of(model: Model, people: People) -> People:
    return {name: people[name] for name in domains(model)}
