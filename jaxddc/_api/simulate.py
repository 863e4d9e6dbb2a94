"""Simulating agents who follow a solution."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxddc._api import matching
from jaxddc._api.members import (
    evaluator_of,
    for_each_population,
    is_one_population,
    names_covariates,
    rows_for,
    situation_of,
    split_batch,
)
from jaxddc._api.people import People, agents, head_count, read_start, shares_of
from jaxddc._api.solution import Solution
from jaxddc._api.states import as_placed
from jaxddc._approximation.integration import open_uniforms, require_key
from jaxddc._bellman.controls.planner import Option
from jaxddc._data.numerals import CHOICE_INDEX, names_resemble_indices
from jaxddc._errors import (
    ModelError,
    SolveError,
    Status,
    code_unless,
)
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.memory import require_memory
from jaxddc._jax.meshes import split_like
from jaxddc._jax.nan_safe import shielded
from jaxddc._jax.trees import compiled, float_dtype, is_float_array, is_traced
from jaxddc._model import calls
from jaxddc._model.calls import Factors
from jaxddc._model.composite import safe_log
from jaxddc._model.conditioning import OfType
from jaxddc._model.model import Model, domains, seen_with
from jaxddc._model.shock_columns import column_names_of, shock_shapes
from jaxddc._model.states import PERIOD, State, admit_all, describe_point
from jaxddc._model.types import of_type
from jaxddc._solvers.controlled.evaluation import ControlledEvaluator
from jaxddc._solvers.evaluation import Evaluator
from jaxddc._solvers.stray_reads import stray_read_at_row

if TYPE_CHECKING:
    import pandas as pd

Paths = dict[str, Array]

TYPE = "type"
# Folded into a key, these give other draws than its three splits do.
_FOR_TYPES, _FOR_MEASUREMENTS = 99, 100
_FOUND_BEFORE_MOVING = (
    Status.NO_OPEN_CHOICE,
    Status.BAD_UTILITY,
    Status.BAD_TASTE,
    Status.ISOLATED_CONTROL,
    Status.BAD_CONTROL,
)


def _draw(factors: Factors, key: PRNGKeyArray, scalar: bool) -> tuple[Paths, Array]:
    drawn: Paths = {}
    for number, (names, law) in enumerate(factors.items()):
        uniforms = open_uniforms(jax.random.fold_in(key, number), law.uniform_shape)
        drawn |= calls.by_name(names, law.from_uniform(uniforms), 0, scalar)
    return drawn, calls.worst(*(law.status() for law in factors.values()))


def _measure(
    model: Model, theta: PyTree, state: State, choice: Array, key: PRNGKeyArray
) -> tuple[Paths, Array]:
    seen, codes = {}, []
    for number, name in enumerate(model.measurements, _FOR_MEASUREMENTS):
        law = calls.measurement(model, name, theta, state, choice)
        drawn, status = _draw({(name,): law}, jax.random.fold_in(key, number), scalar=True)
        status = calls.worst(status, code_unless(~jnp.isnan(drawn[name]), Status.BAD_SCALE))
        applies = jnp.asarray(seen_with(model, name))[choice]
        seen[name] = jnp.where(applies, drawn[name].astype(float), jnp.nan)
        codes.append(jnp.where(applies, status, jnp.int32(0)))
    return seen, calls.worst(*codes)


def _options(evaluator: Evaluator, state: State, continuation: Array | None) -> Option:
    """By choice, once the shocks in `state` are seen."""
    problem = evaluator.problem
    if isinstance(evaluator, ControlledEvaluator):
        return evaluator.planner.best(evaluator.tables.ahead, state)
    assert continuation is not None
    utility = calls.utility(problem.model, problem.theta, state)
    values = jnp.where(utility == -jnp.inf, utility, utility + problem.discount * continuation)
    return Option(values, continuation, {}, jnp.zeros(len(values), jnp.int32))


def _live(
    evaluator: Evaluator, state: State, continuation: Array | None, key: PRNGKeyArray
) -> tuple[Paths, Paths, Array, Array]:
    """One agent's period: what is recorded, the next state, and the status of each."""
    problem = evaluator.problem
    model, theta = problem.model, problem.theta
    shock_key, choice_key, move_key = jax.random.split(key, 3)
    shocks, shock_status = shielded(
        lambda: _draw(calls.shocks(model, theta, state), shock_key, scalar=False)
    )
    options = _options(evaluator, {**state, **shocks}, continuation)
    is_open = calls.available(model, theta, state) & (options.value != -jnp.inf)
    values = jnp.where(is_open, options.value, 0)
    maximum = calls.maximum(model, theta, 0.0, state)
    logs = maximum.log_probabilities((values,), (is_open,))
    choice = jax.random.categorical(choice_key, logs).astype(int)
    origin = {**state, **{name: x[choice] for name, x in options.controls.items()}}
    seen, seen_status = shielded(lambda: _measure(model, theta, {**origin, **shocks}, choice, key))
    status = calls.worst(
        options.status.max(),
        shock_status,
        jnp.where(is_open.any(), seen_status, jnp.int32(0)),
        code_unless(is_open.any(), Status.NO_OPEN_CHOICE),
        code_unless(jnp.isfinite(values).all(), Status.BAD_UTILITY),
        code_unless(maximum.valid() | ~is_open.any(), Status.BAD_TASTE),
    )

    moved, move_status = shielded(
        lambda: _draw(calls.transition(model, theta, origin, choice), move_key, scalar=True)
    )
    following, valid = admit_all(domains(model), moved)
    move_status = calls.worst(move_status, code_unless(valid, Status.BAD_NEXT_STATE))
    return {**origin, **shocks, **seen, "choice": choice}, following, status, move_status


