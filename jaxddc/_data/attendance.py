"""Records who has a row in which period, and tests whether leaving goes with something else."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxddc._data.rows import Columns
from jaxddc._numerics.distinct import distinct

Mask = Bool[np.ndarray, "individuals periods"]

# Chance gives such a t-ratio once in 2,000 times. Acting on one by mistake costs only precision.
NOTICEABLE = 3.5
# And such a one about once in 150,000 times.
BEYOND_CHANCE = 4.5
_FEWEST_TO_COMPARE = 10


def has_later(present: Bool[np.ndarray, "... periods"]) -> Bool[np.ndarray, "... periods"]:
    """Returns whether there is a row in any later period."""
    return present.cumsum(axis=-1) < present.sum(axis=-1, keepdims=True)


def association(
    x: np.ndarray, y: np.ndarray, strata: Int[np.ndarray, " rows"], robust: bool = False
) -> float:
    """Returns the size of Mantel and Haenszel's t-ratio for the association of `x` and `y`.

    Rows are compared only within a stratum g of n_g rows. With x and y centred in each stratum,

        t = |sum(x y)| / sqrt(sum over g of sum_g(x^2) sum_g(y^2) / (n_g - 1)).

    If `robust`, the variance is at least sum((x y)^2), which lets that of `y` depend on `x`.
    """
    sizes = np.bincount(strata)
    x, y = (z - np.bincount(strata, z)[strata] / sizes[strata] for z in (x, y))
    squares = np.bincount(strata, x**2) * np.bincount(strata, y**2)
    variance = max((squares / np.maximum(sizes - 1, 1)).sum(), robust * ((x * y) ** 2).sum())
    return float(abs(x @ y) / np.sqrt(variance)) if variance > 1e-18 else 0.0


@dataclasses.dataclass(frozen=True)
class Attendance:
    """Which individuals have a row that counts in which period, and what they chose.

    Where no row is `present`, the entry of `choices` means nothing. `joins` counts the periods from
    the panel's first to each individual's first, in which the states are `initial`.
    """

    present: Mask
    choices: Int[np.ndarray, "individuals periods"]
    weights: Float[np.ndarray, " individuals"]
    initial: Columns
    joins: Int[np.ndarray, " individuals"]

    @property
    def has_started(self) -> Mask:
        return np.arange(self.present.shape[1]) >= self.joins[:, None]

    @functools.cached_property
    def has_next(self) -> Mask:
        return np.pad(self.present[:, 1:], ((0, 0), (0, 1)))

    @functools.cached_property
    def is_followed(self) -> Mask:
        return has_later(self.present)

    @functools.cached_property
    def could_go_on(self) -> Mask:
        """The rows before the panel's last period, which another row could have followed."""
        return np.pad(self.present[:, :-1], ((0, 0), (0, 1)))

    def strata(self, fewest: int = _FEWEST_TO_COMPARE) -> Int[np.ndarray, "individuals periods"]:
        """Returns a number for each combination of period, first state and period of joining.

        First states that fewer than `fewest` individuals have are pooled.
        """
        kinds = distinct(self.initial.values())[1]
        pooled = np.where(np.bincount(kinds)[kinds] < fewest, 0, kinds + 1)
        cells = distinct([pooled, self.joins])[1]
        periods = self.present.shape[1]
        return cells[:, None] * periods + np.arange(periods)
