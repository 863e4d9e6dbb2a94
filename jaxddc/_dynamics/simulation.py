"""Simulating agents who follow one solution.

In each period an agent draws the shocks, makes a choice with its probability given those, sets
any controls, is measured, and draws the next state.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jaxddc._approximation.axes import Points
from jaxddc._approximation.integration import open_uniforms
from jaxddc._bellman.decisions import ChoiceValues
from jaxddc._bellman.problem import Problem
from jaxddc._errors import Status, code_unless
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.nan_safe import shielded
from jaxddc._model import calls
from jaxddc._model.calls import Factors
from jaxddc._model.composite import safe_log
from jaxddc._model.model import Model, domains, seen_with
from jaxddc._model.states import State, admit_all
from jaxddc._solvers.evaluation import Evaluator

Paths = dict[str, Array]
# Folded into a key, this gives other draws than its three splits do.
_FOR_MEASUREMENTS = 100


def _draw(factors: Factors, key: PRNGKeyArray, scalar: bool) -> tuple[Paths, Array]:
    """Returns one draw from each of some independent laws, and their status."""
    drawn: Paths = {}
    for number, (names, law) in enumerate(factors.items()):
        uniforms = open_uniforms(jax.random.fold_in(key, number), law.uniform_shape)
        drawn |= calls.by_name(names, law.from_uniform(uniforms), 0, scalar)
    return drawn, calls.worst(*(law.status() for law in factors.values()))


def _measure(
    model: Model, theta: PyTree, state: State, choice: Array, key: PRNGKeyArray
) -> tuple[Paths, Array]:
    """Returns a draw of each measurement, or NaN if the choice has none, and their status."""
    seen, codes = {}, []
    for number, name in enumerate(model.measurements, _FOR_MEASUREMENTS):
        law = calls.measurement(model, name, theta, state, choice)
        drawn, status = _draw({(name,): law}, jax.random.fold_in(key, number), scalar=True)
        status = calls.worst(status, code_unless(~jnp.isnan(drawn[name]), Status.BAD_SCALE))
        applies = jnp.asarray(seen_with(model, name))[choice]
        seen[name] = jnp.where(applies, drawn[name].astype(float), jnp.nan)
        codes.append(jnp.where(applies, status, jnp.int32(0)))
    return seen, calls.worst(*codes)


def moved(problem: Problem, origin: State, choice: Array, key: PRNGKeyArray) -> tuple[Paths, Array]:
    """Returns a draw of the next state from a state with any controls, and the move's status."""
    model = problem.model
    drawn, status = shielded(
        lambda: _draw(calls.transition(model, problem.theta, origin, choice), key, scalar=True)
    )
    following, valid = admit_all(domains(model), drawn)
    return following, calls.worst(status, code_unless(valid, Status.BAD_NEXT_STATE))


def _simulate_period(
    problem: Problem,
    options_given: Callable[[State], ChoiceValues],
    state: State,
    key: PRNGKeyArray,
    exploring: float,
) -> tuple[Paths, Paths, Array, Array]:
    """Simulates one agent's period: returns the record, the next state, and each one's status."""
    model, theta = problem.model, problem.theta
    shock_key, choice_key, move_key = jax.random.split(key, 3)
    shocks, shock_status = shielded(
        lambda: _draw(calls.shocks(model, theta, state), shock_key, scalar=False)
    )
    options, available = options_given({**state, **shocks}), calls.available(model, theta, state)
    is_open = available & (options.flow != -jnp.inf)
    values = jnp.where(is_open, options.flow + options.future, 0)
    maximum = calls.maximum(model, theta, 0.0, state)
    logs = maximum.log_probabilities((values,), (is_open,))
    if exploring:
        evenly = is_open.astype(float) / jnp.maximum(is_open.sum(dtype=float), 1)
        logs = safe_log((1 - exploring) * jnp.exp(logs) + exploring * evenly)
    choice = jax.random.categorical(choice_key, logs).astype(int)
    origin = {**state, **{name: x[choice] for name, x in options.controls.items()}}
    seen, seen_status = shielded(lambda: _measure(model, theta, {**origin, **shocks}, choice, key))
    status = calls.worst(
        jnp.where(available, options.status, jnp.int32(0)).max(),
        shock_status,
        jnp.where(is_open.any(), seen_status, jnp.int32(0)),
        code_unless(is_open.any(), Status.NO_OPEN_CHOICE),
        code_unless(jnp.isfinite(values).all(), Status.BAD_UTILITY),
        code_unless(maximum.valid() | ~is_open.any(), Status.BAD_TASTE),
    )
    following, move_status = moved(problem, origin, choice, move_key)
    return {**origin, **shocks, **seen, "choice": choice}, following, status, move_status


def simulate_paths(
    evaluator: Evaluator, first: Points, keys: PRNGKeyArray, exploring: float = 0.0
) -> tuple[Paths, Int[Array, "agents periods"]]:
    """Follows agents from their first states. `keys` are by agent and period, as are the results.

    The status of a path stays at its first fault. A share `exploring` of the choices is drawn
    evenly from those that are open.
    """
    state, valid = admit_all(domains(evaluator.problem.model), first)
    status = calls.worst(evaluator.tables.status, code_unless(valid, Status.BAD_STATE))

    def step(carry: tuple[Paths, Array], keys: PRNGKeyArray) -> tuple[Any, Any]:
        state, status = carry
        outlook = evaluator.period.outlook(evaluator.future, state)

        def of_agent(own: tuple[PyTree, State, PRNGKeyArray]) -> PyTree:
            options = functools.partial(outlook.options, own[0])
            return _simulate_period(evaluator.problem, options, own[1], own[2], exploring)

        record, following, now, later = map_rows(of_agent, (outlook.by_agent, state, keys))
        status = jnp.where(status > 0, status, now)
        return (following, jnp.where(status > 0, status, later)), (record, status)

    by_period = jax.lax.scan(step, (state, status), keys.swapaxes(0, 1))[1]
    return jax.tree.map(lambda path: path.swapaxes(0, 1), by_period)
