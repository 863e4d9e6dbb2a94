"""Numbers the rows that belong together: individuals and clusters, by one column or several."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxddc._data.column import Column, as_they_look, combine

if TYPE_CHECKING:
    import pandas as pd


class Groups(NamedTuple):
    """Each row's group, numbered in order, and the groups' labels in each column."""

    codes: np.ndarray
    labels: list["pd.Index"]

    def names(self) -> list[Any]:
        """Returns each group's label, which is a tuple if several columns name the groups."""
        parts = [labels.tolist() for labels in self.labels]
        return parts[0] if len(parts) == 1 else list(zip(*parts, strict=True))


def _as_text(label: Any) -> Any:
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    return str(label) if isinstance(label, int) else label


def _rounded(labels: "pd.Index") -> np.ndarray:
    """Returns which labels are floats so large that neighbouring whole numbers share one."""
    values = np.asarray(labels)
    if values.dtype.kind == "f":
        return np.abs(values) >= 2 ** (np.finfo(values.dtype).nmant + 1)
    if values.dtype.kind == "O" and labels.inferred_type != "string":
        return np.array([isinstance(x, float) and abs(x) >= 2**53 for x in values], bool)
    return np.zeros(len(values), bool)


def _numbered(column: Column) -> tuple[np.ndarray, "pd.Index"]:
    """Returns each row's place among a column's sorted labels, and those labels."""
    import pandas as pd

    codes, labels = column.distinct()
    if (wrong := _rounded(labels)).any():
        raise column.error(
            wrong[codes],
            "a float of that size has lost its last digits, so different ids may look alike. Read "
            "the column as text or as integers, as by pd.read_csv(file, "
            f"dtype={{{column.name!r}: str}})",
        )
    if labels.dtype.kind in "OU":
        # Files that are joined or edited hold one id as 7, 7.0, "7" and " 7".
        spellings: Any = as_they_look(labels)
        if spellings.inferred_type.startswith("mixed") and any(isinstance(x, str) for x in labels):
            spellings = pd.Index([*map(_as_text, spellings)], dtype="object", tupleize_cols=False)
        if not spellings.equals(labels) and spellings.has_duplicates:
            merged, labels = spellings.factorize()
            codes = merged[codes]
    if labels.is_monotonic_increasing:
        return codes, labels
    try:
        order = labels.argsort()
    except (TypeError, ValueError):
        return codes, labels
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    return ranks[codes], labels[order]


def group(columns: list[Column]) -> Groups:
    """Returns the groups of rows that agree in all of some columns."""
    parts = [_numbered(column) for column in columns]
    if len(parts) == 1:
        return Groups(parts[0][0], [parts[0][1]])
    codes, examples = combine([codes for codes, _ in parts])
    return Groups(codes, [labels[own[examples]] for own, labels in parts])
