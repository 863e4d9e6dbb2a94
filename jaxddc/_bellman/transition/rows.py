"""One row of the expected basis: where one state and choice put their weight next period."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxddc._approximation.axes import (
    Axis,
    DrawAxis,
    FunctionAxis,
    IndicatorAxis,
    Points,
    ProductAxis,
    flat_index,
)
from jaxddc._approximation.draws import weights_on_draws
from jaxddc._approximation.integration import Quadrature, state_stream
from jaxddc._approximation.nodes import Nodes, next_states
from jaxddc._bellman.problem import Problem
from jaxddc._jax.devices import once
from jaxddc._model import calls
from jaxddc._model.calls import Names
from jaxddc._model.states import CHOICE, State
from jaxddc._numerics.linalg import einsum, matmul

# Fewer splines than this are quicker evaluated all at once than picked out.
MANY_FUNCTIONS = 32


class Row(NamedTuple):
    """The means E[f_j(s') | s, d] of some axes' basis functions, for one state and choice.

    `weights` are those of all the functions, or of those at the flat `places`. `leaving` is the
    chance of a move that a bound stops.
    """

    weights: Array
    places: Array | None
    status: Array
    leaving: Array
    effective_draws: Array
    # With these, the weights are on nodes, and the places are the first spline at each.
    heights: tuple[Array, ...] = ()


def _functions(axis: Axis, points: Points) -> Float[Array, "points size"]:
    if isinstance(axis, FunctionAxis):
        return axis.functions(points)
    return jax.nn.one_hot(points[axis.names[0]], axis.size, dtype=float)


def effective_count(weights: Array) -> Array:
    """Returns how many equally weighted draws would be as precise as draws with these weights."""
    return 1 / jnp.sum(weights**2)


def _product_row(axis: ProductAxis, moves: list[tuple[Nodes, Array]]) -> Row:
    """Returns the row for products of functions of single states, as products of their means."""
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
        functools.reduce(jnp.minimum, [effective_count(nodes.weights) for nodes, _ in moves]),
    )


def _on_functions(axes: list[Axis], nodes: Nodes) -> tuple[Array, Array | None]:
    """Returns the functions' means over some nodes, and their places if only a few are listed."""
    first, size = axes[0], math.prod(axis.size for axis in axes)
    if all(isinstance(axis, IndicatorAxis) for axis in axes):
        weights, places = nodes.weights, flat_index(axes, nodes.values)
    elif len(axes) > 1 or not isinstance(first, FunctionAxis):
        operands = [x for j, a in enumerate(axes, 1) for x in (_functions(a, nodes.values), [0, j])]
        return einsum(nodes.weights, [0], *operands, list(range(1, len(axes) + 1))), None
    elif first.sums:
        return first.sums(nodes.values, nodes.weights), None
    elif first.nearby and size >= MANY_FUNCTIONS:
        numbers, values = first.nearby(nodes.values).listed()
        weights, places = (values * nodes.weights[None]).ravel(), numbers.ravel()
    else:
        return matmul(first.functions(nodes.values).T, nodes.weights), None
    if len(places) <= size:
        return weights, places
    return jnp.zeros(size).at[places].add(weights).reshape([axis.size for axis in axes]), None


def row(problem: Problem, axes: list[Axis], keys: list[Names], point: State) -> Row:
    """Returns the row of some axes at a state and choice, under the laws with these `keys`."""
    model, theta, stream = problem.model, problem.theta, problem.scheme.states
    state, choice = {name: x for name, x in point.items() if name != CHOICE}, point[CHOICE]
    if draws := [axis for axis in axes if isinstance(axis, DrawAxis)]:
        weights, status = weights_on_draws(model, theta, stream, draws[0], state, choice, keys)
        _, leaving = next_states(model, theta, state_stream(Quadrature()), state, choice, keys)
        return Row(weights, None, status, leaving, effective_count(weights))
    if len(axes) == 1 and isinstance(axes[0], ProductAxis):
        return _product_row(
            axes[0], [next_states(model, theta, stream, state, choice, [k]) for k in keys]
        )
    nodes, leaving = next_states(model, theta, stream, state, choice, keys)
    if all(isinstance(axis, IndicatorAxis) for axis in axes):
        return Row(*_on_functions(axes, nodes), nodes.status, jnp.zeros(()), jnp.asarray(jnp.inf))
    return Row(*_on_functions(axes, nodes), nodes.status, leaving, effective_count(nodes.weights))


def row_at_nodes(problem: Problem, axis: FunctionAxis, keys: list[Names], point: State) -> Row:
    """Returns a row for splines with its weights left on the nodes, as `AtNodes` keeps them."""
    assert axis.nearby
    state, stream = {name: x for name, x in point.items() if name != CHOICE}, problem.scheme.states
    nodes, leaving = next_states(problem.model, problem.theta, stream, state, point[CHOICE], keys)
    first, heights = axis.nearby(nodes.values)
    count = effective_count(nodes.weights)
    return Row(nodes.weights, once(first), nodes.status, leaving, count, heights)
