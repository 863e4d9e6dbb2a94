"""A model, its parameters and a scheme, bound together while a computation is traced."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxddc._approximation.axes import Axis, Grid, Points, Space, indicator_axis
from jaxddc._approximation.bases import BSpline, basis_axes
from jaxddc._approximation.cubics import axes_with_controls, is_cubic
from jaxddc._approximation.draws import draw_axis
from jaxddc._approximation.ladder.defaults import resolve
from jaxddc._approximation.methods import Method, Scheme
from jaxddc._errors import Status, code_unless
from jaxddc._model import calls
from jaxddc._model.model import Model, continuous_states, discrete_count
from jaxddc._model.states import PERIOD, Discrete, State
from jaxddc._model.taste import Maximum

# Vectors as long as the design that a solve holds at once, most of them Krylov's.
_WORKING_VECTORS = 48


def design_count(model: Model, scheme: Scheme) -> int:
    """The number of design points, checked against the memory limit before anything is built."""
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


class Problem:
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
        self.discount, self.status = calls.discount(model, theta)
        self._smoothing = 0.0 if self.scheme.smoothing == "auto" else self.scheme.smoothing
        self.shared_maximum = None
        if not calls.taste_reads_state(model):
            self.shared_maximum = calls.maximum(model, theta, self._smoothing, {})
            taste_status = code_unless(self.shared_maximum.valid(), Status.BAD_TASTE)
            self.status = calls.worst(self.status, taste_status)

    def maximum_at(self, points: Points) -> tuple[Maximum, Bool[Array, " points"] | None]:
        """The expected maximum and, if it differs between states, where it is valid."""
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

    def origins(self, fixed: Mapping[str, Array] | None = None) -> Grid:
        """The states that moves are worked out from."""
        return (self.space.grid if self.spreads else self.space.payoff_grid)(fixed)

    def annuity(self, persistence: Array | float = 1.0) -> Float[Array, ""]:
        """The present value of a flow of 1 that shrinks by this factor each period."""
        ratio, horizon = self.discount * persistence, self.model.horizon
        return (
            1 / (1 - ratio)
            if horizon is None
            else (ratio ** jnp.arange(horizon, dtype=float)).sum()
        )

    def space_over_time(self, with_end: bool) -> Space:
        """The space of a whole solution: with a horizon, a copy for each period."""
        if self.model.horizon is None:
            return self.space
        return Space([indicator_axis(PERIOD, self.model.horizon + with_end), *self.space.axes])

    def move_matters(self, period: Array | None) -> Bool[Array, "..."]:
        """Without a terminal value, the last period's moves may be nonsense."""
        if period is None or self.model.horizon is None or self.model.terminal is not None:
            return jnp.ones(jnp.shape(0 if period is None else period), bool)
        return period < self.model.horizon - 1

    def transition_keys(self) -> list[calls.Names]:
        """The names that the transition's independent factors move."""
        keys: list[calls.Names] = []
        state = calls.example_origin(self.model)
        jax.eval_shape(
            lambda s, choice: keys.extend(calls.transition(self.model, self.theta, s, choice)),
            state,
            jnp.zeros((), int),
        )
        return keys
