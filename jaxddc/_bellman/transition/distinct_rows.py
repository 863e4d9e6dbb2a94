"""Laws that depend on the choice only through where they start.

Replacing an engine is keeping a new one, and buying a pack is having held that much more. Such rows
of the transition are equal, so for speed only one of each is built and applied.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxddc._approximation.axes import Grid
from jaxddc._bellman.transition.factors import module_of
from jaxddc._bellman.transition.tabulation import Tabulation
from jaxddc._jax import constant_folding, programs
from jaxddc._jax.analyses.dependence import summaries
from jaxddc._jax.trees import Record

# Looking rows up pays only if each takes this many numbers to build, and all of them this many.
_WIDE_ROW = 16
_WORTH_FINDING = 2**17
# The states that matter with the choice have no more combinations than this.
_MOST_STARTS = 2**18


class Starts(Record):
    """The `index` of the distinct row that serves each combination of some `axes` of rows.

    The distinct rows lie along the first of those axes, and the others have length 1.
    """

    axes: tuple[int, ...] = eqx.field(static=True)
    index: Array

    def spread(self, array: Array, offset: int = 0) -> Array:
        """Returns all rows from the distinct ones, in an array whose rows begin at `offset`."""
        axes = [axis + offset for axis in self.axes]
        if array.shape[axes[0]] == 1:
            return array
        xp = module_of(array, self.index)
        taken = xp.take(array.squeeze(tuple(axes[1:])), self.index, axes[0], mode="clip")
        return xp.moveaxis(taken, range(axes[0], axes[0] + len(axes)), axes)


class Distinct(NamedTuple):
    """A grid of the distinct rows, and the way from it to the whole."""

    grid: Grid
    starts: Starts


def _with_the_choice(table: Tabulation) -> list[programs.Variable]:
    """Returns the summaries of a point that read the choice, or a state that is read with it.

    Summaries are the single numbers, free of parameters, through which alone the law reads a point.
    """
    found = summaries(
        table.flat,
        varies=lambda x: bool(table.axes_of([x])),
        is_summary=lambda x: programs.size_of(x) == 1 and table.can_be_known(x),
    )
    axes = {0}
    while True:
        tied = [v for v in found if not axes.isdisjoint(table.axes_of([v]))]
        if axes.issuperset(table.axes_of(tied)):
            return tied
        axes.update(table.axes_of(tied))


def distinct_starts(tables: Sequence[Tabulation], owner: Any, periods: int) -> Distinct | None:
    """Returns the distinct rows of the transition, or None if finding them would not pay.

    It pays if one table alone reads the choice and the states with it, and many of its rows repeat.
    """
    readers = [table for table in tables if 0 in table.axes]
    if len(readers) != 1:
        return None
    (table,), grid = readers, readers[0].grid
    width = table.program.footprint()
    work = width * table.points_read(table.flat.outputs) * periods
    if width < _WIDE_ROW or work < _WORTH_FINDING:
        return None
    tied = _with_the_choice(table)
    axes, count = table.axes_of(tied), table.points_read(tied)
    shared = any(set(axes) & set(other.axes) for other in tables if other is not table)
    apart = any(v in table.flat.inputs for v in tied)
    if shared or apart or not 1 < count <= _MOST_STARTS or not all(map(table.can_be_known, tied)):
        return None

    shape = [grid.shape[axis] for axis in axes]
    found = constant_folding.right_now(lambda: table.known(tied), owner, table.key(tied))
    each = [x.reshape([x.shape[axis] for axis in axes]) for x in found]
    codes = [np.unique(np.broadcast_to(x, shape).ravel(), return_inverse=True)[1] for x in each]
    _, firsts, index = np.unique(codes, return_index=True, return_inverse=True, axis=1)
    if len(firsts) > 0.75 * math.prod(shape):
        return None
    listed: list[Any] = [{} if axis in axes else own for axis, own in enumerate(grid.axes)]
    listed[0] = {
        name: np.asarray(values)[place]
        for axis, place in zip(axes, np.unravel_index(firsts, shape), strict=True)
        for name, values in grid.axes[axis].items()
    }
    places: Any = index.reshape(shape).astype(np.int32)
    return Distinct(Grid(listed), Starts(axes, places))
