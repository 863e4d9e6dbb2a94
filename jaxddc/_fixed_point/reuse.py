"""The factors of Newton's last step, kept for derivatives that need not be exact."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxddc._fixed_point.maps import Map, Vector
from jaxddc._support.direct.base import Inverse
from jaxddc._support.sparse import row_sums
from jaxddc._support.trees import Record, epsilon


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
        return cls(slopes + jnp.nan, inverse)

    def suit(self, slopes: Array, slack: Array) -> Bool[Array, ""]:
        """Whether they are sure to solve the system with these slopes to a relative `slack`."""
        periods = 1 / (1 - row_sums(slopes).max())
        change = row_sums(jnp.abs(slopes - self.slopes)).max()
        # The change vanishes as a sequence of solves converges, but rounding does not.
        return (2 * change * periods < slack) & (periods > 0) & (periods < epsilon() ** -0.3)
