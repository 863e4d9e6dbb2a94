"""A solution's errors from its residuals at a sample of states, where no finer grid will fit."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxddc._accuracy.residuals import Residuals, residuals
from jaxddc._accuracy.trial_states import even_states, visited_states
from jaxddc._accuracy.verdict import Errors
from jaxddc._approximation.axes import Points
from jaxddc._bellman.problem import Problem
from jaxddc._dynamics.simulation import moved
from jaxddc._jax.chunks import map_chunks, on_a_cpu, row_count
from jaxddc._model.model import domains
from jaxddc._solvers.evaluation import Evaluator
from jaxddc._solvers.tables import annuity

# The agents who are simulated, the periods in which they settle, and those that are then used.
_AGENTS, _SETTLING, _WATCHED = 32, 32, 12
# About so many next states are drawn in all, to see how errors there affect today's choices.
_SUCCESSORS = 256


def _visited(solution: Evaluator) -> dict[str, Array]:
    """Returns the states to test, by step and agent.

    They are spread evenly if all states are discrete, and are otherwise those of simulated agents.
    """
    problem, horizon = solution.problem, solution.problem.model.horizon
    if problem.space.finite:
        everywhere = problem.space_over_time(with_end=False)
        if everywhere.count <= 64:
            return {name: x[None] for name, x in everywhere.grid().flat().items()}
        count = min(1024, max(64, everywhere.count // 16))
        return {
            n: jnp.asarray(x[None]) for n, x in even_states(domains(problem.model), count).items()
        }
    steps, agents = horizon or _SETTLING + _WATCHED, _AGENTS
    if horizon is not None:
        agents = max(8, _AGENTS * _WATCHED // horizon)
    paths = visited_states(solution, agents, steps)
    return {name: paths[name][0 if horizon else _SETTLING :] for name in domains(problem.model)}


def _successors(own: Evaluator, states: Points) -> Points:
    """Returns next states by choice, state and draw. The choices share draws, so noise cancels."""
    problem, count = own.problem, row_count(states)
    keys = jax.random.split(
        jax.random.key(1), (count, max(2, _SUCCESSORS // count // problem.choices))
    )
    by_draw = jax.vmap(lambda *given: moved(problem, *given)[0], (None, None, 0))
    by_state = jax.vmap(by_draw, (0, None, 0))
    return jax.vmap(by_state, (None, 0, None))(dict(states), jnp.arange(problem.choices), keys)


def _persistence(deviations: Float[Array, "steps agents"]) -> Array:
    """Returns the first autocorrelation of the residuals along agents' paths, from 0 to 1."""
    if len(deviations) == 1:
        return jnp.zeros(())
    together = (deviations[1:] * deviations[:-1]).mean()
    return jnp.clip(together / jnp.maximum((deviations**2).mean(), 1e-30), 0, 1)


def sample(own: Evaluator, fine: Problem) -> tuple[Errors, Points, Int[Array, ""]]:
    """Returns the estimated errors at a sample of states, those states, and any fault at them.

    The error of v is the discounted sum of the residuals to come. If those follow an AR(1) with
    mean m and autocorrelation rho, a state with the residual r has the error

        m / (1 - beta) + (r - m) / (1 - beta rho).
    """
    visited = _visited(own)
    shape = next(iter(visited.values())).shape
    states, count = jax.tree.map(jnp.ravel, visited), math.prod(shape)
    origins = np.arange(0 if fine.space.finite else 32) * count // 32
    some = {name: x[origins] for name, x in states.items()}
    every = states
    if len(origins):
        following = _successors(own, some)
        every = {name: jnp.concatenate([x, following[name].ravel()]) for name, x in states.items()}
    everywhere: Residuals = map_chunks(
        lambda some: residuals(own, fine, some), every, on_a_cpu(128)
    )
    found = jax.tree.map(lambda leaf: leaf[:count], everywhere)

    mass = found.alive / jnp.maximum(found.alive.sum(), 1)
    mean = (mass * found.residual).sum()
    deviations = jnp.where(found.alive, found.residual - mean, 0)
    whole = annuity(fine, own.tables)
    gain = annuity(fine, own.tables, _persistence(deviations.reshape(shape)))
    probability = found.probability
    if len(origins):
        later = everywhere.residual[count:].reshape(fine.choices, len(origins), -1).mean(axis=-1)
        decided = own.decide(some)
        before = decided.continuation
        changes = jnp.exp(decided.payoffs.log_probabilities(before + gain * later))
        changes -= jnp.exp(decided.payoffs.log_probabilities(before))
        probability = probability.at[origins].add(jnp.abs(changes).max(axis=0))
    values = jnp.where(found.alive, found.value, 0)
    taste = fine.shared_maximum.scale if fine.shared_maximum else None
    flow = jnp.abs((mass * values).sum() + own.tables.level) / whole
    unit = jnp.maximum(flow, 0 if taste is None else taste)
    errors = jnp.abs(mean * whole + gain * deviations)
    return (
        Errors(values[None], errors[None], probability[None], mass[None], unit),
        states,
        found.status.max(),
    )
