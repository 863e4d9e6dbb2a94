"""Where a population goes, by carrying its distribution forward instead of simulating it.

A distribution is held as weights on the design points. On a sieve these are quadrature weights,
which may be negative: they give accurate means, not a histogram.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxddc._bellman.axes import Grid, Points
from jaxddc._bellman.expectation import expectation
from jaxddc._bellman.problem import Problem
from jaxddc._dynamics.carrying import Cells, Statistic, behaviour, fine_carrier, statistic_means
from jaxddc._dynamics.simulation import agents, read_start
from jaxddc._model.model import domains
from jaxddc._model.states import PERIOD, admit_all
from jaxddc._solution.evaluation import Evaluator, interpolate
from jaxddc._solution.solution import Solution, evaluator_of, for_each
from jaxddc._support import programs
from jaxddc._support.chunks import map_chunks
from jaxddc._support.errors import DataError, ModelError
from jaxddc._support.linalg import matmul
from jaxddc._support.trees import compiled, is_traced

Mass = Float[Array, " design"]
Sums = Float[Array, " entries"]


def _moved(problem: Problem, grid: Grid, by_choice: Float[Array, "choices points"]) -> Mass:
    """Next period's weights on the design, from those on the states of a grid."""
    space = problem.space
    moves = expectation(problem, space, grid).contraction

    def expected(values: Array) -> Array:
        return moves(space.projection()(values)).reshape(problem.choices, -1)

    return jax.linear_transpose(expected, jnp.zeros(space.count))(by_choice)[0]


def _unless_stranded(weights: Array, alive: Array) -> Array:
    return jnp.where(((weights != 0) & ~alive).any(), jnp.nan, 1)


def _smooth_step(
    evaluator: Evaluator,
    statistic: Statistic | None,
    initial: Points,
    mass: Mass,
    joining: Array,
    period: Array | None,
) -> tuple[Mass, Sums]:
    """Behaviour is interpolated like the value, so those who join are shared among the design."""
    space = evaluator.problem.space
    mass += jax.linear_transpose(lambda v: interpolate(space, v, initial), mass)(joining)[0]
    grid = space.grid(None if period is None else {PERIOD: period})
    policy, means, alive = map_chunks(
        functools.partial(behaviour, evaluator, statistic), grid.flat()
    )
    following = _moved(evaluator.problem, grid, policy.T * mass[None])
    return following, _unless_stranded(mass, alive) * matmul(mass, means)


def _rough_step(
    carrier: Problem,
    evaluator: Evaluator,
    statistic: Statistic | None,
    initial: Points,
    mass: Mass,
    joining: Array,
    period: Array | None,
) -> tuple[Mass, Sums]:
    """Behaviour jumps, so those who join choose and move from exactly where they are."""
    cells = Cells.of(evaluator, carrier, period)
    today, weights = cells.system.payoffs, cells.weights(mass)
    sums = matmul(statistic_means(statistic, today, cells.points, cells.chances), weights)
    policy, means, alive = map_chunks(functools.partial(behaviour, evaluator, statistic), initial)
    following = cells.system.carried(mass, cells.policy)
    following += _moved(carrier, Grid([initial]), policy.T * joining[None])
    stranded = _unless_stranded(weights, today.alive()) * _unless_stranded(joining, alive)
    return following, stranded * (sums + matmul(joining, means))


def propagate(
    evaluator: Evaluator,
    initial: Points,
    weights: Float[Array, " agents"],
    first_period: Array,
    periods: int,
    statistic: Statistic | None,
) -> Float[Array, "periods entries"]:
    """A statistic's weighted sum by period. Under a horizon, agents join in their own period."""
    if not evaluator.problem.space.interpolates:
        raise ModelError("Carrying a distribution forward needs a Sieve or Exact.")
    finite, carrier = evaluator.problem.model.horizon is not None, fine_carrier(evaluator)
    joins = initial[PERIOD] if finite else jnp.zeros(len(weights), int)
    advance = _smooth_step if carrier is None else functools.partial(_rough_step, carrier)

    def step(pair: tuple[Array, Array]) -> tuple[Mass, Sums]:
        mass, period = pair
        joining = jnp.where(joins == period, weights, 0)
        return advance(
            evaluator, statistic, dict(initial), mass, joining, period if finite else None
        )

    zero = jnp.zeros((carrier or evaluator.problem).space.count)
    hoisted = programs.hoist(step, (zero, first_period))
    body = jax.checkpoint(lambda mass, period: hoisted((mass, period)), prevent_cse=False)
    return jax.lax.scan(body, zero, first_period + jnp.arange(periods))[1] + evaluator.tables.taint


@compiled
def _forecast(
    solution: Solution, initial: Points, periods: int, statistic: Statistic | None
) -> Array:
    model, given = solution.model, agents(solution.model, dict(initial))
    states, valid = admit_all(domains(model), given)
    joins = jnp.zeros(len(valid), int) if model.horizon is None else states[PERIOD]
    first = joins.min()
    joined = jnp.bincount(joins - first, length=periods).cumsum()
    within = (first + jnp.arange(periods) < (model.horizon or periods))[:, None]

    def of_one(one: Solution) -> Array:
        sums = propagate(evaluator_of(one), states, jnp.ones(len(valid)), first, periods, statistic)
        return sums * jnp.where(within & valid.all(), 1 / joined[:, None], jnp.nan)

    return for_each(solution, of_one)


def forecast(
    solution: Solution, initial: Any, periods: int | None = None, statistic: Statistic | None = None
) -> Float[Array, "periods entries"]:
    """Choice shares, or the mean of any statistic, period by period: exact and differentiable.

    Args:
        solution: A solution on a `Sieve`, or an `Exact` one.
        initial: As for `simulate`.
        periods: As for `simulate`.
        statistic: `(state, choice)` -> a vector, smooth in the continuous states. `state` holds
            the shocks too. By default an indicator of each choice.
    """
    means = _forecast(solution, *read_start(solution.model, initial, periods), statistic)
    plain = not is_traced(means) and not solution.status.ndim
    if plain and solution.converged and np.isnan(means).any():
        raise DataError(
            "An initial state has no open choice, or the statistic is NaN for an open one."
        )
    return means
