"""A solution beside that of a finer tensor basis, on the finer one's design."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxddc._accuracy.verdict import Errors
from jaxddc._approximation.axes import Axis, Grid, IndicatorAxis, Listed, Space
from jaxddc._approximation.cubics import CubicAxis
from jaxddc._approximation.state_scales import Ruler
from jaxddc._bellman.assembly import build_integrated, operator
from jaxddc._bellman.cell_shares import probability_gaps
from jaxddc._bellman.payoffs import payoffs
from jaxddc._bellman.problem import Problem
from jaxddc._bellman.systems import Integrated
from jaxddc._jax import programs
from jaxddc._model.calls import worst
from jaxddc._model.model import Model, continuous_states
from jaxddc._model.states import PERIOD
from jaxddc._numerics.fixed_point.linear import newton_direction, solve_linearised
from jaxddc._solvers.evaluation import Evaluator
from jaxddc._solvers.finite import backwards, fitted_terminal

# The long run still holds this share of newcomers, so that it exists whatever the chain.
_NEWCOMERS = 1e-4
_MOST_PERIODS = 8


def probes(fine: Problem) -> list[Listed]:
    """The design or, if moves start from a subgrid, the points of that which are nearest it."""
    return [
        {a.names[0]: a.subgrid.points[a.subgrid.nearest]}
        if a.subgrid and not fine.spreads
        else a.points()
        for a in fine.space.axes
    ]


def judged_periods(horizon: int) -> np.ndarray:
    return np.unique(np.linspace(0, horizon - 1, _MOST_PERIODS).round().astype(int))


def _cell_sizes(model: Model, space: Space) -> np.ndarray:
    def widths(axis: Axis) -> np.ndarray:
        if isinstance(axis, IndicatorAxis):
            return np.ones(axis.count)
        name = axis.names[0]
        unit = Ruler(continuous_states(model)[name]).to_unit(np.asarray(axis.points()[name]))
        return np.diff(np.r_[0, (unit[1:] + unit[:-1]) / 2, 1])

    return functools.reduce(np.multiply.outer, map(widths, space.axes))


def newcomers(fine: Problem, alive: Array) -> Float[Array, " design"]:
    sizes = jnp.where(alive, jnp.asarray(_cell_sizes(fine.model, fine.space).ravel(), float), 0)
    return sizes / sizes.sum()


def _gaps(
    own: Evaluator,
    fine: Problem,
    stored: tuple[Array, Array | None],
    better: Array,
    period: Array | None,
) -> Errors:
    """From the solution's V and any v, and the finer V, all where the finer moves start."""
    axes, discount = probes(fine), fine.discount
    points = Grid([*([] if period is None else [{PERIOD: period[None]}]), *axes]).flat()
    if not fine.spreads:
        stored, better = jax.tree.map(fine.space.transfer().sampled, (stored, better))
    today = finer = payoffs(own.problem, points)
    if fine.model.shocks is not None or fine.scheme.smoothing != own.problem.scheme.smoothing:
        finer = payoffs(fine, points)
    future, better = discount * stored[0], discount * better
    values = finer.finite_value(better)
    own_values = today.value(future) if stored[1] is None else stored[1] + own.gain
    changes = probability_gaps((today, future), (finer, better), fine.space.axes, Grid(axes))
    alive, taste = today.alive(), finer.maximum.scale
    unit = jnp.zeros(()) if taste is None else taste.min()
    gaps = [jnp.where(alive, x, 0) for x in (own_values - values, changes)]
    return Errors(values, gaps[0], gaps[1], newcomers(fine, alive), unit)


def _policy(system: Integrated, continuation: Array) -> Float[Array, "choices points"]:
    return jnp.exp(system.payoffs.log_probabilities(system.discount * continuation))


def _infinite(own: Evaluator, fine: Problem) -> tuple[Errors, Int[Array, ""]]:
    """One Newton step of the finer system leaves an error of the second order."""
    built, discount = build_integrated(fine), fine.discount
    system = built.system.with_structure(fine.model)
    assert isinstance(system, Integrated)
    stored = own.on_grid(fine.origins().axes, None)
    values = system.fitted(system.today(system.at_points(stored[0])))
    x = values - discount * system.gain(values - own.gain)
    image, slopes = system.with_slopes(x)
    x += newton_direction(system)(x, slopes, image - x, jnp.asarray(1e-3))
    gain = system.gain(x)
    better = system.by_origin(x - gain)
    errors, policy = (
        _gaps(own, fine, stored, better, None),
        _policy(system, system.at_points(better)),
    )
    # Both sides are now net of their own levels, which are compared apart to lose no digits.
    gap = errors.value + discount * (own.gain - gain) / (1 - discount)

    chain = dataclasses.replace(system, discount=jnp.asarray(1 - _NEWCOMERS), policy=policy)
    # Solving for the change from the newcomers' law leaves each closed class its share of them.
    first = jnp.asarray(errors.mass)
    drift = chain.discount * (system.carried(first, policy) - first)
    mass = first + solve_linearised(chain, jnp.zeros_like(x), drift, True, jnp.asarray(1e-5))
    mass = jnp.where(jnp.isfinite(mass) & (errors.mass > 0), mass, errors.mass)
    errors = errors._replace(value=gap, mass=mass)
    errors = jax.tree.map(lambda leaf: leaf[None], errors)
    return errors, worst(*(codes.max() for codes in built.faults.values()))


