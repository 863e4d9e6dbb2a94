"""Each row's own points for an integral over standard normals.

Points that all rows shared would add up their errors. These are shifted at random for each row,
so that every row's sum is unbiased and the errors average out.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, Int

from jaxddc._bellman.rules import Sobol, Stream
from jaxddc._estimation.criteria.selection.normals import Matrix, Vector, log_standard, times

_BITS = 23
# By dimension, the most standard deviations that an even grid reaches.
_REACH = {1: 7.0, 2: 6.0}
# No short vector of a square grid points this way, so none lies along the choice's edge.
_GOLDEN_ANGLE = math.atan((5**0.5 - 1) / 2)

Points = tuple[Float[Array, "size n"], Float[Array, " n"]]


def own_points(stream: Stream, size: int, row: Int[Array, ""]) -> Points:
    """The points and the logs of their weights. An even grid is best in one or two dimensions."""
    assert isinstance(stream.rule, Sobol)
    key = jax.random.fold_in(jax.random.fold_in(stream.rule.key, stream.number + 1), row)
    if size not in _REACH:
        cells = (stream.uniforms(size).T * 2**_BITS).astype(jnp.uint32)
        shifted = cells ^ (jax.random.bits(key, (size, 1), jnp.uint32) >> (32 - _BITS))
        normals = ndtri((shifted.astype(float) + 0.5) / 2**_BITS)
        return normals, jnp.full(stream.rule.n, -math.log(stream.rule.n))
    count = max(2, round(stream.rule.n ** (1 / size)))
    # This reach makes the error from the tails as small as that from the spacing.
    spacing = 2 * min(_REACH[size], math.sqrt(math.pi * count)) / count
    grid = np.indices((count,) * size).reshape(size, -1) - count / 2
    normals = spacing * (grid + jax.random.uniform(key, (size, 1), float))
    return normals, log_standard(normals) + size * math.log(spacing)


def rotation(direction: Vector) -> Matrix:
    """It turns the points so that they are spread most evenly along a direction."""
    if (size := len(direction)) == 1:
        return jnp.eye(1)
    generic = np.sin(np.arange(1.0, size + 1) ** 2)
    generic /= np.linalg.norm(generic)
    direction = direction + 1e-3 * generic
    x = direction / jnp.sqrt((direction**2).sum())
    if size == 2:
        a, b = math.cos(_GOLDEN_ANGLE), math.sin(_GOLDEN_ANGLE)
        cos, sin = a * x[0] - b * x[1], b * x[0] + a * x[1]
        return jnp.array([[cos, -sin], [sin, cos]])

    def reflection(mirror: Array) -> Array:
        return jnp.eye(size) - 2 * jnp.outer(mirror, mirror) / (mirror**2).sum()

    # By way of a direction that no model has, since a reflection onto the opposite is singular.
    first = reflection(jnp.asarray(generic + np.eye(size)[0], float))
    return times(reflection(x + generic), first)
