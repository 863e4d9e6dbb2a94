"""Which parameters are free, and the box of coordinates in which an optimiser moves them."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxddc._support.errors import ModelError, suggestion
from jaxddc._support.trees import (
    as_parameters,
    float_dtype,
    is_array,
    is_named_by,
    is_pandas,
    is_traced,
    path_name,
    with_leaves,
)

Constraint = Literal["positive", "unit", "simplex"] | tuple[float | None, float | None]
Names = Sequence[str] | str
Numbers = Array | np.ndarray
Vector = Float[Numbers, "... entries"]

# "unit" stops just short of 1, so that a discount factor can rest on its bound and still solve.
_NAMED_BOUNDS = {"positive": (0.0, math.inf), "unit": (0.0, 1 - 1e-7), "simplex": (0.0, 1.0)}


@dataclasses.dataclass(frozen=True)
class Block:
    """The free entries of one leaf of theta.

    A simplex along the last axis has stick-breaking coordinates: each is the share that an entry
    takes of what the earlier ones left. They fill the unit box, so its faces can be reached.
    """

    leaf: int
    shape: tuple[int, ...]
    entries: tuple[int, ...]
    labels: tuple[str, ...]
    bounds: tuple[tuple[float, float], ...]
    simplex: bool

    @functools.cached_property
    def coordinate_entries(self) -> list[int]:
        """For each coordinate, the place in `entries` that it stands for."""
        width = self.shape[-1] if self.simplex else 0
        return [i for i in range(len(self.entries)) if not width or (i + 1) % width]

    def values(self, coordinates: Vector, xp: ModuleType) -> Vector:
        if not self.simplex:
            return coordinates
        shares = coordinates.reshape(len(self.entries) // self.shape[-1], self.shape[-1] - 1)
        ones = xp.ones((len(shares), 1), shares.dtype)
        left = xp.concatenate([ones, xp.cumprod(1 - shares, axis=1)], axis=1)
        return (left * xp.concatenate([shares, ones], axis=1)).ravel()

    def coordinates(self, values: Vector, xp: ModuleType) -> Vector:
        if not self.simplex:
            return values
        rows = values.reshape(-1, self.shape[-1])
        left = xp.cumsum(rows[:, ::-1], axis=1)[:, ::-1]
        return (rows / xp.where(left > 0, left, 1))[:, :-1].ravel()


def _placed(leaf: Numbers, entries: Sequence[int], values: Vector, xp: ModuleType) -> Numbers:
    old = xp.asarray(leaf)
    if len(entries) < old.size:
        source = np.arange(old.size)
        source[list(entries)] = old.size + np.arange(len(entries))
        values = xp.concatenate([old.ravel().astype(values.dtype), values])[source]
    return values.reshape(old.shape)[()]


def place_entries(
    theta: PyTree, places: Sequence[tuple[int, Sequence[int]]], values: Vector, xp: ModuleType
) -> PyTree:
    """Writes a vector into some entries of some leaves. The other leaves stay constants."""
    leaves, changed = jax.tree.leaves(theta), {}
    for leaf, entries in places:
        own, values = values[: len(entries)], values[len(entries) :]
        changed[leaf] = _placed(leaves[leaf], entries, own, xp)
    return with_leaves(theta, changed)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Between theta, the vector of its free entries, and the optimiser's coordinates."""

    blocks: tuple[Block, ...]

    @property
    def labels(self) -> list[str]:
        return [label for block in self.blocks for label in block.labels]

    @property
    def places(self) -> tuple[tuple[int, tuple[int, ...]], ...]:
        return tuple((block.leaf, block.entries) for block in self.blocks)

    @property
    def entry_bounds(self) -> np.ndarray:
        return np.array([pair for block in self.blocks for pair in block.bounds], float_dtype()).T

    @property
    def coordinate_labels(self) -> list[str]:
        return [block.labels[i] for block in self.blocks for i in block.coordinate_entries]

    @functools.cached_property
    def box(self) -> Float[np.ndarray, "2 coordinates"]:
        pairs = [block.bounds[i] for block in self.blocks for i in block.coordinate_entries]
        return np.array(pairs, float_dtype()).T

    def split(self, coordinates: Vector) -> list[Vector]:
        ends = np.cumsum([0, *(len(block.coordinate_entries) for block in self.blocks)]).tolist()
        return [coordinates[first:last] for first, last in itertools.pairwise(ends)]

    def entries(self, coordinates: Vector, xp: ModuleType = jnp) -> Vector:
        pairs = zip(self.blocks, self.split(coordinates), strict=True)
        return xp.concatenate([block.values(own, xp) for block, own in pairs])

    def jacobian(
        self, coordinates: Vector, xp: ModuleType
    ) -> Float[Numbers, "entries coordinates"]:
        """Entries are linear in each coordinate alone, so a unit difference is their derivative."""
        steps = np.eye(len(coordinates), dtype=coordinates.dtype)
        if not any(block.simplex for block in self.blocks):
            return xp.asarray(steps)
        here = self.entries(coordinates, xp)
        return xp.stack([self.entries(coordinates + step, xp) - here for step in steps], axis=1)

    def theta_of_blocks(self, parts: Sequence[Vector], base: PyTree, xp: ModuleType) -> PyTree:
        leaves = jax.tree.leaves(base)
        changed = {
            block.leaf: _placed(leaves[block.leaf], block.entries, block.values(own, xp), xp)
            for block, own in zip(self.blocks, parts, strict=True)
        }
        return with_leaves(base, changed)

    def theta(self, coordinates: Vector, base: PyTree, xp: ModuleType = jnp) -> PyTree:
        return self.theta_of_blocks(self.split(coordinates), base, xp)

    def like_theta(self, entries: Vector, theta: PyTree, xp: ModuleType) -> PyTree:
        """Numbers for the free entries in the shape of theta, with zeros for the fixed ones."""
        zeros = jax.tree.map(
            lambda x: xp.zeros(x.shape, float_dtype())[()] if is_array(x) else x, theta
        )
        return place_entries(zeros, self.places, entries, xp)

    def coordinates(self, theta: PyTree) -> Float[Array, " coordinates"]:
        """Checks a concrete start against the constraints; a traced one gets NaN instead."""
        xp: ModuleType = jnp if is_traced(theta) else np
        leaves, parts = jax.tree.leaves(theta), []
        for block in self.blocks:
            if np.shape(leaves[block.leaf]) != block.shape:
                raise ModelError(
                    f"Every start needs the shape {block.shape} for {block.labels[0]!r}."
                )
            values = xp.asarray(leaves[block.leaf], float_dtype()).ravel()[np.array(block.entries)]
            low, high = np.array(block.bounds).T
            valid = (values >= low) & (values <= high) & xp.isfinite(values)
            if block.simplex:
                totals = values.reshape(-1, block.shape[-1]).sum(axis=1)
                valid &= xp.repeat(abs(totals - 1) < 1e-3, block.shape[-1])
            if xp is np and not valid.all():
                i = int(valid.argmin())
                rule = (
                    "in a simplex that sums to 1"
                    if block.simplex
                    else f"finite and within {block.bounds[i]}"
                )
                raise ModelError(
                    f"The start of {block.labels[i]!r} is {values[i]}, but it must be {rule}."
                )
            parts.append(block.coordinates(xp.where(valid, values, np.nan), xp))
        return xp.concatenate(parts).astype(float_dtype())


