"""A panel's moments in each period, and whom each of them is a mean over."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxddc._estimation.data.cells import distinct
from jaxddc._estimation.data.rows import Columns, Rows, columns_read
from jaxddc._model.calls import numbers_from
from jaxddc._model.model import Model
from jaxddc._model.states import State
from jaxddc._support.chunks import map_rows
from jaxddc._support.errors import DataError
from jaxddc._support.padding import capacity, pad
from jaxddc._support.trees import compiled, epsilon

Statistic = Callable[[State, Array], ArrayLike]
ByIndividual = Float[np.ndarray, "individuals periods entries"]


class Targets(NamedTuple):
    """The means, and the people whose predictions they are compared with, with spare room.

    Each period has its own people. Their weights on the distinct first states are that period's
    `mixes` of a few `populations`, and only those need to be carried forward.
    """

    means: Float[np.ndarray, "periods entries"]
    first_period: np.int_
    initial: Columns
    populations: Float[np.ndarray, "populations firsts"]
    mixes: Float[np.ndarray, "periods populations"]


@dataclasses.dataclass(frozen=True)
class Moments:
    """`shares` are the individuals' weights in each period's mean: zero where a row is missing.

    `joins` counts from the panel's first period to each individual's.
    """

    model: Model
    values: ByIndividual
    shares: Float[np.ndarray, "individuals periods"]
    weights: Float[np.ndarray, " individuals"]
    initial: Columns
    joins: Int[np.ndarray, " individuals"]
    first_period: np.int_

    @functools.cached_property
    def means(self) -> Float[np.ndarray, "periods entries"]:
        return np.einsum("it,ite->te", self.shares, self.values)

    @functools.cached_property
    def first_states(self) -> tuple[Int[np.ndarray, " firsts"], Int[np.ndarray, " individuals"]]:
        """An individual with each distinct first state, and the state of each individual."""
        return distinct(self.initial.values())

    def parts(self, expected: Float[np.ndarray, "#individuals periods entries"]) -> ByIndividual:
        """What each individual adds to the gap between the means and their expectation."""
        return self.shares[:, :, None] * (self.values - expected)

    @functools.cached_property
    def variances(self) -> Float[np.ndarray, "periods entries"]:
        """Of the means, and zero for one whose values differ only by rounding."""
        variances = (self.parts(self.means[None]) ** 2).sum(axis=0)
        return variances * (variances > (100 * epsilon() * self.means) ** 2)

    @property
    def pooled_variances(self) -> Float[np.ndarray, "periods entries"]:
        """As if an entry had one variance in all periods."""
        rarities = (self.shares**2).sum(axis=0)[:, None]
        sizes = np.divide(1, rarities, out=np.zeros_like(rarities), where=rarities > 0)
        return rarities * (self.variances * sizes**2).sum(axis=0, keepdims=True) / sizes.sum()

    @property
    def leaves(self) -> Bool[np.ndarray, "individuals periods"]:
        """Whether a row is followed by none, although the panel goes on."""
        present = self.shares > 0
        return present & ~np.hstack([present[:, 1:], present[:, -1:]])

    def targets(self) -> Targets:
        (examples, first_of), periods = self.first_states, len(self.means)
        # Those who have yet to join add nothing, and counting them makes more periods alike.
        counted = (self.shares > 0) | (np.arange(periods) < self.joins[:, None])
        people = np.array([np.bincount(first_of, self.weights * own) for own in counted.T])
        totals = (self.weights @ (self.shares > 0))[:, None]
        people = np.divide(people, totals, out=np.zeros_like(people), where=totals > 0)
        mixes, sizes, populations = np.linalg.svd(people, full_matrices=False)
        rank = int((sizes > 1e-13 * sizes[0]).sum())
        # Powers of two, so that panels with about as many patterns share compiled code.
        spare = min(2 ** (rank - 1).bit_length(), periods) - rank
        room = capacity(self.model, "first states", len(examples))
        return Targets(
            self.means,
            self.first_period,
            pad({name: states[examples] for name, states in self.initial.items()}, room),
            np.pad(populations[:rank], ((0, spare), (0, room - len(examples)))),
            np.pad((mixes * sizes)[:, :rank], ((0, 0), (0, spare))),
        )


def of_row(statistic: Statistic, row: State) -> Float[Array, " entries"]:
    return numbers_from("moments", statistic, row, row["choice"]).ravel()


@compiled
def _of_rows(statistic: Statistic, columns: Columns) -> Float[Array, "rows entries"]:
    return map_rows(lambda row: of_row(statistic, row), columns)


def observe(rows: Rows, statistic: Statistic) -> Moments:
    model = rows.model
    wanted = columns_read(lambda row: of_row(statistic, row), model, rows.kinds())
    columns = pad(rows.columns(wanted), capacity(model, "rows", len(rows)))
    by_row = np.asarray(_of_rows(statistic, columns))[: len(rows)]
    if (wrong := ~np.isfinite(by_row).all(axis=1)).any():
        raise DataError(
            f"The moments of {rows.name(int(wrong.argmax()))} are not finite. Is a value missing?"
        )
    weights, first = rows.individual_weights("For moments"), rows.periods.min()
    periods = rows.periods - first
    totals = np.bincount(periods, rows.weights)
    shares = np.zeros((len(weights), len(totals)))
    shares[rows.individual, periods] = rows.weights / np.where(totals > 0, totals, 1)[periods]
    values = np.zeros((*shares.shape, by_row.shape[1]))
    values[rows.individual, periods] = by_row
    initial = {name: states[rows.firsts] for name, states in rows.states.items()}
    return Moments(model, values, shares, weights, initial, periods[rows.firsts], first)
