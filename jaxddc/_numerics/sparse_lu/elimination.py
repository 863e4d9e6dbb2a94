"""Gaussian elimination one entry at a time, for factors that stay very sparse.

This is for speed on models like Rust's with very many states. Each pivot is the one that causes the
least work (Markowitz's rule). That one rule finds triangles, narrow bands and blocks, and leaves
for last the renewal states that many rows share.
"""

import dataclasses
import functools
import heapq
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt

from jaxddc._jax.lengths import is_known
from jaxddc._numerics.indexing import IN_BOUNDS, read, write
from jaxddc._numerics.loops import each
from jaxddc._numerics.sparse_lu.base import Factorisation, RightSides, Vector

# Besides the products that it takes part in, an entry costs about as much as this many of them.
_COST_OF_ENTRY = 2
# XLA makes one kernel of a loop only if each step touches less than a kilobyte.
_MOST_SIDES = 16


def _subtract(array: Array, amount: Array, index: Array) -> Array:
    return write(array, index, read(array, index) - amount)


def _each(count: int, step: Callable[[Array, Array], Array], start: Array) -> Array:
    return each(0, count, step, start) if count else start


@dataclasses.dataclass(frozen=True, eq=False)
class Elimination(Factorisation):
    """The factors are one vector: the n pivots, then the other entries as substitution visits them.

    Each row of `updates` names four places: the first loses the product of the next two over the
    last. `links` has the row and the column of each entry off the diagonal.
    """

    updates: UInt[np.ndarray, "products 4"]
    links: UInt[np.ndarray, "off_diagonal 2"]

    def factorise(self, diagonal: Vector, entries: Float[Array, "width n"]) -> tuple[Array, Array]:
        def update(step: Array, values: Array) -> Array:
            target, left, above, pivot = read(self.updates, step)
            product = read(values, left) * (read(values, above) / read(values, pivot))
            return _subtract(values, product, target)

        values = jnp.pad(diagonal, (0, len(self.links)))
        values = values.at[self.slots.ravel()].add(-entries.ravel(), **IN_BOUNDS)
        values = _each(len(self.updates), update, values)
        pivots = values.at[self.links[:, 1]].get(mode="promise_in_bounds")
        return values[: len(diagonal)], values[len(diagonal) :] / pivots

    def _sweep(self, weights: Array, transposed: bool, right: RightSides) -> RightSides:
        """Substitutes through both triangles, one entry at a time."""

        def visit(step: Array, x: RightSides) -> RightSides:
            entry = len(weights) - 1 - step if transposed else step
            row, column = read(self.links, entry)
            target, source = (column, row) if transposed else (row, column)
            return _subtract(x, read(weights, entry) * read(x, source), target)

        return _each(len(weights), visit, right)

    def substitute(
        self, factors: tuple[Array, Array], right: RightSides, transposed: bool
    ) -> RightSides:
        (pivots, weights), (size, sides) = factors, right.shape
        sweep = functools.partial(self._sweep, weights, transposed)
        x = right / pivots[:, None] if transposed else right
        if not is_known(sides) or sides <= _MOST_SIDES:
            x = sweep(x)
        else:
            groups = -(-sides // _MOST_SIDES)
            x = jnp.pad(x, ((0, 0), (0, -sides % groups))).reshape(size, groups, -1)
            x = jax.lax.map(sweep, x.swapaxes(0, 1)).swapaxes(0, 1).reshape(size, -1)[:, :sides]
        return x if transposed else x / pivots[:, None]


def _pivots(reads: list[set[int]], budget: float) -> list[int] | None:
    """Returns the order of the pivots, or None if the work would exceed the budget.

    Each row's set of columns in `reads` grows to those that it has in the factors.
    """
    read_by: list[set[int]] = [set() for _ in reads]
    for row, columns in enumerate(reads):
        for column in columns:
            read_by[column].add(row)

    def cost(k: int) -> int:
        below, right = len(read_by[k]), len(reads[k])
        return below * right + _COST_OF_ENTRY * (below + right)

    lower: list[list[int]] = [[] for _ in reads]
    costs = [cost(k) for k in range(len(reads))]
    queue = sorted(zip(costs, itertools.count()))
    order: list[int] = []
    while queue:
        work, k = heapq.heappop(queue)
        if work != costs[k]:
            continue
        # Later pivots are seldom cheaper, until what is left is full and shrinks.
        if work > budget or work * (len(reads) - len(order)) > 3 * budget:
            return None
        budget, costs[k] = budget - work, -1
        order.append(k)
        for row in read_by[k]:
            lower[row].append(k)
            reads[row] |= reads[k]
            reads[row] -= {row, k}
        for column in reads[k]:
            read_by[column] |= read_by[k]
            read_by[column] -= {column, k}
        for other in reads[k] | read_by[k]:
            if (now := cost(other)) != costs[other]:
                costs[other] = now
                heapq.heappush(queue, (now, other))
    for columns, earlier in zip(reads, lower, strict=True):
        columns.update(earlier)
    return order


def plan_elimination(columns: Int[np.ndarray, "width n"], budget: float) -> Elimination | None:
    """Returns a plan that costs no more than `budget` products, if one is found."""
    size = columns.shape[1]
    distinct = np.count_nonzero(np.diff(np.sort(columns, axis=0), axis=0)) / size
    # That many entries a row leave at least a product each, unless the matrix is a pure triangle.
    if size * distinct * (_COST_OF_ENTRY + 1) > budget:
        return None
    reads = [set(row) - {number} for number, row in enumerate(columns.T.tolist())]
    if (pivots := _pivots(reads, budget)) is None:
        return None

    # From here rows and columns count in the pivots' order, and an entry is row * n + column.
    order, rank = np.array(pivots), np.argsort(pivots)
    flat = np.fromiter(itertools.chain.from_iterable(reads), int)
    others = np.repeat(rank, list(map(len, reads))) * size + rank[flat]
    keys = np.sort(np.concatenate([others, rank * (size + 1)]))
    row, column = np.divmod(keys, size)
    lower, upper = np.flatnonzero(column < row), np.flatnonzero(column > row)
    diagonal, sweep = np.flatnonzero(column == row), np.concatenate([lower, upper[::-1]])
    place = np.argsort(np.concatenate([diagonal[rank], sweep]))

    counts = np.bincount(row[upper], minlength=size)[column[lower]]
    left = np.repeat(lower, counts)
    pivot = diagonal[column[left]]
    above = pivot + 1 + np.arange(len(left)) - np.repeat(counts.cumsum() - counts, counts)
    target = np.searchsorted(keys, row[left] * size + column[above])
    parts = (
        place[np.searchsorted(keys, rank * size + rank[columns])],
        place[np.column_stack([target, left, above, pivot])],
        order[np.column_stack([row[sweep], column[sweep]])],
    )
    return Elimination(parts[0].astype(np.int32), *(x.astype(np.uint32) for x in parts[1:]))