def numeric_leaves(theta: PyTree) -> dict[int, tuple[str, Numbers]]:
    """The arrays of numbers among the leaves, by position, with their names: `p`, `wage.slope`."""
    return {
        leaf: (path_name(path), value)
        for leaf, (path, value) in enumerate(jax.tree.leaves_with_path(theta))
        if is_array(value)
        and (jnp.issubdtype(value.dtype, jnp.floating) or jnp.issubdtype(value.dtype, jnp.integer))
    }


def entry_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """The names of an array's entries: `rc`, `p[0]`, `table[0, 1]`."""
    return [name + (str(list(index)) if index else "") for index in np.ndindex(shape)]


def _listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


def matching(labels: Sequence[str], names: Names, what: str) -> np.ndarray:
    """Which labels some names cover. A name that covers none is refused."""
    covered = np.zeros(len(labels), bool)
    for name in _listed(names):
        found = np.array([is_named_by(label, name) for label in labels], bool)
        if not found.any():
            known = dict.fromkeys(label.partition("[")[0] for label in labels)
            raise ModelError(
                f"`{what}` names {name!r}, which is no parameter here; {suggestion(name, known)}"
            )
        covered |= found
    return covered


def _bounds(name: str, constraint: object) -> tuple[float, float]:
    if isinstance(constraint, str) and constraint in _NAMED_BOUNDS:
        return _NAMED_BOUNDS[constraint]
    if isinstance(constraint, tuple | list) and len(constraint) == 2:
        low = -math.inf if constraint[0] is None else float(constraint[0])
        high = math.inf if constraint[1] is None else float(constraint[1])
        if low < high:
            return low, high
    raise ModelError(
        f"The constraint on {name!r} is {constraint!r}. Use 'positive', 'unit', 'simplex', or "
        "(low, high) with low < high and None for no bound."
    )


