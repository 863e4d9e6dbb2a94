"""The basis of B-splines: piecewise polynomials, each of which is non-zero on only a few spans."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxddc._approximation import families
from jaxddc._approximation.axes import FunctionAxis, Points
from jaxddc._approximation.bases.basis import TensorBasis
from jaxddc._approximation.bases.settings import (
    Bounds,
    for_state,
    freeze,
    per_state,
)
from jaxddc._approximation.state_scales import Ruler
from jaxddc._approximation.subgrids import subgrid
from jaxddc._errors import ModelError, require_count

_MANY_SPLINES = 1024


@dataclasses.dataclass(frozen=True)
class BSpline(TensorBasis):
    """B-splines on even knots, fitted at their peaks: robust where the value has kinks.

    Args:
        size: Functions for each continuous state, more than `degree`: an int, or name -> int.
        degree: 0 for steps, 1 for linear interpolation, 2 for quadratic splines, and so on: an
            int, or name -> int.
        points: As for `Chebyshev`; a count above `size` gives evenly spaced points.
        subgrid: Hold payoffs at so many points between every two knots, and fit the splines to
            the values there: an int, or name -> int, where 1 means none. It places thresholds and
            kinks far more finely than the knots do, and adds no unknowns.
        focus: As for `Chebyshev`.
        rounded: Put a design point that is within rounding of a short decimal exactly on it, so
            that a comparison with that number comes out as it would at the number itself.
    """

    size: int | Mapping[str, int]
    degree: int | Mapping[str, int] = 2
    _: dataclasses.KW_ONLY
    points: Any = None
    subgrid: int | Mapping[str, int] = 1
    focus: Mapping[str, tuple[float, float]] | None = None
    rounded: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "subgrid", freeze(self.subgrid, "A B-spline's subgrid", 1))
        object.__setattr__(self, "degree", freeze(self.degree, "A B-spline's degree", 0))
        named = [each for each in (self.size, self.degree) if isinstance(each, Mapping)]
        for name in set(named[0]).intersection(*named) if named else [""]:
            degree = for_state(self.degree, name)
            what = f"The size of a B-spline basis of degree {degree}"
            require_count(for_state(self.size, name), what, degree + 1)

    def _family(
        self, name: str, size: int
    ) -> tuple[Callable[..., Array], Callable[..., np.ndarray]]:
        return (
            functools.partial(families.bspline, size, for_state(self.degree, name)),
            functools.partial(families.bspline_matrix, size, for_state(self.degree, name)),
        )

    def _nodes(self, name: str, size: int, count: int) -> np.ndarray:
        if count == size:
            return families.bspline_peaks(size, for_state(self.degree, name))
        return np.linspace(0, 1, count)

    def _degrees(self, bounds: Bounds) -> dict[str, int]:
        return per_state(self.degree, bounds, "The basis's degree")

    def _steps(self, bounds: Bounds) -> dict[str, int]:
        """Returns the number of subgrid points between two knots, for each state."""
        return per_state(self.subgrid, bounds, "The basis's subgrid")

    def _payoff_count(self, bounds: Bounds) -> int:
        degrees, steps = self._degrees(bounds), self._steps(bounds)
        return math.prod(
            points if steps[name] == 1 else steps[name] * (size - degrees[name])
            for name, (points, size) in zip(bounds, self._shapes(bounds), strict=True)
        )

    def _design(self, name: str, ruler: Ruler, size: int, points: Any) -> np.ndarray:
        design = super()._design(name, ruler, size, points)
        if not self.rounded:
            return design
        low, high = ruler.domain.low, ruler.domain.high
        short = np.clip(design.round(9 - math.floor(math.log10(high - low))), low, high)
        return np.where(np.abs(short - design) < 1e-14 * (high - low), short, design)

    def _projection(self, name: str, size: int, design: np.ndarray) -> np.ndarray | None:
        degree, square = for_state(self.degree, name), len(design) == size
        at_peaks = square and (degree <= 1 or size > _MANY_SPLINES)
        if at_peaks and np.allclose(design, self._nodes(name, size, size), rtol=0, atol=1e-13):
            # The matrix of splines at their peaks is never singular, so the slow SVD is skipped.
            return np.linalg.inv(self._family(name, size)[1](design)) if degree > 1 else None
        return super()._projection(name, size, design)

    def _axis(self, name: str, ruler: Ruler, size: int, points: Any) -> FunctionAxis:
        degree, steps = for_state(self.degree, name), for_state(self.subgrid, name)

        def nearby(at: Points) -> families.Nearby:
            return families.bspline_nearby(size, degree, ruler.to_unit(at[name]))

        axis = dataclasses.replace(super()._axis(name, ruler, size, points), nearby=nearby)
        if steps == 1:
            return axis
        if not degree or steps * (size - degree) < size:
            raise ModelError(
                "A subgrid needs splines of degree 1 or more, and at least as many points as "
                "functions."
            )
        design = np.clip(ruler.to_unit(axis.design[name]), 0, 1)
        projection = np.eye(size) if axis.projection is None else axis.projection
        fine = subgrid(size, degree, steps, design, projection, ruler.from_unit)
        return dataclasses.replace(axis, subgrid=fine)
