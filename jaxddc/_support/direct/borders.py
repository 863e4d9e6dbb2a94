"""A band with a border: the few unknowns that rows all along it read, as renewals are."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._support.direct.bands import Banded, plan_band
from jaxddc._support.direct.base import Block, Factorisation, Vector
from jaxddc._support.direct.inversion import dominant_inverse
from jaxddc._support.indexing import IN_BOUNDS
from jaxddc._support.linalg import matmul


@dataclasses.dataclass(frozen=True, eq=False)
class Bordered(Factorisation):
    """The border is solved for by its Schur complement.

    `slots` lead to its columns, by row of the band, and after those to its rows. Entries that are
    `in_band` go to the `inner` plan instead.
    """

    inner: Banded
    in_band: Bool[np.ndarray, "width n"]

    def factorise(self, diagonal: Vector, entries: Float[Array, "width all"]) -> PyTree:
        size, border = self.inner.size, self.size - self.inner.size
        own, others = entries[:, :size], entries[:, size:]
        band = self.inner.factorise(diagonal[:size], jnp.where(self.in_band, own, 0))
        stored = jnp.zeros(border * (size + self.size), entries.dtype)
        for slots, part in zip(
            np.split(self.slots, [size], 1), (jnp.where(self.in_band, 0, own), others), strict=True
        ):
            stored = stored.at[slots.ravel()].add(-part.ravel(), **IN_BOUNDS)
        columns, rows = jnp.split(stored, [size * border])
        rows, corner = jnp.split(rows.reshape(border, -1), [size], 1)
        reach = self.inner.substitute(band, columns.reshape(size, border), False)
        complement = jnp.diag(diagonal[size:]) + corner - matmul(rows, reach)
        return band, reach, rows, dominant_inverse(complement)

    def substitute(self, factors: PyTree, right: Block, transposed: bool) -> Block:
        (band, reach, rows, inverse), (own, rest) = factors, jnp.split(right, [self.inner.size])
        if transposed:
            border = matmul(inverse.T, rest - matmul(reach.T, own))
            own = self.inner.substitute(band, own - matmul(rows.T, border), True)
            return jnp.concatenate([own, border])
        own = self.inner.substitute(band, own, False)
        border = matmul(inverse, rest - matmul(rows, own))
        return jnp.concatenate([own - matmul(reach, border), border])


def without_border(columns: Int[np.ndarray, "width all"], size: int) -> Int[np.ndarray, "width n"]:
    return np.where(columns[:, :size] < size, columns[:, :size], np.arange(size)[None])


def plan_border(columns: Int[np.ndarray, "width all"], shape: tuple[int, ...]) -> Bordered:
    """The unknowns beyond a grid of this shape are the border."""
    size, total = int(np.prod(shape)), columns.shape[1]
    border, (own, others) = total - size, np.split(columns, [size], 1)
    slots = np.hstack(
        [
            np.arange(size)[None] * border + np.maximum(own - size, 0),
            size * border + np.arange(border)[None] * total + others,
        ]
    )
    inner = plan_band(without_border(columns, size), shape)
    return Bordered(slots.astype(np.int32), inner, own < size)
