"""A user's table: finding its columns, reading their values, and naming the row at fault."""

import dataclasses
import re
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxddc._estimation.data.frames import as_vector
from jaxddc._estimation.data.text import clean_name, is_blank, to_number
from jaxddc._support.errors import DataError, suggestion

if TYPE_CHECKING:
    import pandas as pd

_MISSING = "the value is missing. Fill it in or, if it is unknown, leave the row out"


def row_name(index: "pd.Index", position: int) -> str:
    return f"row {index[position : position + 1].tolist()[0]!r}"


def stripped(labels: "pd.Index") -> "pd.Index":
    """Text without the spaces around it, and anything else as it is."""
    import pandas as pd

    if labels.inferred_type == "string":
        return labels.str.strip()
    values = [x.strip() if isinstance(x, str) else x for x in labels.tolist()]
    return pd.Index(values, dtype="object", tupleize_cols=False)


def factorize_integers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's place among the distinct values. Those of a short range need no hashing."""
    import pandas as pd

    low = int(values.min())
    if (width := int(values.max()) - low + 1) > 4 * len(values):
        return pd.factorize(values)
    offsets, is_seen = values - low, np.zeros(width, bool)
    is_seen[offsets] = True
    places = offsets if is_seen.all() else (is_seen.cumsum() - 1)[offsets]
    return places, np.flatnonzero(is_seen) + low


