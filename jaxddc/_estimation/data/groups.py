"""Rows that belong together: individuals and clusters, named by one column or several."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxddc._estimation.data.table import Column, combine

if TYPE_CHECKING:
    import pandas as pd


class Groups(NamedTuple):
    """Each row's group, numbered in order, and the groups' labels in each column."""

    codes: np.ndarray
    labels: list["pd.Index"]

    def names(self) -> list[Any]:
        parts = [labels.tolist() for labels in self.labels]
        return parts[0] if len(parts) == 1 else list(zip(*parts, strict=True))


def _spelling(label: Any) -> Any:
    """Files that are joined or edited hold one id as 7, 7.0, "7" and " 7"."""
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    return str(label).strip() if isinstance(label, str | int) else label


def _numbered(column: Column) -> tuple[np.ndarray, "pd.Index"]:
    import pandas as pd

    codes, labels = column.distinct()
    if labels.dtype.kind in "OU":
        spellings = pd.Index([*map(_spelling, labels.tolist())], object, tupleize_cols=False)
        if spellings.has_duplicates:
            merged, labels = spellings.factorize()
            codes = merged[codes]
    try:
        order = labels.argsort()
    except TypeError:
        return codes, labels
    return np.argsort(order)[codes], labels[order]


def group(columns: list[Column]) -> Groups:
    parts = [_numbered(column) for column in columns]
    codes, examples = combine([codes for codes, _ in parts])
    return Groups(codes, [labels[own[examples]] for own, labels in parts])
