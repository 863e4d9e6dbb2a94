"""Linear maps from a space's coefficients to the values of the function at given states."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxddc._approximation.axes import FunctionAxis, Grid, IndicatorAxis, Points, Space
from jaxddc._bellman.transition.contraction import Contraction
from jaxddc._bellman.transition.factors import Factor, Successors, Table, merge
from jaxddc._bellman.transition.rows import MANY_FUNCTIONS

_TOO_MANY_FOR_A_TABLE = 128


def interpolation(space: Space, points: Points) -> Contraction:
    """Returns the map from coefficients to the function's values at a list of points."""
    count = len(next(iter(points.values())))
    factors: list[Factor] = []
    listed: list[Successors] = []
    for place, axis in enumerate(space.axes):
        if isinstance(axis, IndicatorAxis):
            index = points[axis.names[0]].astype(jnp.int32)[None]
            listed.append(Successors((0,), (place,), jnp.ones((1, count)), index))
        elif isinstance(axis, FunctionAxis) and axis.nearby and axis.size >= MANY_FUNCTIONS:
            numbers, values = axis.nearby(points).listed()
            listed.append(Successors((0,), (place,), values, numbers))
        elif isinstance(axis, FunctionAxis):
            factors.append(Table((0,), (place,), axis.functions(points)))
    if listed:
        factors.append(merge(listed, space.sizes))
    return Contraction.of(factors, (count,), space.sizes)


def interpolation_on(space: Space, grid: Grid) -> Contraction:
    """Returns the same map at all points of a grid, whose axes are the states one by one."""
    names = [name for axis in grid.axes for name in axis]
    factors: list[Factor] = []
    for place, axis in enumerate(space.axes):
        rows = tuple(sorted(map(names.index, axis.names)))
        own = Grid([grid.axes[row] for row in rows])
        if isinstance(axis, FunctionAxis) and axis.nearby and axis.size >= _TOO_MANY_FOR_A_TABLE:
            numbers, values = axis.nearby(own.flat()).listed()
            factors.append(Successors(rows, (place,), values, numbers))
        elif isinstance(axis, FunctionAxis):
            factors.append(
                Table(rows, (place,), axis.functions(own.flat()).reshape(*own.shape, -1))
            )
        else:
            stays: Any = np.ones((1, axis.size)), np.arange(axis.size, dtype=np.int32)[None]
            factors.append(Successors(rows, (place,), *stays))
    return Contraction.of(factors, grid.shape, space.sizes)


def interpolate(space: Space, table: Float[Array, "... design"], points: Points) -> Array:
    """Returns the values at some points of the functions that have a table's on the design."""
    at_points = interpolation(space, points)
    coefficients = space.projection()(table)
    return (
        at_points(coefficients)
        if table.ndim == 1
        else jax.vmap(lambda c: at_points(c))(coefficients)
    )
