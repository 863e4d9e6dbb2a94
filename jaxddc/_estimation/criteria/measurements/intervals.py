"""The intervals of a line on which several margins are positive, and normal draws within them.

For linear margins the ends have a closed form. For others a scan brackets the places where a sign
changes, Newton's method finds them, and the implicit function theorem gives them their derivatives
in whatever the margins close over. Masses and quantiles keep their digits however far out the
intervals lie.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float, Int

from jaxddc._jax import programs
from jaxddc._jax.trees import constant, epsilon, float_dtype
from jaxddc._model.composite import log_sum
from jaxddc._model.monotone import implicit_root

# This stands for infinity, whose derivatives would be NaN.
UNBOUNDED = 1e9
_LOG_ROOT = math.log(2 * math.pi) / 2

Ends = Float[Array, "intervals points"]
Each = Float[Array, " points"]


def _tail(x: Array) -> tuple[Array, Array]:
    """Returns log P(Z > x), and Mills' ratio of that probability to the density.

    Far out it uses the asymptotic series. JAX's `log_ndtr` and `ndtri` take logs that a CPU does
    not vectorise, at several times the cost.
    """
    is_far = x > (18.0 if float_dtype().itemsize == 8 else 7.0)
    far, near = jnp.where(is_far, x, 1), jnp.where(is_far, 0, jnp.maximum(x, -12))
    w = far**-2
    series = (1 + w * (-1 + w * (3 + w * (-15 + w * (105 - 945 * w))))) / far
    factor = jnp.where(is_far, series, erfc(near / math.sqrt(2)) / 2)
    log = jnp.log(factor) - jnp.where(is_far, far**2 / 2 + _LOG_ROOT, 0)
    return log, factor * jnp.where(is_far, 1, jnp.exp(near**2 / 2 + _LOG_ROOT))


def _exceeded_with(log_tail: Array) -> Array:
    """Returns the x with this log P(Z > x), from a Taylor series that also gives its derivatives.

    The series is about Abramowitz and Stegun's formula 26.2.23, which is right to 0.0005.
    """
    fixed = jnp.minimum(stop_gradient(log_tail), -4 * epsilon())
    is_negative = fixed > -math.log(2)
    t = jnp.sqrt(-2 * jnp.where(is_negative, jnp.log(1 - jnp.exp(fixed)), fixed))
    x = t - (2.515517 + t * (0.802853 + 0.010328 * t)) / (
        1 + t * (1.432788 + t * (0.189269 + 0.001308 * t))
    )
    x = jnp.where(is_negative, -x, x)
    reached, mills = _tail(x)
    slope, change = x * mills - 1, (fixed - reached) + (log_tail - stop_gradient(log_tail))
    third = slope**2 + mills * (mills + x * slope)
    return x - mills * change * (1 - change * (slope / 2 - change * third / 6))


def draw_within(lows: Ends, highs: Ends, level: Each, summed: Bool[Array, ""]) -> tuple[Each, Each]:
    """Returns the normal quantile at `level` within disjoint intervals, and the log of their mass.

    Where there are several, a point stands for the interval that it falls in, and its mass has the
    derivatives of that one, so that those of a weighted sum are unbiased. If the draws will not be
    used, ask for the masses to be `summed` instead. Without any mass, the draw is merely finite.
    """
    empty = highs <= lows
    lows, highs = jnp.where(empty, 0, lows), jnp.where(empty, 1, highs)
    # Only the upper tail keeps its digits.
    mirrored = lows + highs < 0
    inner = _tail(jnp.where(mirrored, -highs, lows))[0]
    gap = _tail(jnp.where(mirrored, -lows, highs))[0] - inner
    empty |= gap > -epsilon()
    inside = 1 - jnp.exp(jnp.where(empty, -1, jnp.maximum(gap, -80)))
    masses = jnp.where(empty, -jnp.inf, inner + jnp.log(inside))
    if len(lows) == 1:
        mass, mirrored, inner, inside = masses[0], mirrored[0], inner[0], inside[0]
    else:
        total = log_sum(masses)
        shares = stop_gradient(jnp.where(empty, 0, jnp.exp(masses - total[None])))
        ends = jnp.cumsum(shares, axis=0)
        place = (ends[:-1] < (level * ends[-1])[None]).sum(axis=0)
        own = place[None] == jnp.arange(len(lows))[:, None]
        mass, inner, inside, share, end = (
            jnp.where(own, x, 0).sum(axis=0) for x in (masses, inner, inside, shares, ends)
        )
        mirrored, share = (own & mirrored).any(axis=0), jnp.where(share > 0, share, 1)
        level = (level - (end - share)) / share
        mass = jnp.where(summed, total, mass - jnp.log(share))
    level = jnp.clip(jnp.where(mirrored, 1 - level, level), epsilon(), 1 - epsilon())
    x = _exceeded_with(inner + jnp.log(1 - level * inside))
    return jnp.where(mirrored, -x, x), mass


Margins = Callable[[Each], Float[Array, "margins points"]]
ScanNodes = Float[Array, "nodes points"]
Scanned = Float[Array, "nodes margins points"]
Roots = Float[Array, "roots points"]

# How far the scan reaches, in standard deviations: densely, and by single far nodes, since a sharp
# measurement can put a crossing very far out.
_NEAR, _FAR = 8.0, (40.0, 1e5)
# What happens beyond this has too little mass to spoil a result.
_MATTERS = 4.5
_MOST_SCANS, _MOST_STEPS = 3, 80


class Intervals(NamedTuple):
    """The intervals on each point's line, of which some may be empty.

    `spoilt` marks a line with a NaN, or with more crossings than are kept.
    """

    lows: Ends
    highs: Ends
    spoilt: Bool[Array, " points"]


def _at(values: Array, index: Int[Array, "roots points"], axis: int = 0) -> Array:
    return jnp.take_along_axis(values, index, axis)


def of_lines(
    offsets: Float[Array, "margins points"], slopes: Float[Array, " margins"]
) -> Intervals:
    """Returns the interval on which every `offset + slope * t` is positive. A slope may be 0."""
    slopes = slopes[:, None]
    roots = -offsets / jnp.where(slopes == 0, 1, slopes)
    fails = (slopes == 0) & (offsets <= 0)
    lows = jnp.where(slopes > 0, roots, jnp.where(fails, UNBOUNDED, -UNBOUNDED))
    highs = jnp.where(slopes < 0, roots, UNBOUNDED)
    # The derivative of `max` looks for entries that equal it, which rounding may defeat.
    low, high = _at(lows, lows.argmax(axis=0)[None]), _at(highs, highs.argmin(axis=0)[None])
    return Intervals(low, high, jnp.isnan(offsets + slopes).any(axis=0))


def _turning(values: Scanned) -> Bool[Array, "inner margins points"]:
    """Returns where a margin nears zero and turns back, so that it may cross twice unseen."""
    before, middle, after = values[:-2], values[1:-1], values[2:]
    left, right, square = before * middle, after * middle, middle**2
    return (jnp.minimum(left, right) > square) & (jnp.maximum(left, right) > 1.5 * square)


def _towards_turns(nodes: ScanNodes, values: Scanned) -> ScanNodes:
    """Returns the nodes, with the one nearest each turn moved to the vertex of a parabola.

    The parabola passes through that node and its neighbours.
    """
    places, turns = nodes[:, None], _turning(values)
    slopes, halfway = jnp.diff(values, axis=0) / jnp.diff(places, axis=0), places[1:] + places[:-1]
    turn = (halfway[:-1] - slopes[:-1] * jnp.diff(halfway, axis=0) / jnp.diff(slopes, axis=0)) / 2
    moved = jnp.where(turns & jnp.isfinite(turn), turn, -jnp.inf).max(axis=1)
    return nodes.at[1:-1].set(jnp.where(jnp.isfinite(moved), moved, nodes[1:-1]))


def _scanned(margins: Margins, points: int, count: int) -> tuple[ScanNodes, Scanned]:
    """Returns nodes along each line, moved towards any turns, and the margins there."""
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


class _RootBracket(NamedTuple):
    """The state of the search for each crossing, which lies between `low` and `high`.

    `binding` is the margin that crosses zero at `place`, and `slope` is its slope there.
    """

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
) -> _RootBracket:
    """Finds the zero of the least `crossing` margin, by Newton's method or else bisection."""

    def middle(low: Roots, high: Roots) -> Roots:
        """Returns a point between the two, which far from zero is their geometric mean."""
        return low + (high - low) / (1 + jnp.sqrt((1 + jnp.abs(high)) / (1 + jnp.abs(low))))

    def advance(carry: tuple[_RootBracket, Array]) -> tuple[_RootBracket, Array]:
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
        found = _RootBracket(low, high, place + step, step, slope, binding, ends)
        return jax.tree.map(lambda old, new: jnp.where(done, old, new), carry[0], found), count + 1

    others = 2 * (high - low), jnp.full_like(low, jnp.inf), jnp.zeros(low.shape, int)
    guess = jnp.where((low < guess) & (guess < high), guess, middle(low, high))
    start = _RootBracket(low, high, guess, *others, ~crossing.any(axis=1))
    return jax.lax.while_loop(
        lambda carry: ~carry[0].done.all() & (carry[1] < _MOST_STEPS),
        advance,
        (start, jnp.zeros((), int)),
    )[0]


