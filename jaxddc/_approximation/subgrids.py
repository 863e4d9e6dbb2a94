"""A fine grid under a spline basis, on which payoffs are held and then fitted by least squares.

Interpolation would see a threshold only to the nearest design point. The fit's error instead
averages out under any density that the splines can follow, wherever the threshold lies.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxddc._approximation import families
from jaxddc._jax.trees import Record, opaque
from jaxddc._numerics.linalg import einsum


class Subgrid(NamedTuple):
    """One state's fine grid, and the matrices that fit splines to values on it.

    Attributes:
        points: The grid.
        nearest: The place in it that is nearest to each design point.
        splines: The values at its points of the few splines that touch each span.
        tests: The functions that the fit's error is orthogonal to. They are the splines, except
            that the first and the last look only at the bound.
        projection: The map from values at the design points to coefficients.
        fit: The map from a function's sums against the tests to its fit at the design points.
    """

    points: Float[np.ndarray, " fine"]
    nearest: Int[np.ndarray, " design"]
    splines: Float[np.ndarray, "spans steps few"]
    tests: Float[np.ndarray, "spans steps few"]
    # From values at the design points to coefficients, and to them from sums against the tests.
    projection: Float[np.ndarray, "size design"]
    fit: Float[np.ndarray, "design size"]


def subgrid(
    size: int,
    degree: int,
    steps: int,
    design: Float[np.ndarray, " design"],
    projection: Float[np.ndarray, "size design"],
    from_unit: Callable[[np.ndarray], np.ndarray],
) -> Subgrid:
    """Returns the subgrid with `steps` points between every two knots.

    `design` is on the unit interval, and `from_unit` takes that to the state's bounds.
    """
    spans = size - degree
    unit = (np.arange(spans * steps) + 0.5) / (spans * steps)
    # Moves pile up on the bounds, so the fit goes through the values there.
    unit[[0, -1]] = 0, 1
    splines = families.bspline_nearby_matrix(size, degree, unit).reshape(spans, steps, -1)
    tests = splines.copy()
    tests[0, 1:, 0] = tests[-1, :-1, -1] = 0
    gram, first = np.zeros((size, size)), np.arange(spans)[:, None, None]
    few = np.arange(degree + 1)
    np.add.at(gram, (first + few[:, None], first + few), tests.swapaxes(1, 2) @ splines)
    fit = np.linalg.solve(gram.T, families.bspline_matrix(size, degree, design).T).T
    nearest = np.minimum((design * len(unit)).astype(int), len(unit) - 1)
    return Subgrid(from_unit(unit), nearest, splines, tests, projection, fit)


class _Along(Record):
    """One state's `Subgrid` in JAX arrays, with the maps of `Transfer` along the last axis."""

    splines: Array
    tests: Array
    projection: Array
    fit: Array
    nearest: Array

    @classmethod
    def of(cls, grid: Subgrid) -> "_Along":
        splines, tests, projection, fit = map(
            opaque, (grid.splines, grid.tests, grid.projection, grid.fit)
        )
        return cls(splines, tests, projection, fit, jnp.asarray(grid.nearest, jnp.int32))

    def spread(self, values: Array) -> Array:
        spans, _, few = self.splines.shape
        coefficients = einsum("...m,km->...k", values, self.projection)
        splines = jnp.expand_dims(self.splines, range(values.ndim - 1))
        terms = [coefficients[..., j : j + spans, None] * splines[..., j] for j in range(few)]
        return functools.reduce(jnp.add, terms).reshape(*values.shape[:-1], -1)

    def fitted(self, values: Array) -> Array:
        spans, steps, few = self.tests.shape
        by_span = einsum("...is,isj->j...i", values.reshape(-1, spans, steps), self.tests)
        sums = [jnp.pad(by_span[j], ((0, 0), (j, few - 1 - j))) for j in range(few)]
        fitted = einsum("nk,mk->nm", functools.reduce(jnp.add, sums), self.fit)
        return fitted.reshape(*values.shape[:-1], -1)

    def sampled(self, values: Array) -> Array:
        return values[..., self.nearest]


class Transfer(Record):
    """The maps between arrays whose last axis runs over the design, and over a subgrid's points.

    With no subgrid the two are the same, and nothing is done.
    """

    along: tuple[_Along | None, ...]
    design: tuple[int, ...] = eqx.field(static=True)
    points: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, counts: Sequence[int], subgrids: Sequence[Subgrid | None]) -> "Transfer":
        along = [each and _Along.of(each) for each in subgrids]
        points = [len(g.points) if g else n for n, g in zip(counts, subgrids, strict=True)]
        return cls(tuple(along), tuple(counts), tuple(points))

    def _each(self, how: Callable[[_Along, Array], Array], array: Array, shape: tuple) -> Array:
        """Applies one of the maps along each state that has a subgrid."""
        if not any(self.along):
            return array
        tensor = array.reshape(*array.shape[:-1], *shape)
        for place, along in enumerate(self.along, array.ndim - 1):
            if along is not None:
                tensor = jnp.moveaxis(how(along, jnp.moveaxis(tensor, place, -1)), -1, place)
        return tensor.reshape(*array.shape[:-1], -1)

    def spread(self, values: Float[Array, "... design"]) -> Float[Array, "... points"]:
        """Returns the interpolant of values on the design, at the subgrid's points."""
        return self._each(_Along.spread, values, self.design)

    def fitted(self, values: Float[Array, "... points"]) -> Float[Array, "... design"]:
        """Returns the least-squares fit to values at the subgrid's points, on the design."""
        return self._each(_Along.fitted, values, self.points)

    def sampled(self, values: Array) -> Array:
        """Returns the entries at the points that are nearest the design."""
        return self._each(_Along.sampled, values, self.points)
