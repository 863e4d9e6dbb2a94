"""The tails of a law that is known only by its quantile function and its density."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from jaxddc._jax.trees import constant, epsilon
from jaxddc._model.monotone import Function, Monotone, Scalar, probe_levels, slope_of

# The exp-sinh rule on the positive numbers, which suits both light and heavy tails.
_STEP = 1 / 10
_GRID = np.arange(-35, 36) * _STEP
_DISTANCES = np.exp(np.pi / 2 * np.sinh(_GRID))
_LOG_WEIGHTS = np.log(_STEP * np.pi / 2 * np.cosh(_GRID) * _DISTANCES)


def _log_integral(log_density: Function, x: Scalar, upper: Array) -> Scalar:
    """The log of the density's integral beyond `x`; NaN unless the density falls there."""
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
    """log P(X >= x) if `upper`, else log P(X <= x).

    The mass is found by inverting the quantile function. Far in a tail, where a probability next
    to 1 has few digits left, the density is integrated instead.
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