def _in_any(marks: Bool[Array, "nodes margins points"]) -> Bool[Array, "nodes points"]:
    """Returns `any` over the margins, in a form that XLA fuses."""
    return functools.reduce(jnp.logical_or, jnp.unstack(marks, axis=1))


def _nearest(
    begins: Bool[Array, "cells points"], ends: Bool[Array, "cells points"], most: int
) -> tuple[Int[Array, "roots points"], Bool[Array, "roots points"], Bool[Array, "cells points"]]:
    """Returns the `most` crossings nearest the middle, which exist, and the cells of the rest.

    In the cell k between two nodes an interval may begin, and it may end. These crossings are
    numbered 2 k and 2 k + 1, and are returned in order.
    """
    count = 2 * len(begins)
    numbers = np.arange(count, dtype=np.int32)
    distances = count * np.abs(2 * numbers - count + 1) + numbers
    never = np.iinfo(np.int32).max
    first, second = (
        jnp.where(x, distances[k::2, None], never) for k, x in enumerate((begins, ends))
    )
    found = [jnp.full(begins.shape[1], -1, jnp.int32)]
    for _ in range(most):
        further = (jnp.where(x > found[-1][None], x, never) for x in (first, second))
        found.append(jnp.minimum(*further).min(axis=0))
    dropped = (begins & (first > found[-1][None])) | (ends & (second > found[-1][None]))
    events = jnp.sort(jnp.stack([jnp.where(x < never, x % count, count) for x in found[1:]]), 0)
    return events % count, events < count, dropped