def combine(codes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Numbers the distinct combinations in their order, and gives one row of each."""
    import pandas as pd

    joint = codes[0]
    for more in codes[1:]:
        joint = pd.factorize(joint * (more.max() + 1) + more, sort=True)[0]
    examples = np.zeros(joint.max() + 1, int)
    examples[joint] = np.arange(len(joint))
    return joint, examples


@dataclasses.dataclass(frozen=True)
class Column:
    """Values under the labels of the user's rows."""

    name: str
    values: "pd.Series"

    def at(self, position: int) -> Any:
        return self.values.iloc[position : position + 1].tolist()[0]

    def sorted(self, order: np.ndarray) -> "Column":
        return Column(self.name, self.values.iloc[order])

    def require_complete(self) -> None:
        if (missing := np.asarray(self.values.array.isna())).any():
            raise self.error(missing, _MISSING)

    def error(self, wrong: np.ndarray, rule: str) -> DataError:
        row, others = int(wrong.argmax()), int(wrong.sum()) - 1
        more = f" ({others:,} more rows are like it)" if others else ""
        place = row_name(self.values.index, row)
        return DataError(
            f"The column {self.name!r} holds {self.at(row)!r} in {place}{more}: {rule}."
        )

    def _factorize(self) -> tuple[np.ndarray, Any]:
        import pandas as pd

        if self.values.dtype in (np.int64, np.int32):
            codes, distinct = factorize_integers(self.values.to_numpy(np.int64))
            return codes, pd.Index(distinct)
        values = self.values.astype(np.float32) if self.values.dtype == np.float16 else self.values
        try:
            return values.factorize()
        except (TypeError, NotImplementedError) as error:
            wrong = np.array([not isinstance(value, Hashable) for value in values])
            raise self.error(wrong, "each row must hold a single value") from error

    def distinct(self) -> tuple[np.ndarray, "pd.Index"]:
        """Each row's place among the distinct values, of which none may be missing."""
        codes, values = self._factorize()
        missing = codes < 0
        if values.dtype.kind in "OU" and (blank := np.asarray(stripped(values) == "")).any():
            missing |= blank[codes]
        if missing.any():
            raise self.error(missing, _MISSING)
        return codes, values

    def numbers(self, allow_missing: bool = False) -> np.ndarray:
        """Single precision is kept, so that it is compared with bounds as such."""
        if self.values.dtype.kind in "biuf":
            is_single = (
                self.values.dtype.kind == "f" and getattr(self.values.dtype, "itemsize", 8) <= 4
            )
            found = self.values.to_numpy(np.float32 if is_single else float, na_value=np.nan)
        else:
            codes, values = self._factorize()
            parsed = [np.nan if is_blank(value) else to_number(value) for value in values.tolist()]
            if None in parsed:
                wrong = np.append([number is None for number in parsed], False)[codes]
                raise self.error(wrong, _number_rule(self.at(int(wrong.argmax()))))
            found = np.array([*parsed, np.nan], float)[codes]
        if not allow_missing and (missing := np.isnan(found)).any():
            raise self.error(missing, _MISSING)
        return found

    def numbers_if_any(self) -> np.ndarray | None:
        """None, unless every value is a number or missing."""
        if self.values.dtype.kind not in "biuf":
            first = self.values.iloc[:100].dropna().tolist()
            if not all(is_blank(value) or to_number(value) is not None for value in first):
                return None
        try:
            return self.numbers(allow_missing=True)
        except DataError:
            return None


def _number_rule(value: Any) -> str:
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?[\d.]*\d,[\d,.]+\s*", value):
        return (
            "its comma may mark decimals or thousands. Say which when you read the file, as with "
            "decimal=',' or thousands=',' in pandas"
        )
    return "it must be a number"


class Table:
    """A DataFrame, and the order of its rows in the table that the user gave."""

    def __init__(self, frame: "pd.DataFrame", given: "pd.Index", order: np.ndarray | None = None):
        self._frame, self._given, self._order = frame, given, order
        texts = [label for label in frame.columns if isinstance(label, str)]
        self._labels: dict[Any, Any] = {clean_name(label): label for label in texts}
        self._labels |= {label: label for label in frame.columns}

    def __len__(self) -> int:
        return len(self._frame)

    def sorted(self, order: np.ndarray) -> "Table":
        return Table(self._frame.iloc[order], self._given, order)

    def row(self, position: int) -> str:
        return row_name(self._frame.index, position)

    def differences(self, first: int, second: int) -> list[str]:
        """The columns in which two rows differ."""
        both = self._frame.iloc[[first, second]].items()
        return [clean_name(str(n)) for n, x in both if repr(x.iloc[0]) != repr(x.iloc[1])]

    def _matches(self, name: Any) -> list[Any]:
        """Case tells single letters apart, such as a level K and its log k."""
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
        labels = [str(label) for label in self._frame.columns]
        if len(labels) == 1 and (mark := re.search(r"[;\t|, ]", labels[0].strip())):
            return f" If the file's columns are separated by {mark[0]!r}, say so when you read it."
        first_rows = self._frame.head(5).to_numpy(object).ravel()
        if any(isinstance(value, str) and clean_name(value) == name for value in first_rows):
            return " The names seem to be in a row of the data: skip the lines above them."
        if self._frame.index.nlevels > 1 and None in self._frame.index.names:
            return " To use the index, name its levels, as by data.rename_axis(['id', 'time'])."
        return ""

    def named_columns(self) -> Iterator[tuple[str, Column]]:
        return ((name, self[name]) for name in self._labels if isinstance(name, str))

    def select(self, given: Any, role: str) -> list[Column]:
        """The columns that an argument names, or the one that it is."""
        if isinstance(given, str) or given in self or (_is_label(given) and np.ndim(given) == 0):
            return [self[given]]
        if isinstance(given, list | tuple) or (hasattr(given, "nlevels") and given.nlevels == 1):
            names = list(given) if len(given) <= 10_000 else []
            are_text = all(isinstance(name, str) for name in names)
            if names and (
                (are_text and (len(names) != len(self) or names[0] in self))
                or (len(names) != len(self) and all(name in self for name in names))
            ):
                return [self[name] for name in names]
        if getattr(given, "ndim", 1) == 2 and hasattr(given, "iloc"):
            return [self._from_values(part, str(name)) for name, part in given.items()]
        return [self._from_values(given, role)]

    def _from_values(self, given: Any, role: str) -> Column:
        import pandas as pd

        if isinstance(given, pd.Series):
            given = self._aligned(given, role)
        values: Any = None if isinstance(given, Mapping) else as_vector(given, role)
        if np.ndim(values) == 2 and np.shape(values)[1] == 1:
            values = np.asarray(values)[:, 0]
        if np.shape(values) != (len(self),):
            found = f"shape {np.shape(values)}" if np.ndim(values) else type(given).__name__
            raise DataError(
                f"`{role}` must name columns, or hold one value for each of the {len(self):,} "
                f"rows, but is of {found}."
            )
        series = pd.Series(values) if self._order is None else pd.Series(values).iloc[self._order]
        return Column(role, series.set_axis(self._frame.index))

    def _aligned(self, series: "pd.Series", role: str) -> "pd.Series":
        """As in pandas, a Series is matched to rows by its labels; or by a column that it names."""
        import pandas as pd

        labels, names = series.index, list(series.index.names)
        if labels.equals(self._given) and names == list(self._given.names):
            return series
        if labels.is_unique and all(name is not None and name in self for name in names):
            keys = pd.MultiIndex.from_arrays([self[name].values for name in names])
            wanted = keys if len(names) > 1 else keys.get_level_values(0)
            wanted = wanted if self._order is None else wanted[np.argsort(self._order)]
        elif labels.equals(self._given):
            return series
        else:
            wanted = self._given if self._given.is_unique else self._given[:0]
        if labels.is_unique and len(wanted) and labels.nlevels == wanted.nlevels:
            places = labels.get_indexer(wanted)
            if (places >= 0).all():
                return series.iloc[places]
        if len(series) == len(self) and labels.equals(pd.RangeIndex(len(self))) and not names[0]:
            return series
        raise DataError(
            f"`{role}` is a Series whose index does not cover the data's rows. Give it the index "
            "of the data, or one named as the id column, or pass an array in the order of the rows."
        )


def _is_label(name: Any) -> bool:
    parts = name if isinstance(name, tuple) else (name,)
    return all(part is None or np.isscalar(part) for part in parts)
