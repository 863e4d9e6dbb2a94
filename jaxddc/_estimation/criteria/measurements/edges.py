"""Points that follow a soft limit, such as a logit with a small scale or a cap with little noise.

Along an axis the integrand is then a normal density times logistic((t - c) / s). If y is a normal
draw above c, and y = c + s log(1 + exp((t - c) / s)), then t has nearly that density. The weights
make up for the difference exactly, so nothing here need be more than roughly right.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxddc._estimation.criteria.measurements.intervals import UNBOUNDED, Each, Ends, draw_within
from jaxddc._estimation.criteria.measurements.limits import Limit, MarginSlopes, Shape, Tangent
from jaxddc._estimation.criteria.measurements.normals import Gaussian, Matrix, scattered, times
from jaxddc._jax.trees import epsilon

_PROBES = 24
# Between these widths, in standard deviations, an edge gives way to a shift of the mean.
_SHARP, _BLURRED = 0.3, 0.7
# The place and the width of an edge that is absent.
_ABSENT, _THINNEST = 12.0, 1e-6


class Planes(NamedTuple):
    """Soft margins as `offsets + slopes @ normals`, with their logistic scales."""

    offsets: Float[Array, " margins"]
    slopes: MarginSlopes
    scales: Float[Array, " margins"]
    counts: Bool[Array, " margins"]

    @classmethod
    def of(cls, limit: Limit, law: Gaussian) -> "Planes":
        """Returns a soft limit as planes in the standard normals that generate `law`."""
        assert limit.scale is not None
        if limit.shape > Shape.LINEAR:
            return _fitted(limit, law)
        margins, slopes, counts = Tangent.at([limit], law.mean)
        scales = jnp.full(len(margins), limit.scale)
        return cls(margins, MarginSlopes.through(slopes[:, None], law.root), scales, counts)


def _fitted(limit: Limit, law: Gaussian) -> Planes:
    """Returns planes for curved margins, from their tangents at the probes nearest to their zeros.

    The scale grows by the likely error, and so that the plane shuts out no probe that is inside.
    """
    assert limit.scale is not None
    size = len(law.mean)
    probes = (
        jnp.linspace(-4.6, 4.6, _PROBES)[:, None] if size == 1 else 2 * scattered(_PROBES, size)
    )
    margins, slopes, counts = jax.vmap(lambda u: Tangent.at([limit], law.at(u)))(probes)
    usable = counts & jnp.isfinite(margins + slopes.sum(axis=-1))
    margins, slopes = jnp.where(usable, margins, 1), jnp.where(usable[..., None], slopes, 0)
    slopes = jax.vmap(lambda own: times(own, law.root))(slopes)
    lengths = jnp.sqrt((slopes**2).sum(axis=-1) + 1e-4 * (margins**2 + limit.scale**2))
    distances, units, scales = margins / lengths, slopes / lengths[..., None], limit.scale / lengths
    weights = jax.nn.softmax(-4 * jnp.log(distances**2 + 0.01), axis=0)
    offset = (weights * (distances - (units * probes[:, None]).sum(axis=-1))).sum(axis=0)
    unit = (weights[..., None] * units).sum(axis=0)
    inside = jnp.where(usable, jax.nn.sigmoid(distances / scales), 0)
    shut_out = jnp.minimum(offset[None] + times(probes, unit.T), 0) ** 2
    variance = (weights * (scales**2 + distances**4 / 16)).sum(axis=0)
    variance += (inside * shut_out).sum(axis=0) / _PROBES
    slope = MarginSlopes.through(unit[:, None], jnp.eye(size))
    return Planes(offset, slope, jnp.sqrt(variance), usable.any(axis=0))


class Sharpness(NamedTuple):
    """Each plane's last axis, its slope along it, and how much, up to 1, it counts as an edge."""

    axis: Int[Array, " margins"]
    slope: Float[Array, " margins"]
    degree: Float[Array, " margins"]

    @classmethod
    def of(cls, planes: Planes, axes: Matrix, pushes: Float[Array, "margins size"]) -> "Sharpness":
        """Returns how sharp each plane is along its last axis.

        A choice that is rare enough owes more to the logit's tail than to the shocks, so a plane
        that pushes the mean far counts as wider.
        """
        axis = planes.slopes.last_axis(axes)
        loads = times(planes.slopes.vectors[:, 0], axes)
        slope, push = (jnp.take_along_axis(x, axis[:, None], 1)[:, 0] for x in (loads, pushes))
        width = planes.scales * jnp.sqrt(1 + push**2)
        counts = planes.counts & (width < _BLURRED * jnp.abs(slope))
        slope = jnp.where(counts, slope, 1)
        x = jnp.clip((_BLURRED - width / jnp.abs(slope)) / (_BLURRED - _SHARP), 0, 1)
        return cls(axis, slope, jnp.where(counts, x**3 * (10 - 15 * x + 6 * x**2), 0))


