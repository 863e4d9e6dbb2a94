"""Normal laws of the latent shocks, conditioned on what was measured."""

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
    """A product with a tiny matrix, written so that XLA fuses it."""
    return sum(  # type: ignore[return-value]
        matrix[:, k].reshape(-1, *[1] * (vectors.ndim - 1)) * vectors[k][None]
        for k in range(len(vectors))
    )


def affine(shift: Vector, matrix: Matrix, entries: Sequence[Array]) -> list[Array]:
    """Number by number: a short last axis would keep XLA from vectorising over points."""
    rows = zip(shift, matrix, strict=True)
    return [sum(map(jnp.multiply, row, entries), start) for start, row in rows]


def scattered(count: int, size: int) -> Float[Array, "count size"]:
    """Fixed points, spread like standard normals, that no model has any reason to single out."""
    return constant(np.random.default_rng(7).normal(size=(count, size)))


def shortened(move: Vector, length: Array) -> Vector:
    """A move that is smoothly held to a few standard deviations. `length` is its square."""
    return move / (1 + (length / _LONGEST_STEP**2) ** 2) ** 0.25


def log_standard(normals: Float[Array, "size ..."]) -> Array:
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
        return self.mean.reshape(-1, *[1] * (normals.ndim - 1)) + times(self.root, normals)

    def moved(self, shift: Vector, rotation: Matrix) -> "Gaussian":
        """With `shift + rotation @ normals` for its normals."""
        root, inverse = times(self.root, rotation), times(rotation.T, self.inverse)
        return Gaussian(self.at(shift), root, inverse, self.log_volume)

    def of(self, inner: "Gaussian") -> "Gaussian":
        """With normals that have another law."""
        root, inverse = times(self.root, inner.root), times(inner.inverse, self.inverse)
        return Gaussian(self.at(inner.mean), root, inverse, self.log_volume + inner.log_volume)

    def log_density(self, points: Float[Array, "size n"]) -> Float[Array, " n"]:
        return log_standard(times(self.inverse, points - self.mean[:, None])) - self.log_volume


def conditioned(
    surprises: Surprises, point: Vector, widening: float | Array = 1.0
) -> tuple[Gaussian, Array]:
    """Standard normals given the measurements, taken as linear about a point; and their density.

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
    """Half steps of Gauss and Newton. Their number is fixed, so the result is smooth in theta."""

    def step(point: Vector, _: None) -> tuple[Vector, None]:
        move = conditioned(surprises, point)[0].mean - point
        return point + shortened(move, (move**2).sum()) / 2, None

    return jax.lax.scan(step, start, length=_SEARCH_STEPS)[0]
