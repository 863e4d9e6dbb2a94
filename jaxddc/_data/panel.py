"""The public `Panel`: a user's table, sorted by individual and time. It knows no model."""

import functools
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxddc._data.alternatives import (
    Occasions,
    Picks,
    advice_on_layout,
    column_of_alternatives,
    occasions_of,
    refuse_alternatives_as_keys,
)
from jaxddc._data.choices import CHOICE_INDEX, read_choices
from jaxddc._data.column import Column, combine
from jaxddc._data.frames import as_frame
from jaxddc._data.groups import group
from jaxddc._data.table import Selection, UserTable
from jaxddc._data.text import fold
from jaxddc._data.time.decoding import decode
from jaxddc._data.time.step import read_step
from jaxddc._data.time.timeline import Timeline
from jaxddc._errors import DataError
from jaxddc._model.model import Model


def _names(columns: list[Column]) -> str:
    names = [column.name for column in columns]
    return repr(names[0] if len(names) == 1 else names)


def _values(columns: list[Column], row: int) -> str:
    return ", ".join(f"{c.name} = {c.at(row)}".removesuffix(" 00:00:00") for c in columns)


def _neighbours(times: list[Column], order: np.ndarray, place: int) -> str:
    """Returns the words by which a message names a row and the next, with their times."""
    rows = order[place : place + 2]
    return " and ".join(f"{times[0].row(row)} ({_values(times, row)})" for row in rows)


def _read_table(data: Any) -> UserTable:
    frame = as_frame(data)
    if not len(table := UserTable(frame, frame.index).without_empty_rows()):
        raise DataError("The panel is empty: it has no rows.")
    return table


def _only(table: UserTable, given: Any, role: str) -> Column:
    """Returns the column that an argument names, and refuses several."""
    column, *others = table.select(given, role)
    if others:
        raise DataError(f"`{role}` names one column, not several. Combine them into one.")
    return column


def _read_weights(table: UserTable, weight: Any, ids: list[Column]) -> tuple[Column, np.ndarray]:
    """Returns the column of weights, for messages, and its checked numbers."""
    import pandas as pd

    if weight is None or (isinstance(weight, numbers.Real) and weight not in table):
        weight = np.full(table.given_rows, 1.0 if weight is None else weight)
    elif isinstance(weight, Mapping) and weight:
        weight = pd.Series(weight)
        if weight.index.nlevels == len(ids):
            weight = weight.rename_axis([column.name for column in ids])
    column = _only(table, weight, "weight")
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
    return column, weights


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
            1 where their choice was made. A choice that was not seen is left missing.
        weight: A column of weights, an array with one for each row, or a dict by id.
        step: The time from one row to the next: a number, a length such as `"month"`, `"2 years"`
            or `"business day"`, or `"wave"` if each time in the data follows the one before. By
            default it is found from the data.
    """

    _picks: Picks | None = None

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
        table = _read_table(data)
        ids, choices = table.select(id, "id"), table.select(choice, "choice")
        self._arrange(table, ids, table.select(time, "time"), choices, step)
        self._weights = _read_weights(table, weight, ids)[1][self._order]

    @classmethod
    def from_long(
        cls,
        data: Any,
        id: Selection = "id",
        time: Selection = "time",
        alternative: Selection = "alternative",
        chosen: Selection = "choice",
        weight: Selection = None,
        *,
        step: Any = None,
    ) -> "Panel":
        """Reads data that have one row for each individual, time and alternative.

        A column `price` that varies over the alternatives becomes `price_red`, `price_green` and
        so on. One that does not keeps its name. `available_red` is 1 where `red` has a row, and a
        model must close an alternative that has none. The other arguments are those of `Panel`.

        Args:
            alternative: The column that holds each row's alternative, as a choice's name or index.
            chosen: The column that marks the chosen row, with 1 and 0, true and false or yes and
                no, or that holds the chosen alternative in every row. If all the marks of an
                occasion are 0, its choice is the model's one choice that has no rows, such as
                buying nothing. If all are missing, the choice was not seen.
        """
        table = _read_table(data)
        ids, times = table.select(id, "id"), table.select(time, "time")
        offer, mark = _only(table, alternative, "alternative"), _only(table, chosen, "chosen")
        occasions = Occasions(combine([group(ids).codes, occasions_of(times)])[0], offer)
        picks, weights = occasions.picks(mark), occasions.shared(*_read_weights(table, weight, ids))
        wide = occasions.spread(table, {fold(offer.name), fold(mark.name)})
        ids, times, marks = ([x.take(occasions.firsts) for x in xs] for xs in (ids, times, [mark]))
        panel = cls.__new__(cls)
        panel._arrange(wide, ids, times, marks, step)
        panel._picks, panel._weights = picks.take(panel._order), weights[panel._order]
        return panel

    def _arrange(
        self,
        table: UserTable,
        ids: list[Column],
        times: list[Column],
        choices: list[Column],
        step: Any,
    ) -> None:
        """Sorts the rows by individual and time, and finds the steps between them."""
        step, self._groups = None if step is None else read_step(step), group(ids)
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

    def __len__(self) -> int:
        return len(self._table)

    def __repr__(self) -> str:
        return (
            f"Panel({len(self):,} rows, {self._individuals[-1] + 1:,} individuals, "
            f"choice in {_names(self._choices)}, {self._timeline})"
        )

    def _choice_indices(self, model: Model) -> np.ndarray:
        """Returns each row's place among a model's choices, or `MISSING`."""
        if self._picks is not None:
            return self._picks.indices(model, self._table)
        choice = self._choices[0]
        if len(keys := [*self._ids, *self._times]) > 2 and len(self._choices) == 1:
            refuse_alternatives_as_keys([key.take(self._order) for key in keys], choice, model)
        if CHOICE_INDEX in self._table:
            return read_choices(self._choices, model.choices, self._table[CHOICE_INDEX])
        return read_choices(self._choices, model.choices)

    def _duplicates(self, repeated: np.ndarray) -> DataError:
        """Returns the error for two rows with one id and time, with advice for its likely cause."""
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
        occasions, choice = np.append(0, np.cumsum(~repeated)), self._choices[0]
        if alternative := column_of_alternatives(self._table, occasions, choice):
            return DataError(f"{message}. {advice_on_layout(alternative, choice.name)}")
        return DataError(
            f"{message}, but they differ in {differing[:5]}. If it takes several columns to tell "
            "individuals or times apart, list them, as in id=['firm', 'plant'] or "
            "time=['year', 'month']. If each row is an alternative, use Panel.from_long. "
            "Otherwise correct the id or the time."
        )
