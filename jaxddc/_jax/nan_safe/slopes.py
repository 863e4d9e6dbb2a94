"""Finite stand-ins for infinite slopes, in arrays that are multiplied before they are masked."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, ArrayLike

from jaxddc._jax.nan_safe.linear_maps import Arrays, LinearMap
from jaxddc._jax.trees import is_float_array


def _capped(coefficients: Arrays, vector: Arrays) -> Arrays:
    """Returns the slopes, with a huge number or zero in the place of each that is not finite."""
    (matters,), (slope,) = coefficients, vector
    huge = float(jnp.finfo(slope.dtype).max) ** 0.6
    return [jnp.where(jnp.abs(slope) < huge, slope, huge * jnp.asarray(matters, slope.dtype))]


class _Cap(LinearMap):
    """A cap on slopes, which is its own derivative as reverse mode twice is forward mode."""

    def slopes(self, operands: Arrays, moving: dict[int, Array], split: int) -> Arrays:
        return self(list(operands[:split]), [moving[split]])


_CAP = _Cap(_capped, lambda coefficients, vector: vector)


@jax.custom_jvp
def _identity(array: Array, matters: Array) -> Array:
    return array


def _derivative(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Any]:
    array = _identity(*primals)
    if isinstance(tangents[0], SymbolicZero):
        return array, zero_from_primal(array, True)
    return array, _CAP([primals[1]], [tangents[0]])[0]


_identity.defjvp(_derivative, symbolic_zeros=True)


def with_finite_slope(array: Array, matters: ArrayLike = True) -> Array:
    """Returns the array, with forward-mode slopes that are finite, so that a zero can cancel them.

    An infinite slope that `matters` becomes too large to be squared or believed. Any other becomes
    zero.
    """
    return _identity(array, jnp.asarray(matters)) if is_float_array(array) else array
