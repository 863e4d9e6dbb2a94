"""Normal laws of the latent shocks: conditioned on what was seen, and moved towards the choice."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Vector = Float[Array, " size"]
Matrix = Float[Array, "size size"]
Normals = Vector | Sequence[Float[Array, ""]]
# From the normals to each measurement's surprise (seen less expected) and noise.
Surprises = Callable[[Vector], tuple[Float[Array, " seen"], Float[Array, " seen"]]]

_SEARCH_STEPS, _LONGEST_STEP = 14, 3.0
_SWEEPS = 3
# The variance of the normal law that is nearest to a standard logistic one.
_AS_NORMAL = 2.9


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
        return point + move / (2 * (1 + ((move**2).sum() / _LONGEST_STEP**2) ** 2) ** 0.25), None

    return jax.lax.scan(step, start, length=_SEARCH_STEPS)[0]


def towards_choice(
    leads: Callable[[Vector], tuple[Float[Array, " choices"], Bool[Array, " choices"]]],
    size: int,
    scale: Float[Array, ""],
) -> Vector:
    """Roughly the mean of standard normals, given that the choice beat its rivals.

    `leads` gives its lead over each choice, and which are rivals. Each rival in turn pushes the
    mean as a truncation would, as in expectation propagation.
    """

    def sweep(pushes: Float[Array, "choices size"], _: None) -> tuple[Array, None]:
        point = pushes.sum(axis=0)
        slopes, found = jax.jacfwd(lambda z: ((own := leads(z))[0], own), has_aux=True)(point)

        def push(mean: Vector, rival: tuple[Array, ...]) -> tuple[Vector, Vector]:
            earlier, slope, lead, counts = rival
            spread = jnp.sqrt((slope**2).sum() + _AS_NORMAL * scale**2)
            behind = -(lead + (slope * (mean - earlier - point)).sum()) / spread
            # Near the inverse Mills ratio. A logit's tail tilts by no more than 1 / scale.
            tilt = jax.nn.softplus(2 * behind + 1) / (2 * spread)
            own = jnp.where(counts, tilt / jnp.sqrt(1 + (tilt * scale) ** 2), 0) * slope
            return mean - earlier + own, own

        return jax.lax.scan(push, point, (pushes, slopes, *found))[1], None

    count = len(jax.eval_shape(leads, jnp.zeros(size))[0])
    return jax.lax.scan(sweep, jnp.zeros((count, size)), length=_SWEEPS)[0].sum(axis=0)
