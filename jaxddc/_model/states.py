"""The kinds of state variable."""

import dataclasses
import math
from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from jaxddc._support.errors import ModelError, require_count
from jaxddc._support.trees import float_dtype

PERIOD = "period"

State = Mapping[str, Array]


@dataclasses.dataclass(frozen=True)
class Continuous:
    """A state on the interval from `low` to `high`. A move beyond a bound ends on that bound."""

    low: float
    high: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "low", float(self.low))
        object.__setattr__(self, "high", float(self.high))
        if not (math.isfinite(self.low) and math.isfinite(self.high) and self.low < self.high):
            raise ModelError(f"Continuous needs finite bounds with low < high, not {self}.")


@dataclasses.dataclass(frozen=True)
class Discrete:
    """A state that takes the integers 0 to `n` - 1."""

    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", require_count(self.n, "The size n of a Discrete state"))


Domain = Continuous | Discrete


def admit(domain: Domain, value: ArrayLike) -> tuple[Array, Bool[Array, "..."]]:
    """A value that is safe to compute with, and whether the given one was legitimate."""
    value = jnp.asarray(value)
    if isinstance(domain, Discrete):
        valid = (value >= 0) & (value < domain.n)
        if jnp.issubdtype(value.dtype, jnp.floating):
            valid &= value == jnp.floor(value)
        return jnp.where(valid, value, 0).astype(int), valid
    value = value.astype(float_dtype())
    # Not jnp.clip, whose derivative on a bound is one half.
    above_low = jnp.where(value >= domain.low, value, domain.low)
    return jnp.where(value > domain.high, domain.high, above_low), ~jnp.isnan(value)


def beyond_bounds(domain: Domain, value: Array) -> Bool[Array, "..."]:
    if isinstance(domain, Discrete):
        return jnp.zeros(value.shape, bool)
    return (value < domain.low) | (value > domain.high)


def first_value(domain: Domain) -> Array:
    if isinstance(domain, Discrete):
        return jnp.zeros((), int)
    return jnp.asarray(domain.low, float_dtype())
