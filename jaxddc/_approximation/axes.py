"""The space that holds a value function: a tensor product of axes, each over some states.

A function is held as its values at the design, which is all combinations of the axes' points. A
`Projection` turns those values into the coefficients of the basis functions.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxddc._approximation.families import Nearby
from jaxddc._approximation.subgrids import Subgrid, Transfer
from jaxddc._jax.trees import Record, constant, opaque
from jaxddc._numerics.linalg import einsum

Points = Mapping[str, Array]
# Points as an axis lists them. Ranges and NumPy arrays can be read while a program is traced.
Listed = Mapping[str, Array | np.ndarray | range]

# Larger grids and bases than these are hidden from XLA, which would be slow to fold them as
# constants.
_MOST_FOLDED, _MOST_FOLDED_FUNCTIONS = 2048, 72


@dataclasses.dataclass(frozen=True, eq=False)
class Axis:
    """Some states' part of a space: `count` design points and `size` basis functions."""

    # Whether a move is sure to put its weight only on points near where it ends.
    is_local: ClassVar[bool] = False

    names: tuple[str, ...]
    count: int
    size: int
    subgrid: Subgrid | None = dataclasses.field(default=None, kw_only=True)

    def points(self) -> Listed:
        """Returns the design points, by the name of each state."""
        raise NotImplementedError

    def payoff_points(self) -> Listed:
        """Returns the points at which payoffs are held: the subgrid's, or else the design's."""
        return self.points() if self.subgrid is None else {self.names[0]: self.subgrid.points}


@dataclasses.dataclass(frozen=True, eq=False)
class IndicatorAxis(Axis):
    """One discrete state, with an indicator function for each of its values."""

    is_local: ClassVar[bool] = True

    def points(self) -> Listed:
        return {self.names[0]: range(self.count)}


def indicator_axis(name: str, n: int) -> IndicatorAxis:
    return IndicatorAxis((name,), n, n)


@dataclasses.dataclass(frozen=True, eq=False)
class FunctionAxis(Axis):
    """Basis functions of continuous states; `projection` fits them to values at the points."""

    design: Mapping[str, np.ndarray]
    functions: Callable[[Points], Float[Array, "points size"]]
    # None if the coefficients are the values at the design points, as for linear splines.
    projection: Float[np.ndarray, "size count"] | None
    # A quicker way to `weights @ functions(points)`, if the family has one.
    sums: Callable[[Points, Array], Array] | None = dataclasses.field(default=None, kw_only=True)
    # If only a few functions are non-zero at any point, as with splines, this gives just those.
    nearby: Callable[[Points], Nearby] | None = dataclasses.field(default=None, kw_only=True)

    def points(self) -> Listed:
        return self.design


@dataclasses.dataclass(frozen=True, eq=False)
class ProductAxis(FunctionAxis):
    """Chosen products of one-state functions, whose means factor over independent states.

    Function `k` is the product over the states of `families[name](x)[indices[name][k]]`.
    """

    families: Mapping[str, Callable[[Array], Array]]
    indices: Mapping[str, np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False)
class DrawAxis(Axis):
    """Random points for all continuous states, with no functions between them."""

    draws: Points
    within_bounds: Points
    log_density: Float[Array, " count"]

    def points(self) -> Points:
        return self.within_bounds


def _as_array(values: Array | np.ndarray | range) -> Array:
    """Returns an axis's listed values as a JAX array."""
    if isinstance(values, range):
        return jnp.arange(len(values))
    is_index = isinstance(values, np.ndarray) and values.dtype.kind == "i"
    return jnp.asarray(values, int) if is_index else constant(values)


def _opaque_array(values: Array | np.ndarray | range) -> Array:
    """Returns the same, with floats hidden from XLA's constant folding."""
    is_float = isinstance(values, np.ndarray) and values.dtype.kind == "f"
    return opaque(values) if is_float else _as_array(values)


