"""Chebyshev polynomials: all their products, those of a total degree, or Smolyak's."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxddc._approximation import families
from jaxddc._approximation.axes import FunctionAxis, Points, ProductAxis
from jaxddc._approximation.bases.basis import Basis, TensorBasis, least_squares
from jaxddc._approximation.bases.settings import (
    Bounds,
    freeze,
    per_state,
)
from jaxddc._approximation.chebyshev_sums import chebyshev_sums
from jaxddc._approximation.state_scales import Ruler

# Bases beyond these fit in no memory, and counting their functions would itself take minutes.
_MOST_COUNTED_ENTRIES, _MOST_COUNTED_LEVEL = 2**30, 40


def _within_budget(limits: Sequence[int], budget: Fraction) -> Iterator[tuple[int, ...]]:
    """Yields all vectors of whole numbers i with sum(i / limits) at most the budget."""
    if not limits:
        yield ()
        return
    for first in range(int(budget * limits[0]) + 1):
        spent = Fraction(first, limits[0] or 1)
        yield from ((first, *rest) for rest in _within_budget(limits[1:], budget - spent))


def _count_within_budget(limits: Sequence[int], ways: Callable[[int], int]) -> int:
    """Counts the functions behind those vectors, if an entry `i` stands for `ways(i)` of them."""
    counts = {Fraction(1): 1}
    for limit in limits:
        following: dict[Fraction, int] = {}
        for budget, count in counts.items():
            for entry in range(int(budget * limit) + 1):
                left = budget - Fraction(entry, limit or 1)
                following[left] = following.get(left, 0) + count * ways(entry)
        counts = following
    return sum(counts.values())


def _chebyshev_products(
    rulers: Mapping[str, Ruler], degrees: np.ndarray, design: np.ndarray
) -> ProductAxis:
    """Returns the axis of some products of Chebyshev polynomials, fitted at given points.

    `degrees` has a row for each function, `design` one for each point, and both a column for each
    state.
    """
    indices = dict(zip(rulers, degrees.T, strict=True))
    points = dict(zip(rulers, design.T, strict=True))

    def family(name: str, x: Array) -> Array:
        return families.chebyshev(int(indices[name].max()) + 1, rulers[name].to_unit(x))

    def functions(at: Points) -> Array:
        return functools.reduce(jnp.multiply, [family(n, at[n])[:, indices[n]] for n in rulers])

    matrix = np.ones((len(design), len(degrees)))
    for name, index in indices.items():
        unit = rulers[name].to_unit(points[name])
        matrix *= families.chebyshev_matrix(index.max() + 1, unit)[:, index]
    by_state = {name: functools.partial(family, name) for name in rulers}
    shape = len(design), len(degrees)
    return ProductAxis(
        tuple(rulers), *shape, points, functions, least_squares(matrix), by_state, indices
    )


def _combinations(vectors: Sequence[np.ndarray]) -> np.ndarray:
    """Returns all combinations of one entry from each vector, as rows."""
    rows = np.zeros((1, 0), vectors[0].dtype)
    for vector in vectors:
        rows = np.column_stack([np.repeat(rows, len(vector), axis=0), np.tile(vector, len(rows))])
    return rows


@dataclasses.dataclass(frozen=True)
class Chebyshev(TensorBasis):
    """Chebyshev polynomials: the best choice for a smooth value function.

    Args:
        size: Functions for each continuous state: an int, or name -> int.
        points: Design points for each state, for least squares on more points than functions:
            a count, a vector of points, or name -> either. By default one for each function.
        expanded: Whether the Chebyshev nodes are stretched to reach the bounds.
        complete: Keep only the products of total degree below `size`.
        focus: Name -> `(low, high)`, the part of a state's range that needs the most functions.
    """

    size: int | Mapping[str, int]
    _: dataclasses.KW_ONLY
    points: Any = None
    expanded: bool = True
    complete: bool = False
    focus: Mapping[str, tuple[float, float]] | None = None

    def _family(
        self, name: str, size: int
    ) -> tuple[Callable[..., Array], Callable[..., np.ndarray]]:
        return (
            functools.partial(families.chebyshev, size),
            functools.partial(families.chebyshev_matrix, size),
        )

    def _nodes(self, name: str, size: int, count: int) -> np.ndarray:
        return families.chebyshev_nodes(count, self.expanded)

    def _axis(self, name: str, ruler: Ruler, size: int, points: Any) -> FunctionAxis:
        def sums(at: Points, weights: Array) -> Array:
            return chebyshev_sums(size, ruler.to_unit(at[name]), weights)

        return dataclasses.replace(super()._axis(name, ruler, size, points), sums=sums)

    def _shapes(self, bounds: Bounds) -> list[tuple[int, int]]:
        shapes = super()._shapes(bounds)
        if not self.complete:
            return shapes
        points, sizes = math.prod(count for count, _ in shapes), [size for _, size in shapes]
        if points * max(sizes) > _MOST_COUNTED_ENTRIES:
            return [(points, max(*sizes, math.prod(sizes) // math.factorial(len(sizes))))]
        return [(points, _count_within_budget([size - 1 for size in sizes], lambda _: 1))]

    def _axes(self, bounds: Bounds) -> list[FunctionAxis]:
        if not self.complete:
            return super()._axes(bounds)
        settings, rulers = self._settings(bounds), self._rulers(bounds)
        degrees = list(_within_budget([size - 1 for size, _ in settings.values()], Fraction(1)))
        design = _combinations([self._design(n, rulers[n], *each) for n, each in settings.items()])
        return [_chebyshev_products(rulers, np.array(degrees), design)]


def _added_by_level(level: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the degrees, and the Chebyshev extrema in [0, 1], that a Smolyak level adds."""
    if level <= 1:
        return (
            (np.array([1, 2]), np.array([0.0, 1.0])) if level else (np.array([0]), np.array([0.5]))
        )
    extrema = (1 - np.cos(np.pi * np.arange(1, 2**level, 2) / 2**level)) / 2
    return np.arange(2 ** (level - 1), 2**level) + 1, extrema


@dataclasses.dataclass(frozen=True)
class Smolyak(Basis):
    """Chebyshev polynomials on a sparse grid, for many continuous states.

    Args:
        level: An int, or name -> int. The basis reaches degree `2**level` along each state's
            axis, and less in products of states.
    """

    level: int | Mapping[str, int]

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", freeze(self.level, "A Smolyak level", 0))

    def _levels(self, bounds: Bounds) -> list[int]:
        return list(per_state(self.level, bounds, "The Smolyak level").values())

    def _shapes(self, bounds: Bounds) -> list[tuple[int, int]]:
        levels = [min(level, _MOST_COUNTED_LEVEL) for level in self._levels(bounds)]
        size = _count_within_budget(levels, lambda i: 2 ** (i - 1 if i > 1 else i))
        return [(size, size)]

    def _axes(self, bounds: Bounds) -> list[FunctionAxis]:
        degrees, design = [], []
        rulers = {name: Ruler(domain) for name, domain in bounds.items()}
        for levels in _within_budget(self._levels(bounds), Fraction(1)):
            added = [_added_by_level(level) for level in levels]
            degrees.append(_combinations([each for each, _ in added]))
            nodes = [r.from_unit(x) for r, (_, x) in zip(rulers.values(), added, strict=True)]
            design.append(_combinations(nodes))
        return [_chebyshev_products(rulers, np.concatenate(degrees), np.concatenate(design))]
