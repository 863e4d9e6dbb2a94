"""The intervals of a line on which several margins are all positive.

A scan brackets the places where that changes. Newton's method then finds them, and the implicit
function theorem gives them their derivatives in whatever the margins close over.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxddc._estimation.criteria.selection.truncated import UNBOUNDED, Each, Ends
from jaxddc._model.monotone import implicit_root
from jaxddc._support import programs
from jaxddc._support.trees import constant, epsilon

Margins = Callable[[Each], Float[Array, "margins points"]]
Nodes = Float[Array, "nodes points"]
Scanned = Float[Array, "nodes margins points"]
Roots = Float[Array, "roots points"]

# In standard deviations. A sharp measurement can put a crossing very far out.
_NEAR, _FAR = 8.0, (40.0, 1e5)
# What happens beyond this has too little mass to spoil a result.
_MATTERS = 4.5
_MOST_SCANS, _MOST_STEPS = 3, 80


class Intervals(NamedTuple):
    """Some may be empty. `spoilt` marks a line with a NaN, or with more crossings than are kept."""

    lows: Ends
    highs: Ends
    spoilt: Bool[Array, " points"]


def _at(values: Array, index: Int[Array, "roots points"], axis: int = 0) -> Array:
    return jnp.take_along_axis(values, index, axis)


def of_lines(
    offsets: Float[Array, "margins points"], slopes: Float[Array, " margins"]
) -> Intervals:
    """For margins that are linear along the line. A slope may be 0."""
    slopes = slopes[:, None]
    roots = -offsets / jnp.where(slopes == 0, 1, slopes)
    fails = (slopes == 0) & (offsets <= 0)
    lows = jnp.where(slopes > 0, roots, jnp.where(fails, UNBOUNDED, -UNBOUNDED))
    highs = jnp.where(slopes < 0, roots, UNBOUNDED)
    # The derivative of `max` looks for entries that equal it, which rounding may defeat.
    low, high = _at(lows, lows.argmax(axis=0)[None]), _at(highs, highs.argmin(axis=0)[None])
    return Intervals(low, high, jnp.isnan(offsets + slopes).any(axis=0))


def _turning(values: Scanned) -> Bool[Array, "inner margins points"]:
    """Where a margin nears zero and turns back, so that it may cross twice between two nodes."""
    before, middle, after = values[:-2], values[1:-1], values[2:]
    left, right, square = before * middle, after * middle, middle**2
    return (jnp.minimum(left, right) > square) & (jnp.maximum(left, right) > 1.5 * square)


def _towards_turns(nodes: Nodes, values: Scanned) -> Nodes:
    """The node nearest to each turn moves to that of the parabola through it and its neighbours."""
    places, turns = nodes[:, None], _turning(values)
    slopes, halfway = jnp.diff(values, axis=0) / jnp.diff(places, axis=0), places[1:] + places[:-1]
    turn = (halfway[:-1] - slopes[:-1] * jnp.diff(halfway, axis=0) / jnp.diff(slopes, axis=0)) / 2
    moved = jnp.where(turns & jnp.isfinite(turn), turn, -jnp.inf).max(axis=1)
    return nodes.at[1:-1].set(jnp.where(jnp.isfinite(moved), moved, nodes[1:-1]))


def _scanned(margins: Margins, points: int, count: int) -> tuple[Nodes, Scanned]:
    near = np.sinh(np.linspace(-1, 1, count) * np.arcsinh(_NEAR / 2)) * 2
    line = constant(np.concatenate([-np.array(_FAR[::-1]), near, _FAR]))
    start = jnp.broadcast_to(line[:, None], (len(line), points))
    inner = slice(len(_FAR), -len(_FAR))

    def again(carry: tuple) -> tuple:
        nodes, values, scans = carry
        nodes = nodes.at[inner].set(_towards_turns(nodes[inner], values[inner]))
        return nodes, jax.vmap(margins)(nodes), scans + 1

    nodes, values, _ = jax.lax.while_loop(
        lambda carry: _turning(carry[1][inner]).any() & (carry[2] < _MOST_SCANS),
        again,
        (start, jax.vmap(margins)(start), jnp.ones((), int)),
    )
    return nodes, values


class _Search(NamedTuple):
    """`binding` is the margin that crosses zero at `place`, and `slope` is its slope there."""

    low: Roots
    high: Roots
    place: Roots
    step: Roots
    slope: Roots
    binding: Int[Array, "roots points"]
    done: Bool[Array, "roots points"]


def _roots(
    margins: Margins,
    low: Roots,
    high: Roots,
    guess: Roots,
    crossing: Bool[Array, "roots margins points"],
    falls: Bool[Array, "roots points"],
) -> _Search:
    """Of the least of the `crossing` margins, by Newton steps that fall back on bisection."""

    def middle(low: Roots, high: Roots) -> Roots:
        """Far from zero it is the geometric mean."""
        return low + (high - low) / (1 + jnp.sqrt((1 + jnp.abs(high)) / (1 + jnp.abs(low))))

    def advance(carry: tuple[_Search, Array]) -> tuple[_Search, Array]:
        (low, high, place, last, _, _, done), count = carry
        values, slopes = jax.jvp(jax.vmap(margins), (place,), (jnp.ones_like(place),))
        binding = jnp.where(crossing, values, jnp.inf).argmin(axis=1)
        value, slope = (_at(x, binding[:, None], 1)[:, 0] for x in (values, slopes))
        past, step = (value > 0) != falls, -value / slope
        low, high = jnp.where(past, low, place), jnp.where(past, place, high)
        tolerance = epsilon() ** 0.5 * (1 + jnp.abs(place))
        meets = (jnp.abs(step) <= tolerance) & jnp.isfinite(slope)
        inside = (low < place + step) & (place + step < high) & (jnp.abs(step) < jnp.abs(last) / 2)
        step = jnp.where(meets | inside, step, middle(low, high) - place)
        # A margin that jumps across zero has no slope there.
        slope, ends = jnp.where(meets, slope, jnp.inf), meets | (high - low <= tolerance)
        found = _Search(low, high, place + step, step, slope, binding, ends)
        return jax.tree.map(lambda old, new: jnp.where(done, old, new), carry[0], found), count + 1

    others = 2 * (high - low), jnp.full_like(low, jnp.inf), jnp.zeros(low.shape, int)
    guess = jnp.where((low < guess) & (guess < high), guess, middle(low, high))
    start = _Search(low, high, guess, *others, ~crossing.any(axis=1))
    return jax.lax.while_loop(
        lambda carry: ~carry[0].done.all() & (carry[1] < _MOST_STEPS),
        advance,
        (start, jnp.zeros((), int)),
    )[0]


def of_curves(margins: Margins, points: int, nodes: int, most: int) -> Intervals:
    """For any margins, on one line for each point. It keeps `most` crossings, an even number."""
    program = programs.trace(margins, jnp.zeros(points))
    fixed = program.without_slopes()
    places, values = _scanned(fixed, points, nodes)
    holds, valid = values > 0, ~jnp.isnan(values).any(axis=1)
    before, after = holds[:-1], holds[1:]
    possible = (before | after).all(axis=1) & valid[:-1] & valid[1:]
    # Between two nodes an interval may begin, and it may end: these events alternate.
    events = jnp.stack([possible & ~side.all(axis=1) for side in (before, after)], axis=1)
    events, starts = events.reshape(-1, points), jnp.repeat(places[:-1], 2, axis=0)
    stops, rank = jnp.repeat(places[1:], 2, axis=0), jnp.cumsum(events, axis=0)
    skipped = jnp.minimum((events & (stops < -_MATTERS)).sum(axis=0), rank[-1] - most)
    rank -= jnp.maximum(skipped, 0)[None]
    spoilt = (events & (rank > most) & (starts < _MATTERS)).any(axis=0)
    spoilt |= (~valid & (jnp.abs(places) < _MATTERS)).any(axis=0)

    kept = events[None] & (rank[None] == jnp.arange(1, most + 1)[:, None, None])
    event, exists = kept.argmax(axis=1), kept.any(axis=1)
    falls = event % 2 == 1
    low, high = _at(starts, event), _at(stops, event)
    left, right = (_at(side, event[:, None] // 2) for side in (values[:-1], values[1:]))
    crossing = exists[:, None] & ~(jnp.where(falls[:, None], right, left) > 0)
    # Beside an interval near the centre, a far crossing has too little mass to be searched for.
    has_near = (holds.all(axis=1) & (jnp.abs(places) < _MATTERS)).any()
    crossing &= ~(has_near & (jnp.abs(low + high) > _NEAR + _FAR[0] / 2))[:, None]
    share = jnp.where(crossing, left / (left - right), 0).max(axis=1)
    found = _roots(fixed, low, high, low + share * (high - low), crossing, falls)
    smooth = exists & jnp.isfinite(found.slope)

    def residual(place: Roots) -> Roots:
        binding = _at(jax.vmap(program)(place), found.binding[:, None], 1)[:, 0]
        return jnp.where(smooth, binding, 0)

    moving = implicit_root(residual, jnp.where(smooth, found.place, 0), found.slope, order=2)
    roots = jnp.where(smooth, moving, jnp.where(exists, found.place, UNBOUNDED))
    begins_inside = jnp.where(exists[0], falls[0], holds[len(holds) // 2].all(axis=0))
    ends = jnp.pad(roots, [(1, 2), (0, 0)], constant_values=[(-UNBOUNDED, UNBOUNDED), (0, 0)])
    ends = jnp.where(begins_inside[None], ends[:-1], ends[1:])
    return Intervals(ends[::2], ends[1::2], spoilt)
