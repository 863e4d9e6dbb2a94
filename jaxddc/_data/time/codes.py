"""Reads numbers as times: plain ones, and codes for dates such as 198012, 1980.4 and 19801231.

A column of numbers does not say what it is. Each function here gives the scales that its values
could lie on, the likeliest first, and `Timeline` takes the one on which the rows are evenly spaced.
"""

import datetime
from collections.abc import Iterable, Iterator

import numpy as np

from jaxddc._data.time.scales import (
    Dates,
    OnRequest,
    PlainNumbers,
    RoughNumbers,
    Scale,
    SerialDates,
    SerialWorkdays,
    Times,
)
from jaxddc._data.time.step import DAY, WEEK, YEAR

# Days from 1970 to the day that each program counts from.
_SPREADSHEET, _STATA, _R = -25_569, -3_653, 0

_TAKEN_FOR_QUARTERS = "Its last digits were taken for quarters, not months."


def are_years(values: np.ndarray) -> bool:
    return bool(values.min() >= 1700 and values.max() < 2300)


def are_whole(values: np.ndarray) -> bool:
    return bool(np.abs(values - np.rint(values)).max() < 1e-9 and np.abs(values).max() < 2**62)


def parse_dates(texts: Iterable[str], form: str) -> np.ndarray | None:
    """Returns the seconds from 1970 to some dates, or None unless all are in this format."""
    import pandas as pd

    try:
        dates = pd.to_datetime(list(texts), format=form)
    except ValueError:
        return None
    seconds = None if dates.hasnans else dates.to_numpy("M8[s]").astype(float)
    # pandas puts the year 68 in 2068 and 69 in 1969, which would tear such a panel apart.
    return None if seconds is None or ("%y" in form and np.ptp(seconds) > 60 * YEAR) else seconds


def parse_either_way(texts: list[str], form: str) -> np.ndarray | None:
    """Returns `parse_dates` with the day first, as in `form`, or with the day and month swapped.

    If both readings fit, and one of the two fields never changes, they give the same order, and
    that field is taken for the day. If both fields change, the dates are ambiguous: this is None.
    """
    swapped = form.replace("%d", "%_").replace("%m", "%d").replace("%_", "%m")
    readings = [x for each in (form, swapped) if (x := parse_dates(texts, each)) is not None]
    if len(readings) > 1:
        days = (x.astype("M8[s]") - x.astype("M8[s]").astype("M8[M]") for x in readings)
        readings = [x for x, day in zip(readings, days, strict=True) if (day == day[0]).all()]
    return readings[0] if readings else None


def _digits(codes: np.ndarray, width: int) -> list[str]:
    return [f"{code:0{width}}" for code in codes.tolist()]


