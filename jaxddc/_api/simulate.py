"""`simulate` and `simulate_arrays`: panels of agents who follow a solution."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxddc._api.batch_indexing import (
    evaluator_of,
    for_each_population,
    is_one_population,
    names_covariates,
    situation_of,
)
from jaxddc._api.people import agents, head_count, read_start
from jaxddc._api.population import People, of_solutions
from jaxddc._api.solution import Solution
from jaxddc._api.states import as_placed
from jaxddc._approximation.integration import require_key
from jaxddc._data.choices import CHOICE_INDEX, names_resemble_indices
from jaxddc._dynamics.simulation import Paths, simulate_paths
from jaxddc._errors import (
    ModelError,
    SolveError,
    Status,
    code_unless,
    require_kind,
)
from jaxddc._jax.memory import require_memory
from jaxddc._jax.promotion import with_standard_promotion
from jaxddc._jax.sharding.meshes import split_like
from jaxddc._jax.trees import compiled, float_dtype, is_float_array, is_traced
from jaxddc._model import calls
from jaxddc._model.composite import safe_log
from jaxddc._model.conditioning import OfType
from jaxddc._model.model import domains
from jaxddc._model.shock_columns import column_names_of, shock_shapes
from jaxddc._model.states import PERIOD, describe_point
from jaxddc._model.types import of_type
from jaxddc._solvers.stray_reads import stray_read_at_row

if TYPE_CHECKING:
    import pandas as pd


TYPE = "type"
# Folded into a key, this gives other draws than a period of a life takes from it.
_FOR_TYPES = 99
# These faults belong to the period that reports them. Others come from the move before it.
_FOUND_BEFORE_MOVING = (
    Status.NO_OPEN_CHOICE,
    Status.BAD_UTILITY,
    Status.BAD_TASTE,
    Status.BAD_DISCOUNT,
    Status.ISOLATED_CONTROL,
    Status.BAD_CONTROL,
)


def _paths_under(one: Solution, people: People, keys: PRNGKeyArray) -> tuple[Paths, Array]:
    """Returns the paths of agents who follow one solution, with their covariates and type.

    `keys` are by agent and period, as are the paths and their status.
    """
    (paths, status), situation = simulate_paths(evaluator_of(one), people, keys), situation_of(one)
    if names_resemble_indices(one._model.choices):
        paths[CHOICE_INDEX] = paths["choice"]
    traits = {n: x[:, None] for n, x in people.items() if n not in paths} | situation.covariates
    if isinstance(situation, OfType):
        traits[TYPE] = situation.number
    return paths | {n: jnp.broadcast_to(x, status.shape) for n, x in traits.items()}, status


@compiled
def _simulate(
    solution: Solution, key: PRNGKeyArray, initial: People, periods: int
) -> tuple[Paths, Array]:
    """Draws each agent's type, and returns the paths and their status under that solution."""
    people = agents(initial)
    count = len(next(iter(people.values())))
    keys = jax.vmap(lambda key: jax.random.split(key, count), out_axes=1)(
        jax.random.split(key, periods)
    )

    def draw_type(key: PRNGKeyArray, shares: Array) -> Array:
        return jax.random.categorical(jax.random.fold_in(key, _FOR_TYPES), safe_log(shares))

    def of_one(batch: Solution) -> tuple[Paths, Array]:
        population = of_solutions(batch)
        (rows, solved), shares = population.rows_of(people), population.shares_of(people)
        types = jax.vmap(draw_type)(keys[:, 0], shares)
        paths, status = population.by_member(
            lambda one, some: _paths_under(one, *some), rows, types, (people, keys), periods
        )
        return paths, calls.worst(
            status,
            code_unless(~jnp.isnan(shares).any(axis=1, keepdims=True), Status.BAD_PROBABILITIES),
            code_unless(solved[:, None], Status.BAD_STATE),
        )

    return for_each_population(solution, initial, of_one)


def _check_names(solution: Solution, added: Iterable[str]) -> None:
    """Refuses a model that uses the name of a column that the simulation adds."""
    model, is_typed = solution._model, isinstance(situation_of(solution), OfType)
    for name in ("choice", *added, *[TYPE] * is_typed):
        if name in (*model.states, *model.covariates, *model.measurements, *model.controls):
            kind = "state" if name in model.states else "covariate or measurement"
            kind = "control" if name in model.controls else kind
            raise ModelError(
                f"A {kind} named {name!r} would clash with a simulated column: rename it."
            )


def _shock_count(solution: Solution) -> int:
    """Returns how many numbers one agent's shocks take in one period."""

    def example() -> Array:
        shapes = shock_shapes(*solution._inputs.like_one_row().unpack()[:2])
        return jnp.zeros(sum(shock.size for shock in shapes.values()))

    return jax.eval_shape(example).size


