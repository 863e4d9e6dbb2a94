"""Backward induction with controls."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxddc._bellman.assembly import Faults, all_dead, locate
from jaxddc._bellman.controls.conduct import Conduct
from jaxddc._bellman.controls.dead_ends import Mended, mended
from jaxddc._bellman.controls.decisions import ONLY_PEAKS, Decisions, Situations
from jaxddc._bellman.controls.planner import Planner
from jaxddc._errors import Status, code_unless
from jaxddc._model import calls
from jaxddc._model.states import PERIOD
from jaxddc._solvers.finite import backwards, terminal_values
from jaxddc._solvers.tables import Outcome, Tables, model_status


class Stage(NamedTuple):
    """One application of the Bellman operator on the design."""

    situations: Situations
    ahead: PyTree
    decided: Decisions
    now: Mended

    def faults(self) -> Faults:
        return self.decided.faults() | holes(self.now)


def holes(found: Mended) -> Faults:
    return {"the states' bounds": code_unless(~found.holes, Status.NO_OPEN_CHOICE)[None]}


def on_design(planner: Planner, period: Array | None) -> Situations:
    fixed = None if period is None else {PERIOD: period}
    return Situations(planner, planner.problem.space.grid(fixed).flat())


def stage(planner: Planner, later: Mended, period: Array | None) -> Stage:
    situations = on_design(planner, period)
    ahead = situations.prepare(later.values, later.dead, period)
    decided = situations.decisions(ahead)
    return Stage(situations, ahead, decided, mended(planner.problem.space, decided.value()))


def at_the_end(planner: Planner) -> tuple[Mended, Faults]:
    problem = planner.problem
    final = terminal_values(problem, problem.space.grid({PERIOD: problem.model.horizon}).flat())
    end = mended(problem.space, final)
    codes = calls.worst(
        code_unless(final < jnp.inf, Status.BAD_UTILITY)[None], *holes(end).values()
    )
    return end, {"the terminal value": codes}


def solve_finite_with_controls(planner: Planner, horizon: int) -> Outcome:
    problem, (end, at_end) = planner.problem, at_the_end(planner)

    def step(later: tuple[Mended, Array], period: Array) -> tuple[tuple[Mended, Array], PyTree]:
        found = stage(planner, later[0], period)
        own, decided = found.situations, jax.lax.stop_gradient(found.decided)
        leaving = later[1]
        if not problem.space.finite:
            conduct = Conduct.of(own, decided)
            leaving = conduct.leaving(own, decided.peaks) + conduct.onward(planner.summed, leaving)
            leaving = jax.lax.stop_gradient(jnp.where(problem.move_matters(period), leaving, 0))
        return (found.now, leaving), (found.now.values, found.ahead, locate(found.faults()))

    start = end, jnp.zeros_like(end.values)
    (first, leaving), (values, ahead, faults) = backwards(
        step, start, jnp.arange(horizon), ONLY_PEAKS
    )
    faults |= locate(at_end | all_dead(~first.dead))
    coefficients = problem.space.projection()(values)
    status = calls.worst(
        model_status(problem, (fault.status.max() for fault in faults.values())),
        code_unless(jnp.isfinite(coefficients).all(), Status.DIVERGED),
    )
    zero, steps = jnp.zeros(()), jnp.asarray(horizon, int)
    values = jnp.concatenate([values.ravel(), end.values])
    ahead = jax.tree.map(lambda leaf: leaf[:, 0], ahead)
    tables = Tables(values, None, None, zero, coefficients, steps, zero, status, ahead=ahead)
    # The best start is the measure, as the others may never occur.
    least = jnp.where(first.alive, leaving, horizon).min()
    return Outcome(tables, faults, jnp.clip(least / horizon, 0, 1))
