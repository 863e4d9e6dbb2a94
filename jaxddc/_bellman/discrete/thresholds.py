"""Placing a model's thresholds between the points of a subgrid.

Where a comparison flips between two neighbours, its two sides say how far along it does. Moving
that share of a cell from one value to the other makes integrals right to the second order, and
gives them their derivative in the threshold.
"""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxddc._bellman.problem import Problem
from jaxddc._jax import programs
from jaxddc._jax.analyses.roughness import comparisons
from jaxddc._jax.nan_safe import shielded
from jaxddc._jax.trees import Record
from jaxddc._model import calls
from jaxddc._model.analysis import stated_payoffs, traits
from jaxddc._model.states import PERIOD, State


class _Crossings(NamedTuple):
    """For each two inner neighbours: whether a threshold parts them, and how far past halfway."""

    flips: Bool[Array, "... gaps"]
    offsets: Float[Array, "... gaps"]

    def moved(self, values: Float[Array, "rows ... along"]) -> Float[Array, "rows ... gaps"]:
        """Returns the area between the two sides' tangents, from the middle to the threshold."""
        before = [(0, 0)] * (self.flips.ndim - 1)
        steps = jnp.diff(values)
        # The outer points are on the bounds, half a step further out.
        lengths = np.r_[1.5, np.ones(steps.shape[-1] - 2), 1.5].astype(steps.dtype)
        slopes = steps / np.expand_dims(lengths, tuple(range(steps.ndim - 1)))
        slopes = jnp.where(jnp.pad(self.flips, [*before, (1, 1)])[None], 0, slopes)
        offsets = self.offsets[None]
        smooth = (1 + offsets) / 2 * slopes[..., :-2] + (1 - offsets) / 2 * slopes[..., 2:]
        return offsets * (smooth - steps[..., 1:-1])


class Thresholds(Record):
    """The crossings along each axis. Called on a subgrid's values, it corrects them for those."""

    crossings: dict[int, _Crossings]
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, values: Float[Array, "... points"]) -> Float[Array, "... points"]:
        if not self.crossings:
            return values
        tensor = values.reshape(-1, *self.shape)
        for place, crossings in self.crossings.items():
            along = jnp.moveaxis(tensor, place + 1, -1)
            half = crossings.moved(along) / 2
            before = [(0, 0)] * (half.ndim - 1)
            along += jnp.pad(half, [*before, (1, 2)]) + jnp.pad(half, [*before, (2, 1)])
            tensor = jnp.moveaxis(along, -1, place + 1)
        return tensor.reshape(values.shape)


def _margins(problem: Problem, state: State, ended: bool) -> dict[int, Array]:
    """Returns one side of each comparison less the other, by the first subgrid that it reads."""
    model, theta = problem.model, problem.theta
    shocks = {name: jnp.ones(x.shape, x.dtype) for name, x in traits(model, theta).draws.items()}
    places = {a.names[0]: place for place, a in enumerate(problem.space.axes) if a.subgrid}

    def stated(both: State) -> list:
        own = {name: both[name] for name in state}
        if ended:
            return [calls.terminal(model, theta, own)]

        def rules(choice: Array) -> list:
            return [
                law.quadrature(1) for law in calls.transition(model, theta, own, choice).values()
            ]

        jumps = not traits(model, theta).transition.jumps.isdisjoint(places)
        moves = jax.vmap(rules)(jnp.arange(problem.choices)) if jumps else []
        return [stated_payoffs(model, theta, own, both), moves]

    program = programs.inlined(programs.trace(stated, both := {**state, **shocks}))
    found: dict[int, list[Array]] = {}
    marks = dict(zip(program.inputs, sorted(both), strict=True))
    for read, margins in comparisons(program, marks, both):
        if read.isdisjoint(shocks) and (own := [places[n] for n in read if n in places]):
            found.setdefault(min(own), []).append(margins)
    return {place: jnp.concatenate(each) for place, each in found.items()}


def _crossings(margins: Float[Array, "comparisons ... along"]) -> _Crossings:
    """Returns where the margins change sign between neighbours, by linear interpolation."""
    before, after = margins[..., 1:-2], margins[..., 2:-1]
    flips = ((before > 0) != (after > 0)) & jnp.isfinite(before - after)
    before, after = jnp.where(flips, before, 1), jnp.where(flips, after, -1)
    # The same threshold may well be stated twice.
    offsets = (before / (before - after) - 0.5).sum(axis=0) / jnp.maximum(flips.sum(axis=0), 1)
    return _Crossings(flips.any(axis=0), offsets)


def thresholds(problem: Problem, period: Array | int | None, ended: bool = False) -> Thresholds:
    """Returns those of a period's payoffs and moves or, once `ended`, of the terminal value."""
    space, found = problem.space, {}
    shape = space.payoff_grid().shape
    if space.has_subgrid:
        model = traits(problem.model, problem.theta)
        if model.payoffs.jumps | model.transition.jumps:
            fixed: Mapping[str, Array | int] = {} if period is None else {PERIOD: period}
            by_point = jax.vmap(lambda s: shielded(lambda: _margins(problem, s, ended)), out_axes=1)
            found = by_point(space.payoff_grid(fixed).flat())
    crossings = {
        place: _crossings(jnp.moveaxis(margins.reshape(-1, *shape), place + 1, -1))
        for place, margins in found.items()
    }
    return Thresholds(crossings, shape)
