"""Which parameters are free, and the box of coordinates in which an optimiser moves them."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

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
    is_traced,
    path_name,
)

Constraint = Literal["positive", "unit", "simplex"] | tuple[float | None, float | None]
Names = Sequence[str] | str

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

    def coordinate_entries(self) -> list[int]:
        """For each coordinate, the place in `entries` that it stands for."""
        width = self.shape[-1] if self.simplex else 0
        return [i for i in range(len(self.entries)) if not width or (i + 1) % width]

    def values(self, coordinates: Any, xp: Any) -> Any:
        if not self.simplex:
            return coordinates
        shares = coordinates.reshape(len(self.entries) // self.shape[-1], self.shape[-1] - 1)
        ones = xp.ones((len(shares), 1), shares.dtype)
        left = xp.concatenate([ones, xp.cumprod(1 - shares, axis=1)], axis=1)
        return (left * xp.concatenate([shares, ones], axis=1)).ravel()

    def coordinates(self, values: Any, xp: Any) -> Any:
        if not self.simplex:
            return values
        rows = values.reshape(-1, self.shape[-1])
        left = xp.cumsum(rows[:, ::-1], axis=1)[:, ::-1]
        return (rows / xp.where(left > 0, left, 1))[:, :-1].ravel()


def place_entries(
    theta: PyTree, places: Sequence[tuple[int, Sequence[int]]], values: Any, xp: Any
) -> PyTree:
    """Writes a vector into some entries of some leaves. The other leaves stay constants."""
    leaves, structure = jax.tree.flatten(theta)
    for leaf, entries in places:
        own, values = values[: len(entries)], values[len(entries) :]
        old = xp.asarray(leaves[leaf])
        if len(entries) < old.size:
            source = np.arange(old.size)
            source[list(entries)] = old.size + np.arange(len(entries))
            own = xp.concatenate([old.ravel().astype(own.dtype), own])[source]
        leaves[leaf] = own.reshape(old.shape)[()]
    return jax.tree.unflatten(structure, leaves)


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
        return [block.labels[i] for block in self.blocks for i in block.coordinate_entries()]

    @property
    def box(self) -> Float[np.ndarray, "2 coordinates"]:
        pairs = [block.bounds[i] for block in self.blocks for i in block.coordinate_entries()]
        return np.array(pairs, float_dtype()).T

    def entries(self, coordinates: Any, xp: Any = jnp) -> Any:
        parts = []
        for block in self.blocks:
            count = len(block.coordinate_entries())
            parts.append(block.values(coordinates[:count], xp))
            coordinates = coordinates[count:]
        return xp.concatenate(parts)

    def theta(self, coordinates: Any, base: PyTree, xp: Any = jnp) -> PyTree:
        return place_entries(base, self.places, self.entries(coordinates, xp), xp)

    def coordinates(self, theta: PyTree) -> Float[Array, " coordinates"]:
        """Checks a concrete start against the constraints; a traced one gets NaN instead."""
        xp: Any = jnp if is_traced(theta) else np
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


def entry_labels(theta: PyTree) -> dict[int, list[str]]:
    """For each array among the leaves, the names of its entries: `rc`, `p[0]`, `wage.slope`."""
    return {
        leaf: [path_name(path) + (str(list(i)) if i else "") for i in np.ndindex(value.shape)]
        for leaf, (path, value) in enumerate(jax.tree.leaves_with_path(theta))
        if is_array(value)
        and (jnp.issubdtype(value.dtype, jnp.floating) or jnp.issubdtype(value.dtype, jnp.integer))
    }


def matching(labels: Sequence[str], names: Names, what: str) -> np.ndarray:
    """Which labels some names cover. A name that covers none is refused."""
    covered = np.zeros(len(labels), bool)
    for name in [names] if isinstance(names, str) else names:
        found = np.array([is_named_by(label, str(name)) for label in labels], bool)
        if not found.any():
            known = dict.fromkeys(label.partition("[")[0] for label in labels)
            raise ModelError(
                f"`{what}` names {name!r}, which is no parameter here; {suggestion(name, known)}"
            )
        covered |= found
    return covered


def _bounds(name: str, constraint: Any) -> tuple[float, float]:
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
    start: PyTree, fixed: Names, constraints: Mapping[str, Constraint] | None
) -> tuple[Layout, PyTree]:
    """The layout of the free parameters, and the start as arrays."""
    theta = as_parameters(start)
    by_leaf, leaves = entry_labels(theta), jax.tree.leaves(theta)
    labels = [label for each in by_leaf.values() for label in each]
    free = ~matching(labels, fixed or (), "fixed")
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
