"""The scales that times may lie on, and the ways to count steps along each.

A scale gives each distinct time a position. Between neighbouring rows there are

    steps = (later position - earlier position) / length of a step,

rounded if that is near a whole number. Dates have further ways to count, since months differ in
length, weekends may be skipped, and interviews are scattered about their due dates.
"""

import abc
import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxddc._data.time.spacing import (
    EXACT,
    LOOSE,
    TIGHT,
    ByPair,
    Neighbours,
    Spacing,
    exact_sizes,
    in_steps,
)
from jaxddc._data.time.step import DAY, MONTH, QUARTER, WEEK, YEAR, TimeStep, familiar

# Whole numbers closer than this are counts, which are exact; further apart, they may be days.
FEWEST_DAYS = 25


@dataclasses.dataclass(frozen=True)
class Scale(abc.ABC):
    """One reading of what some times measure.

    `positions` holds a number for each distinct time, and `name` is how messages call the reading.
    `assumption` is a sentence on what it takes for granted, of which the user is warned.
    """

    name: str
    positions: np.ndarray
    assumption: str | None = dataclasses.field(default=None, kw_only=True)

    @abc.abstractmethod
    def inferred(self, pairs: Neighbours) -> Iterator[Spacing]:
        """Yields the ways to count steps if no step is stated, the most literal first."""

    @abc.abstractmethod
    def stated(self, pairs: Neighbours, step: TimeStep) -> Iterator[Spacing]:
        """Yields the ways to count in a stated step. There are none if it has no meaning here."""


class Times(NamedTuple):
    """The keys that sort some distinct times, and the scales they may lie on, likeliest first."""

    keys: np.ndarray
    scales: list[Scale]


class Ranks(Scale):
    """Waves, of which only the order is known."""

    def inferred(self, pairs: Neighbours) -> Iterator[Spacing]:
        yield Spacing(TimeStep(1), pairs.across(self.positions))

    def stated(self, pairs: Neighbours, step: TimeStep) -> Iterator[Spacing]:
        if step.unit in ("own", "wave"):
            steps = in_steps(pairs.across(self.positions), step.size, EXACT)
            yield Spacing(TimeStep(step.size), steps)


@dataclasses.dataclass(frozen=True)
class PlainNumbers(Scale):
    """Evenly spaced numbers. `unit` is the length of 1 in seconds, where that is known."""

    unit: float | None = None

    def inferred(self, pairs: Neighbours) -> Iterator[Spacing]:
        intervals = pairs.across(self.positions)
        for size in exact_sizes(pairs, intervals):
            yield Spacing(TimeStep(size), in_steps(intervals, size, EXACT))

    def stated(self, pairs: Neighbours, step: TimeStep) -> Iterator[Spacing]:
        size = step.size / self.unit if step.unit == "second" and self.unit else step.size
        if step.unit == "own" or (step.unit == "second" and self.unit):
            tolerances = [EXACT, TIGHT, LOOSE] if self._may_be_inexact(size) else [EXACT]
            for tolerance in tolerances:
                yield Spacing(step, in_steps(pairs.across(self.positions), size, tolerance))

    def _may_be_inexact(self, size: float) -> bool:
        """Returns whether the numbers may be scattered days or rounded fractions, not counts."""
        return size >= FEWEST_DAYS or bool((self.positions != np.rint(self.positions)).any())


class RoughNumbers(PlainNumbers):
    """PlainNumbers that are evenly spaced but for rounding or scatter."""

    def inferred(self, pairs: Neighbours) -> Iterator[Spacing]:
        intervals = pairs.across(self.positions)
        if self._may_be_inexact(size := pairs.typical(intervals, TIGHT)):
            yield Spacing(TimeStep(size), in_steps(intervals, size, TIGHT))
            size = pairs.typical(intervals, LOOSE)
            yield rounded_freely(TimeStep(size), intervals)


class MonthNames(PlainNumbers):
    """Months with no year, from 1 to 12."""


class OnRequest(PlainNumbers):
    """PlainNumbers that look like a code for dates, which only a stated step can overrule."""

    def inferred(self, pairs: Neighbours) -> Iterator[Spacing]:
        yield from ()

    def _may_be_inexact(self, size: float) -> bool:
        return False


def rounded_freely(step: TimeStep, intervals: ByPair) -> Spacing:
    """Returns the count of last resort, which rounds uneven intervals to whole steps."""
    assumption = "The intervals vary, and were rounded to whole steps."
    return Spacing(step, in_steps(intervals, step.size, LOOSE), assumption, is_guess=True)


# The days that it takes for a weekend to show as a pattern.
_TWO_WEEKS = 14


