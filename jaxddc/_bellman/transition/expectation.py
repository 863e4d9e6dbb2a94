"""The expected basis: each basis function's mean next period, by state and choice."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxddc._approximation.axes import Axis, FunctionAxis, Grid, Space
from jaxddc._bellman.problem import Problem
from jaxddc._bellman.transition.contraction import Contraction
from jaxddc._bellman.transition.distinct_rows import distinct_starts
from jaxddc._bellman.transition.factors import (
    AtNodes,
    Factor,
    Successors,
    Table,
    certain_as_one,
    laid_out,
    merge,
    stays_a_list,
)
from jaxddc._bellman.transition.renewals import without_renewals
from jaxddc._bellman.transition.rows import MANY_FUNCTIONS, Row, row, row_at_nodes
from jaxddc._bellman.transition.tabulation import Tabulation, tabulate
from jaxddc._jax import programs
from jaxddc._model.calls import Names
from jaxddc._model.model import Model
from jaxddc._model.states import CHOICE, PERIOD, State

# A table of splines repays its building if it serves more values of the other states than this.
_FEW_USES = 8
_MOST_AT_NODES = 2**22


class Expectation(NamedTuple):
    """The map from coefficients to expected values, and reports by choice and row."""

    contraction: Contraction
    faults: dict[str, Int[Array, "choices rows"]]
    leaving: Float[Array, "choices rows"]
    effective_draws: Float[Array, "choices rows"]


def _groups(axes: Sequence[Axis], keys: Sequence[Names]) -> list[tuple[list[int], list[Names]]]:
    """Splits the axes and the factors of the transition into sets that share no state."""
    groups: list[tuple[list[int], list[Names]]] = [([place], []) for place in range(len(axes))]
    for key in keys:
        touched = [g for g in groups if any(set(key) & set(axes[a].names) for a in g[0])]
        if touched:
            places = sorted(place for group in touched for place in group[0])
            joined = places, [*(k for group in touched for k in group[1]), key]
            groups = [*(group for group in groups if group not in touched), joined]
    return sorted(groups)


def _factor(found: Row, places: list[int], space: Space, rows: Grid) -> Factor:
    """Returns a tabulated row as a factor, with only the axes of rows that it varies along."""
    count, functions = len(rows.shape), tuple(places)
    arrays = (
        [found.weights] if found.places is None else [found.weights, found.places, *found.heights]
    )
    shape = np.broadcast_shapes(*(array.shape[:count] for array in arrays))
    parents = tuple(axis for axis in range(count) if shape[axis] > 1)

    def by_parents(array: Any) -> Any:
        return array.reshape((*(array.shape[axis] for axis in parents), *array.shape[count:]))

    if found.places is None:
        return Table(parents, functions, by_parents(found.weights))
    if found.heights:
        weights, first, *heights = map(by_parents, arrays)
        return AtNodes(parents, functions, weights, first, tuple(heights))
    sizes, (weights, index) = [space.sizes[place] for place in places], map(by_parents, arrays)
    return laid_out(parents, functions, weights, index, sizes)


def _as_lists(factors: list[Factor], space: Space) -> list[Factor]:
    """Returns the factors with sparse tables as lists of successors, if together they are few.

    Listed states share no work, so each would pass over all the functions that the tables span.
    """
    sparse = [f for f in factors if not isinstance(f, Table) or f.sparse is not None]
    spanned = math.prod(space.sizes[axis] for factor in sparse for axis in factor.functions)
    if not stays_a_list(math.prod(factor.successor_count() for factor in sparse), spanned):
        return factors
    return [(f.sparse or f) if isinstance(f, Table) else f for f in factors]


def _tabulation(
    problem: Problem, space: Space, axes: list[Axis], keys: list[Names], grid: Grid
) -> Tabulation:
    """Returns the traced row of a group of axes, with weights on nodes if it is seldom used."""

    def traced(function: Callable[[State], Row]) -> Tabulation:
        return Tabulation(programs.trace(function, grid.first()), grid)

    whole, axis = traced(functools.partial(row, problem, axes, keys)), axes[0]
    # A law that changes with the period is used once.
    if not any(set(grid.axes[place]) == {PERIOD} for place in whole.axes):
        return whole
    if len(axes) > 1 or not (isinstance(axis, FunctionAxis) and axis.nearby):
        return whole
    if axis.size < MANY_FUNCTIONS or math.prod(space.sizes) > _FEW_USES * axis.size:
        return whole
    once = traced(functools.partial(row_at_nodes, problem, axis, keys))
    outputs = once.flat.outputs
    numbers = once.points_read(outputs) * sum(map(programs.size_of, outputs))
    return once if numbers <= _MOST_AT_NODES else whole


def _tabulated(tables: list[Tabulation], owner: Model) -> list[Row]:
    """Returns each table's rows on its grid. Those of a renewal are worked out only once."""
    fewer = [without_renewals(table, owner) for table in tables]
    pairs = zip(tables, fewer, strict=True)
    results = tabulate([Tabulation(t.program, d.grid) if d else t for t, d in pairs], owner)
    return [
        jax.tree.map(distinct.starts.spread, result) if distinct else result
        for result, distinct in zip(results, fewer, strict=True)
    ]


