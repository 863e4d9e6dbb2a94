"""Turns the columns that hold time, whatever their types, into distinct times on a scale."""

import dataclasses
import decimal
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxddc._data.column import Column, combine
from jaxddc._data.time.codes import (
    are_whole,
    are_years,
    from_numbers,
    may_pass_2000,
    parse_dates,
    parts_of_years,
)
from jaxddc._data.time.labels import from_dates, from_labels, month_numbers
from jaxddc._data.time.scales import Dates, Durations, MonthNames, PlainNumbers, Ranks, Times
from jaxddc._data.time.step import DAY, MONTH, SECONDS, familiar
from jaxddc._errors import DataError

if TYPE_CHECKING:
    import pandas as pd

_PER_YEAR = {"half": 2, "semester": 2, "quarter": 4, "qtr": 4, "month": 12, "week": 52}
_SHORT_NAMES = {"q": 4, "m": 12, "mm": 12, "mo": 12, "mon": 12, "wk": 52}


def _from_periods(periods: "pd.PeriodIndex") -> Times:
    """Returns pandas periods as the dates on which they begin."""
    ordinals = np.array([period.ordinal for period in periods])
    try:
        starts = periods.to_timestamp()
        length = ((periods[0] + 1).start_time - starts[0]).total_seconds()
    except (ValueError, OverflowError):  # Beyond the years that pandas has dates for.
        return Times(ordinals, [PlainNumbers("periods", ordinals)])
    unit = DAY if periods.freqstr == "B" else familiar(length, 0.1) or length
    return Times(ordinals, from_dates(starts, unit).scales)


def _whole_numbers(labels: list[Any]) -> list[Any]:
    """Returns whole decimals as integers, counted from the least if NumPy cannot hold them."""
    if not all(isinstance(x, int | decimal.Decimal) and x == int(x) for x in labels):
        return labels
    origin = int(min(labels)) if max(map(abs, labels)) >= 2**63 else 0
    return [int(label) - origin for label in labels]


def _from_values(values: "pd.Index") -> Times | None:
    """Returns the times that a column's distinct values stand for, or None if that is unclear."""
    import pandas as pd

    if not isinstance(values, pd.DatetimeIndex | pd.PeriodIndex) and (
        values.dtype == object or not isinstance(values.dtype, np.dtype)
    ):
        values = pd.Index(_whole_numbers(values.tolist()), tupleize_cols=False)
    if isinstance(values, pd.PeriodIndex):
        return _from_periods(values)
    if isinstance(values, pd.DatetimeIndex):
        return from_dates(values)
    if isinstance(values, pd.TimedeltaIndex):
        seconds = values.total_seconds().to_numpy()
        return Times(values.to_numpy(), [Durations("durations", seconds)])
    if values.dtype.kind in "biuf":
        return from_numbers(values.to_numpy(int if values.dtype.kind == "b" else None))
    texts = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values]
    return from_labels(texts)


def _from_ordered(values: "pd.CategoricalIndex", spelt: Times | None) -> Times:
    """Returns the times of an ordered categorical, given the times that its labels spell, if any.

    What the labels spell shows gaps that their order cannot, so it is preferred. If the user's
    order contradicts it, and is not merely alphabetical, that order stands.
    """
    categories = values.categories.tolist()
    if spelt and (
        (np.diff(spelt.keys[np.argsort(values.codes)]) > 0).all()
        or categories == sorted(categories, key=str)
        or values.categories.dtype.kind in "iufM"
    ):
        return spelt
    if (months := month_numbers([str(label) for label in categories])) is not None:
        # As in a school year, which runs on past December.
        counted = (np.diff(months, prepend=months[0]) % 12).cumsum()[values.codes]
        return Times(counted, [PlainNumbers("months", counted, MONTH)])
    ranks = values.codes.astype(float)
    return Times(ranks, [Ranks("ordered categories", ranks)])


def _unclear(column: Column, values: "pd.Index") -> DataError:
    """Returns the error for times that cannot be read. It names an odd value if there is one."""
    import pandas as pd

    advice = (
        "Convert it to numbers, to an ordered categorical, or to dates in the format that you "
        "know it has, as by pd.to_datetime(..., format='%d/%m/%Y')"
    )
    texts = pd.Index([str(value) for value in values])
    parsed = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    is_date = np.asarray(parsed.notna())
    if len(values) > is_date.sum() > len(values) / 2:
        return column.error(column.values.isin(values[~is_date]).to_numpy(bool), "that is no date")
    shapes = texts.str.replace(r"\d+", "0", regex=True).to_numpy(object)
    kinds, counts = np.unique(shapes, return_counts=True)
    usual = shapes == kinds[counts.argmax()]
    if 1 < usual.sum() < len(values) and _from_values(values[usual]):
        wrong = column.values.isin(values[~usual]).to_numpy(bool)
        return column.error(wrong, f"it is not written as {values[usual][0]!r} is. {advice}")
    return DataError(
        f"The time column {column.name!r} holds values such as {values[:3].tolist()}, whose "
        f"order is unclear. {advice}."
    )


def _decode_one(column: Column) -> tuple[np.ndarray, Times, "pd.Index"]:
    """Returns each row's place among a column's distinct values, their times, and the values."""
    import pandas as pd

    codes, values = column.distinct()
    may_be_infinite = values.dtype.kind == "f" or values.dtype == object
    if may_be_infinite and (wrong := values.isin([np.inf, -np.inf])).any():
        raise column.error(wrong[codes], "a time must be finite")
    if isinstance(values, pd.CategoricalIndex):
        times = _from_values(values.categories[values.codes])
        times = _from_ordered(values, times) if values.ordered else times
    else:
        times = _from_values(values)
    if times is None:
        raise _unclear(column, values)
    if type(times.scales[0]) is PlainNumbers and may_pass_2000(times.keys.astype(float)):
        raise DataError(
            f"The time column {column.name!r} holds numbers near 0 and near 99, and none for long "
            "between them, so its order is unclear. If these are years, give them four digits. If "
            "they run from 0 to 99, add 100 to them."
        )
    return codes, times, values


