"""The map between theta and the coordinates that an optimiser moves within a box.

Three things are kept apart: theta, which is the user's tree; its free entries, as a vector; and the
coordinates. A bounded entry is its own coordinate, so an estimate can rest on its bound. A simplex
has one coordinate fewer than it has entries.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxddc._errors import ModelError
from jaxddc._jax.trees import float_dtype, is_array, is_traced, with_leaves
from jaxddc._numerics.linalg import matmul

AnyArray = Array | np.ndarray
Vector = Float[AnyArray, "... entries"]

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FreeEntries:
    """The free entries of one leaf of theta, each of which is a coordinate."""

    leaf: int = dataclasses.field(metadata=_STATIC)
    shape: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    entries: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    labels: tuple[str, ...] = dataclasses.field(metadata=_STATIC)
    bounds: tuple[tuple[float, float], ...] = dataclasses.field(metadata=_STATIC)

    @property
    def coordinate_entries(self) -> Sequence[int]:
        """For each coordinate, the place in `entries` that it stands for."""
        return range(len(self.entries))

    def values(self, coordinates: Vector, xp: ModuleType) -> Vector:
        """Returns the free entries at these coordinates."""
        return coordinates

    def coordinates(self, leaf: Vector, xp: ModuleType) -> Vector:
        """Returns the coordinates of a flattened leaf."""
        return leaf[np.array(self.entries)]

    def admits(self, leaf: Vector, xp: ModuleType) -> Bool[AnyArray, " entries"]:
        """Returns whether each free entry of a flattened leaf meets its constraint."""
        values, (low, high) = leaf[np.array(self.entries)], np.array(self.bounds).T
        return (values >= low) & (values <= high) & xp.isfinite(values)

    def rule(self, entry: int) -> str:
        """Returns an entry's constraint in words, for an error."""
        return f"finite and within {self.bounds[entry]}"

    def on_bound(self, coordinates: Vector, xp: ModuleType) -> Bool[AnyArray, " entries"]:
        low, high = np.array(self.bounds, float_dtype()).T
        return (coordinates <= low) | (coordinates >= high)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Simplex(FreeEntries):
    """Rows along the last axis whose free entries share a `budget`: 1, less the fixed entries.

    Each coordinate is the share that an entry takes of what the earlier ones left. They fill the
    unit box, so its faces can be reached.
    """

    budget: Float[AnyArray, " rows"]

    @functools.cached_property
    def _free(self) -> Bool[np.ndarray, "rows width"]:
        return np.isin(np.arange(math.prod(self.shape)), self.entries).reshape(-1, self.shape[-1])

    @functools.cached_property
    def _chosen(self) -> Bool[np.ndarray, "rows width"]:
        """The free entries but the last of each row, which takes the rest."""
        return self._free & (self._free[:, ::-1].cumsum(axis=1)[:, ::-1] > 1)

    @property
    def coordinate_entries(self) -> Sequence[int]:
        return np.flatnonzero(self._chosen[self._free]).tolist()

    def _parts(self, coordinates: Vector, xp: ModuleType) -> Float[AnyArray, "rows width"]:
        """Returns each entry's share of its row's budget, z_k prod_{j<k} (1 - z_j)."""
        rest = self._free.astype(coordinates.dtype)
        shares = placed(rest, np.flatnonzero(self._chosen).tolist(), coordinates, xp)
        left = xp.cumprod(1 - shares[:, :-1], axis=1)
        return shares * xp.concatenate([xp.ones_like(shares[:, :1]), left], axis=1)

    def values(self, coordinates: Vector, xp: ModuleType) -> Vector:
        return (self._parts(coordinates, xp) * self.budget[:, None])[self._free]

    def coordinates(self, leaf: Vector, xp: ModuleType) -> Vector:
        rows = leaf.reshape(self._free.shape) * self._free
        left = xp.cumsum(rows[:, ::-1], axis=1)[:, ::-1]
        return (rows / xp.where(left > 0, left, 1))[self._chosen]

    def admits(self, leaf: Vector, xp: ModuleType) -> Bool[AnyArray, " entries"]:
        rows = leaf.reshape(self._free.shape)
        whole = xp.logical_and(abs(rows.sum(axis=1) - 1) < 1e-3, (rows >= 0).all(axis=1))
        return xp.asarray(whole[:, None] & (rows <= 1))[self._free]

    def rule(self, entry: int) -> str:
        return "in a simplex: no entry may be below 0, and their sum must be within 0.001 of 1"

    def on_bound(self, coordinates: Vector, xp: ModuleType) -> Bool[AnyArray, " entries"]:
        parts = self._parts(coordinates, xp)
        return xp.logical_or(parts * self.budget[:, None] <= 0, parts >= 1)[self._free]


