"""Each row's own points for an integral over standard normals.

Points that all rows shared would add up their errors. These are shifted at random for each row,
so that every row's sum is unbiased and the errors average out. The log of that sum is too low by
half its relative variance, which would not average out; so that is estimated and added back.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, Int

from jaxddc._approximation.integration import Sobol, Stream
from jaxddc._estimation.criteria.measurements.normals import Matrix, Vector, log_standard, times
from jaxddc._jax.devices import once
from jaxddc._jax.trees import constant
from jaxddc._model.composite import log_sum

_BITS = 23
# By dimension, the most standard deviations that an even grid reaches.
_REACH = {1: 7.0, 2: 6.0}
# No short vector of a square grid points this way, so none lies along a limit.
_COS, _SIN = (f(math.atan((5**0.5 - 1) / 2)) for f in (math.cos, math.sin))


class RowPoints(NamedTuple):
    """One row's points, which come in independent `sets` of equal size.

    `levels` are the `normals` as uniforms.
    """

    normals: Float[Array, "dimensions points"]
    levels: Float[Array, "dimensions points"]
    log_weights: Float[Array, " points"]
    sets: int

    def log_sums(self, logs: Float[Array, " points"]) -> Float[Array, " sets"]:
        """Returns the log of the sum of the terms in each set."""
        return log_sum(logs.reshape(self.sets, -1), axis=1)


def own_points(stream: Stream | None, size: int, row: Int[Array, ""]) -> RowPoints:
    """Returns the points of one row, in `size` dimensions.

    They are an even grid in one or two dimensions, where that is best, and Sobol points beyond.
    """
    if not size:
        return RowPoints(jnp.zeros((0, 1)), jnp.zeros((0, 1)), jnp.zeros(1), 1)
    assert stream is not None and isinstance(stream.rule, Sobol)
    key = jax.random.fold_in(jax.random.fold_in(stream.rule.key, stream.number + 1), row)
    if size not in _REACH:
        half = stream.rule.n // 2
        cells = (stream.uniforms(size)[:half].T * 2**_BITS).astype(jnp.uint32)
        shifted = cells[:, None] ^ (jax.random.bits(key, (size, 2, 1), jnp.uint32) >> (32 - _BITS))
        levels = once((shifted.astype(float) + 0.5) / 2**_BITS).reshape(size, -1)
        return RowPoints(once(ndtri(levels)), levels, jnp.full(2 * half, -math.log(half)), 2)
    count = max(2, round(stream.rule.n ** (1 / size)))
    # This reach makes the error from the tails as small as that from the spacing.
    spacing = 2 * min(_REACH[size], math.sqrt(math.pi * count)) / count
    grid = np.indices((count,) * size).reshape(size, -1) - count / 2
    normals = spacing * (constant(grid) + jax.random.uniform(key, (size, 1), float))
    if size == 2:
        normals = times(jnp.array([[_COS, -_SIN], [_SIN, _COS]]), normals)
    return RowPoints(normals, ndtr(normals), log_standard(normals) + size * math.log(spacing), 1)


def log_of_mean(logs: Float[Array, " sets"]) -> Float[Array, ""]:
    """Returns the log of an integral, from the logs of one or two independent estimates of it.

    For estimates a and b, ((a - b) / (a + b))^2 estimates the relative variance of their mean. Half
    of it is added, which removes the log's bias.
    """
    if len(logs) == 1:
        return logs[0]
    total = log_sum(logs)
    shares = jnp.exp(logs - jnp.where(jnp.isneginf(total), 0, total))
    return total - math.log(2) + (shares[0] - shares[1]) ** 2 / 2


def rotation(direction: Vector) -> Matrix:
    """Returns a rotation that turns the first axis towards a direction.

    Points are spread most evenly along that axis.
    """
    if (size := len(direction)) == 1:
        return jnp.eye(1)
    generic = np.sin(np.arange(1.0, size + 1) ** 2)
    generic /= np.linalg.norm(generic)
    direction = direction + 1e-3 * generic
    x = direction / jnp.sqrt((direction**2).sum())
    if size == 2:
        return jnp.array([[x[0], -x[1]], [x[1], x[0]]])

    def reflection(mirror: Array) -> Array:
        return jnp.eye(size) - 2 * jnp.outer(mirror, mirror) / (mirror**2).sum()

    # By way of a direction that no model has, since a reflection onto the opposite is singular.
    first = reflection(jnp.asarray(generic + np.eye(size)[0], float))
    return times(reflection(x + generic), first)
