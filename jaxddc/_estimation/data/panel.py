"""Panel data, read as people keep it and checked against a model."""

import functools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxddc._estimation.data.choices import read_choices
from jaxddc._estimation.data.column import Column
from jaxddc._estimation.data.frames import as_frame
from jaxddc._estimation.data.groups import group
from jaxddc._estimation.data.table import Selection, Table
from jaxddc._estimation.data.time.decoding import decode
from jaxddc._estimation.data.time.step import read_step
from jaxddc._estimation.data.time.timeline import Timeline
from jaxddc._support.errors import DataError
from jaxddc._support.numerals import CHOICE_INDEX


def _names(columns: list[Column]) -> str:
    names = [column.name for column in columns]
    return repr(names[0] if len(names) == 1 else names)


def _values(columns: list[Column], row: int) -> str:
    return ", ".join(f"{c.name} = {c.at(row)}".removesuffix(" 00:00:00") for c in columns)


def _neighbours(times: list[Column], order: np.ndarray, place: int) -> str:
    rows = order[place : place + 2]
    return " and ".join(f"{times[0].row(row)} ({_values(times, row)})" for row in rows)


def _read_weights(table: Table, weight: Any, ids: list[Column]) -> np.ndarray:
    import pandas as pd

    if weight is None:
        return np.ones(len(table))
    if isinstance(weight, numbers.Real) and weight not in table:
        weight = np.full(table.given_rows, weight)
    elif isinstance(weight, Mapping) and weight:
        weight = pd.Series(weight)
        if weight.index.nlevels == len(ids):
            weight = weight.rename_axis([column.name for column in ids])
    column, *others = table.select(weight, "weight")
    if others:
        raise DataError("`weight` names one column, not several. Multiply them into one.")
    if column.has_ordered_labels():
        raise DataError(
            f"The weights in {column.name!r} are labels. Pass the numbers themselves, as "
            "pd.read_stata(file, convert_categoricals=False) gives them."
        )
    weights = column.numbers()
    if (wrong := ~((weights >= 0) & np.isfinite(weights))).any():
        raise column.error(wrong, "weights must be finite and not negative")
    if not weights.any():
        raise DataError(f"The panel is empty: every weight in {column.name!r} is zero.")
    return weights


class Panel:
    """Observed choices, with one row for each individual and time, and states in columns by name.

    Rows may come in any order, and individuals may have different lengths and gaps. Two rows are
    consecutive if they are one step apart. Print the panel to see how its time was read.

    Args:
        data: A pandas or polars DataFrame, a pyarrow Table, or a dict of columns. Named index
            levels count as columns.
        id: The column or columns that identify individuals.
        time: The column of numbers, dates, periods or labels that orders an individual's rows, or
            several, such as `["year", "month"]`.
        choice: The column of choices, as names or indices from 0; or a list of columns that hold
            1 where their choice was made.
        weight: A column of weights, an array with one for each row, or a dict by id.
        step: The time from one row to the next: a number, a length such as `"month"`, `"2 years"`
            or `"business day"`, or `"wave"` if each time in the data follows the one before. By
            default it is found from the data.
    """

    def __init__(
        self,
        data: Any,
        id: Selection = "id",
        time: Selection = "time",
        choice: Selection = "choice",
        weight: Selection = None,
        *,
        step: Any = None,
    ) -> None:
        frame, step = as_frame(data), None if step is None else read_step(step)
        table = Table(frame, frame.index).without_empty_rows()
        if not len(table):
            raise DataError("The panel is empty: it has no rows.")
        ids, choices = table.select(id, "id"), table.select(choice, "choice")
        times = table.select(time, "time")
        self._groups = group(ids)
        codes, distinct = decode(times, self._groups.codes)

        ranks = np.unique(distinct.keys, return_inverse=True)[1]
        places = self._groups.codes * len(ranks) + ranks[codes]
        order = np.argsort(places) if (np.diff(places) < 0).any() else np.arange(len(places))
        self._table, self._individuals = table.take(order), self._groups.codes[order]
        self._ids, self._times, self._order = ids, times, order
        self._choices = [column.take(order) for column in choices]
        if (repeated := np.diff(places[order]) == 0).any():
            raise self._duplicates(repeated)
        continues = np.diff(self._individuals, append=-1) == 0
        self._timeline = Timeline(
            _names(times),
            distinct,
            codes[order],
            continues,
            step,
            functools.partial(_neighbours, times, order),
        )
        self._weights = _read_weights(table, weight, ids)[order]

    def __len__(self) -> int:
        return len(self._table)

    def __repr__(self) -> str:
        return (
            f"Panel({len(self):,} rows, {self._individuals[-1] + 1:,} individuals, "
            f"choice in {_names(self._choices)}, {self._timeline})"
        )

    def _choice_indices(self, names: Sequence[str]) -> np.ndarray:
        """Each row's place among a model's choices, or `MISSING`."""
        if CHOICE_INDEX in self._table:
            return read_choices(self._choices, names, self._table[CHOICE_INDEX])
        return read_choices(self._choices, names)

    def _duplicates(self, repeated: np.ndarray) -> DataError:
        place, others = int(repeated.argmax()), int(repeated.sum()) - 1
        row, twin = sorted((place, place + 1), key=lambda each: self._order[each])
        given = self._order[row]
        message = (
            f"Duplicate rows: {self._table.row(row)} and {self._table.row(twin)} both have "
            f"{_values(self._ids, given)} and {_values(self._times, given)}"
            + f" ({others:,} more pairs are like them)"
            * bool(others)
        )
        keys = {column.name for column in (*self._ids, *self._times)}
        differing = [name for name in self._table.differences(row, twin) if name not in keys]
        if not differing:
            return DataError(
                f"{message}, and no other column tells them apart. If one is a copy, keep the "
                "other; if not, make the id or the time finer."
            )
        return DataError(
            f"{message}, but they differ in {differing[:5]}. If it takes several columns to tell "
            "individuals or times apart, list them, as in id=['firm', 'plant'] or "
            "time=['year', 'month']. Otherwise correct the id or the time."
        )
