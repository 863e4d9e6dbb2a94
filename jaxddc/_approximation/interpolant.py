"""Reading a fitted function at one point at a time, as a search for controls does.

Along a local axis, such as a spline's or a discrete state's, only a few coefficients matter at any
point. Along a dense one, such as a polynomial's, all do.
"""

import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxddc._approximation import cubics
from jaxddc._approximation.axes import Axis, FunctionAxis, IndicatorAxis, Space
from jaxddc._approximation.cubics import CubicAxis
from jaxddc._model.states import State
from jaxddc._numerics.indexing import IN_BOUNDS

# By slot, such as the period; by the local axes together; and by the others together.
Coefficients = Float[Array, "slots local dense"]


class _Window(NamedTuple):
    """The few coefficients that count along one axis, and how they combine."""

    first: Array
    width: int
    combine: Callable[..., Array]


def _is_dense(axis: Axis) -> bool:
    return isinstance(axis, FunctionAxis) and axis.nearby is None


def _window(axis: Axis, point: State) -> _Window:
    """Returns the coefficients of a local axis that matter at a point, and how they combine."""
    x = point[axis.names[0]]
    if isinstance(axis, CubicAxis):
        along = axis.ruler.to_unit(x) * (axis.count - 1)
        span = jnp.clip(jnp.floor(along).astype(jnp.int32), 0, axis.count - 2)
        return _Window(
            2 * span, 4, functools.partial(cubics.within_span, along - span.astype(x.dtype))
        )
    if isinstance(axis, FunctionAxis) and axis.nearby:
        numbers, weights = (part[:, 0] for part in axis.nearby({axis.names[0]: x[None]}).listed())
        return _Window(
            numbers[0], len(numbers), lambda *own: sum(map(jnp.multiply, weights, own), x * 0)
        )
    return _Window(x.astype(jnp.int32), 1, lambda own: own)


class Interpolant:
    """Fits a function on some axes, and reads it at single points.

    Cubic axes may be `kept`. The function is then read at all of their design points at once.
    """

    def __init__(self, axes: Sequence[Axis], kept: Collection[str] = ()) -> None:
        self.space = Space(axes)
        self.kept = [axis for axis in axes if axis.names[0] in kept]
        self.dense = [axis for axis in axes if isinstance(axis, FunctionAxis) and _is_dense(axis)]
        # Coefficients that are read together lie side by side.
        local = [axis for axis in axes if axis not in (*self.dense, *self.kept)]
        self.local = sorted(local, key=lambda axis: not isinstance(axis, IndicatorAxis))

    def fitted(self, values: Float[Array, " points"], linear: bool = False) -> Coefficients:
        """Returns the coefficients for values on the design.

        If they must be `linear` in the values, cubic splines are not kept from overshooting.
        """
        tensor = self.space.projection()(values)
        for place, axis in enumerate(self.space.axes):
            if isinstance(axis, CubicAxis) and axis in self.local:
                along = cubics.coefficients(jnp.moveaxis(tensor, place, -1), linear)
                tensor = jnp.moveaxis(along, -1, place)
        order = [self.space.axes.index(axis) for axis in (*self.local, *self.dense, *self.kept)]
        return tensor.transpose(order).reshape(1, math.prod(axis.size for axis in self.local), -1)

    def at(
        self, coefficients: Coefficients, slot: Array | int, point: State
    ) -> Float[Array, "*kept"]:
        """Returns the value at one point of the function in this slot of the coefficients."""
        windows = [_window(axis, point) for axis in self.local]
        rows = coefficients.reshape(-1, *coefficients.shape[2:] if self.dense or self.kept else ())

        def read(index: Array, depth: int) -> Array:
            if depth == len(windows):
                return rows.at[index].get(**IN_BOUNDS)
            first, width, combine = windows[depth]
            start = index * self.local[depth].size + first
            if depth < len(windows) - 1:
                return combine(*(read(start + step, depth + 1) for step in range(width)))
            return combine(
                *jax.lax.dynamic_slice_in_dim(rows, start, width, allow_negative_indices=False)
            )

        found = read(jnp.asarray(slot, jnp.int32), 0)
        for axis in self.dense:
            weights = axis.functions({name: point[name][None] for name in axis.names})[0]
            found = (weights[:, None] * found.reshape(axis.size, -1)).sum(axis=0)
        return found if self.kept else found.reshape(())
