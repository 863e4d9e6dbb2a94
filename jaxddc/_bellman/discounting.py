"""Discounting the future, and taking the level out of values where the discount allows it."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxddc._errors import Status, code_unless
from jaxddc._jax.trees import Record
from jaxddc._numerics.fixed_point.maps import Map, Vector, WithoutLevel


class Discount(Record):
    """The discount factor b: one number, or one for each choice at some states.

    Where `valid` is false the model's factor is negative or not finite, and zero stands in for it.
    """

    factor: Float[Array, "..."]
    valid: Bool[Array, "..."] | None = None

    @classmethod
    def checked(cls, factor: Array, matters: Array) -> "Discount":
        """Any factor is valid where the future does not matter, as after the last period."""
        usable = (factor >= 0) & (factor < jnp.inf)
        return cls(jnp.where(usable, factor, 0), usable | ~matters)

    def __call__(self, expected: Array) -> Array:
        """Returns b E[v'], today's worth of the future. No other code discounts it."""
        return self.factor * expected

    def status(self) -> Int[Array, "..."]:
        """Returns zero where the factor is valid, and `BAD_DISCOUNT` elsewhere."""
        return code_unless(True if self.valid is None else self.valid, Status.BAD_DISCOUNT)

    def largest(self, is_open: Bool[Array, "..."]) -> Float[Array, ""]:
        """Returns the largest factor among the open choices, with no derivative."""
        factor = jax.lax.stop_gradient(self.factor)
        return factor if self.valid is None else jnp.where(is_open, factor, 0).max()


@dataclasses.dataclass(frozen=True)
class Level:
    """The split of values into a common level L and differences from it.

    With a constant discount beta, the Bellman operator satisfies T(v + c) = T(v) + beta c. The
    solver then works on the differences and on the gain (1 - beta) L, which stay the size of the
    payoffs as beta nears 1. A discount that varies breaks that identity. Then `beta` is None, L is
    zero, and the differences are the values themselves.
    """

    beta: Float[Array, ""] | None

    def taken_out_of(self, operator: Map, reference: Int[Array, ""]) -> Map:
        """Returns the map that the solver works on. Its differences are zero at the reference."""
        return operator if self.beta is None else WithoutLevel(operator, reference)

    def gain_in(self, unknowns: Vector, reference: Int[Array, ""]) -> Float[Array, ""]:
        """Returns the gain that the solver's unknowns hold. The rest are the differences."""
        if self.beta is None:
            return jnp.zeros(())
        return unknowns.at[reference].get(mode="promise_in_bounds")

    def of_gain(self, gain: Array) -> Array:
        """Returns the level, which is the present value of the gain."""
        return gain if self.beta is None else gain / (1 - self.beta)

    def gain(self, level: Array) -> Array:
        """Returns the constant flow whose present value is the level."""
        return level if self.beta is None else (1 - self.beta) * level

    def unknowns(self, values: Array, anchor: Array) -> Array:
        """Returns the solver's unknowns for these values, if their level is `anchor`."""
        return values if self.beta is None else values - self.beta * anchor
