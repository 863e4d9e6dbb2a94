"""Giving each row of a table to the solution that was made for its covariates."""

import math
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from jaxddc._jax.chunks import map_rows
from jaxddc._jax.trees import select

T = TypeVar("T")
# Working out one row costs about as much as copying so many numbers.
_COST_OF_ROW = 64


def find(
    known: Mapping[str, Array], wanted: Mapping[str, Array]
) -> tuple[Int[Array, " wanted"], Bool[Array, " wanted"]]:
    """The place of each wanted row among the known ones, and whether it is there."""
    keys = [jnp.concatenate([known[n], wanted[n]], dtype=float) for n in known]
    count, places = len(next(iter(known.values()))), jnp.arange(len(keys[0]))
    # Among equals the known come first, so each wanted row follows its match.
    order = jax.lax.sort((*jax.lax.stop_gradient(keys), places), num_keys=len(keys) + 1)[-1]
    latest = order[jax.lax.cummax(jnp.where(order < count, places, 0))]
    index = jnp.zeros_like(order).at[order].set(jnp.minimum(latest, count - 1))[count:]
    return index, jnp.stack([key[index] == key[count:] for key in keys]).all(axis=0)


def are_few(solutions: list[Array], periods: int = 1) -> bool:
    """Whether each solution had better see all rows than each row copy its solution."""
    size = sum(math.prod(x.shape[1:]) for x in solutions)
    return len(solutions[0]) <= max(2, size // (periods * _COST_OF_ROW))


def by_own_solution(
    work: Callable[[list[Array], PyTree], T],
    solutions: list[Array],
    index: Array,
    rows: PyTree,
    periods: int = 1,
) -> T:
    """`work` takes one solution's leaves and some rows, and gives results with a row axis.

    It follows each row for so many `periods`.
    """
    solutions = [jnp.asarray(leaf) for leaf in solutions]
    if not are_few(solutions, periods):

        def of_row(pair: tuple[Array, PyTree]) -> T:
            found = work([x[pair[0]] for x in solutions], jax.tree.map(lambda x: x[None], pair[1]))
            return jax.tree.map(lambda x: x[0], found)

        return map_rows(of_row, (index, rows))

    def fill(so_far: T, number: Array) -> tuple[T, None]:
        found = work([leaf[number] for leaf in solutions], rows)
        return jax.vmap(select)(index == number, found, so_far), None

    shapes = jax.eval_shape(lambda: work([leaf[0] for leaf in solutions], rows))
    empty = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    return jax.lax.scan(jax.checkpoint(fill), empty, jnp.arange(len(solutions[0])))[0]
