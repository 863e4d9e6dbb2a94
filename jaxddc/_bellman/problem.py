"""A model, its parameters and a scheme, bound together while a computation is traced."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from jaxddc._approximation.axes import Axis, Grid, Points, Space, flat_index, indicator_axis
from jaxddc._approximation.bases import BSpline, basis_axes
from jaxddc._approximation.cubics import axes_with_controls, is_cubic
from jaxddc._approximation.draws import draw_axis
from jaxddc._approximation.ladder.ladder import resolve
from jaxddc._approximation.methods import Method, Scheme
from jaxddc._bellman.discounting import Discount, Level
from jaxddc._errors import Status, code_unless
from jaxddc._model import calls
from jaxddc._model.analysis import discount_reads
from jaxddc._model.model import Model, continuous_states, discrete_count, domains
from jaxddc._model.states import PERIOD, Discrete, State
from jaxddc._model.taste import Maximum

# Vectors as long as the design that a solve holds at once, most of them Krylov's.
_WORKING_VECTORS = 48

Lookup = Int[Array, " points"] | slice


def in_period(period: Array | int | None) -> dict[str, Any]:
    """Returns the entry that a state has for its period; there is none without a horizon."""
    return {} if period is None else {PERIOD: period}


def design_count(model: Model, scheme: Scheme) -> int:
    """Returns the number of design points, and refuses a solution that would not fit in memory.

    It builds nothing, so the refusal comes before any large array is made.
    """
    bounds = continuous_states(model)
    if scheme.sampler is not None:
        shapes = [(scheme.states.rule.n or 0, 0)]
    else:
        shapes = scheme.basis._shapes(bounds) if scheme.basis and bounds else []
    discrete, choices = discrete_count(model), len(model.choices)
    count = discrete * math.prod(points for points, _ in shapes)
    held = discrete * scheme.basis._payoff_count(bounds) if scheme.basis and bounds else count
    fitted = shapes
    if model.controls and is_cubic(scheme.basis, bounds):
        fitted = []
    elif isinstance(basis := scheme.basis, BSpline) and bounds:
        degrees, steps = basis._degrees(bounds), basis._steps(bounds)
        fitted = [
            (points, size)
            for name, (points, size) in zip(bounds, shapes, strict=True)
            if points > size or degrees[name] > 1 or steps[name] > 1
        ]
    periods = f" in each of {model.horizon:,} periods" if model.horizon else ""
    scheme.require_memory(
        count * (_WORKING_VECTORS + 3 * (model.horizon or 0))
        + 4 * choices * held
        + sum(4 * points * size for points, size in fitted),
        f"A solution on {count:,} design points{periods}",
        "Use a smaller basis, Smolyak(level) for many continuous states, or fewer discrete values",
    )
    return count


def build_space(model: Model, scheme: Scheme) -> Space:
    """Returns the space of the value function, with its axes in the order of the model's states."""
    design_count(model, scheme)
    bounds = continuous_states(model)
    discrete = {name: d.n for name, d in model.states.items() if isinstance(d, Discrete)}
    smooth: list[Axis] = []
    if scheme.sampler is not None:
        smooth = [draw_axis(bounds, scheme.sampler, scheme.states)]
    elif scheme.basis and bounds and model.controls:
        smooth = axes_with_controls(scheme.basis, bounds)
    elif scheme.basis and bounds:
        smooth = list(basis_axes(scheme.basis, tuple(bounds.items())))
    axes = [*smooth, *(indicator_axis(name, n) for name, n in discrete.items())]
    return Space(sorted(axes, key=lambda axis: list(model.states).index(axis.names[0])))


def constant_discount(model: Model, theta: PyTree) -> tuple[Array | None, Int[Array, ""]]:
    """Returns the discount factor, or None if it varies within a solve, and its status."""
    if discount_reads(model, theta):
        return None, jnp.int32(0)
    factor = calls.discount(model, theta, calls.example_origin(model), jnp.zeros((), int))
    limit = 1 if model.horizon is None else jnp.inf
    return factor, code_unless((factor >= 0) & (factor < limit), Status.BAD_DISCOUNT)


