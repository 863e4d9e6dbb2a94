"""Computes a panel's moments in each period, and records whom each of them is a mean over.

For a statistic g of the state and the choice, the moment of period t is

    m[t] = sum over individuals i of share[i, t] * g(state[i, t], choice[i, t]),

where the shares are the weights of those who have a row then, scaled to sum to 1. The model must
predict it for the same people, so their first states and their ways of leaving are kept too.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxddc._data.attendance import Attendance
from jaxddc._data.blocks import CovariateBlocks, in_blocks
from jaxddc._data.choices import MISSING
from jaxddc._data.exits import Exits, Leaving, find_leaving
from jaxddc._data.rows import Columns, Rows, columns_read
from jaxddc._errors import DataError
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.trees import compiled, epsilon
from jaxddc._model.model import Model, seen_with
from jaxddc._model.states import State
from jaxddc._model.user_functions import numbers_from, stray_read_in
from jaxddc._numerics.distinct import distinct
from jaxddc._numerics.padding import capacity, pad

ByIndividual = Float[np.ndarray, "individuals periods entries"]


class Completed(NamedTuple):
    """A statistic's values, with those filled in that are missing or do not apply.

    Their means over everyone can be matched, and they vary as those means do. Where an entry does
    not apply it is `fill`, the period's mean over the others, in the model as in the data. A moment
    is `known` unless some choice's values are all missing in its period. `rates` are the shares of
    each choice's values that were seen.
    """

    values: ByIndividual
    fill: Float[np.ndarray, "periods entries"]
    known: Bool[np.ndarray, "periods entries"]
    rates: Float[np.ndarray, "choices periods entries"]


def _ratio(above: np.ndarray, below: np.ndarray, otherwise: float) -> np.ndarray:
    return np.where(below > 0, above / np.where(below > 0, below, 1), otherwise)


def complete(
    values: ByIndividual,
    missing: Bool[np.ndarray, "individuals periods entries"],
    choices: Int[np.ndarray, "individuals periods"],
    shares: Float[np.ndarray, "individuals periods"],
) -> Completed:
    """Returns the values completed, taking them to be missing at random given period and choice.

    With the mean m of the values y that are seen for a period and a choice, and their share r,

        completed = m + seen * (y - m) / r.

    This has the mean m, and its variance reflects that only some values were seen.
    """
    rates = np.ones((choices.max() + 1, *values.shape[1:]))
    for choice in np.unique(choices[missing.any(axis=2)]):
        own = (shares * (choices == choice))[:, :, None]
        seen, plain = own * ~missing, np.where(missing | np.isnan(values), 0, values)
        mean = _ratio((seen * plain).sum(axis=0), seen.sum(axis=0), 0)
        rates[choice] = _ratio(seen.sum(axis=0), own.sum(axis=0), 1)
        imputed = mean + ~missing * _ratio(plain - mean, rates[choice], 0)
        values = np.where((own > 0) & (own * missing).any(axis=0), imputed, values)
    counted = shares[:, :, None] * ~np.isnan(values)
    fill = _ratio((counted * np.nan_to_num(values)).sum(axis=0), counted.sum(axis=0), 0)
    known = (rates > 0).all(axis=0) & (counted.any(axis=0) | (shares.sum(axis=0) == 0)[:, None])
    return Completed(np.where(np.isnan(values), fill, values) * known, fill, known, rates)


Statistic = Callable[[State, Array], ArrayLike]


class Targets(NamedTuple):
    """The means, and the people whose predictions they are compared with, with spare room.

    Each period has its own people. Their weights on the distinct first states are that period's
    `mixes` of a few `populations`, and only those need to be carried forward. With `exits`, each
    period has a population of its own.
    """

    means: Float[np.ndarray, "periods entries"]
    first_period: np.int_
    initial: Columns
    populations: Float[np.ndarray, "populations firsts"]
    mixes: Float[np.ndarray, "periods populations"]
    blocks: CovariateBlocks | None
    # As in `Completed`.
    fill: Float[np.ndarray, "periods entries"]
    known: Bool[np.ndarray, "periods entries"]
    exits: Exits | None


@dataclasses.dataclass(frozen=True)
class Moments:
    """A panel's moments, with the values and the people behind them.

    `shares` are the individuals' weights in each period's mean, which are zero where a row is
    missing.
    """

    model: Model
    completed: Completed
    shares: Float[np.ndarray, "individuals periods"]
    leaving: Leaving
    first_period: np.int_

    @property
    def attendance(self) -> Attendance:
        return self.leaving.attendance

    @property
    def values(self) -> ByIndividual:
        return self.completed.values

    @functools.cached_property
    def means(self) -> Float[np.ndarray, "periods entries"]:
        return np.einsum("it,ite->te", self.shares, self.values)

    @functools.cached_property
    def first_states(self) -> tuple[Int[np.ndarray, " firsts"], Int[np.ndarray, " individuals"]]:
        """An individual with each distinct first state, and the state of each individual."""
        return distinct(self.attendance.initial.values())

    def parts(self, expected: Float[np.ndarray, "#individuals periods entries"]) -> ByIndividual:
        """Returns what each individual adds to the gap between the means and their expectation."""
        return self.shares[:, :, None] * (self.values - expected)

    @functools.cached_property
    def variances(self) -> Float[np.ndarray, "periods entries"]:
        """The variances of the means. It is zero for one whose values differ only by rounding."""
        variances = (self.parts(self.means[None]) ** 2).sum(axis=0)
        return variances * (variances > (100 * epsilon() * self.means) ** 2)

    @property
    def pooled_variances(self) -> Float[np.ndarray, "periods entries"]:
        """The variances of the means, if each entry had one variance in all periods."""
        rarities = (self.shares**2).sum(axis=0)[:, None]
        sizes = np.divide(1, rarities, out=np.zeros_like(rarities), where=rarities > 0)
        return rarities * (self.variances * sizes**2).sum(axis=0, keepdims=True) / sizes.sum()

    def _populations(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the `mixes` and `populations` of `Targets`.

        Without exits they are a singular value decomposition of the weights by period and first
        state, whose rank is 1 in a balanced panel.
        """
        first_of, periods, own = self.first_states[1], len(self.means), self.attendance
        if self.leaving.exits is not None:
            return np.eye(periods), np.array([np.bincount(first_of, x) for x in self.shares.T])
        # Those who have yet to join add nothing, and counting them makes more periods alike.
        counted = own.present | ~own.has_started
        people = np.array([np.bincount(first_of, own.weights * x) for x in counted.T])
        totals = (own.weights @ own.present)[:, None]
        people = np.divide(people, totals, out=np.zeros_like(people), where=totals > 0)
        mixes, sizes, populations = np.linalg.svd(people, full_matrices=False)
        rank = int((sizes > 1e-13 * sizes[0]).sum())
        # Powers of two, so that panels with about as many patterns share compiled code.
        spare = 0, min(2 ** (rank - 1).bit_length(), periods) - rank
        return (
            np.pad((mixes * sizes)[:, :rank], ((0, 0), spare)),
            np.pad(populations[:rank], (spare, (0, 0))),
        )

    def targets(self) -> Targets:
        """Returns the arrays that the criterion compares the model with."""
        examples, exits = self.first_states[0], self.leaving.exits
        # With exits each first state is carried forward by itself, so spare ones are dear.
        spare = None if exits is None else len(examples) // 16
        room = capacity(self.model, "first states", len(examples), spare)
        initial = {name: states[examples] for name, states in self.attendance.initial.items()}
        (mixes, populations), blocks = self._populations(), in_blocks(self.model, initial)
        return Targets(
            self.means,
            self.first_period,
            pad(initial, room),
            np.pad(populations, ((0, 0), (0, room - len(examples)))),
            mixes,
            blocks and blocks.padded(self.model, room),
            self.completed.fill,
            self.completed.known,
            exits,
        )


