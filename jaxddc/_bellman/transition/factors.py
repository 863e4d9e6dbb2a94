"""One group of states' part in a linear map: weights on its functions, by some axes of rows.

Arrays that are known while the program is traced stay NumPy's, so that their pattern can be read.
"""

import abc
import functools
import math
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxddc._jax.trees import Record
from jaxddc._numerics.indexing import IN_BOUNDS
from jaxddc._numerics.linalg import total

# A list of successors beats a table once the table is this many times longer.
_SPARSITY = 8
_MOST_KNOWN_SUCCESSORS = 2**22


def module_of(*arrays: Any) -> ModuleType:
    """Returns NumPy if all the arrays are its own, so that results stay known, or else JAX."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp


def spread(array: Array, rows: tuple[int, ...], over: Sequence[int]) -> Array:
    """Lets an array (successors, rows...) broadcast over more row axes."""
    sizes = dict(zip(rows, array.shape[1:], strict=True))
    return array.reshape(len(array), *(sizes.get(axis, 1) for axis in over))


class Factor(Record):
    """Weights on the basis functions of the axes `functions`, which vary along the axes `rows`."""

    rows: tuple[int, ...] = eqx.field(static=True)
    functions: tuple[int, ...] = eqx.field(static=True)
    weights: Array

    @abc.abstractmethod
    def table(self, sizes: Sequence[int]) -> Array:
        """Returns the weights (rows..., functions...), given the functions' sizes."""

    @abc.abstractmethod
    def successors(self) -> "Successors": ...

    @abc.abstractmethod
    def successor_count(self) -> int: ...


class Listing(Factor):
    """A factor that reads a few of the functions, where a table multiplies them all."""

    @abc.abstractmethod
    def gathered(self, table: Float[Array, "functions ..."], offsets: Array) -> Array:
        """Returns the weighted sums (rows..., ...), where each row reads from its offset on."""


def _trailing(array: Array, table: Array) -> Array:
    return array.reshape(*array.shape, *[1] * (table.ndim - 1))


class Successors(Listing):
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

    def gathered(self, table: Array, offsets: Array) -> Array:
        index = jnp.asarray(self.index) + offsets[None]
        terms = _trailing(self.weights, table) * table.at[index].get(**IN_BOUNDS)
        return functools.reduce(jnp.add, list(terms)) if len(terms) <= 8 else terms.sum(axis=0)

    @property
    def is_certain(self) -> bool:
        """Whether each row is known to lead to one place."""
        known = module_of(self.index, self.weights) is np
        return known and len(self.index) == 1 and bool((self.weights == 1).all())

    def stays(self, sizes: Sequence[int]) -> bool:
        """Returns whether it is one state that is known to stay as it is."""
        if not self.is_certain or len(self.rows) != 1 or len(self.functions) != 1:
            return False
        return np.array_equal(self.index[0], np.arange(sizes[self.functions[0]]))

    def successors(self) -> "Successors":
        return self

    def successor_count(self) -> int:
        return len(self.index)


class AtNodes(Listing):
    """`weights` on nodes, where the splines from the `first` on have these `heights`.

    All broadcast to (rows..., nodes). For one use, that is quicker than adding them up by spline.
    """

    first: Array
    heights: tuple[Array, ...]

    def gathered(self, table: Array, offsets: Array) -> Array:
        first = jnp.asarray(self.first) + offsets[..., None]
        base, *others = (
            table[step:].at[first].get(**IN_BOUNDS) for step in range(len(self.heights))
        )
        # The heights sum to 1, so the first need not be worked out.
        pairs = zip(self.heights[1:], others, strict=True)
        at_nodes = sum((_trailing(height, table) * (x - base) for height, x in pairs), base)
        return total(_trailing(self.weights, table) * at_nodes, len(self.rows))

    def table(self, sizes: Sequence[int]) -> Array:
        return self.successors().table(sizes)

    def successors(self) -> Successors:
        weights = [self.weights * height for height in self.heights]
        index = [self.first + step for step in range(len(weights))]
        listed = (jnp.moveaxis(jnp.concatenate(x, -1), -1, 0) for x in (weights, index))
        return Successors(self.rows, self.functions, *listed)

    def successor_count(self) -> int:
        return len(self.heights) * self.weights.shape[-1]


class Table(Factor):
    """`weights` (rows..., functions...). One that is mostly zeros keeps its `sparse` form too."""

    sparse: Successors | None = None

    def table(self, sizes: Sequence[int]) -> Array:
        return self.weights

    def with_rows_first(self, first: Sequence[int]) -> "Table":
        """Returns the same table with these axes of rows in front."""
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


def merge(factors: Iterable[Successors], sizes: Sequence[int]) -> Successors:
    """Returns several factors as one, with every combination of their successors."""
    return functools.reduce(lambda a, b: _merge_two(a, b, sizes), factors)


def _merge_two(first: Successors, second: Successors, sizes: Sequence[int]) -> Successors:
    """Returns every pair of two factors' successors, each with the product of their weights."""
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


def certain_as_one(
    factors: list[Factor], row_shape: Sequence[int], sizes: Sequence[int]
) -> list[Factor]:
    """Returns the factors with the certain moves merged, so that one look-up serves them all."""
    certain = [f for f in factors if isinstance(f, Successors) and f.is_certain]
    if len(certain) < len(factors):
        # Beside other moves, a state that stays costs nothing.
        certain = [factor for factor in certain if not factor.stays(sizes)]
    rows = {axis for factor in certain for axis in factor.rows}
    if len(certain) < 2 or math.prod(row_shape[axis] for axis in rows) > _MOST_KNOWN_SUCCESSORS:
        return factors
    others = [factor for factor in factors if all(factor is not one for one in certain)]
    return [*others, merge(certain, sizes)]


def _without_zeros(weights: Any, places: Any) -> tuple[Any, Any]:
    """Drops successors of no weight. A row left with few repeats its first, at no weight."""
    most = max(1, np.count_nonzero(weights, axis=-1).max())
    if most == weights.shape[-1]:
        return weights, places
    weights, places = np.broadcast_arrays(weights, places)
    kept = np.argsort(weights == 0, axis=-1, kind="stable")[..., :most]
    weights, places = (np.take_along_axis(x, kept, axis=-1) for x in (weights, places))
    return weights, np.where(weights == 0, places[..., :1], places)


def stays_a_list(successors: int, functions: int) -> bool:
    """Returns whether so many successors are quicker to apply than a table of all the functions."""
    return successors == 1 or _SPARSITY * successors < functions


def laid_out(
    rows: tuple[int, ...],
    functions: tuple[int, ...],
    weights: Array,
    places: Array,
    sizes: Sequence[int],
) -> Factor:
    """Returns weights at places, both (rows..., few), as a table unless that is far longer."""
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
