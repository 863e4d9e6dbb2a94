"""The likelihood of a draw that ends on a bound when it would go beyond it.

This is the likelihood of censored data. For one coordinate with the density p, it is

    P(X <= low) at x = low,    p(x) between the bounds,    P(X >= high) at x = high.
"""

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Float

from jaxddc._jax.trees import is_traced
from jaxddc._model.composite import (
    Categorical,
    Likelihood,
    Transformed,
    likelihood_of,
    log_mixed,
    pieces,
)
from jaxddc._model.distributions import (
    Distribution,
    LocationScale,
    MultivariateNormal,
    as_floats,
    log_tail,
)
from jaxddc._model.monotone import DATA_ROUNDING
from jaxddc._model.normal_tails import conditioned, log_orthant


def _sides(x: Array, low: Array, high: Array) -> Array:
    """Returns -1 on the lower bound, 1 on the upper one, and 0 between them."""
    width = jnp.where(jnp.isfinite(high - low), high - low, jnp.inf)

    def slack(bound: Array) -> Array:
        rounding = DATA_ROUNDING * jnp.abs(bound) + jnp.where(jnp.isinf(width), 0, 1e-12 * width)
        return jnp.where(jnp.isfinite(bound), jnp.minimum(rounding, 1e-3 * width), 0)

    return jnp.where(x <= low + slack(low), -1, x >= high - slack(high))


def _of_scalar(law: Distribution, x: Array, side: Array) -> Likelihood:
    """Returns a scalar law's density between the bounds, and its tail's mass on one."""
    # Each branch is evaluated at the median where the other counts, to keep its slopes finite.
    median = stop_gradient(as_floats(law.from_uniform(jnp.full(law.uniform_shape, 0.5))))
    inside = likelihood_of(law, jnp.where(side == 0, x, median))
    tail = log_tail(law, jnp.where(side == 0, median, x), side > 0)
    return Likelihood(jnp.where(side == 0, inside.log, tail), (side == 0) * inside.densities)


def _of_joint_normal(law: MultivariateNormal, x: Array, sides: Array) -> Likelihood:
    """Returns the density of the entries within bounds, times the others' mass given those."""
    inside, mean, cov = conditioned(law.mean, law.cov, x, sides == 0)
    tail = log_orthant(sides * (x - mean), cov * jnp.outer(sides, sides), sides != 0)
    return Likelihood(inside + tail, (sides == 0).sum())


def _of_transformed_vector(law: Transformed, x: Array, sides: Array) -> Likelihood:
    """Returns the likelihood of a transformed vector, by taking it back to its base's units."""
    roots = law.preimage(x)
    signs = jnp.stack([law.entries(k).direction() for k in range(len(x))])
    found = _of_density(law.flattened().base, roots.low, sides * signs.astype(int))
    change = jnp.where(sides == 0, roots.log_slope, 0 * roots.log_slope).sum()
    return found._replace(log=jnp.where(roots.possible.all(), found.log, -jnp.inf) - change)


def _of_density(law: Distribution, x: Array, sides: Array) -> Likelihood:
    """Returns the censored likelihood under a law that is neither discrete nor a mixture."""
    if not x.ndim:
        return _of_scalar(law, x, sides)
    if isinstance(law, MultivariateNormal):
        return _of_joint_normal(law, x, sides)
    if isinstance(law, LocationScale):
        each = [_of_scalar(law.entries(k), x[k], sides[k]) for k in range(len(x))]
        return Likelihood(*(jnp.stack(parts).sum() for parts in zip(*each, strict=True)))
    if isinstance(law, Transformed) and law.acts_by_entry():
        return _of_transformed_vector(law, x, sides)
    inside = likelihood_of(law, x)
    return inside._replace(log=jnp.where(sides.any(), jnp.nan, inside.log))


def clipped_log_density(
    law: Distribution, x: ArrayLike, low: ArrayLike, high: ArrayLike
) -> Float[Array, ""]:
    """Returns the log likelihood that a draw, once it is clipped to `low` and `high`, equals `x`.

    Between the bounds this is the law's log density. On a bound, to within the rounding of data in
    single precision, it is the log of the mass at or beyond that bound. The bounds may be infinite,
    and are vectors for a joint law.

    It is NaN where that mass cannot be had: on a bound of a user's own joint law, and with more
    than four coordinates of a joint normal law on bounds at once.
    """
    if not is_traced((low, high)) and np.isinf(low).all() and np.isinf(high).all():
        return law.log_density(x)
    x = as_floats(x)
    low, high = (jnp.broadcast_to(as_floats(bound), x.shape) for bound in (low, high))
    sides = _sides(x, low, high)
    x = jnp.where(sides < 0, low, jnp.where(sides > 0, high, x))

    def of_piece(piece: Distribution) -> Likelihood:
        if not piece.discrete:
            return _of_density(piece, x, sides)
        values, weights = piece.quadrature(1)
        return likelihood_of(Categorical(weights, jnp.clip(values, low[None], high[None])), x)

    return log_mixed([(share, of_piece(piece)) for share, piece in pieces(law)])
