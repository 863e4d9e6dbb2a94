"""Arithmetic on weights that may be too small for a float, as an outlier in the data makes them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxddc._jax.trees import Record, float_dtype

# A weight of zero may have any scale. This cap on its exponent keeps its slope finite.
_LARGEST_EXPONENT = 30.0


def log_range() -> float:
    """Returns how far below 1 a float can lie, in logs, with room for its reciprocal and slopes."""
    return -0.9 * math.log(float(jnp.finfo(float_dtype()).tiny))


class Scaled(Record):
    """The weights `factor * exp(log_scale)`. The scale is finite, and has no derivative.

    Plain logs would not do. Interpolation gives some negative weights, and a weight of zero has a
    slope, as where a probability is on its bound.
    """

    factor: Float[Array, "..."]
    log_scale: Float[Array, "..."]

    @classmethod
    def of(cls, weights: Array) -> "Scaled":
        return cls(weights, jnp.zeros_like(weights))

    @classmethod
    def from_logs(cls, logs: Array) -> "Scaled":
        """Returns the weights that have these logs. Their derivatives are carried by the factor."""
        absent = jnp.isneginf(logs)
        scale = jax.lax.stop_gradient(jnp.where(jnp.isfinite(logs), logs, 0))
        return cls(jnp.where(absent, 0, jnp.exp(jnp.where(absent, 0, logs) - scale)), scale)

    def __getitem__(self, index: Any) -> "Scaled":
        return Scaled(self.factor[index], self.log_scale[index])

    def weights(self) -> Array:
        """Returns the weights as plain numbers, which may underflow."""
        return self.factor * jnp.exp(jnp.minimum(self.log_scale, _LARGEST_EXPONENT))

    def times(self, other: "Scaled") -> "Scaled":
        return Scaled(self.factor * other.factor, self.log_scale + other.log_scale)

    def balanced(self) -> "Scaled":
        """Returns the same weights with factors of size 1 or 0, as sums and products need them."""
        size = jax.lax.stop_gradient(jnp.abs(self.factor))
        size = jnp.where(size > 0, jnp.maximum(size, math.exp(-log_range())), 1)
        return Scaled(self.factor * (1 / size), self.log_scale + jnp.log(size))

    def relative(self, axis: int | tuple[int, ...]) -> tuple[Array, Array]:
        """Returns plain weights relative to the largest scale along an axis, and that scale."""
        top = jnp.where(self.factor != 0, self.log_scale, -jnp.inf).max(axis, keepdims=True)
        top = jnp.where(jnp.isfinite(top), top, 0)
        return Scaled(self.factor, self.log_scale - top).weights(), top

    def sum(self, axis: int | tuple[int, ...]) -> "Scaled":
        """Returns the sum along some axes, without underflow."""
        if isinstance(axis, int) and self.factor.shape[axis] == 1:
            return Scaled(self.factor.squeeze(axis), self.log_scale.squeeze(axis))
        weights, top = self.relative(axis)
        return Scaled(weights.sum(axis), top.squeeze(axis)).balanced()