def _lives(one: Solution, people: People, keys: PRNGKeyArray) -> tuple[Paths, Array]:
    """`keys` are by agent and period, as are the results."""
    evaluator, situation = evaluator_of(one), situation_of(one)
    state, valid = admit_all(domains(one._model), people)
    status = calls.worst(one.status, code_unless(valid, Status.BAD_STATE))

    def step(carry: tuple[Paths, Array], keys: PRNGKeyArray) -> tuple[Any, Any]:
        state, status = carry
        continuation = None if one._model.controls else evaluator.continuation_by_point(state)[0]
        lives = map_rows(lambda own: _live(evaluator, *own), (state, continuation, keys))
        record, following, now, later = lives
        status = jnp.where(status > 0, status, now)
        return (following, jnp.where(status > 0, status, later)), (record, status)

    by_period = jax.lax.scan(step, (state, status), keys.swapaxes(0, 1))[1]
    paths, status = jax.tree.map(lambda path: path.swapaxes(0, 1), by_period)
    if names_resemble_indices(one._model.choices):
        paths[CHOICE_INDEX] = paths["choice"]
    traits = {n: x[:, None] for n, x in people.items() if n not in paths} | situation.covariates
    if isinstance(situation, OfType):
        traits[TYPE] = situation.number
    return paths | {n: jnp.broadcast_to(x, status.shape) for n, x in traits.items()}, status


def _of_any_type(row: Solution, given: tuple[People, PRNGKeyArray]) -> tuple[Paths, Array]:
    if not row.status.ndim:
        return _lives(row, *given)
    (leaves, rebuild), shares = split_batch(row), shares_of(row, given[0])
    drawn = jax.vmap(
        lambda key, own: jax.random.categorical(jax.random.fold_in(key, _FOR_TYPES), safe_log(own))
    )(given[1][:, 0], shares)
    paths, status = matching.by_own_solution(
        lambda own, some: _lives(rebuild(own), *some), leaves, drawn, given, given[1].shape[1]
    )
    invalid = code_unless(~jnp.isnan(shares).any(axis=1, keepdims=True), Status.BAD_PROBABILITIES)
    return paths, calls.worst(status, invalid)


@compiled
def _simulate(
    solution: Solution, key: PRNGKeyArray, initial: People, periods: int
) -> tuple[Paths, Array]:
    people = agents(initial)
    count = len(next(iter(people.values())))
    keys = jax.vmap(lambda key: jax.random.split(key, count), out_axes=1)(
        jax.random.split(key, periods)
    )

    def of_one(population: Solution) -> tuple[Paths, Array]:
        index, solved = rows_for(population, people)
        if situation_of(population).has_rows:
            leaves, rebuild = split_batch(population)
            paths, status = matching.by_own_solution(
                lambda own, some: _of_any_type(rebuild(own), some),
                leaves,
                index,
                (people, keys),
                periods,
            )
        else:
            paths, status = _of_any_type(population, (people, keys))
        return paths, calls.worst(status, code_unless(solved[:, None], Status.BAD_STATE))

    return for_each_population(solution, initial, of_one)


def _check_names(solution: Solution, added: Iterable[str]) -> None:
    model, is_typed = solution._model, isinstance(situation_of(solution), OfType)
    for name in ("choice", *added, *[TYPE] * is_typed):
        if name in (*model.states, *model.covariates, *model.measurements, *model.controls):
            kind = "state" if name in model.states else "covariate or measurement"
            kind = "control" if name in model.controls else kind
            raise ModelError(
                f"A {kind} named {name!r} would clash with a simulated column: rename it."
            )


def _shock_count(solution: Solution) -> int:
    def example() -> Array:
        shapes = shock_shapes(*solution._inputs.like_one_row().unpack()[:2])
        return jnp.zeros(sum(shock.size for shock in shapes.values()))

    return jax.eval_shape(example).size


def _require_room(solution: Solution, people: People, periods: int, as_frame: bool) -> None:
    """The numbers for each row are measured peaks: arrays are copied once, and a frame's again."""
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


def simulate_arrays(
    solution: Solution, key: PRNGKeyArray, initial: Any, periods: int | None = None
) -> Paths:
    """`simulate` as a pure function, for `jit` and `vmap`.

    It returns `simulate`'s columns and any shocks, each of shape (agents, periods). Once a path
    fails or passes the horizon, its integers are -1 and its floats NaN. A batch adds its leading
    axis, unless it is one of covariates and `initial` holds them.
    """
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