@dataclasses.dataclass(frozen=True)
class Durations(Scale):
    """Seconds from some origin. `unit` is what a step stated as a bare number counts."""

    unit: float | None = None

    def inferred(self, pairs: Neighbours) -> Iterator[Spacing]:
        yield from self._exactly(pairs, self.positions)
        yield from self._roughly(pairs)

    def stated(self, pairs: Neighbours, step: TimeStep) -> Iterator[Spacing]:
        if step.unit == "own" and self.unit and step.size.is_integer():
            step = TimeStep(step.size * self.unit, "second")
        if step.unit == "second":
            yield from self._in_seconds(pairs, step)

    def _in_seconds(self, pairs: Neighbours, step: TimeStep) -> Iterator[Spacing]:
        """Yields the counts in a step of known length, with ever more tolerance."""
        for tolerance in (EXACT, TIGHT, LOOSE):
            yield Spacing(step, in_steps(pairs.across(self.positions), step.size, tolerance))

    def _exactly(self, pairs: Neighbours, seconds: np.ndarray) -> Iterator[Spacing]:
        """Yields the counts in which the step is the shortest interval, with no tolerance."""
        intervals = pairs.across(seconds)
        for size in exact_sizes(pairs, intervals):
            yield Spacing(TimeStep(size, "second"), in_steps(intervals, size, EXACT))

    def _roughly(self, pairs: Neighbours) -> Iterator[Spacing]:
        """Yields the counts in which the step is the typical interval, or a length near it."""
        intervals = pairs.across(self.positions)
        if (size := pairs.typical(intervals, TIGHT)) <= 0:
            return
        size = familiar(size, 0.04) or size
        yield Spacing(TimeStep(size, "second"), in_steps(intervals, size, TIGHT))
        size = pairs.typical(intervals, LOOSE)
        if known := familiar(size, 0.1):
            yield Spacing(TimeStep(known, "second"), in_steps(intervals, known, LOOSE))
        else:
            yield rounded_freely(TimeStep(size, "second"), intervals)


