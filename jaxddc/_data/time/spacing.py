"""Counts the steps between neighbouring rows, and chooses among the ways to count them."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxddc._data.time.step import TimeStep

T = TypeVar("T")
ByPair = Float[np.ndarray, " pairs"]
Mask = Bool[np.ndarray, " pairs"]

# How far from a whole number of steps an interval may be: through rounding alone, through the
# unequal lengths of months, and through the scatter of interview dates.
EXACT, TIGHT, LOOSE = 1e-6, 0.15, 0.35


@dataclasses.dataclass(frozen=True)
class Neighbours:
    """The distinct pairs of times in an individual's neighbouring rows, and their frequencies."""

    earlier: Int[np.ndarray, " pairs"]
    later: Int[np.ndarray, " pairs"]
    counts: Int[np.ndarray, " pairs"]
    individuals: int

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    @property
    def strays(self) -> int:
        """The number of pairs that may be taken for slips, and so do not set the step."""
        return min(self.total // 10, max(3, min(self.total // 50, self.individuals // 4)))

    def count(self, where: Mask) -> int:
        """Returns how many pairs of rows have one of the marked pairs of times."""
        return int(self.counts @ where)

    def across(self, positions: np.ndarray) -> ByPair:
        """Returns the later position less the earlier one, for each pair."""
        return positions[self.later] - positions[self.earlier]

    def shortest(self, intervals: ByPair, skipping: int = 0) -> float:
        """Returns the shortest interval, after `skipping` so many shorter pairs of rows."""
        if not skipping:
            return float(intervals.min())
        kept = min(skipping, len(intervals) - 1)
        few = np.argpartition(intervals, kept)[: kept + 1]
        few = few[np.argsort(intervals[few])]
        return float(intervals[few[np.searchsorted(self.counts[few].cumsum(), skipping + 1)]])

    def typical(self, intervals: ByPair, tolerance: float) -> float:
        """Returns the mean of the shortest cluster of intervals, leaving strays aside."""
        low = self.shortest(intervals, self.strays)
        cluster = (intervals >= low) & (intervals <= low * (1 + 2.4 * tolerance))
        size = low
        for _ in range(3):
            if cluster.any():
                size = float(np.average(intervals[cluster], weights=self.counts[cluster]))
            cluster = np.abs(intervals - size) <= tolerance * size
        return size


@dataclasses.dataclass(frozen=True)
class Spacing:
    """One way to count: a step, and how many of them lie between each pair of times.

    That count is a whole number from 1, unless the pair is `uneven`. A count that `is_guess` is
    chosen only if no other fits.
    """

    step: TimeStep
    steps: ByPair
    assumption: str | None = None
    is_guess: bool = False

    @property
    def uneven(self) -> Mask:
        return (self.steps < 1) | (self.steps != np.rint(self.steps))


def in_steps(intervals: ByPair, size: float, tolerance: float) -> ByPair:
    """Returns intervals over a step's size, rounded where within `tolerance` of a whole number."""
    ratios = intervals / size
    whole = np.rint(ratios)
    # Errors add up over a long gap, which is a gap however it is rounded.
    near = (np.abs(ratios - whole) <= tolerance) | ((whole >= 3) & (tolerance > EXACT))
    return np.where(near & (whole >= 1), whole, ratios)


def exact_sizes(pairs: Neighbours, intervals: ByPair) -> Iterator[float]:
    """Yields the shortest interval, and then the shortest but for strays if that differs."""
    shortest = pairs.shortest(intervals)
    if shortest > 0:
        yield shortest
    if (usual := pairs.shortest(intervals, pairs.strays)) > max(shortest, 0):
        yield usual


def choose(
    candidates: Iterable[tuple[T, Spacing]], pairs: Neighbours, strays: int
) -> tuple[T, Spacing] | None:
    """Returns the first way to count that fits without fault, or else the one that fits best.

    A way fits without fault if no pair is uneven, at least half are one step apart, and it is no
    guess. Failing that, those with at most `strays` uneven pairs rank first.
    """
    best, best_single, best_uneven = None, 0, 0
    best_rank: tuple[int, ...] = ()
    for source, spacing in candidates:
        uneven, single = pairs.count(spacing.uneven), pairs.count(spacing.steps == 1)
        is_usual = 2 * single >= pairs.total
        if is_usual and not uneven and not spacing.is_guess:
            return source, spacing
        rank: tuple[int, ...] = (1, -uneven) if is_usual else (0, not (single or uneven))
        if single and uneven <= strays:
            rank = (2, not spacing.is_guess, is_usual)
        # A less literal count must explain much more, lest it win by closing a few real gaps.
        is_better = single > 2 * best_single or (
            single >= best_single and best_uneven > uneven == 0
        )
        if rank > best_rank or (rank == best_rank and rank[0] == 2 and is_better):
            best, best_rank, best_single, best_uneven = (source, spacing), rank, single, uneven
    return best