class Problem:
    """A model at given parameters, with the scheme and the space that approximate its values.

    `status` reports a discount or taste shocks that are invalid whatever the state.
    """

    def __init__(
        self,
        model: Model,
        theta: PyTree,
        method: Method | Scheme | None,
        space: Space | None = None,
    ) -> None:
        self.model, self.theta = model, theta
        self.scheme = resolve(model, theta, method)
        self.space = space or build_space(model, self.scheme)
        self.choices = len(model.choices)
        self.constant_discount, self.status = constant_discount(model, theta)
        self.level = Level(self.constant_discount)
        self._smoothing = 0.0 if self.scheme.smoothing == "auto" else self.scheme.smoothing
        self.shared_maximum = None
        if not calls.taste_reads_state(model):
            self.shared_maximum = calls.maximum(model, theta, self._smoothing, {})
            taste_status = code_unless(self.shared_maximum.valid(), Status.BAD_TASTE)
            self.status = calls.worst(self.status, taste_status)

    def discount(self, state: State, choice: Array) -> Discount:
        """Returns the discount after one choice at one state, which holds any controls."""
        if self.constant_discount is not None:
            return Discount(self.constant_discount)
        factor = calls.discount(self.model, self.theta, state, choice)
        return Discount.checked(factor, self.move_matters(state.get(PERIOD)))

    def discounts(self, state: State) -> Discount:
        """Returns the discount after each choice at one state of a model without controls."""
        if self.constant_discount is not None:
            return Discount(self.constant_discount)
        own = {name: state[name] for name in domains(self.model)}
        return jax.vmap(self.discount, (None, 0))(own, jnp.arange(self.choices))

    def maximum_at(self, points: Points) -> tuple[Maximum, Bool[Array, " points"] | None]:
        """Returns the expected maximum over taste shocks and, if it varies, where it is valid."""
        if self.shared_maximum is not None:
            return self.shared_maximum, None

        def at(state: State) -> tuple[Maximum, Array]:
            maximum = calls.maximum(self.model, self.theta, self._smoothing, state)
            return maximum.mended(), maximum.valid()

        maximum, valid = jax.vmap(at, out_axes=-1)(dict(points))
        if self.model.shocks is not None:
            maximum = jax.tree.map(lambda parameter: parameter[..., None], maximum)
        return maximum, valid

    @property
    def holds_expected_nodes(self) -> bool:
        """Whether V itself is the unknown, with payoffs held at every next state."""
        space = self.space
        return self.scheme.target == "expected" and space.interpolates and not space.has_subgrid

    @property
    def spreads(self) -> bool:
        """Whether moves start from the design alone, and V is interpolated to a subgrid."""
        return self.scheme.target == "expected" and self.space.has_subgrid

    def under(self, scheme: Scheme) -> "Problem":
        """Returns the same problem under another scheme. An equal basis shares the space."""
        space = self.space if scheme.basis == self.scheme.basis else None
        return Problem(self.model, self.theta, scheme, space)

    def integrated(self) -> "Problem":
        """Returns the same problem with v as its unknown, so that moves start from every point."""
        return self.under(dataclasses.replace(self.scheme, target="integrated"))

    def origins(self, period: Array | None = None) -> Grid:
        """Returns the states that moves start from: the design if V `spreads`, else every point."""
        return (self.space.grid if self.spreads else self.space.payoff_grid)(in_period(period))

    def space_over_time(self, with_end: bool) -> Space:
        """Returns the space of a whole solution, which under a horizon has an axis for the period.

        If `with_end`, that axis has one more entry, for the terminal value.
        """
        if self.model.horizon is None:
            return self.space
        return Space([indicator_axis(PERIOD, self.model.horizon + with_end), *self.space.axes])

    def points(self, period: Array | int | None) -> dict[str, Array]:
        """Returns the states at which payoffs are held: the design, or a subgrid under it."""
        return self.space.payoff_grid(in_period(period)).flat()

    def distinct(self, points: Points) -> tuple[Points, Lookup]:
        """Returns the states to work at, and the place of each of the points among them.

        If the states are finitely many and the points are more, each state is listed once.
        """
        space = self.space_over_time(with_end=False)
        if not space.finite or len(next(iter(points.values()))) <= space.count:
            return points, slice(None)
        return space.grid().flat(), flat_index(space.axes, points)

    def move_matters(self, period: Array | None) -> Bool[Array, "..."]:
        """Returns whether the period's moves affect its values.

        The last period's do not unless there is a terminal value, and they may then be nonsense.
        """
        if period is None or self.model.horizon is None or self.model.terminal is not None:
            return jnp.ones(jnp.shape(0 if period is None else period), bool)
        return period < self.model.horizon - 1

    def transition_keys(self) -> list[calls.Names]:
        """Returns the names of the states that each of the transition's independent laws moves."""
        keys: list[calls.Names] = []
        state = calls.example_origin(self.model)
        jax.eval_shape(
            lambda s, choice: keys.extend(calls.transition(self.model, self.theta, s, choice)),
            state,
            jnp.zeros((), int),
        )
        return keys
