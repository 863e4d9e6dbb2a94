"""What every factorisation offers, and the solve that is built on it."""

import abc
import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Float, Int, PyTree

from jaxddc._jax.trees import Record, constant, epsilon
from jaxddc._numerics.indexing import read
from jaxddc._numerics.linalg import matmul
from jaxddc._numerics.sparse import row_sums

Vector = Float[Array, " n"]
RightSides = Float[Array, "n sides"]

Inverse = Callable[[Vector, bool], Vector]
"""(A right side, whether the matrix is transposed) -> the solution. It is not differentiable."""


@dataclasses.dataclass(frozen=True, eq=False)
class Factorisation(abc.ABC):
    """A plan for matrices with one pattern: a diagonal, minus a few entries in each row.

    `slots` takes those entries to their places in the plan's own storage.
    """

    slots: Int[np.ndarray, "width n"]

    @property
    def is_sequential(self) -> bool:
        """Whether it is a long chain of small steps, so that a batch goes a matrix at a time."""
        return True

    @property
    def size(self) -> int:
        return self.slots.shape[1]

    @abc.abstractmethod
    def factorise(self, diagonal: Vector, entries: Float[Array, "width n"]) -> PyTree:
        """Returns the factors of the matrix with this diagonal, minus these entries."""

    @abc.abstractmethod
    def substitute(self, factors: PyTree, right: RightSides, transposed: bool) -> RightSides:
        """Returns the solution for each column of `right`, with the matrix or its transpose."""


def _as_one_block(
    plan: Factorisation, solve_block: Callable[[PyTree, RightSides], RightSides]
) -> Callable[[PyTree, RightSides], RightSides]:
    """Returns a solve that, under `vmap`, takes right sides with the same factors as one block."""
    solve = custom_vmap(solve_block)

    @solve.def_vmap
    def many(size: int, batched: list, factors: PyTree, right: Array) -> tuple[Array, bool]:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(batched))
            each = sequential_vmap(lambda *own: solve(*own)) if plan.is_sequential else solve_block
            return jax.vmap(each, axes)(factors, right), True
        block = solve(factors, jax.lax.collapse(right.swapaxes(0, 1), 1))
        return block.reshape(len(block), size, right.shape[2]).swapaxes(0, 1), True

    return solve


def margin() -> float:
    """Returns a number that keeps pivots above zero when the discount is within rounding of 1."""
    return epsilon() ** 0.8


class SparseInverse(Record):
    """The `Inverse` of I - J, for J as in `Sparse`. Unknowns beyond `size` are means of the others.

    The origin's column is left out of the factors and restored by Sherman and Morrison's formula.
    Where the origin is seldom visited, that loses as many digits as 1 / (1 - beta) has.
    """

    plan: Factorisation = eqx.field(static=True)
    size: int = eqx.field(static=True)
    parts: PyTree
    origin: Int[Array, ""] | None

    @classmethod
    def of(
        cls,
        plan: Factorisation,
        entries: Float[Array, "width all"],
        size: int,
        origin: Array | None,
    ) -> "SparseInverse":
        """Factorises the matrix with these entries by a plan."""
        diagonal = jnp.ones(plan.size, entries.dtype)
        if origin is not None:
            at_origin, real = jnp.arange(plan.size) == origin, jnp.arange(plan.size) < size
            diagonal = jnp.maximum(real * (row_sums(entries) + margin()), 1) + at_origin
        factorise = sequential_vmap(plan.factorise) if plan.is_sequential else plan.factorise
        return cls(plan, size, factorise(diagonal, entries), origin)

    def _ones(self) -> RightSides:
        return constant((np.arange(self.plan.size) < self.size)[:, None])

    def _forwards(self, right: RightSides) -> RightSides:
        """Solves with the matrix, and corrects for the origin's column."""
        if self.origin is None:
            return self.plan.substitute(self.parts, right, False)[: self.size]
        both = self.plan.substitute(self.parts, jnp.hstack([right, self._ones()]), False)
        there, both = read(both, self.origin), both[: self.size]
        return both[:, :-1] + (1 - both[:, -1:]) * there[None, :-1] / there[-1]

    def _backwards(self, right: RightSides) -> RightSides:
        """Solves with the transpose, whose correction for the origin comes first."""
        if self.origin is not None:
            waits = self.plan.substitute(self.parts, self._ones(), False)
            at_origin = jnp.arange(len(right))[:, None] == self.origin
            right += jnp.where(at_origin, matmul(1 - waits.T, right) / waits, 0)
        return self.plan.substitute(self.parts, right, True)[: self.size]

    def __call__(self, right: Vector, transposed: bool) -> Vector:
        solve = _as_one_block(
            self.plan, SparseInverse._backwards if transposed else SparseInverse._forwards
        )
        return solve(self, jnp.pad(right, (0, self.plan.size - self.size))[:, None])[:, 0]
