"""A product and a quotient in which zero absorbs NaN and infinity.

They are primitives because they must stay so when transposed, and no `where` can see a cotangent.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad
from jaxtyping import Array

from jaxddc._jax.operations.defining import define


def _zero_where(condition: Array, result: Array) -> Array:
    return lax.select(condition, lax.full_like(result, 0), result)


def _is_zero(x: Array) -> Array:
    return lax.eq(x, jnp.zeros((), jnp.result_type(x)))


def _product(a: Array, b: Array) -> Array:
    return _zero_where(lax.bitwise_or(_is_zero(a), _is_zero(b)), lax.mul(a, b))


def _quotient(a: Array, b: Array) -> Array:
    return _zero_where(lax.bitwise_or(_is_zero(a), jnp.isinf(b)), lax.div(a, b))


def _elementwise(name: str, function: Callable[[Array, Array], Array]) -> Primitive:
    """Returns a primitive whose operands are as `lax.mul`'s: scalars, or of the result's rank."""

    def batch(operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
        rank = max(jnp.ndim(x) - (axis is not None) for x, axis in zip(operands, axes, strict=True))

        def aligned(x: Array, axis: int | None) -> Array:
            if axis is None:
                return lax.expand_dims(x, [0]) if jnp.ndim(x) else x
            return lax.expand_dims(jnp.moveaxis(x, axis, 0), range(x.ndim, rank + 1))

        return primitive.bind(*map(aligned, operands, axes)), 0

    primitive = define(name, function, batch=batch, multiple_results=False)
    primitive.def_abstract_eval(lambda a, b: lax.div_p.abstract_eval(a, b)[0])
    return primitive


_times = _elementwise("absorbing_mul", _product)
_over = _elementwise("absorbing_div", _quotient)
times, over = _times.bind, _over.bind


def _summed_to(operand: Any, cotangent: Array) -> Array:
    """Undoes the broadcasting of an operand."""
    shape = operand.aval.shape
    if not shape:
        return lax.reduce_sum(cotangent, range(cotangent.ndim)) if cotangent.ndim else cotangent
    axes = [axis for axis, size in enumerate(shape) if size != cotangent.shape[axis]]
    return lax.expand_dims(lax.reduce_sum(cotangent, axes), axes) if axes else cotangent


def _transpose_product(cotangent: Any, a: Any, b: Any) -> list[Array | None]:
    if isinstance(cotangent, ad.Zero):
        return [None, None]
    if ad.is_undefined_primal(a):
        return [_summed_to(a, times(cotangent, b)), None]
    return [None, _summed_to(b, times(a, cotangent))]


def _transpose_quotient(cotangent: Any, a: Any, b: Array) -> list[Array | None]:
    return [None if isinstance(cotangent, ad.Zero) else _summed_to(a, over(cotangent, b)), None]


ad.defjvp(_times, lambda da, a, b: times(da, b), lambda db, a, b: times(a, db))
ad.defjvp2(
    _over,
    lambda da, result, a, b: over(da, b),
    lambda db, result, a, b: times(db, lax.neg(over(result, b))),
)
ad.primitive_transposes[_times] = _transpose_product
ad.primitive_transposes[_over] = _transpose_quotient
