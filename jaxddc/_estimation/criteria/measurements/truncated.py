"""The standard normal law within intervals: their mass and its quantiles, however far out."""

import math

import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float

from jaxddc._jax.trees import epsilon, float_dtype
from jaxddc._model.composite import log_sum

# It stands for infinity, whose derivatives would be NaN.
UNBOUNDED = 1e9
_LOG_ROOT = math.log(2 * math.pi) / 2

Ends = Float[Array, "intervals points"]
Each = Float[Array, " points"]


def _tail(x: Array) -> tuple[Array, Array]:
    """log P(Z > x), and Mills' ratio of that probability to the density. Far out, by its series.

    JAX's `log_ndtr` and `ndtri` take logs that a CPU does not vectorise, at several times the cost.
    """
    is_far = x > (18.0 if float_dtype().itemsize == 8 else 7.0)
    far, near = jnp.where(is_far, x, 1), jnp.where(is_far, 0, jnp.maximum(x, -12))
    w = far**-2
    series = (1 + w * (-1 + w * (3 + w * (-15 + w * (105 - 945 * w))))) / far
    factor = jnp.where(is_far, series, erfc(near / math.sqrt(2)) / 2)
    log = jnp.log(factor) - jnp.where(is_far, far**2 / 2 + _LOG_ROOT, 0)
    return log, factor * jnp.where(is_far, 1, jnp.exp(near**2 / 2 + _LOG_ROOT))


def _exceeded_with(log_tail: Array) -> Array:
    """The x with this log P(Z > x), from a Taylor series that also gives its derivatives.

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
    """The quantile at `level` of the law within disjoint intervals, and the log of their mass.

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
