"""Block cyclic reduction: a band solved in a few wide steps, as a GPU wants.

Cut into blocks as long as the band is wide, the matrix has three diagonals of blocks:

    before[i] x[i - 1] + own[i] x[i] + after[i] x[i + 1] = right[i].

No odd block reads another, so all of them are eliminated at once. That leaves a system of the same
form and half the length, and the number of steps grows with the logarithm of the length alone.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxddc._numerics.indexing import IN_BOUNDS
from jaxddc._numerics.linalg import small_product
from jaxddc._numerics.sparse import written_out
from jaxddc._numerics.sparse_lu.bands import best_band
from jaxddc._numerics.sparse_lu.base import Factorisation, RightSides, Vector
from jaxddc._numerics.sparse_lu.inversion import dominant_inverse

SquareBlocks = Float[Array, "blocks side side"]
Pieces = Float[Array, "blocks side sides"]


class _Halving(NamedTuple):
    """One halving. The odd blocks' rows have been divided by their own, whose `inverse` this is."""

    inverse: SquareBlocks
    odd_before: SquareBlocks
    odd_after: SquareBlocks
    even_before: SquareBlocks
    even_after: SquareBlocks


def _even_and_odd(pieces: Pieces) -> tuple[Pieces, Pieces]:
    """Returns the even and the odd pieces. An odd number of pieces is made even with zeros."""
    padded = jnp.pad(pieces, ((0, len(pieces) % 2), (0, 0), (0, 0)))
    pairs = padded.reshape(len(padded) // 2, 2, *pieces.shape[1:])
    return pairs[:, 0], pairs[:, 1]


def _shifted(pieces: Pieces, step: int) -> Pieces:
    """Returns the pieces moved `step` places on, with zeros in the gap."""
    edges = (step, -step, 0), (0, 0, 0), (0, 0, 0)
    return jax.lax.pad(pieces, np.zeros((), pieces.dtype), edges)


def _inverses(blocks: SquareBlocks) -> SquareBlocks:
    return jax.vmap(dominant_inverse)(blocks)


def _reduce(
    before: SquareBlocks, own: SquareBlocks, after: SquareBlocks
) -> tuple[list[_Halving], SquareBlocks]:
    """Returns the halvings, and the inverse of the one block that is left."""
    levels = []
    while len(own) > 1:
        if len(own) % 2:
            own = jnp.concatenate([own, jnp.eye(own.shape[1], dtype=own.dtype)[None]])
        even, odd = zip(*map(_even_and_odd, (before, own, after)), strict=True)
        inverse = _inverses(odd[1])
        down, up = small_product(inverse, odd[0]), small_product(inverse, odd[2])
        levels.append(_Halving(inverse, down, up, even[0], even[2]))
        own = even[1] - small_product(even[0], _shifted(up, 1)) - small_product(even[2], down)
        before, after = -small_product(even[0], _shifted(down, 1)), -small_product(even[2], up)
    return levels, _inverses(own)


def _substitute(levels: list[_Halving], last: SquareBlocks, right: Pieces) -> Pieces:
    """Solves for the even blocks by the next halving, and then for the odd ones."""
    if not levels:
        return small_product(last, right)
    level, (even, odd) = levels[0], _even_and_odd(right)
    odd = small_product(level.inverse, odd)
    even -= small_product(level.even_before, _shifted(odd, 1))
    even = _substitute(levels[1:], last, even - small_product(level.even_after, odd))
    odd -= small_product(level.odd_before, even)
    odd -= small_product(level.odd_after, _shifted(even, -1))
    return jnp.stack([even, odd], 1).reshape(2 * len(even), *right.shape[1:])[: len(right)]


@dataclasses.dataclass(frozen=True, eq=False)
class Reduction(Factorisation):
    """A plan for cyclic reduction, with blocks of `side` rows.

    `places` has each unknown's number in the band, and `slots` each entry's column among the three
    blocks of its row.
    """

    side: int
    places: Int[np.ndarray, " n"]

    @property
    def is_sequential(self) -> bool:
        return False

    def _in_band(self, rows: Float[Array, "n columns"]) -> Float[Array, "blocks side columns"]:
        if (self.places != np.arange(self.size)).any():
            rows = rows.at[np.argsort(self.places).astype(np.int32)].get(**IN_BOUNDS)
        rows = jnp.pad(rows, ((0, -self.size % self.side), (0, 0)))
        return rows.reshape(len(rows) // self.side, self.side, rows.shape[1])

    def factorise(self, diagonal: Vector, entries: Float[Array, "width n"]) -> tuple:
        moves = self._in_band(written_out(self.slots, entries, 3 * self.side))
        before, own, after = jnp.split(-moves, 3, axis=2)
        # The rows that fill the last block get a diagonal of ones.
        diagonal = self._in_band(diagonal[:, None] - 1) + 1
        return _reduce(before, own + diagonal * jnp.eye(self.side, dtype=own.dtype)[None], after)

    def substitute(
        self, factors: tuple[list[_Halving], SquareBlocks], right: RightSides, transposed: bool
    ) -> RightSides:
        solve, pieces = functools.partial(_substitute, *factors), self._in_band(right)
        x = jax.linear_transpose(solve, pieces)(pieces)[0] if transposed else solve(pieces)
        x = jax.lax.collapse(x, 0, 2)
        if (self.places == np.arange(self.size)).all():
            return x[: self.size]
        return x.at[self.places].get(**IN_BOUNDS)


def narrowest_band(
    columns: Int[np.ndarray, "width n"], shape: tuple[int, ...]
) -> tuple[int, Int[np.ndarray, " n"]]:
    """Returns how far from the diagonal the band reaches, and each unknown's place in it.

    Besides the orders of the states, Cuthill and McKee's is tried, which suits a network or a ring.
    """
    size = columns.shape[1]
    rows = np.broadcast_to(np.arange(size), columns.shape)
    links = sparse.csr_array(
        (np.ones(columns.size, bool), (rows.ravel(), columns.ravel())), (size,) * 2
    )
    orders = best_band(columns, shape)[1], np.argsort(reverse_cuthill_mckee(links))
    reaches = [max(1, int(np.abs(places[columns] - places).max())) for places in orders]
    return min(reaches), orders[np.argmin(reaches)]


def plan_reduction(columns: Int[np.ndarray, "width n"], shape: tuple[int, ...]) -> Reduction:
    side, places = narrowest_band(columns, shape)
    slots = places[columns] - side * (places // side - 1)
    return Reduction(slots.astype(np.int32), side, places.astype(np.int32))
