"""One group of states' part in a linear map: weights on its functions, by some axes of rows.

Arrays that are known while the program is traced stay NumPy's, so that their pattern can be read.
"""

import abc
import functools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxddc._support.indexing import IN_BOUNDS
from jaxddc._support.trees import Record

# A list of successors beats a table once the table is this many times longer.
_SPARSITY = 8
_MOST_KNOWN_SUCCESSORS = 2**21


def module_of(*arrays: Any) -> ModuleType:
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp


def spread(array: Array, rows: tuple[int, ...], over: Sequence[int]) -> Array:
    """Lets an array (successors, rows...) broadcast over more row axes."""
    sizes = dict(zip(rows, array.shape[1:], strict=True))
    return array.reshape(len(array), *(sizes.get(axis, 1) for axis in over))


class Factor(Record):
    rows: tuple[int, ...] = eqx.field(static=True)
    functions: tuple[int, ...] = eqx.field(static=True)
    weights: Array

    @abc.abstractmethod
    def table(self, sizes: Sequence[int]) -> Array:
        """The weights (rows..., functions...), given the functions' sizes."""

    @abc.abstractmethod
    def successors(self) -> "Successors": ...

    @abc.abstractmethod
    def successor_count(self) -> int: ...


class Successors(Factor):
    """`weights` at an `index` into the flattened functions. Both broadcast to (few, rows...)."""

    index: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.weights.shape, self.index.shape)

    def table(self, sizes: Sequence[int]) -> Array:
        few, size = len(self.index), math.prod(sizes)
        index, weights = (
            jnp.moveaxis(jnp.broadcast_to(x, self.shape), 0, -1).reshape(-1, few)
            for x in (self.index, self.weights)
        )
        if few <= 4:
            every = jnp.arange(size, dtype=index.dtype)[None]
            pairs = zip(jnp.split(index, few, 1), jnp.split(weights, few, 1), strict=True)
            parts = [jnp.where(i == every, w, 0) for i, w in pairs]
            table = functools.reduce(jnp.add, parts)
        else:
            places = index + size * jnp.arange(len(index))[:, None]
            entries = jnp.zeros(len(index) * size, weights.dtype).at[places.ravel()]
            table = entries.add(weights.ravel(), **IN_BOUNDS)
        return table.reshape(*self.shape[1:], *sizes)

    def successors(self) -> "Successors":
        return self

    def successor_count(self) -> int:
        return len(self.index)


class Table(Factor):
    """`weights` (rows..., functions...). One that is mostly zeros keeps its `sparse` form too."""

    sparse: Successors | None = None

    def table(self, sizes: Sequence[int]) -> Array:
        return self.weights

    def with_rows_first(self, first: Sequence[int]) -> "Table":
        rows = (*first, *(axis for axis in self.rows if axis not in first))
        order = [*map(self.rows.index, rows), *range(len(rows), self.weights.ndim)]
        return Table(rows, self.functions, self.weights.transpose(order), self.sparse)

    def successors(self) -> Successors:
        if self.sparse is not None:
            return self.sparse
        table = self.with_rows_first(sorted(self.rows))
        weights = table.weights.reshape(*table.weights.shape[: len(self.rows)], -1)
        index: Any = np.arange(weights.shape[-1], dtype=np.int32)
        weights = module_of(weights).moveaxis(weights, -1, 0)
        return Successors(table.rows, self.functions, weights, spread(index, (), table.rows))

    def successor_count(self) -> int:
        if self.sparse is not None:
            return self.sparse.successor_count()
        return math.prod(self.weights.shape[len(self.rows) :])


def merge(first: Successors, second: Successors, sizes: Sequence[int]) -> Successors:
    """Two factors as one, with every pair of their successors."""
    rows = tuple(sorted({*first.rows, *second.rows}))
    stride = math.prod(sizes[axis] for axis in second.functions)

    def paired(operation: str, a: Array, b: Array) -> Array:
        a, b = spread(a, first.rows, rows)[:, None], spread(b, second.rows, rows)[None]
        small = math.prod(np.broadcast_shapes(a.shape, b.shape)) <= _MOST_KNOWN_SUCCESSORS
        both = getattr(module_of(a, b) if small else jnp, operation)(a, b)
        return both.reshape(-1, *both.shape[2:])

    return Successors(
        rows,
        first.functions + second.functions,
        paired("multiply", first.weights, second.weights),
        paired("add", first.index * stride, second.index),
    )


def _without_zeros(weights: Any, places: Any) -> tuple[Any, Any]:
    """Rows with fewer successors than others repeat their first, at no weight."""
    most = max(1, np.count_nonzero(weights, axis=-1).max())
    if most == weights.shape[-1]:
        return weights, places
    weights, places = np.broadcast_arrays(weights, places)
    kept = np.argsort(weights == 0, axis=-1, kind="stable")[..., :most]
    weights, places = (np.take_along_axis(x, kept, axis=-1) for x in (weights, places))
    return weights, np.where(weights == 0, places[..., :1], places)


def stays_a_list(successors: int, functions: int) -> bool:
    return successors == 1 or _SPARSITY * successors < functions


def laid_out(
    rows: tuple[int, ...],
    functions: tuple[int, ...],
    weights: Array,
    places: Array,
    sizes: Sequence[int],
) -> Factor:
    """Weights at places, both (rows..., few), as a table unless it is far longer."""
    if module_of(weights, places) is np:
        weights, places = _without_zeros(weights, places)
    count, size = places.shape[-1], math.prod(sizes)
    if count == size and module_of(places) is np and (places == np.arange(size)).all():
        return Table(rows, functions, weights.reshape(*weights.shape[:-1], *sizes))
    listed = Successors(
        rows, functions, *(module_of(x).moveaxis(x, -1, 0) for x in (weights, places))
    )
    if stays_a_list(count, size):
        return listed
    return Table(rows, functions, listed.table(sizes), listed if count < size else None)