def lay_out(
    start: PyTree, fixed: Names, constraints: Mapping[str, Constraint | str] | None
) -> tuple[Layout, PyTree]:
    """The layout of the free parameters, and the start as arrays."""
    theta = as_parameters(start)
    leaves, by_leaf, held = jax.tree.leaves(theta), {}, _listed(fixed or ())
    for leaf, (name, value) in numeric_leaves(theta).items():
        # A fixed table may be huge, so its entries get names only if one of them is asked for.
        whole = any(is_named_by(name, each) for each in held) and not any(
            str(each).startswith(name + "[") for each in (*held, *(constraints or ()))
        )
        by_leaf[leaf] = [name] if whole else entry_labels(name, value.shape)
    labels = [label for each in by_leaf.values() for label in each]
    free = ~matching(labels, held, "fixed")
    bounds, simplex = np.tile([-math.inf, math.inf], (len(labels), 1)), np.zeros(len(labels), bool)
    for name, constraint in (constraints or {}).items():
        covered = matching(labels, name, "constraints")
        bounds[covered] = _bounds(name, constraint)
        simplex[covered] = isinstance(constraint, str) and constraint == "simplex"

    blocks, first = [], 0
    for leaf, names in by_leaf.items():
        own, first = np.arange(first, first + len(names)), first + len(names)
        entries, shape = np.flatnonzero(free[own]), leaves[leaf].shape
        if not len(entries):
            continue
        if simplex[own].any() and not (shape and simplex[own].all() and free[own].all()):
            raise ModelError(
                f"'simplex' needs a whole vector, with no entry fixed; {names[0]!r} is not one."
            )
        pairs = tuple(map(tuple, bounds[own[entries]].tolist()))
        named = tuple(names[i] for i in entries)
        blocks.append(
            Block(leaf, shape, tuple(entries.tolist()), named, pairs, bool(simplex[own].any()))
        )
    layout = Layout(tuple(blocks))
    if not layout.coordinate_labels:
        raise ModelError("No parameter is free. To evaluate the likelihood, use log_likelihood.")
    return layout, theta


def all_starts(layout: Layout, theta: PyTree, others: Sequence[PyTree]) -> list[Vector]:
    """Coordinates for each start. A further start that is a dict may give only some entries."""
    starts = [theta]
    for other in map(as_parameters, others):
        starts.append(
            {**theta, **other} if isinstance(theta, dict) and isinstance(other, dict) else other
        )
        if len({jax.tree.structure(starts[-1]), jax.tree.structure(theta)}) > 1:
            raise ModelError("Each of `starts` must have the entries of `start`, and no others.")
    return [layout.coordinates(each) for each in starts]


def like_start(start: PyTree, tree: PyTree) -> PyTree:
    """A tree like theta in NumPy, and in the kind of container and order that the user gave."""
    tree = jax.tree.map(
        lambda x: (
            np.asarray(x)[()]
            if is_array(x) and not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
            else x
        ),
        tree,
    )
    if is_pandas(start, "Series"):
        values = [tree[name] for name in start.index] if isinstance(tree, dict) else tree
        return type(start)(values, index=start.index)
    return {name: tree[name] for name in start} if type(start) is dict else tree
