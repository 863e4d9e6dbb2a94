"""Converts any kind of table that a user may pass into a pandas DataFrame, losing no digits."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxddc._errors import DataError
from jaxddc._jax.trees import is_traced
from jaxddc._model.categories import ordered_categorical

if TYPE_CHECKING:
    import pandas as pd


def _from_objects(values: Any) -> "pd.Series":
    """Returns values as a Series. Beside a null, pandas alone would round long integers."""
    import pandas as pd

    series = pd.Series(values)
    if series.dtype.kind == "f" and (series.abs() >= 2**53).any():
        return pd.Series(values, dtype=object)
    return series


def _from_polars(column: Any) -> Any:
    """Returns a polars column as pandas holds it, without the pyarrow that polars would need."""
    import pandas as pd

    if (ordered := ordered_categorical(column)) is not None:
        return ordered
    if type(column.dtype).__name__ in ("Struct", "List", "Array", "Int128", "UInt128"):
        return _from_objects(column.to_list())
    if column.dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone)
    return column.to_numpy()


def as_vector(values: Any, name: object) -> Any:
    """Returns one column in a form that pandas can hold, or a scalar."""
    import pandas as pd

    if isinstance(values, pd.Series):
        return values.reset_index(drop=True)
    if isinstance(values, pd.MultiIndex):
        return values.to_flat_index()
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return values
    if type(values).__module__.startswith("polars") and hasattr(values, "dtype"):
        return _from_polars(values)
    if type(values).__module__.startswith("pyarrow") and hasattr(values, "to_pandas"):
        return values.to_pandas(integer_object_nulls=True)
    if isinstance(values, list | tuple | range | np.ma.MaskedArray) and np.iterable(values):
        if isinstance(values, np.ndarray) and values.ndim > 1:
            return np.asarray(values)
        if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iu":
            integers = values.data.astype(values.dtype.newbyteorder("="))
            return pd.arrays.IntegerArray(integers, np.ma.getmaskarray(values))
        if not len(values) or not hasattr(values[0], "shape") or np.isscalar(values[0]):
            return _from_objects(values)
    if isinstance(values, Mapping):  # As DataFrame.to_dict gives them.
        return _from_objects(values).reset_index(drop=True)
    if not isinstance(values, np.ndarray) and is_traced(values):
        raise DataError(f"The column {name!r} is traced. Under jit or vmap, use estimate_arrays.")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise DataError(f"The column {name!r} must hold one value for each row.") from error
    if array.dtype.kind in "mM" and np.datetime_data(array.dtype)[0] in "YMW":
        return array.astype(f"{array.dtype.kind}8[s]")
    # pandas cannot index half precision, or the byte order of some statistical files.
    native = np.float32 if array.dtype == np.float16 else array.dtype.newbyteorder("=")
    return array.astype(native, copy=False) if array.ndim else array[()]


def _aligned(data: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """Returns the columns, with Series that have the same labels put in one order by them."""
    import pandas as pd

    series = {name: x for name, x in data.items() if isinstance(x, pd.Series)}
    labels = next((x.index for x in series.values()), None)
    if labels is None or not labels.is_unique:
        return data
    moved = {
        name: x.reindex(labels)
        for name, x in series.items()
        if len(x) == len(labels) and not x.index.equals(labels) and labels.isin(x.index).all()
    }
    return {**data, **moved}


def _from_columns(data: Mapping[Any, Any]) -> "pd.DataFrame":
    """Returns a dict of equally long columns as a DataFrame. A scalar fills its column."""
    import pandas as pd

    columns = {name: as_vector(values, name) for name, values in _aligned(data).items()}
    shapes = {name: np.shape(values) for name, values in columns.items()}
    vectors = set(shapes.values()) - {()}
    if len(vectors) > 1 or any(len(shape) > 1 for shape in vectors) or (shapes and not vectors):
        is_grid = len(vectors) == 1 and len(next(iter(vectors))) == 2
        raise DataError(
            f"The columns must be vectors of one length, but have shapes {shapes}."
            + " Arrays (individuals, periods) are for estimate_arrays." * is_grid
        )
    return pd.DataFrame(columns)


def _with_levels(data: "pd.DataFrame") -> "pd.DataFrame":
    """Returns the frame with the named levels of its index as columns too."""
    if data.columns.has_duplicates:
        raise DataError(f"The column {data.columns[data.columns.duplicated()][0]!r} appears twice.")
    levels = {
        name: data.index.get_level_values(number)
        for number, name in enumerate(data.index.names)
        if isinstance(name, str) and name not in data.columns
    }
    if not levels:
        return data
    data = data.copy(deep=False)
    for name, values in levels.items():
        data[name] = values
    return data


def as_frame(data: Any) -> "pd.DataFrame":
    """Returns a table of pandas, polars or pyarrow, a dict or a list of rows as a DataFrame."""
    import pandas as pd

    if isinstance(data, pd.DataFrame):
        return _with_levels(data)
    if isinstance(data, pd.Series) and data.name is not None:
        return _with_levels(data.to_frame())
    if hasattr(data, "collect"):
        data = data.collect()
    if hasattr(data, "get_columns"):
        data = {column.name: column for column in data.get_columns()}
    elif hasattr(data, "column_names"):
        data = {name: data[name] for name in data.column_names}
    elif isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    elif isinstance(data, list) and all(isinstance(row, dict) for row in data):
        names = dict.fromkeys(name for row in data for name in row)
        return pd.DataFrame(
            {name: _from_objects([row.get(name) for row in data]) for name in names}
        )
    if not isinstance(data, Mapping):
        advice = " Read the file first, as by pd.read_csv." * isinstance(data, str | os.PathLike)
        raise DataError(
            "A panel takes a pandas or polars DataFrame or a dict of columns, not a "
            f"{type(data).__name__}.{advice}"
        )
    return _from_columns(data)
