"""Where a population goes, by carrying its distribution forward instead of simulating it."""

from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxddc._api.batch_indexing import (
    evaluator_of,
    for_each_population,
    is_one_population,
    names_covariates,
    situation_of,
    split_batch,
)
from jaxddc._api.people import agents, head_count, read_start, states_of
from jaxddc._api.population import People, are_few, of_solutions
from jaxddc._api.solution import Solution
from jaxddc._approximation.axes import Points
from jaxddc._bellman.problem import Problem
from jaxddc._dynamics.mass_points import about_jumps
from jaxddc._dynamics.propagation import propagate
from jaxddc._dynamics.statistics import Statistic, and_blanks, entries_of
from jaxddc._errors import DataError, ModelError, require_kind, require_option, warn
from jaxddc._jax.memory import require_memory
from jaxddc._jax.promotion import with_standard_promotion
from jaxddc._jax.sharding.meshes import split_like
from jaxddc._jax.trees import compiled, epsilon, is_traced
from jaxddc._jax.user_code.versions import current
from jaxddc._model import calls
from jaxddc._model.model import Model, domains
from jaxddc._model.shock_columns import shock_shapes
from jaxddc._model.states import PERIOD, admit_all
from jaxddc._solvers.evaluation import Evaluator
from jaxddc._solvers.stray_reads import stray_read_of_statistic

By = Literal["time", "period"]


class _Calendar(NamedTuple):
    """A forecast's rows, and the `cohorts` of agents whose row 0 is the same period.

    The cohorts are carried forward side by side, for `steps` periods from the earliest.
    """

    by: By
    length: int
    cohorts: int
    steps: int


def _rows(model: Model, people: People, periods: int, by: By) -> _Calendar:
    """Returns the layout of a forecast for agents who may start in different periods."""
    if model.horizon is None or by == "period" or people[PERIOD].size == 1:
        return _Calendar("period", periods, 1, periods)
    if is_traced(starts := people[PERIOD]):
        return _Calendar(by, periods, min(starts.size, model.horizon), model.horizon)
    first, last = int(starts.min()), int(starts.max())
    return _Calendar(
        by, periods, len(np.unique(starts)), min(last + periods, model.horizon) - first
    )


def _present(model: Model, states: People, rows: _Calendar) -> Int[Array, " #rows"]:
    """Returns the number of agents that each row is a mean over."""
    if model.horizon is None:
        return jnp.full(1, head_count(states))
    starts = states[PERIOD]
    origins = starts if rows.by == "time" else jnp.full_like(starts, starts.min())
    joining, leaving = (
        jnp.bincount(row, length=rows.length) for row in (starts - origins, model.horizon - origins)
    )
    return (joining - leaving).cumsum()


def _sums_by_row(
    evaluator: Evaluator,
    statistic: Statistic | None,
    rows: _Calendar,
    states: Points,
    weights: Float[Array, " agents"],
    origins: Int[Array, " agents"],
) -> Float[Array, "rows entries"]:
    """Returns the weighted sums of the statistic under one solution, for each row.

    Row k counts each agent in the period `origins + k`, if that is within the horizon.
    """
    model, first = evaluator.problem.model, origins.min()
    entries = entries_of(model, evaluator.problem.theta, statistic)
    count = min(rows.cohorts, len(weights))
    steps = rows.length if count == 1 else rows.steps

    def of_cohort(origin: Array) -> Array:
        sums = propagate(evaluator, states, weights * (origins == origin), first, steps, entries)
        periods = origin + jnp.arange(rows.length)
        counted = (origin >= 0) & (periods < (model.horizon or rows.length))
        return jnp.where(counted[:, None], sums.at[periods - first].get(mode="clip"), 0)

    if count == 1:
        return of_cohort(first)
    return jax.vmap(of_cohort)(jnp.unique(origins, size=count, fill_value=-1)).sum(axis=0)