def _names(axes: Sequence[Axis]) -> list[str]:
    return [name for axis in axes for name in axis.names]


def _require_memory(problem: Problem, table: Tabulation, axes: Sequence[Axis]) -> None:
    """Raises `TooLarge` unless a group's table fits in memory."""
    count, listed = table.points_read(table.flat.outputs), programs.size_of(table.flat.outputs[0])
    size = math.prod(axis.size for axis in axes)
    problem.scheme.require_memory(
        2 * count * (listed if stays_a_list(listed, size) else size)
        + 4 * table.program.footprint(),
        f"The transition of {_names(axes)} from {count:,} states and choices",
        "Use fewer nodes, draws or basis functions",
    )


def expectation(problem: Problem, space: Space, grid: Grid) -> Expectation:
    """Returns the map from coefficients to expected values, for each choice at a grid's states.

    Each group's table is built only over the states that its law is seen to depend on.
    """
    everywhere = Grid([{CHOICE: range(problem.choices)}, *grid.axes])
    groups = _groups(space.axes, problem.transition_keys())
    moved = [[space.axes[place] for place in places] for places, _ in groups]
    tables = [
        _tabulation(problem, space, axes, keys, everywhere)
        for axes, (_, keys) in zip(moved, groups, strict=True)
    ]
    rows = everywhere
    if found := distinct_starts(tables, problem.model, problem.model.horizon or 1):
        rows = found.grid
        tables = [Tabulation(table.program, rows) for table in tables]
    starts = found and found.starts
    for table, axes in zip(tables, moved, strict=True):
        _require_memory(problem, table, axes)

    def by_row(report: Array) -> Array:
        spread = starts.spread(report) if starts else report
        return jnp.broadcast_to(spread, everywhere.shape).reshape(problem.choices, -1)

    factors: list[Factor] = []
    entangled: list[Successors] = []
    results = _tabulated(tables, problem.model)
    each = [_factor(x, places, space, rows) for x, (places, _) in zip(results, groups, strict=True)]
    if len(grid.axes) == 1:
        each = _as_lists(each, space)
    for table, factor, axes in zip(tables, each, moved, strict=True):
        read = [rows.axes[axis] for axis in table.axes]
        # Successors that depend on other states are applied as one, or the tensor would blow up.
        own = {CHOICE, *_names(axes), *([PERIOD] if len(grid.axes) > 1 else [])}
        if isinstance(factor, Successors) and not all(set(axis) <= own for axis in read):
            entangled.append(factor)
        else:
            factors.append(factor)
    if entangled:
        factors.append(merge(entangled, space.sizes))
    factors = certain_as_one(factors, rows.shape, space.sizes)
    contraction = Contraction.of(factors, rows.shape, space.sizes, starts)
    problem.scheme.require_memory(
        3 * contraction.working_size(),
        f"Taking expectations from {grid.size:,} states",
        "Use a smaller basis, or Smolyak(level)",
    )
    faults = {
        "the transition of " + ", ".join(map(repr, _names(axes))): by_row(result.status)
        for axes, result in zip(moved, results, strict=True)
    }
    staying = functools.reduce(jnp.multiply, [1 - result.leaving for result in results])
    effective = functools.reduce(jnp.minimum, [result.effective_draws for result in results])
    return Expectation(contraction, faults, by_row(1 - staying), by_row(effective))
