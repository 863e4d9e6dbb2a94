"""Gathers data with one row for each alternative into one row for each occasion of choice.

An occasion is one individual at one time. `Panel.from_long` uses this module to read such data, and
`Panel` uses it to recognise them and point the user there.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Int

from jaxddc._data.choices import MISSING, read_choices
from jaxddc._data.column import Column, combine
from jaxddc._data.groups import group
from jaxddc._data.table import UserTable
from jaxddc._data.text import clean_name, fold, is_unseen, to_number, visible
from jaxddc._errors import DataError
from jaxddc._model.model import Model

if TYPE_CHECKING:
    import pandas as pd

Codes = Int[np.ndarray, " rows"]

_UNMARKED = -2
_MARKS = {"yes": 1.0, "y": 1.0, "t": 1.0, "no": 0.0, "n": 0.0, "f": 0.0}


def _spelling(label: Any) -> str:
    """Returns an alternative as it is written at the end of a column's name."""
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    return visible(label.decode(errors="replace") if isinstance(label, bytes) else str(label))


def _codes(column: Column) -> Codes:
    """Returns each row's place among the distinct values, and -1 where it is missing."""
    codes, labels = column.factorize()
    if labels.dtype.kind in "OU":
        return np.where(np.array([*map(is_unseen, labels.tolist()), True])[codes], -1, codes)
    return codes


def _highest(occasions: Codes, codes: Codes) -> Int[np.ndarray, " occasions"]:
    """Returns the highest code in each occasion, which is -1 if all are missing."""
    highest = np.full(occasions.max() + 1, -1)
    np.maximum.at(highest, occasions, codes)
    return highest


def _is_constant(occasions: Codes, codes: Codes) -> bool:
    """Returns whether the values that are not missing agree within every occasion."""
    return bool(((codes < 0) | (codes == _highest(occasions, codes)[occasions])).all())


def _marks(column: Column) -> np.ndarray:
    """Returns 1 or 0 for a value that says yes or no, NaN if it is missing, and otherwise -1."""
    codes, labels = column.factorize()
    numbers = [
        np.nan if is_unseen(x) else _MARKS.get(fold(x), to_number(x)) for x in labels.tolist()
    ]
    if None in numbers and len(labels) == 2 and column.has_ordered_labels():
        return column.numbers(allow_missing=True, count=2)
    marks = np.array([*(-1 if x is None else x for x in numbers), np.nan])[codes]
    return np.where(np.isin(marks, (0, 1)) | np.isnan(marks), marks, -1)


def _mark_one_each(occasions: Codes, marks: np.ndarray) -> bool:
    """Returns whether all values are marks, and some occasion has one but none has two."""
    return bool((marks != -1).all() and np.bincount(occasions, marks == 1).max() == 1)


def _repeats(occasions: Codes, alternatives: Codes) -> Bool[np.ndarray, " rows"]:
    """Returns the rows whose alternative an earlier row of the same occasion has."""
    import pandas as pd

    return pd.Index(occasions * (alternatives.max() + 2) + alternatives).duplicated()


def _numbered(occasions: Codes, alternative: Column) -> Codes:
    """Returns a number for each row's alternative.

    Names that differ only in case are one alternative, unless an occasion has both.
    """
    groups = group([alternative])
    folded = [fold(_spelling(label)) for label in groups.names()]
    merged = np.unique(folded, return_inverse=True)[1][groups.codes]
    return groups.codes if _repeats(occasions, merged).any() else merged


def occasions_of(keys: list[Column]) -> Codes:
    """Returns a number for each row's combination of values in some columns."""
    return combine([column.distinct()[0] for column in keys])[0]


def column_of_alternatives(table: UserTable, occasions: Codes, choice: Column) -> str | None:
    """Returns the column that names alternatives, if the table seems to have a row for each."""
    sizes = np.bincount(occasions)
    if np.median(sizes) < 2:
        return None
    if not (_mark_one_each(occasions, _marks(choice)) or _is_constant(occasions, _codes(choice))):
        return None
    counts = {}
    for name, column in table.named_columns():
        if name != choice.name and _holds_single_values(column):
            codes = _codes(column)
            if codes.min() >= 0 and not _repeats(occasions, codes).any():
                counts[name] = codes.max(), column.values.dtype.kind in "biuf"
    return min(counts, key=counts.__getitem__, default=None)


def advice_on_layout(alternative: str, chosen: str) -> str:
    return (
        "The data seem to have one row for each alternative. Read them with "
        f"Panel.from_long(data, id, time, alternative={alternative!r}, chosen={chosen!r})."
    )


