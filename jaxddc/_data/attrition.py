"""Estimates rates of staying in a panel that differ by the choice just made.

A row with the choice d, in the stratum g of its period and first state, has a next row with

    P(stay | g, d) = m[g] r[d].

The rates r maximise Poisson's likelihood, which is consistent as long as that mean is right.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from jaxddc._data.attendance import (
    BEYOND_CHANCE,
    NOTICEABLE,
    Attendance,
    Mask,
    association,
)

Rates = Float[np.ndarray, " choices"]

_MOST_ROUNDS = 500


def _over(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros(above.shape), where=below > 0)


@dataclasses.dataclass(frozen=True)
class _RowsAtRisk:
    """The rows that could have been followed, as vectors. `stays` says which of them were."""

    individuals: np.ndarray
    weights: np.ndarray
    strata: np.ndarray
    choices: np.ndarray
    stays: np.ndarray

    @classmethod
    def of(cls, attendance: Attendance, rows: Mask) -> "_RowsAtRisk":
        who, strata = (
            rows.nonzero()[0],
            np.unique(attendance.strata()[rows], return_inverse=True)[1],
        )
        choices, stays = attendance.choices[rows], attendance.has_next[rows]
        return cls(who, attendance.weights[who], strata, choices, stays)

    def table(self, values: np.ndarray, choices: int) -> Float[np.ndarray, "strata choices"]:
        """Returns the weighted sums of some values, by stratum and choice."""
        cells, size = self.strata * choices + self.choices, (self.strata.max() + 1) * choices
        return np.bincount(cells, self.weights * values, size).reshape(-1, choices)

    def chances(self, rates: Rates) -> Float[np.ndarray, " rows"]:
        """Returns each row's m[g] r[d], with the m that fits each stratum's total of stayers."""
        own = rates[self.choices]
        stayed, due = (np.bincount(self.strata, self.weights * x) for x in (self.stays, own))
        return own * _over(stayed, due)[self.strata]

    def rates(self, choices: int) -> Rates:
        """Returns r, by iterative proportional fitting.

        The highest rate is scaled to 1, and a choice that is never made gets 1 too.
        """
        rows, stayed = self.table(np.ones(1), choices), self.table(self.stays, choices)
        rates = np.ones(choices)
        for _ in range(_MOST_ROUNDS):
            due = _over(stayed.sum(axis=1), rows @ rates) @ rows
            last, rates = rates, _over(stayed.sum(axis=0), due)
            rates = np.where(due > 0, rates / rates.max(), 1)
            if abs(rates - last).max() < 1e-12:
                break
        return rates


def rates_by_choice(
    attendance: Attendance, rows: Mask, count: int, others: Iterable[np.ndarray]
) -> Rates | None:
    """Returns the rates r, or None unless they differ and the choice explains who leaves.

    Given the choice, leaving must be for good, and must not go with the period, the choice before,
    or any of the `others`, which are by individual and period.
    """
    if not rows.any():
        return None
    sample = _RowsAtRisk.of(attendance, rows)
    made = [sample.choices == choice for choice in np.unique(sample.choices)]
    strongest = max(association(x, sample.stays, sample.strata) for x in made)
    if strongest <= NOTICEABLE:
        return None
    rates, back = sample.rates(count), attendance.is_followed[rows]
    before = np.roll(np.where(attendance.present, attendance.choices, -1), 1, axis=1)[rows]
    before[(periods := rows.nonzero()[1]) == 0] = -1
    traits = [*(x[rows] for x in others), *(before == x for x in np.unique(sample.choices))]
    residuals = sample.stays - sample.chances(rates)
    trends = [x * (periods - periods[x].mean()) for x in made]
    ratios = [
        *(association(x, sample.stays, sample.strata * count + sample.choices) for x in traits),
        *(association(x, residuals, sample.strata, robust=True) for x in trends),
        *(association(x[back], sample.stays[back], sample.strata[back]) for x in made),
    ]
    return rates if max(ratios) <= min(strongest, BEYOND_CHANCE) else None


def influence_on_rates(
    attendance: Attendance, rows: Mask, rates: Rates
) -> Float[np.ndarray, "individuals choices"]:
    """Returns what each individual adds to the error in log r, for standard errors.

    That is the individual's Poisson score, with m concentrated out, times the inverse information.
    """
    sample, count = _RowsAtRisk.of(attendance, rows), len(rates)
    chances, table = sample.chances(rates), sample.table(rates[sample.choices], count)
    shares = _over(table, table.sum(axis=1, keepdims=True))
    centred = np.eye(count)[sample.choices] - shares[sample.strata]
    information = (centred.T * sample.weights * chances) @ centred
    scores = np.zeros((len(rows), count))
    np.add.at(scores, sample.individuals, (centred.T * sample.weights * (sample.stays - chances)).T)
    return scores @ np.linalg.pinv(information, 1e-10, hermitian=True)
