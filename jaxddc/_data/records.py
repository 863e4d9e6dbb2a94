"""Lays individuals' rows end to end in lanes of one length, for a filter to run along.

A filter is a loop over time, which runs on all lanes at once. With one lane for each individual,
short histories would waste most of their steps, so several of them may share a lane.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from jaxddc._data.blocks import CovariateBlocks, in_blocks
from jaxddc._data.column_names import LENGTH, after, known
from jaxddc._data.rows import Columns, Rows
from jaxddc._model.model import Model
from jaxddc._model.states import PERIOD
from jaxddc._numerics.distinct import distinct
from jaxddc._numerics.padding import capacity, pad

Indices = Array | np.ndarray
# Of the steps in gaps, for each row.
_MOST_UNSEEN = 100


class Lanes(NamedTuple):
    """What the filter meets at each step of each lane.

    `row` is the latest row, and `since` the steps since it, which is 0 if the row is of this step.
    `begins` is the individual whose first row this is, or -1.
    """

    row: Int[Indices, "lanes steps"]
    since: Int[Indices, "lanes steps"]
    begins: Int[Indices, "lanes steps"]


class Gaps(NamedTuple):
    """The distinct gaps: the row before each, and the states after it under the names `after`.

    `of_row` has the gap that follows each row, for each choice that it may have had, or -1.
    """

    columns: Mapping[str, Any]
    blocks: CovariateBlocks | None
    of_row: Int[Indices, "rows #choices"]
    # Its length is that of the longest gap.
    steps: Int[Indices, " steps"]


class Records(NamedTuple):
    """The lanes, with each row's `slot` in them and each individual's `first` row.

    With `gaps`, the lanes have no steps for the periods that were not seen.
    """

    lanes: Lanes
    slot: Int[Indices, " rows"]
    first: Int[Indices, " individuals"]
    gaps: Gaps | None

    def padded(self, model: Model, rows: int) -> "Records":
        """Returns the same with spare lanes, steps and rows, so that similar panels share code."""
        count, length = self.lanes.row.shape
        room = capacity(model, "lanes", count, count // 16), capacity(model, "steps", length, 0)
        spare = ((0, room[0] - count), (0, room[1] - length))
        fills = zip(self.lanes, (0, 1, -1), strict=True)
        lanes = Lanes(*(np.pad(x, spare, constant_values=fill) for x, fill in fills))
        slot = self.slot // length * room[1] + self.slot % length
        first = pad(self.first, capacity(model, "individuals", len(self.first)))
        gaps = self.gaps and self.gaps._replace(of_row=pad_options(self.gaps.of_row, rows))
        return Records(lanes, pad(slot, rows), first, gaps)


def pad_options(table: Int[Indices, "rows #choices"], rows: int) -> np.ndarray:
    """Returns a table by row and choice, with spare rows that repeat the first."""
    return np.asarray(table)[pad(np.arange(len(table)), rows)]


class PossibleChoices(NamedTuple):
    """Pairs of a row and a choice that it may have had. If none is missing, each row has one."""

    row: Int[np.ndarray, " pairs"]
    choice: Int[np.ndarray, " pairs"]
    rows: int
    width: int

    @classmethod
    def of(cls, rows: Rows) -> "PossibleChoices":
        row, choice = np.nonzero(rows.possible_choices())
        return cls(row, choice, len(rows), len(rows.model.choices) if rows.lacks_choices else 1)

    def among(self, kept: Bool[np.ndarray, " rows"]) -> "PossibleChoices":
        """Returns the pairs of the rows that are `kept`."""
        own = kept[self.row]
        return self._replace(row=self.row[own], choice=self.choice[own])

    def columns(self, by_row: Columns) -> Columns:
        """Returns some columns with one entry for each pair, and the pair's choice."""
        return {name: x[self.row] for name, x in by_row.items()} | {"choice": self.choice}

    def by_row(self, numbers: Int[np.ndarray, " pairs"]) -> Int[np.ndarray, "rows #choices"]:
        """Returns a number for each pair as a table by row and choice, with -1 for no such pair."""
        table = np.full((self.rows, self.width), -1)
        table[self.row, self.choice % self.width] = numbers
        return table


def _gaps(
    rows: Rows, columns: Columns, options: PossibleChoices, steps: Int[np.ndarray, " rows"]
) -> Gaps:
    """Returns the distinct gaps, so that the paths through each are summed over only once."""
    before = options.among(steps > 1)
    given = [*rows.states, *(known(name) for name in rows.hidden if known(name) in columns)]
    found = before.columns({name: columns[name] for name in (*given, *rows.covariates)})
    found |= {after(name): columns[name][before.row + 1] for name in given if name != PERIOD}
    found[LENGTH] = steps[before.row]
    examples, kinds = distinct(found.values())
    found = {name: x[examples] for name, x in found.items()}
    blocks = in_blocks(rows.model, found)
    return Gaps(found, blocks, before.by_row(kinds), np.arange(1, steps.max()))


def _places(lengths: Int[np.ndarray, " individuals"]) -> Int[np.ndarray, " individuals"]:
    """Returns where each history begins, if one that does not fit into a lane opens the next."""
    longest, place, places = int(lengths.max()), 0, []
    for length in lengths.tolist():
        place += -place % longest if place % longest + length > longest else 0
        places.append(place)
        place += length
    return np.array(places)


def records_of(rows: Rows, columns: Columns, options: PossibleChoices, bridged: bool) -> Records:
    """Returns the rows' layout in lanes. `bridged` says that paths through gaps are summed over."""
    steps = rows.steps() if rows.hidden or bridged else np.ones(len(rows), int)
    firsts = rows.firsts
    if (steps - 1).sum() > _MOST_UNSEEN * len(rows):
        raise rows.error(
            steps == steps.max(),
            f"a gap of {steps.max():,} steps follows, and nearly all periods are in such gaps. "
            "Check how time was read (print the panel), or give each spell an id of its own.",
        )
    gaps = _gaps(rows, columns, options, steps) if bridged else None
    steps = steps if gaps is None else np.ones_like(steps)
    passed, lengths = np.cumsum(steps) - steps, np.add.reduceat(steps, firsts)
    slot = passed + (_places(lengths) - passed[firsts])[rows.individual]
    places = np.arange(-(-(slot[-1] + 1) // lengths.max()) * lengths.max())
    row, begins = np.searchsorted(slot, places, side="right") - 1, np.full(len(places), -1)
    begins[slot[firsts]] = np.arange(len(firsts))
    lanes = Lanes(*(x.reshape(-1, lengths.max()) for x in (row, places - slot[row], begins)))
    return Records(lanes, slot, firsts, gaps)
