"""The expected basis: each basis function's mean next period, by state and choice."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxddc._bellman.axes import (
    Axis,
    DrawAxis,
    FunctionAxis,
    Grid,
    IndicatorAxis,
    Points,
    ProductAxis,
    Space,
)
from jaxddc._bellman.contraction import Contraction, Factor, merge
from jaxddc._bellman.draws import weights_on_draws
from jaxddc._bellman.nodes import Nodes, next_states
from jaxddc._bellman.problem import Problem
from jaxddc._bellman.rules import Quadrature, state_stream
from jaxddc._model import calls
from jaxddc._model.calls import Names
from jaxddc._model.states import State
from jaxddc._support import programs
from jaxddc._support.chunks import map_rows
from jaxddc._support.linalg import einsum, matmul

CHOICE = "(choice)"

# A list of successors beats a table once the table is this many times longer.
_SPARSITY = 8


class Successors(NamedTuple):
    weights: Array
    places: Array


class Row(NamedTuple):
    """One state and choice's weights on some axes: as a table, as successors, or as both."""

    table: Array | None
    successors: Successors | None
    status: Array
    leaving: Array
    effective_draws: Array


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


def _functions(axis: Axis, points: Points) -> Float[Array, "points size"]:
    if isinstance(axis, FunctionAxis):
        return axis.functions(points)
    return jax.nn.one_hot(points[axis.names[0]], axis.size, dtype=float)


def flat_index(axes: Sequence[Axis], points: Points) -> Int[Array, " points"]:
    index = jnp.zeros((), jnp.int32)
    for axis in axes:
        index = index * axis.size + points[axis.names[0]].astype(jnp.int32)
    return index


def _effective(weights: Array) -> Array:
    return 1 / jnp.sum(weights**2)


def _product_row(axis: ProductAxis, moves: list[tuple[Nodes, Array]]) -> Row:
    means = []
    for nodes, _ in moves:
        values = {name: axis.families[name](x) for name, x in nodes.values.items()}
        if len(values) == 1:
            means += [matmul(v.T, nodes.weights)[axis.indices[name]] for name, v in values.items()]
        else:
            products = [v[:, axis.indices[name]] for name, v in values.items()]
            means.append(matmul(nodes.weights, functools.reduce(jnp.multiply, products)))
    return Row(
        functools.reduce(jnp.multiply, means),
        None,
        calls.worst(*(nodes.status for nodes, _ in moves)),
        1 - math.prod((1 - leaving for _, leaving in moves), start=jnp.ones(())),
        functools.reduce(jnp.minimum, [_effective(nodes.weights) for nodes, _ in moves]),
    )


def _row(problem: Problem, axes: list[Axis], keys: list[Names], point: State) -> Row:
    model, theta, stream = problem.model, problem.theta, problem.scheme.states
    state, choice = {name: x for name, x in point.items() if name != CHOICE}, point[CHOICE]
    if draws := [axis for axis in axes if isinstance(axis, DrawAxis)]:
        weights, status = weights_on_draws(model, theta, stream, draws[0], state, choice, keys)
        _, leaving = next_states(model, theta, state_stream(Quadrature()), state, choice, keys)
        return Row(weights, None, status, leaving, _effective(weights))
    if len(axes) == 1 and isinstance(axes[0], ProductAxis):
        return _product_row(
            axes[0], [next_states(model, theta, stream, state, choice, [k]) for k in keys]
        )

    nodes, leaving = next_states(model, theta, stream, state, choice, keys)
    count, discrete = len(nodes.weights), all(isinstance(axis, IndicatorAxis) for axis in axes)
    effective = jnp.asarray(jnp.inf) if discrete else _effective(nodes.weights)
    size, successors = math.prod(axis.size for axis in axes), None
    if discrete:
        listed = Successors(nodes.weights, flat_index(axes, nodes.values))
        if count == 1 or _SPARSITY * count < size:
            return Row(None, listed, nodes.status, leaving, effective)
        table = jnp.zeros(size).at[listed.places].add(listed.weights)
        successors = listed if count < size else None
    elif len(axes) == 1 and isinstance(axes[0], FunctionAxis) and axes[0].sums:
        table = axes[0].sums(nodes.values, nodes.weights)
    elif len(axes) == 1:
        table = matmul(_functions(axes[0], nodes.values).T, nodes.weights)
    else:
        operands = [x for j, a in enumerate(axes, 1) for x in (_functions(a, nodes.values), [0, j])]
        table = einsum(nodes.weights, [0], *operands, list(range(1, len(axes) + 1)))
    table = table.reshape([axis.size for axis in axes])
    return Row(table, successors, nodes.status, leaving, effective)