def _per_year(name: str, parts: np.ndarray) -> int | None:
    """Returns how many parts a year has, by the column's name or else by the parts' range."""
    named = (count for word, count in _PER_YEAR.items() if word in name.lower())
    ends = {(1, 4): 4, (1, 12): 12, (0, 11): 12, (1, 52): 52, (1, 53): 52}
    return next(named, _SHORT_NAMES.get(name.lower()) or ends.get((parts.min(), parts.max())))


def _from_fields(fields: dict[str, Any], dated: dict[str, Dates]) -> Dates | None:
    """Returns the dates that several columns make, or None if they make none.

    They may be a year with its part, a year with its month and day, or a date with its hour.
    """
    if len(dated) == 1 and len(fields) == 1 and "hour" in (name := next(iter(fields))).lower():
        return Dates("dates", next(iter(dated.values())).positions + SECONDS["hour"] * fields[name])
    is_year = (n for n, x in fields.items() if are_years(x) or n.lower() in ("year", "yr"))
    if dated or (year := next(is_year, None)) is None:
        return None
    others = sorted(set(fields) - {year}, key=lambda n: ("day" in n.lower(), list(fields).index(n)))
    years, parts = fields[year], fields[others[0]]
    if len(others) == 1 and (per_year := _per_year(others[0], parts)):
        return parts_of_years(years, parts, per_year)
    if len(others) == 1 and others[0].lower() in ("day", "doy", "dayofyear", "day_of_year"):
        first = (years - 1970).astype("M8[Y]").astype("M8[s]").astype(float)
        return Dates("dates", first + (parts - 1) * DAY, DAY)
    if len(others) == 2:
        # pandas has no dates in the first centuries, and the calendar repeats every 400 years.
        shifted = years if are_years(years) else years + 2000
        texts = map("{}-{}-{}".format, shifted, parts, fields[others[1]])
        if (seconds := parse_dates(texts, "%Y-%m-%d")) is not None:
            return Dates("dates", seconds, DAY)
    return None


def _as_digits(keys: dict[str, np.ndarray]) -> PlainNumbers:
    """Returns columns as the digits of a counter, each of which runs through its own range."""
    names = sorted(keys, key=lambda name: not are_years(keys[name]))
    positions, ranges = np.zeros(len(keys[names[0]])), []
    for name in names:
        digits = keys[name] - keys[name].min()
        positions = positions * (digits.max() + 1) + digits
        ranges.append(f"{digits.max() + 1:g} values of {name!r}")
    assumption = f"Each {names[0]!r} was taken to have {' of '.join(ranges[:0:-1])}."
    wraps = sum(np.ptp(digits) > 0 for digits in keys.values()) > 1
    return PlainNumbers("a counter", positions, assumption=assumption if wraps else None)


def _decode_several(columns: list[Column]) -> tuple[np.ndarray, Times]:
    """Returns `decode` for several columns: as dates if they make some, or else as a counter."""
    decoded = [_decode_one(column) for column in columns]
    codes, examples = combine([codes for codes, _, _ in decoded])
    fields, dated, keys = {}, {}, {}
    for column, (own, times, values) in zip(columns, decoded, strict=True):
        name, scale, picked = column.name, times.scales[0], own[examples]
        months = month_numbers([str(value) for value in values])
        numbers = times.keys if months is None else months
        if isinstance(scale, Dates) and months is None:
            dated[name] = Dates("dates", scale.positions[picked])
        elif isinstance(scale, PlainNumbers | Ranks) and are_whole(numbers.astype(float)):
            fields[name] = keys[name] = np.rint(numbers[picked].astype(float)).astype(np.int64)
            if months is not None and "month" not in name.lower():
                fields[f"{name} month"] = fields.pop(name)
            continue
        keys[name] = np.unique(times.keys, return_inverse=True)[1][picked]
    is_complete = len(fields) + len(dated) == len(columns)
    joined = (is_complete and _from_fields(fields, dated)) or _as_digits(keys)
    return codes, Times(joined.positions, [joined])


def _passes_new_year(months: np.ndarray, individuals: np.ndarray) -> bool:
    """Returns whether months that have no year seem to run from one year into the next.

    They do if they cluster around the new year, or if the rows list January after December.
    """
    seen = np.unique(months)
    if seen[0] > 1 or seen[-1] < 12:
        return False
    order = np.argsort(individuals, kind="stable")
    wraps = (np.diff(months[order]) == -11) & (np.diff(individuals[order]) == 0)
    return bool(np.diff(seen).max() > 2 or 2 * wraps.sum() > (months == 12).sum())


def decode(columns: list[Column], individuals: np.ndarray) -> tuple[np.ndarray, Times]:
    """Returns each row's place among the distinct times, and what those times are."""
    if len(columns) > 1:
        return _decode_several(columns)
    codes, times, _ = _decode_one(columns[0])
    scale = times.scales[0]
    if isinstance(scale, MonthNames) and _passes_new_year(times.keys[codes], individuals):
        assumption = (
            "The months were taken to lie in one calendar year. If they do not, add a column of "
            "years to `time`, or make them an ordered categorical."
        )
        times = Times(times.keys, [dataclasses.replace(scale, assumption=assumption)])
    return codes, times