def _finite(own: Evaluator, fine: Problem, horizon: int) -> tuple[Errors, Int[Array, ""]]:
    def back(later: Array, period: Array) -> tuple[Array, tuple[Errors, Array, Array]]:
        system = operator(fine, period)
        better = system.by_origin(later)
        errors = _gaps(own, fine, own.on_grid(fine.origins().axes, period), better, period)
        policy = _policy(system, continuation := system.at_points(better))
        status = worst(*(codes.max() for codes in system.payoffs.faults().values()))
        return system.fitted(system.today(continuation)), (errors, policy, status)

    numbers = horizon * (fine.choices * fine.space.payoff_grid().size + 5 * fine.space.count)
    fine.scheme.require_memory(2 * numbers, "Checking the solution", "Use a smaller basis")
    end = fitted_terminal(fine)
    errors, policies, status = backwards(back, end, jnp.arange(horizon))[1]

    def forth(given: tuple[Array, tuple[Array, Array]]) -> tuple[Array, Array]:
        mass, (period, policy) = given
        return operator(fine, period).carried(mass, policy), mass

    by_period = jnp.arange(horizon), policies
    step = programs.hoist(forth, (errors.mass[0], jax.tree.map(lambda x: x[0], by_period)))
    mass = jax.lax.scan(lambda *given: step(given), errors.mass[0], by_period)[1]
    errors = errors._replace(mass=jnp.where(errors.mass > 0, mass, 0))
    return jax.tree.map(lambda leaf: leaf[judged_periods(horizon)], errors), status.max()


def compare(own: Evaluator, fine: Problem) -> tuple[Errors, Int[Array, ""]]:
    """The errors, and the status of any fault that only the finer points meet."""
    horizon = fine.model.horizon
    errors, status = _infinite(own, fine) if horizon is None else _finite(own, fine, horizon)
    return errors._replace(value=jnp.abs(errors.value), unit=errors.unit.min()), status


def _blurred(mass: Array, axis: int) -> Array:
    """A sieve's weights alternate in sign about a peak, and neighbours cancel that."""
    moved = jnp.moveaxis(mass, axis, 0)
    padded = jnp.concatenate([moved[:1], moved, moved[-1:]])
    return jnp.moveaxis((padded[:-2] + padded[2:]) / 4 + moved / 2, 0, axis)


def where_it_goes(
    model: Model, space: Space, errors: Errors
) -> tuple[Errors, Float[Array, "periods states"]]:
    """With positive masses that do not slight the way to the long run; and their density."""
    sizes = jnp.asarray(_cell_sizes(model, space)[None], float)
    mass = jnp.reshape(errors.mass, (-1, *sizes.shape[1:]))
    alive = mass != 0
    smooth = tuple(i for i, axis in enumerate(space.axes, 1) if not isinstance(axis, IndicatorAxis))
    for axis in smooth:
        own = space.axes[axis - 1]
        if isinstance(own, CubicAxis) or getattr(own, "projection", None) is not None:
            mass = _blurred(mass, axis)
    mass = jnp.where(alive & jnp.isfinite(mass), jnp.maximum(mass, 0), 0)
    # Those who have yet to enter an absorbing discrete state are few, but they are the model.
    mass = mass / jnp.sqrt(jnp.maximum(mass.sum(axis=smooth, keepdims=True), 1e-30))
    if model.horizon is None and smooth:
        # If a state ends at one point, as a cake does, it matters all the way there.
        others = [tuple(i for i in range(mass.ndim) if i != axis) for axis in smooth]
        peak = jnp.stack([mass.sum(axis=axes).max() for axes in others]).max() / mass.sum()
        mass = jnp.concatenate([jnp.where((peak > 0.3) & alive, sizes, mass), mass])
        errors = jax.tree.map(lambda x: jnp.tile(x, (2, 1)) if x.ndim else x, errors)
    return errors._replace(mass=mass.reshape(len(mass), -1)), (mass / sizes).reshape(len(mass), -1)
