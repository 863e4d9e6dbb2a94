"""Bases for the continuous states."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxddc._bellman import families
from jaxddc._bellman.axes import FunctionAxis, Points, ProductAxis
from jaxddc._bellman.rulers import Focused, Ruler
from jaxddc._bellman.subgrids import subgrid
from jaxddc._model.calls import call_user
from jaxddc._model.states import Continuous, State
from jaxddc._support.errors import ModelError, require_count, suggestion
from jaxddc._support.trees import epsilon

Bounds = Mapping[str, Continuous]

_MANY_SPLINES = 1024


class _ByName(dict[str, Any]):
    """Settings by state name, hashable so that equal bases share compiled code."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


def _freeze(setting: Any, what: str, least: int, arrays: bool = False) -> Any:
    if isinstance(setting, Mapping):
        return _ByName({name: _freeze(s, what, least, arrays) for name, s in setting.items()})
    if arrays and np.ndim(setting) == 1:
        return tuple(np.asarray(setting, float).tolist())
    return None if arrays and setting is None else require_count(setting, what, least)


def _require_states(setting: Mapping[str, Any], bounds: Bounds, what: str) -> None:
    for name in setting:
        if name not in bounds:
            raise ModelError(
                f"{what} names {name!r}, no continuous state; {suggestion(name, bounds)}"
            )


def _per_state(setting: Any, bounds: Bounds, what: str) -> dict[str, Any]:
    if not isinstance(setting, Mapping):
        return dict.fromkeys(bounds, setting)
    _require_states(setting, bounds, what)
    if missing := [name for name in bounds if name not in setting]:
        raise ModelError(f"{what} has no entry for the state {missing[0]!r}.")
    return {name: setting[name] for name in bounds}


def _own(setting: int | Mapping[str, int], name: str) -> int:
    return setting[name] if isinstance(setting, Mapping) else setting


def _freeze_focus(focus: Any) -> _ByName | None:
    if focus is None:
        return None
    if not isinstance(focus, Mapping) or any(np.shape(ends) != (2,) for ends in focus.values()):
        raise ModelError(f"A basis's focus is name -> (low, high), not {focus!r}.")
    return _ByName({name: (float(low), float(high)) for name, (low, high) in focus.items()})


def _checked_points(name: str, domain: Continuous, points: Any) -> np.ndarray:
    points = np.asarray(points, float)
    if points.ndim != 1 or not ((points >= domain.low) & (points <= domain.high)).all():
        raise ModelError(f"The design points of {name!r} must be a vector within {domain}.")
    return points


def _least_squares(matrix: np.ndarray) -> np.ndarray:
    """The matrix that takes values at the design points to coefficients."""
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
    @abc.abstractmethod
    def _shapes(self, bounds: Bounds) -> list[tuple[int, int]]:
        """The numbers of points and functions of each axis, without building anything."""

    @abc.abstractmethod
    def _axes(self, bounds: Bounds) -> list[FunctionAxis]: ...

    def _payoff_count(self, bounds: Bounds) -> int:
        """The number of points at which payoffs are held."""
        return math.prod(points for points, _ in self._shapes(bounds))


