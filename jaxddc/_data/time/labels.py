"""Reads text as times: dates, quarters, names of months and numbered waves.

pandas parses every date, in a format that is named here. It is never left to guess one, since it
would read "01/02/2020" and "13/02/2020" in different ways. Text that fits no format is refused.
"""

import calendar
import re
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxddc._data.text import fold
from jaxddc._data.time.codes import from_numbers, parse_dates, parse_either_way, parts_of_years
from jaxddc._data.time.scales import Dates, MonthNames, Times
from jaxddc._data.time.step import MONTH, YEAR

if TYPE_CHECKING:
    import pandas as pd

_YEAR, _PART, _GAP = r"(?:fy ?)?(?P<year>\d{4})", r"(?P<part>\d\d?)", r"[-_/:., ]*"
_MARKS = {2: "h|s|half|semester", 4: "q|qtr|quarter", 12: "m|month", 52: "w|wk|week"}
_ZONE = re.compile(r"(?<=:\d\d)(\.\d+)? ?(Z|UTC|[+-]\d\d(:?\d\d)?)$")
# Formats for the text that `_spaced` gives.
_NAMED_DAYS = ("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y")
_WITH_WEEKDAYS = ("%a %d %b %Y", "%a %b %d %Y", "%A %d %b %Y", "%A %b %d %Y")


