"""Simulating agents who follow a solution."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxddc._bellman.rules import open_uniforms, require_key
from jaxddc._model import calls
from jaxddc._model.calls import Factors
from jaxddc._model.model import Model, domains
from jaxddc._model.states import PERIOD, State, admit_all, describe_point
from jaxddc._solution.evaluation import Evaluator
from jaxddc._solution.solution import Solution, evaluator_of, for_each
from jaxddc._solution.states import read_states
from jaxddc._support.errors import (
    DataError,
    ModelError,
    SolveError,
    Status,
    code_unless,
    require_count,
)
from jaxddc._support.shielding import shielded
from jaxddc._support.trees import compiled, is_float_array, is_traced

if TYPE_CHECKING:
    import pandas as pd

Paths = dict[str, Array]

_FOUND_BEFORE_MOVING = (Status.NO_OPEN_CHOICE, Status.BAD_UTILITY, Status.BAD_TASTE)


def _draw(factors: Factors, key: PRNGKeyArray, scalar: bool) -> tuple[Paths, Array]:
    drawn: Paths = {}
    for number, (names, law) in enumerate(factors.items()):
        uniforms = open_uniforms(jax.random.fold_in(key, number), law.uniform_shape)
        drawn |= calls.by_name(names, law.from_uniform(uniforms), 0, scalar)
    return drawn, calls.worst(*(law.status() for law in factors.values()))


def _live(
    evaluator: Evaluator, state: State, continuation: Array, key: PRNGKeyArray
) -> tuple[Paths, Paths, Array, Array]:
    """One agent's period: what is recorded, the next state, and the status of each."""
    problem = evaluator.problem
    model, theta = problem.model, problem.theta
    shock_key, choice_key, move_key = jax.random.split(key, 3)
    shocks, shock_status = shielded(
        lambda: _draw(calls.shocks(model, theta, state), shock_key, scalar=False)
    )
    utility = calls.utility(model, theta, {**state, **shocks})
    is_open = calls.available(model, state) & (utility != -jnp.inf)
    values = jnp.where(is_open, utility + problem.discount * continuation, 0)
    maximum = calls.maximum(model, theta, 0.0, state)
    logs = maximum.log_probabilities((values,), (is_open,))
    choice = jax.random.categorical(choice_key, logs).astype(int)
    status = calls.worst(
        shock_status,
        code_unless(is_open.any(), Status.NO_OPEN_CHOICE),
        code_unless(jnp.isfinite(values).all(), Status.BAD_UTILITY),
        code_unless(maximum.valid() | ~is_open.any(), Status.BAD_TASTE),
    )

    moved, move_status = shielded(
        lambda: _draw(calls.transition(model, theta, state, choice), move_key, scalar=True)
    )
    following, valid = admit_all(domains(model), moved)
    move_status = calls.worst(move_status, code_unless(valid, Status.BAD_NEXT_STATE))
    return {**state, **shocks, "choice": choice}, following, status, move_status


@compiled
def _simulate(
    solution: Solution, key: PRNGKeyArray, initial: Paths, periods: int
) -> tuple[Paths, Array]:
    def of_one(one: Solution) -> tuple[Paths, Array]:
        evaluator = evaluator_of(one)
        state, valid = admit_all(domains(one.model), agents(one.model, initial))
        status = calls.worst(one.status, code_unless(valid, Status.BAD_STATE))

        def step(carry: tuple[Paths, Array], key: PRNGKeyArray) -> tuple[Any, Any]:
            state, status = carry
            continuation, _ = evaluator.in_chunks(
                lambda points: jax.tree.map(jnp.transpose, evaluator.continuation(points)), state
            )
            keys = jax.random.split(key, len(status))
            record, following, now, later = jax.vmap(lambda *a: _live(evaluator, *a))(
                state, continuation, keys
            )
            status = jnp.where(status > 0, status, now)
            return (following, jnp.where(status > 0, status, later)), (record, status)

        by_period = jax.lax.scan(step, (state, status), jax.random.split(key, periods))[1]
        return jax.tree.map(lambda path: path.swapaxes(0, 1), by_period)

    return for_each(solution, of_one)


