"""The steps between a panel's rows, and what a user should be told about them."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxddc._data.column import factorize_integers
from jaxddc._data.time.scales import Durations, PlainNumbers, Ranks, Scale, Times
from jaxddc._data.time.spacing import Neighbours, Spacing, choose
from jaxddc._data.time.step import TimeStep
from jaxddc._errors import DataError

RowMask = Bool[np.ndarray, " rows"]


def _as_inferred(times: Times, pairs: Neighbours) -> tuple[Scale, Spacing]:
    """Returns the scale and the way to count that fit best when no step is stated."""
    candidates = ((scale, way) for scale in times.scales for way in scale.inferred(pairs))
    if found := choose(candidates, pairs, pairs.strays):
        return found
    # Instants too close for seconds in floating point to tell apart.
    ticks = PlainNumbers("ticks", times.keys)
    return ticks, next(ticks.inferred(pairs))


def _as_stated(times: Times, pairs: Neighbours, step: TimeStep, name: str) -> tuple[Scale, Spacing]:
    """Returns the scale and the way to count that fit a stated step best."""
    scales = times.scales
    if step.unit == "wave":
        scales = [Ranks("waves", np.unique(times.keys, return_inverse=True)[1])]
    candidates = ((scale, way) for scale in scales for way in scale.stated(pairs, step))
    if found := choose(candidates, pairs, pairs.total // 10):
        return found
    is_timed = isinstance(scales[0], Durations)
    raise DataError(
        f"The time in {name} holds {scales[0].name}, so {step.argument} has no meaning. Give "
        + ("a length such as 'month' or '30 days'." if is_timed else "a number.")
    )


class Timeline:
    """Time in rows that are sorted by individual and time, with no two alike.

    Args:
        name: The time column, for messages.
        times: The distinct times.
        codes: Each row's time among those.
        continues: Whether the next row is of the same individual.
        step: The step, if the user states it.
        example: Describes a row and the next, for messages.
    """

    def __init__(
        self,
        name: str,
        times: Times,
        codes: Int[np.ndarray, " rows"],
        continues: RowMask,
        step: TimeStep | None,
        example: Callable[[int], str],
    ) -> None:
        self._name, self._continues, self._example = name, continues, example
        self._is_stated, self._keys = step is not None, times.keys
        self.steps: Float[np.ndarray, " rows"] = np.zeros(len(codes))
        """From each row to the individual's next, and 0 from the last."""
        self._reading: tuple[Scale, Spacing] | None = None
        if continues.any():
            count = len(times.keys)
            pair_of_row, both = factorize_integers((codes[:-1] * count + codes[1:])[continues[:-1]])
            earlier, later = np.divmod(both, count)
            individuals = int((~continues).sum())
            self._pairs = Neighbours(earlier, later, np.bincount(pair_of_row), individuals)
            self._reading = (
                _as_inferred(times, self._pairs)
                if step is None
                else _as_stated(times, self._pairs, step, name)
            )
            self.steps[continues] = self._reading[1].steps[pair_of_row]

    def __str__(self) -> str:
        if self._reading is None:
            return "one row each"
        scale, spacing = self._reading
        breaks = self._pairs.count(spacing.steps != 1)
        gaps = f" with {breaks:,} gap{'s' * (breaks > 1)}" if breaks else ""
        return f"time in {self._name} as {scale.name} in steps of {spacing.step}{gaps}"

    def elapsed(self) -> Int[np.ndarray, " rows"]:
        """Returns, for each row, the steps since the individual's first row."""
        passed, is_first = np.cumsum(self.steps) - self.steps, np.roll(~self._continues, 1)
        return np.rint(passed - passed[is_first][is_first.cumsum() - 1]).astype(int)

    def doubt(self) -> str | None:
        """Returns a warning if the reading may not be the one that was meant, or else None."""
        if self._reading is None:
            return None
        scale, spacing = self._reading
        if self._is_stated:
            if 10 * self._pairs.count(spacing.uneven) <= self._pairs.total:
                return None
            return f"{self._summary()} {self._breaks()} Check `step`."
        assumptions = [each for each in (scale.assumption, spacing.assumption) if each]
        if not (assumptions or spacing.uneven.any() or self._has_many_gaps()):
            return None
        remedy = (
            f"State the step, as in Panel(..., {spacing.step.argument}), to confirm or change "
            "this; step='wave' makes each time in the data follow the one before."
        )
        return " ".join(filter(None, [self._summary(), *assumptions, self._breaks(), remedy]))

    def doubt_given(self, periods: Int[np.ndarray, " rows"]) -> str | None:
        """Returns `doubt` for a model with a horizon, whose periods confirm or contradict time."""
        advances = np.where(self._continues, np.diff(periods, append=0), 0)
        single = self.steps == 1
        per_step = max(advances[single].min(), 1) if single.any() else 1
        if (differs := np.abs(advances - per_step * self.steps) > 1e-6).any():
            row = int(differs.argmax())
            return (
                f"{self._summary()} The column 'period' disagrees with that in {differs.sum():,} "
                f"of {self._pairs.total:,} pairs of neighbouring rows: {self._example(row)} have "
                f"the periods {periods[row]} and {periods[row + 1]}. Rows are treated as "
                "consecutive only where both say so. Correct 'period' or, if it is right, pass "
                "time='period'."
            )
        return self.doubt() if self._reading and self._has_many_gaps() else None

    def _summary(self) -> str:
        assert self._reading
        scale, spacing = self._reading
        return f"The time in {self._name} was read as {scale.name} in steps of {spacing.step}."

    def _breaks(self) -> str:
        """Returns a sentence that counts the neighbours that are not consecutive, and names one."""
        assert self._reading
        uneven = self._continues & ((self.steps < 1) | (self.steps != np.rint(self.steps)))
        if not (breaks := self._continues & (self.steps != 1)).any():
            return ""
        odd = f" ({uneven.sum():,} at no whole number of steps)" if uneven.any() else ""
        row = int((uneven if uneven.any() else breaks).argmax())
        return (
            f"{breaks.sum():,} of {self._pairs.total:,} pairs of neighbouring rows are not treated "
            f"as consecutive{odd}, such as {self._example(row)}."
        )

    def _has_many_gaps(self) -> bool:
        """Returns whether there are so many gaps that time may have been misread.

        Gaps in which no one has a row are likelier to come from the coding, so fewer of them
        suffice.
        """
        assert self._reading
        pairs, steps = self._pairs, self._reading[1].steps
        gaps = pairs.count(steps != 1)
        if gaps >= 3 and gaps > 0.3 * pairs.total:
            return True
        shared = (steps != 1) & (pairs.across(np.unique(self._keys, return_inverse=True)[1]) == 1)
        is_recurring = shared.sum() >= 3 and pairs.count(shared) >= 2 * shared.sum()
        is_jump = shared.sum() >= 2 and steps[shared].min() > 20 and not np.ptp(steps[shared])
        return bool(is_jump or (is_recurring and pairs.count(shared) > 0.15 * pairs.total))
