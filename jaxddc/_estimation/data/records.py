"""Individuals' rows laid end to end in lanes of one length, for a filter to run along."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Int

from jaxddc._estimation.data.blocks import Blocks, in_blocks
from jaxddc._estimation.data.rows import Rows
from jaxddc._model.model import Model
from jaxddc._model.states import PERIOD, Continuous
from jaxddc._support.distinct import distinct
from jaxddc._support.padding import capacity, pad

Indices = Array | np.ndarray
# Of the steps in gaps, for each row.
_MOST_UNSEEN = 100


class Lanes(NamedTuple):
    """By lane and step: the latest row, the steps since it, and whose first row it is, or -1."""

    row: Int[Indices, "lanes steps"]
    since: Int[Indices, "lanes steps"]
    begins: Int[Indices, "lanes steps"]


class Gaps(NamedTuple):
    """The distinct gaps: the row before each, and the states after it under the names `after`."""

    columns: Mapping[str, Any]
    blocks: Blocks | None
    of_row: Int[Indices, " rows"]
    # Its length is that of the longest gap.
    steps: Int[Indices, " steps"]


class Records(NamedTuple):
    """`slot` is each row's place in the lanes, and `first` each individual's first row.

    With `gaps`, the lanes have no steps for the periods that were not seen.
    """

    lanes: Lanes
    slot: Int[Indices, " rows"]
    first: Int[Indices, " individuals"]
    gaps: Gaps | None

    def padded(self, model: Model, rows: int) -> "Records":
        count, length = self.lanes.row.shape
        room = capacity(model, "lanes", count, count // 16), capacity(model, "steps", length, 0)
        spare = ((0, room[0] - count), (0, room[1] - length))
        fills = zip(self.lanes, (0, 1, -1), strict=True)
        lanes = Lanes(*(np.pad(x, spare, constant_values=fill) for x, fill in fills))
        slot = self.slot // length * room[1] + self.slot % length
        first = pad(self.first, capacity(model, "individuals", len(self.first)))
        gaps = self.gaps and self.gaps._replace(of_row=pad(self.gaps.of_row, rows, -1))
        return Records(lanes, pad(slot, rows), first, gaps)


LENGTH = "#length"


def after(name: str) -> str:
    return f"#after {name}"


def _gaps(rows: Rows, steps: Int[np.ndarray, " rows"]) -> Gaps:
    before, model = np.flatnonzero(steps > 1), rows.model
    if any(isinstance(model.states.get(name), Continuous) for name in rows.states):
        raise rows.error(
            steps > 1,
            "a gap follows. How the hidden state moves in it depends on choices or states that "
            "were not seen, and those can be summed over only if the observed states are discrete. "
            "Give each unbroken spell an id of its own, or make those states Discrete.",
        )
    columns = {**rows.states, **rows.covariates, "choice": rows.choices, LENGTH: steps}
    columns = {name: x[before] for name, x in columns.items()}
    columns |= {after(name): x[before + 1] for name, x in rows.states.items() if name != PERIOD}
    examples, kinds = distinct(columns.values())
    columns, of_row = {name: x[examples] for name, x in columns.items()}, np.full(len(rows), -1)
    of_row[before] = kinds
    return Gaps(columns, in_blocks(model, columns), of_row, np.arange(1, steps.max()))


def _places(lengths: Int[np.ndarray, " individuals"]) -> Int[np.ndarray, " individuals"]:
    """Where each record begins, if one that does not fit into a lane opens the next."""
    longest, place, places = int(lengths.max()), 0, []
    for length in lengths.tolist():
        place += -place % longest if place % longest + length > longest else 0
        places.append(place)
        place += length
    return np.array(places)


def records_of(rows: Rows, bridged: bool) -> Records:
    """`bridged` says that the hidden states' moves depend on what happens in a gap."""
    steps, firsts = rows.steps(), rows.firsts
    if (steps - 1).sum() > _MOST_UNSEEN * len(rows):
        raise rows.error(
            steps == steps.max(),
            f"a gap of {steps.max():,} steps follows, and nearly all periods are in such gaps. "
            "Check how time was read (print the panel), or give each spell an id of its own.",
        )
    gaps = _gaps(rows, steps) if bridged and (steps > 1).any() else None
    steps = steps if gaps is None else np.ones_like(steps)
    passed, lengths = np.cumsum(steps) - steps, np.add.reduceat(steps, firsts)
    slot = passed + (_places(lengths) - passed[firsts])[rows.individual]
    places = np.arange(-(-(slot[-1] + 1) // lengths.max()) * lengths.max())
    row, begins = np.searchsorted(slot, places, side="right") - 1, np.full(len(places), -1)
    begins[slot[firsts]] = np.arange(len(firsts))
    lanes = Lanes(*(x.reshape(-1, lengths.max()) for x in (row, places - slot[row], begins)))
    return Records(lanes, slot, firsts, gaps)
