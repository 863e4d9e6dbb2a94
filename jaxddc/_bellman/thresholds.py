"""Placing a model's thresholds between the points of a subgrid.

Where a comparison flips between two neighbours, its two sides say how far along it does. Moving
that share of a cell from one value to the other makes integrals right to the second order, and
gives them their derivative in the threshold.
"""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxddc._bellman.problem import Problem
from jaxddc._model import calls
from jaxddc._model.states import PERIOD, State
from jaxddc._model.traits import stated_payoffs, traits
from jaxddc._support import programs
from jaxddc._support.roughness import comparisons
from jaxddc._support.shielding import shielded
from jaxddc._support.trees import Record

# A comparison with a long table is left to the subgrid itself.
_MOST_ENTRIES = 64


class Thresholds(Record):
    """By axis: how far past the middle of each two inner neighbours a threshold lies, or zero."""

    offsets: dict[int, Array]
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, values: Float[Array, "... points"]) -> Float[Array, "... points"]:
        if not self.offsets:
            return values
        tensor = values.reshape(-1, *self.shape)
        for place, offsets in self.offsets.items():
            along = jnp.moveaxis(tensor, place + 1, -1)
            moved = offsets[None] * (along[..., 1:-2] - along[..., 2:-1]) / 2
            before = [(0, 0)] * (moved.ndim - 1)
            along += jnp.pad(moved, [*before, (1, 2)]) + jnp.pad(moved, [*before, (2, 1)])
            tensor = jnp.moveaxis(along, -1, place + 1)
        return tensor.reshape(values.shape)


def _margins(problem: Problem, state: State, ended: bool) -> dict[int, Array]:
    """One side of each comparison less the other, under the first subgrid's axis that it reads."""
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
    for sides, read in comparisons(program, dict(zip(program.inputs, sorted(both), strict=True))):
        small = max(map(programs.size_of, sides)) <= _MOST_ENTRIES
        if small and read.isdisjoint(shocks) and (own := [places[n] for n in read if n in places]):
            left, right = jnp.broadcast_arrays(*program.giving(sides)(both))
            found.setdefault(min(own), []).append((left - right).ravel())
    return {place: jnp.concatenate(each) for place, each in found.items()}


def _offsets(margins: Float[Array, "comparisons ... along"]) -> Array:
    before, after = margins[..., 1:-2], margins[..., 2:-1]
    flips = ((before > 0) != (after > 0)) & jnp.isfinite(before - after)
    before, after = jnp.where(flips, before, 1), jnp.where(flips, after, -1)
    # The same threshold may well be stated twice.
    return (before / (before - after) - 0.5).sum(axis=0) / jnp.maximum(flips.sum(axis=0), 1)


def thresholds(problem: Problem, period: Array | int | None, ended: bool = False) -> Thresholds:
    """Those of one period's payoffs and moves or, once it has `ended`, of the terminal value."""
    space, found = problem.space, {}
    shape = space.payoff_grid().shape
    if space.has_subgrid:
        model = traits(problem.model, problem.theta)
        if model.payoffs.jumps | model.transition.jumps:
            fixed: Mapping[str, Array | int] = {} if period is None else {PERIOD: period}
            by_point = jax.vmap(lambda s: shielded(lambda: _margins(problem, s, ended)), out_axes=1)
            found = by_point(space.payoff_grid(fixed).flat())
    offsets = {
        place: _offsets(jnp.moveaxis(margins.reshape(-1, *shape), place + 1, -1))
        for place, margins in found.items()
    }
    return Thresholds(offsets, shape)
