"""Normal laws of a row's latent normals, conditioned on what was measured.

A law is held by a root of its covariance, which stays accurate when a measurement has little noise
or none.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxddc._jax.trees import constant

Vector = Float[Array, " size"]
Matrix = Float[Array, "size size"]
Normals = Vector | Sequence[Float[Array, ""]]
# From the normals to each measurement's surprise (seen less expected) and noise.
Surprises = Callable[[Vector], tuple[Float[Array, " seen"], Float[Array, " seen"]]]

_SEARCH_STEPS, _LONGEST_STEP = 14, 3.0


def times(matrix: Array, vectors: Array) -> Array:
    """Returns a product with a tiny matrix, written so that XLA fuses it."""
    return sum(  # type: ignore[return-value]
        matrix[:, k].reshape(-1, *[1] * (vectors.ndim - 1)) * vectors[k][None]
        for k in range(len(vectors))
    )


def affine(shift: Vector, matrix: Matrix, entries: Sequence[Array]) -> list[Array]:
    """Returns `shift + matrix @ entries`, as a list.

    A short last axis would keep XLA from vectorising over points.
    """
    rows = zip(shift, matrix, strict=True)
    return [sum(map(jnp.multiply, row, entries), start) for start, row in rows]


def scattered(count: int, size: int) -> Float[Array, "count size"]:
    """Returns fixed points of no special meaning, spread like standard normals."""
    return constant(np.random.default_rng(7).normal(size=(count, size)))


def shortened(move: Vector, length: Array) -> Vector:
    """Returns a move that is smoothly held to a few standard deviations. `length` is its square."""
    return move / (1 + (length / _LONGEST_STEP**2) ** 2) ** 0.25


def log_standard(normals: Float[Array, "size ..."]) -> Array:
    """Returns the log density of independent standard normals, which lie along the first axis."""
    return -0.5 * sum((z**2 for z in normals), jnp.asarray(len(normals) * math.log(2 * math.pi)))


class Gaussian(NamedTuple):
    """The law of `mean + root @ normals`. With no noise it is singular, and has no density."""

    mean: Vector
    root: Matrix
    inverse: Matrix
    log_volume: Float[Array, ""]

    @classmethod
    def standard(cls, size: int) -> "Gaussian":
        return cls(jnp.zeros(size), jnp.eye(size), jnp.eye(size), jnp.zeros(()))

    def at(self, normals: Float[Array, "size ..."]) -> Array:
        """Returns the values that these standard normals map to."""
        return self.mean.reshape(-1, *[1] * (normals.ndim - 1)) + times(self.root, normals)

    def moved(self, shift: Vector, rotation: Matrix) -> "Gaussian":
        """Returns the law with `shift + rotation @ normals` in place of its normals."""
        root, inverse = times(self.root, rotation), times(rotation.T, self.inverse)
        return Gaussian(self.at(shift), root, inverse, self.log_volume)

    def of(self, inner: "Gaussian") -> "Gaussian":
        """Returns the law when its normals themselves have the law `inner`."""
        root, inverse = times(self.root, inner.root), times(inner.inverse, self.inverse)
        return Gaussian(self.at(inner.mean), root, inverse, self.log_volume + inner.log_volume)

    def log_density(self, points: Float[Array, "size n"]) -> Float[Array, " n"]:
        return log_standard(times(self.inverse, points - self.mean[:, None])) - self.log_volume


def conditioned(
    surprises: Surprises, point: Vector, widening: float | Array = 1.0
) -> tuple[Gaussian, Array]:
    """Returns the law of standard normals given the measurements, and those measurements' density.

    The measurements are taken as linear about `point`, and their noise is multiplied by `widening`.
    Potter's (1963) update of the root is exact however small the noise is.
    """
    slopes, (gaps, noises) = jax.jacfwd(
        lambda z: ((found := surprises(z))[0], found), has_aux=True
    )(point)
    (mean, root, inverse, log_volume), total = Gaussian.standard(len(point)), jnp.zeros(())
    for slope, gap, noise in zip(slopes, gaps, widening * noises, strict=True):
        loads = -times(root.T, slope)
        spread, gain = jnp.sqrt((loads**2).sum() + noise**2), times(root, loads)
        left = (gap + (slope * (mean - point)).sum()) / spread
        total += log_standard(left[None]) - jnp.log(spread)
        mean = mean + gain * left / spread
        root = root - jnp.outer(gain, loads) / (spread * (spread + noise))
        some = jnp.where(noise > 0, noise, 1)
        inverse = inverse + jnp.outer(loads, times(inverse.T, loads)) / (some * (spread + noise))
        log_volume += jnp.log(some / spread)
    return Gaussian(mean, root, inverse, log_volume), total


def most_likely(surprises: Surprises, start: Vector) -> Vector:
    """Returns a mode of the normals given the measurements, by half steps of Gauss and Newton.

    The number of steps is fixed, so that the result is smooth in theta.
    """

    def step(point: Vector, _: None) -> tuple[Vector, None]:
        move = conditioned(surprises, point)[0].mean - point
        return point + shortened(move, (move**2).sum()) / 2, None

    return jax.lax.scan(step, start, length=_SEARCH_STEPS)[0]