def of_curves(margins: Margins, points: int, nodes: int, most: int) -> Intervals:
    """Returns the intervals on which any margins are all positive, on one line for each point.

    It scans so many `nodes`, and keeps `most` crossings, which is an even number.
    """
    program = programs.trace(margins, jnp.zeros(points))
    fixed = program.without_slopes()
    places, values = _scanned(fixed, points, nodes)
    holds, valid = values > 0, ~_in_any(jnp.isnan(values))
    inside, apart = ~_in_any(~holds), _in_any(~holds[:-1] & ~holds[1:])
    possible = ~apart & valid[:-1] & valid[1:]
    event, exists, dropped = _nearest(possible & ~inside[:-1], possible & ~inside[1:], most)
    is_near = jnp.abs(places) < _MATTERS
    spoilt = (~valid & is_near).any(axis=0) | (dropped & (is_near[:-1] | is_near[1:])).any(axis=0)

    cell, falls = event // 2, event % 2 == 1
    low, high = _at(places, cell), _at(places, cell + 1)
    left, right = _at(values, cell[:, None]), _at(values, cell[:, None] + 1)
    crossing = exists[:, None] & ~(jnp.where(falls[:, None], right, left) > 0)
    # Beside an interval near the centre, a far crossing has too little mass to be searched for.
    has_near = (inside & is_near).any()
    crossing &= ~(has_near & (jnp.abs(low + high) > _NEAR + _FAR[0] / 2))[:, None]
    share = jnp.where(crossing, left / (left - right), 0).max(axis=1)
    found = _roots(fixed, low, high, low + share * (high - low), crossing, falls)
    smooth = exists & jnp.isfinite(found.slope)

    def residual(place: Roots) -> Roots:
        binding = _at(jax.vmap(program)(place), found.binding[:, None], 1)[:, 0]
        return jnp.where(smooth, binding, 0)

    moving = implicit_root(residual, jnp.where(smooth, found.place, 0), found.slope, order=2)
    roots = jnp.where(smooth, moving, jnp.where(exists, found.place, UNBOUNDED))
    begins_inside = jnp.where(exists[0], falls[0], inside[len(inside) // 2])
    ends = jnp.pad(roots, [(1, 2), (0, 0)], constant_values=[(-UNBOUNDED, UNBOUNDED), (0, 0)])
    ends = jnp.where(begins_inside[None], ends[:-1], ends[1:])
    return Intervals(ends[::2], ends[1::2], spoilt)
