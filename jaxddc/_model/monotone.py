"""Inverts a weakly monotone function of one number, with derivatives.

The function may have flat stretches and jumps, as a cap or a rounding has. Bisection finds where it
passes a level, and the implicit function theorem says how that place moves with the parameters.
This gives a transformed law its density, and a law with only a quantile function its tails.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from jaxddc._jax import programs
from jaxddc._jax.analyses.switches import is_smooth, switches
from jaxddc._jax.trees import constant, epsilon, float_dtype

Scalar = Float[Array, ""]
Function = Callable[[Scalar], Scalar]

# The relative error of a number that was stored in single precision, or with seven digits.
DATA_ROUNDING = 5e-7

_TAIL_LEVELS = np.array([0, 1e-12, 1e-8, 1e-5, 1e-3, 1e-2])
# In multiples of the distance between the outermost quantiles.
_FAR_STEPS = np.array([0.25, 1, 4, 32, 1e3, 1e8, 1e24])


def probe_levels() -> Float[Array, " probes"]:
    """Returns the probabilities at whose quantiles a function must be monotone."""
    levels = np.concatenate([_TAIL_LEVELS, np.arange(1, 32) / 32, 1 - _TAIL_LEVELS[::-1]])
    return constant(np.clip(levels, epsilon(), 1 - epsilon()))


def slope_of(function: Function, x: Array) -> Array:
    """Returns the derivative at `x` of a function of one number."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def implicit_root(residual: Function, root: Array, slope: Array, order: int = 3) -> Array:
    """Returns `root`, with the derivatives that keep `residual` constant there.

    `slope` is the residual's derivative in the root, so that

        d root = -(d residual in the parameters) / slope.

    Each step of the chord method from the root makes one more order of derivatives exact.
    """
    root, slope = stop_gradient((root, slope))
    for _ in range(order):
        change = residual(root)
        root = root - (change - stop_gradient(change)) / slope
    return root


def _bisect(
    is_reached: Callable[[Scalar], Array], low: Scalar, high: Scalar
) -> tuple[Array, Array]:
    """Returns the neighbouring floats between which `is_reached` turns true.

    It halves the count of floats in the interval, so a root of any magnitude gets all its digits.
    """
    bits = 8 * float_dtype().itemsize
    integer = np.dtype(f"int{bits}")

    def mirrored(rank: Array) -> Array:
        return jnp.where(rank < 0, rank ^ integer.type(np.iinfo(integer).max), rank)

    def to_float(rank: Array) -> Array:
        return jax.lax.bitcast_convert_type(mirrored(rank), float_dtype())

    def halve(_: int, ends: tuple[Array, ...]) -> tuple[Array, ...]:
        middle = (ends[0] >> 1) + (ends[1] >> 1) + (ends[0] & ends[1] & 1)
        reached = is_reached(to_float(middle))
        return jnp.where(reached, ends[0], middle), jnp.where(reached, middle, ends[1])

    start = tuple(mirrored(jax.lax.bitcast_convert_type(x, integer)) for x in (low, high))
    ends = jax.lax.fori_loop(0, bits, halve, start)
    return to_float(ends[0]), to_float(ends[1])


class Preimage(NamedTuple):
    """The arguments from `low` to `high` at which a function takes a value.

    Off a flat stretch, both are the one root, and `log_slope` is the log of the absolute slope
    there. A stretch may be infinite. If the value is not `possible`, the rest are finite stand-ins.
    """

    possible: Bool[Array, ""]
    on_atom: Bool[Array, ""]
    low: Scalar
    high: Scalar
    log_slope: Scalar


class _Crossing(NamedTuple):
    """The floats on either side of a level. `beyond` is -1 or 1 if no probe lies on that side."""

    before: Array
    after: Array
    beyond: Array


