"""From a start to the nearest maximum: by Newton's steps, within a bracket once there is one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxddc._jax.operations.roots import Place
from jaxddc._jax.trees import epsilon, select
from jaxddc._numerics.loops import in_strides
from jaxddc._numerics.maximise.surface import (
    PeakKind,
    Scalar,
    Surface,
    inset,
    moved,
    offsets,
    resolution,
    slope,
)

# After so many steps, every third one halves the bracket or, with none, strides uphill.
_TRUSTED_STEPS = 8
# More than those strides take to cross the interval, and the halvings to close it.
_MOST_STEPS = 256
# Tangents meet next to a pole, which is no place to look.
_STEEPEST = 1e3
# Steps to look for a finite value, to either side of a start that has none.
_MOST_GROPING = 14


class Top(NamedTuple):
    """A local maximum: its place, how it is held in each coordinate, and its value."""

    place: Place
    kinds: tuple[Int[Array, ""], ...]
    value: Scalar


class _Probe(NamedTuple):
    """The function's value and two derivatives at `x`, along one coordinate.

    On a square, `rest` holds what was found there about the other coordinate.
    """

    x: Scalar
    value: Scalar
    slope: Scalar
    bend: Scalar
    rest: tuple[Array, ...] = ()


class _Ascent(NamedTuple):
    """A maximum lies between `best` and `other`, whose `x` is NaN until that is known."""

    best: _Probe
    other: _Probe
    trial: Scalar
    steps: Int[Array, ""]
    going: Bool[Array, ""]


def _newton(probe: _Probe) -> Scalar:
    """Returns Newton's step, -f'/f'', or an endless step uphill where f is not concave."""
    uphill = jnp.where(jnp.isnan(probe.slope), 0.5 - probe.x, probe.slope)
    concave = (probe.bend < 0) & jnp.isfinite(probe.bend + probe.slope)
    return jnp.where(concave, -probe.slope / probe.bend, jnp.where(uphill > 0, jnp.inf, -jnp.inf))


def _noise(probe: _Probe) -> Scalar:
    """Returns the change in the value that may be no more than rounding."""
    return max(epsilon() ** 0.8, 8 * epsilon()) * jnp.abs(probe.value)


def _is_fixed(best: _Probe) -> Bool[Array, ""]:
    """Returns whether the way uphill is barred by an end, or the function is flat."""
    step = _newton(best)
    on_end = jnp.where(step > 0, best.x >= 1 - inset(), best.x <= inset())
    return on_end | (jnp.abs(best.slope) + jnp.abs(best.bend) <= _noise(best))


def _is_level(best: _Probe) -> Bool[Array, ""]:
    """Returns whether one more Newton step leaves only rounding."""
    room = jnp.minimum(best.x, 1 - best.x)
    return jnp.abs(_newton(best)) <= 4 * epsilon() ** 0.5 * room + epsilon()


def _within(best: _Probe, other: _Probe, forced: Bool[Array, ""]) -> Scalar:
    """Returns the next trial within a bracket, which is its middle if that is `forced`.

    Otherwise it is Newton's point, or else where the two tangents meet, which closes in on a kink
    as fast.
    """
    gap = other.x - best.x
    newton = _newton(best) / gap
    meeting = (other.value - best.value - other.slope * gap) / ((best.slope - other.slope) * gap)
    sound = (other.slope * gap < 0) & (jnp.abs(other.slope) < _STEEPEST * jnp.abs(best.slope))
    least = resolution() / jnp.abs(gap)
    blur = least + _noise(best) / jnp.abs((best.slope - other.slope) * gap)
    share = jnp.where(sound & (meeting > -blur) & (meeting < 1), meeting, 0.5)
    share = jnp.where((newton > 0) & (newton < 0.999), newton, share)
    share = jnp.where(forced, 0.5, share)
    return best.x + gap * jnp.clip(share, least, 1 - least)


def _climb(
    probe: Callable[[Scalar, _Probe], _Probe],
    first: _Probe,
    radius: float,
    gropes: bool,
    loop: Callable[..., _Ascent] = in_strides,
) -> tuple[_Probe, _Probe, Int[Array, ""]]:
    """Returns the top along one coordinate, the other end of its bracket, and its kind.

    `first` holds the start. If the climb `gropes`, it looks around a start that has no finite
    value.
    """

    def step(state: _Ascent) -> _Ascent:
        best, found = state.best, probe(state.trial, state.best)
        found = found._replace(value=jnp.where(found.value < jnp.inf, found.value, -jnp.inf))
        better = (state.steps == 0) | (found.value > best.value - _noise(best))
        better |= jnp.isneginf(best.value) | (found.value == best.value)
        turns = (found.slope * (found.x - best.x) < 0) & (best.value > -jnp.inf)
        other = select(better, select(turns, best, state.other), found)
        best, steps = select(better, found, best), state.steps + 1
        reach = radius * steps.astype(float) ** 2
        forced, newton = (steps > _TRUSTED_STEPS) & (steps % 3 == 0), _newton(best)
        stride = jnp.where(forced, jnp.sign(newton) * reach, jnp.clip(newton, -reach, reach))
        trial = jnp.where(jnp.isnan(other.x), best.x + stride, _within(best, other, forced))
        closed_in = jnp.abs(other.x - best.x) <= 2.5 * resolution()
        going = ~(_is_fixed(best) | _is_level(best) | closed_in) & (steps < _MOST_STEPS)
        lost = jnp.isneginf(best.value)
        if gropes:
            trial = jnp.where(lost, first.x + jnp.where(steps % 2, reach, -reach) / 8, trial)
        going = jnp.where(lost, gropes & (steps < _MOST_GROPING), going)
        return _Ascent(best, other, jnp.clip(trial, inset(), 1 - inset()), steps, going)

    unknown = first._replace(x=jnp.full((), jnp.nan))
    start = _Ascent(first, unknown, first.x, jnp.zeros((), jnp.int32), jnp.ones((), bool))
    best, other = loop(lambda state: state.going, step, start)[:2]
    gap = other.x - best.x
    falls = best.value - other.value > 1e3 * jnp.abs(gap * best.slope) + 1e3 * _noise(best)
    kind = jnp.where(
        falls, jnp.where(gap > 0, PeakKind.JUMP_ABOVE, PeakKind.JUMP_BELOW), PeakKind.KINK
    )
    kind = jnp.where(_is_level(best), PeakKind.SMOOTH, kind)
    by_end = jnp.minimum(best.x, 1 - best.x) <= inset() + 4 * resolution()
    idle = jnp.isneginf(best.value) | ((jnp.isnan(gap) | by_end) & (kind != PeakKind.SMOOTH))
    kind = jnp.where(_is_fixed(best) | idle, PeakKind.FIXED, kind).astype(jnp.int32)
    top = jnp.clip(best.x + _newton(best), inset(), 1 - inset())
    return best._replace(x=jnp.where(kind == PeakKind.SMOOTH, top, best.x)), other, kind


def _unknown(x: Scalar, *rest: Array) -> _Probe:
    zero = jnp.zeros(())
    return _Probe(x, zero - jnp.inf, zero, zero, rest)


def _along(surface: Surface, place: Place, axis: int, then: int) -> tuple[Array, Array, Array]:
    """Returns the value, the slope in coordinate `axis`, and that slope's own in `then`."""
    (value, first), (_, second) = slope(lambda at: slope(surface.value, at, axis), place, then)
    return value, first, second