def refuse_alternatives_as_keys(keys: list[Column], choice: Column, model: Model) -> None:
    """Refuses rows of alternatives that pass for a panel as the alternative is in the id."""
    names = set(map(fold, model.choices))
    for key in keys:
        labels = key.distinct()[1]
        if 1 < len(labels) <= len(names) and all(
            isinstance(x, str) and fold(x) in names for x in labels
        ):
            occasions = occasions_of([column for column in keys if column is not key])
            if _mark_one_each(occasions, _marks(choice)):
                raise DataError(advice_on_layout(key.name, choice.name))


def _holds_single_values(column: Column) -> bool:
    try:
        column.factorize()
    except DataError:
        return False
    return True


@dataclasses.dataclass(frozen=True)
class Picks:
    """What was offered and taken on each occasion, before a model gives those their indices.

    Attributes:
        labels: Each alternative once, and after them any other choice that the data name.
        taken: A place among the labels, `MISSING`, or `_UNMARKED` if every mark is 0.
        offered: Whether each alternative has a row.
    """

    labels: Column
    taken: Int[np.ndarray, " occasions"]
    offered: Bool[np.ndarray, "occasions alternatives"]

    def take(self, order: np.ndarray) -> "Picks":
        return Picks(self.labels, self.taken[order], self.offered[order])

    def indices(self, model: Model, table: UserTable) -> Int[np.ndarray, " occasions"]:
        """Returns each occasion's choice as its index in a model, or `MISSING`.

        An occasion with no mark gets the model's one choice that has no rows: the outside option.
        """
        indices = read_choices([self.labels], model.choices)
        if (wrong := (indices == MISSING) | _repeats(np.zeros_like(indices), indices)).any():
            raise self.labels.error(wrong, "each alternative needs a choice of its own")
        others = [i for i in range(len(model.choices)) if i not in indices]
        if (unmarked := self.taken == _UNMARKED).any() and len(others) != 1:
            raise DataError(
                f"No alternative is marked on the occasion of {table.row(int(unmarked.argmax()))} "
                f"({unmarked.sum():,} such occasions). If an outside option was taken, the model "
                f"needs exactly one choice that has no rows, but it has {len(others)}. If the "
                "choice was not seen, make the marks NaN."
            )
        if not self.offered.all() and model.available is None:
            self._require_closing(model, table)
        # The last two entries are those of _UNMARKED and MISSING.
        return np.array([*indices, *(others[:1] or [MISSING]), MISSING])[self.taken]

    def _require_closing(self, model: Model, table: UserTable) -> None:
        """Refuses an alternative that lacks a row, unless the model reads its availability."""
        read = set(map(fold, (*model.states, *model.covariates)))
        for alternative in np.flatnonzero(~self.offered.all(axis=0)).tolist():
            name = _spelling(self.labels.at(alternative))
            occasion = int(self.offered[:, alternative].argmin())
            if fold(f"available_{name}") not in read:
                raise DataError(
                    f"The occasion of {table.row(occasion)} has no row for {name!r}, but the model "
                    "keeps every choice open. If it was on offer, add its row. If not, close it "
                    f"with the model's `available`: the column 'available_{name}' holds 0 there."
                )


