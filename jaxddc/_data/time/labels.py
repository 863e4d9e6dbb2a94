"""Text as times: dates, quarters, names of months and numbered waves."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxddc._data.text import fold
from jaxddc._data.time.codes import (
    days_either_way,
    four_digit_years,
    from_numbers,
    parts_of_years,
)
from jaxddc._data.time.dates import Dates
from jaxddc._data.time.scales import MonthNames, Times
from jaxddc._data.time.step import MONTH

if TYPE_CHECKING:
    import pandas as pd

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for length in (3, 4, 9)
}
_YEAR, _GAP = r"(?:fy ?)?(?P<year>\d{4})", r"[-_/:., ]*"
_MARKS = {2: "h|s|half|semester", 4: "q|qtr|quarter", 12: "m|month", 52: "w|wk|week"}
_ZONE = re.compile(r"(?<=:\d\d)(\.\d+)? ?(z|utc|[+-]\d\d(:?\d\d)?)$", re.I)
_Fields = dict[str, list[str]]


def from_dates(dates: "pd.DatetimeIndex", unit: float | None = None) -> Times:
    def seconds(naive: "pd.DatetimeIndex") -> np.ndarray:
        return (naive.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")

    universal = None if dates.tz is None else seconds(dates.tz_convert(None))
    scale = Dates("dates", seconds(dates.tz_localize(None)), unit, universal)
    return Times(dates.to_numpy(np.int64), [scale])


def _of(scale: Dates | None) -> Times | None:
    return None if scale is None else Times(scale.positions, [scale])


def _fields(pattern: str, labels: list[str]) -> _Fields | None:
    """The named groups of the pattern, if every label matches it."""
    compiled, matches = re.compile(pattern), []
    for label in labels:
        if not (match := compiled.fullmatch(label)):
            return None
        matches.append(match)
    return {name: [match[name] for match in matches] for name in compiled.groupindex}


def _integers(digits: list[str]) -> np.ndarray:
    return np.array([int(each) for each in digits])


def _years(digits: list[str]) -> np.ndarray:
    return four_digit_years(_integers(digits))


def month_numbers(names: list[str]) -> np.ndarray | None:
    numbers = [_MONTHS.get(name.strip(" .").lower(), 0) for name in names]
    return np.array(numbers) if all(numbers) else None


def _numerals(labels: list[str], column: str) -> Times | None:
    import pandas as pd

    if found := _fields(rf"{_YEAR}\.(?P<month>[1-9]|1[012])", labels):
        months = set(_integers(found["month"]).tolist())
        if 10 in months or (max(months) > 10 and months & set(range(2, 10))):
            return None  # As numbers, 1980.10 and 1980.11 would come before 1980.2.
    try:
        values = np.asarray(pd.to_numeric(labels))
    except ValueError:
        return None
    are_numbers = values.dtype.kind in "iuf" and np.isfinite(values).all()
    return from_numbers(values, column) if are_numbers else None


def _spans_of_years(labels: list[str], column: str) -> Times | None:
    """2019/20 or 2019-2020."""
    if found := _fields(rf"{_YEAR} ?[-/\u2013] ?(?P<end>\d\d|\d{{4}})", labels):
        years, ends = _integers(found["year"]), _integers(found["end"])
        if ((ends - years) % 100 == 1).all() or (ends > 1000).all():
            return from_numbers(years, column)
    return None


def _marked_parts(labels: list[str], column: str) -> Times | None:
    """2020Q1, Q1 2020, 1Q20, 2020m1 or 2020-W05."""
    for per_year, marks in _MARKS.items():
        mark, part, short = f"(?:{marks})", r"(?P<part>\d\d?)", r"(?P<year>\d\d)"
        for pattern in (
            f"{_YEAR}{_GAP}{mark}{_GAP}{part}",
            f"{mark}{_GAP}{part}{_GAP}{_YEAR}",
            f"{part}{mark}{_GAP}{_YEAR}",
            f"{mark}{part}[-/ ']+{short}",
            rf"(?P<part>\d)q{short}" if per_year == 4 else "",
            rf"{short}q(?P<part>\d)" if per_year == 4 else "",
        ):
            if pattern and (found := _fields(pattern, labels)):
                years, parts = _years(found["year"]), _integers(found["part"])
                if scale := parts_of_years(years, parts, per_year):
                    return _of(scale)
    return None


def _unmarked_parts(labels: list[str], column: str) -> Times | None:
    """2020-01 or 1/2020, which are read as 202001 is."""
    part = r"(?P<part>\d\d?)"
    found = _fields(rf"{_YEAR}[-_/:. ]{part}", labels) or _fields(rf"{part}[-/. ]{_YEAR}", labels)
    if not found:
        return None
    codes = 100 * _integers(found["year"]) + _integers(found["part"])
    times = from_numbers(codes, column)
    return times if isinstance(times.scales[0], Dates) else None


def _named_months(labels: list[str], column: str) -> Times | None:
    """Jan, January 2020, 2020-Jan or Jan-20."""
    if (months := month_numbers(labels)) is not None:
        return Times(months, [MonthNames("months", months, MONTH)])
    name = r"(?P<month>[a-z]+)"
    found = _fields(f"{name}{_GAP}{_YEAR}", labels) or _fields(f"{_YEAR}{_GAP}{name}", labels)
    if not found and (found := _fields(rf"{name}(?:-| ?')?(?P<year>\d\d)", labels)):
        years = np.unique(_years(found["year"]))
        if (np.diff(years) > 1).any() or set(range(1, 29)) <= set(years % 100):
            return None  # These may be days.
    if not found or (months := month_numbers(found["month"])) is None:
        return None
    return _of(parts_of_years(_years(found["year"]), months, 12))


def _parse(labels: list[str], form: str) -> Times | None:
    import pandas as pd

    try:
        dates = pd.to_datetime(labels, format=form, utc=True)
        if not _ZONE.search(labels[0]):
            return None if dates.hasnans else from_dates(dates.tz_convert(None))
        local = pd.to_datetime([_ZONE.sub(r"\1", label) for label in labels], format=form)
    except (ValueError, OverflowError):
        return None
    (keys, (universal,)), (_, (wall,)) = from_dates(dates), from_dates(local)
    return Times(keys, [Dates("dates", wall.positions, None, universal.positions)])


def _spelt_dates(labels: list[str], column: str) -> Times | None:
    """Dates that begin with the year or name their month."""
    if re.match(r"\d{4}", labels[0]) and (found := _parse([*map(str.upper, labels)], "ISO8601")):
        return found
    month, day = "(?:" + "|".join(_MONTHS) + ")", r"\d\d?(?:st|nd|rd|th)?"
    named = rf"(?:[a-z]+,? )?(?:{day}{_GAP}{month}{_GAP}|{month}{_GAP}{day}[-/, ]+)(?:\d\d){{1,2}}"
    numbered = rf"\d{{4}}[-/. ](?:\d\d?|{month})[-/. ]\d\d?"
    if _fields(rf"(?:{named}|{numbered})(?:[ t].*)?", labels) is None:
        return None
    return _parse([*map(str.upper, labels)], "mixed")


def _days_and_months(labels: list[str], column: str) -> Times | None:
    """31/01/2020 or 1/31/20, if the dates themselves show which is the month."""
    import pandas as pd

    clock = r"(?:,? +(?P<clock>\d\d?:\d\d.*))?"
    pair = r"(?P<a>\d\d?)[{0}](?P<b>\d\d?)[{0}]"
    found = _fields(pair.format("-/.") + _YEAR + clock, labels) or _fields(
        pair.format("/.") + r"(?P<year>\d\d)" + clock, labels
    )
    if not found:
        return None
    years, a, b = _years(found["year"]), _integers(found["a"]), _integers(found["b"])
    if (seconds := days_either_way(years, a, b)) is None:
        return None
    try:
        clocks = [f"1970-01-01 {clock or ''}" for clock in found["clock"]]
        seconds += from_dates(pd.to_datetime(clocks, format="mixed")).scales[0].positions
    except ValueError:
        return None
    return _of(Dates("dates", seconds))


def _numbered(labels: list[str], column: str) -> Times | None:
    """wave1, Round 10 or 3rd: the same words around one number."""
    pattern = r"(?P<before>\D*?)[-+_ ]*(?P<number>\d{1,15})(?:st|nd|rd|th)?(?P<after>\D*)"
    found = _fields(pattern, labels)
    if not found or len(set(zip(found["before"], found["after"], strict=True))) > 1:
        return None
    # In t-1, and where only some labels have one, the hyphen is a minus sign.
    if found["before"][0] == "t" or len({"-" in label for label in labels}) > 1:
        found["number"] = [
            "-" * ("-" in label) + digits
            for label, digits in zip(labels, found["number"], strict=True)
        ]
    return from_numbers(_integers(found["number"]), column)


_READERS: tuple[Callable[[list[str], str], Times | None], ...] = (
    _numerals,
    _spans_of_years,
    _marked_parts,
    _unmarked_parts,
    _named_months,
    _spelt_dates,
    _days_and_months,
    _numbered,
)


def from_labels(labels: list[str], column: str) -> Times | None:
    """None, if their order is unclear."""
    cleaned = [
        " ".join(label.lower().split()) if label.isascii() else fold(label) for label in labels
    ]
    return next((times for read in _READERS if (times := read(cleaned, column))), None)
