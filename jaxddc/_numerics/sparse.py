"""A Jacobian written out as a few entries in each row."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxddc._jax.devices import is_wide
from jaxddc._numerics.indexing import IN_BOUNDS
from jaxddc._numerics.linalg import total

_FEW = 12
# Up to this many entries a row, writing the sum out lets XLA make one pass over the rows.
NARROW = 48
# About this many rows are enough to tell which way moves go.
_SAMPLE = 4096


def row_sums(entries: Float[Array, "width n"]) -> Float[Array, " n"]:
    if len(entries) > _FEW:
        return total(entries, 0)
    return functools.reduce(jnp.add, list(entries))


def written_out(
    columns: Int[Array | np.ndarray, "width n"], entries: Float[Array, "width n"], count: int
) -> Float[Array, "n count"]:
    """Returns the dense matrix, in which the entries of a row that share a column are added up."""
    if is_wide() and len(columns) <= NARROW:
        # A GPU would add scattered entries in whatever order they came, with other rounding.
        every = np.arange(count, dtype=columns.dtype)[None]
        pairs = zip(columns, entries, strict=True)
        parts = (jnp.where(jnp.asarray(own)[:, None] == every, x[:, None], 0) for own, x in pairs)
        return functools.reduce(jnp.add, parts)
    size = columns.shape[1]
    places = (columns * size + np.arange(size, dtype=columns.dtype)[None]).ravel()
    matrix = jnp.zeros(count * size, entries.dtype).at[places].add(entries.ravel(), **IN_BOUNDS)
    # Columns come first, as LAPACK stores them.
    return matrix.reshape(count, size).T


class Sparse(NamedTuple):
    """The matrix that takes v to the sum of `entries * (v[columns] - v[origin])` in each row.

    With no origin, nothing is subtracted.
    """

    columns: Int[Array, "width n"]
    entries: Float[Array, "width n"]
    origin: Int[Array, ""] | None

    @property
    def is_narrow(self) -> bool:
        return len(self.columns) <= NARROW

    def times(self, block: Float[Array, "n sides"]) -> Float[Array, "n sides"]:
        """Returns the product of the matrix and some columns."""

        def rows(index: Array) -> Array:
            return block.at[index].get(**IN_BOUNDS)

        terms = (w[:, None] * rows(i) for i, w in zip(self.columns, self.entries, strict=True))
        if self.origin is None:
            return functools.reduce(jnp.add, terms)
        level = row_sums(self.entries)[:, None] * rows(self.origin)[None]
        return functools.reduce(jnp.add, terms, -level)

    def drifts(self) -> Bool[Array, ""]:
        """Returns whether nearly all moves go one way, but for renewals, which rows share."""
        size = self.columns.shape[1]
        stride = max(1, size // _SAMPLE) | 1
        columns, entries = self.columns[:, 1::stride], self.entries[:, 1::stride]
        rows = jnp.arange(1, size, stride, dtype=columns.dtype)[None]
        moving = jnp.where(columns == self.columns[:, :-1:stride], 0, entries)
        up, down = (jnp.where(way, moving, 0).sum() for way in (columns > rows, columns < rows))
        return jnp.minimum(up, down) < 0.02 * (up + down)