@dataclasses.dataclass(frozen=True)
class Dates(Durations):
    """Seconds from 1970 by the local clock, and in `universal` time if there is a time zone."""

    universal: np.ndarray | None = None

    def inferred(self, pairs: Neighbours) -> Iterator[Spacing]:
        """Yields counts in whole months, in working days, by the clock, and by the calendar."""
        month, elapsed, length = self._months
        # Months are exact between the same days of two months, or between their last days.
        if ((pairs.across(elapsed) == 0) | (pairs.across(length - elapsed) == 0)).all():
            yield from self._exactly(pairs, month * MONTH)
        if self._are_anniversaries(pairs):
            return
        yield from working_days(pairs, self._days)
        if self.universal is not None:
            yield from self._exactly(pairs, self.universal)
        yield from super().inferred(pairs)
        for size in (2 * YEAR, YEAR, YEAR / 2, QUARTER, MONTH, WEEK, DAY):
            yield from self._scattered(pairs, size)

    def stated(self, pairs: Neighbours, step: TimeStep) -> Iterator[Spacing]:
        if step.unit == "business day":
            workdays = np.busday_count(np.datetime64(0, "D"), self._days.astype("M8[D]"))
            yield Spacing(step, in_steps(pairs.across(workdays), step.size, EXACT))
        yield from super().stated(pairs, step)

    def _are_anniversaries(self, pairs: Neighbours) -> bool:
        """Returns whether all neighbours are whole years apart, to the second.

        Such dates have no scatter that could excuse a longer interval.
        """
        month, elapsed, _ = self._months
        years = pairs.across(month) / 12
        return bool(((years >= 1) & (years % 1 == 0) & (pairs.across(elapsed) == 0)).all())

    def _in_seconds(self, pairs: Neighbours, step: TimeStep) -> Iterator[Spacing]:
        """Yields the counts in a step of known length: by the clock, and then by the calendar."""
        if step.size % YEAR == 0 and self._are_anniversaries(pairs):
            yield Spacing(step, in_steps(pairs.across(self._months[0] * MONTH), step.size, EXACT))
            return
        if self.universal is not None:
            yield Spacing(step, in_steps(pairs.across(self.universal), step.size, EXACT))
        yield from super()._in_seconds(pairs, step)
        for steps in self._by_calendar(pairs, step.size):
            if 10 * pairs.count(steps < 1) <= pairs.total:
                yield Spacing(step, steps)

    @functools.cached_property
    def _days(self) -> np.ndarray:
        return np.floor(self.positions / DAY).astype(np.int64)

    @functools.cached_property
    def _months(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns each date's month from 1970, the seconds passed in it, and its length."""
        month = self._days.astype("M8[D]").astype("M8[M]").astype(np.int64)
        first = month.min()
        edges = np.arange(first, month.max() + 2).astype("M8[M]").astype("M8[s]").astype(float)
        return month, self.positions - edges[month - first], np.diff(edges)[month - first]

    def _by_calendar(self, pairs: Neighbours, size: float) -> Iterator[ByPair]:
        """Yields counts of months, years or the like, wherever in each the dates fall.

        The first count uses the calendar's own boundaries. The second puts them where there are no
        dates, as suits interviews that are held every winter.
        """
        month, elapsed, length = self._months
        if abs(size / MONTH - round(size / MONTH)) < EXACT and size >= MONTH / 2:
            cycles = (month + elapsed / length) / round(size / MONTH)
        else:
            cycles = (self.positions + 3 * DAY) / size  # From a Monday.
        yield pairs.across(np.floor(cycles))
        yield pairs.across(np.floor(cycles - _quietest_phase(cycles)))

    def _scattered(self, pairs: Neighbours, size: float) -> Iterator[Spacing]:
        """Yields the counts by the calendar that enough intervals of about this size bear out."""
        ratios = pairs.across(self.positions) / size
        is_near = np.abs(ratios - 1) <= LOOSE
        if 8 * pairs.count(is_near) < pairs.total:
            return
        for steps in self._by_calendar(pairs, size):
            spacing, single = Spacing(TimeStep(size, "second"), steps), steps == 1
            if 5 * pairs.count(single & is_near) < 2 * pairs.count(single):
                continue
            # Odd intervals that are all of one length are a change of schedule, not scatter.
            lengths = np.count_nonzero(np.bincount(np.rint(10 * ratios[single]).astype(int)))
            if (single & ~is_near).any() and (pairs.total < 10 or lengths < 3):
                assumption = "Dates were counted by the calendar period that they fall in."
                spacing = dataclasses.replace(spacing, assumption=assumption, is_guess=True)
            yield spacing


class SerialDates(Dates):
    """Plain numbers that are taken for dates only if they are spaced as dates would be."""

    def inferred(self, pairs: Neighbours) -> Iterator[Spacing]:
        intervals = pairs.across(self.positions)
        if self.unit != DAY or 2 * pairs.count(intervals >= FEWEST_DAYS * DAY) > pairs.total:
            yield from super().inferred(pairs)

    def stated(self, pairs: Neighbours, step: TimeStep) -> Iterator[Spacing]:
        if step.unit != "own":
            yield from super().stated(pairs, step)


class SerialWorkdays(Scale):
    """Plain numbers that are taken for days only if they skip the weekends."""

    def inferred(self, pairs: Neighbours) -> Iterator[Spacing]:
        yield from working_days(pairs, self.positions)

    def stated(self, pairs: Neighbours, step: TimeStep) -> Iterator[Spacing]:
        if step.unit == "business day":
            for spacing in working_days(pairs, self.positions):
                yield Spacing(step, in_steps(spacing.steps, step.size, EXACT))


def _quietest_phase(cycles: np.ndarray) -> float:
    """Returns the middle of the longest part of a cycle that has no date, as between surveys."""
    phases = np.sort(cycles % 1)
    lulls = np.diff(phases, append=phases[0] + 1)
    return float(phases[lulls.argmax()] + lulls.max() / 2)


def working_days(pairs: Neighbours, days: np.ndarray) -> Iterator[Spacing]:
    """Yields the count of days that leaves out a weekend, if the dates show one.

    A weekend is one or two neighbouring days of the week on which there is never a row.
    """
    is_open = np.bincount((days + 3) % 7, minlength=7) > 0
    closed = np.flatnonzero(~is_open).tolist()
    is_weekend = len(closed) == 1 or np.diff(closed).tolist() in ([1], [6])
    if is_customary := {5, 6} <= set(closed):
        is_open = np.arange(7) < 5
    elif np.ptp(days) < _TWO_WEEKS or not is_weekend:
        return
    workdays = (days + 3) // 7 * is_open.sum() + is_open.cumsum()[(days + 3) % 7]
    steps = pairs.across(workdays).astype(float)
    weekends = pairs.count((steps == 1) & (pairs.across(days) > 1))
    if not weekends:
        return
    assumption = None
    if ((steps > 1) & (pairs.across(np.unique(days, return_inverse=True)[1]) == 1)).any():
        assumption = "Business days on which no one has a row were taken for gaps, not holidays."
    elif weekends < (2 if is_customary else 6):
        assumption = "Days of the week on which no one has a row were taken for a weekend."
    yield Spacing(TimeStep(1, "business day"), steps, assumption)
