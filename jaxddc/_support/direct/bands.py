"""Elimination by dense blocks, where one state takes only short steps and the others any.

With that state outermost, a block of rows reads the block before it, itself, and a few after it.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxddc._support.direct.base import Block, Factorisation, Vector
from jaxddc._support.direct.inversion import dominant_inverse
from jaxddc._support.indexing import IN_BOUNDS
from jaxddc._support.linalg import matmul

# Smaller blocks cost more in steps than they save in arithmetic.
_LEAST_BLOCK = 24


class Band(NamedTuple):
    """Some `blocks` of `size` unknowns each, which read up to `ahead` later blocks."""

    blocks: int
    size: int
    ahead: int

    @property
    def numbers(self) -> int:
        return self.blocks * self.size**2 * (self.ahead + 2)

    @property
    def nanoseconds(self) -> float:
        """Roughly, on one core."""
        each = 8_000 + 12 * self.size**2 + self.size**3 * (1 + self.ahead) / 10
        return self.blocks * each + 3 * self.numbers


@dataclasses.dataclass(frozen=True, eq=False)
class Blocks(Factorisation):
    """`places` has each unknown's number in the band.

    What the blocks read before, within and after themselves is stored apart, which spares copies.
    """

    band: Band
    places: Int[np.ndarray, " n"]

    def _in_band(self, array: Array, fill: float) -> Array:
        count, size, _ = self.band
        order = np.argsort(self.places).astype(np.int32)
        padding = [(0, count * size - len(order)), *[(0, 0)] * (array.ndim - 1)]
        ordered = array.at[order].get(**IN_BOUNDS)
        return jnp.pad(ordered, padding, constant_values=fill).reshape(
            count, size, *array.shape[1:]
        )

    def factorise(self, diagonal: Vector, entries: Float[Array, "width n"]) -> tuple[Array, ...]:
        """By block: what it reads before it, its pivot's inverse, and that times what follows."""
        count, size, ahead = self.band
        identity = jnp.eye(size, dtype=entries.dtype)
        stored = jnp.zeros(self.band.numbers, entries.dtype).at[self.slots.ravel()]
        parts = jnp.split(
            stored.add(-entries.ravel(), **IN_BOUNDS), np.array([1, 2]) * count * size**2
        )
        before, pivots, later = (part.reshape(count, size, -1) for part in parts)

        def eliminate(above: Array, block: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            reads, pivot, rest, ones = block
            fill = jnp.pad(matmul(reads, above), ((0, 0), (0, size)))
            inverse = dominant_inverse(pivot + identity * ones[None] - fill[:, :size])
            after = matmul(inverse, rest - fill[:, size:] if ahead > 1 else rest)
            return after, (inverse, after)

        blocks = before, pivots, later, self._in_band(diagonal, 1)
        return before, *jax.lax.scan(eliminate, jnp.zeros_like(later[0]), blocks)[1]

    def substitute(self, factors: tuple[Array, ...], right: Block, transposed: bool) -> Block:
        before, inverses, after = factors
        (_, size, ahead), sides = self.band, right.shape[1]

        def down(previous: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
            reads, inverse, own = block
            y = matmul(inverse, own - matmul(reads, previous))
            return y, y

        def up(later: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
            x = block[1] - matmul(block[0], later)
            return jnp.concatenate([x, later])[: ahead * size], x

        def solve(b: Array) -> Array:
            y = jax.lax.scan(down, jnp.zeros_like(b[0]), (before, inverses, b))[1]
            return jax.lax.scan(
                up, jnp.zeros((ahead * size, sides), b.dtype), (after, y), reverse=True
            )[1]

        b = self._in_band(right, 0)
        x = jax.linear_transpose(solve, b)(b)[0] if transposed else solve(b)
        return x.reshape(-1, sides).at[self.places].get(**IN_BOUNDS)


def _along(columns: np.ndarray, shape: tuple[int, ...], axis: int) -> tuple[Band, bool]:
    """The band with this axis outermost, and whether the axis must run backwards."""
    stride, length = math.prod(shape[axis + 1 :]), shape[axis]
    steps = columns // stride % length - (np.arange(columns.shape[1]) // stride % length)[None]
    down, up = max(0, -int(steps.min())), max(0, int(steps.max()))
    inner = math.prod(shape) // length
    values = min(length, max(min(down, up), -(-_LEAST_BLOCK // inner)))
    return Band(-(-length // values), values * inner, -(-max(down, up) // values)), down > up


def best_band(
    columns: Int[np.ndarray, "width n"], shape: tuple[int, ...]
) -> tuple[Band, int, bool]:
    """The cheapest band, its outermost axis, and whether that runs backwards."""
    options = [(*_along(columns, shape, axis), axis) for axis in range(len(shape))]
    band, backwards, axis = min(options, key=lambda option: option[0].nanoseconds)
    return band, axis, backwards


def plan_blocks(columns: Int[np.ndarray, "width n"], shape: tuple[int, ...]) -> Blocks:
    band, axis, backwards = best_band(columns, shape)
    order = np.moveaxis(np.arange(columns.shape[1]).reshape(shape), axis, 0)
    places = np.argsort((order[::-1] if backwards else order).ravel())
    read = places[columns] - (places // band.size - 1) * band.size
    part = np.minimum(read // band.size, 2)
    widths = np.array([1, 1, band.ahead]) * band.size
    slots = part * band.blocks * band.size**2 + places * widths[part] + read - part * band.size
    return Blocks(slots.astype(np.int32), band, places.astype(np.int32))