def of_row(statistic: Statistic, row: State) -> Float[Array, " entries"]:
    """Returns the user's statistic of one row, as a vector."""
    return numbers_from("moments", statistic, row, row["choice"]).ravel()


@compiled
def _of_rows(statistic: Statistic, columns: Columns) -> Float[Array, "rows entries"]:
    return map_rows(lambda row: of_row(statistic, row), columns)


def _by_row(rows: Rows, statistic: Statistic) -> tuple[np.ndarray, np.ndarray]:
    """Returns each row's entries of a statistic, and which of them a missing measurement decides.

    An entry is NaN where the row's choice has no such measurement. To find those that are decided
    by a missing one, the statistic is evaluated with the lowest and the highest value in its place.
    """
    model = rows.model
    wanted = columns_read(lambda row: of_row(statistic, row), model, rows.kinds())
    columns, room = rows.columns(wanted), capacity(model, "rows", len(rows))
    has_choice = rows.choices != MISSING

    def entries(changes: Columns) -> np.ndarray:
        return np.asarray(_of_rows(statistic, pad(columns | changes, room)))[: len(rows)]

    values = entries({})
    unknown, excused = np.zeros(values.shape, bool), np.zeros(values.shape, bool)
    measured = {name: columns[name] for name in model.measurements if name in wanted}
    if never := [name for name, column in measured.items() if np.isnan(column).all()]:
        raise DataError(f"`moments` reads the measurement {never[0]!r}, which is never seen.")
    applies = {name: np.array(seen_with(model, name))[rows.choices] for name in measured}
    for extreme in (np.nanmin, np.nanmax) if measured else ():
        filled = {name: np.where(np.isnan(x), extreme(x), x) for name, x in measured.items()}
        imputed = entries({name: np.where(applies[name], x, np.nan) for name, x in filled.items()})
        unknown |= (imputed != values) & ~np.isnan(imputed)
        excused |= np.isnan(imputed) & np.isfinite(entries(filled))
    if (wrong := (~np.isfinite(values) & ~unknown & ~excused).any(axis=1) & has_choice).any():
        row = {name: column[wrong.argmax()] for name, column in columns.items()}
        cause = stray_read_in("moments", statistic, row, row["choice"]) or "Is a value missing?"
        raise DataError(f"The moments of {rows.name(int(wrong.argmax()))} are not finite. {cause}")
    return values, unknown


