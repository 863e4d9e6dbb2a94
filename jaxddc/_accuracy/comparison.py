"""A solution's errors, as its gaps to the solution of the next rung on the ladder of methods.

The gaps are taken on the finer design, and each is weighted by how often agents are there.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxddc._accuracy.verdict import Errors
from jaxddc._approximation.axes import Axis, Grid, IndicatorAxis, Listed, Space
from jaxddc._approximation.cubics import CubicAxis
from jaxddc._approximation.state_scales import Ruler
from jaxddc._bellman.cell_shares import probability_gaps
from jaxddc._bellman.decisions import Decisions, Policy
from jaxddc._bellman.faults import worst_of
from jaxddc._bellman.kinds import period_of
from jaxddc._bellman.payoffs import payoffs
from jaxddc._bellman.period import Period, PeriodValues, of_period
from jaxddc._bellman.problem import Problem, in_period
from jaxddc._bellman.transition.interpolation import interpolation_on
from jaxddc._jax import programs
from jaxddc._model.model import Model, continuous_states
from jaxddc._numerics.fixed_point.maps import Vector, WithoutLevel
from jaxddc._numerics.fixed_point.solvers import Guess, Hybrid
from jaxddc._solvers.backward import over_periods
from jaxddc._solvers.evaluation import Evaluator
from jaxddc._solvers.stationary import find_root
from jaxddc._solvers.tables import annuity

# The long run still holds this share of newcomers, so that it exists whatever the chain.
_NEWCOMERS = 1e-4
_MOST_PERIODS = 8
# A control's error is set against its own size, and this share of its mean size.
_LEAST_SIZE = 0.1
# From so near a start, Newton's method needs a handful of steps to shrink the residual enough.
_SOLVER, _ENOUGH = Hybrid(max_steps=40), 0.01


def probes(space: Space) -> list[Listed]:
    """Returns the states to compare at: the design, or the points of a subgrid nearest to it."""
    return [
        {a.names[0]: a.subgrid.points[a.subgrid.nearest]} if a.subgrid else a.points()
        for a in space.axes
    ]


def judged_periods(horizon: int) -> np.ndarray:
    """Returns the few periods whose errors are looked at, the first and the last among them."""
    return np.unique(np.linspace(0, horizon - 1, _MOST_PERIODS).round().astype(int))


def _cell_sizes(model: Model, space: Space) -> np.ndarray:
    """Returns the share of the bounds that lies nearest to each design point."""

    def widths(axis: Axis) -> np.ndarray:
        if isinstance(axis, IndicatorAxis):
            return np.ones(axis.count)
        name = axis.names[0]
        unit = Ruler(continuous_states(model)[name]).to_unit(np.asarray(axis.points()[name]))
        return np.diff(np.r_[0, (unit[1:] + unit[:-1]) / 2, 1])

    return functools.reduce(np.multiply.outer, map(widths, space.axes))


def _newcomers(fine: Problem, alive: Array) -> Float[Array, " design"]:
    """Returns the weights of agents who are spread evenly over the states with an open choice."""
    sizes = jnp.where(alive, jnp.asarray(_cell_sizes(fine.model, fine.space).ravel(), float), 0)
    return sizes / sizes.sum()


def _at_probes(decided: Decisions, side: Problem, space: Space, period: Array | None) -> Decisions:
    """Thins one side's decisions, from all the points of the finer space to its probes."""
    if not space.has_subgrid:
        return decided
    points = Grid([*({n: x[None]} for n, x in in_period(period).items()), *probes(space)]).flat()
    continuation = space.transfer().sampled(decided.continuation)
    return Decisions(points, payoffs(side, points), continuation, None)


def _control_gap(own: Decisions, finer: Decisions) -> Float[Array, " points"] | None:
    """Returns the largest error of a control relative to its size, or None if there are none."""
    gaps, chances = [], jnp.exp(finer.log_probabilities())
    for (name, first), second in zip(
        own.controls().items(), finer.controls().values(), strict=True
    ):
        counts = (own.matters(name) | finer.matters(name)) & jnp.isfinite(first - second)
        size = jnp.where(counts, jnp.abs(second), 0)
        size += _LEAST_SIZE * size.sum() / jnp.maximum(counts.sum(), 1)
        gaps.append(jnp.where(counts & (size > 0), chances * jnp.abs(first - second) / size, 0))
    return jnp.stack(gaps).sum(axis=1).max(axis=0) if gaps else None


