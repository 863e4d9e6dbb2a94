"""Cubic splines through evenly spaced points, fitted in time that is linear in their number."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxddc._bellman.axes import Axis, Listed
from jaxddc._bellman.bases import Basis, Bounds, BSpline, TensorBasis, basis_axes
from jaxddc._bellman.rulers import Ruler
from jaxddc._support.linalg import einsum
from jaxddc._support.trees import constant, opaque

# A value's weight in a coefficient shrinks 3.7 times with each point, to nothing in so many.
_REACH = 32


@dataclasses.dataclass(frozen=True, eq=False)
class CubicAxis(Axis):
    """Its points are even on the ruler. With no knot next to either end, it has as many degrees
    of freedom as points, in two more coefficients."""

    ruler: Ruler

    @functools.cached_property
    def design(self) -> np.ndarray:
        return self.ruler.from_unit(np.linspace(0, 1, self.count))

    def points(self) -> Listed:
        return {self.names[0]: self.design}


@functools.lru_cache(maxsize=64)
def cubic_axis(name: str, ruler: Ruler, count: int) -> CubicAxis:
    return CubicAxis((name,), count, count + 2, ruler)


def is_cubic(basis: Basis | None, bounds: Bounds) -> bool:
    plain = isinstance(basis, BSpline) and basis.points is None
    return plain and set(basis._degrees(bounds).values()) == {3}  # type: ignore[union-attr]


def rulers_and_sizes(basis: Basis, bounds: Bounds) -> dict[str, tuple[Ruler, int]]:
    """By state: the ruler, and the points that a cubic spline needs to keep up with the basis."""
    if not isinstance(basis, TensorBasis):
        return {name: (Ruler(domain), 256 // len(bounds) ** 2) for name, domain in bounds.items()}
    factor = 1 if isinstance(basis, BSpline) else 16 // len(bounds) ** 2 + 1
    rulers, settings = basis._rulers(bounds), basis._settings(bounds)
    return {name: (rulers[name], max(4, factor * settings[name][0])) for name in bounds}


def axes_with_controls(basis: Basis, bounds: Bounds) -> list[Axis]:
    if not is_cubic(basis, bounds):
        return list(basis_axes(basis, tuple(bounds.items())))
    return [cubic_axis(name, *each) for name, each in rulers_and_sizes(basis, bounds).items()]


@functools.lru_cache(maxsize=32)
def _fit(count: int) -> Float[np.ndarray, "count+2 count"]:
    equations = sum(w / 6 * np.eye(count + 2, k=k) for k, w in enumerate([1, 4, 1]))
    equations = np.asarray(equations)
    equations[-2:] = 0
    equations[-2, :5] = equations[-1, -5:] = 1, -4, 6, -4, 1
    return np.linalg.inv(equations)[:, :count]


def coefficients(values: Float[Array, "... count"]) -> Float[Array, "... count+2"]:
    count, small = values.shape[-1], _fit(min(values.shape[-1], 5 * _REACH))
    if count <= 5 * _REACH:
        return einsum("...m,km->...k", values, opaque(small))
    # Between the ends, each block of coefficients is one mix of three blocks of values.
    blocks = -(-count // _REACH)
    padded = jnp.pad(values, [*[(0, 0)] * (values.ndim - 1), (0, blocks * _REACH - count)])
    parts = padded.reshape(*values.shape[:-1], blocks, _REACH)
    around = jnp.concatenate([parts[..., :-2, :], parts[..., 1:-1, :], parts[..., 2:, :]], axis=-1)
    mix = small[2 * _REACH + 1 : 3 * _REACH + 1, _REACH : 4 * _REACH]
    inner = einsum("...m,km->...k", around, constant(mix)).reshape(*values.shape[:-1], -1)
    first, last = small[: _REACH + 1, : 2 * _REACH], small[-_REACH - 1 :, -2 * _REACH :]
    return jnp.concatenate(
        [
            einsum("...m,km->...k", values[..., : 2 * _REACH], constant(first)),
            inner[..., : count - 2 * _REACH],
            einsum("...m,km->...k", values[..., -2 * _REACH :], constant(last)),
        ],
        axis=-1,
    )


def within_span(offset: Array, a: Array, b: Array, c: Array, d: Array) -> Array:
    """From the four coefficients that touch a span, at a share of its length."""
    cubic, square = (d - a) / 6 + (b - c) / 2, (a + c) / 2 - b
    return b + (square / 3 + offset * ((c - a) / 2 + offset * (square + offset * cubic)))