def observe(
    rows: Rows, theta: PyTree, statistic: Statistic, of_first_rows: Iterable[str] = ()
) -> Moments:
    """Returns the moments of a statistic in some rows.

    `of_first_rows` are further columns that predictions are conditional on. A row whose choice is
    missing is in no mean, but a first row starts its individual all the same.
    """
    found = _by_row(rows, statistic)
    weights, first = rows.individual_weights("For moments"), rows.periods.min()
    periods, counted = rows.periods - first, (rows.weights > 0) & (rows.choices != MISSING)

    def by_individual(by_row: np.ndarray) -> np.ndarray:
        array = np.zeros((len(weights), periods.max() + 1, *by_row.shape[1:]), by_row.dtype)
        array[rows.individual[counted], periods[counted]] = by_row[counted]
        return array

    columns = rows.columns(of_first_rows)
    initial = {name: x[rows.firsts] for name, x in columns.items() if name != "choice"}
    values, missing, choices = map(by_individual, (found[0].astype(float), found[1], rows.choices))
    attendance = Attendance(by_individual(counted), choices, weights, initial, periods[rows.firsts])
    states = {name: by_individual(x) for name, x in (rows.states | rows.covariates).items()}
    leaving = find_leaving(rows.model, theta, attendance, states)
    shares = weights[:, None] * (present := leaving.attendance.present)
    shares /= np.where(present.any(axis=0), shares.sum(axis=0), 1)
    completed = complete(np.where(present[:, :, None], values, 0), missing, choices, shares)
    return Moments(rows.model, completed, shares, leaving, first)
