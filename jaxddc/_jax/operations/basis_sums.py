"""Weighted sums of basis functions over nodes, and their transpose, as one primitive.

For functions f_j and nodes x_i, the sums and the series are

    s_j = sum_i w_i f_j(x_i)    and    y_i = sum_j c_j f_j(x_i).

Each is the transpose of the other. As a primitive, each can be computed in a form that JAX could
not transpose, and that form can be chosen after every `vmap`, when the number of rows is known.
"""

import abc
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad
from jaxtyping import Array, Float

from jaxddc._jax.operations.defining import define


class SummedBasis(abc.ABC):
    """A family of `size` functions whose span holds their derivatives. It is compared by value."""

    size: int

    @property
    @abc.abstractmethod
    def room(self) -> int:
        """The numbers of working memory that each node takes."""

    @abc.abstractmethod
    def apply(self, x: Array, vector: Array, transposed: bool) -> Array:
        """Returns the sums for weights or, if `transposed`, the series for coefficients.

        The leading axes of `x` and `vector` broadcast.
        """

    @abc.abstractmethod
    def slopes(self) -> Float[Array, "size size"]:
        """Returns the matrix D such that f_j' = sum_k f_k D_kj."""


def basis_sums(
    basis: SummedBasis, x: Float[Array, " n"], weights: Float[Array, " n"]
) -> Float[Array, " size"]:
    """Returns the weighted sum of each function over the nodes `x`."""
    return _sums.bind(x, weights.astype(x.dtype), basis=basis, transposed=False, room=basis.room)


def _compute(x: Array, vector: Array, basis: SummedBasis, transposed: bool, room: int) -> Array:
    return basis.apply(x, vector, transposed)


def _shape(x: Any, vector: Any, basis: SummedBasis, transposed: bool, room: int) -> Any:
    rows = jnp.broadcast_shapes(x.shape[:-1], vector.shape[:-1])
    return jax.core.ShapedArray((*rows, x.shape[-1] if transposed else basis.size), x.dtype)


def _along_nodes(moved: Array, x: Array, vector: Array, **settings: Any) -> Array:
    """Returns the change in the result when the nodes move."""
    slopes, precision = settings["basis"].slopes(), jax.lax.Precision.HIGHEST
    if settings["transposed"]:
        return _sums.bind(x, jnp.matmul(vector, slopes.T, precision=precision), **settings) * moved
    return jnp.matmul(_sums.bind(x, vector * moved, **settings), slopes, precision=precision)


def _along_vector(change: Array, x: Array, _: Array, **settings: Any) -> Array:
    return _sums.bind(x, change, **settings)


def _transpose(cotangent: Any, x: Array, vector: Any, **settings: Any) -> list[Any]:
    """Returns the other of the two maps, summed over the axes along which `vector` broadcast."""
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    image = _sums.bind(x, cotangent, **settings | {"transposed": not settings["transposed"]})
    for axis, (wanted, length) in enumerate(zip(vector.aval.shape, image.shape, strict=True)):
        if wanted != length:
            # XLA would fold the series into a plain sum, in a library that is slow at it.
            ones = jnp.ones(length, image.dtype)
            summed = jnp.tensordot(ones, image, (0, axis), precision=jax.lax.Precision.HIGHEST)
            image = jnp.expand_dims(summed, axis)
    return [None, image]


def _batch(operands: Sequence[Array], axes: Sequence[Any], **settings: Any) -> tuple[Array, int]:
    pairs = zip(operands, axes, strict=True)
    leading = (x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs)
    return _sums.bind(*leading, **settings), 0


_sums = define("basis_sums", _compute, batch=_batch, transpose=_transpose, multiple_results=False)
_sums.def_abstract_eval(_shape)
ad.defjvp(_sums, _along_nodes, _along_vector)
