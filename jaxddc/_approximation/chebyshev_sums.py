"""Weighted sums of Chebyshev polynomials over nodes, and their transpose: a series at the nodes.

The two are one primitive, since the quickest form of each has no transpose in JAX, and since it
pays only for many rows, whose number is known last.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from jaxddc._approximation.families import chebyshev, chebyshev_slopes
from jaxddc._jax.lengths import is_below
from jaxddc._jax.trees import constant
from jaxddc._numerics.linalg import einsum, matmul, total

# Recurrences are written out up to this size, where there are this many nodes in all.
_MOST_UNROLLED = 48
_MANY_NODES = 2**13
_LONGEST_STRIDE = 4


def chebyshev_sums(
    size: int, x: Float[Array, " n"], weights: Float[Array, " n"]
) -> Float[Array, " size"]:
    """`weights @ chebyshev(size, x)`, at a fraction of its cost and of its derivative's."""
    return _sums.bind(x, weights.astype(x.dtype), size=size, transposed=False, room=_width(size))


def _width(size: int) -> int:
    return math.isqrt(size - 1) + 1


def _unfolding(size: int, width: int) -> np.ndarray:
    """From the products T(width i) T(j) to T(width i + j), as 2 T(a) T(b) = T(a + b) + T(a - b)."""
    mix = np.eye(-(-size // width) * width, size)
    for degree in range(width, size):
        if rest := degree % width:
            mix[:, degree] = 2 * mix[:, degree] - mix[:, degree - 2 * rest]
    return mix


def _by_products(size: int, x: Array, weights: Array) -> Array:
    """Linear in the weights. Only about 2 sqrt(size) of the polynomials are ever evaluated."""
    width = _width(size)
    low = chebyshev(width + 1, x).T
    high = chebyshev(-(-size // width), (low[-1] + 1) / 2).T
    products = einsum("in,jn->ij", high * weights[None], low[:-1])
    return matmul(products.ravel(), constant(_unfolding(size, width)))


def _series_by_products(size: int, x: Array, coefficients: Array) -> Array:
    return jax.linear_transpose(functools.partial(_by_products, size, x), x)(coefficients)[0]


def _by_recurrence(size: int, x: Array, weights: Array) -> Array:
    """One reduction for all degrees, so that no polynomial is ever stored."""
    stride, twice = 1, 4 * x - 2
    terms = list(jnp.broadcast_arrays(weights, weights * (2 * x - 1)))
    for degree in range(2, size):
        # `twice` is 2 T(stride). Longer strides make chains that a processor runs side by side.
        if degree > 2 * stride and stride < _LONGEST_STRIDE:
            stride, twice = 2 * stride, twice**2 - 2
        terms.append(twice * terms[degree - stride] - terms[abs(degree - 2 * stride)])
    zeros = [np.zeros((), x.dtype)] * size
    sums = jax.lax.reduce(terms[:size], zeros, lambda a, b: list(map(jnp.add, a, b)), (x.ndim - 1,))
    return jnp.stack(sums, axis=-1)


def _by_clenshaw(size: int, x: Array, coefficients: Array) -> Array:
    t, each = 2 * x - 1, jnp.split(coefficients, size, axis=-1)
    last = before = jnp.zeros_like(t)
    for coefficient in each[:0:-1]:
        last, before = coefficient - before + 2 * t * last, last
    return each[0] - before + t * last


def _evaluate(x: Array, vector: Array, size: int, transposed: bool, room: int) -> Array:
    """Leading axes broadcast."""
    rows = jnp.broadcast_shapes(x.shape[:-1], vector.shape[:-1])
    if size <= _MOST_UNROLLED and not is_below(math.prod(rows) * x.shape[-1], _MANY_NODES):
        return (_by_clenshaw if transposed else _by_recurrence)(size, x, vector)
    one = functools.partial(_series_by_products if transposed else _by_products, size)
    return jnp.vectorize(one, signature="(n),(a)->(b)")(x, vector)


def _shape(x: Any, vector: Any, size: int, transposed: bool, room: int) -> Any:
    rows = jnp.broadcast_shapes(x.shape[:-1], vector.shape[:-1])
    return jax.core.ShapedArray((*rows, x.shape[-1] if transposed else size), x.dtype)


def _along_nodes(moved: Array, x: Array, vector: Array, **settings: Any) -> Array:
    slopes = constant(chebyshev_slopes(settings["size"]))
    if settings["transposed"]:
        return _sums.bind(x, matmul(vector, slopes.T), **settings) * moved
    return matmul(_sums.bind(x, vector * moved, **settings), slopes)


def _along_vector(change: Array, x: Array, _: Array, **settings: Any) -> Array:
    return _sums.bind(x, change, **settings)


def _transpose(cotangent: Any, x: Array, vector: Any, **settings: Any) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    image = _sums.bind(x, cotangent, **settings | {"transposed": not settings["transposed"]})
    for axis, (wanted, length) in enumerate(zip(vector.aval.shape, image.shape, strict=True)):
        if wanted != length:
            # XLA would fold the series into a plain sum, in a library that is slow at it.
            image = jnp.expand_dims(total(image, axis), axis)
    return [None, image]


def _batch(operands: Sequence[Array], axes: Sequence[Any], **settings: Any) -> tuple[Array, int]:
    pairs = zip(operands, axes, strict=True)
    leading = (x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs)
    return _sums.bind(*leading, **settings), 0


_sums = Primitive("chebyshev_sums")
_sums.def_impl(_evaluate)
_sums.def_abstract_eval(_shape)
mlir.register_lowering(_sums, mlir.lower_fun(_evaluate, multiple_results=False))
ad.defjvp(_sums, _along_nodes, _along_vector)
ad.primitive_transposes[_sums] = _transpose
batching.primitive_batchers[_sums] = _batch
