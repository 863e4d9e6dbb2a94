"""The kinds of state variable, and the checks of whether values lie in their domains."""

import dataclasses
import math
from collections.abc import Mapping
from types import ModuleType
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jaxddc._errors import ModelError, require_count, require_option
from jaxddc._jax.trees import epsilon, float_dtype

PERIOD = "period"
# The key of the choice, where it travels with a state.
CHOICE = "(choice)"

State = Mapping[str, Array]


@dataclasses.dataclass(frozen=True)
class Continuous:
    """A state on the interval from `low` to `high`. A move beyond a bound ends on that bound.

    With `scale="log"` a basis is laid out in the state's log, as suits wealth or a firm's size.
    Functions, data and queries keep the state's own units.
    """

    low: float
    high: float
    scale: Literal["linear", "log"] = "linear"

    def __post_init__(self) -> None:
        object.__setattr__(self, "low", float(self.low))
        object.__setattr__(self, "high", float(self.high))
        if not (math.isfinite(self.low) and math.isfinite(self.high) and self.low < self.high):
            raise ModelError(f"Continuous needs finite bounds with low < high, not {self}.")
        require_option(self.scale, "scale", ("linear", "log"))
        if self.scale == "log" and self.low <= 0:
            raise ModelError(f"A log scale needs a lower bound above 0, not {self}.")

    def __repr__(self) -> str:
        scale = ", scale='log'" if self.scale == "log" else ""
        return f"Continuous(low={self.low}, high={self.high}{scale})"


@dataclasses.dataclass(frozen=True)
class Discrete:
    """A state that takes the integers 0 to `n` - 1."""

    n: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", require_count(self.n, "The size n of a Discrete state"))


Domain = Continuous | Discrete


def admit(domain: Domain, value: ArrayLike) -> tuple[Array, Bool[Array, "..."]]:
    """Returns a value that is safe to compute with, and whether the given one was legitimate.

    A continuous value beyond a bound is legitimate, and is moved to that bound.
    """
    value = jnp.asarray(value)
    if isinstance(domain, Discrete):
        valid = (value >= 0) & (value < domain.n)
        if jnp.issubdtype(value.dtype, jnp.floating):
            valid &= value == jnp.floor(value)
        # The nearest end, so that a closed choice's move does not hide that all others are short.
        end = jnp.where(value >= domain.n, domain.n - 1, 0)
        return jnp.where(valid, value.astype(int), end), valid
    value = value.astype(float_dtype())
    # Not jnp.clip, whose derivative on a bound is one half.
    above_low = jnp.where(value >= domain.low, value, domain.low)
    return jnp.where(value > domain.high, domain.high, above_low), ~jnp.isnan(value)


def admit_all(
    domains: Mapping[str, Domain], values: Mapping[str, ArrayLike]
) -> tuple[dict[str, Array], Bool[Array, "..."]]:
    """Returns `admit` for several states: their safe values, and where all were legitimate."""
    admitted, valid = {}, jnp.ones((), bool)
    for name, domain in domains.items():
        admitted[name], ok = admit(domain, values[name])
        valid &= ok
    return admitted, valid


def misfits(domain: Domain, values: np.ndarray) -> np.ndarray:
    """Returns where some plain values are not in a domain."""
    if isinstance(domain, Discrete):
        return ~((values >= 0) & (values < domain.n) & (values == np.floor(values)))
    # Bounds are compared in the values' precision, so that a value on a bound stays inside.
    low, high = np.asarray([domain.low, domain.high], np.result_type(values, np.float32))
    return ~((values >= low) & (values <= high))


def describe_domain(domain: Domain) -> str:
    if isinstance(domain, Discrete):
        return f"a whole number from 0 to {domain.n - 1}"
    return f"a number from {domain.low:g} to {domain.high:g}"


def describe_point(point: Mapping[str, ArrayLike]) -> str:
    return ", ".join(f"{name}={np.asarray(value).item():g}" for name, value in point.items())


def any_beyond_bounds(
    domains: Mapping[str, Domain], values: Mapping[str, Array]
) -> Bool[Array, "..."]:
    """Returns where any continuous state lies beyond its bounds by more than rounding."""
    beyond = jnp.zeros((), bool)
    for name, domain in domains.items():
        if isinstance(domain, Continuous):
            # A move that ends on a bound may miss it by rounding.
            slack = 16 * epsilon() * max(abs(domain.low), abs(domain.high))
            beyond |= (values[name] < domain.low - slack) | (values[name] > domain.high + slack)
    return beyond


def first_value(domain: Domain) -> Array:
    """Returns the lowest value in a domain, with the type that the model's functions get."""
    if isinstance(domain, Discrete):
        return jnp.zeros((), int)
    return jnp.asarray(domain.low, float_dtype())


def without_rounding_error(domain: Domain, values: Any, xp: ModuleType = np) -> Any:
    """Returns the values, with those that miss a domain only through rounding moved into it.

    So 3.0000000000000004 becomes 3. `xp` is NumPy or jax.numpy.
    """
    if values.dtype.kind != "f":
        return values
    if isinstance(domain, Discrete):
        nearest = xp.rint(values)
        if xp is np and np.array_equal(nearest, values):
            return values
        size = xp.maximum(xp.abs(values), 1)
    else:
        nearest = xp.clip(values, domain.low, domain.high)
        size = max(abs(domain.low), abs(domain.high))
    tolerance = min(max(4 * float(np.finfo(values.dtype).eps), 1e-12), 1e-6) * size
    with np.errstate(invalid="ignore"):
        error = xp.abs(values - nearest)
    return xp.where((error > 0) & (error <= xp.minimum(tolerance, 0.01)), nearest, values)
