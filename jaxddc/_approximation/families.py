"""Families of functions of one variable on the unit interval, and where to fit them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxddc._jax.trees import constant
from jaxddc._numerics.linalg import matmul


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def chebyshev(size: int, x: Float[Array, " n"]) -> Float[Array, "n size"]:
    """Returns the Chebyshev polynomials T(0) to T(size - 1) at points of the unit interval.

    Each degree is reached bit by bit, through T(2n) = 2 T(n)^2 - 1 and T(2n + 1) = 2 T(n) T(n + 1)
    - T(1). That takes no cosines and, unlike the usual recurrence, no loop.
    """
    t, degrees = (2 * x - 1)[None], np.arange(size)[:, None]
    low, high = jnp.ones((size, len(x)), x.dtype), t
    for bit in reversed(range((size - 1).bit_length())):
        odd, between = (degrees >> bit) % 2 == 1, 2 * low * high - t
        doubled = 2 * jnp.where(odd, high, low) ** 2 - 1
        low, high = jnp.where(odd, between, doubled), jnp.where(odd, doubled, between)
    return low.T


@chebyshev.defjvp
def _chebyshev_derivative(
    size: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    # Each derivative is a fixed mix of the polynomials, which keeps higher orders quick to compile.
    values = chebyshev(size, primals[0])
    return values, matmul(values, constant(chebyshev_slopes(size))) * tangents[0][:, None]


def chebyshev_slopes(size: int) -> np.ndarray:
    """Returns the matrix whose column k gives the derivative of T(k) in the polynomials."""
    slopes = np.zeros((size, size))
    slopes[: max(size - 1, 1)] = np.polynomial.chebyshev.chebder(np.eye(size), scl=2)
    return slopes


def chebyshev_matrix(size: int, x: np.ndarray) -> np.ndarray:
    """Returns what `chebyshev` does, in NumPy."""
    return np.polynomial.chebyshev.chebvander(2 * x - 1, size - 1)


def chebyshev_nodes(count: int, expanded: bool) -> np.ndarray:
    """Returns the roots of T(count) in [0, 1], if `expanded` stretched to reach the ends."""
    roots = -np.cos(np.pi * (np.arange(count) + 0.5) / count)
    if not expanded:
        return (roots + 1) / 2
    return np.zeros(1) if count == 1 else (roots - roots[0]) / (roots[-1] - roots[0])


class Nearby(NamedTuple):
    """The few basis functions that are non-zero at each of some points.

    They are consecutive: `first` is the number of the first, and `heights` are their values.
    """

    first: Int[Array, " n"]
    heights: tuple[Float[Array, " n"], ...]

    def listed(self) -> tuple[Int[Array, "few n"], Float[Array, "few n"]]:
        """Returns the numbers of those functions and their values, as two arrays."""
        steps = jnp.arange(len(self.heights), dtype=jnp.int32)[:, None]
        # XLA would work out a concatenation one entry at a time.
        stacked = self.heights[0][None]
        for step, height in enumerate(self.heights[1:], 1):
            stacked = jnp.where(steps == step, height[None], stacked)
        return self.first[None] + steps, stacked


def _knots(size: int, degree: int) -> np.ndarray:
    return np.pad(np.linspace(0, 1, size - degree + 1), degree, mode="edge")


def bspline_nearby(size: int, degree: int, x: Float[Array, " n"]) -> Nearby:
    """Returns the `degree` + 1 splines that are non-zero at each point, by de Boor's recurrence."""
    spans = size - degree
    span = jnp.clip(jnp.floor(x * spans), 0, spans - 1)
    values = [jnp.ones_like(x)]
    for k in range(1, degree + 1):
        carried, higher = jnp.zeros_like(x), []
        for j, value in enumerate(values):
            # In units of a span, the knots are the whole numbers, clamped at both ends.
            low = span if j + 1 == k else jnp.maximum(span + (j + 1 - k), 0)
            width = 1 if k == 1 else jnp.minimum(span + (j + 1), spans) - low
            rising = value * (x * spans - low) / width
            higher.append(carried + value - rising)
            carried = rising
        values = [*higher, carried]
    return Nearby(span.astype(jnp.int32), tuple(values))


def bspline(size: int, degree: int, x: Float[Array, " n"]) -> Float[Array, "n size"]:
    """Returns all the B-splines on evenly spaced, clamped knots, at each point."""
    first, heights = bspline_nearby(size, degree, x)
    steps = jnp.arange(size, dtype=jnp.int32)[None] - first[:, None]
    return functools.reduce(
        jnp.add, [jnp.where(steps == step, x[:, None], 0) for step, x in enumerate(heights)]
    )


def bspline_matrix(size: int, degree: int, x: np.ndarray) -> np.ndarray:
    """Returns what `bspline` does, in NumPy."""
    from scipy.interpolate import BSpline

    return BSpline.design_matrix(x, _knots(size, degree), degree).toarray()


def bspline_nearby_matrix(size: int, degree: int, x: np.ndarray) -> np.ndarray:
    """Returns, for each point, the values of the splines that touch its span."""
    from scipy.interpolate import BSpline

    return BSpline.design_matrix(x, _knots(size, degree), degree).data.reshape(len(x), -1)


@functools.cache
def bspline_peaks(size: int, degree: int) -> np.ndarray:
    """Returns where each spline is highest; for degree 0, the middle of its step."""
    knots = _knots(size, degree)
    if degree <= 1:
        return (knots[1 : size + 1] + knots[degree : size + degree]) / 2
    from scipy.interpolate import BSpline

    slope = BSpline(knots, np.eye(size), degree).derivative()
    low, high = knots[:size], knots[degree + 1 :]
    for _ in range(52):
        middle = (low + high) / 2
        rises = np.diagonal(slope(middle)) > 0
        low, high = np.where(rises, middle, low), np.where(rises, high, middle)
    return np.concatenate([[0], low[1:-1], [1]])
