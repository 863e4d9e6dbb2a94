"""The length of a step, as users state it and as messages name it."""

import datetime
import math
import re
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxddc._errors import DataError, suggestion

DAY = 86_400.0
WEEK = 7 * DAY
YEAR = 365.2425 * DAY
MONTH, QUARTER = YEAR / 12, YEAR / 4

SECONDS = {
    "year": YEAR,
    "half-year": YEAR / 2,
    "quarter": QUARTER,
    "month": MONTH,
    "week": WEEK,
    "day": DAY,
    "hour": 3600.0,
    "minute": 60.0,
    "second": 1.0,
}


class TimeStep(NamedTuple):
    """The length of a step: so many of the time column's own units, or of a named unit."""

    size: float
    unit: Literal["own", "second", "business day", "wave"] = "own"

    def __str__(self) -> str:
        size, unit = self.size, str(self.unit)
        if unit == "own":
            return f"{size:.10g}" if size == round(size) else f"{size:.4g}"
        if unit == "second":
            whole = (name for name, length in SECONDS.items() if _is_whole(size / length))
            unit = next(whole, "day" if size > DAY else "second")
            size /= SECONDS[unit]
        return f"{size:g} {unit}" + ("" if math.isclose(size, 1) else "s")

    @property
    def argument(self) -> str:
        """How to state this step in a call."""
        return f"step={self}" if self.unit == "own" else f"step='{self}'"


def _is_whole(count: float) -> bool:
    return count > 0.5 and abs(count - round(count)) < 1e-7


def familiar(seconds: float, tolerance: float) -> float | None:
    """Returns the length of the calendar or the clock that is close to this one, if any."""
    years = max(round(seconds / YEAR), 1) * YEAR
    lengths = [years, *SECONDS.values(), 2 * WEEK, 2 * MONTH, 4 * MONTH, 18 * MONTH]
    return next((each for each in lengths if abs(seconds / each - 1) <= tolerance), None)


def _from_words(words: str) -> TimeStep:
    """Returns the step that "2", "2 years", "wave" or a frequency of pandas such as "QS" states."""
    from pandas.tseries.frequencies import to_offset

    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)?\s*(.*)", words.strip(), re.S)
    assert match
    count, unit = float(match[1] or 1), match[2].lower().removesuffix("s")
    if match[1] and not match[2]:
        return TimeStep(count)
    if unit in SECONDS:
        return TimeStep(count * SECONDS[unit], "second")
    if unit == "business day":
        return TimeStep(count, "business day")
    if unit == "wave":
        return TimeStep(count, "wave")
    try:
        return _from_offset(to_offset(words))
    except ValueError:
        advice = suggestion(unit, [*SECONDS, "business day", "wave"])
        raise DataError(f"`step` is {words!r}, whose unit is unknown; {advice}") from None


def _from_offset(offset: Any) -> TimeStep:
    """Returns the length of an offset of pandas, on average where months or years differ."""
    import pandas as pd

    if type(offset) is pd.offsets.BusinessDay:
        return TimeStep(offset.n, "business day")
    if type(offset) is pd.DateOffset:
        lengths = (n * SECONDS.get(unit[:-1], math.nan) for unit, n in offset.kwds.items())
        return TimeStep(offset.n * (sum(lengths) if offset.kwds else DAY), "second")
    start = offset.rollforward(pd.Timestamp("2000-01-01"))
    mean = (start + 48 * offset.base - start) / pd.Timedelta(seconds=48)
    # Other lengths, such as that of a business hour, are not the same from one step to the next.
    return TimeStep(offset.n * (familiar(mean, 0.01) or (mean if mean < 1 else math.nan)), "second")


def read_step(given: Any) -> TimeStep:
    """Returns the step that a user gave as a number, as text, as a timedelta or as an offset."""
    import pandas as pd

    step = TimeStep(math.nan)
    if isinstance(given, str):
        step = _from_words(given)
    elif isinstance(given, pd.offsets.BaseOffset):
        step = _from_offset(given)
    elif isinstance(given, datetime.timedelta):
        step = TimeStep(given.total_seconds(), "second")
    elif isinstance(given, np.timedelta64):
        step = TimeStep(float(given.astype("m8[us]").astype(np.int64)) / 1e6, "second")
    elif np.isscalar(given) or getattr(given, "shape", None) == ():
        step = (
            TimeStep(float(number)) if (number := np.asarray(given)).dtype.kind in "iuf" else step
        )
    if not 0 < step.size < math.inf:
        raise DataError(
            "`step` must be a positive number, a length such as 'month' or '30 days', or 'wave', "
            f"not {given!r}."
        )
    return step