class Monotone:
    """A function that is ready to be inverted over the support of a law.

    The law is given by its `ends` and its quantiles at `probe_levels`. The function `is_valid` if
    it is monotone across those, and it is followed further out for as long as it stays so. `sign`
    is 1 if it rises and -1 if it falls.
    """

    def __init__(
        self, function: Function, quantiles: Float[Array, " probes"], ends: tuple[Array, Array]
    ) -> None:
        self._quantiles, self._ends = quantiles, ends = stop_gradient((quantiles, ends))
        self._centre, self._spread = quantiles[len(quantiles) // 2], quantiles[-1] - quantiles[0]
        self._program = programs.trace(function, self._centre)
        self._fixed = self._program.without_slopes()
        self.is_smooth = is_smooth(self._program)

        far, steps = len(_FAR_STEPS), self._spread * constant(_FAR_STEPS)
        probes = jnp.concatenate([quantiles[0] - steps[::-1], quantiles, quantiles[-1] + steps])
        largest = jnp.finfo(float_dtype()).max / 4
        probes = jnp.clip(probes, jnp.maximum(ends[0], -largest), jnp.minimum(ends[1], largest))
        images = jax.vmap(self._fixed)(probes)
        rise = images[-far - 1] - images[far]
        self._is_constant = rise == 0
        rise = jnp.where(self._is_constant, jnp.nansum(jnp.sign(jnp.diff(images))), rise)
        self.sign = jnp.where(rise < 0, -1.0, 1.0).astype(float)
        images = self.sign * images

        slack = 8 * epsilon() * jnp.minimum(jnp.abs(images[1:]), jnp.abs(images[:-1]))
        in_order = (images[1:] >= images[:-1]) | (images[:-1] - images[1:] <= slack)
        self.is_valid = in_order[far:-far].all()
        first = far - jnp.cumprod(in_order[:far][::-1]).sum()
        last = len(probes) - far - 1 + jnp.cumprod(in_order[-far:]).sum()
        kept = jnp.clip(jnp.arange(len(probes)), first, last)
        self._probes, self._images = probes[kept], images[kept]

    def _rising(self, x: Scalar) -> Scalar:
        """Returns the function times its sign, which rises."""
        return self.sign * self._program(x)

    def _rising_fixed(self, x: Scalar) -> Scalar:
        """Returns `_rising` with no derivatives in the parameters."""
        return self.sign * self._fixed(x)

    def has_flat_stretch(self) -> Bool[Array, ""]:
        """Returns whether it is flat at a probe between the quantiles 0.001 and 0.999."""
        if self.is_smooth:
            return self._is_constant
        slopes = jax.vmap(functools.partial(slope_of, self._fixed))(self._quantiles[4:-4])
        return (slopes == 0).any()

    def _crossing(self, level: Scalar) -> _Crossing:
        """Returns the floats between which the rising function first reaches a level."""
        level, count = stop_gradient(level), len(self._probes)
        below = (self._images < level).sum()
        ends = self._probes[jnp.maximum(below - 1, 0)], self._probes[jnp.minimum(below, count - 1)]
        before, after = _bisect(lambda x: self._rising_fixed(x) >= level, *ends)
        return _Crossing(before, after, jnp.where(below == 0, -1, below == count))

    def _step(self, x: Scalar) -> Scalar:
        """Returns a distance from `x` that is tiny, but too long for rounding to undo."""
        room = jnp.minimum(x - self._ends[0], self._ends[1] - x)
        scale = jnp.minimum(jnp.maximum(jnp.abs(x), self._spread / 16), room)
        return jnp.maximum(epsilon() ** (2 / 3) * scale, 2 * epsilon() * jnp.abs(x))

    def _edge(self, level: Scalar, upward: Array) -> Scalar:
        """Returns the least x at which the rising function is at least `level`, with derivatives.

        If not `upward`, it is the greatest x at which the function is at most `level`.
        """
        direction = jnp.where(upward, 1, -1)
        tie = 8 * epsilon() * jnp.abs(level) + jnp.finfo(float_dtype()).tiny
        crossing = self._crossing(level - direction * tie)
        edge = jnp.where(crossing.beyond == 0, crossing.after, self._centre)
        outer, inner = (edge + side * direction * self._step(edge) for side in (-1, 1))

        def margins(x: Scalar) -> Float[Array, " margins"]:
            gap = self._rising(x) - level
            own = [] if self.is_smooth else [switches(self._program, x).margins]
            return jnp.concatenate([gap[None], *own])

        # At a kink, the function just outside stays at the level. At a jump, a margin stays put.
        slopes, cause = stop_gradient(slope_of(margins, outer)), jnp.zeros((), int)
        usable = jnp.isfinite(slopes) & (slopes != 0)
        if not self.is_smooth:
            steepest = jnp.maximum(slopes[0], slope_of(self._rising_fixed, inner))
            rise = jnp.abs(self._rising_fixed(inner) - self._rising_fixed(outer))
            jumps = rise > 4 * (steepest * jnp.abs(inner - outer) + stop_gradient(tie))
            turns = switches(self._fixed, outer).outcomes != switches(self._fixed, inner).outcomes
            usable &= jnp.concatenate([~jumps[None], jumps & turns])
            cause = jnp.argmax(usable)
        slope = jnp.where(usable[cause], slopes[cause], jnp.inf)
        moved = implicit_root(lambda x: margins(x)[cause], outer, slope)
        edge += jnp.where(usable[cause], moved - stop_gradient(moved), 0)
        return jnp.where(crossing.beyond == 0, edge, jnp.where(crossing.beyond < 0, -1, 1) * np.inf)

    def tail(self, value: Scalar, upper: Array) -> tuple[Scalar, Bool[Array, ""]]:
        """Returns the arguments whose images are at least `value` or, if not `upper`, at most it.

        They are given as an edge, which may be infinite, and whether they lie above it.
        """
        upward = upper ^ (self.sign < 0)
        return self._edge(self.sign * value, upward), upward

    def _flat_point(self, level: Scalar, near: _Crossing) -> tuple[Scalar, Bool[Array, ""]]:
        """Returns a point on the flat stretch that is at `level`, and whether there is one."""
        start, stop = near.after[0], near.before[2]
        inset = jnp.minimum((stop - start) / 2, self._spread / 16)
        middle = jnp.clip(self._centre, start + inset, stop - inset)
        points = jnp.stack([middle, near.before[1], near.after[1]])
        images, slopes = jax.jvp(jax.vmap(self._rising_fixed), (points,), (jnp.ones_like(points),))
        gaps = jnp.abs(images - level)
        gaps = jnp.where((slopes == 0) & (gaps <= _rounding(level)), gaps, jnp.inf)
        found = jnp.isfinite(gaps.min())
        return jnp.where(found, points[gaps.argmin()], self._centre), found

    def preimage(self, value: Scalar) -> Preimage:
        """Returns the arguments that give a value, to within rounding on a flat stretch."""
        level = self.sign * jnp.where(jnp.isfinite(value), value, 0)
        fixed = stop_gradient(level)
        if self.is_smooth:
            root = self._crossing(fixed).after
            is_near = jnp.abs(self._rising_fixed(self._centre) - fixed) <= _rounding(fixed)
            on_atom = self._is_constant & is_near
            low, high = jnp.array([-jnp.inf, jnp.inf])
        else:
            near = jax.vmap(self._crossing)(fixed + _rounding(fixed) * jnp.arange(-1.0, 2))
            root, (point, on_atom) = near.after[1], self._flat_point(fixed, near)
            low, high = jax.vmap(self._edge, (None, 0))(
                self._rising(point), jnp.array([True, False])
            )
        image, slope = jax.jvp(self._rising_fixed, (root,), (jnp.ones_like(root),))
        meets = jnp.abs(image - fixed) <= _rounding(fixed) + slope * self._step(root)
        is_root = meets & (slope > 0) & jnp.isfinite(slope) & ~on_atom
        root = implicit_root(
            lambda x: self._rising(x) - level,
            jnp.where(is_root, root, self._centre),
            jnp.where(is_root, slope, jnp.inf),
        )
        return Preimage(
            (on_atom | is_root) & jnp.isfinite(value),
            on_atom,
            jnp.where(on_atom, low, root),
            jnp.where(on_atom, high, root),
            jnp.log(jnp.where(is_root, slope_of(self._rising, root), 1)),
        )


def _rounding(value: Array) -> Array:
    return DATA_ROUNDING * jnp.abs(value) + jnp.finfo(float_dtype()).tiny


# The exp-sinh rule on the positive numbers, which suits both light and heavy tails.
_STEP = 1 / 10
_GRID = np.arange(-35, 36) * _STEP
_DISTANCES = np.exp(np.pi / 2 * np.sinh(_GRID))
_LOG_WEIGHTS = np.log(_STEP * np.pi / 2 * np.cosh(_GRID) * _DISTANCES)


def _log_integral(log_density: Function, x: Scalar, upper: Array) -> Scalar:
    """Returns the log of a density's integral beyond `x`, or NaN unless the density falls there.

    The rule's distances are scaled by the length over which the density falls by a factor of e.
    """
    outward = jnp.where(upper, 1, -1)
    decay = stop_gradient(-outward * slope_of(log_density, x))
    falls = (decay > 0) & jnp.isfinite(decay)
    length = 1 / jnp.where(falls, decay, 1)
    distances = outward * length * constant(_DISTANCES)
    # Points that add nothing are evaluated at `x`, so that their derivatives are finite.
    counts = stop_gradient(jax.vmap(log_density)(x + distances) - log_density(x)) > -200
    logs = jax.vmap(log_density)(x + jnp.where(counts, distances, 0)) + constant(_LOG_WEIGHTS)
    total = jax.nn.logsumexp(jnp.where(counts | ~counts.any(), logs, -jnp.inf))
    return jnp.where(falls & counts.any(), total + jnp.log(length), jnp.nan)


def log_tail_by_quantile(
    quantile: Function, log_density: Function, x: Scalar, upper: Array
) -> Scalar:
    """Returns log P(X >= x) if `upper`, else log P(X <= x), from a law's quantile function Q.

    P(X <= x) is the u with Q(u) = x. Far in a tail, where a probability next to 1 has few digits
    left, the density is integrated instead.
    """
    levels = probe_levels()
    inverse = Monotone(quantile, levels, (levels[0], levels[-1]))
    edge, above = inverse.tail(x, upper)
    mass = jnp.where(jnp.isinf(edge), edge > 0, edge)
    mass = jnp.where(above, 1 - mass, mass)
    logs = jnp.where(mass > 0, jnp.log(jnp.where(mass > 0, mass, 1)), -jnp.inf)
    is_far = (mass < epsilon() ** (1 / 3)) & jnp.isfinite(stop_gradient(log_density(x)))
    median = stop_gradient(quantile(levels[len(levels) // 2]))
    far = _log_integral(log_density, jnp.where(is_far, x, median), upper)
    # Where the support ends short, the rule is rough and the inverse is the better of the two.
    disagree = jnp.abs(jnp.exp(far) - mass) > 64 * epsilon()
    logs = jnp.where(is_far & jnp.isfinite(far) & ~disagree, far, logs)
    return jnp.where(inverse.is_valid, logs, jnp.nan)
