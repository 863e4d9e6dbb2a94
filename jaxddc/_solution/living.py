"""Agents who follow a solution, period by period."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from jaxddc._bellman.problem import Problem
from jaxddc._bellman.rules import open_uniforms
from jaxddc._model import calls
from jaxddc._model.calls import Factors
from jaxddc._model.model import domains
from jaxddc._model.states import State, admit_all
from jaxddc._solution.evaluation import Evaluator
from jaxddc._support.errors import Status, code_unless
from jaxddc._support.shielding import shielded

Paths = dict[str, Array]


def _draw(factors: Factors, key: PRNGKeyArray, scalar: bool) -> tuple[Paths, Array]:
    drawn: Paths = {}
    for number, (names, law) in enumerate(factors.items()):
        uniforms = open_uniforms(jax.random.fold_in(key, number), law.uniform_shape)
        drawn |= calls.by_name(names, law.from_uniform(uniforms), 0, scalar)
    return drawn, calls.worst(*(law.status() for law in factors.values()))


def moved(problem: Problem, state: State, choice: Array, key: PRNGKeyArray) -> tuple[Paths, Array]:
    """One draw of the next state, and its status."""
    model, theta = problem.model, problem.theta
    drawn, status = shielded(
        lambda: _draw(calls.transition(model, theta, state, choice), key, scalar=True)
    )
    following, valid = admit_all(domains(model), drawn)
    return following, calls.worst(status, code_unless(valid, Status.BAD_NEXT_STATE))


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

    following, move_status = moved(problem, state, choice, move_key)
    return {**state, **shocks, "choice": choice}, following, status, move_status


def walk(
    evaluator: Evaluator, start: Paths, status: Array, key: PRNGKeyArray, periods: int
) -> tuple[Paths, Array]:
    """States, shocks, choices and each path's status, by period and agent."""

    def step(carry: tuple[Paths, Array], key: PRNGKeyArray) -> tuple[tuple, tuple]:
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

    paths, statuses = jax.lax.scan(step, (start, status), jax.random.split(key, periods))[1]
    return paths, statuses
