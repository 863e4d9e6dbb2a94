"""A linear map from a tensor of coefficients to a tensor of rows, kept in factored form.

Independent transitions make the map a product of small tables, one for each group of states,
each of which varies only along the row axes that its group's law depends on.
"""

import functools
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxddc._support.linalg import einsum


class Factor(eqx.Module):
    """Weights on some function axes that vary along some row axes.

    A dense factor holds a table (rows..., functions...). A sparse one holds successors: `index`
    into its flattened function axes and their `weights`, both (successors, rows...). A small
    table is quickest to apply even if it is mostly zeros; it then keeps its `sparse` form too.
    """

    rows: tuple[int, ...] = eqx.field(static=True)
    functions: tuple[int, ...] = eqx.field(static=True)
    weights: Array
    index: Array | None = None
    sparse: "Factor | None" = None


def _spread(array: Array, rows: tuple[int, ...], over: Sequence[int]) -> Array:
    """Lets an array (successors, rows...) broadcast over more row axes."""
    sizes = dict(zip(rows, array.shape[1:], strict=True))
    return array.reshape(len(array), *(sizes.get(axis, 1) for axis in over))


def merge(first: Factor, second: Factor, sizes: Sequence[int]) -> Factor:
    """Two sparse factors as one, with every pair of their successors."""
    assert first.index is not None and second.index is not None
    rows = tuple(sorted({*first.rows, *second.rows}))
    stride = math.prod(sizes[axis] for axis in second.functions)

    def pairs(a: Array, b: Array) -> tuple[Array, Array]:
        return _spread(a, first.rows, rows)[:, None], _spread(b, second.rows, rows)[None]

    weights = jnp.multiply(*pairs(first.weights, second.weights))
    index = jnp.add(*pairs(first.index * stride, second.index))
    shape = (-1, *weights.shape[2:])
    return Factor(
        rows, first.functions + second.functions, weights.reshape(shape), index.reshape(shape)
    )


class Contraction(eqx.Module):
    factors: tuple[Factor, ...]
    row_shape: tuple[int, ...] = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)

    # Row axis i has the label i, and function axis j the label len(row_shape) + j.
    def _labels(self, functions: Sequence[int]) -> list[int]:
        return [len(self.row_shape) + axis for axis in functions]

    def _shape(self, labels: Sequence[int]) -> list[int]:
        return [(self.row_shape + self.sizes)[label] for label in labels]

    def _after(self, labels: Sequence[int], factor: Factor) -> list[int]:
        gone = self._labels(factor.functions)
        return [*factor.rows, *(x for x in labels if x not in gone and x not in factor.rows)]

    def _plan(self) -> tuple[list[Factor], int]:
        """An order that keeps each intermediate small, and the largest of them."""
        labels, left, order, peak = self._labels(range(len(self.sizes))), list(self.factors), [], 0

        def cost(factor: Factor) -> int:
            successors = 1 if factor.index is None else len(factor.index)
            return successors * math.prod(self._shape(self._after(labels, factor)))

        while left:
            order.append(left.pop(min(range(len(left)), key=lambda i: cost(left[i]))))
            peak, labels = max(peak, cost(order[-1])), self._after(labels, order[-1])
        return order, peak

    def working_size(self) -> int:
        return self._plan()[1]

    def _gather(self, tensor: Array, labels: list[int], factor: Factor) -> Array:
        assert factor.index is not None
        shared = tuple(axis for axis in factor.rows if axis in labels)
        read = [*shared, *self._labels(factor.functions)]
        rest = self._after(labels, factor)[len(factor.rows) :]
        table = tensor.transpose([labels.index(x) for x in read + rest]).reshape(
            -1, *self._shape(rest)
        )
        index = factor.index
        if shared:
            starts = jnp.arange(0, len(table), len(table) // math.prod(self._shape(shared)))
            index = index + _spread(starts.reshape(1, *self._shape(shared)), shared, factor.rows)
        weights = factor.weights.reshape(*index.shape, *[1] * len(rest))
        terms = weights * table.at[index].get(mode="promise_in_bounds")
        return functools.reduce(jnp.add, list(terms)) if len(terms) <= 8 else terms.sum(axis=0)

    def _broadcast(self, tensor: Array, labels: list[int], wanted: Sequence[int]) -> Array:
        tensor = tensor.transpose([labels.index(x) for x in wanted if x in labels])
        missing = [place for place, label in enumerate(wanted) if label not in labels]
        return jnp.broadcast_to(jnp.expand_dims(tensor, missing), self._shape(wanted))

    def __call__(self, coefficients: Array) -> Array:
        tensor, labels = coefficients, self._labels(range(len(self.sizes)))
        for factor in self._plan()[0]:
            after = self._after(labels, factor)
            if factor.index is None:
                own = [*factor.rows, *self._labels(factor.functions)]
                tensor = einsum(factor.weights, own, tensor, labels, after)
            else:
                tensor = self._gather(tensor, labels, factor)
            labels = after
        return self._broadcast(tensor, labels, range(len(self.row_shape)))

    def _table(self, factor: Factor) -> Array:
        if factor.index is None:
            return factor.weights
        shape = self._shape(self._labels(factor.functions))
        index = factor.index.reshape(len(factor.index), -1)
        table = jnp.zeros((index.shape[1], math.prod(shape)), factor.weights.dtype)
        table = table.at[jnp.arange(index.shape[1])[None], index].add(
            factor.weights.reshape(index.shape)
        )
        return table.reshape(*factor.index.shape[1:], *shape)

    def dense(self) -> Array:
        """The whole map, of shape (rows..., functions...)."""
        every = range(len(self.row_shape) + len(self.sizes))
        tables = [
            self._broadcast(self._table(f), [*f.rows, *self._labels(f.functions)], every)
            for f in self.factors
        ]
        return functools.reduce(jnp.multiply, tables)

    def stored_size(self) -> int:
        return sum(factor.weights.size for factor in self.factors)

    def _as_sparse(self, factor: Factor) -> Factor:
        if factor.index is not None or factor.sparse is not None:
            return factor.sparse or factor
        weights = jnp.moveaxis(factor.weights.reshape(*self._shape(factor.rows), -1), -1, 0)
        index = _spread(jnp.arange(len(weights), dtype=jnp.int32), (), factor.rows)
        return Factor(
            factor.rows, factor.functions, weights, jnp.broadcast_to(index, weights.shape)
        )

    def successor_count(self) -> int:
        return math.prod(
            math.prod(self.sizes[a] for a in f.functions) if f.index is None else len(f.index)
            for f in (factor.sparse or factor for factor in self.factors)
        )

    def successors(self) -> tuple[Int[Array, "successors ..."], Float[Array, "successors ..."]]:
        """For each row, flat indices into the coefficients, and their weights."""
        joint = functools.reduce(
            lambda a, b: merge(a, b, self.sizes), map(self._as_sparse, self.factors)
        )
        assert joint.index is not None
        index = joint.index
        if joint.functions != tuple(sorted(joint.functions)):
            in_order = jnp.arange(math.prod(self.sizes), dtype=jnp.int32).reshape(self.sizes)
            index = in_order.transpose(joint.functions).ravel()[index]
        every, shape = range(len(self.row_shape)), (len(index), *self.row_shape)
        return (
            jnp.broadcast_to(_spread(index, joint.rows, every), shape),
            jnp.broadcast_to(_spread(joint.weights, joint.rows, every), shape),
        )
