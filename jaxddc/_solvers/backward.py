"""Solving a model with a horizon by backward induction: v_t = T_t(v_t+1), from the last period."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxddc._bellman.faults import all_dead, locate, worst_of
from jaxddc._bellman.period import Future, Period, PeriodValues
from jaxddc._errors import Status, code_unless
from jaxddc._jax import programs
from jaxddc._model import calls
from jaxddc._solvers.tables import Outcome, Tables


def over_periods(
    period: Period,
    step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    start: PyTree,
    by_period: PyTree,
    reverse: bool = False,
) -> tuple[PyTree, PyTree]:
    """Runs `jax.lax.scan`, with the work that no period affects done once.

    Reverse mode keeps only what is carried between the periods, and what `period` asks to save.
    """
    first = jax.tree.map(lambda leaf: leaf[0], by_period)
    hoisted = programs.hoist(lambda pair: step(*pair), (start, first))
    body = jax.checkpoint(
        lambda carry, now: hoisted((carry, now)), prevent_cse=False, policy=period.saved
    )
    return jax.lax.scan(body, start, by_period, reverse=reverse)


def _in_one_row(kept: Future, end: Future) -> Future:
    """Lays the periods' tables end to end. The values are followed by the terminal ones."""
    if kept.values is not None and end.values is not None:
        return kept._replace(values=jnp.concatenate([kept.values.ravel(), end.values]))
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(x.shape[1], -1), kept)


def backward_induction(period: Period, horizon: int) -> Outcome:
    """Applies the period's Bellman operator `horizon` times, starting from the terminal value."""
    problem, end = period.problem, period.terminal()

    def step(later: PeriodValues, now: Array) -> tuple[PeriodValues, PyTree]:
        found = period.backward(later, now)
        return found.now, found[1:]

    first, (kept, status, faults, discounts) = over_periods(
        period, step, end.now, jnp.arange(horizon), reverse=True
    )
    projection = problem.space.projection()
    if kept.values is not None:
        coefficients = projection(kept.values)
    else:
        coefficients = jnp.moveaxis(projection(kept.continuation), 1, -1)
    finite = code_unless(jnp.isfinite(coefficients).all(), Status.DIVERGED)
    at_start = all_dead(first.alive)
    status = calls.worst(problem.status, status.max(), end.status, worst_of(at_start), finite)

    def leaving() -> Array:
        # The start with the fewest such moves is reported, since others may never occur: nobody
        # begins life with a long career behind them.
        return jnp.clip(jnp.where(first.alive, first.leaving, horizon).min() / horizon, 0, 1)

    discount = discounts.max() if problem.constant_discount is None else None
    zero, steps = jnp.zeros(()), jnp.asarray(horizon, int)
    tables = Tables(_in_one_row(kept, end.kept), zero, discount, coefficients, steps, zero, status)
    return Outcome(tables, faults | end.faults | locate(at_start), leaving)