def from_dates(dates: "pd.DatetimeIndex", unit: float | None = None) -> Times:
    """Returns dates as times, by the local clock and, if they have a time zone, by UTC too."""

    def seconds(naive: "pd.DatetimeIndex") -> np.ndarray:
        return (naive.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")

    universal = None if dates.tz is None else seconds(dates.tz_convert(None))
    scale = Dates("dates", seconds(dates.tz_localize(None)), unit, universal)
    return Times(dates.to_numpy(np.int64), [scale])


def _of(scale: Dates | None) -> Times | None:
    return None if scale is None else Times(scale.positions, [scale])


def _fields(pattern: str, labels: list[str]) -> dict[str, list[str]] | None:
    """Returns the named groups of a pattern in each label, or None unless all labels match it."""
    compiled, matches = re.compile(pattern), []
    for label in labels:
        if not (match := compiled.fullmatch(label)):
            return None
        matches.append(match)
    return {name: [match[name] for match in matches] for name in compiled.groupindex}


def _integers(digits: list[str]) -> np.ndarray:
    return np.array([int(each) for each in digits])


def _spaced(labels: list[str]) -> list[str]:
    """Returns each label's words and numbers with one space between them, and months cut short."""
    short = {name[:n].lower(): name[:3] for name in calendar.month_name[1:] for n in (4, None)}
    fields = (re.findall(r"\d+|[^\W\d_]+", label.lower()) for label in labels)
    return [" ".join(short.get(field, field) for field in each) for each in fields]


def month_numbers(names: list[str]) -> np.ndarray | None:
    """Returns the months from 1 to 12 that some labels name, or None unless all are such names."""
    seconds = parse_dates(_spaced(names), "%b")
    return None if seconds is None else seconds.astype("M8[s]").astype("M8[M]").astype(int) % 12 + 1


def _numerals(labels: list[str]) -> Times | None:
    """Reads numbers that are stored as text."""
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
    return from_numbers(values) if are_numbers else None


def _spans_of_years(labels: list[str]) -> Times | None:
    """Reads 2019/20 or 2019-2020 as the year that it begins in."""
    if found := _fields(rf"{_YEAR} ?[-/\u2013] ?(?P<end>\d\d|\d{{4}})", labels):
        years, ends = _integers(found["year"]), _integers(found["end"])
        if ((ends - years) % 100 == 1).all() or (ends > 1000).all():
            return from_numbers(years)
    return None


def _marked_parts(labels: list[str]) -> Times | None:
    """Reads 2020Q1, Q1 2020, 1Q2020, 2020m1 or 2020-W05, whose letter says what the part is."""
    for per_year, marks in _MARKS.items():
        mark = f"(?:{marks})"
        for order in ((_YEAR, mark, _PART), (mark, _PART, _YEAR), (_PART, mark, _YEAR)):
            if found := _fields(_GAP.join(order), labels):
                years, parts = _integers(found["year"]), _integers(found["part"])
                return _of(parts_of_years(years, parts, per_year))
    return None


def _unmarked_parts(labels: list[str]) -> Times | None:
    """Reads 2020-01 or 1/2020 as the number 202001 is read."""
    found = _fields(f"{_YEAR}[-_/:. ]{_PART}", labels) or _fields(f"{_PART}[-/. ]{_YEAR}", labels)
    if not found:
        return None
    times = from_numbers(100 * _integers(found["year"]) + _integers(found["part"]))
    return times if times and isinstance(times.scales[0], Dates) else None


def _iso_dates(labels: list[str]) -> Times | None:
    """Reads 2020-01-31, with any time of day. The offset from UTC may change between labels."""
    import pandas as pd

    if not re.match(r"\d{4}", labels[0]):
        return None
    texts = [label.upper() for label in labels]
    try:
        universal = pd.to_datetime(texts, format="ISO8601", utc=True)
        local = pd.to_datetime([_ZONE.sub(r"\1", text) for text in texts], format="ISO8601")
    except (ValueError, OverflowError):
        return None
    if local.hasnans:
        return None
    if not _ZONE.search(texts[0]):
        return from_dates(local)
    (keys, (in_utc,)), (_, (by_clock,)) = from_dates(universal), from_dates(local)
    return Times(keys, [Dates("dates", by_clock.positions, None, in_utc.positions)])


def _named_months(labels: list[str]) -> Times | None:
    """Reads March, Jan 2020, 2020-Jan, or Jan-20 as a spreadsheet writes it."""
    if (months := month_numbers(labels)) is not None:
        return Times(months, [MonthNames("months", months, MONTH)])
    spaced, is_marked = _spaced(labels), all("-" in label or "'" in label for label in labels)
    for form in ("%b %Y", "%Y %b", *["%b %y"] * is_marked):
        if (seconds := parse_dates(spaced, form)) is not None:
            years = np.unique(seconds.astype("M8[s]").astype("M8[Y]").astype(int) + 1970)
            may_be_days = (np.diff(years) > 1).any() or set(range(2001, 2029)) <= set(years)
            if not (form == "%b %y" and may_be_days):
                return _of(Dates("year-months", seconds, YEAR / 12))
    return None


def _days(labels: list[str]) -> np.ndarray | None:
    """Returns the seconds from 1970 to dates that have no time of day, if their format is clear."""
    spaced = _spaced(labels)
    for form in (*_NAMED_DAYS, *_WITH_WEEKDAYS, "%Y %m %d"):
        if (seconds := parse_dates(spaced, form)) is not None:
            return seconds
    # With hyphens and a short year, as in 20-01-31, the year may come first or last.
    is_short = _fields(r"\d\d?[/.]\d\d?[/.]\d\d", labels) is not None
    return parse_either_way(spaced, "%d %m %y" if is_short else "%d %m %Y")


def _other_dates(labels: list[str]) -> Times | None:
    """Reads 31jan2020, January 31, 2020 or 31/01/2020, with any time of day after it."""
    import pandas as pd

    found = _fields(r"(?P<day>[^:]*?)(?:,? +(?P<clock>\d\d?:\d\d.*))?", labels)
    if not found or (seconds := _days(found["day"])) is None:
        return None
    clocks = [f"1970-01-01 {clock or ''}".upper() for clock in found["clock"]]
    try:
        seconds += from_dates(pd.to_datetime(clocks, format="mixed")).scales[0].positions
    except ValueError:
        return None
    return _of(Dates("dates", seconds))


def _numbered(labels: list[str]) -> Times | None:
    """Reads wave1, Round 10 or 3rd, where the same words stand around one number."""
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
    return from_numbers(_integers(found["number"]))


_READERS: tuple[Callable[[list[str]], Times | None], ...] = (
    _numerals,
    _spans_of_years,
    _marked_parts,
    _unmarked_parts,
    _iso_dates,
    _named_months,
    _other_dates,
    _numbered,
)


def from_labels(labels: list[str]) -> Times | None:
    """Returns the times that some distinct labels spell, or None if their order is unclear."""
    cleaned = [
        " ".join(label.lower().split()) if label.isascii() else fold(label) for label in labels
    ]
    return next((times for read in _READERS if (times := read(cleaned))), None)
