"""Reads the values of one column of a user's table, and names the row at fault in an error."""

import dataclasses
import re
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxddc._data.text import is_blank, is_unseen, to_number, visible
from jaxddc._errors import DataError
from jaxddc._model.categories import (
    ORDER_THE_LABELS,
    ordered_categorical,
    without_labels,
    without_stata_missing,
)

if TYPE_CHECKING:
    import pandas as pd

_MISSING = "the value is missing. Fill it in or, if it is unknown, leave the row out"


def row_name(index: "pd.Index", position: int) -> str:
    """Returns a row as a message names it: by its label in the user's index."""
    return f"row {index[position : position + 1].tolist()[0]!r}"


def as_they_look(labels: "pd.Index") -> "pd.Index":
    """Returns labels without stray spaces or invisible characters in their text."""
    import pandas as pd

    if labels.inferred_type == "string":
        labels = labels.str.strip()
        if not np.any(labels.str.contains("[^ -~]|  ")):
            return labels
    values = [visible(x) if isinstance(x, str) else x for x in labels.tolist()]
    return pd.Index(values, dtype="object", tupleize_cols=False)


def factorize_integers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each entry's place among the distinct values, and those values.

    Integers of a short range are looked up in a table, which is quicker than hashing them.
    """
    import pandas as pd

    low = int(values.min())
    if (width := int(values.max()) - low + 1) > 4 * len(values):
        return pd.factorize(values)
    offsets, is_seen = values - low, np.zeros(width, bool)
    is_seen[offsets] = True
    places = offsets if is_seen.all() else (is_seen.cumsum() - 1)[offsets]
    return places, np.flatnonzero(is_seen) + low


def combine(codes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Returns a number for each row's combination of codes, in order, and one row of each."""
    import pandas as pd

    joint = codes[0]
    for more in codes[1:]:
        joint = pd.factorize(joint * (more.max() + 1) + more, sort=True)[0]
    examples = np.zeros(joint.max() + 1, int)
    examples[joint] = np.arange(len(joint))
    return joint, examples


@dataclasses.dataclass(frozen=True)
class Column:
    """A column's name and its values, which are indexed by the labels of the user's rows."""

    name: str
    values: "pd.Series"

    def row(self, position: int) -> str:
        return row_name(self.values.index, position)

    def at(self, position: int) -> Any:
        return self.values.iloc[position : position + 1].tolist()[0]

    def take(self, order: np.ndarray) -> "Column":
        return Column(self.name, self.values.iloc[order])

    def empty_cells(self) -> np.ndarray:
        """Returns which rows hold a null or only white space."""
        import pandas as pd

        is_null = np.asarray(without_stata_missing(self.values).array.isna())
        if self.values.dtype.kind not in "OU" or is_null.all():
            return is_null
        empty = is_null.copy()
        empty[~is_null] = _are_empty(pd.Index(self.values[~is_null], tupleize_cols=False))
        return empty

    def error(self, wrong: np.ndarray, rule: str) -> DataError:
        """Returns an error that names the first `wrong` row, its value and the rule it breaks."""
        row, others = int(wrong.argmax()), int(wrong.sum()) - 1
        more = f" ({others:,} more rows are like it)" if others else ""
        place = self.row(row)
        return DataError(
            f"The column {self.name!r} holds {self.at(row)!r} in {place}{more}: {rule}."
        )

    def factorize(self) -> tuple[np.ndarray, Any]:
        """Returns each row's place among the distinct values (-1 for a null), and those values."""
        import pandas as pd

        if self.values.dtype in (np.int64, np.int32):
            codes, distinct = factorize_integers(self.values.to_numpy(np.int64))
            return codes, pd.Index(distinct)
        values = self.values.astype(np.float32) if self.values.dtype == np.float16 else self.values
        values = without_stata_missing(values)
        try:
            return values.factorize()
        except (TypeError, NotImplementedError) as error:
            wrong = np.array([not isinstance(value, Hashable) for value in values])
            raise self.error(wrong, "each row must hold a single value") from error

    def distinct(self) -> tuple[np.ndarray, "pd.Index"]:
        """Returns the same as `factorize`, but refuses a missing value."""
        codes, values = self.factorize()
        missing = codes < 0
        if values.dtype.kind in "OU" and (blank := _are_empty(values)).any():
            missing |= blank[codes]
        if missing.any():
            raise self.error(missing, _MISSING)
        return codes, values

    def has_ordered_labels(self) -> bool:
        """Returns whether it is an ordered categorical with a label that is no number or blank."""
        ordered = ordered_categorical(self.values)
        labels = [] if ordered is None else ordered.categories.tolist()
        return any(to_number(label) is None and not is_unseen(label) for label in labels)

    def numbers(self, allow_missing: bool = False, count: int | None = None) -> np.ndarray:
        """Returns the values as floats. `count` is the size of their discrete state, if any.

        Single precision is kept, so that the values are compared with bounds in that precision.
        """
        if self.values.dtype.kind in "biuf":
            is_single = (
                self.values.dtype.kind == "f" and getattr(self.values.dtype, "itemsize", 8) <= 4
            )
            found = self.values.to_numpy(np.float32 if is_single else float, na_value=np.nan)
        elif self.has_ordered_labels():
            found = without_labels(self.values, f"The column {self.name!r}", count)
        else:
            codes, values = self.factorize()
            parsed = [np.nan if is_blank(value) else to_number(value) for value in values.tolist()]
            if None in parsed:
                wrong = np.append([number is None for number in parsed], False)[codes]
                raise self.error(wrong, _number_rule(self.at(int(wrong.argmax()))))
            found = np.array([*parsed, np.nan], float)[codes]
        if not allow_missing and (missing := np.isnan(found)).any():
            raise self.error(missing, _MISSING)
        return found

    def numbers_if_any(self) -> np.ndarray | None:
        """Returns the values as floats, or None unless each is a number or missing."""
        if self.values.dtype.kind not in "biuf" and not self.has_ordered_labels():
            first = without_stata_missing(self.values.iloc[:100]).dropna().tolist()
            if not all(is_blank(value) or to_number(value) is not None for value in first):
                return None
        try:
            return self.numbers(allow_missing=True)
        except DataError:
            return None


def _are_empty(labels: "pd.Index") -> np.ndarray:
    if labels.inferred_type == "string":
        return np.asarray(labels.str.strip() == "", bool)
    return np.array([isinstance(x, str) and not x.strip() for x in labels.tolist()], bool)


def _number_rule(value: Any) -> str:
    """Returns the advice for a value that should have been a number."""
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?[\d.]*\d,[\d,.]+\s*", value):
        return (
            "its comma may mark decimals or thousands. Say which when you read the file, as with "
            "decimal=',' or thousands=',' in pandas"
        )
    return "it must be a number" + f". {ORDER_THE_LABELS}" * isinstance(value, str)