class Occasions:
    """The rows of a long table, arranged by occasion and alternative."""

    def __init__(self, occasions: Codes, alternative: Column) -> None:
        self._occasions, self._alternative = occasions, alternative
        self._alternatives = _numbered(occasions, alternative)
        if (wrong := _repeats(occasions, self._alternatives)).any():
            raise alternative.error(
                wrong,
                "an earlier row with the same id and time has that alternative too. Drop the copy, "
                "or make the id or the time finer",
            )
        self._rows = np.full((occasions.max() + 1, self._alternatives.max() + 1), -1)
        self._rows[occasions, self._alternatives] = np.arange(len(occasions))
        self._labels = alternative.take(np.unique(self._alternatives, return_index=True)[1])
        self._names = [_spelling(label) for label in self._labels.values.tolist()]
        self.firsts: Int[np.ndarray, " occasions"] = np.unique(occasions, return_index=True)[1]

    def picks(self, chosen: Column) -> Picks:
        """Returns what was taken, from marks or from the chosen alternative's name in each row."""
        marks, occasions, labels = _marks(chosen), self._occasions, self._labels
        are_marks = (marks != -1).all() and np.bincount(occasions, marks == 1).max() <= 1
        if not are_marks and _is_constant(occasions, _codes(chosen)):
            labels, taken = self._named(chosen)
        else:
            taken = self._marked(chosen, marks)
        if (taken == MISSING).all():
            raise chosen.error(np.isnan(marks), "no choice is seen on any occasion")
        return Picks(labels, taken, self._rows >= 0)

    def _marked(self, chosen: Column, marks: np.ndarray) -> Int[np.ndarray, " occasions"]:
        """Returns each occasion's marked alternative, or `MISSING` or `_UNMARKED`."""
        if (wrong := marks == -1).any():
            raise chosen.error(
                wrong,
                "it must mark the chosen alternative with 1 and the others with 0, or hold the "
                "chosen one's name in every row of the occasion",
            )
        occasions, is_marked = self._occasions, marks == 1
        if (wrong := is_marked & (np.bincount(occasions, is_marked) > 1)[occasions]).any():
            raise chosen.error(wrong, "another row with the same id and time is marked too")
        taken = np.where(np.bincount(occasions, np.isnan(marks)) > 0, MISSING, _UNMARKED)
        has_only_zeros = _highest(occasions, np.nan_to_num(marks, nan=-1).astype(int)) == 0
        if (wrong := np.isnan(marks) & has_only_zeros[occasions]).any():
            raise chosen.error(
                wrong,
                "its occasion has no mark, and is seen only in part. Mark the choice or, if it was "
                "not seen, make all of the occasion's marks NaN",
            )
        taken[occasions[is_marked]] = self._alternatives[is_marked]
        return taken

    def _named(self, chosen: Column) -> tuple[Column, Int[np.ndarray, " occasions"]]:
        """Returns the alternatives with any other names that are chosen, and each occasion's."""
        import pandas as pd

        codes, places = _codes(chosen), {fold(x): place for place, x in enumerate(self._names)}
        named = np.full(codes.max() + 2, MISSING)
        extra: list[int] = []
        for code, row in zip(*np.unique(codes, return_index=True), strict=True):
            if code >= 0:
                if (name := fold(_spelling(chosen.at(row)))) not in places:
                    places[name] = len(self._names) + len(extra)
                    extra.append(row)
                named[code] = places[name]
        taken = named[_highest(self._occasions, codes)]
        is_alternative = (taken >= 0) & (taken < len(self._names))
        has_no_row = self._rows[np.arange(len(taken)), taken * is_alternative] < 0
        if (wrong := (is_alternative & has_no_row)[self._occasions]).any():
            raise chosen.error(wrong, "no row with the same id and time has that alternative")
        if not extra:
            return self._labels, taken
        parts = [self._labels.values.astype(object), chosen.values.iloc[extra].astype(object)]
        return Column(chosen.name, pd.concat(parts)), taken

    def shared(self, column: Column, values: np.ndarray) -> np.ndarray:
        """Returns one weight for each occasion, on which all of its rows must agree."""
        if (wrong := values != values[self.firsts][self._occasions]).any():
            raise column.error(wrong, "the rows with one id and time must have one weight")
        return values[self.firsts]

    def spread(self, table: UserTable, skipped: set[str]) -> UserTable:
        """Returns one row for each occasion. A varying `price` becomes `price_red` and so on."""
        kept: dict[str, Any] = {}
        added: dict[str, Any] = {}
        for name, column in table.own_columns():
            if fold(name) in skipped or not _holds_single_values(column):
                continue
            codes, values = _codes(column), column.values.reset_index(drop=True)
            if _is_constant(self._occasions, codes):
                rows = np.where(codes >= 0, np.arange(len(codes)), -1)
                kept[name] = _at(values, _highest(self._occasions, rows))
            # What is given for some alternatives only, as a wage is, has both kinds of name.
            if (codes != codes[self.firsts][self._occasions]).any():
                for ending, rows in zip(self._names, self._rows.T, strict=True):
                    if (own := f"{clean_name(name)}_{ending}") in added or own in table:
                        raise DataError(
                            f"The column {name!r} varies over alternatives and so becomes {own!r}, "
                            "but that name is taken. Rename one of them."
                        )
                    added[own] = _at(values, rows)
        offered = {f"available_{x}": 1 * (self._rows[:, i] >= 0) for i, x in enumerate(self._names)}
        return table.take(self.firsts).with_columns(offered | kept | added)


def _at(values: "pd.Series", rows: np.ndarray) -> Any:
    """Returns the values in some rows, missing where the row is -1. Long integers stay exact."""
    if (rows < 0).any() and values.dtype.kind in "biu":
        values = values.convert_dtypes()
    return values.array.take(rows, allow_fill=True)
