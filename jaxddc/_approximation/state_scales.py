"""How a basis measures a continuous state: a smooth map of its bounds onto the unit interval."""

import dataclasses
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from jaxddc._model.states import Continuous

X = TypeVar("X")

# A focus leaves this share of the functions spread evenly, since the state may go anywhere.
_EVEN_SHARE = 0.3


@dataclasses.dataclass(frozen=True)
class Ruler:
    """A map of a state's bounds onto the unit interval, linear in the state or in its log."""

    domain: Continuous

    def to_unit(self, x: X) -> X:
        """Returns the place of each value on the unit interval, in NumPy or in JAX."""
        given: Any = x
        low, high = self.domain.low, self.domain.high
        if self.domain.scale == "linear":
            return (given - low) / (high - low)
        xp = np if isinstance(x, np.ndarray | float) else jnp
        return xp.log(given / low) / float(np.log(high / low))

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Returns the state's values at places on the unit interval."""
        low, high = self.domain.low, self.domain.high
        if self.domain.scale == "linear":
            return np.clip(low + unit * (high - low), low, high)
        return np.where(unit >= 1, high, np.clip(low * (high / low) ** unit, low, high))


@dataclasses.dataclass(frozen=True)
class Focused(Ruler):
    """A map that gives `focus` the most room, and other parts less the farther they are from it."""

    focus: tuple[float, float]

    def to_unit(self, x: X) -> X:
        even: Any = Ruler(self.domain).to_unit
        start, stop = (float(even(end)) for end in self.focus)
        middle, half = (start + stop) / 2, (stop - start) / 2
        low, high = (float(np.arcsinh((end - middle) / half)) for end in (0, 1))
        xp = np if isinstance(x, np.ndarray | float) else jnp
        # This is arcsinh, for which XLA would take two logs.
        away = (even(x) - middle) / half
        sign = xp.where(away < 0, -1, 1).astype(xp.asarray(away).dtype)
        graded = (sign * xp.log(sign * away + xp.sqrt(1 + away**2)) - low) / (high - low)
        return _EVEN_SHARE * even(x) + (1 - _EVEN_SHARE) * graded

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Inverts `to_unit` by bisection."""
        even, below, above = Ruler(self.domain), np.zeros_like(unit), np.ones_like(unit)
        for _ in range(80):
            middle = (below + above) / 2
            short = self.to_unit(even.from_unit(middle)) < unit
            below, above = np.where(short, middle, below), np.where(short, above, middle)
        return even.from_unit(np.where(unit <= 0, 0, np.where(unit >= 1, 1, above)))
