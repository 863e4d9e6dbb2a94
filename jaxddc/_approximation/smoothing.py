"""The scale of the smooth max, from the spread of the payoffs and the number of draws."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxddc._approximation.integration import Integration, MonteCarlo
from jaxddc._jax.trees import epsilon
from jaxddc._model.taste import Blocks

# The smooth max is a logistic kernel on the gap between two payoffs. Its bias is of the order of
# the scale squared, and it cuts the variance of a probability by the order of the scale over N.
# So the best scale for independent draws falls as N^(-1/3). Even points have less noise to cut.
# A normal gap would ask for 0.7 times that; less leaves room for the bias that values pass on.
_RANDOM, _EVEN = (0.6, -1 / 3), (0.6, -1 / 2)


def bandwidth(
    rule: Integration, utility: Blocks, is_open: Blocks, weights: Float[Array, "*points nodes"]
) -> Float[Array, " points"]:
    """Returns the scale of the smooth max at each point, for `smoothing="auto"`.

    It is a share of the standard deviation, over the shocks, of the gap between two open payoffs.
    """
    payoffs, weights = jnp.concatenate(utility), jnp.atleast_2d(weights)[None]
    counted = (jnp.concatenate(is_open) & jnp.isfinite(payoffs)).all(axis=-1, keepdims=True)
    payoffs, count = (
        jnp.where(counted, payoffs, 0),
        jnp.maximum(counted.sum(axis=0), 2).astype(float),
    )
    surprises = payoffs - (weights * payoffs).sum(axis=-1, keepdims=True)
    spread = (surprises**2).sum(axis=0) - surprises.sum(axis=0) ** 2 / count
    variance = 2 * (weights[0] * spread).sum(axis=-1) / (count[:, 0] - 1)
    share, rate = _RANDOM if isinstance(rule, MonteCarlo) else _EVEN
    return share * weights.shape[-1] ** rate * jnp.sqrt(jnp.maximum(variance, epsilon() ** 2))