def placed(leaf: AnyArray, entries: Sequence[int], values: Vector, xp: ModuleType) -> AnyArray:
    """Returns an array with new values at some entries, which are counted as if it were flat."""
    old = xp.asarray(leaf)
    if len(entries) < old.size:
        source = np.arange(old.size)
        source[list(entries)] = old.size + np.arange(len(entries))
        values = xp.concatenate([old.ravel().astype(values.dtype), values])[source]
    return values.reshape(old.shape)[()]


def place_entries(
    theta: PyTree, places: Sequence[tuple[int, Sequence[int]]], values: Vector, xp: ModuleType
) -> PyTree:
    """Returns theta with a vector written into some entries. The other leaves stay constants."""
    leaves, changed = jax.tree.leaves(theta), {}
    for leaf, entries in places:
        own, values = values[: len(entries)], values[len(entries) :]
        changed[leaf] = placed(leaves[leaf], entries, own, xp)
    return with_leaves(theta, changed)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Layout:
    """The map between theta, the vector of its free entries, and the optimiser's coordinates.

    It has one block for each leaf with free entries. `tables` names the integer arrays that are
    held although the user did not fix them.
    """

    blocks: tuple[FreeEntries, ...]
    tables: tuple[str, ...] = dataclasses.field(metadata=_STATIC)

    @property
    def labels(self) -> list[str]:
        """The names of the free entries."""
        return [label for block in self.blocks for label in block.labels]

    @property
    def places(self) -> tuple[tuple[int, tuple[int, ...]], ...]:
        """For each block, the position of its leaf in theta and its free entries there."""
        return tuple((block.leaf, block.entries) for block in self.blocks)

    @property
    def coordinate_labels(self) -> list[str]:
        return [block.labels[i] for block in self.blocks for i in block.coordinate_entries]

    @functools.cached_property
    def _plain_box(self) -> Float[np.ndarray, "2 coordinates"]:
        pairs = [block.bounds[i] for block in self.blocks for i in block.coordinate_entries]
        return np.array(pairs, float_dtype()).T

    @property
    def box(self) -> Float[np.ndarray, "2 coordinates"]:
        """The lower and upper bounds of the coordinates."""
        return self._plain_box

    def plain(self, coordinates: Vector, among: Sequence[int], xp: ModuleType) -> Vector:
        """Returns the blocks' own coordinates at some places, from the optimiser's there.

        The two are the same unless the layout is `Sheared`.
        """
        return coordinates

    def plain_slopes(self) -> Float[AnyArray, "coordinates coordinates"]:
        """Returns the Jacobian of `plain`."""
        return np.eye(self.box.shape[1], dtype=float_dtype())

    def split(self, coordinates: Vector, xp: ModuleType) -> list[Vector]:
        """Returns each block's own coordinates."""
        plain = self.plain(coordinates, range(len(coordinates)), xp)
        ends = np.cumsum([0, *(len(block.coordinate_entries) for block in self.blocks)]).tolist()
        return [plain[first:last] for first, last in itertools.pairwise(ends)]

    def entries(self, coordinates: Vector, xp: ModuleType = jnp) -> Vector:
        """Returns the free entries at these coordinates."""
        pairs = zip(self.blocks, self.split(coordinates, xp), strict=True)
        return xp.concatenate([block.values(own, xp) for block, own in pairs])

    def on_bound(self, coordinates: Vector, xp: ModuleType) -> Bool[AnyArray, " entries"]:
        pairs = zip(self.blocks, self.split(coordinates, xp), strict=True)
        return xp.concatenate([block.on_bound(own, xp) for block, own in pairs])

    def jacobian(
        self, coordinates: Vector, xp: ModuleType
    ) -> Float[AnyArray, "entries coordinates"]:
        """Returns the derivatives of the free entries in the coordinates.

        Entries are linear in each coordinate alone, so a unit difference gives them exactly.
        """
        steps = np.eye(len(coordinates), dtype=coordinates.dtype)
        if not any(isinstance(block, Simplex) for block in self.blocks):
            return xp.asarray(steps)
        here = self.entries(coordinates, xp)
        return xp.stack([self.entries(coordinates + step, xp) - here for step in steps], axis=1)

    def theta_of_blocks(self, parts: Sequence[Vector], base: PyTree, xp: ModuleType) -> PyTree:
        """Returns theta from each block's own coordinates, with the fixed entries from `base`."""
        leaves = jax.tree.leaves(base)
        changed = {
            block.leaf: placed(leaves[block.leaf], block.entries, block.values(own, xp), xp)
            for block, own in zip(self.blocks, parts, strict=True)
        }
        return with_leaves(base, changed)

    def theta(self, coordinates: Vector, base: PyTree, xp: ModuleType = jnp) -> PyTree:
        """Returns theta at these coordinates, with the fixed entries from `base`."""
        return self.theta_of_blocks(self.split(coordinates, xp), base, xp)

    def like_theta(self, entries: Vector, theta: PyTree, xp: ModuleType) -> PyTree:
        """Returns numbers for the free entries in the shape of theta, with zeros for fixed ones."""
        zeros = jax.tree.map(
            lambda x: xp.zeros(x.shape, float_dtype())[()] if is_array(x) else x, theta
        )
        return place_entries(zeros, self.places, entries, xp)

    def nearest(self, theta: PyTree) -> Vector:
        """Returns the blocks' own coordinates for `theta`, moved within the bounds."""
        leaves = jax.tree.leaves(theta)
        parts = [block.coordinates(np.ravel(leaves[block.leaf]), np) for block in self.blocks]
        return np.concatenate(parts).clip(*self._plain_box).astype(float_dtype())

    def coordinates(self, theta: PyTree) -> Float[Array, " coordinates"]:
        """Returns the coordinates of a start.

        One that breaks a constraint is refused or, if it is traced, gets NaN.
        """
        xp: ModuleType = jnp if is_traced(theta) else np
        leaves, parts = jax.tree.leaves(theta), []
        for block in self.blocks:
            if np.shape(leaves[block.leaf]) != block.shape:
                raise ModelError(
                    f"Every start needs the shape {block.shape} for {block.labels[0]!r}."
                )
            leaf = xp.asarray(leaves[block.leaf], float_dtype()).ravel()
            valid = block.admits(leaf, xp)
            if xp is np and not valid.all():
                i = int(valid.argmin())
                raise ModelError(
                    f"The start of {block.labels[i]!r} is {leaf[block.entries[i]]}, but it must "
                    f"be {block.rule(i)}."
                )
            parts.append(xp.where(valid.all(), block.coordinates(leaf, xp), np.nan))
        return xp.concatenate(parts).astype(float_dtype())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sheared(Layout):
    """A layout whose plain coordinates are `shear @ coordinates`, to remove collinearity.

    Each coordinate also moves others, so as to undo what they could have done in its place. That
    centres a year and its square without knowing them. A coordinate that others move is `carried`:
    its bounds are then no side of a box, and a point beyond them is NaN.
    """

    shear: Float[AnyArray, "coordinates coordinates"]
    carried: tuple[int, ...] = dataclasses.field(metadata=_STATIC)

    @functools.cached_property
    def box(self) -> Float[np.ndarray, "2 coordinates"]:
        box = self._plain_box.copy()
        box[:, self.carried] = [[-np.inf], [np.inf]]
        return box

    def plain(self, coordinates: Vector, among: Sequence[int], xp: ModuleType) -> Vector:
        """Returns `shear @ coordinates`, with NaN for any that is beyond its bounds."""
        places = np.array(among, int)
        plain = (matmul if xp is jnp else np.matmul)(self.shear[places][:, places], coordinates)
        low, high = self._plain_box[:, places]
        return xp.where((plain < low) | (plain > high), np.nan, plain)

    def plain_slopes(self) -> Float[AnyArray, "coordinates coordinates"]:
        return self.shear

    def jacobian(
        self, coordinates: Vector, xp: ModuleType
    ) -> Float[AnyArray, "entries coordinates"]:
        plain = self.plain(coordinates, range(len(coordinates)), xp)
        return Layout(self.blocks, self.tables).jacobian(plain, xp) @ self.shear


def off_the_bounds(layout: Layout, start: Vector) -> Vector:
    """Returns the start with any coordinate that is on a bound moved a little inside."""
    low, high = layout.box
    margin = np.minimum(high - low, 1) / 20
    return np.where(start <= low, low + margin, np.where(start >= high, high - margin, start))
