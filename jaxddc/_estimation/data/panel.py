"""Panel data, read as people keep it and checked against a model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxddc._model.model import Model, domains
from jaxddc._model.states import PERIOD, Discrete, describe_domain, misfits
from jaxddc._support.errors import DataError, suggestion

if TYPE_CHECKING:
    import pandas as pd


def _as_frame(data: Any) -> "pd.DataFrame":
    import pandas as pd

    if isinstance(data, pd.DataFrame):
        if data.columns.has_duplicates:
            raise DataError(
                f"The column {data.columns[data.columns.duplicated()][0]!r} appears twice."
            )
        levels = [
            name for name in data.index.names if isinstance(name, str) and name not in data.columns
        ]
        return (
            data.assign(**{name: data.index.get_level_values(name) for name in levels})
            if levels
            else data
        )
    if hasattr(data, "collect"):
        data = data.collect()
    if hasattr(data, "get_columns"):  # polars, without needing pyarrow
        data = {column.name: column.to_numpy() for column in data.get_columns()}
    if not isinstance(data, Mapping):
        raise DataError(
            f"A panel takes a pandas or polars DataFrame or a dict, not a {type(data).__name__}."
        )
    columns = {
        name: values.reset_index(drop=True)
        if isinstance(values, pd.Series)
        else values
        if isinstance(values, list | pd.Index | pd.Categorical)
        else np.asarray(values)
        for name, values in data.items()
    }
    shapes = {name: np.shape(values) for name, values in columns.items()}
    if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise DataError(f"The columns must be vectors of one length, but have shapes {shapes}.")
    return pd.DataFrame(columns)


def _as_ticks(time: "pd.Series") -> np.ndarray:
    """Time as numbers that advance evenly: months for monthly or coarser dates."""
    import pandas as pd

    if isinstance(time.dtype, pd.CategoricalDtype):
        if time.cat.ordered and pd.api.types.is_string_dtype(time.cat.categories):
            return time.cat.codes.to_numpy(float)
        time = time.astype(time.cat.categories.dtype)
    if isinstance(time.dtype, pd.PeriodDtype):
        return time.astype("int64").to_numpy(float)
    if pd.api.types.is_timedelta64_dtype(time):
        return time.dt.total_seconds().to_numpy()
    if not pd.api.types.is_datetime64_any_dtype(time):
        try:
            return pd.to_numeric(time).to_numpy(float)
        except (TypeError, ValueError):
            try:
                time = pd.to_datetime(time, format="ISO8601")
            except (TypeError, ValueError) as error:
                raise DataError(
                    f"The time column {time.name!r} holds values such as {time.iloc[0]!r}, whose "
                    "order is unclear. Convert it to numbers, dates or pandas periods."
                ) from error
    time = time.dt.tz_localize(None)
    months, distinct = (12 * time.dt.year + time.dt.month).to_numpy(float), time.drop_duplicates()
    if len(distinct) < 2 or distinct.sort_values().diff().min() >= pd.Timedelta(days=28):
        weekly = (
            distinct.sort_values().diff().dropna() % pd.Timedelta(days=7) == pd.Timedelta(0)
        ).all()
        if distinct.dt.day.nunique() == 1 or distinct.dt.is_month_end.all() or not weekly:
            return months
    return (time - time.min()).dt.total_seconds().to_numpy()


class Panel:
    """Observed choices, with one row for each individual and time, and states in columns by name.

    Rows may come in any order, and individuals may have different lengths and gaps. Two rows are
    consecutive if their times differ by the smallest step found within any individual.

    Args:
        data: A pandas or polars DataFrame, or a dict of columns. Named index levels count as
            columns.
        id: The column that identifies individuals.
        time: The column of numbers, dates or periods that orders an individual's rows.
        choice: The column of choices: their names, or their indices from 0.
        weight: An optional column of weights.
    """

    def __init__(
        self,
        data: Any,
        id: str = "id",
        time: str = "time",
        choice: str = "choice",
        weight: str | None = None,
    ) -> None:
        import pandas as pd

        self._frame, self._choice = _as_frame(data), choice
        if not len(self._frame):
            raise DataError("The panel is empty: it has no rows.")
        ids, _, times = self._complete(id), self._complete(choice), self._complete(time)
        try:
            individuals, self._ids = pd.factorize(ids, sort=True)
        except TypeError:
            individuals, self._ids = pd.factorize(ids)
        self._ids, ticks = self._ids.rename(id), _as_ticks(times)
        order = np.lexsort((ticks, individuals))
        self._frame, self._individuals = self._frame.iloc[order], individuals[order]

        same, steps = np.diff(self._individuals) == 0, np.diff(ticks[order])
        if (repeated := same & (steps == 0)).any():
            row = int(repeated.argmax())
            raise DataError(
                f"Duplicate rows: {self._row(row)} and {self._row(row + 1)} both have {id} = "
                f"{self._frame[id].iloc[row]} and {time} = {self._frame[time].iloc[row]}. Keep one."
            )
        step = steps[same].min() if same.any() else np.inf
        self._has_next = np.append(same & (steps <= step * (1 + 1e-6)), False)
        first_ticks = ticks[order][np.flatnonzero(np.append(True, ~same))]
        self._elapsed = np.rint((ticks[order] - first_ticks[self._individuals]) / step).astype(int)
        self._weights = np.ones(len(self)) if weight is None else self._numbers(weight)
        if (wrong := ~((self._weights >= 0) & np.isfinite(self._weights))).any():
            raise self._error(str(weight), wrong, "weights must be finite and not negative")
        if not self._weights.any():
            raise DataError(f"The panel is empty: every weight in {weight!r} is zero.")

    def __len__(self) -> int:
        return len(self._frame)

    def __repr__(self) -> str:
        return (
            f"Panel({len(self):,} rows, {len(self._ids):,} individuals, choice in {self._choice!r})"
        )

    def _row(self, position: int) -> str:
        return f"row {self._frame.index[position : position + 1].tolist()[0]!r}"

    def _error(self, name: str, wrong: np.ndarray, rule: str) -> DataError:
        row, others = int(wrong.argmax()), int(wrong.sum()) - 1
        value = self._frame[name].iloc[row : row + 1].tolist()[0]
        more = f" ({others:,} more rows are like it)" if others else ""
        return DataError(f"The column {name!r} holds {value!r} in {self._row(row)}{more}: {rule}.")

    def _column(self, name: str) -> "pd.Series":
        if name not in self._frame.columns:
            raise DataError(
                f"The data have no column {name!r}; {suggestion(name, self._frame.columns)}"
            )
        return self._frame[name]

    def _complete(self, name: str) -> "pd.Series":
        column = self._column(name)
        if (missing := np.asarray(column.array.isna())).any():
            raise self._error(name, missing, "the value is missing. Drop or fill such rows")
        return column

    def _numbers(self, name: str, allow_missing: bool = False) -> np.ndarray:
        import pandas as pd

        column = self._column(name) if allow_missing else self._complete(name)
        if column.dtype.kind not in "biuf":
            converted = pd.to_numeric(column.astype(object), errors="coerce")
            if (wrong := (converted.isna() & column.notna()).to_numpy()).any():
                raise self._error(name, wrong, "it must be a number")
            column = converted
        return column.to_numpy(np.float32 if column.dtype == np.float32 else float, na_value=np.nan)

    def _numeric_columns(self) -> tuple[tuple[str, bool], ...]:
        """The columns that a user's function may read, and whether each holds only integers."""
        found = []
        for name, column in self._frame.items():
            if isinstance(name, str) and column.dtype.kind in "biuf":
                values = column.to_numpy(float, na_value=np.nan)
                found.append(
                    (name, bool(((values == np.floor(values)) & (np.abs(values) < 2**31)).all()))
                )
        return tuple(found)

    def _states(self, model: Model) -> dict[str, np.ndarray]:
        states = {}
        for name, domain in domains(model).items():
            if name == PERIOD and model.horizon is not None and name not in self._frame.columns:
                raise DataError(
                    "A model with a horizon needs a column 'period' that counts from 0."
                )
            values = self._numbers(name)
            if (wrong := misfits(domain, values)).any():
                rule = f"that is out of bounds, as the state must be {describe_domain(domain)}"
                raise self._error(name, wrong, rule + ". Recode the data or widen the state")
            states[name] = values.astype(int if isinstance(domain, Discrete) else float)
        return states

    def _choices(self, model: Model) -> np.ndarray:
        column, names = self._frame[self._choice], list(model.choices)
        if column.dtype.kind not in "biuf":
            values = column.astype(object)
            if any(isinstance(value, str) for value in values.unique()):
                indices = values.map({name: i for i, name in enumerate(names)}).to_numpy(float)
                if (wrong := np.isnan(indices)).any():
                    raise self._error(self._choice, wrong, f"the model's choices are {names}")
                return indices.astype(int)
        indices = self._numbers(self._choice)
        if (wrong := misfits(Discrete(len(names)), indices)).any():
            rule = f"choices are coded 0 to {len(names) - 1}, or by the names {names}"
            if indices.min() >= 1 and indices.max() == len(names):
                rule += f". These seem to run from 1 to {len(names)}: subtract 1"
            raise self._error(self._choice, wrong, rule)
        return indices.astype(int)