def _on_line(surface: Surface, start: Scalar, radius: float) -> Top:
    best, _, kind = _climb(
        lambda x, _: _Probe(x, *_along(surface, (x,), 0, 0)), _unknown(start), radius, False
    )
    return Top((best.x,), (kind,), best.value)


def _on_square(surface: Surface, start: Place, radius: float) -> Top:
    """Returns the top in two coordinates.

    The second is maximised at each trial of the first, so kinks may lie in any direction.
    """
    zero = jnp.zeros(())

    def outer(x: Scalar, near: _Probe) -> _Probe:
        def inner(y: Scalar, last: _Probe) -> _Probe:
            _, across, bend = _along(surface, (x, y), 0, 0)
            twist = _along(surface, (x, y), 1, 0)[2]
            return _Probe(y, *_along(surface, (x, y), 1, 1), (across, bend, twist))

        guess = jnp.clip(near.rest[0] + near.rest[1] * (x - near.x), inset(), 1 - inset())
        best, other, kind = _climb(inner, _unknown(guess, zero, zero, zero), radius, surface.jumps)
        across, bend, twist = best.rest
        # How the second coordinate's best value moves with the first.
        drift = jnp.where(kind == PeakKind.SMOOTH, -twist / best.bend, 0)
        ridge = (other.rest[0] - across) / (best.slope - other.slope)
        drift = jnp.where(kind == PeakKind.KINK, ridge, drift)
        if surface.jumps:
            place, step = (x, best.x), offsets((kind, kind))[1]
            margin = surface.threshold(moved(place, 1, step), moved(place, 1, -step))
            edge = -slope(margin, place, 0)[1] / slope(margin, place, 1)[1]
            drift = jnp.where(kind > PeakKind.KINK, edge, drift)
        drift = jnp.where(jnp.isfinite(drift), drift, 0)
        bend += drift * (2 * twist + drift * best.bend)
        return _Probe(x, best.value, across + drift * best.slope, bend, (best.x, drift, kind, x))

    first = _unknown(start[0], start[1], zero, jnp.zeros((), jnp.int32), start[0])
    # Each of these turns is a whole climb, which is too long to write out several times.
    best, _, kind = _climb(outer, first, radius, False, jax.lax.while_loop)
    y, drift, inner_kind, tried = best.rest
    # The last Newton step was not tried, and could carry the second coordinate over its jump.
    x = jnp.where(inner_kind > PeakKind.KINK, tried, best.x)
    y = jnp.clip(y + drift * (x - tried), inset(), 1 - inset())
    return Top((x, y), (kind, inner_kind), best.value)


def climb(surface: Surface, start: Place, radius: float) -> Top:
    """Returns the local maximum that is reached from a start. `radius` limits the first step."""
    if surface.dimensions == 1:
        return _on_line(surface, start[0], radius)
    return _on_square(surface, start, radius)