class TensorBasis(Basis):
    """One family of functions for each state, and all their products."""

    size: Any
    points: Any
    focus: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", _freeze(self.size, "A basis's size", 1))
        object.__setattr__(self, "points", _freeze(self.points, "A basis's points", 1, True))
        object.__setattr__(self, "focus", _freeze_focus(self.focus))

    @abc.abstractmethod
    def _family(
        self, name: str, size: int
    ) -> tuple[Callable[..., Array], Callable[..., np.ndarray]]:
        """The functions on the unit interval, in JAX and in NumPy."""

    @abc.abstractmethod
    def _nodes(self, name: str, size: int, count: int) -> np.ndarray: ...

    def _settings(self, bounds: Bounds) -> dict[str, tuple[int, Any]]:
        sizes = _per_state(self.size, bounds, "The basis's size")
        points = _per_state(self.points, bounds, "The basis's points")
        return {name: (sizes[name], points[name] or sizes[name]) for name in bounds}

    def _shapes(self, bounds: Bounds) -> list[tuple[int, int]]:
        settings = self._settings(bounds).values()
        return [(len(p) if isinstance(p, tuple) else p, size) for size, p in settings]

    def _rulers(self, bounds: Bounds) -> dict[str, Ruler]:
        _require_states(self.focus or {}, bounds, "The basis's focus")
        rulers = {name: Ruler(domain) for name, domain in bounds.items()}
        for name, (low, high) in (self.focus or {}).items():
            if not bounds[name].low <= low < high <= bounds[name].high:
                raise ModelError(f"The focus of {name!r} must be an interval in {bounds[name]}.")
            rulers[name] = Focused(bounds[name], (low, high))
        return rulers

    def _design(self, name: str, ruler: Ruler, size: int, points: Any) -> np.ndarray:
        if isinstance(points, tuple):
            return _checked_points(name, ruler.domain, points)
        return ruler.from_unit(self._nodes(name, size, points))

    def _projection(self, name: str, size: int, design: np.ndarray) -> np.ndarray | None:
        return _least_squares(self._family(name, size)[1](design))

    def _axis(self, name: str, ruler: Ruler, size: int, points: Any) -> FunctionAxis:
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


def _within_budget(limits: Sequence[int], budget: Fraction) -> Iterator[tuple[int, ...]]:
    """All index vectors whose entries, each as a share of its limit, add up to the budget."""
    if not limits:
        yield ()
        return
    for first in range(int(budget * limits[0]) + 1):
        spent = Fraction(first, limits[0] or 1)
        yield from ((first, *rest) for rest in _within_budget(limits[1:], budget - spent))


def _count_within_budget(limits: Sequence[int], ways: Callable[[int], int]) -> int:
    """How many products those vectors stand for, if entry `i` stands for `ways(i)`."""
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
    """Products of the given degrees (functions, states), fitted at points (points, states)."""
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
        tuple(rulers), *shape, points, functions, _least_squares(matrix), by_state, indices
    )


def _combinations(vectors: Sequence[np.ndarray]) -> np.ndarray:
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
            return families.chebyshev_sums(size, ruler.to_unit(at[name]), weights)

        return dataclasses.replace(super()._axis(name, ruler, size, points), sums=sums)

    def _shapes(self, bounds: Bounds) -> list[tuple[int, int]]:
        shapes = super()._shapes(bounds)
        if not self.complete:
            return shapes
        size = _count_within_budget([size - 1 for _, size in shapes], lambda _: 1)
        return [(math.prod(count for count, _ in shapes), size)]

    def _axes(self, bounds: Bounds) -> list[FunctionAxis]:
        if not self.complete:
            return super()._axes(bounds)
        settings, rulers = self._settings(bounds), self._rulers(bounds)
        degrees = list(_within_budget([size - 1 for size, _ in settings.values()], Fraction(1)))
        design = _combinations([self._design(n, rulers[n], *each) for n, each in settings.items()])
        return [_chebyshev_products(rulers, np.array(degrees), design)]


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
        object.__setattr__(self, "subgrid", _freeze(self.subgrid, "A B-spline's subgrid", 1))
        object.__setattr__(self, "degree", _freeze(self.degree, "A B-spline's degree", 0))
        named = [each for each in (self.size, self.degree) if isinstance(each, Mapping)]
        for name in set(named[0]).intersection(*named) if named else [""]:
            degree = _own(self.degree, name)
            what = f"The size of a B-spline basis of degree {degree}"
            require_count(_own(self.size, name), what, degree + 1)

    def _family(
        self, name: str, size: int
    ) -> tuple[Callable[..., Array], Callable[..., np.ndarray]]:
        return (
            functools.partial(families.bspline, size, _own(self.degree, name)),
            functools.partial(families.bspline_matrix, size, _own(self.degree, name)),
        )

    def _nodes(self, name: str, size: int, count: int) -> np.ndarray:
        if count == size:
            return families.bspline_peaks(size, _own(self.degree, name))
        return np.linspace(0, 1, count)

    def _degrees(self, bounds: Bounds) -> dict[str, int]:
        return _per_state(self.degree, bounds, "The basis's degree")

    def _steps(self, bounds: Bounds) -> dict[str, int]:
        return _per_state(self.subgrid, bounds, "The basis's subgrid")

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
        degree, square = _own(self.degree, name), len(design) == size
        at_peaks = square and (degree <= 1 or size > _MANY_SPLINES)
        if at_peaks and np.allclose(design, self._nodes(name, size, size), rtol=0, atol=1e-13):
            # Splines at their peaks are always told apart, which an SVD takes long to confirm.
            return np.linalg.inv(self._family(name, size)[1](design)) if degree > 1 else None
        return super()._projection(name, size, design)

    def _axis(self, name: str, ruler: Ruler, size: int, points: Any) -> FunctionAxis:
        degree, steps = _own(self.degree, name), _own(self.subgrid, name)

        def nearby(at: Points) -> tuple[Array, Array]:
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


