"""A linear map from a tensor of coefficients to a tensor of rows, kept in factored form.

Independent transitions make the map a product of small tables, one for each group of states,
each of which varies only along the row axes that its group's law depends on.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxddc._bellman.transition.distinct_rows import Starts
from jaxddc._bellman.transition.factors import (
    Factor,
    Listing,
    Successors,
    Table,
    merge,
    module_of,
    spread,
)
from jaxddc._jax.trees import Record
from jaxddc._numerics.linalg import einsum, matmul

# A product of tables takes this many of their entries in the time that it takes to look one up.
_IN_A_READ = 8


def _aligned(tensor: Array, labels: list[int], wanted: Sequence[int]) -> Array:
    """Returns the tensor with its axes in the wanted order, and of length 1 where it has none."""
    tensor = jnp.transpose(tensor, [labels.index(x) for x in wanted if x in labels])
    return jnp.expand_dims(tensor, [place for place, x in enumerate(wanted) if x not in labels])


class Contraction(Record):
    """Factors in the order that they are applied. With `starts`, they give the distinct rows."""

    factors: tuple[Factor, ...]
    row_shape: tuple[int, ...] = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)
    starts: Starts | None

    @classmethod
    def of(
        cls,
        factors: Sequence[Factor],
        row_shape: tuple[int, ...],
        sizes: tuple[int, ...],
        starts: Starts | None = None,
    ) -> "Contraction":
        return cls(tuple(factors), row_shape, sizes, starts)._arranged()

    # Row axis i has the label i, and function axis j the label len(row_shape) + j.
    def _labels(self, functions: Sequence[int]) -> list[int]:
        return [len(self.row_shape) + axis for axis in functions]

    def _shape(self, labels: Sequence[int]) -> list[int]:
        return [(self.row_shape + self.sizes)[label] for label in labels]

    def _after(self, labels: Sequence[int], factor: Factor) -> list[int]:
        """Returns the labels of a tensor's axes once a factor has been applied to it."""
        gone = self._labels(factor.functions)
        return [*factor.rows, *(x for x in labels if x not in gone and x not in factor.rows)]

    def _cost(self, labels: Sequence[int], factor: Factor) -> int:
        """Returns the numbers that applying a factor makes."""
        successors = factor.successor_count() if isinstance(factor, Listing) else 1
        return successors * math.prod(self._shape(self._after(labels, factor)))

    def _arranged(self) -> "Contraction":
        """Returns the map with its factors in an order that keeps each intermediate small."""
        labels, left, order = self._labels(range(len(self.sizes))), list(self.factors), []
        while left:
            # Each brings its rows to the front, so between equals the last comes first.
            factor = left.pop(
                min(range(len(left)), key=lambda i: (self._cost(labels, left[i]), -i))
            )
            if isinstance(factor, Table):
                # XLA wants shared axes first, and would otherwise copy the table at every use.
                factor = factor.with_rows_first([axis for axis in labels if axis in factor.rows])
            order.append(factor)
            labels = self._after(labels, factor)
        return dataclasses.replace(self, factors=tuple(order))

    def working_size(self) -> int:
        """Returns the size of the largest array that one application makes."""
        labels, peak = self._labels(range(len(self.sizes))), 0
        for factor in self.factors:
            peak, labels = max(peak, self._cost(labels, factor)), self._after(labels, factor)
        return peak

    def work(self) -> int:
        """Returns roughly what one application takes, in reads of a single listed entry."""
        labels, total = self._labels(range(len(self.sizes))), 0
        for factor in self.factors:
            reads = self._cost(labels, factor)
            if isinstance(factor, Table):
                reads *= 1 + math.prod(self.sizes[axis] for axis in factor.functions) // _IN_A_READ
            total, labels = total + reads, self._after(labels, factor)
        return total

    def _stays(self, labels: Sequence[int], factor: Successors) -> bool:
        """Returns whether applying the factor only changes the label of its axis."""
        return factor.stays(self.sizes) and factor.rows[0] not in labels

    def _gather(self, tensor: Array, labels: list[int], factor: Listing) -> Array:
        """Applies a factor that lists its successors, by looking them up in the tensor."""
        shared = tuple(axis for axis in factor.rows if axis in labels)
        read = [*shared, *self._labels(factor.functions)]
        rest = self._after(labels, factor)[len(factor.rows) :]
        table = tensor.transpose([labels.index(x) for x in read + rest]).reshape(
            -1, *self._shape(rest)
        )
        offsets: Any = np.zeros((1,) * len(factor.rows), np.int32)
        if shared:
            stride = len(table) // math.prod(self._shape(shared))
            starts = jnp.arange(0, len(table), stride, dtype=np.int32)
            offsets = spread(starts.reshape(1, *self._shape(shared)), shared, factor.rows)[0]
        return factor.gathered(table, offsets)

    def _on_all_rows(self, array: Array, offset: int = 0) -> Array:
        """Returns an array by distinct rows as one by all rows."""
        if self.starts is None:
            return array
        shape = list(array.shape)
        for axis, count in zip(self.starts.axes, self.starts.index.shape, strict=True):
            shape[axis + offset] = count
        array = self.starts.spread(array, offset)
        return module_of(array).broadcast_to(array, shape)

    def __call__(self, coefficients: Array) -> Array:
        tensor, labels = coefficients, self._labels(range(len(self.sizes)))
        for factor in self.factors:
            after, functions = self._after(labels, factor), self._labels(factor.functions)
            if not isinstance(factor, Listing):
                tensor = einsum(factor.weights, [*factor.rows, *functions], tensor, labels, after)
            elif isinstance(factor, Successors) and self._stays(labels, factor):
                tensor = jnp.moveaxis(tensor, labels.index(functions[0]), 0)
            else:
                tensor = self._gather(tensor, labels, factor)
            labels = after
        tensor = _aligned(tensor, labels, range(len(self.row_shape)))
        return self._on_all_rows(jnp.broadcast_to(tensor, self.row_shape))

    def dense(self, projections: Sequence[Array | None]) -> Array:
        """Returns the whole map (rows..., points...) from the values that `projections` fit."""
        count, tables = len(self.row_shape), []
        for factor in self.factors:
            table = factor.table([self.sizes[axis] for axis in factor.functions])
            for place, axis in enumerate(factor.functions, len(factor.rows)):
                if (matrix := projections[axis]) is not None:
                    table = jnp.moveaxis(matmul(jnp.moveaxis(table, place, -1), matrix), -1, place)
            labels = [*factor.rows, *self._labels(factor.functions)]
            tables.append(_aligned(table, labels, range(count + len(self.sizes))))
        whole = functools.reduce(jnp.multiply, tables)
        return self._on_all_rows(jnp.broadcast_to(whole, (*self.row_shape, *whole.shape[count:])))

    @property
    def choices(self) -> int:
        """The length of the first axis of rows."""
        return self.row_shape[0] if self.starts is None else len(self.starts.index)

    def stored_size(self) -> int:
        return sum(
            math.prod(self._shape(f.rows)) * f.successor_count()
            if isinstance(f, Listing)
            else f.weights.size
            for f in self.factors
        )

    def successor_count(self) -> int:
        return math.prod(factor.successor_count() for factor in self.factors)

    def successors(self) -> tuple[Int[Array, "successors ..."], Float[Array, "successors ..."]]:
        """Returns each row's flat indices into the coefficients, and their weights."""
        joint = merge((factor.successors() for factor in self.factors), self.sizes)
        index = joint.index
        if joint.functions != tuple(sorted(joint.functions)):
            in_order = module_of(index).arange(math.prod(self.sizes), dtype=np.int32)
            index = in_order.reshape(self.sizes).transpose(joint.functions).ravel()[index]

        def by_row(array: Array) -> Array:
            array = spread(array, joint.rows, range(len(self.row_shape)))
            return self._on_all_rows(
                module_of(array).broadcast_to(array, (len(array), *self.row_shape)), 1
            )

        return by_row(index), by_row(joint.weights)
