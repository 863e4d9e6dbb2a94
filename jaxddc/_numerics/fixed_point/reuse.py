"""The factors of Newton's last step, kept for derivatives that need not be exact."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxddc._jax.trees import Record
from jaxddc._numerics.fixed_point.maps import Map, Vector
from jaxddc._numerics.loops import largest
from jaxddc._numerics.sparse import row_sums
from jaxddc._numerics.sparse_lu.base import Inverse, margin


class LastFactors(Record):
    slopes: Float[Array, "choices points"]
    inverse: Inverse

    @classmethod
    def at(cls, function: Map, slopes: Array) -> "LastFactors":
        return cls(slopes, function.structured_inverse(slopes))

    @classmethod
    def none_yet(cls, function: Map, x: Vector) -> "LastFactors":
        like = jax.eval_shape(lambda: cls.at(function, function.with_slopes(x)[1]))
        slopes, inverse = jax.tree.map(jnp.zeros_like, (like.slopes, like.inverse))
        return cls(slopes + jnp.inf, inverse)

    def suit(self, slopes: Array, slack: Array) -> Bool[Array, ""]:
        """Whether they are sure to solve the system with these slopes to a relative `slack`."""
        change, discount = largest(row_sums(jnp.abs(slopes - self.slopes)), row_sums(slopes))
        return 2 * (change + margin()) < slack * (1 - discount)
