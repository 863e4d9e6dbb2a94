"""Mapping a function over many rows in bounded memory."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxddc._support.programs import hoist, trace

# Numbers that one chunk may hold at a time: a few megabytes, which a CPU keeps in cache.
_CHUNK_NUMBERS = 2**19
_MOST_SOLVES = 128


def rows_per_chunk(numbers_per_row: int) -> int:
    return max(1, _CHUNK_NUMBERS // max(1, numbers_per_row))


def pad_rows(rows: PyTree, count: int) -> PyTree:
    """Repeats the last row up to `count`, so that padding is as valid as the real rows."""

    def pad(leaf: jax.Array) -> jax.Array:
        missing = count - len(leaf)
        if not missing:
            return leaf
        return jnp.concatenate([leaf, jnp.broadcast_to(leaf[-1], (missing, *leaf.shape[1:]))])

    return jax.tree.map(pad, rows)


def numbers_per_row(function: Callable[[PyTree], PyTree], rows: PyTree) -> int:
    """In the largest array that the function makes, as two of the rows show."""
    return trace(function, jax.tree.map(lambda leaf: leaf[:2], rows)).footprint() // 2


def rows_that_fit(function: Callable[[PyTree], PyTree], rows: PyTree) -> int:
    # Too few rows to matter are not worth tracing twice.
    if (count := len(jax.tree.leaves(rows)[0])) <= 512:
        return count
    return rows_per_chunk(numbers_per_row(function, rows))


def in_chunks(rows: PyTree, most: int) -> PyTree:
    """With a leading axis for chunks of equal length."""
    count = len(jax.tree.leaves(rows)[0])
    chunks = -(-count // most)
    size = -(-count // chunks)
    return jax.tree.map(
        lambda leaf: leaf.reshape(chunks, size, *leaf.shape[1:]), pad_rows(rows, chunks * size)
    )


def from_chunks(results: PyTree, count: int) -> PyTree:
    return jax.tree.map(
        lambda leaf: leaf.reshape(math.prod(leaf.shape[:2]), *leaf.shape[2:])[:count], results
    )


def map_chunks(
    function: Callable[[PyTree], PyTree], rows: PyTree, size: int | None = None
) -> PyTree:
    """Applies a function of a block of rows to all rows, `size` (or what fits) at a time.

    Work that no row affects is done once, and reverse mode recomputes each chunk instead of
    storing it.
    """
    count = len(jax.tree.leaves(rows)[0])
    if count <= (size := rows_that_fit(function, rows) if size is None else size):
        return function(rows)
    stacked = in_chunks(rows, size)
    step = hoist(function, jax.tree.map(lambda leaf: leaf[0], stacked))
    return from_chunks(jax.lax.map(jax.checkpoint(step, prevent_cse=False), stacked), count)


def map_solves(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """`map_rows` for a function that iterates, so that all rows wait for a chunk's slowest."""
    program = trace(function, jax.tree.map(lambda leaf: leaf[0], rows))
    size = min(rows_per_chunk(program.footprint()), _MOST_SOLVES)
    return map_chunks(jax.vmap(program), rows, size)


def map_rows(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """`vmap` in bounded memory."""
    program = trace(function, jax.tree.map(lambda leaf: leaf[0], rows))
    return map_chunks(jax.vmap(program), rows, rows_per_chunk(program.footprint()))
