"""Carrying a distribution of agents forward, period by period, under one solution.

A distribution is held as weights on the design points. On a sieve these are quadrature weights,
which may be negative: they give accurate means, not a histogram.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxddc._approximation.axes import Grid, Points
from jaxddc._bellman.problem import Problem
from jaxddc._bellman.pruning import LiveBlocks, by_point, live_blocks, over_blocks, unpadded
from jaxddc._bellman.transition.expectation import expectation
from jaxddc._dynamics.carrying import Cells, behaviour, fine_carrier, of_stayers, statistic_means
from jaxddc._dynamics.controlled import propagate_with_controls
from jaxddc._dynamics.statistics import Entries, Staying
from jaxddc._errors import ModelError
from jaxddc._jax import programs
from jaxddc._jax.chunks import map_chunks
from jaxddc._model.states import PERIOD
from jaxddc._numerics.linalg import matmul
from jaxddc._solvers.controlled.evaluation import ControlledEvaluator
from jaxddc._solvers.evaluation import Evaluator, interpolate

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
    live: LiveBlocks | None,
    evaluator: Evaluator,
    statistic: Entries,
    staying: Staying | None,
    initial: Points,
    mass: Mass,
    joining: Array,
    period: Array | None,
) -> tuple[Mass, Sums]:
    """Behaviour is interpolated like the value, so those who join are shared among the design."""
    space = evaluator.problem.space
    mass += jax.linear_transpose(lambda v: interpolate(space, v, initial), mass)(joining)[0]
    grid = space.grid(None if period is None else {PERIOD: period})
    at, count = functools.partial(behaviour, evaluator, statistic), grid.size
    if live is None or period is None:
        policy, means, alive = map_chunks(at, grid.flat())
    else:
        blocks = live[period]
        found = over_blocks(lambda index: at(grid.at(unpadded(index, count))), blocks, count)
        policy, means, alive = by_point(found, blocks, count)
    following = _moved(evaluator.problem, grid, of_stayers(policy.T, staying, grid) * mass[None])
    return following, _unless_stranded(mass, alive) * matmul(mass, means)


def _rough_step(
    carrier: Problem,
    evaluator: Evaluator,
    statistic: Entries,
    staying: Staying | None,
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
    following = cells.system.carried(mass, of_stayers(cells.policy, staying, Grid([cells.points])))
    listed = Grid([initial])
    following += _moved(carrier, listed, of_stayers(policy.T, staying, listed) * joining[None])
    stranded = _unless_stranded(weights, today.alive()) * _unless_stranded(joining, alive)
    return following, stranded * (sums + matmul(joining, means))


def propagate(
    evaluator: Evaluator,
    initial: Points,
    weights: Float[Array, " agents"],
    first_period: Array,
    periods: int,
    entries: Entries,
    staying: Staying | None = None,
) -> Float[Array, "periods entries"]:
    """The weighted sums of the entries by period. Under a horizon, agents join in their own.

    With `staying`, only that share of those in each state and choice goes on to the next period.
    Rows past the horizon mean nothing.
    """
    if not evaluator.problem.space.interpolates:
        raise ModelError("Carrying a distribution forward needs a Sieve or Exact.")
    if isinstance(evaluator, ControlledEvaluator):
        every = first_period + jnp.arange(periods)
        return propagate_with_controls(evaluator, entries, staying, initial, weights, every)
    horizon, carrier = evaluator.problem.model.horizon, fine_carrier(evaluator)
    joins = initial[PERIOD] if horizon else jnp.zeros(len(weights), int)
    if carrier is not None:
        advance = functools.partial(_rough_step, carrier)
    else:
        live = None if horizon is None else live_blocks(evaluator.problem, horizon)
        advance = functools.partial(_smooth_step, live)

    def step(pair: tuple[Array, Array]) -> tuple[Mass, Sums]:
        mass, period = pair
        mass = mass if horizon is None else jnp.where(period < horizon, mass, 0)
        joining = jnp.where(joins == period, weights, 0)
        within = None if horizon is None else jnp.minimum(period, horizon - 1)
        return advance(evaluator, entries, staying, dict(initial), mass, joining, within)

    zero = jnp.zeros((carrier or evaluator.problem).space.count)
    hoisted = programs.hoist(step, (zero, first_period))
    body = jax.checkpoint(lambda mass, period: hoisted((mass, period)), prevent_cse=False)
    return jax.lax.scan(body, zero, first_period + jnp.arange(periods))[1] + evaluator.tables.taint
