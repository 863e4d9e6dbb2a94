"""Elimination within a band, where one state takes only short steps and the others any.

With that state outermost, every row reads only columns near its own, so a factorisation is far
quicker than a dense one. The work goes by tiles of four rows and four columns.
"""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt

from jaxddc._numerics.indexing import IN_BOUNDS, read, write
from jaxddc._numerics.loops import each
from jaxddc._numerics.sparse_lu.base import Factorisation, RightSides, Vector
from jaxddc._numerics.sparse_lu.inversion import dominant_inverse

_TILE = 4

Tile = Float[Array, "4 4"]
StoredBand = Float[Array, "tiles 4 width"]
# For each row of tiles, the first and the last tile that may be filled.
Envelope = UInt[np.ndarray, "tiles 2"]


class BandShape(NamedTuple):
    """So many rows of `tiles`, which read up to `behind` and `ahead` tiles beside the diagonal."""

    tiles: int
    behind: int
    ahead: int

    @property
    def width(self) -> int:
        return _TILE * (self.behind + 1 + self.ahead)

    @property
    def numbers(self) -> int:
        return _TILE * self.tiles * self.width

    @property
    def nanoseconds(self) -> float:
        """The time that a factorisation takes on one core, roughly."""
        return self.tiles * (200 + self.behind * (20 + 7 * self.ahead)) + 2 * self.numbers

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Returns the places of some entries of the matrix in the flattened storage."""
        return rows * self.width + columns + _TILE * (self.behind - rows // _TILE)

    def _corner(self, row: Array, column: Array) -> tuple[Array, ...]:
        return row, jnp.uint32(0), _TILE * (column + self.behind - row)

    def read(self, stored: StoredBand, row: Array, column: Array, tiles: int = 1) -> Array:
        corner, sizes = self._corner(row, column), (1, _TILE, _TILE * tiles)
        return jax.lax.dynamic_slice(stored, corner, sizes, allow_negative_indices=False)[0]

    def write(self, stored: StoredBand, row: Array, column: Array, tiles: Array) -> StoredBand:
        corner = self._corner(row, column)
        return jax.lax.dynamic_update_slice(
            stored, tiles[None], corner, allow_negative_indices=False
        )


def _times(tile: Tile, rows: Float[Array, "4 columns"]) -> Float[Array, "4 columns"]:
    return functools.reduce(jnp.add, (tile[:, k : k + 1] * rows[k : k + 1] for k in range(_TILE)))


def _eliminate(band: BandShape, by_column: Array, matrix: StoredBand) -> StoredBand:
    """Returns the factors: L before the diagonal, the inverses of its tiles on it, and then U.

    The diagonal tiles of U are identities, and are not stored.
    """

    def use(pivot: Array, stored: StoredBand) -> StoredBand:
        inverse = dominant_inverse(band.read(stored, pivot, pivot))
        # Each read is of the latest write, or XLA would copy the whole band to keep both.
        stored = band.write(stored, pivot, pivot, inverse)
        after = _times(inverse, band.read(stored, pivot, pivot + 1, band.ahead))

        def clear(row: Array, stored: StoredBand) -> StoredBand:
            loss = _times(band.read(stored, row, pivot), after)
            return band.write(
                stored, row, pivot + 1, band.read(stored, row, pivot + 1, band.ahead) - loss
            )

        stored = band.write(stored, pivot, pivot + 1, after)
        return each(pivot + 1, read(by_column, pivot)[1] + 1, clear, stored)

    return each(0, band.tiles, use, matrix)


def _substitute(
    band: BandShape,
    transposed: bool,
    envelope: Array,
    factors: StoredBand,
    right: Float[Array, "tiles 4 sides"],
) -> Array:
    """Solves by a pass down through one triangle and a pass up through the other."""

    def tile(row: Array, column: Array) -> Tile:
        return band.read(factors, column, row).T if transposed else band.read(factors, row, column)

    def settle(x: Array, row: Array, first: Array, stop: Array, divides: bool) -> Array:
        def subtract(column: Array, rest: Array) -> Array:
            return rest - _times(tile(row, column), read(x, column))

        rest = each(first, stop, subtract, read(x, row))
        return write(x, row, _times(tile(row, row), rest) if divides else rest)

    def down(row: Array, x: Array) -> Array:
        return settle(x, row, read(envelope, row)[0], row, not transposed)

    def up(step: Array, x: Array) -> Array:
        row = band.tiles - 1 - step
        return settle(x, row, row + 1, read(envelope, row)[1] + 1, transposed)

    return each(0, band.tiles, up, each(0, band.tiles, down, right))


@dataclasses.dataclass(frozen=True, eq=False)
class Banded(Factorisation):
    """A plan that eliminates within a band. `places` has each unknown's number in the band."""

    band: BandShape
    places: Int[np.ndarray, " n"]
    by_row: Envelope
    by_column: Envelope

    def factorise(self, diagonal: Vector, entries: Float[Array, "width n"]) -> StoredBand:
        rows = np.append(self.places, np.arange(self.size, _TILE * self.band.tiles))
        slots = np.append(self.slots, self.band.slots(rows, rows)).astype(np.int32)
        values = jnp.concatenate([-entries.ravel(), diagonal, jnp.ones(len(rows) - self.size)])
        stored = jnp.zeros(self.band.numbers, entries.dtype).at[slots].add(values, **IN_BOUNDS)
        stored = stored.reshape(self.band.tiles, _TILE, -1)
        return _eliminate(self.band, jnp.asarray(self.by_column), stored)

    def substitute(self, factors: StoredBand, right: RightSides, transposed: bool) -> RightSides:
        order, sides = np.argsort(self.places).astype(np.int32), right.shape[1]
        x = jnp.pad(right.at[order].get(**IN_BOUNDS), ((0, -self.size % _TILE), (0, 0)))
        envelope = jnp.asarray(self.by_column if transposed else self.by_row)
        x = x.reshape(self.band.tiles, _TILE, sides)
        x = _substitute(self.band, transposed, envelope, jnp.asarray(factors), x)
        return x.reshape(_TILE * len(x), sides).at[self.places].get(**IN_BOUNDS)