class _Side(NamedTuple):
    """The checked solution's decisions at the probes, and its values there plus its gain."""

    decided: Decisions
    values: Float[Array, " points"]


def _side(own: Evaluator, decided: Decisions, space: Space, period: Array | None) -> _Side:
    """Returns the solution's side of the comparison, with the values that a query would give."""
    decided = _at_probes(decided, own.problem, space, period)
    if not own.interpolates_values:
        return _Side(decided, decided.value())
    assert own.future.values is not None
    basis = own.problem.space
    coefficients = basis.projection()(of_period(basis, own.future.values, period))
    return _Side(
        decided, interpolation_on(basis, Grid(probes(space)))(coefficients).ravel() + own.gain
    )


def _gaps(own: _Side, fine: Problem, better: Decisions, period: Array | None) -> Errors:
    """Returns the errors at the probes, with the weights of agents who may start anywhere."""
    finer = _at_probes(better, fine, fine.space, period)
    alive, taste = finer.payoffs.alive(), finer.payoffs.maximum.scale
    values = finer.value()
    gaps = (
        values,
        own.values - values,
        probability_gaps(own.decided, finer, fine.space),
        _control_gap(own.decided, finer),
    )
    values, value, probability, control = jax.tree.map(lambda x: jnp.where(alive, x, 0), gaps)
    unit = jnp.zeros(()) if taste is None else taste.min()
    return Errors(values, value, probability, _newcomers(fine, alive), unit, control)


def _long_run(fine: Period, policy: Policy, reference: Array, first: Vector) -> Vector:
    """Returns the weights m = (1 - p) first + p m P, where a share 1 - p are newcomers."""
    chain, linear = fine.chain(policy, 1 - _NEWCOMERS)
    # The unknown is the change from `first`, so that each class of states that agents never leave
    # keeps its share of them.
    drift = (1 - _NEWCOMERS) * (fine.forward(policy, fine.weights(first, None)) - first)
    mass = first + linear.estimate(WithoutLevel(chain, reference), 0 * first, drift, True)
    return jnp.where(jnp.isfinite(mass) & (first > 0), mass, first)


def _infinite(own: Evaluator, fine: Period) -> tuple[Errors, Int[Array, ""]]:
    """Solves the finer equation from the solution's own values, most often in one Newton step."""
    problem, equation, level = fine.problem, fine.equation(), fine.problem.level
    decided = own.decide_on(problem, None)
    values = problem.space.transfer().fitted(fine.values(decided, None)[0].values)
    start = level.unknowns(values, values[equation.reference] - own.gain)
    root = find_root(problem, equation, _SOLVER, Guess(start, enough=_ENOUGH))
    better = root.settlement.decisions
    assert better is not None
    errors = _gaps(_side(own, decided, problem.space, None), problem, better, None)
    # Both sides are net of their own levels, which are compared apart to lose no digits.
    of_levels = level.of_gain(own.gain - root.gain) - (own.gain - root.gain)
    # A finer solve that stopped short may be nearer the solution than the truth is.
    left = jnp.abs(root.search.residual) * annuity(own.problem, own.tables)
    value = jnp.abs(errors.value + of_levels) + jnp.where(root.search.converged, 0, left)
    policy = better.policy(better.chances()).in_period(None)
    mass = _long_run(fine, policy, equation.reference, jnp.asarray(errors.mass))
    errors = jax.tree.map(lambda leaf: leaf[None], errors._replace(value=value, mass=mass))
    return errors, worst_of(root.settlement.faults)