def agents(model: Model, initial: Paths) -> Paths:
    """Initial states as equally long vectors, one entry for each agent."""
    arrays = jnp.broadcast_arrays(*(jnp.atleast_1d(initial[name]) for name in domains(model)))
    if arrays[0].ndim != 1 or not arrays[0].size:
        raise DataError(
            f"Initial states need one entry for each agent, not shape {arrays[0].shape}."
        )
    return dict(zip(domains(model), arrays, strict=True))


def read_start(model: Model, initial: Any, periods: int | None) -> tuple[Paths, int]:
    """Checked initial states, and the number of periods to run."""
    states = read_states(model, initial, {PERIOD: 0}, clamp=False)
    left = model.horizon
    if left is not None and not is_traced(states[PERIOD]) and states[PERIOD].size:
        left -= int(states[PERIOD].min())
    periods = require_count(left if periods is None else periods, "periods")
    if left is not None and periods > left:
        raise DataError(f"periods is {periods}, but the horizon leaves only {left}.")
    return states, periods


def _run(
    solution: Solution, key: PRNGKeyArray, initial: Any, periods: int | None
) -> tuple[Paths, Array]:
    require_key(key)
    if "choice" in solution.model.states:
        raise ModelError(
            "A state named 'choice' would clash with the simulated choices: rename it."
        )
    return _simulate(solution, key, *read_start(solution.model, initial, periods))


def simulate_arrays(
    solution: Solution, key: PRNGKeyArray, initial: Any, periods: int | None = None
) -> Paths:
    """`simulate` as a pure function, for `jit` and `vmap`.

    It returns the states, any shocks, and `"choice"`, each of shape (agents, periods). Once a path
    fails or passes the horizon, its integers are -1 and its floats NaN.
    """
    paths, status = _run(solution, key, initial, periods)

    def marked(path: Array) -> Array:
        ok = (status == 0).reshape(status.shape + (1,) * (path.ndim - status.ndim))
        return jnp.where(ok, path, jnp.nan if is_float_array(path) else -1)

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

    Args:
        solution: One solved model. A model with `taste=None` takes the hard max, whatever the
            method's smoothing.
        key: A JAX random key.
        initial: Name -> each agent's first state. Under a horizon, `"period"` defaults to 0.
        periods: The length of the panel. Under a horizon, by default all that is left.
        shocks: Whether to add columns for the model's `shocks`.
    """
    import pandas as pd

    model = solution.model
    if is_traced((solution, key)) or solution.status.ndim:
        raise ModelError("Under a transformation, or for a batch, use simulate_arrays.")
    if not solution.converged:
        raise SolveError(
            f"This solution cannot be simulated. {Status(int(solution.status)).message}"
        )
    if clashes := {"id", "time"} & set(model.states):
        raise ModelError(f"A state named {clashes.pop()!r} would clash with a column: rename it.")
    paths, status = jax.device_get(_run(solution, key, initial, periods))
    agent, time = np.indices(status.shape)
    kept = np.ones(status.shape, bool)
    if model.horizon is not None:
        kept = paths[PERIOD][:, :1] + time < model.horizon
    if len(faults := np.argwhere(kept & (status > 0))):
        who, when = faults[0]
        code = Status(status[who, when])
        when -= code not in _FOUND_BEFORE_MOVING and when > 0
        place = describe_point({name: paths[name][who, when] for name in domains(model)})
        raise ModelError(f"For agent {who} at {place}: {code.message}")

    columns = {"id": agent[kept], "time": time[kept]}
    extra = [name for name in paths if shocks and name not in (*domains(model), "choice")]
    for name in (*domains(model), *extra, "choice"):
        values = paths[name][kept]
        for index in np.ndindex(values.shape[1:]):
            columns[name + (str(list(index)) if index else "")] = values[(slice(None), *index)]
    return pd.DataFrame(columns)
