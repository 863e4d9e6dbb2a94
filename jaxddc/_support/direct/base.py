"""What every factorisation offers, and the solve that is built on it."""

import abc
import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Float, Int, PyTree

from jaxddc._support.indexing import read
from jaxddc._support.linalg import matmul
from jaxddc._support.sparse import row_sums
from jaxddc._support.trees import epsilon

Vector = Float[Array, " n"]
Block = Float[Array, "n sides"]

Inverse = Callable[[Vector, bool], Vector]
"""(A right side, whether the matrix is transposed) -> the solution. It is not differentiable."""


@dataclasses.dataclass(frozen=True, eq=False)
class Factorisation(abc.ABC):
    """A plan for matrices with one pattern: a diagonal, minus a few entries in each row.

    `slots` takes those entries to their places in the plan's own storage.
    """

    slots: Int[np.ndarray, "width n"]

    @property
    def size(self) -> int:
        return self.slots.shape[1]

    @abc.abstractmethod
    def factorise(self, diagonal: Vector, entries: Float[Array, "width n"]) -> PyTree: ...

    @abc.abstractmethod
    def substitute(self, factors: PyTree, right: Block, transposed: bool) -> Block: ...


def _side_by_side(
    solve_block: Callable[[PyTree, Block], Block],
) -> Callable[[PyTree, Block], Block]:
    """Under `vmap`, right sides that share the factors are solved as one block."""
    solve = custom_vmap(solve_block)

    @solve.def_vmap
    def many(size: int, batched: list, factors: PyTree, right: Array) -> tuple[Array, bool]:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(batched))
            one_by_one = sequential_vmap(lambda *each: solve(*each))
            return jax.vmap(one_by_one, axes)(factors, right), True
        block = solve(factors, right.swapaxes(0, 1).reshape(right.shape[1], -1))
        return block.reshape(len(block), size, -1).swapaxes(0, 1), True

    return solve


def inverse(
    plan: Factorisation, entries: Float[Array, "width all"], size: int, origin: Int[Array, ""]
) -> Inverse:
    """That of I - J, for J as in `Sparse`. Unknowns beyond `size` are means of the others.

    The origin's column is left out of the factors and restored by Sherman and Morrison's formula.
    Where the origin is seldom visited, that loses as many digits as 1 / (1 - beta) has.
    """
    at_origin, real = jnp.arange(plan.size) == origin, jnp.arange(plan.size) < size
    # The margin keeps pivots above zero when the discount factor is within rounding of 1.
    diagonal = jnp.maximum(real * (row_sums(entries) + epsilon() ** 0.8), 1) + at_origin
    factors = sequential_vmap(plan.factorise)(diagonal, entries)
    ones = (np.arange(plan.size) < size).astype(entries.dtype)[:, None]

    def forwards(given: PyTree, right: Block) -> Block:
        both = plan.substitute(given[0], jnp.hstack([right, ones]), False)
        there = read(both, given[1])
        return both[:size, :-1] + (1 - both[:size, -1:]) * there[None, :-1] / there[-1]

    def backwards(given: PyTree, right: Block) -> Block:
        waits, rows = plan.substitute(given[0], jnp.asarray(ones), False), jnp.arange(plan.size)
        right += jnp.where(rows[:, None] == given[1], matmul(1 - waits.T, right) / waits, 0)
        return plan.substitute(given[0], right, True)[:size]

    def solve(right: Vector, transposed: bool) -> Vector:
        block = jnp.pad(right, (0, plan.size - size))[:, None]
        return _side_by_side(backwards if transposed else forwards)((factors, origin), block)[:, 0]

    return solve
