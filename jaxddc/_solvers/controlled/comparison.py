"""A solution with controls beside a finer one, on the finer one's design."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxddc._accuracy.comparison import judged_periods, newcomers
from jaxddc._accuracy.verdict import Errors
from jaxddc._approximation.ladder.finer_with_controls import finer_with_controls
from jaxddc._approximation.methods import Scheme
from jaxddc._bellman.cell_shares import probability_gaps
from jaxddc._bellman.controls.conduct import Conduct
from jaxddc._bellman.controls.dead_ends import Mended, mended
from jaxddc._bellman.controls.decisions import Decisions
from jaxddc._bellman.controls.planner import Planner
from jaxddc._bellman.problem import Problem
from jaxddc._jax.memory import limit_in_force
from jaxddc._model.calls import worst
from jaxddc._model.model import Model
from jaxddc._numerics.fixed_point.implicit import Guess
from jaxddc._numerics.fixed_point.solvers import Hybrid
from jaxddc._numerics.maximise.surface import Kind
from jaxddc._solvers.controlled.evaluation import ControlledEvaluator
from jaxddc._solvers.controlled.finite import Stage, at_the_end, on_design, stage
from jaxddc._solvers.controlled.infinite import settle
from jaxddc._solvers.controlled.operators import roughly_settled
from jaxddc._solvers.finite import backwards

# A control's error is set against its own size, and this share of its mean size.
_LEAST_SIZE = 0.1
# The long run still holds this share of newcomers in each period.
_NEWCOMERS = 0.01
# For residuals between the finer points, and what the finer scheme itself misses.
_MARGIN = 2.0
# From so near a start, Newton's method needs a handful.
_SOLVER = Hybrid(max_steps=40)


def finer_planner(own: ControlledEvaluator, scheme: Scheme) -> Planner:
    """Its grid of controls shifts from state to state, so some state hits even a narrow hill."""
    model, theta = own.problem.model, own.problem.theta
    finer = finer_with_controls(model, theta, scheme)
    roomier = dataclasses.replace(finer, memory_limit=4 * limit_in_force(scheme.memory_limit))
    return Planner(Problem(model, theta, roomier), staggered=True)


def _control_gap(
    model: Model, own: Decisions, fine: Decisions, chances: Array
) -> Float[Array, " points"]:
    """A control that changes nothing may have any value, so only those that move are judged."""
    gaps = []
    for number, name in enumerate(model.controls):
        first, second = (x.given_choice(x.options.controls[name]) for x in (own, fine))
        moves = [
            (x.peaks.kinds[number] != Kind.FIXED).reshape(*chances.shape, -1) for x in (own, fine)
        ]
        counts = (moves[0].any(axis=-1) | moves[1].any(axis=-1)) & jnp.isfinite(first - second)
        size = jnp.where(counts, jnp.abs(second), 0)
        size += _LEAST_SIZE * size.sum() / jnp.maximum(counts.sum(), 1)
        gaps.append(jnp.where(counts & (size > 0), chances * jnp.abs(first - second) / size, 0))
    return jnp.stack(gaps).sum(axis=1).max(axis=0)


def _gaps(fine: Problem, own: Decisions, better: Decisions, offset: Array | float) -> Errors:
    today, finer, none = own.payoffs, better.payoffs, better.no_future
    chances = jnp.exp(finer.log_probabilities(none))
    alive, taste = finer.alive(), finer.maximum.scale
    gaps = (
        better.value(),
        jnp.abs(own.value() + offset - better.value()),
        probability_gaps((today, none), (finer, none), fine.space.axes, fine.space.grid()),
    )
    values, value, probability, control = (
        jnp.where(alive, x, 0) for x in (*gaps, _control_gap(fine.model, own, better, chances))
    )
    unit = jnp.zeros(()) if taste is None else taste.min()
    return Errors(values, value, probability, newcomers(fine, alive), unit, control)


def _status(found: Stage) -> Int[Array, ""]:
    return worst(*(codes.max() for codes in found.faults().values()))


def _infinite(own: ControlledEvaluator, planner: Planner) -> tuple[Errors, Int[Array, ""]]:
    fine, discount = planner.problem, planner.problem.discount
    decided = own.decide(fine.space.grid().flat())[1]
    settled = settle(planner, _SOLVER, Guess(mended(fine.space, decided.value()).values))
    offset = discount * (own.tables.level - settled.level)
    errors = _gaps(fine, decided, settled.stage.decided, offset)
    # A finer solve that stopped short may be nearer the solution than the truth is.
    left = jnp.where(settled.found.converged, 0, jnp.abs(settled.found.residual) * fine.annuity())
    errors = errors._replace(value=errors.value + left)
    conduct = Conduct.of(settled.stage.situations, settled.stage.decided)
    first = jnp.asarray(errors.mass)
    mass = roughly_settled(
        lambda mass: _NEWCOMERS * first + (1 - _NEWCOMERS) * conduct.carried(planner.summed, mass),
        first,
    )
    mass = jnp.where(jnp.isfinite(mass) & (first > 0), mass, first)
    errors = jax.tree.map(lambda leaf: leaf[None], errors._replace(mass=mass))
    return errors, _status(settled.stage)


def _finite(own: ControlledEvaluator, planner: Planner, horizon: int) -> tuple[Errors, Array]:
    def back(later: Mended, period: Array) -> tuple[Mended, PyTree]:
        found = stage(planner, later, period)
        return found.now, (found.decided, _status(found))

    decided, status = backwards(back, at_the_end(planner)[0], jnp.arange(horizon))[1]
    judged = jnp.asarray(judged_periods(horizon))

    def gaps(period: Array) -> Errors:
        better = jax.tree.map(lambda leaf: leaf[period], decided)
        return _gaps(planner.problem, own.decide(on_design(planner, period).points)[1], better, 0.0)

    def forth(mass: Array, now: tuple[Array, Decisions]) -> tuple[Array, Array]:
        return Conduct.of(on_design(planner, now[0]), now[1]).carried(planner.summed, mass), mass

    errors = jax.lax.map(gaps, judged)
    mass = jax.lax.scan(forth, errors.mass[0], (jnp.arange(horizon), decided))[1][judged]
    return errors._replace(mass=jnp.where(errors.mass > 0, mass, 0)), status.max()


def compare(own: ControlledEvaluator, planner: Planner) -> tuple[Errors, Int[Array, ""]]:
    """The errors, and the status of any fault that only the finer points meet."""
    horizon = planner.model.horizon
    errors, status = _infinite(own, planner) if horizon is None else _finite(own, planner, horizon)
    return errors._replace(unit=errors.unit.min()), status


def residual_and_bound(own: ControlledEvaluator) -> tuple[Array, Array]:
    """The finer operator, applied to the solution's own values."""
    planner = finer_planner(own, dataclasses.replace(own.problem.scheme, smoothing=0.0))
    space, horizon = planner.problem.space, planner.model.horizon

    def values(period: Array | None) -> Array:
        return own.decide(on_design(planner, period).points)[1].value() - own.gain

    def gap(now: Array, later: Mended, period: Array | None) -> Array:
        image = stage(planner, later, period).decided.value() - own.gain
        return jnp.where(jnp.isneginf(now) & jnp.isneginf(image), 0, jnp.abs(image - now)).max()

    def back(later: Mended, period: Array) -> tuple[Mended, Array]:
        now = values(period)
        return mended(space, now), gap(now, later, period)

    if horizon is None:
        now = values(None)
        residual = gap(now, mended(space, now), None)
    else:
        residual = backwards(back, at_the_end(planner)[0], jnp.arange(horizon))[1].max()
    residual = _MARGIN * residual + own.tables.taint
    return residual, residual * own.problem.annuity()