def _distinct_steps(columns: np.ndarray, shape: tuple[int, ...]) -> Int[np.ndarray, "axes steps"]:
    """Returns the distinct moves on the grid from a row to a column that it reads."""
    doubled = [2 * length for length in shape]
    spread = np.ravel_multi_index(tuple(np.indices(shape)), doubled).ravel()
    codes = np.unique(spread[columns] - spread + spread[-1])
    return np.array(np.unravel_index(codes, doubled)) - np.array(shape)[:, None] + 1


def best_band(
    columns: Int[np.ndarray, "width n"], shape: tuple[int, ...]
) -> tuple[BandShape, Int[np.ndarray, " n"]]:
    """Returns the cheapest band over orders of the states, and each unknown's place in it."""
    steps, size, axes = _distinct_steps(columns, shape), columns.shape[1], range(len(shape))

    def option(outer: tuple[int, ...]) -> tuple[BandShape, list[int], bool]:
        order = [*outer, *(axis for axis in axes if axis not in outer)]
        offsets = functools.reduce(lambda sofar, axis: sofar * shape[axis] + steps[axis], order, 0)
        down, up = (-(-max(0, int(np.max(way * offsets))) // _TILE) for way in (-1, 1))
        # Rows are worked on in vectors, so their longer side should be the one ahead.
        return BandShape(-(-size // _TILE), min(down, up), max(down, up, 1)), order, down > up

    options = map(option, itertools.permutations(axes, min(2, len(shape))))
    band, order, backwards = min(options, key=lambda option: option[0].nanoseconds)
    unknowns = np.arange(size).reshape(shape).transpose(order).ravel()
    return band, np.argsort(unknowns[::-1] if backwards else unknowns)


def _last_filled(count: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Returns each row's last column in the factors. A row's reach passes to the rows after it."""
    last = np.arange(count)
    np.maximum.at(last, rows.ravel(), columns.ravel())
    return np.maximum.accumulate(last)


def plan_band(columns: Int[np.ndarray, "width n"], shape: tuple[int, ...]) -> Banded:
    """Returns the plan for the cheapest band that holds this pattern."""
    band, places = best_band(columns, shape)
    rows, columns = np.broadcast_arrays(places, places[columns])
    right = _last_filled(band.tiles, rows // _TILE, columns // _TILE)
    bottom = _last_filled(band.tiles, columns // _TILE, rows // _TILE)
    left, top = (np.searchsorted(last, np.arange(band.tiles)) for last in (bottom, right))
    envelopes = (np.column_stack(ends).astype(np.uint32) for ends in ((left, right), (top, bottom)))
    slots = band.slots(rows, columns).astype(np.int32)
    return Banded(slots, band, places.astype(np.int32), *envelopes)