def parts_of_years(
    years: np.ndarray, parts: np.ndarray, per_year: int, assumption: str | None = None
) -> Dates | None:
    """Returns the scale of half-years, quarters, months or weeks, or None if a part is no such one.

    The parts are numbered within their year from 1, or from 0 if a 0 occurs.
    """
    if per_year == 52:
        return _weeks(years, parts) if parts.min() >= 0 and parts.max() <= 53 else None
    parts = parts - (parts.min() > 0)
    if parts.min() < 0 or parts.max() >= per_year:
        return None
    months = (12 * (years - 1970) + parts * (12 // per_year)).astype("M8[M]")
    name = {2: "half-years", 4: "year-quarters", 12: "year-months"}[per_year]
    return Dates(name, months.astype("M8[s]").astype(float), YEAR / per_year, assumption=assumption)


def _weeks(years: np.ndarray, weeks: np.ndarray) -> Dates:
    """Returns the scale of weeks that are numbered within their years.

    Conventions differ on which years have a week 0 or a week 53, so the data decide.
    """
    span = np.arange(years.min(), years.max() + 1)
    has_zero, has_53 = (np.isin(span, years[weeks == week]) for week in (0, 53))
    is_long = np.array([datetime.date(2000 + y % 400, 12, 28).isocalendar()[1] > 52 for y in span])
    assumption = None
    if not has_zero.any() and is_long[has_53].all():
        if has_53.any():
            has_53 = is_long
        elif is_long[:-1].any():
            assumption = f"The year {span[is_long][0]} was taken to have no week 53."
    # Weeks are dated by one of their days, so the week that a new year cuts is its 0 or the old 52.
    lacks_52 = np.append(has_zero[1:], False) & ~np.isin(span, years[weeks == 52])
    lengths = 52 + has_53 - (lacks_52 & ~has_53)
    counted = ((has_zero + lengths).cumsum() - lengths)[years - span[0]] + weeks
    return Dates("year-weeks", counted * WEEK, WEEK, assumption=assumption)


def _two_digit_parts(codes: np.ndarray) -> Iterator[Dates | None]:
    """Yields the readings of 198012: months, and before them quarters if only four parts occur."""
    years, parts = np.divmod(codes, 100)
    if parts.max() in (3, 4) and np.ptp(parts) == 3 and np.ptp(years):
        yield parts_of_years(years, parts, 4, _TAKEN_FOR_QUARTERS)
    yield parts_of_years(years, parts, 12)


def _one_digit_parts(codes: np.ndarray) -> Iterator[Dates | None]:
    """Yields the reading of 19804 as a quarter, unless the codes are spaced like serial days."""
    years, parts = np.divmod(codes, 10)
    if np.ptp(parts) and np.diff(np.unique(codes)).min() <= 10:
        yield parts_of_years(years, parts, 4)


def _year_first(codes: np.ndarray) -> Iterator[Dates | None]:
    """Yields the readings of whole numbers that begin with a year, by how many digits follow it."""
    more = len(str(codes[0])) - 4
    if more < 1 or not are_years(codes // 10**more):
        return
    if more == 1:
        yield from _one_digit_parts(codes)
    elif more == 2:
        yield from _two_digit_parts(codes)
        if (codes % 100).max() > 12 and (np.diff(np.sort(codes)) <= 4).any():
            yield parts_of_years(codes // 100, codes % 100, 52)
    elif more == 3:
        if (seconds := parse_dates(_digits(codes, 7), "%Y%j")) is not None:
            yield Dates("days of the year", seconds, DAY)
    elif more in (4, 6, 8, 10):
        # The clock is added apart, since some data number the hours from 1 to 24.
        day, clock = np.divmod(codes * 10 ** (10 - more), 10**6)
        hour, minute, second = clock // 10**4, clock // 100 % 100, clock % 100
        is_clock = hour.max() <= 24 and max(minute.max(), second.max()) < 60
        if is_clock and (seconds := parse_dates(_digits(day, 8), "%Y%m%d")) is not None:
            unit = {4: DAY, 6: 3600.0, 8: 60.0, 10: 1.0}[more]
            yield Dates("dates", seconds + 3600 * hour + 60 * minute + second, unit)


def _decimal_codes(values: np.ndarray) -> Iterator[Dates | None]:
    """Yields the readings of years that have their quarter, month or week after the point.

    Single precision blurs such codes, so they need only be near a whole number of hundredths.
    """
    tenths, hundredths = (np.rint(values * n).astype(np.int64) for n in (10, 100))
    if np.abs(values * 100 - hundredths).max() > 0.02:
        return
    parts = np.unique(hundredths % 100)
    if (hundredths == 10 * tenths).all():
        if parts[0] > 0:
            yield from _one_digit_parts(tenths)
    elif parts[0] > 0 or len(parts) > 2:
        yield from _two_digit_parts(hundredths)
        if len(parts) > 12:
            yield parts_of_years(hundredths // 100, hundredths % 100, 52)


def _year_last(codes: np.ndarray) -> bool:
    """Returns whether numbers may be a month, or a day and a month, followed by a year."""
    front, years = np.divmod(codes, 10_000)
    return are_years(years) and bool(front.min() > 0 and np.ptp(front))


def _out_of_order(codes: np.ndarray) -> Dates | None:
    """Returns the scale of codes that do not sort as their dates do, such as 121980 and 9912."""
    front, years = np.divmod(codes, 10_000)
    if _year_last(codes):
        if front.max() <= 12:
            return parts_of_years(years, front, 12)
        seconds = parse_either_way(_digits(codes, 8), "%d%m%Y")
        return None if seconds is None else Dates("dates", seconds, DAY)
    years, months = np.divmod(codes, 100)
    # Four digits are a year and a month only if some December is followed by its January.
    if front.any() or not np.isin((codes[months == 12] + 89) % 10_000, codes).any():
        return None
    return parts_of_years(_with_century(years), months, 12)


def _are_unclear_dates(codes: np.ndarray) -> bool:
    """Returns whether numbers that no code fits are dates all the same, as 01022020 or 991231 are.

    Six digits count only if they are unevenly spaced, since counts may spell dates by chance.
    """
    if _year_last(codes):
        return parse_dates(_digits(codes, 8), "%d%m%Y") is not None
    intervals = np.diff(np.unique(codes))
    if not (80_000 <= codes.max() < 10**6 and np.ptp(codes // 100) and np.ptp(intervals)):
        return False
    forms = ("%y%m%d", "%d%m%y", "%m%d%y")
    return any(parse_dates(_digits(codes, 6), form) is not None for form in forms)


def _with_century(years: np.ndarray) -> np.ndarray:
    """Returns years of two digits with four. They begin where the longest absence of years ends."""
    seen = np.unique(years)
    first = seen[np.diff(seen, prepend=seen[-1] - 100).argmax()]
    return (1900 if first >= 50 else 2000) + first + (years - first) % 100


def may_pass_2000(values: np.ndarray) -> bool:
    """Returns whether numbers look like years of two digits on both sides of 2000.

    They do if 0 follows 99 as closely as other times follow each other, and a long stretch of the
    numbers between them is absent.
    """
    intervals = np.diff(np.unique(values))
    if len(intervals) < 2 or values.min() < 0 or values.max() > 99 or not are_whole(values):
        return False
    return bool(intervals.max() >= 30 and 100 - np.ptp(values) <= np.sort(intervals)[-2] <= 10)


def _origins(days: np.ndarray) -> list[int]:
    """Returns the days, from 1970, that serial dates of this size may be counted from."""
    return [_SPREADSHEET, _STATA, _R] if days.min() > 25_000 else [_STATA, _R]


def _serial_dates(values: np.ndarray) -> Iterator[Scale]:
    """Yields the readings as days from a program's origin, and as Unix times in any unit."""
    low, high = values.min(), values.max()
    if low >= 1000 and high < 80_000 and not are_years(values):
        for origin in _origins(values):
            yield SerialDates("serial days", (values + origin) * DAY, DAY)
    for per_second in (1, 1e3, 1e6, 1e9):
        if low >= 1e8 * per_second and high < 5e9 * per_second:
            yield SerialDates("Unix times", values / per_second)


def from_numbers(given: np.ndarray) -> Times | None:
    """Returns the order of some distinct numbers, and the scales that they may lie on.

    It is None for dates such as 01022020 and 991231 that do not show which field is which.
    """
    values = given.astype(float)
    is_whole = given.dtype.kind == "i" or are_whole(values)
    # Subtracted first, since large integers lose digits as floats.
    is_large = given.dtype.kind != "f" and np.abs(values).max() > 2**53
    positions = (given - given.min()).astype(float) if is_large else values
    unit = YEAR if are_years(values) else None
    found: list[Scale] = []
    if is_whole:
        codes = (given if given.dtype.kind == "i" else np.rint(values)).astype(np.int64)
        if dated := [*filter(None, _year_first(codes))]:
            return Times(given, [*dated, OnRequest("numbers", positions)])
        if scale := _out_of_order(codes):
            return Times(scale.positions, [scale])
        if _are_unclear_dates(codes):
            return None
        if codes.min() >= 5000 and codes.max() < 80_000:
            found.append(SerialWorkdays("serial days", codes + _origins(values)[0]))
    elif unit and (decimal := [*filter(None, _decimal_codes(values))]):
        return Times(given, [*decimal])
    found.append(PlainNumbers("numbers", positions, unit))
    if unit and not is_whole:
        found.append(SerialDates("fractional years", (values - 1970) * YEAR))
    return Times(given, [*found, *_serial_dates(values), RoughNumbers("numbers", positions)])
