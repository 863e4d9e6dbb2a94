"""The Bellman residual T(v) - v at given states, with T under finer rules than the solve's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxddc._approximation.axes import Points
from jaxddc._approximation.nodes import next_states
from jaxddc._bellman.decisions import Decisions
from jaxddc._bellman.kinds import period_of
from jaxddc._bellman.payoffs import Continuation, payoffs, terminal_values
from jaxddc._bellman.period import Period
from jaxddc._bellman.problem import Problem
from jaxddc._jax.chunks import map_chunks
from jaxddc._model import calls
from jaxddc._model.states import PERIOD
from jaxddc._solvers.evaluation import Evaluator


def _by_nodes(solution: Evaluator, fine: Problem, points: Points) -> Continuation:
    """Takes the mean of the solution's value at each node, for one that has no fit to v."""
    model, keys = fine.model, fine.transition_keys()

    def move(state: Points, choice: Array) -> tuple[Points, Array]:
        nodes, _ = next_states(model, fine.theta, fine.scheme.states, state, choice, keys)
        return nodes.values, nodes.weights

    def value(at: Points) -> Array:
        if model.horizon is None:
            return solution.value(at)[0]
        within = solution.value({**at, PERIOD: jnp.minimum(at[PERIOD], model.horizon - 1)})[0]
        return jnp.where(at[PERIOD] == model.horizon, terminal_values(fine, at), within)

    by_state = jax.vmap(move, (0, None))
    following, weights = jax.vmap(by_state, (None, 0))(dict(points), jnp.arange(fine.choices))
    values = map_chunks(value, jax.tree.map(jnp.ravel, following)).reshape(weights.shape)
    return (weights * jnp.where(jnp.isneginf(values), 0, values)).sum(axis=-1)


def _on_finer_design(solution: Evaluator, fine: Period) -> Float[Array, " design"]:
    """Returns the solution's values, worked out at the finer points and fitted, for all periods."""
    problem, horizon = fine.problem, fine.problem.model.horizon

    def fitted(period: Array | None) -> Array:
        now = fine.values(solution.decide_on(problem, period), period)[0]
        return problem.space.transfer().fitted(now.values - solution.gain)

    if horizon is None:
        return fitted(None)
    end = fine.terminal().kept.values
    assert end is not None
    return jnp.concatenate([jax.lax.map(fitted, jnp.arange(horizon)).ravel(), end])


def _finer_decisions(solution: Evaluator, fine: Problem, points: Points) -> Decisions:
    """Returns the decisions under the finer scheme, given the solution's own values next period."""
    period, values = period_of(fine.integrated()), solution.future.values
    if fine.space.has_subgrid or fine.space is not solution.problem.space:
        values = _on_finer_design(solution, period)
    elif values is None or not fine.space.interpolates:
        return Decisions(
            dict(points), payoffs(fine, points), _by_nodes(solution, fine, points), None
        )
    return period.decide(period.future(values), points)


class Residuals(NamedTuple):
    """At each state, the solution's value v, and the residual T(v) - v under a finer scheme.

    `probability` is the largest change that the finer scheme makes to a choice's probability.
    """

    value: Float[Array, " points"]
    residual: Float[Array, " points"]
    probability: Float[Array, " points"]
    alive: Bool[Array, " points"]
    status: Int[Array, " points"]


def residuals(solution: Evaluator, fine: Problem, points: Points) -> Residuals:
    """Applies the finer scheme's Bellman operator once to the solution, at a list of states."""
    own, finer = solution.decide(points), _finer_decisions(solution, fine, points)
    alive = finer.payoffs.alive()
    if solution.interpolates_values:
        values = solution.interpolated_value(points)
    else:
        values = own.value() - solution.gain
    gaps = jnp.where(alive, finer.value() - solution.gain - values, 0)
    changes = jnp.abs(jnp.exp(finer.log_probabilities()) - jnp.exp(own.log_probabilities()))
    status = calls.worst(*finer.payoffs.faults().values()).max(axis=0)
    changes = jnp.where(alive, changes.max(axis=0), 0)
    return Residuals(values, gaps, changes, alive, status)
