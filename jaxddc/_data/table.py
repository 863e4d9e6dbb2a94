"""Finds the columns of a user's table that names and arguments stand for."""

import re
from collections.abc import Collection, Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxddc._data.column import Column, row_name
from jaxddc._data.frames import as_vector
from jaxddc._data.text import clean_name
from jaxddc._errors import DataError, suggestion

if TYPE_CHECKING:
    import pandas as pd

Selection = Hashable | Collection[object]
"""A column's name, several names, or one value for each row."""


class UserTable:
    """A DataFrame that remembers the order of its rows in the table that the user gave.

    An array that the user passes beside the data, such as weights, is in that order.
    """

    def __init__(self, frame: "pd.DataFrame", given: "pd.Index", order: np.ndarray | None = None):
        self._frame, self._given, self._order = frame, given, order
        self.given_rows = len(given)
        texts = [label for label in frame.columns if isinstance(label, str)]
        self._labels: dict[Any, Any] = {clean_name(label): label for label in texts}
        self._labels |= {label: label for label in frame.columns}

    def __len__(self) -> int:
        return len(self._frame)

    def take(self, order: np.ndarray) -> "UserTable":
        composed = order if self._order is None else self._order[order]
        return UserTable(self._frame.iloc[order], self._given, composed)

    def with_columns(self, columns: Mapping[str, Any]) -> "UserTable":
        """Returns the same rows, with these columns in place of their own."""
        import pandas as pd

        return UserTable(
            pd.DataFrame(columns).set_axis(self._frame.index), self._given, self._order
        )

    def without_empty_rows(self) -> "UserTable":
        """Returns the table without the blank lines of its file, which some readers keep."""
        columns = (Column("", values) for _, values in self._frame.items())
        empty = None
        for column in sorted(columns, key=lambda column: column.values.dtype.kind in "OU"):
            suspects = column if empty is None else column.take(empty)
            places = np.flatnonzero(suspects.empty_cells())
            if not len(empty := places if empty is None else empty[places]):
                return self
        return self.take(np.setdiff1d(np.arange(len(self)), [] if empty is None else empty))

    def row(self, position: int) -> str:
        return row_name(self._frame.index, position)

    def differences(self, first: int, second: int) -> list[str]:
        """Returns the names of the columns in which two rows differ."""
        both = self._frame.iloc[[first, second]].items()
        return [clean_name(str(n)) for n, x in both if repr(x.iloc[0]) != repr(x.iloc[1])]

    def _matches(self, name: Any) -> list[Any]:
        """Returns the labels that a name may mean: its own, or else those in another case.

        A single letter must have its own case, since a level K and its log k are two variables.
        """
        if not isinstance(name, str):
            return [name] if _is_label(name) and name in self._labels else []
        for spelling in (name, clean_name(name)):
            if spelling in self._labels:
                return [self._labels[spelling]]
        folded = clean_name(name).casefold()
        found = (v for k, v in self._labels.items() if str(k).casefold() == folded)
        return list(dict.fromkeys(found)) if len(folded) > 1 else []

    def __contains__(self, name: Any) -> bool:
        return len(self._matches(name)) == 1

    def __getitem__(self, name: Any) -> Column:
        if name not in self:
            raise DataError(
                f"The data have no column {name!r}; {suggestion(name, self._frame.columns)}"
                + self._why_absent(str(name))
            )
        (label,) = self._matches(name)
        position = list(self._frame.columns).index(label)
        return Column(clean_name(str(name)), self._frame.iloc[:, position])

    def _why_absent(self, name: str) -> str:
        """Returns a sentence on how the file may have been misread, if there is a sign of that."""
        labels = [str(label) for label in self._frame.columns]
        if len(labels) == 1 and (mark := re.search(r"[;\t|, ]", labels[0].strip())):
            return f" If the file's columns are separated by {mark[0]!r}, say so when you read it."
        first_rows = [*self._frame.head(5).to_numpy(object).ravel()]
        first_rows += [x for label in self._frame.index[:5] if type(label) is tuple for x in label]
        if any(isinstance(value, str) and clean_name(value) == name for value in first_rows):
            return " The names seem to be in a row of the data: skip the lines above them."
        if self._frame.index.nlevels > 1 and None in self._frame.index.names:
            return " To use the index, name its levels, as by data.rename_axis(['id', 'time'])."
        return ""

    def named_columns(self) -> Iterator[tuple[str, Column]]:
        """Yields each column that has a name, under its cleaned spelling and its own."""
        return ((name, self[name]) for name in self._labels if isinstance(name, str))

    def own_columns(self) -> Iterator[tuple[str, Column]]:
        """Yields each column that has a name once, as the user spelt it."""
        return ((name, self[name]) for name in self._frame.columns if isinstance(name, str))

    def select(self, given: Any, role: str) -> list[Column]:
        """Returns the columns that an argument names, or the one that it is."""
        if isinstance(given, str) or given in self or (_is_label(given) and np.ndim(given) == 0):
            return [self[given]]
        if isinstance(given, list | tuple) or (hasattr(given, "nlevels") and given.nlevels == 1):
            names = list(given) if len(given) <= 10_000 else []
            are_columns = all(name in self for name in names) and len(set(names)) == len(names)
            are_text = all(isinstance(name, str) for name in names)
            may_be_values = len(names) == self.given_rows and not (are_columns and are_text)
            if names and (are_columns or are_text) and not may_be_values:
                return [self[name] for name in names]
        if getattr(given, "ndim", 1) == 2 and hasattr(given, "iloc"):
            return [self._from_values(part, str(name)) for name, part in given.items()]
        return [self._from_values(given, role)]

    def _from_values(self, given: Any, role: str) -> Column:
        """Returns an argument that has a value for each row as a column, in this table's order."""
        import pandas as pd

        if isinstance(given, pd.Series) and (places := self._places(given, role)) is not None:
            return Column(role, given.iloc[places].set_axis(self._frame.index))
        values: Any = None if isinstance(given, Mapping) else as_vector(given, role)
        if np.ndim(values) == 2 and np.shape(values)[1] == 1:
            values = np.asarray(values)[:, 0]
        if np.shape(values) != (self.given_rows,):
            found = f"has shape {np.shape(values)}" if np.ndim(values) else f"is {given!r:.40}"
            raise DataError(
                f"`{role}` must name columns, or hold one value for each of the "
                f"{self.given_rows:,} rows, but {found}."
            )
        series = pd.Series(values) if self._order is None else pd.Series(values).iloc[self._order]
        return Column(role, series.set_axis(self._frame.index))

    def _places(self, series: "pd.Series", role: str) -> np.ndarray | None:
        """Returns each row's place in a Series, or None if that is in the order of the user's rows.

        A row is found by its label or, if the index is named as columns are, by its values in
        those.
        """
        import pandas as pd

        labels, names = series.index, list(series.index.names)
        is_keyed = labels.is_unique and all(name is not None and name in self for name in names)
        if labels.equals(self._given) and (names == list(self._given.names) or not is_keyed):
            return None
        wanted = self._frame.index
        if is_keyed:
            keys = pd.MultiIndex.from_arrays([self[name].values for name in names])
            wanted = keys if len(names) > 1 else keys.get_level_values(0)
        is_comparable = labels.is_unique and labels.nlevels == wanted.nlevels
        if is_comparable and (is_keyed or self._given.is_unique):
            places = labels.get_indexer(wanted)
            if (places >= 0).all():
                return places
        if not is_keyed and labels.equals(pd.RangeIndex(self.given_rows)):
            return None
        raise DataError(
            f"`{role}` has labels that do not cover the data's rows. Give it the index of the "
            "data, or one named as the id column, or pass an array in the order of the rows."
        )


def _is_label(name: Any) -> bool:
    parts = name if isinstance(name, tuple) else (name,)
    return all(part is None or np.isscalar(part) for part in parts)
