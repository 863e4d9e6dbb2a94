"""Ways to write time. Each takes whole steps from 0, and each row's individual."""

import calendar

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

MONTHS = np.array(calendar.month_abbr[1:])


def dates(t, frequency, start="1998-11-01", **options):
    return pd.date_range(start, periods=t.max() + 1, freq=frequency, **options)[t]


def late(t, days, first=0):
    return pd.to_timedelta(np.random.default_rng(len(t)).integers(first, days, len(t)), "D")


def digits(when, form):
    return when.strftime(form).astype(int)


def serial(when, origin):
    return (when - pd.Timestamp(origin)).days


def text(form, *parts):
    return [form.format(*each) for each in zip(*parts, strict=True)]


def iso_weeks(t):
    iso = dates(t, "W-MON", "2020-09-07").isocalendar()
    return (100 * iso["year"] + iso["week"]).to_numpy(int)


NUMBERS = {
    "every fifth year": lambda t, i: 1800 + 5 * t,
    "negative": lambda t, i: 3 * t - 50,
    "each on its own grid": lambda t, i: 5 * t + i,
    "tenths": lambda t, i: t * 0.1,
    "tenths of years": lambda t, i: 2000 + t * 0.1,
    "ages in rounded months": lambda t, i: np.round(20 + i / 7 + t / 12, 2),
    "beyond the digits of a float": lambda t, i: 2**62 + t,
    "unsigned bytes": lambda t, i: t.astype(np.uint8),
    "signed bytes": lambda t, i: (5 * t - 120).astype(np.int8),
    "YYYYMM": lambda t, i: digits(dates(t, "MS"), "%Y%m"),
    "YYYYMM as floats": lambda t, i: digits(dates(t, "MS"), "%Y%m").astype("float32"),
    "YYYYMM, quarterly": lambda t, i: digits(dates(t, "QE"), "%Y%m"),
    "YYYYMM, half-yearly": lambda t, i: digits(dates(t, "6MS"), "%Y%m"),
    "YYYYMM, yearly": lambda t, i: digits(dates(t, "YS"), "%Y%m"),
    "YYYYMM of yearly interviews": lambda t, i: digits(dates(t, "12MS") + late(t, 150), "%Y%m"),
    "YYYYMM from 0": lambda t, i: 100 * (1980 + t // 12) + t % 12,
    "YYMM": lambda t, i: digits(dates(t, "MS", "1974-12-01"), "%y%m"),
    "YYMM across 2000": lambda t, i: digits(dates(t, "MS"), "%y%m"),
    "MMYYYY": lambda t, i: digits(dates(t, "MS"), "%m%Y"),
    "MMDDYYYY": lambda t, i: digits(dates(t, "ME"), "%m%d%Y"),
    "DDMMYYYY": lambda t, i: digits(dates(t, "W"), "%d%m%Y"),
    "YYYYQ": lambda t, i: 10 * (1999 + t // 4) + t % 4 + 1,
    "YYYYWW": lambda t, i: iso_weeks(t),
    "YYYYWW from 0": lambda t, i: digits(dates(t, "W-SAT", "2021-12-01"), "%Y%W"),
    "YYYYDDD": lambda t, i: digits(dates(t, "D", "2020-12-10"), "%Y%j"),
    "YYYYMMDD, daily": lambda t, i: digits(dates(t, "D"), "%Y%m%d"),
    "YYYYMMDD, weekly": lambda t, i: digits(dates(t, "W"), "%Y%m%d"),
    "YYYYMMDD, month ends": lambda t, i: digits(dates(t, "ME"), "%Y%m%d"),
    "YYYYMMDD, business days": lambda t, i: digits(dates(t, "B"), "%Y%m%d"),
    "YYYYMMDDHH": lambda t, i: digits(dates(t, "3h"), "%Y%m%d%H"),
    "year.month": lambda t, i: 1980 + t // 12 + (t % 12 + 1) / 100,
    "year.month, single": lambda t, i: (1980 + t // 12 + (t % 12 + 1) / 100).astype("float32"),
    "year.week": lambda t, i: iso_weeks(t) / 100,
    "year.quarter": lambda t, i: 1980 + t // 4 + (t % 4 + 1) / 10,
    "fractional months": lambda t, i: 1980 + t / 12,
    "fractional months, single": lambda t, i: (1980 + t / 12).astype("float32"),
    "fractional months, 3 places": lambda t, i: np.round(1980 + t / 12, 3),
    "fractional months, 2 places": lambda t, i: np.round(1980 + t / 12, 2),
    "fractional mid-months": lambda t, i: np.round(1980 + (t + 0.5) / 12, 2),
    "fractional quarters": lambda t, i: 1980 + t / 4,
    "fractional quarters, 1 place": lambda t, i: np.round(1980 + t / 4, 1),
    "fractional weeks": lambda t, i: np.round(1980.7 + t / 52, 3),
    "spreadsheet months": lambda t, i: serial(dates(t, "MS"), "1899-12-30"),
    "spreadsheet, any day": lambda t, i: serial(dates(t, "MS") + late(t, 28), "1899-12-30"),
    "spreadsheet business days": lambda t, i: serial(dates(t, "B"), "1899-12-30"),
    "Stata months": lambda t, i: serial(dates(t, "ME", "2015-01-31"), "1960-01-01"),
    "Stata years": lambda t, i: serial(dates(t, "YS"), "1960-01-01"),
    "Stata days": lambda t, i: 19_990 + t,
    "days since entry": lambda t, i: serial(dates(t, "MS"), "1998-11-01"),
    "Unix seconds": lambda t, i: dates(t, "MS").as_unit("s").astype("int64"),
    "Unix nanoseconds": lambda t, i: dates(t, "MS").as_unit("ns").astype("int64"),
    "nullable": lambda t, i: pd.array(digits(dates(t, "MS"), "%Y%m"), "Int64"),
    "pyarrow integers": lambda t, i: pd.array(t, "int32[pyarrow]"),
}
DATES = {
    **{
        f"every {frequency}": lambda t, i, frequency=frequency: dates(t, frequency)
        for frequency in (
            *("MS", "ME", "BME", "SMS", "QS", "QE", "YS", "2YE", "30D", "28D", "45D"),
            *("W", "2W", "D", "B", "h", "15min", "10ms"),
        )
    },
    "mid-month": lambda t, i: dates(t, "MS") + pd.Timedelta(days=14),
    "each on its own day": lambda t, i: dates(t, "MS") + pd.to_timedelta(7 * i % 31, "D"),
    "day 1 to 5": lambda t, i: dates(t, "MS") + late(t, 5),
    "any day of the month": lambda t, i: dates(t, "MS") + late(t, 28),
    "around the first": lambda t, i: dates(t, "MS") + late(t, 9, -8),
    "any day of the quarter": lambda t, i: dates(t, "QS") + late(t, 90),
    "any day of the week": lambda t, i: dates(t, "W-MON") + late(t, 7),
    "any hour of the day": lambda t, i: dates(t, "D") + late(t, 24) / 24,
    "any hour of a business day": lambda t, i: dates(t, "B") + late(t, 24) / 24,
    "spring interviews": lambda t, i: dates(t, "YS-MAR") + late(t, 120),
    "winter interviews": lambda t, i: dates(t, "YS-OCT") + late(t, 210),
    "any day of the year": lambda t, i: dates(t, "YS") + late(t, 365),
    "anniversaries": lambda t, i: dates(t, "YS") + late(t, 100) + pd.to_timedelta(37 * i, "D"),
    "every other year": lambda t, i: dates(t, "2YS-JUN") + late(t, 400),
    "Sunday to Thursday": lambda t, i: dates(t, "B") - pd.Timedelta(days=1),
    "hours as clocks go back": lambda t, i: dates(t, "h", "2021-11-06", tz="America/New_York"),
    "days as clocks go forward": lambda t, i: dates(t, "D", "2021-03-10", tz="Europe/Paris"),
    "local days in UTC": lambda t, i: dates(t, "D", "2021-03-10", tz="CET").tz_convert("UTC"),
    "local months in UTC": lambda t, i: dates(t, "MS", tz="CET").tz_convert("UTC"),
    **{
        f"periods of {frequency}": lambda t, i, frequency=frequency: pd.period_range(
            "1999", periods=t.max() + 1, freq=frequency
        )[t]
        for frequency in ("Y", "Q-MAR", "M", "W", "D")
    },
    "periods as objects": lambda t, i: dates(t, "MS").to_period("M").astype(object),
    "durations": lambda t, i: pd.to_timedelta(7 * t, "D"),
    "durations of months": lambda t, i: dates(t, "MS") - pd.Timestamp("1998-01-01"),
    "Python dates": lambda t, i: dates(t, "MS").date,
    "NumPy months": lambda t, i: np.datetime64("1999-01") + t,
    "categorical dates": lambda t, i: pd.Categorical(dates(t, "ME")),
    "pyarrow dates": lambda t, i: pd.array(dates(t, "MS").date, "date32[pyarrow]"),
    "pyarrow zones": lambda t, i: pd.arrays.ArrowExtensionArray(pa.array(dates(t, "B", tz="CET"))),
    "polars dates": lambda t, i: pl.Series(dates(t, "ME").date.tolist()),
    "polars zones": lambda t, i: pl.Series(dates(t, "B").to_numpy()).dt.replace_time_zone("CET"),
}
LABELS = {
    **{
        f"months as {form}": lambda t, i, form=form: dates(t, "MS").strftime(form)
        for form in (
            *("%Y-%m", "%Y%m", "%Y.%m", "%Ym%m", "%m/%Y", "%b %Y", "%B %Y", "%Y-%b", "%b-%y"),
            *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d%b%Y", "%d-%b-%y"),
            *("%B %d, %Y", "%a %d %b %Y", " %Y-%m-%dT00:00:00Z ", "%m/%d/%Y 12:00 AM"),
        )
    },
    "days, day first": lambda t, i: dates(t, "D").strftime("%d/%m/%Y"),
    "hours, month first": lambda t, i: dates(t, "h", "2020-01-20").strftime("%m/%d/%Y %H:%M"),
    "offsets that change": lambda t, i: dates(t, "h", "2021-10-30", tz="CET").astype(str),
    "business days, offsets": lambda t, i: dates(t, "B", "2021-10-10", tz="WET").astype(str),
    **{
        f"quarters as {form}": lambda t, i, form=form: text(form, 1998 + t // 4, t % 4 + 1)
        for form in ("{}Q{}", "{}-q{}", "Q{1} {0}", "{1}Q{0}")
    },
    "half-years": lambda t, i: text("{}H{}", 1998 + t // 2, t % 2 + 1),
    "weeks": lambda t, i: text("{}-W{:02}", *np.divmod(iso_weeks(t), 100)),
    "1980.1 to 1980.12": lambda t, i: text("{}.{}", 1980 + t // 12, t % 12 + 1),
    "school years": lambda t, i: text("{}/{:02}", 1980 + t, (1981 + t) % 100),
    "numerals": lambda t, i: text(" {} ", t),
    "numerals and numbers": lambda t, i: [str(x) if x % 2 else int(x) for x in t],
    "waves": lambda t, i: text("wave{}", t + 1),
    "waves in two cases": lambda t, i: np.where(i % 2, text("Wave {}", t), text("wave_{}", t)),
    "event time": lambda t, i: text("t{:+}", t - 5),
    "waves as categories": lambda t, i: pd.Categorical(text("w{}", t)),
    "waves in alphabetical order": lambda t, i: pd.Categorical(text("w{}", t), ordered=True),
    "ordered names": lambda t, i: pd.Categorical.from_codes(t, _names(t), ordered=True),
    "polars enum": lambda t, i: pl.Series(np.array(_names(t))[t], dtype=pl.Enum(_names(t))),
}
SEVERAL = {
    "year, month": lambda t, i: {"year": 1999 + t // 12, "month": t % 12 + 1},
    "month, year": lambda t, i: {"m": t % 12 + 1, "y": 1999 + t // 12},
    "year, month's name": lambda t, i: {"year": 1999 + t // 12, "name": MONTHS[t % 12]},
    "year, quarter": lambda t, i: {"year": t // 4, "quarter": text("Q{}", t % 4 + 1)},
    "year, week": lambda t, i: dict(
        zip(("year", "week"), np.divmod(iso_weeks(t), 100), strict=True)
    ),
    "day, month, year": lambda t, i: {
        n: getattr(dates(t, "W"), n) for n in ("day", "month", "year")
    },
    "date, hour": lambda t, i: {"date": dates(t // 24, "D"), "hour": t % 24},
}
CODINGS = NUMBERS | DATES | LABELS | SEVERAL


def _names(t):
    return [chr(122 - n % 26) * (1 + n // 26) for n in range(t.max() + 1)]
