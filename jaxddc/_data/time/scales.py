"""What a time column's distinct values measure, and the ways to count steps along each."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxddc._data.time.spacing import (
    EXACT,
    LOOSE,
    TIGHT,
    Pairs,
    Spacing,
    Values,
    exact_sizes,
    in_steps,
)
from jaxddc._data.time.step import Step

# Whole numbers closer than this are counts, which are exact; further apart, they may be days.
FEWEST_DAYS = 25


@dataclasses.dataclass(frozen=True)
class Scale(abc.ABC):
    """`positions` holds a number for each distinct time."""

    name: str
    positions: np.ndarray
    assumption: str | None = dataclasses.field(default=None, kw_only=True)

    @abc.abstractmethod
    def inferred(self, pairs: Pairs) -> Iterator[Spacing]:
        """The ways to count if no step is stated, the most literal first."""

    @abc.abstractmethod
    def stated(self, pairs: Pairs, step: Step) -> Iterator[Spacing]:
        """The ways to count in this step: none, if it means nothing on this scale."""


class Times(NamedTuple):
    """Keys that sort the distinct times, and what they may measure, the likeliest first."""

    keys: np.ndarray
    scales: list[Scale]


class Ranks(Scale):
    """Waves, of which only the order is known."""

    def inferred(self, pairs: Pairs) -> Iterator[Spacing]:
        yield Spacing(Step(1), pairs.across(self.positions))

    def stated(self, pairs: Pairs, step: Step) -> Iterator[Spacing]:
        if step.unit in ("own", "wave"):
            steps = in_steps(pairs.across(self.positions), step.size, EXACT)
            yield Spacing(Step(step.size), steps)


@dataclasses.dataclass(frozen=True)
class Numbers(Scale):
    """Evenly spaced numbers. `unit` is the length of 1 in seconds, where that is known."""

    unit: float | None = None

    def inferred(self, pairs: Pairs) -> Iterator[Spacing]:
        intervals = pairs.across(self.positions)
        for size in exact_sizes(pairs, intervals):
            yield Spacing(Step(size), in_steps(intervals, size, EXACT))

    def stated(self, pairs: Pairs, step: Step) -> Iterator[Spacing]:
        size = step.size / self.unit if step.unit == "second" and self.unit else step.size
        if step.unit == "own" or (step.unit == "second" and self.unit):
            tolerances = [EXACT, TIGHT, LOOSE] if self._may_be_inexact(size) else [EXACT]
            for tolerance in tolerances:
                yield Spacing(step, in_steps(pairs.across(self.positions), size, tolerance))

    def _may_be_inexact(self, size: float) -> bool:
        return size >= FEWEST_DAYS or bool((self.positions != np.rint(self.positions)).any())


class Measurements(Numbers):
    """Numbers that are evenly spaced but for rounding or scatter."""

    def inferred(self, pairs: Pairs) -> Iterator[Spacing]:
        intervals = pairs.across(self.positions)
        if self._may_be_inexact(size := pairs.typical(intervals, TIGHT)):
            yield Spacing(Step(size), in_steps(intervals, size, TIGHT))
            size = pairs.typical(intervals, LOOSE)
            yield rounded_freely(Step(size), intervals)


class MonthNames(Numbers):
    """Months with no year, from 1 to 12."""


class OnRequest(Numbers):
    """Numbers that look like a code for dates, which only a stated step can overrule."""

    def inferred(self, pairs: Pairs) -> Iterator[Spacing]:
        yield from ()

    def _may_be_inexact(self, size: float) -> bool:
        return False


def rounded_freely(step: Step, intervals: Values) -> Spacing:
    assumption = "The intervals vary, and were rounded to whole steps."
    return Spacing(step, in_steps(intervals, step.size, LOOSE), assumption, is_guess=True)
