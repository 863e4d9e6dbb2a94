"""Weighted points for an integral over the normals that a row's limits allow.

The axes are taken in turn. Along each, the limits that no later axis affects leave some intervals.
A point is put within those and weighted by their mass, so the sum is smooth in the parameters
although the limits are steps. Each axis is also tilted towards the limits that are still to come,
as Botev (2017) does, so that rare choices come out as well as common ones.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxddc._estimation.criteria.measurements.edges import Edges, Planes, Sharpness
from jaxddc._estimation.criteria.measurements.intervals import (
    Each,
    Intervals,
    draw_within,
    of_curves,
    of_lines,
)
from jaxddc._estimation.criteria.measurements.limits import (
    Limit,
    MarginSlopes,
    Shape,
    Tangent,
    margins_of,
    ordered_axes,
    pushes,
)
from jaxddc._estimation.criteria.measurements.normals import (
    Gaussian,
    Matrix,
    Vector,
    scattered,
    times,
)
from jaxddc._estimation.criteria.measurements.points import RowPoints, rotation

Coordinates = Float[Array, "size points"]

# By the number of normals: the nodes that scan a line, and the crossings that are kept.
_SCANS, _SCANS_BEYOND = {1: (48, 6), 2: (20, 4)}, (10, 2)


class WeightedPoints(NamedTuple):
    """The points `shift + axes @ coordinates`, whose weighted sum stands for a standard normal."""

    shift: Vector
    axes: Matrix
    coordinates: Coordinates
    log_weights: Each


@dataclasses.dataclass(frozen=True)
class Region:
    """The limits on a row's normals, sorted by how the points treat them.

    Attributes:
        size: The number of normals.
        hard: The limits that every point must satisfy.
        edged: The soft limits that points follow closely.
        pulling: The soft limits that only shift the points.
        weighed: Whether the integrand depends on anything but the limits. If not, axes that no
            limit depends on need no points.
    """

    size: int
    hard: list[Limit]
    edged: list[Limit]
    pulling: list[Limit]
    weighed: bool

    @property
    def _limits(self) -> list[Limit]:
        return [*self.hard, *self.edged, *self.pulling]

    @property
    def _hard_shape(self) -> Shape:
        return max((limit.shape for limit in self.hard), default=Shape.CONSTANT)

    @property
    def _axes(self) -> int:
        """The number of axes that the integrand depends on."""
        if self.weighed or any(limit.shape > Shape.LINEAR for limit in self._limits):
            return self.size
        return min(self.size, sum(limit.rank for limit in self._limits))

    @property
    def _ends_exactly(self) -> bool:
        """Whether the last axis gives its mass, and needs no point."""
        return bool(self.hard) and not (self.weighed or self.edged or self.pulling)

    @property
    def dimensions(self) -> int:
        """The dimensions of the points that it needs. With none, the integral is exact."""
        return self._axes - self._ends_exactly

    @property
    def searches(self) -> bool:
        """Whether each point costs a search for crossings."""
        return self._hard_shape > Shape.LINEAR

    @property
    def is_sequential(self) -> bool:
        """Whether points are placed axis by axis, or merely shifted."""
        return bool(self.hard or self.edged)

    def draws(self, law: Gaussian, points: RowPoints) -> WeightedPoints:
        """Returns weighted points within the limits, in the normals that generate `law`."""
        if self.is_sequential:
            return self._in_turn(law, points)
        normals = jnp.pad(points.normals, [(0, self.size - len(points.normals)), (0, 0)])
        if not self.pulling:
            return WeightedPoints(
                jnp.zeros(self.size), jnp.eye(self.size), normals, points.log_weights
            )
        shift = pushes(self.pulling, law)[0].sum(axis=0)
        axes = rotation(shift)
        tilt = times(times(axes.T, shift)[None], normals)[0] + (shift**2).sum() / 2
        return WeightedPoints(shift, axes, normals, points.log_weights - tilt)

    def _hard_slopes(self, law: Gaussian, centre: Vector) -> MarginSlopes:
        """Returns the hard margins' slopes, at enough points to show all that they depend on."""
        offsets = jnp.zeros((1, self.size))
        if self._hard_shape is Shape.SMOOTH and self.size > 1:
            first, *others = scattered(2 + self.size // 2, self.size)
            offsets = jnp.stack([first / 64, *others, *(-x for x in others)])
        tangents = jax.vmap(lambda x: Tangent.at(self.hard, law.at(centre) + x))(offsets)
        slopes = jnp.where(jnp.isfinite(tangents.slopes), tangents.slopes, 0)
        return MarginSlopes.through(slopes.swapaxes(0, 1), law.root)

    def _intervals(
        self, law: Gaussian, coordinates: Coordinates, number: Array, settled: Array, varies: Array
    ) -> Intervals:
        """Returns the intervals along one axis that satisfy the hard margins `settled` on it."""
        direction = law.root[:, number]
        if not self.searches:
            margins, slopes, _ = Tangent.at(self.hard, law.mean)
            offsets = margins[:, None] + times(times(slopes, law.root), coordinates)
            slopes = jnp.where(settled & varies[:, number], times(slopes, direction), 0)
            return of_lines(jnp.where(settled[:, None], offsets, 1), slopes)
        start = law.at(coordinates)

        def along(t: Each) -> Array:
            z = [x + slope * t for x, slope in zip(start, direction, strict=True)]
            margins = jax.vmap(lambda z: margins_of(self.hard, z)[0], out_axes=1)(z)
            return jnp.where(settled[:, None], margins, 1)

        size = min(self.size, 2) if self._hard_shape is Shape.ROUGH else self.size
        return of_curves(along, start.shape[1], *_SCANS.get(size, _SCANS_BEYOND))

    def _in_turn(self, law: Gaussian, points: RowPoints) -> WeightedPoints:
        """Chooses the axes and their tilts, and then places the points along each in turn."""
        size, count, numbers = self.size, len(points.log_weights), jnp.arange(self.size)
        count_hard = sum(limit.length(size) for limit in self.hard)
        moves, centre = jnp.zeros((count_hard, size)), jnp.zeros(size)
        if self.dimensions:
            moves, centre = pushes(self._limits, law)
        groups, planes, edges = [], None, None
        if self.hard:
            slopes = self._hard_slopes(law, centre)
            groups.append(slopes.single_indices_first())
        if self._hard_shape is Shape.ROUGH:
            # Any margin may depend on any axis, so all are settled on the one that favours them.
            rising = (moves.sum(axis=0) + 1e-3 * scattered(1, size))[None]
            spanning = jnp.concatenate([rising, scattered(size + 1, size)[None, 1:]], axis=1)
            groups = [MarginSlopes.through(spanning, jnp.eye(size))]
        if self.edged:
            each = [Planes.of(limit, law) for limit in self.edged]
            planes = jax.tree.map(lambda *parts: jnp.concatenate(parts), *each)
            groups.append(planes.slopes)
        axes = ordered_axes(groups, size)
        moves, turned = times(moves, axes), law.moved(jnp.zeros(size), axes)

        # A margin's push tilts the axes before its own, and that too unless it makes an edge there.
        tilts = moves[count_hard:].sum(axis=0)
        if self.hard:
            last, varies = slopes.last_axis(axes), slopes.along(axes)
            last = jnp.full_like(last, size - 1) if self._hard_shape is Shape.ROUGH else last
            tilts += jnp.where(numbers[None] < last[:, None], moves[:count_hard], 0).sum(axis=0)
        if planes is not None:
            soft = moves[count_hard:][: len(planes.offsets)]
            sharpness = Sharpness.of(planes, axes, soft)
            edged = numbers[None] == sharpness.axis[:, None]
            tilts -= jnp.where(edged, sharpness.degree[:, None] ** 8 * soft, 0).sum(axis=0)
            edges = Edges.of(planes, sharpness, axes, tilts, moves.sum(axis=0))

        def step(carry: tuple, axis: tuple) -> tuple[tuple, None]:
            """Places every point along one axis, and weights it by the mass that was open to it."""
            (coordinates, log_weights, slack), (number, tilt, edge, level) = carry, axis
            within, own = None, (numbers == number)[:, None]
            coordinates = jnp.where(own, tilt, coordinates)
            if self.hard:
                found = self._intervals(turned, coordinates, number, last == number, varies)
                within = found.lows, found.highs
                log_weights += jnp.where(found.spoilt, jnp.nan, 0)
            if edge is not None:
                x, log_weight, slack = edge.draw(coordinates, slack, level, within)
            else:
                assert within is not None
                summed = self._ends_exactly & (number == self._axes - 1)
                x, log_weight = draw_within(*within, level, summed)
            coordinates = jnp.where(own, (x + tilt)[None], coordinates)
            return (coordinates, log_weights + log_weight - tilt * (x + tilt / 2), slack), None

        levels = jnp.concatenate([points.levels, jnp.full((1, count), 0.5)])
        by_axis = jax.tree.map(lambda x: x[: self._axes], (numbers, tilts, edges, levels))
        start = jnp.zeros((size, count)), points.log_weights, jnp.zeros(count)
        coordinates, log_weights, _ = jax.lax.scan(step, start, by_axis)[0]
        return WeightedPoints(jnp.zeros(size), axes, coordinates, log_weights)
