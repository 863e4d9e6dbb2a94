"""The standard normal law within intervals: their mass and its quantiles, however far out."""

import math

import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array, Bool, Float

from jaxddc._model.composite import log_sum
from jaxddc._support.trees import epsilon, float_dtype

# It stands for infinity, whose derivatives would be NaN.
UNBOUNDED = 1e9
_LOG_ROOT = math.log(2 * math.pi) / 2

Ends = Float[Array, "intervals points"]
Each = Float[Array, " points"]


def _log_tail(x: Array) -> Array:
    """log P(Z > x), at a third of the cost of `log_ndtr`. Far out it takes Mills' series."""
    is_far = x > (18.0 if float_dtype().itemsize == 8 else 7.0)
    far, near = jnp.where(is_far, x, 1), jnp.where(is_far, 0, jnp.maximum(x, -12))
    w = far**-2
    mills = (1 + w * (-1 + w * (3 + w * (-15 + w * (105 - 945 * w))))) / far
    factor = jnp.where(is_far, mills, erfc(near / math.sqrt(2)) / 2)
    return jnp.log(factor) - jnp.where(is_far, far**2 / 2 + _LOG_ROOT, 0)


def _exceeded_with(log_tail: Array) -> Array:
    """The inverse of `_log_tail`. Its first three derivatives come from its Taylor series."""
    fixed = jnp.minimum(stop_gradient(log_tail), -epsilon())
    is_far = fixed < math.log(jnp.finfo(float_dtype()).tiny) + 8
    twice = jnp.where(is_far, -2 * (fixed + _LOG_ROOT), 9)
    far = jnp.sqrt(twice - jnp.log(twice) * (1 - 1 / twice) - 2 / twice)
    x = jnp.where(is_far, far, -ndtri(jnp.exp(fixed)))
    mills = jnp.where(is_far, (1 - far**-2) / far, jnp.exp(fixed + x**2 / 2 + _LOG_ROOT))
    slope, change = x * mills - 1, log_tail - stop_gradient(log_tail)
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
    inner = _log_tail(jnp.where(mirrored, -highs, lows))
    gap = _log_tail(jnp.where(mirrored, -lows, highs)) - inner
    empty |= gap >= 0
    inside = -jnp.expm1(jnp.where(empty, -1, gap))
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
    x = _exceeded_with(inner + jnp.log1p(-level * inside))
    return jnp.where(mirrored, -x, x), mass
