"""Which coordinates belong to which type, and which types could change places."""

import itertools
import math

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxddc._estimation.optimisation.coordinates import Layout
from jaxddc._jax.trees import is_array, is_float_array, is_named_by, with_leaves
from jaxddc._model.types import Types, named_leaves


def _leaves_named(names: list[str], theta: PyTree) -> dict[int, np.ndarray]:
    return {
        place: np.asarray(leaf)
        for place, (label, leaf) in enumerate(named_leaves(theta).items())
        if is_array(leaf) and any(is_named_by(label, name) for name in names)
    }


def own_coordinates(
    types: Types, count: int, layout: Layout, theta: PyTree
) -> Bool[np.ndarray, "types coordinates"]:
    varying = _leaves_named(list(types.varying), theta)
    owners = [
        block.entries[i] * count // math.prod(block.shape) if block.leaf in varying else -1
        for block in layout.blocks
        for i in block.coordinate_entries
    ]
    return np.arange(count)[:, None] == owners


def restrictions(types: Types, count: int, layout: Layout, theta: PyTree) -> Int[np.ndarray, " _"]:
    """For each type, the first one with the same bounds and the same fixed values, its share's too.

    Types that are restricted alike can change places without changing the likelihood.
    """
    names = [*types.varying, *([] if callable(types.shares) else [types.shares])]
    blocks, rows = {block.leaf: block for block in layout.blocks}, [np.zeros((count, 0))]
    for place, leaf in _leaves_named(names, theta).items():
        ranges = np.repeat(leaf.astype(float).reshape(-1, 1), 2, axis=1)
        if place in blocks:
            ranges[list(blocks[place].entries)] = blocks[place].bounds
        rows.append(ranges.reshape(count, -1))
    table = np.hstack(rows)
    return (table[:, None] == table[None]).all(axis=2).argmax(axis=1)


def blended(types: Types, theta: PyTree, weights: Float[np.ndarray, "types types"]) -> PyTree:
    """Parameters in which each type is the weighted average that its row of `weights` gives."""
    leaves = jax.tree.leaves(theta)
    changed = {
        place: np.tensordot(weights, leaf, 1).astype(leaf.dtype)
        for place, leaf in _leaves_named(list(types.varying), theta).items()
        if is_float_array(leaves[place])
    }
    return with_leaves(theta, changed)


def exchanges(kinds: Int[np.ndarray, " types"]) -> list[list[int]]:
    """The orders in which two types that are restricted differently have changed places."""
    numbers = range(len(kinds))
    return [
        [{first: second, second: first}.get(number, number) for number in numbers]
        for first, second in itertools.combinations(numbers, 2)
        if kinds[first] != kinds[second]
    ]


def closest_order(overlaps: Float[np.ndarray, "earlier later"]) -> Int[np.ndarray, " types"]:
    """The later type to put in each earlier one's place, so that most individuals keep theirs."""
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(overlaps, maximize=True)[1]
