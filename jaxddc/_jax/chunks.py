"""Mapping a function over many rows in bounded memory.

Rows are the leading axis of a pytree's arrays. A loop takes them a chunk at a time.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxddc._jax.devices import chunk_numbers, is_wide
from jaxddc._jax.lengths import is_below, is_known
from jaxddc._jax.programs import hoist, trace

_MOST_SOLVES = 128
_FEW_ROWS = 512


def rows_per_chunk(numbers_per_row: int) -> int:
    return max(1, chunk_numbers() // max(1, numbers_per_row))


def rows_in_step(numbers_per_row: int, most_on_a_cpu: int) -> int:
    """Returns the length of a chunk whose rows iterate, so that all wait for the slowest.

    On a GPU that wait costs less than a further chunk would.
    """
    fitting = rows_per_chunk(numbers_per_row)
    return fitting if is_wide() else min(fitting, most_on_a_cpu)


def on_a_cpu(size: int) -> int | None:
    """Returns a `size` for `map_chunks` that a GPU ignores, as it wants all the rows that fit."""
    return None if is_wide() else size


def row_count(rows: PyTree) -> int:
    """Returns the number of rows, which is a symbol in a program exported for any number."""
    return jax.tree.leaves(rows)[0].shape[0]


def pad_rows(rows: PyTree, count: int) -> PyTree:
    """Repeats the last row up to `count`, so that padding is as valid as the real rows."""

    def pad(leaf: jax.Array) -> jax.Array:
        if (missing := count - leaf.shape[0]) == 0:
            return leaf
        if not is_known(missing):
            return leaf[jnp.minimum(jnp.arange(count), leaf.shape[0] - 1)]
        return jnp.concatenate([leaf, jnp.broadcast_to(leaf[-1], (missing, *leaf.shape[1:]))])

    return jax.tree.map(pad, rows)


def first_rows(rows: PyTree, count: int) -> PyTree:
    index = slice(count) if is_known(count) else jnp.arange(count)
    return jax.tree.map(lambda leaf: leaf[index], rows)


def numbers_per_row(function: Callable[[PyTree], PyTree], rows: PyTree) -> int:
    """Returns each row's share of the largest array that a function of rows makes."""
    return trace(function, jax.tree.map(lambda leaf: leaf[:2], rows)).footprint() // 2


def rows_that_fit(function: Callable[[PyTree], PyTree], rows: PyTree) -> int:
    """Returns how many rows a function of a block of rows should take at a time."""
    # Too few rows to matter are not worth tracing twice.
    if is_below(count := row_count(rows), _FEW_ROWS + 1):
        return count
    return rows_per_chunk(numbers_per_row(function, rows))


def in_chunks(rows: PyTree, most: int) -> PyTree:
    """Returns the rows with a leading axis for chunks of equal length, up to `most`."""
    chunks = (row_count(rows) - 1) // most + 1
    size = (row_count(rows) - 1) // chunks + 1
    return jax.tree.map(
        lambda leaf: leaf.reshape(chunks, size, *leaf.shape[1:]), pad_rows(rows, chunks * size)
    )


def from_chunks(results: PyTree, count: int) -> PyTree:
    """Returns the first `count` rows of results that are laid out as by `in_chunks`."""
    return first_rows(jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), results), count)


def map_chunks(
    function: Callable[[PyTree], PyTree], rows: PyTree, size: int | None = None
) -> PyTree:
    """Applies a function of a block of rows to all rows, `size` (or what fits) at a time.

    Work that no row affects is done once, and reverse mode recomputes each chunk instead of
    storing it.
    """
    count, size = row_count(rows), size or rows_that_fit(function, rows)
    if is_below(count, size + 1):
        return function(rows)
    stacked = in_chunks(rows, size)
    step = hoist(function, jax.tree.map(lambda leaf: leaf[0], stacked))
    return from_chunks(jax.lax.map(jax.checkpoint(step, prevent_cse=False), stacked), count)


def map_solves(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Applies a function that solves a model to each row, in chunks that suit its loops."""
    program = trace(function, jax.tree.map(lambda leaf: leaf[0], rows))
    return map_chunks(jax.vmap(program), rows, rows_in_step(program.footprint(), _MOST_SOLVES))


def map_rows(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Applies a function to each row, as `vmap` does but in bounded memory."""
    program = trace(function, jax.tree.map(lambda leaf: leaf[0], rows))
    return map_chunks(jax.vmap(program), rows, rows_per_chunk(program.footprint()))