def _added_by_level(level: int) -> tuple[np.ndarray, np.ndarray]:
    """The degrees, and the nested Chebyshev extrema in (0, 1), that a level adds."""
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
        object.__setattr__(self, "level", _freeze(self.level, "A Smolyak level", 0))

    def _levels(self, bounds: Bounds) -> list[int]:
        return list(_per_state(self.level, bounds, "The Smolyak level").values())

    def _shapes(self, bounds: Bounds) -> list[tuple[int, int]]:
        size = _count_within_budget(self._levels(bounds), lambda i: 2 ** (i - 1 if i > 1 else i))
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


@dataclasses.dataclass(frozen=True, eq=False)
class CustomBasis(Basis):
    """Basis functions of your own, fitted by least squares.

    Args:
        functions: The continuous states of one point, by name -> a vector of function values.
            Some combination of them must be constant.
        points: Name -> a vector, with one entry for each design point.
    """

    functions: Callable[[State], Any]
    points: Mapping[str, Any] = dataclasses.field(repr=False)

    def __post_init__(self) -> None:
        own = {name: np.array(points) for name, points in dict(self.points).items()}
        object.__setattr__(self, "points", own)

    def _design(self, bounds: Bounds) -> dict[str, np.ndarray]:
        given = _per_state(dict(self.points), bounds, "The basis's points")
        design = {name: _checked_points(name, bounds[name], given[name]) for name in bounds}
        if len({len(points) for points in design.values()}) > 1:
            raise ModelError("A CustomBasis needs equally many design points for every state.")
        return design

    def _evaluate(self, at: Points) -> Array:
        def one(state: State) -> Array:
            return jnp.asarray(call_user("functions", self.functions, state), float).ravel()

        return jax.vmap(one)({name: at[name] for name in self.points})

    def _shapes(self, bounds: Bounds) -> list[tuple[int, int]]:
        return [jax.eval_shape(self._evaluate, self._design(bounds)).shape]

    def _axes(self, bounds: Bounds) -> list[FunctionAxis]:
        design = self._design(bounds)
        with jax.ensure_compile_time_eval():
            matrix = np.asarray(
                self._evaluate({n: jnp.asarray(x) for n, x in design.items()}), float
            )
        projection = _least_squares(matrix)
        if np.abs(matrix @ projection.sum(axis=1) - 1).max() > 1e4 * epsilon():
            raise ModelError(
                "No combination of the basis functions is constant, and the level of the value "
                "function needs one. Add a function that is always 1."
            )
        count, size = matrix.shape
        return [FunctionAxis(tuple(bounds), count, size, design, self._evaluate, projection)]


@functools.lru_cache(maxsize=32)
def basis_axes(basis: Basis, bounds: tuple[tuple[str, Continuous], ...]) -> list[FunctionAxis]:
    return basis._axes(dict(bounds))
