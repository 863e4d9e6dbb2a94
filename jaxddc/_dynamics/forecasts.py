"""Where a population goes, by carrying its distribution forward instead of simulating it.

A distribution is held as weights on the design points. On a sieve these are quadrature weights,
which may be negative: they give accurate means, not a histogram.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxddc._bellman.axes import Grid, Points
from jaxddc._bellman.expectation import expectation
from jaxddc._bellman.problem import Problem
from jaxddc._dynamics.carrying import Cells, behaviour, fine_carrier, statistic_means
from jaxddc._dynamics.controlled import propagate_with_controls
from jaxddc._dynamics.mass_points import about_jumps
from jaxddc._dynamics.people import People, agents, read_start, shares_of, states_of
from jaxddc._dynamics.statistics import Entries, Statistic, and_blanks, entries_of
from jaxddc._model.model import domains
from jaxddc._model.states import PERIOD, admit_all
from jaxddc._solution import matching
from jaxddc._solution.controlled.evaluation import ControlledEvaluator
from jaxddc._solution.evaluation import Evaluator, interpolate
from jaxddc._solution.members import (
    evaluator_of,
    for_each_population,
    is_one_population,
    rows_for,
    situation_of,
    split_batch,
)
from jaxddc._solution.pruning import LiveBlocks, by_point, live_blocks, over_blocks, unpadded
from jaxddc._solution.solution import Solution
from jaxddc._support import programs
from jaxddc._support.chunks import map_chunks, map_rows
from jaxddc._support.errors import DataError, ModelError, warn
from jaxddc._support.linalg import matmul
from jaxddc._support.trees import compiled, epsilon, is_traced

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
        blocks = live[jnp.minimum(period, len(live) - 1)]
        found = over_blocks(lambda index: at(grid.at(unpadded(index, count))), blocks, count)
        policy, means, alive = by_point(found, blocks, count)
    following = _moved(evaluator.problem, grid, policy.T * mass[None])
    return following, _unless_stranded(mass, alive) * matmul(mass, means)


def _rough_step(
    carrier: Problem,
    evaluator: Evaluator,
    statistic: Entries,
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
    """The weighted sums of `entries_of` by period. Under a horizon, agents join in their own."""
    if not evaluator.problem.space.interpolates:
        raise ModelError("Carrying a distribution forward needs a Sieve or Exact.")
    entries = entries_of(evaluator.problem.model, evaluator.problem.theta, statistic)
    if isinstance(evaluator, ControlledEvaluator):
        every = first_period + jnp.arange(periods)
        return propagate_with_controls(evaluator, entries, initial, weights, every)
    horizon, carrier = evaluator.problem.model.horizon, fine_carrier(evaluator)
    finite = horizon is not None
    joins = initial[PERIOD] if finite else jnp.zeros(len(weights), int)
    if carrier is not None:
        advance = functools.partial(_rough_step, carrier)
    else:
        live = None if horizon is None else live_blocks(evaluator.problem, horizon)
        advance = functools.partial(_smooth_step, live)

    def step(pair: tuple[Array, Array]) -> tuple[Mass, Sums]:
        mass, period = pair
        joining = jnp.where(joins == period, weights, 0)
        return advance(evaluator, entries, dict(initial), mass, joining, period if finite else None)

    zero = jnp.zeros((carrier or evaluator.problem).space.count)
    hoisted = programs.hoist(step, (zero, first_period))
    body = jax.checkpoint(lambda mass, period: hoisted((mass, period)), prevent_cse=False)
    return jax.lax.scan(body, zero, first_period + jnp.arange(periods))[1] + evaluator.tables.taint


def _sums(population: Solution, people: People, carry: Callable[..., Array]) -> Array:
    """`carry(evaluator, states, weights)`, added up over rows of covariates and types."""
    model = population.model

    def of_row(row: Solution, people: People, weights: Array) -> Array:
        states = states_of(model, people)
        if not row.status.ndim:
            return carry(evaluator_of(row), states, weights)
        (leaves, rebuild), shares = split_batch(row), shares_of(row, people).T * weights[None]
        by_type = map_rows(
            lambda x: carry(evaluator_of(rebuild(x[0])), states, x[1]), (leaves, shares)
        )
        return by_type.sum(axis=0)

    index, solved = rows_for(population, people)
    mark = jnp.where(solved.all(), 1, jnp.nan)
    if not situation_of(population).has_rows:
        return mark * of_row(population, people, jnp.ones(len(index)))
    leaves, rebuild = split_batch(population)
    if matching.are_few(leaves):
        parts = map_rows(
            lambda x: of_row(rebuild(x[0]), people, (index == x[1]).astype(float)),
            (leaves, jnp.arange(len(population.status))),
        )
    else:
        parts = matching.by_own_solution(
            lambda own, one: of_row(rebuild(own), one, jnp.ones(1))[None], leaves, index, people
        )
    return mark * parts.sum(axis=0)


@compiled
def _forecast(
    solution: Solution, initial: Points, periods: int, statistic: Statistic | None
) -> tuple[Array, Array]:
    """The means, and whether each period's sums were numbers."""
    model, people = solution.model, agents(initial)
    states, valid = admit_all(domains(model), people)
    joins = jnp.zeros(len(valid), int) if model.horizon is None else states[PERIOD]
    first = joins.min()
    joined = jnp.bincount(joins - first, length=periods).cumsum()[:, None]
    within = (first + jnp.arange(periods) < (model.horizon or periods))[:, None]

    def carry(evaluator: Evaluator, states: Points, weights: Array) -> Array:
        return propagate(evaluator, states, weights, first, periods, statistic)

    def of_one(population: Solution) -> tuple[Array, Array]:
        sums, blanks = and_blanks(model, _sums(population, people | states, carry))
        sums *= jnp.where(within & valid.all(), 1, jnp.nan)
        counted = (joined - blanks) > epsilon() ** 0.75 * joined
        means = sums / jnp.where(counted, joined - blanks, 1)
        return jnp.where(counted, means, jnp.nan), ~jnp.isnan(sums).any()

    return for_each_population(solution, initial, of_one)


def forecast(
    solution: Solution, initial: Any, periods: int | None = None, statistic: Statistic | None = None
) -> Float[Array, "periods entries"]:
    """Choice shares, or the mean of any statistic, period by period: exact and differentiable.

    Args:
        solution: A solution on a `Sieve`, or an `Exact` one.
        initial: As for `simulate`.
        periods: As for `simulate`.
        statistic: `(state, choice)` -> a vector, smooth in the continuous states. `state` holds
            the shocks, controls, covariates and measurements too. An entry that is NaN for choices
            without a measurement is a mean over the others. By default an indicator of each choice.
    """
    people, periods = read_start(solution, initial, periods)
    means, are_numbers = _forecast(solution, people, periods, statistic)
    plain = not is_traced(means) and is_one_population(solution, people)
    if plain and np.all(solution.converged) and not are_numbers:
        shares = ", or the types' shares do not sum to 1" * bool(solution.status.ndim)
        raise DataError(
            f"An initial state has no open choice, or the statistic is NaN for an open one{shares}."
        )
    if plain and statistic is not None and solution.model.controls:
        problem = Problem(*solution._inputs.like_one_row().unpack()[:3])
        for doubt in about_jumps(
            problem, statistic, lambda own, _: _forecast(solution, people, periods, own)[0]
        ):
            warn(doubt)
    return means
