"""Inequalities that a row puts on its shocks: the choice beat its rivals, a wage passed its cap."""

import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxddc._estimation.criteria.measurements.normals import (
    Gaussian,
    Normals,
    Vector,
    shortened,
    times,
)
from jaxddc._jax import programs
from jaxddc._jax.linearity import Form, forms
from jaxddc._jax.trees import epsilon

Margins = tuple[Float[Array, " margins"], Bool[Array, " margins"]]

_SWEEPS = 4
# The standard deviation of the normal law that is nearest to a standard logistic one.
AS_NORMAL = 1.7


class Shape(enum.IntEnum):
    """How margins depend on the normals."""

    CONSTANT = 0
    LINEAR = 1
    SMOOTH = 2
    # With kinks or jumps, so that slopes at a few points do not show what they depend on.
    ROUGH = 3


def shape_of(function: Callable[[Vector], Array], size: int) -> Shape:
    """From its trace, for a function that is not rough."""
    (form,) = forms(programs.trace(function, jnp.zeros(size)))
    return {Form.CONSTANT: Shape.CONSTANT, Form.LINEAR: Shape.LINEAR}.get(form, Shape.SMOOTH)


class Limit(NamedTuple):
    """`margins` gives numbers that should be positive, and which of them count.

    With no `scale` the limit is hard: the integral is over the normals that satisfy it. Otherwise
    the integrand has a factor like a logistic function of margin / scale, and the limit only tells
    where to put the points. If they are linear, the margins span at most `rank` directions.
    """

    margins: Callable[[Normals], Margins]
    rank: int
    shape: Shape
    scale: Float[Array, ""] | None = None

    def length(self, size: int) -> int:
        return len(jax.eval_shape(self.margins, jnp.zeros(size))[0])


def margins_of(limits: Sequence[Limit], z: Normals) -> Margins:
    """Of all the limits together. A margin that does not count is 1."""
    found = zip(*(limit.margins(z) for limit in limits), strict=True)
    margins, counts = map(jnp.concatenate, found)
    return jnp.where(counts, margins, 1), counts


class Tangent(NamedTuple):
    """Margins at a point, with their slopes in the normals there."""

    margins: Float[Array, "*points margins"]
    slopes: Float[Array, "*points margins size"]
    counts: Bool[Array, "*points margins"]

    @classmethod
    def at(cls, limits: Sequence[Limit], z: Vector) -> "Tangent":
        slopes, (margins, counts) = jax.jacfwd(
            lambda z: ((found := margins_of(limits, z))[0], found), has_aux=True
        )(z)
        return cls(margins, slopes, counts)


def pushes(limits: Sequence[Limit], law: Gaussian) -> tuple[Float[Array, "margins size"], Vector]:
    """Roughly how far each margin moves the mean of the law's normals, and a point near that mean.

    Each in turn pushes the mean as a truncation would, as in expectation propagation.
    """
    size, is_linear = len(law.mean), all(limit.shape <= Shape.LINEAR for limit in limits)
    scales = jnp.concatenate(
        [jnp.full(x.length(size), 0.0 if x.scale is None else x.scale) for x in limits]
    )

    def sweep(carry: tuple[Array, Vector], _: None) -> tuple[tuple[Array, Vector], None]:
        earlier, point = carry
        margins, slopes, counts = Tangent.at(limits, law.at(point))

        def push(mean: Vector, limit: tuple[Array, ...]) -> tuple[Vector, Vector]:
            earlier, margin, slope, counts, scale = limit
            variance = (slope**2).sum() + (AS_NORMAL * scale) ** 2 + epsilon() * margin**2
            spread = jnp.sqrt(jnp.where(variance > 0, variance, 1))
            behind = -(margin + (slope * (mean - earlier - point)).sum()) / spread
            # Near the inverse Mills ratio. A logit's tail tilts by no more than 1 / scale.
            tilt = jax.nn.softplus(2 * behind + 1) / (2 * spread)
            own = jnp.where(counts, tilt / jnp.sqrt(1 + (tilt * scale) ** 2), 0) * slope
            return mean - earlier + own, own

        each = earlier, margins, times(slopes, law.root), counts, scales
        mean, found = jax.lax.scan(push, earlier.sum(axis=0), each)
        length = (times(law.root, mean - point) ** 2).sum()
        return (found, mean if is_linear else point + shortened(mean - point, length)), None

    start = jnp.zeros((len(scales), size)), jnp.zeros(size)
    return jax.lax.scan(sweep, start, length=_SWEEPS)[0]
