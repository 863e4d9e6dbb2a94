"""Numbers as times: plain, or codes for dates such as 198012, 1980.4 and 19801231."""

import datetime
from collections.abc import Iterator

import numpy as np

from jaxddc._data.time.dates import Dates, SerialDates, SerialWorkdays
from jaxddc._data.time.scales import Measurements, Numbers, OnRequest, Scale, Times
from jaxddc._data.time.step import DAY, WEEK, YEAR

# Days from 1970 to the day that each program counts from.
_SPREADSHEET, _STATA, _R = -25_569, -3_653, 0


def are_years(values: np.ndarray) -> bool:
    return bool(values.min() >= 1700 and values.max() < 2300)


def are_whole(values: np.ndarray) -> bool:
    return bool(np.abs(values - np.rint(values)).max() < 1e-9 and np.abs(values).max() < 2**62)


def four_digit_years(years: np.ndarray) -> np.ndarray:
    """Two digits run on from the end of the longest stretch of years that is absent."""
    seen = np.unique(years % 100)
    first = seen[np.diff(seen, prepend=seen[-1] - 100).argmax()]
    return np.where(
        years < 100, (1900 if first >= 50 else 2000) + first + (years - first) % 100, years
    )


def _begin_with_years(codes: np.ndarray, more_digits: int) -> bool:
    return are_years(codes[:1] // 10**more_digits) and are_years(codes // 10**more_digits)


def parts_of_years(
    years: np.ndarray, parts: np.ndarray, per_year: int, assumption: str | None = None
) -> Dates | None:
    """Half-years, quarters, months or weeks, which are numbered within the year from 1 or 0."""
    if per_year == 52:
        return _weeks(years, parts) if parts.min() >= 0 and parts.max() <= 53 else None
    parts = parts - (parts.min() > 0)
    if parts.min() < 0 or parts.max() >= per_year:
        return None
    months = (12 * (years - 1970) + parts * (12 // per_year)).astype("M8[M]")
    name = {2: "half-years", 4: "year-quarters", 12: "year-months"}[per_year]
    return Dates(name, months.astype("M8[s]").astype(float), YEAR / per_year, assumption=assumption)


def _weeks(years: np.ndarray, weeks: np.ndarray) -> Dates:
    """Conventions differ on which years have a week 0 or 53, so the data decide."""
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


def calendar_days(years: np.ndarray, months: np.ndarray, days: np.ndarray) -> np.ndarray | None:
    """Seconds from 1970, if all these dates exist."""
    month = (12 * (years - 1970) + months - 1).astype("M8[M]")
    dates = month.astype("M8[D]") + (days - 1).astype("m8[D]")
    if months.min() < 1 or months.max() > 12 or (dates.astype("M8[M]") != month).any():
        return None
    return dates.astype("M8[s]").astype(float)


def days_either_way(years: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray | None:
    """Seconds from 1970, if the dates show which of two fields is the month."""
    month_first, day_first = calendar_days(years, a, b), calendar_days(years, b, a)
    if month_first is None or day_first is None:
        return day_first if month_first is None else month_first
    if np.ptp(a) and np.ptp(b):
        return None
    # Both give one order. A field that never changes is the day.
    return day_first if np.ptp(b) else month_first


def _two_digit_parts(codes: np.ndarray, column: str) -> Iterator[Dates | None]:
    years, parts = np.divmod(codes, 100)
    months = parts_of_years(years, parts, 12)
    if parts.max() in (3, 4) and np.ptp(parts) == 3 and np.ptp(years):
        hinted = "q" in column.lower()
        assumption = None if hinted else "Its last digits were taken for quarters, not months."
        quarters = parts_of_years(years, parts, 4, assumption)
        yield from (months, quarters) if "month" in column.lower() else (quarters, months)
    else:
        yield months


def _one_digit_parts(codes: np.ndarray) -> Iterator[Dates | None]:
    years, parts = np.divmod(codes, 10)
    if np.ptp(parts) and np.diff(np.unique(codes)).min() <= 10:  # Else they may be serial days.
        yield parts_of_years(years, parts, 4)


def _whole_codes(codes: np.ndarray, column: str) -> Iterator[Dates | None]:
    if _begin_with_years(codes, 1):
        yield from _one_digit_parts(codes)
    elif _begin_with_years(codes, 2):
        yield from _two_digit_parts(codes, column)
        if (codes % 100).max() > 12 and (np.diff(np.sort(codes)) <= 4).any():
            yield parts_of_years(codes // 100, codes % 100, 52)
    elif _begin_with_years(codes, 3):
        years, days = np.divmod(codes, 1000)
        if days.min() >= 1 and days.max() <= 366:
            first = (years - 1970).astype("M8[Y]").astype("M8[s]").astype(float)
            yield Dates("days of the year", first + (days - 1) * DAY, DAY)
    else:
        yield from _dates_with_clock(codes)


def _dates_with_clock(codes: np.ndarray) -> Iterator[Dates]:
    """YYYYMMDD, and then any of the hour, minute and second."""
    for fields in range(4):
        if _begin_with_years(codes, 4 + 2 * fields):
            day, clock = np.divmod(codes, 100**fields)
            seconds = calendar_days(day // 10_000, day // 100 % 100, day % 100)
            hour, minute, second = (clock * 100 ** (3 - fields) // n % 100 for n in (10**4, 100, 1))
            if seconds is not None and hour.max() <= 24 and max(minute.max(), second.max()) < 60:
                seconds += 3600 * hour + 60 * minute + second
                yield Dates("dates", seconds, (DAY, 3600.0, 60.0, 1.0)[fields])


def _decimal_codes(values: np.ndarray, column: str) -> Iterator[Dates | None]:
    """Years with the quarter, month or week after the point. Single precision blurs them."""
    tenths, hundredths = (np.rint(values * n).astype(np.int64) for n in (10, 100))
    if np.abs(values * 100 - hundredths).max() > 0.02:
        return
    parts = np.unique(hundredths % 100)
    if (hundredths == 10 * tenths).all():
        if parts[0] > 0:
            yield from _one_digit_parts(tenths)
    elif parts[0] > 0 or len(parts) > 2:
        yield from _two_digit_parts(hundredths, column)
        if len(parts) > 12:
            yield parts_of_years(hundredths // 100, hundredths % 100, 52)


def _out_of_order(codes: np.ndarray, column: str) -> Times | None:
    """Codes that do not sort as their dates do: the year comes last, or has lost its century."""
    front, years = np.divmod(codes, 10_000)
    scale = None
    if are_years(years) and front.min() > 0 and np.ptp(front):
        if front.max() <= 12:
            scale = parts_of_years(years, front, 12)
        elif (seconds := days_either_way(years, *np.divmod(front, 100))) is not None:
            scale = Dates("dates", seconds, DAY)
    elif codes.min() < 0 or codes.max() >= 10_000:
        return None
    elif np.isin((codes[codes % 100 == 12] + 89) % 10_000, codes).any():  # December, January.
        scale = parts_of_years(four_digit_years(codes // 100), codes % 100, 12)
    if scale is None and _passes_2000(codes):
        if "year" in column.lower() or "yr" in column.lower():
            return from_numbers(four_digit_years(codes), column)
        assumption = "It was taken to run from 0 to 99. If these are years, give them four digits."
        return Times(codes, [Numbers("numbers", codes.astype(float), assumption=assumption)])
    return None if scale is None else Times(scale.positions, [scale])


def _passes_2000(codes: np.ndarray) -> bool:
    """Whether 0 follows 99 as closely as other times follow each other, after a long lull."""
    intervals = np.diff(np.unique(codes))
    if len(intervals) < 2 or codes.max() > 99:
        return False
    return bool(intervals.max() >= 30 and 100 - np.ptp(codes) <= np.sort(intervals)[-2] <= 10)


def _origins(days: np.ndarray) -> list[int]:
    return [_SPREADSHEET, _STATA, _R] if days.min() > 25_000 else [_STATA, _R]


def _serial_dates(values: np.ndarray) -> Iterator[Scale]:
    low, high = values.min(), values.max()
    if low >= 1000 and high < 80_000 and not are_years(values):
        for origin in _origins(values):
            yield SerialDates("serial days", (values + origin) * DAY, DAY)
    for per_second in (1, 1e3, 1e6, 1e9):
        if low >= 1e8 * per_second and high < 5e9 * per_second:
            yield SerialDates("Unix times", values / per_second)


def from_numbers(given: np.ndarray, column: str) -> Times:
    values = given.astype(float)
    is_whole = given.dtype.kind == "i" or are_whole(values)
    # Subtracted first, since large integers lose digits as floats.
    is_large = given.dtype.kind != "f" and np.abs(values).max() > 2**53
    positions = (given - given.min()).astype(float) if is_large else values
    unit = YEAR if are_years(values) else None
    found: list[Scale | None] = []
    if is_whole:
        codes = (given if given.dtype.kind == "i" else np.rint(values)).astype(np.int64)
        found += _whole_codes(codes, column)
        if not any(found) and (times := _out_of_order(codes, column)):
            return times
        if not any(found) and codes.min() >= 5000 and codes.max() < 80_000:
            found.append(SerialWorkdays("serial days", codes + _origins(values)[0]))
    elif unit and (decimal := [*filter(None, _decimal_codes(values, column))]):
        return Times(given, [*decimal])
    if codes_found := [scale for scale in found if isinstance(scale, Dates)]:
        return Times(given, [*codes_found, OnRequest("numbers", positions)])
    found.append(Numbers("numbers", positions, unit))
    if unit and not is_whole:
        found.append(SerialDates("fractional years", (values - 1970) * YEAR))
    found += [*_serial_dates(values), Measurements("numbers", positions)]
    return Times(given, [scale for scale in found if scale])