class Grid:
    """All combinations of several lists of points, without writing them out."""

    def __init__(self, axes: Sequence[Listed]) -> None:
        self.axes = tuple(axes)
        self.shape = tuple(len(next(iter(axis.values()), [0])) for axis in self.axes)
        self.size = math.prod(self.shape)

    def is_known(self, place: int) -> bool:
        """Whether this axis's points can be read while a program is traced."""
        return all(isinstance(x, range | np.ndarray) for x in self.axes[place].values())

    def first(self) -> dict[str, Any]:
        """Returns the first point, which serves as an example for tracing."""
        return {
            name: np.int_(0) if isinstance(values, range) else values[0]
            for axis in self.axes
            for name, values in axis.items()
        }

    def at(self, index: Array) -> dict[str, Array]:
        """Returns the points with these row-major indices."""
        points: dict[str, Array] = {}
        stride = self.size
        for axis, count in zip(self.axes, self.shape, strict=True):
            stride //= count
            points |= {name: _as_array(x)[index // stride % count] for name, x in axis.items()}
        return points

    def flat(self) -> dict[str, Array]:
        """Returns all the points as one list, in row-major order."""
        points = {}
        listed = _opaque_array if self.size > _MOST_FOLDED else _as_array
        for place, axis in enumerate(self.axes):
            shape = [-1 if other == place else 1 for other in range(len(self.axes))]
            for name, values in axis.items():
                points[name] = jnp.broadcast_to(listed(values).reshape(shape), self.shape).ravel()
        return points


class Projection(Record):
    """The linear map from values at the design points, along the last axis, to coefficients.

    It has a matrix for each axis of the space, or None where the values are the coefficients.
    """

    matrices: tuple[Array | None, ...]
    counts: tuple[int, ...] = eqx.field(static=True)

    @property
    def is_identity(self) -> bool:
        return all(matrix is None for matrix in self.matrices)

    def __call__(self, values: Float[Array, "... points"]) -> Array:
        tensor = values.reshape(*values.shape[:-1], *self.counts)
        for place, matrix in enumerate(self.matrices, start=values.ndim - 1):
            if matrix is not None:
                moved = einsum("...m,km->...k", jnp.moveaxis(tensor, place, -1), matrix)
                tensor = jnp.moveaxis(moved, -1, place)
        return tensor


class Space:
    """The functions that a value may be approximated by: all products of one from each axis.

    Attributes:
        count: The number of design points.
        sizes: The number of basis functions on each axis.
        finite: Whether all states are discrete, so that the space holds any function exactly.
        interpolates: Whether a function has values between the design points. On draws it has none.
        has_subgrid: Whether payoffs are held on a finer grid than the design.
    """

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = tuple(axes)
        self.count = math.prod(axis.count for axis in self.axes)
        self.sizes = tuple(axis.size for axis in self.axes)
        self.finite = all(isinstance(axis, IndicatorAxis) for axis in self.axes)
        self.interpolates = not any(isinstance(axis, DrawAxis) for axis in self.axes)
        self.has_subgrid = any(axis.subgrid for axis in self.axes)

    def grid(self, fixed: Mapping[str, Any] | None = None) -> Grid:
        """Returns the design points, with any `fixed` entries, such as the period, on every one."""
        return _grid(fixed, [axis.points() for axis in self.axes])

    def payoff_grid(self, fixed: Mapping[str, Any] | None = None) -> Grid:
        """Returns the same for the points at which payoffs are held: a subgrid's, if it has one."""
        return _grid(fixed, [axis.payoff_points() for axis in self.axes])

    def projection(self) -> Projection:
        """Returns the map from values on the design to coefficients."""
        matrices = [a.projection if isinstance(a, FunctionAxis) else None for a in self.axes]
        return Projection(
            tuple(
                m if m is None else (opaque if len(m) > _MOST_FOLDED_FUNCTIONS else constant)(m)
                for m in matrices
            ),
            tuple(axis.count for axis in self.axes),
        )

    def transfer(self) -> Transfer:
        """Returns the maps between the design and the points at which payoffs are held."""
        return Transfer.of([a.count for a in self.axes], [a.subgrid for a in self.axes])


def _grid(fixed: Mapping[str, Any] | None, axes: Sequence[Listed]) -> Grid:
    return Grid([*({name: jnp.reshape(x, 1)} for name, x in (fixed or {}).items()), *axes])


def flat_index(axes: Sequence[Axis], points: Points) -> Int[Array, " points"]:
    """Returns the place of each point among all combinations of some discrete axes."""
    index = jnp.zeros((), jnp.int32)
    for axis in axes:
        index = index * axis.size + points[axis.names[0]].astype(jnp.int32)
    return index
