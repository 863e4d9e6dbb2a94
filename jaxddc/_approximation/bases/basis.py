"""What every basis provides, and what those with one family for each state share."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxddc._approximation.axes import FunctionAxis
from jaxddc._approximation.bases.settings import (
    Bounds,
    checked_points,
    freeze,
    freeze_focus,
    per_state,
    require_states,
)
from jaxddc._approximation.state_scales import Focused, Ruler
from jaxddc._errors import ModelError
from jaxddc._model.states import Continuous


def least_squares(matrix: np.ndarray) -> np.ndarray:
    """Returns the matrix that takes values at the design points to least-squares coefficients.

    `matrix` holds each basis function at each point. If its columns are dependent, this raises an
    error.
    """
    lengths = np.linalg.norm(matrix, axis=0)
    if len(matrix) >= len(lengths) and np.isfinite(lengths).all() and lengths.all():
        left, singular, right = np.linalg.svd(matrix / lengths, full_matrices=False)
        if singular[-1] > 1e-11 * singular[0]:
            return (right.T / singular / lengths[:, None]) @ left.T
    raise ModelError(
        f"The {len(matrix)} design points cannot tell the {len(lengths)} basis functions apart. "
        "Use at least as many distinct points as functions, spread over the bounds."
    )


class Basis(abc.ABC):
    """A family of functions of the continuous states, with the points to fit them at."""

    @abc.abstractmethod
    def _shapes(self, bounds: Bounds) -> list[tuple[int, int]]:
        """Returns the numbers of points and functions of each axis, without building anything."""

    @abc.abstractmethod
    def _axes(self, bounds: Bounds) -> list[FunctionAxis]:
        """Returns the axes that this basis gives states with these bounds."""

    def _payoff_count(self, bounds: Bounds) -> int:
        """Returns the number of points at which payoffs are held."""
        return math.prod(points for points, _ in self._shapes(bounds))


class TensorBasis(Basis):
    """One family of functions for each state, and all their products."""

    size: Any
    points: Any
    focus: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", freeze(self.size, "A basis's size", 1))
        object.__setattr__(self, "points", freeze(self.points, "A basis's points", 1, True))
        object.__setattr__(self, "focus", freeze_focus(self.focus))

    @abc.abstractmethod
    def _family(
        self, name: str, size: int
    ) -> tuple[Callable[..., Array], Callable[..., np.ndarray]]:
        """Returns one state's functions on the unit interval, in JAX and in NumPy."""

    @abc.abstractmethod
    def _nodes(self, name: str, size: int, count: int) -> np.ndarray:
        """Returns `count` points on the unit interval at which to fit `size` functions."""

    def _settings(self, bounds: Bounds) -> dict[str, tuple[int, Any]]:
        """Returns each state's number of functions, and its points or their number."""
        sizes = per_state(self.size, bounds, "The basis's size")
        points = per_state(self.points, bounds, "The basis's points")
        return {name: (sizes[name], points[name] or sizes[name]) for name in bounds}

    def _shapes(self, bounds: Bounds) -> list[tuple[int, int]]:
        settings = self._settings(bounds).values()
        return [(len(p) if isinstance(p, tuple) else p, size) for size, p in settings]

    def _rulers(self, bounds: Bounds) -> dict[str, Ruler]:
        """Returns each state's map onto the unit interval, which follows any focus."""
        require_states(self.focus or {}, bounds, "The basis's focus")
        rulers = {name: Ruler(domain) for name, domain in bounds.items()}
        for name, (low, high) in (self.focus or {}).items():
            if not bounds[name].low <= low < high <= bounds[name].high:
                raise ModelError(f"The focus of {name!r} must be an interval in {bounds[name]}.")
            rulers[name] = Focused(bounds[name], (low, high))
        return rulers

    def _design(self, name: str, ruler: Ruler, size: int, points: Any) -> np.ndarray:
        """Returns one state's design points: those that were given, or the family's own."""
        if isinstance(points, tuple):
            return checked_points(name, ruler.domain, points)
        return ruler.from_unit(self._nodes(name, size, points))

    def _projection(self, name: str, size: int, design: np.ndarray) -> np.ndarray | None:
        """Returns the fit at points on the unit interval, or None if it changes nothing."""
        return least_squares(self._family(name, size)[1](design))

    def _axis(self, name: str, ruler: Ruler, size: int, points: Any) -> FunctionAxis:
        """Returns one state's axis."""
        design, functions = self._design(name, ruler, size, points), self._family(name, size)[0]
        return FunctionAxis(
            (name,),
            len(design),
            size,
            {name: design},
            lambda at: functions(ruler.to_unit(at[name])),
            self._projection(name, size, np.clip(ruler.to_unit(design), 0, 1)),
        )

    def _axes(self, bounds: Bounds) -> list[FunctionAxis]:
        rulers = self._rulers(bounds)
        return [self._axis(n, rulers[n], *each) for n, each in self._settings(bounds).items()]


@functools.lru_cache(maxsize=32)
def basis_axes(basis: Basis, bounds: tuple[tuple[str, Continuous], ...]) -> list[FunctionAxis]:
    """Returns a basis's axes. They are cached, since building a fit takes a factorisation."""
    return basis._axes(dict(bounds))