def _require_room(
    solution: Solution, people: People, rows: _Calendar, statistic: Statistic | None
) -> None:
    """Refuses a forecast that would not fit in memory.

    Each solution has sums of its own, and so may each agent who is matched to one.
    """
    model, theta = solution._inputs.like_one_row().unpack()[:2]
    state = calls.example_origin(model) | dict(shock_shapes(model, theta))
    entries = jax.eval_shape(entries_of(model, theta, statistic), state, jnp.zeros((), int)).size
    count, copies = head_count(people), solution.status.size
    if situation_of(solution).has_rows and names_covariates(solution, people):
        few = are_few(split_batch(solution)[0], len(solution.status))
        copies = copies if few else max(copies, count)
    require_memory(
        rows.length * (4 + entries * copies)
        + rows.cohorts * (2 * rows.steps * entries + 2 * count * len(model.choices))
        + 2 * count * (len(people) + entries),
        f"A forecast of {rows.length:,} periods for {count:,} agents",
        "Forecast fewer periods or agents",
    )


@compiled
def _forecast(
    solution: Solution, initial: People, rows: _Calendar, statistic: Statistic | None
) -> tuple[Array, Array]:
    """Returns the means, and whether all the sums behind them were numbers."""
    _require_room(solution, initial, rows, statistic)
    model, people = solution._model, agents(initial)
    states, valid = admit_all(domains(model), people)
    present = _present(model, states, rows)[:, None]

    def carry(one: Solution, some: People, weights: Array) -> Array:
        evaluator, own = evaluator_of(one), states_of(model, some)
        origins = jnp.zeros(len(weights), int)
        if model.horizon is not None:
            origins += own[PERIOD] if rows.by == "time" else states[PERIOD].min()
        return _sums_by_row(evaluator, statistic, rows, own, weights, origins)

    def of_one(batch: Solution) -> tuple[Array, Array]:
        sums, blanks = and_blanks(model, of_solutions(batch).total(carry, people | states))
        sums *= jnp.where(valid.all(), 1, jnp.nan)
        counted = (present > 0) & (present - blanks > epsilon() ** 0.75 * present)
        means = sums / jnp.where(counted, present - blanks, 1)
        return jnp.where(counted, means, jnp.nan), ~jnp.isnan(sums).any()

    return for_each_population(solution, initial, of_one)


@with_standard_promotion
def forecast(
    solution: Solution,
    initial: Any,
    periods: int | None = None,
    statistic: Statistic | None = None,
    *,
    by: By = "time",
) -> Float[Array, "periods entries"]:
    """Forecasts choice shares, or any statistic's mean, by period: exactly and differentiably.

    Row k is the mean that `simulate`'s panel would have at time k, were it infinitely large: the
    mean k periods after each agent's start, over those who are still within the horizon.

    Args:
        solution: A solution on a `Sieve`, or an `Exact` one.
        initial: As for `simulate`.
        periods: As for `simulate`.
        statistic: `(state, choice)` -> a vector, smooth in the continuous states. `state` holds
            the shocks, controls, covariates and measurements too. An entry that is NaN for choices
            without a measurement is a mean over the others. By default an indicator of each choice.
        by: With `"period"`, agents are grouped by age instead. Row k is then the model's period
            `min(initial["period"]) + k`, and a mean over those who have started by then.
    """
    require_kind(solution, Solution, "solution")
    require_option(by, "by", get_args(By))
    people, periods = read_start(solution, initial, periods)
    rows, statistic = _rows(solution._model, people, periods, by), current(statistic)
    means, are_numbers = _forecast(solution, people, rows, statistic)
    plain = not is_traced(means) and is_one_population(solution, people)
    if plain and np.all(solution.converged) and not are_numbers:
        shares = ", or the types' shares do not sum to 1" * bool(solution.status.ndim)
        model, theta = solution._inputs.like_one_row().unpack()[:2]
        if stray := statistic and stray_read_of_statistic(model, theta, statistic):
            raise ModelError(stray)
        raise DataError(
            f"An initial state has no open choice, or the statistic is NaN for an open one{shares}."
        )
    if plain and statistic is not None:
        problem = Problem(*solution._inputs.like_one_row().unpack()[:3])
        for doubt in about_jumps(
            problem, statistic, lambda own, _: _forecast(solution, people, rows, own)[0]
        ):
            warn(doubt)
    return split_like(means, solution.status, means.ndim - 2)