def _with_defaults(program: programs.Program, defaults: State, point: State) -> Row:
    return program({**defaults, **point})


def expectation(problem: Problem, space: Space, grid: Grid) -> Expectation:
    """Builds each group's table only over the states that its law is seen to depend on."""
    rows = Grid([{CHOICE: jnp.arange(problem.choices)}, *grid.axes])
    first = {name: values[0] for axis in rows.axes for name, values in axis.items()}
    factors: list[Factor] = []
    entangled: list[Factor] = []
    faults = {}
    staying, effective = jnp.ones(()), jnp.asarray(jnp.inf)

    for places, keys in _groups(space.axes, problem.transition_keys()):
        axes = [space.axes[place] for place in places]
        names = [name for axis in axes for name in axis.names]
        program = programs.trace(functools.partial(_row, problem, axes, keys), first)
        used = {
            n for n, v in zip(sorted(first), program.inputs, strict=True) if v in program.needed
        }
        parents = tuple(i for i, axis in enumerate(rows.axes) if i == 0 or used & set(axis))
        over = Grid([rows.axes[parent] for parent in parents])
        problem.scheme.require_memory(
            2 * over.size * program.outputs[0].aval.size + 4 * program.footprint(),
            f"The transition of {names} from {over.size:,} states and choices",
            "Use fewer nodes, draws or basis functions",
        )
        row = map_rows(functools.partial(_with_defaults, program, first), over.flat())

        sparse = None
        if row.successors is not None:
            weights, index = (x.T.reshape(-1, *over.shape) for x in row.successors)
            sparse = Factor(parents, tuple(places), weights, index)
        if row.table is not None:
            table = row.table.reshape(*over.shape, *row.table.shape[1:])
            factors.append(Factor(parents, tuple(places), table, sparse=sparse))
        elif sparse is not None:
            # Those that depend on other states are applied as one, or the tensor would blow up.
            # So are those of a lone point, since `vmap` may turn it into many.
            own = all(
                set(rows.axes[p]) <= set(names) or (rows.shape[p] == 1 and len(grid.axes) > 1)
                for p in parents[1:]
            )
            (factors if own else entangled).append(sparse)

        def by_row(report: Array, parents: tuple[int, ...] = parents) -> Array:
            shape = [count if i in parents else 1 for i, count in enumerate(rows.shape)]
            return jnp.broadcast_to(report.reshape(shape), rows.shape).reshape(problem.choices, -1)

        faults["the transition of " + ", ".join(map(repr, names))] = by_row(row.status)
        staying = staying * (1 - by_row(row.leaving))
        effective = jnp.minimum(effective, by_row(row.effective_draws))

    if entangled:
        factors.append(functools.reduce(lambda a, b: merge(a, b, space.sizes), entangled))
    contraction = Contraction(tuple(factors), rows.shape, space.sizes)
    problem.scheme.require_memory(
        3 * contraction.working_size(),
        f"Taking expectations from {grid.size:,} states",
        "Use a smaller basis, or Smolyak(level)",
    )
    return Expectation(contraction, faults, 1 - staying, effective)


def interpolation(space: Space, points: Points) -> Contraction:
    """The map from coefficients to the function's values at a list of points."""
    count = len(next(iter(points.values())))
    factors = [
        Factor((0,), (place,), axis.functions(points))
        for place, axis in enumerate(space.axes)
        if isinstance(axis, FunctionAxis)
    ]
    if discrete := {p: a for p, a in enumerate(space.axes) if isinstance(a, IndicatorAxis)}:
        index = flat_index(list(discrete.values()), points)[None]
        factors.append(Factor((0,), tuple(discrete), jnp.ones((1, count)), index))
    return Contraction(tuple(factors), (count,), space.sizes)
