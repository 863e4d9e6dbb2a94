"""Inequalities that a row puts on its normals, and the axes along which they are met in turn.

A choice must have beaten its rivals, and a top-coded wage must have passed its cap. Each such
inequality is a margin that must be positive.

The axes are ordered so that each margin is settled as early as can be. For linear margins they are
the Cholesky factor of Geweke, Hajivassiliou and Keane's simulator. A curved margin has different
slopes at different points, and takes as many axes as those span. Its last axis is the one along
which it rises fastest.
"""

import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxddc._estimation.criteria.measurements.normals import (
    Gaussian,
    Matrix,
    Normals,
    Vector,
    scattered,
    shortened,
    times,
)
from jaxddc._jax import programs
from jaxddc._jax.analyses.linearity import Form, forms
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
    """Returns whether a function is constant, linear or smooth, from its trace.

    The caller must know whether it is rough.
    """
    (form,) = forms(programs.trace(function, jnp.zeros(size)))
    return {Form.CONSTANT: Shape.CONSTANT, Form.LINEAR: Shape.LINEAR}.get(form, Shape.SMOOTH)


class Limit(NamedTuple):
    """Some inequalities. `margins` gives numbers that should be positive, and which of them count.

    With no `scale` the limit is hard: the integral is over the normals that satisfy it. Otherwise
    the integrand has a factor like a logistic function of margin / scale, and the limit only tells
    where to put the points. If they are linear, the margins span at most `rank` directions.
    """

    margins: Callable[[Normals], Margins]
    rank: int
    shape: Shape
    scale: Float[Array, ""] | None = None

    def length(self, size: int) -> int:
        """Returns the number of its margins, for so many normals."""
        return len(jax.eval_shape(self.margins, jnp.zeros(size))[0])


def margins_of(limits: Sequence[Limit], z: Normals) -> Margins:
    """Returns the margins of all the limits, and which count. One that does not count is 1."""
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
        """Returns the margins of all the limits at `z`, with their slopes."""
        slopes, (margins, counts) = jax.jacfwd(
            lambda z: ((found := margins_of(limits, z))[0], found), has_aux=True
        )(z)
        return cls(margins, slopes, counts)


def pushes(limits: Sequence[Limit], law: Gaussian) -> tuple[Float[Array, "margins size"], Vector]:
    """Returns roughly how far each margin moves the normals' mean, and a point near that mean.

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


class MarginSlopes(NamedTuple):
    """The slopes of each margin at some points.

    A part shorter than its `floor` is only rounding.
    """

    vectors: Float[Array, "margins points size"]
    floor: Float[Array, "margins points"]

    @classmethod
    def through(cls, slopes: Float[Array, "margins points size"], root: Matrix) -> "MarginSlopes":
        """Returns the slopes in the normals that `root` multiplies."""
        floor = jnp.sqrt(epsilon() * (jax.lax.stop_gradient(slopes) ** 2).sum(axis=-1))
        return cls(jax.vmap(lambda own: times(own, root))(slopes), floor)

    def along(self, axes: Matrix) -> Bool[Array, "margins size"]:
        """Returns whether each margin changes along each axis."""
        loads = jax.vmap(lambda own: times(own, axes))(self.vectors)
        return (jnp.abs(loads) > self.floor[..., None]).any(axis=1)

    def last_axis(self, axes: Matrix) -> Int[Array, " margins"]:
        """Returns the last axis along which each margin changes, where it is settled."""
        return jnp.where(self.along(axes), jnp.arange(len(axes))[None], 0).max(axis=1)

    def single_indices_first(self) -> "MarginSlopes":
        """Returns the margins reordered, with those first whose slopes are all parallel.

        Such a margin needs one axis, and should have it to itself.
        """
        first = self.vectors[:, :1]
        shares = (self.vectors * first).sum(axis=-1) / (first**2).sum(axis=-1)
        rest = jnp.linalg.norm(self.vectors - shares[..., None] * first, axis=-1)
        order = jnp.argsort((rest > self.floor).any(axis=1), stable=True)
        return MarginSlopes(self.vectors[order], self.floor[order])


def ordered_axes(groups: Sequence[MarginSlopes], size: int) -> Matrix:
    """Returns orthonormal axes in columns, by Gram and Schmidt's method on the margins' slopes.

    Axes that no margin needs come last.
    """
    if size == 1:
        return jnp.eye(1)
    groups = [*groups, MarginSlopes(scattered(size, size)[:, None], jnp.zeros((size, 1)))]
    vectors = jnp.concatenate([group.vectors.reshape(-1, size) for group in groups])
    floors = jnp.concatenate([group.floor.ravel() for group in groups])
    lengths = [len(own) for group in groups for own in np.empty(group.floor.shape)]
    margins = np.repeat(np.arange(len(lengths)), lengths)

    def add(carry: tuple[Array, ...], each: tuple[Vector, Array, Array]) -> tuple[tuple, None]:
        (rows, ranks, count), (vector, floor, margin) = carry, each
        for _ in range(2):
            vector -= times(rows.T, times(rows, vector))
        is_new = ((square := (vector**2).sum()) > floor**2) & (count < size)
        slot, unit = is_new & (jnp.arange(size) == count), vector / jnp.sqrt(square + ~is_new)
        rows = jnp.where(slot[:, None], unit[None], rows)
        return (rows, jnp.where(slot, margin * size - count, ranks), count + is_new), None

    start = jnp.zeros((size, size)), jnp.zeros(size, int), jnp.zeros((), int)
    rows, ranks, _ = jax.lax.scan(add, start, (vectors, floors, jnp.asarray(margins, int)))[0]
    return rows[jnp.argsort(ranks)].T
