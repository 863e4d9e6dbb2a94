"""Reads labelled values as numbers: ordered categoricals, and Stata's labels and missing values."""

import contextlib
import itertools
import math
import sys
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxddc._errors import DataError

if TYPE_CHECKING:
    import pandas as pd

ORDER_THE_LABELS = (
    "Recode labels as numbers, or give them an order, as by "
    "pd.Categorical(values, categories=['no', 'yes'], ordered=True)"
)


def without_stata_missing(values: Any) -> Any:
    """Puts NaN for the objects that `pd.read_stata(convert_missing=True)` leaves in a column."""
    if getattr(getattr(values, "dtype", None), "name", None) != "object":
        return values
    from pandas.io.stata import StataMissingValue  # type: ignore[attr-defined]

    array = np.asarray(values)
    if StataMissingValue not in set(map(type, array.flat)):
        return values
    is_missing = np.vectorize(lambda x: isinstance(x, StataMissingValue))(array)
    return (
        values.mask(is_missing) if hasattr(values, "mask") else np.where(is_missing, np.nan, array)
    )


def ordered_categorical(values: Any) -> "pd.Categorical | None":
    """Returns an ordered categorical of pandas, polars or pyarrow as pandas's, or else None."""
    dtype = getattr(values, "dtype", None)
    if type(dtype).__name__ == "Enum":
        import pandas as pd

        codes = values.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, values.dtype.categories.to_list(), ordered=True)
    if getattr(dtype, "ordered", False):
        return getattr(values, "array", values)
    if getattr(getattr(dtype, "pyarrow_dtype", None), "ordered", False):
        values = sys.modules["pyarrow"].array(values)
    if getattr(getattr(values, "type", None), "ordered", False):
        return values.to_pandas().array
    return None


def _number(label: Any) -> float:
    with contextlib.suppress(TypeError, ValueError):
        return math.nan if "_" in str(label) else float(label)
    return math.nan


def _codes_of(labels: list[Any], count: int | None) -> Float[np.ndarray, " labels"]:
    """Returns the number that each label stands for, or NaN if the labels leave it open.

    A label that is a number stands for itself. The others take the whole numbers between their
    neighbours, if there are just enough of those. The first code is 0 and the last `count - 1`.
    """
    codes, places = np.array([_number(label) for label in labels]), np.arange(len(labels))
    is_number = ~np.isnan(codes)
    if is_number.all():
        return codes
    if count == len(labels) and all(isinstance(label, str) for label in labels):
        return places.astype(float)  # Such as "1", "2" and "3 or more".
    if count is None:
        # Stata drops the labels that do not occur, so a single one could stand for any code.
        is_counted = len(labels) > 1 and (codes == places)[is_number].all()
        return places.astype(float) if is_counted else codes
    known = [(-1, -1), *zip(places[is_number], codes[is_number], strict=True), (len(labels), count)]
    for (start, low), (end, high) in itertools.pairwise(known):
        if end - start == high - low:
            codes[start + 1 : end] = np.arange(low + 1, high)
    return codes


def without_labels(values: Any, what: str, count: int | None = None) -> Any:
    """Returns the codes of an ordered categorical, with NaN where it is missing.

    Other values pass through. `what` names the values in an error, and `count` is the size of the
    discrete state that they are.
    """
    if (ordered := ordered_categorical(values)) is None:
        return without_stata_missing(values)
    labels = ordered.categories.tolist()
    codes = np.append(_codes_of(labels, count), np.nan)[ordered.codes]
    if (unknown := np.isnan(codes) & (ordered.codes >= 0)).any():
        shown = ", ".join(map(repr, labels[:8])) + ", ..." * (len(labels) > 8)
        wanted = "" if count is None else f" for {count:,} values"
        raise DataError(
            f"{what} has {len(labels):,} ordered categories ({shown}){wanted}, which do not tell "
            f"what number {labels[ordered.codes[unknown.argmax()]]!r} stands for. List one "
            "category for each value from 0, as by .cat.set_categories, or pass the numbers "
            "themselves, as pd.read_stata(file, convert_categoricals=False) gives them."
        )
    return codes
