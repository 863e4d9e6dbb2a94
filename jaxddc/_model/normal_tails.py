"""Conditions a joint normal law on some coordinates, and finds the mass of others beyond limits."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax.lax import stop_gradient
from jax.scipy.special import log_ndtr, logsumexp, ndtri
from jaxtyping import Array, Bool, Float

from jaxddc._jax.trees import constant, epsilon
from jaxddc._numerics.linalg import cholesky

Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]

# Nodes for each dimension of the integral, which has one less than there are limits.
_NODES = {1: 49, 2: 25, 3: 15}
MOST_LIMITS = max(_NODES) + 1
# A standard normal exceeds this with a probability of 1, to all digits.
_NO_LIMIT = -30.0


def _log_density(z: Array) -> Array:
    return -0.5 * (z**2 + math.log(2 * math.pi))


def conditioned(
    mean: Vector, cov: Matrix, x: Vector, known: Bool[Array | np.ndarray, " n"]
) -> tuple[Float[Array, ""], Vector, Matrix]:
    """Returns the log density of the `known` entries, and the mean and covariance given them.

    The entries are conditioned on one at a time. For the entry k,

        mean <- mean + cov[:, k] (x[k] - mean[k]) / cov[k, k]
        cov  <- cov - cov[:, k] cov[k, :] / cov[k, k].
    """
    total, cov = jnp.zeros(()), (cov + cov.T) / 2
    for k in range(len(mean)):
        if isinstance(known, np.ndarray) and not known[k]:
            continue
        deviation = jnp.sqrt(cov[k, k])
        z = jnp.where(known[k], x[k] - mean[k], 0) / deviation
        loading = jnp.where(known[k], cov[:, k] / deviation, 0)
        total += jnp.where(known[k], _log_density(z) - jnp.log(deviation), 0)
        mean, cov = mean + loading * z, cov - jnp.outer(loading, loading)
    return total, mean, cov


@functools.cache
def _tanh_sinh(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the logs of the nodes and weights of the tanh-sinh rule on (0, 1).

    Its nodes are sigmoid(pi sinh(t)) for evenly spaced t, so it copes with singularities at the
    ends.
    """
    grid = np.linspace(-1, 1, count) * min(3.2, 0.85 * math.log(count))
    logits = np.pi * np.sinh(grid)
    log_nodes = -np.logaddexp(0, -logits)
    weights = np.cosh(grid) * np.exp(2 * log_nodes - logits)
    return log_nodes, np.log(weights / weights.sum())


def _exceeded_with(log_mass: Array) -> Array:
    """Returns the z with log P(Z > z) = `log_mass` for a standard normal, even far in the tail."""
    fixed = jnp.minimum(stop_gradient(log_mass), -(epsilon() ** 2))
    near = jnp.where(
        fixed > -0.5, ndtri(-jnp.expm1(fixed)), -ndtri(jnp.exp(jnp.maximum(fixed, -60)))
    )
    twice = -2 * jnp.minimum(fixed, -60) - math.log(2 * math.pi)
    far = jnp.sqrt(twice)
    for _ in range(4):  # Mills' ratio is (1 - 1/z**2 + 3/z**4 - 15/z**6 + ...) / z.
        w = far**-2
        far = jnp.sqrt(twice + jnp.log(w) + 2 * jnp.log1p(w * (-1 + w * (3 + w * (105 * w - 15)))))
    z = jnp.where(fixed > -60, near, far)
    # A Taylor series in a step of zero supplies three orders of derivatives.
    hazard = jnp.exp(_log_density(z) - fixed)
    step, excess = (log_mass - stop_gradient(log_mass)) / hazard, hazard - z
    third = (hazard * excess - 1 - 2 * excess**2) / 6
    return z - step * (1 + step * (excess / 2 - step * third))


def _by_quadrature(limits: Vector, cov: Matrix) -> Float[Array, ""]:
    """Returns log P(Z >= limits) for Z normal about zero, by Genz's (1992) method on a fixed rule.

    With Z = L e for the Cholesky factor L, each e_k must exceed a limit that depends on the earlier
    ones. The probability is the mean of the product of those tails' masses, where each earlier e_k
    is integrated over its own tail.
    """
    factor, rest, total = cholesky(cov), limits[:, None], jnp.zeros(1)
    for k in range(len(limits)):
        log_mass = log_ndtr(-rest[0] / factor[k, k])
        total += log_mass
        if k + 1 < len(limits):
            log_nodes, log_weights = map(constant, _tanh_sinh(_NODES[len(limits) - 1]))
            z = _exceeded_with(log_mass[:, None] + log_nodes[None])
            rest = rest[1:, :, None] - factor[k + 1 :, k, None, None] * z[None]
            rest = rest.reshape(len(rest), -1)
            total = (total[:, None] + log_weights[None]).ravel()
    return logsumexp(total)


def log_orthant(limits: Vector, cov: Matrix, limited: Bool[Array, " n"]) -> Float[Array, ""]:
    """Returns log P(Z_k >= limits[k] for each k that is `limited`), for Z normal about zero.

    It is NaN with more than `MOST_LIMITS` limits.
    """
    own, both = jnp.eye(len(limits), dtype=bool), limited[:, None] & limited[None, :]
    cov = jnp.where(both, cov, own)
    limits = jnp.where(limited, limits, _NO_LIMIT)
    # The rule is most accurate with the least likely coordinate first.
    rank = jnp.where(limited, -limits / jnp.sqrt(jnp.diagonal(cov)), jnp.inf)
    order = jnp.argsort(stop_gradient(rank))

    def of_first(count: int) -> Array:
        return _by_quadrature(limits[order[:count]], cov[order[:count]][:, order[:count]])

    if len(limits) <= 2:
        return of_first(2)
    # More than two limits are rare and dear, so rows under `vmap` pay only if one has them.
    found = jax.lax.cond(
        unvmap_any(limited.sum() > 2),
        jax.checkpoint(lambda: of_first(MOST_LIMITS)),
        lambda: of_first(2),
    )
    return jnp.where(limited.sum() <= MOST_LIMITS, found, jnp.nan)
