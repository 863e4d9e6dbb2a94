"""What every factorisation offers, and the solve that is built on it."""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Float, PyTree

from jaxddc._support.linalg import matmul
from jaxddc._support.sparse import Sparse
from jaxddc._support.trees import epsilon

Vector = Float[Array, " n"]
Block = Float[Array, "n sides"]


class Factorisation(abc.ABC):
    """A plan for matrices with one pattern: a diagonal, minus the entries of a `Sparse`."""

    @abc.abstractmethod
    def factorise(self, diagonal: Vector, entries: Float[Array, "width n"]) -> PyTree: ...

    @abc.abstractmethod
    def substitute(self, factors: PyTree, right: Block, transposed: bool) -> Block: ...


def _substitution(plan: Factorisation, transposed: bool) -> Callable[[PyTree, Block], Block]:
    """Under `vmap`, right sides that share the factors are solved as one block."""
    solve = custom_vmap(lambda factors, right: plan.substitute(factors, right, transposed))

    @solve.def_vmap
    def many(size: int, batched: list, factors: PyTree, right: Array) -> tuple[Array, bool]:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(batched))
            one_by_one = sequential_vmap(lambda *each: solve(*each))
            return jax.vmap(one_by_one, axes)(factors, right), True
        side_by_side = solve(factors, right.swapaxes(0, 1).reshape(right.shape[1], -1))
        return side_by_side.reshape(right.shape[1], size, -1).swapaxes(0, 1), True

    return solve


def inverse(plan: Factorisation, jacobian: Sparse) -> Callable[[Vector, bool], Vector]:
    """(b, transposed) -> x, where (I - J) x = b. It is not differentiable.

    The origin's column is left out of the factors and restored by Sherman and Morrison's formula.
    Where the origin is seldom visited, that loses as many digits as 1 / (1 - beta) has.
    """
    entries, origin = jacobian.entries, jacobian.origin
    at_origin = jnp.arange(entries.shape[1]) == origin
    # The margin keeps pivots above zero when the discount factor is within rounding of 1.
    diagonal = jnp.maximum(jacobian.row_sums() + epsilon() ** 0.8, 1) + at_origin
    factors = sequential_vmap(plan.factorise)(diagonal, entries)

    def solve(right: Vector, transposed: bool) -> Vector:
        ones = jnp.ones_like(diagonal)
        if transposed:
            waits = _substitution(plan, False)(factors, ones[:, None])[:, 0]
            right = right + jnp.where(at_origin, matmul(1 - waits, right) / waits, 0)
            return _substitution(plan, True)(factors, right[:, None])[:, 0]
        plain, waits = _substitution(plan, False)(factors, jnp.stack([right, ones], axis=1)).T
        ratios = (plain / waits).at[origin].get(mode="promise_in_bounds")
        return plain + (1 - waits) * ratios

    return solve
