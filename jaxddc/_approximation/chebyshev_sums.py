"""Weighted sums of Chebyshev polynomials over nodes, and their transpose: a series at the nodes.

This is for speed. A likelihood on a large panel needs sum_i w_i T_j(x_i) for each row and degree j,
and these forms never store the table of T_j(x_i).
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxddc._approximation.families import chebyshev, chebyshev_slopes
from jaxddc._jax.lengths import is_below
from jaxddc._jax.operations.basis_sums import SummedBasis, basis_sums
from jaxddc._jax.trees import constant
from jaxddc._numerics.linalg import einsum, matmul

# Recurrences are written out up to this size, where there are this many nodes in all.
_MOST_UNROLLED = 48
_MANY_NODES = 2**13
_LONGEST_STRIDE = 4


def chebyshev_sums(
    size: int, x: Float[Array, " n"], weights: Float[Array, " n"]
) -> Float[Array, " size"]:
    """Returns `weights @ chebyshev(size, x)`, at a fraction of its cost and of its derivative's."""
    return basis_sums(_ChebyshevBasis(size), x, weights)


def _width(size: int) -> int:
    return math.isqrt(size - 1) + 1


def _unfolding(size: int, width: int) -> np.ndarray:
    """Returns the matrix that takes the products T(width i) T(j) to T(width i + j).

    It rests on 2 T(a) T(b) = T(a + b) + T(a - b).
    """
    mix = np.eye(-(-size // width) * width, size)
    for degree in range(width, size):
        if rest := degree % width:
            mix[:, degree] = 2 * mix[:, degree] - mix[:, degree - 2 * rest]
    return mix


def _by_products(size: int, x: Array, weights: Array) -> Array:
    """Returns the sums from products of about 2 sqrt(size) polynomials, linearly in the weights."""
    width = _width(size)
    low = chebyshev(width + 1, x).T
    high = chebyshev(-(-size // width), (low[-1] + 1) / 2).T
    products = einsum("in,jn->ij", high * weights[None], low[:-1])
    return matmul(products.ravel(), constant(_unfolding(size, width)))


def _series_by_products(size: int, x: Array, coefficients: Array) -> Array:
    return jax.linear_transpose(functools.partial(_by_products, size, x), x)(coefficients)[0]


def _by_recurrence(size: int, x: Array, weights: Array) -> Array:
    """Returns the sums by one reduction for all degrees, so that no polynomial is ever stored."""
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
    """Returns the series at each node, by Clenshaw's recurrence."""
    t, each = 2 * x - 1, jnp.split(coefficients, size, axis=-1)
    last = before = jnp.zeros_like(t)
    for coefficient in each[:0:-1]:
        last, before = coefficient - before + 2 * t * last, last
    return each[0] - before + t * last


@dataclasses.dataclass(frozen=True)
class _ChebyshevBasis(SummedBasis):
    """The first `size` Chebyshev polynomials on the unit interval."""

    size: int

    @property
    def room(self) -> int:
        return _width(self.size)

    def apply(self, x: Array, vector: Array, transposed: bool) -> Array:
        rows, size = jnp.broadcast_shapes(x.shape[:-1], vector.shape[:-1]), self.size
        if size <= _MOST_UNROLLED and not is_below(math.prod(rows) * x.shape[-1], _MANY_NODES):
            return (_by_clenshaw if transposed else _by_recurrence)(size, x, vector)
        one = functools.partial(_series_by_products if transposed else _by_products, size)
        return jnp.vectorize(one, signature="(n),(a)->(b)")(x, vector)

    def slopes(self) -> Array:
        return constant(chebyshev_slopes(self.size))