def _positive_part(x: Array, width: Array) -> Array:
    """Returns max(x, 0), made smooth on the scale of `width`."""
    return jnp.maximum(x, 0) + width**2 / (2 * (jnp.sqrt(x**2 + width**2) + jnp.abs(x)))


class Edges(NamedTuple):
    """For each axis, one edge from below and one from above, about the axis's tilt.

    The lower lies at `offsets + loads @ coordinates`, and the upper at minus that.
    """

    offsets: Float[Array, "*axes 2"]
    loads: Float[Array, "*axes 2 size"]
    widths: Float[Array, "*axes 2"]
    absence: Float[Array, "*axes 2"]

    @classmethod
    def of(
        cls, planes: Planes, sharpness: Sharpness, axes: Matrix, tilts: Array, centre: Array
    ) -> "Edges":
        """Returns the edges of every axis.

        Of several planes on one side, those that bind at the `centre` count most.
        """
        (axis, slope, degree), numbers = sharpness, jnp.arange(len(axes))
        loads = times(planes.slopes.vectors[:, 0], axes)
        loads = jnp.where(numbers[None] < axis[:, None], -loads, 0) / jnp.abs(slope)[:, None]
        offsets = -planes.offsets / jnp.abs(slope) - jnp.sign(slope) * tilts[axis]

        def of_side(number: Array, side: Array) -> "Edges":
            own = jnp.where((axis == number) & (side * slope > 0), degree, 0)
            widths = own * planes.scales / jnp.abs(slope) + _THINNEST
            each = cls(own * offsets - (1 - own) * _ABSENT, own[:, None] * loads, widths, 1 - own)
            weights = jax.nn.softmax(10 * (each.offsets + times(each.loads, centre)))
            return jax.tree.map(lambda x: times(weights[None], x)[0], each)

        return jax.vmap(lambda k: jax.vmap(lambda s: of_side(k, s))(jnp.array([1, -1])))(numbers)

    def draw(
        self,
        coordinates: Float[Array, "size points"],
        slack: Each,
        level: Each,
        within: tuple[Ends, Ends] | None,
    ) -> tuple[Each, Each, Each]:
        """Returns a draw on one axis, its log importance weight, and the new slack.

        A logit over all rivals is a product of binary ones, in each of which the choice is helped
        by the rivals before: `slack` is log(1 + sum of exp(-margin / scale)) over those. `within`
        holds the intervals that hard limits leave.
        """
        below, above = self.widths
        if within is not None:
            below = above = jnp.sqrt((self.widths**2).sum())
        low, high = self.offsets[:, None] + times(self.loads, coordinates)
        low, high, width = low - below * slack, above * slack - high, below + above
        # Edges that have crossed are parted, and an absent one keeps out of the way.
        room = (_ABSENT - 2) * self.absence + width / 2
        excess = _positive_part(room.sum() - (high - low), width) / room.sum()
        low, high = low - room[0] * excess, high + room[1] * excess
        ends = low[None], high[None]
        if within is not None:
            top = jnp.where(within[0] < within[1], within[1], -UNBOUNDED).max(axis=0)
            low -= _positive_part(low + room[0] - top, width)
            high += _positive_part(within[0][0] + room[1] - high, width)

            def squeezed(t: Ends) -> Ends:
                near, far = (jnp.exp(-jnp.abs(t - edge[None]) / below) for edge in (low, high))
                clipped = jnp.where(t < low[None], low[None], jnp.minimum(t, high[None]))
                return clipped + below * (jnp.log1p(near) - jnp.log1p(far))

            ends = squeezed(within[0]), squeezed(within[1])
        y, log_mass = draw_within(*ends, level, jnp.asarray(False))
        lower, upper = (
            1 - jnp.exp(-jnp.clip(gap, 4 * epsilon(), 40))
            for gap in ((y - low) / below, (high - y) / above)
        )
        down, up = -jnp.log(lower), -jnp.log(upper)
        move = above * up - below * down
        log_weight = log_mass + jnp.log(1 / lower + 1 / upper - 1) - move * (y + move / 2)
        return y + move, log_weight, slack + down + up