def _require_room(solution: Solution, people: People, periods: int, as_frame: bool) -> None:
    """Refuses a simulation that would not fit in memory.

    The numbers for each row come from measured peaks: arrays are copied once, and again for a
    frame.
    """
    model, situation = solution._model, situation_of(solution)
    together = situation.own_axes - (situation.has_rows and not names_covariates(solution, people))
    count = math.prod(solution.status.shape[: solution.status.ndim - together]) * head_count(people)
    named = {*people, *model.covariates, *model.controls, *model.measurements}
    columns = len(named) + 1 + isinstance(situation, OfType)
    drawn = 0 if model.shocks is None else _shock_count(solution)
    # Random keys and a frame's `id` and `time` take 8 bytes in any precision.
    wide = 8 // float_dtype().itemsize
    per_row = (3 if together else 2) * (columns + drawn + 0.5) + wide
    if as_frame:
        per_row = max(per_row, 3 * columns + drawn + 0.5 + 6 * wide)
    require_memory(
        count * (periods * math.ceil(per_row) + 2 * (columns + len(model.choices))),
        f"Simulating {count * periods:,} rows ({count:,} agents for {periods:,} periods)",
        "Simulate fewer at a time, or use `forecast`, which needs no rows",
    )


@with_standard_promotion
def simulate_arrays(
    solution: Solution, key: PRNGKeyArray, initial: Any, periods: int | None = None
) -> Paths:
    """Does what `simulate` does, as a pure function for `jit` and `vmap`.

    It returns `simulate`'s columns and any shocks, each of shape (agents, periods). Once a path
    fails or passes the horizon, its integers are -1 and its floats NaN. A batch adds its leading
    axis, unless it is one of covariates and `initial` holds them.
    """
    require_kind(solution, Solution, "solution")
    require_key(key)
    _check_names(solution, ())
    people, periods = read_start(solution, initial, periods)
    _require_room(solution, people, periods, as_frame=False)
    paths, status = _simulate(solution, key, people, periods)

    def marked(path: Array) -> Array:
        ok = (status == 0).reshape(status.shape + (1,) * (path.ndim - status.ndim))
        path = jnp.where(ok, path, jnp.nan if is_float_array(path) else -1)
        return split_like(path, solution.status, status.ndim - 2, as_placed(initial, people))

    return jax.tree.map(marked, paths)


@with_standard_promotion
def simulate(
    solution: Solution,
    key: PRNGKeyArray,
    initial: Any,
    periods: int | None = None,
    *,
    shocks: bool = False,
) -> "pd.DataFrame":
    """Simulates a panel, with the columns `id`, `time`, the states, and `choice` (an index).

    Controls, covariates, measurements and any `type` have columns too. If the choices' names could
    be taken for indices, as "1", "2" and "3" could, the column `choice_index` repeats `choice`,
    and tells `Panel` which of the two it holds.

    Args:
        solution: A solved model. A model with `taste=None` takes the hard max, whatever the
            method's smoothing. A batch of covariates has one agent for each row, unless `initial`
            holds the agents' covariates.
        key: A JAX random key.
        initial: Name -> each agent's first state. Under a horizon, `"period"` defaults to 0.
        periods: The length of the panel. Under a horizon, by default all that is left.
        shocks: Whether to add columns for the model's `shocks`.
    """
    import pandas as pd

    require_kind(solution, Solution, "solution")
    model, situation = solution._model, situation_of(solution)
    if is_traced((solution, key)) or solution.status.ndim > situation.own_axes:
        raise ModelError("Under a transformation, or for a batch, use simulate_arrays.")
    if fault := int(np.asarray(solution.status).max()):
        raise SolveError(f"This solution cannot be simulated. {Status(fault).message}")
    require_key(key)
    _check_names(solution, ("id", "time"))
    people, periods = read_start(solution, initial, periods)
    if not is_one_population(solution, people):
        people |= {n: x.reshape(len(x), -1)[:, 0] for n, x in situation.covariates.items()}
    _require_room(solution, people, periods, as_frame=True)
    paths, status = jax.device_get(_simulate(solution, key, people, periods))
    agent, time = np.indices(status.shape)
    kept = np.ones(status.shape, bool)
    if model.horizon is not None:
        kept = paths[PERIOD][:, :1] + time < model.horizon
    if len(faults := np.argwhere(kept & (status > 0))):
        who, when = faults[0]
        code = Status(status[who, when])
        when -= code not in _FOUND_BEFORE_MOVING and when > 0
        place = describe_point({name: paths[name][who, when] for name in domains(model)})
        row, theta = {name: path[who, when] for name, path in paths.items()}, solution.theta
        if isinstance(situation, OfType):
            theta = of_type(situation.types, theta, row[TYPE])
        cause = stray_read_at_row(model, theta, row) or code.message
        raise ModelError(f"For agent {who} at {place}: {cause}")

    columns = {"id": agent[kept], "time": time[kept]}
    first = [*domains(model), *model.covariates, *people, *[TYPE] * isinstance(situation, OfType)]
    last = [
        "choice",
        *[CHOICE_INDEX] * (CHOICE_INDEX in paths),
        *model.controls,
        *model.measurements,
    ]
    extra = [name for name in paths if shocks and name not in (*first, *last)]
    for name in dict.fromkeys([*first, *extra, *last]):
        values = paths[name][kept]
        names = column_names_of(name, values.shape[1:])
        columns |= dict(zip(names, values.reshape(len(values), -1).T, strict=True))
    return pd.DataFrame(columns, copy=False)
