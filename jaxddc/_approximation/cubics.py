"""Cubic splines through evenly spaced points, fitted in time that is linear in their number.

Models with controls use them, since they need thousands of points. A spline is held as its value
and its slope at each point, so reading it takes four numbers.
"""

import dataclasses
import functools
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxddc._approximation.axes import Axis, Listed
from jaxddc._approximation.bases import Basis, Bounds, BSpline, TensorBasis, basis_axes
from jaxddc._approximation.state_scales import Ruler
from jaxddc._jax.trees import epsilon, opaque
from jaxddc._numerics.linalg import einsum

# A value's weight in a slope shrinks 3.7 times with each point, to nothing in so many.
_REACH = 32


@dataclasses.dataclass(frozen=True, eq=False)
class CubicAxis(Axis):
    """One state's cubic spline, whose points are evenly spaced on the `ruler`'s unit interval."""

    is_local: ClassVar[bool] = True

    ruler: Ruler

    @functools.cached_property
    def design(self) -> np.ndarray:
        return self.ruler.from_unit(np.linspace(0, 1, self.count))

    def points(self) -> Listed:
        return {self.names[0]: self.design}


@functools.lru_cache(maxsize=64)
def cubic_axis(name: str, ruler: Ruler, count: int) -> CubicAxis:
    return CubicAxis((name,), count, 2 * count, ruler)


def is_cubic(basis: Basis | None, bounds: Bounds) -> bool:
    """Whether the basis is cubic splines in every state, with no points of the user's own."""
    plain = isinstance(basis, BSpline) and basis.points is None
    return plain and set(basis._degrees(bounds).values()) == {3}  # type: ignore[union-attr]


def rulers_and_sizes(basis: Basis, bounds: Bounds) -> dict[str, tuple[Ruler, int]]:
    """Returns each state's ruler, and the points that make a cubic spline as fine as the basis."""
    if not isinstance(basis, TensorBasis):
        return {name: (Ruler(domain), 256 // len(bounds) ** 2) for name, domain in bounds.items()}
    factor = 1 if isinstance(basis, BSpline) else 16 // len(bounds) ** 2 + 1
    rulers, settings = basis._rulers(bounds), basis._settings(bounds)
    return {name: (rulers[name], max(4, factor * settings[name][0])) for name in bounds}


def axes_with_controls(basis: Basis, bounds: Bounds) -> list[Axis]:
    """Returns a basis's axes for a model with controls, where cubic splines get a `CubicAxis`."""
    if not is_cubic(basis, bounds):
        return list(basis_axes(basis, tuple(bounds.items())))
    return [cubic_axis(name, *each) for name, each in rulers_and_sizes(basis, bounds).items()]


@functools.lru_cache(maxsize=32)
def _slope_matrix(count: int) -> Float[np.ndarray, "count count"]:
    """Returns the matrix that takes values at 0, 1, 2, ... to their spline's slopes there."""
    from scipy.interpolate import CubicSpline

    return CubicSpline(np.arange(count), np.eye(count))(np.arange(count), 1)


def _slopes(values: Float[Array, "... count"]) -> Float[Array, "... count"]:
    """Returns the slopes of the cubic spline through values along the last axis."""

    def mixed(some: Array, matrix: np.ndarray) -> Array:
        return einsum("...m,km->...k", some, opaque(matrix))

    count, small = values.shape[-1], _slope_matrix(min(values.shape[-1], 5 * _REACH))
    if count <= 5 * _REACH:
        return mixed(values, small)
    # Between the ends, each block of slopes is one mix of three blocks of values.
    blocks = -(-count // _REACH)
    padded = jnp.pad(values, [*[(0, 0)] * (values.ndim - 1), (0, blocks * _REACH - count)])
    parts = padded.reshape(*values.shape[:-1], blocks, _REACH)
    around = jnp.concatenate([parts[..., :-2, :], parts[..., 1:-1, :], parts[..., 2:, :]], axis=-1)
    inner = mixed(around, small[2 * _REACH : 3 * _REACH, _REACH : 4 * _REACH])
    pieces = [
        mixed(values[..., : 3 * _REACH], small[:_REACH, : 3 * _REACH]),
        inner.reshape(*values.shape[:-1], -1)[..., : count - 3 * _REACH],
        mixed(values[..., -3 * _REACH :], small[-2 * _REACH :, -3 * _REACH :]),
    ]
    return jnp.concatenate(pieces, axis=-1)


def _limited(slopes: Array, values: Array) -> Array:
    """Returns the slopes, limited by Hyman's filter so that the spline does not overshoot.

    Beside a steep fall a spline overshoots, and a search for controls would seek that out. The
    slopes of the three parabolas through a point widen its limit, so that smooth turns are left
    alone.
    """
    steps = jnp.diff(values)
    steps = jnp.pad(steps, [*[(0, 0)] * (values.ndim - 1), (2, 2)], mode="edge")
    earlier, before, after, later = (steps[..., k : k + values.shape[-1]] for k in range(4))
    middle = (before + after) / 2
    sides = jnp.minimum(jnp.abs(3 * before - earlier), jnp.abs(3 * after - later)) / 2
    size = jnp.maximum(
        3 * jnp.minimum(jnp.abs(before), jnp.abs(after)), 2 * jnp.minimum(jnp.abs(middle), sides)
    )
    # Values that are level at these parameters must keep their derivatives in them.
    slack = epsilon() ** 0.7 * jnp.abs(values)
    low, high = jnp.where(middle < 0, -size, 0) - slack, jnp.where(middle < 0, 0, size) + slack
    return jnp.where(slopes < low, low, jnp.where(slopes > high, high, slopes))


def coefficients(values: Float[Array, "... count"], linear: bool) -> Float[Array, "... 2*count"]:
    """Returns each point's value and slope in turn.

    If the result must be `linear` in the values, the slopes are not limited and the spline may
    overshoot.
    """
    slopes = _slopes(values) if linear else _limited(_slopes(values), values)
    return jnp.stack([values, slopes], axis=-1).reshape(*values.shape[:-1], -1)


def within_span(share: Array, start: Array, leaving: Array, end: Array, arriving: Array) -> Array:
    """Returns the cubic at a `share` of a span, from the value and the slope at each end."""
    rise = end - start
    square, cubic = 3 * rise - 2 * leaving - arriving, leaving + arriving - 2 * rise
    return start + share * (leaving + share * (square + share * cubic))
