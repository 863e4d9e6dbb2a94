"""The distinct rows of some columns."""

from collections.abc import Iterable

import numpy as np


def _codes(column: np.ndarray) -> tuple[np.ndarray, int]:
    """Returns equal numbers for equal entries, and a bound on them. Small integers need no sort."""
    if column.dtype.kind in "bi" and column.min() >= 0 and column.max() < 4 * len(column):
        return column.astype(np.int64), int(column.max()) + 1
    values, codes = np.unique(column, return_inverse=True)
    return codes, len(values)


def distinct(columns: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the number of one row of each distinct kind, and each row's kind."""
    kinds, count = np.zeros((), np.int64), 1
    for codes, width in map(_codes, columns):
        if count * width >= 2**62:
            kinds, count = _codes(kinds)
        kinds, count = kinds * width + codes, count * width
    kinds, count = _codes(kinds)
    examples = np.full(count, -1)
    examples[kinds] = np.arange(len(kinds))
    return examples[examples >= 0], (np.cumsum(examples >= 0) - 1)[kinds]