def _finite(own: Evaluator, fine: Period, horizon: int) -> tuple[Errors, Int[Array, ""]]:
    """Goes backward under the finer scheme, and then carries agents forward under its policy."""
    problem, space, judged = fine.problem, fine.problem.space, judged_periods(horizon)
    numbers = horizon * (problem.choices * space.payoff_grid().size + 5 * space.count)
    problem.scheme.require_memory(2 * numbers, "Checking the solution", "Use a smaller basis")
    side = programs.hoist(
        lambda t: _side(own, own.decide_on(problem, t), space, t), jnp.zeros((), int)
    )

    def back(
        later: PeriodValues, period: Array
    ) -> tuple[PeriodValues, tuple[Errors, Policy, Array]]:
        better = fine.respond(later, period)
        (now, faults), policy = fine.values(better, period), better.policy(better.chances())
        gaps = programs.trace(lambda t: _gaps(side(t), problem, better, t), period)
        skipped = jax.tree.map(jnp.zeros_like, jax.eval_shape(gaps, period))
        errors = jax.lax.cond(jnp.isin(period, judged), lambda: gaps(period), lambda: skipped)
        return now, (errors, policy.in_period(period), worst_of(faults))

    def forth(mass: Vector, policy: Policy) -> tuple[Vector, Vector]:
        return fine.forward(policy, fine.weights(mass, policy.period)), mass

    end, periods = fine.terminal().now, jnp.arange(horizon)
    errors, policies, status = over_periods(fine, back, end, periods, reverse=True)[1]
    mass = over_periods(fine, forth, errors.mass[0], policies)[1]
    errors = errors._replace(value=jnp.abs(errors.value), mass=jnp.where(errors.mass > 0, mass, 0))
    return jax.tree.map(lambda leaf: leaf[judged], errors), status.max()


def compare(own: Evaluator, fine: Problem) -> tuple[Errors, Int[Array, ""]]:
    """Returns the errors at the probes, and the status of any fault that only they reveal."""
    horizon = fine.model.horizon
    period = period_of(fine.integrated() if fine.holds_expected_nodes else fine)
    errors, status = _infinite(own, period) if horizon is None else _finite(own, period, horizon)
    return errors._replace(unit=errors.unit.min()), status


def _blurred(mass: Array, axis: int) -> Array:
    """Averages each weight with its two neighbours along an axis.

    A sieve's weights alternate in sign around a peak, and this cancels that.
    """
    moved = jnp.moveaxis(mass, axis, 0)
    padded = jnp.concatenate([moved[:1], moved, moved[-1:]])
    return jnp.moveaxis((padded[:-2] + padded[2:]) / 4 + moved / 2, 0, axis)


def weighted_by_visits(
    model: Model, space: Space, errors: Errors
) -> tuple[Errors, Float[Array, "periods states"]]:
    """Returns the errors with weights that say how much each state matters, and their density.

    The weights are the agents' mass, made positive. They are raised for states that hold few agents
    in the long run, but that agents pass through on the way there.
    """
    sizes = jnp.asarray(_cell_sizes(model, space)[None], float)
    mass = jnp.reshape(errors.mass, (-1, *sizes.shape[1:]))
    alive = mass != 0
    smooth = tuple(i for i, axis in enumerate(space.axes, 1) if not isinstance(axis, IndicatorAxis))
    for axis in smooth:
        own = space.axes[axis - 1]
        if isinstance(own, CubicAxis) or getattr(own, "projection", None) is not None:
            mass = _blurred(mass, axis)
    mass = jnp.where(alive & jnp.isfinite(mass), jnp.maximum(mass, 0), 0)
    # Few agents may be outside an absorbing discrete state, yet theirs are the choices that matter.
    # This evens out the mass between the discrete states.
    mass = mass / jnp.sqrt(jnp.maximum(mass.sum(axis=smooth, keepdims=True), 1e-30))
    if model.horizon is None and smooth:
        # If a state ends at one point, as a cake does, it matters all the way there.
        others = [tuple(i for i in range(mass.ndim) if i != axis) for axis in smooth]
        peak = jnp.stack([mass.sum(axis=axes).max() for axes in others]).max() / mass.sum()
        mass = jnp.concatenate([jnp.where((peak > 0.3) & alive, sizes, mass), mass])
        errors = jax.tree.map(lambda x: jnp.tile(x, (2, 1)) if x.ndim else x, errors)
    return errors._replace(mass=mass.reshape(len(mass), -1)), (mass / sizes).reshape(len(mass), -1)
