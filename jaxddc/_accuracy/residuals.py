"""What is left of the Bellman equation at given states, under finer rules than the solve's."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxddc._approximation.axes import Points
from jaxddc._approximation.nodes import next_states
from jaxddc._bellman.payoffs import payoffs
from jaxddc._bellman.problem import Problem
from jaxddc._bellman.thresholds import thresholds
from jaxddc._jax.chunks import map_chunks
from jaxddc._model.calls import worst
from jaxddc._model.states import PERIOD, Discrete, Domain
from jaxddc._solvers.evaluation import Evaluator
from jaxddc._solvers.finite import fitted_terminal, terminal_values


def halton(count: int, dimensions: int) -> Float[np.ndarray, "count dimensions"]:
    """SciPy has these points, but takes longer to import them than a report takes to compile."""
    primes = (n for n in itertools.count(2) if all(n % factor for factor in range(2, n)))
    bases = np.fromiter(primes, int, dimensions)
    points, (rest, _), scale = np.zeros((count, dimensions)), np.indices((count, dimensions)), 1.0
    while rest.any():
        (rest, digits), scale = np.divmod(rest, bases), scale / bases
        points += digits * scale
    return points


def states_at(kinds: Mapping[str, Domain], unit: Array | np.ndarray) -> dict[str, Array]:
    """From the unit cube, with a column for each state."""
    xp = np if isinstance(unit, np.ndarray) else jnp

    def along(domain: Domain, share: Array) -> Array:
        if isinstance(domain, Discrete):
            return xp.minimum(share * domain.n, domain.n - 1).astype(int)
        low, high = domain.low, domain.high
        inner = low * (high / low) ** share if domain.scale == "log" else low + share * (high - low)
        return xp.clip(inner, low, high)

    return {name: along(d, unit[:, i]) for i, (name, d) in enumerate(kinds.items())}  # type: ignore[arg-type]


def even_states(kinds: Mapping[str, Domain], count: int) -> dict[str, Array]:
    """Halton's points in many dimensions move together at first, so these are shuffled."""
    random = np.random.default_rng(0)
    ranks = halton(count, len(kinds)).argsort(axis=0).argsort(axis=0)
    ranks[:, 3:] = random.permuted(ranks[:, 3:], axis=0)
    return states_at(kinds, (ranks + 0.5) / count)


def _by_nodes(solution: Evaluator, fine: Problem, points: Points) -> Array:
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


def _on_finer_splines(solution: Evaluator, fine: Problem) -> Array:
    """The solution's values on the finer subgrid, fitted to the finer splines, for all periods."""
    space, horizon = fine.space, fine.model.horizon

    def fitted(period: Array | None) -> Array:
        ahead, _ = solution.on_grid([axis.payoff_points() for axis in space.axes], period)
        points = space.payoff_grid(None if period is None else {PERIOD: period}).flat()
        values = payoffs(solution.problem, points).finite_value(fine.discount * ahead)
        return space.transfer().fitted(thresholds(fine, period)(values) - solution.gain)

    if horizon is None:
        return fitted(None)
    end = fitted_terminal(fine)
    return jnp.concatenate([jax.lax.map(fitted, jnp.arange(horizon)).ravel(), end])


def fine_continuation(solution: Evaluator, fine: Problem, points: Points) -> Array:
    """The mean of the solution's own values next period. `fine` has its space, or finer splines."""
    tables = solution.tables._replace(continuation=None)
    if fine.space.has_subgrid:
        tables = tables._replace(values=_on_finer_splines(solution, fine))
    elif not solution.interpolates_values:
        return _by_nodes(solution, fine, points)
    return Evaluator(fine, tables).continuation(points)[0]


class Residuals(NamedTuple):
    """`probability` is the most that finer rules change one by; `future` is theirs, discounted."""

    value: Float[Array, " points"]
    residual: Float[Array, " points"]
    probability: Float[Array, " points"]
    future: Float[Array, "points choices"]
    alive: Bool[Array, " points"]
    status: Int[Array, " points"]


def residuals(solution: Evaluator, fine: Problem, points: Points) -> Residuals:
    today = payoffs(fine, points)
    future, alive = fine.discount * fine_continuation(solution, fine, points), today.alive()
    values = solution.value(points)[0]
    gaps = jnp.where(alive, today.value(future) - solution.gain - values, 0)
    changes = jnp.exp(today.log_probabilities(future)).T - jnp.exp(
        solution.log_probabilities(points)[0]
    )
    changes = jnp.where(alive, jnp.abs(changes).max(axis=1), 0)
    status = worst(*today.faults().values()).max(axis=0)
    return Residuals(values, gaps, changes, future.T, alive, status)
