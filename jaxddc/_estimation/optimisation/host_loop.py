"""The search that a user can watch and interrupt, in which only the criterion is compiled.

The steps are taken in NumPy, for all starts at once, and slow evaluations run in threads.

This search also recovers when it jams against a limit that is no constraint. Beyond a discount
factor of 1, or correlations that form no matrix, the criterion is NaN. If the best direction leads
there, every step along it fails, though other directions would still rise. So each coordinate that
cannot move one way gets a bound on that side, for the length of one climb.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
import operator
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import ModuleType
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxddc._estimation.optimisation import optax_steps, steps
from jaxddc._estimation.optimisation.coordinates import Vector
from jaxddc._estimation.optimisation.directions import Position, Scalar, Setting
from jaxddc._estimation.optimisation.gradient_steps import GradientStepper, gradient_stepper
from jaxddc._estimation.optimisation.objective import (
    Aim,
    Counts,
    InnerSolution,
    Objective,
    Point,
    Trial,
    value_and_gradient,
    value_at,
)
from jaxddc._estimation.optimisation.optax_steps import Descent, Optimizer
from jaxddc._estimation.optimisation.search import MaximumSearch, SearchResult, Task
from jaxddc._estimation.optimisation.sharing import evaluation, gradient_once
from jaxddc._estimation.optimisation.steps import CLOSE_ENOUGH
from jaxddc._estimation.optimisation.watch import Callback, Watch, watching
from jaxddc._estimation.optimisation.whitening import Matrix
from jaxddc._jax.threads import in_threads, interruptibly
from jaxddc._jax.trees import compiled
from jaxddc._numerics.gradients import NO_REVERSE_MODE

# A climb counts as jammed once so many of its trials have failed.
JAMMED = 25
# In standard errors: a limit that is nearer than this counts as reached.
_NEAR = 0.5


def _limits_found(search: MaximumSearch, task: Task, end: SearchResult) -> np.ndarray | None:
    """Returns the box closed in on each side where a short move fails, or None if none does."""
    z, box = end.coordinates, task.objective.box
    variances = end.point.information.diagonal()
    short = _NEAR * np.sqrt(task.unit / np.where(variances > 0, variances, np.inf))
    points = np.concatenate([z - np.diag(short), z + np.diag(short)]).clip(*box).astype(z.dtype)
    wanted = (points != z).any(axis=1)
    failed = wanted & ~np.isfinite(search.values(task, points, wanted))
    return np.where(failed.reshape(box.shape), z, box) if failed.any() else None


def unjammed(search: MaximumSearch, task: Task, end: SearchResult) -> SearchResult:
    """Returns `end`, or a higher maximum if the search gave up early.

    All the climbs share the limit on steps.
    """

    def onward(last: SearchResult, box: np.ndarray | None) -> SearchResult:
        if last.steps >= search.limit:
            return last._replace(converged=np.array(False))
        again = task._replace(start=last.coordinates, near=None, box=box)
        (new,) = search.climb([again], search.limit - int(last.steps))
        return new._replace(steps=new.steps + last.steps)

    while not end.converged and end.steps < search.limit and np.isfinite(end.point.value):
        box = _limits_found(search, task, end)
        further = onward(end if box is None else onward(end, box), None)
        rise = (further.point.value - end.point.value) / task.unit
        if not rise > (-CLOSE_ENOUGH if further.converged else CLOSE_ENOUGH):
            break
        end = further
    return end


# Evaluations that may take longer than this together get threads, so that they run side by side.
_WORTH_THREADS_SECONDS = 0.02
# A lone evaluation gets a thread only so that Ctrl-C need not wait for it.
_NOTICEABLE_SECONDS = 0.15
# optax runs for about this long between reports.
_STRETCH_SECONDS = 0.3
_FEW_FOR_FORWARD_MODE = 8
# To solve for this many slopes takes about as long as to compile a program without them.
_MANY_SLOPES = 2**20

Enough = Callable[[float, float, int], bool]
"""Whether to stop short of the top, given the value, the gain that is left and the steps so far."""

_begin_descent, _descend = compiled(optax_steps.begin), compiled(optax_steps.descend)


def _stacked(parts: Iterable[tuple]) -> list[np.ndarray]:
    return [np.array(column) for column in zip(*parts, strict=True)]


class _Programs:
    """The compiled programs of one objective, which all of its tasks share."""

    def __init__(self, objective: Objective, example: Trial) -> None:
        self._given = objective, example
        self.evaluation = evaluation(objective, example)

    @functools.cached_property
    def gradient_stepper(self) -> GradientStepper | None:
        return gradient_stepper(*self._given)


class _Tried(NamedTuple):
    """An evaluated trial, and whether its search has still to test for a saddle."""

    point: Point
    owes_nudge: bool


class _RunningTask:
    """One task's part of a search: the things too large to be stacked with the other tasks'."""

    def __init__(self, task: Task, prepared: dict[int, _Programs]) -> None:
        self.task, self.first = task, task.first_trial()
        if id(task.objective) not in prepared:
            prepared[id(task.objective)] = _Programs(task.objective, self.first)
        self.programs = prepared[id(task.objective)]
        self.best: Point | None = None
        self.failures = 0

    def job(self, state: steps.AscentState, aims: Aim, row: int) -> Callable[[], _Tried]:
        """Returns a function that evaluates this task's next trial, its `row` of `aims`."""
        aim = jax.tree.map(operator.itemgetter(row), aims)
        trial = Trial(aim, self.task.counts, self.best.inner if self.best else self.first.last)
        evaluate = self.programs.evaluation
        # Where rounding blurs the flat directions, old information is no guide.
        sound = state.accepted[row] and not state.proposal.blurred[row]
        stepper = self.programs.gradient_stepper if sound else None

        def work() -> _Tried:
            if stepper:
                own = jax.tree.map(operator.itemgetter(row), state)
                if found := stepper(own, self.task.setting(np), trial):
                    point = evaluate(found.trial)._replace(gradient=found.gradient)
                    return _Tried(point, found.owes_nudge)
            return _Tried(evaluate(trial), bool(state.owes_nudge[row]))

        return work


@dataclasses.dataclass
class WatchedSearch(MaximumSearch):
    """A search that takes its steps in NumPy, and tells a `Watch` of each."""

    xp: ClassVar[ModuleType] = np

    watch: Watch

    def maximise(self, tasks: Sequence[Task]) -> list[SearchResult]:
        """Returns each task's maximum, after going on from any place where it jammed."""
        self.watch.begin()
        ends = super().maximise(tasks)
        if self.optimizer is not None:
            return ends
        return [unjammed(self, task, end) for task, end in zip(tasks, ends, strict=True)]

    def point(self, task: Task) -> Point:
        run = _RunningTask(task, {})
        return interruptibly(run.programs.evaluation, run.first)

    def gradient(self, task: Task) -> Vector:
        """Returns the gradient at the task's start, by reverse mode if the coordinates are many."""
        if len(task.start) > _FEW_FOR_FORWARD_MODE:
            with contextlib.suppress(*NO_REVERSE_MODE):
                given = task.objective, task.start, task.counts, None
                if np.isfinite(found := interruptibly(value_and_gradient, *given)[1]).all():
                    return found
        return interruptibly(gradient_once, task.objective, task.start, task.counts)

    def value(self, task: Task) -> Scalar:
        """Returns the criterion at the task's start, from a program without scores if that pays."""
        objective = task.objective
        if len(task.start) * math.prod(objective.criterion.unknowns() or ()) < _MANY_SLOPES:
            return self.point(task).value
        return interruptibly(value_at, objective, task.start, task.counts)

    def scores(self, objective: Objective, at: InnerSolution, counts: Counts) -> Matrix:
        return interruptibly(super().scores, objective, at, counts)

    def hessian(self, objective: Objective, at: InnerSolution, counts: Counts) -> Matrix:
        return interruptibly(super().hessian, objective, at, counts)

    def climb(
        self, tasks: Sequence[Task], limit: int, enough: Enough | None = None
    ) -> list[SearchResult]:
        """Steps all tasks together, until each converges, jams, uses up `limit` or has `enough`."""
        prepared: dict[int, _Programs] = {}
        runs = going = [_RunningTask(task, prepared) for task in tasks]
        setting = Setting(*_stacked(task.setting(np) for task in tasks))
        state = steps.begin(np.array([task.start for task in tasks]), tasks[0].near is None)
        found: dict[_RunningTask, SearchResult] = {}
        seconds = sum(run.programs.evaluation.seconds for run in runs)
        while going:
            aims, began = steps.next_trial(np, state, setting), time.perf_counter()
            jobs = [run.job(state, aims, row) for row, run in enumerate(going)]
            slow = seconds > (_WORTH_THREADS_SECONDS if len(jobs) > 1 else _NOTICEABLE_SECONDS)
            points, owed = zip(*(in_threads if slow else map)(operator.call, jobs), strict=True)
            seconds = time.perf_counter() - began
            # A failed trial is NaN, and is rejected as such.
            with np.errstate(all="ignore"):
                new = Position(*_stacked((p.inner.coordinates, *p[:3]) for p in points))
                after = steps.advance(np, state._replace(owes_nudge=np.array(owed)), new, setting)
            # A nudge on the way to a rejected trial is still owed.
            state = after._replace(
                owes_nudge=np.where(after.accepted, after.owes_nudge, state.owes_nudge)
            )

            gains, more = state.proposal.gain / setting.unit, ~state.done & (state.steps < limit)
            for row, (run, point) in enumerate(zip(going, points, strict=True)):
                if state.accepted[row]:
                    run.best = point
                    self.watch.saw(
                        run.task,
                        point.inner.coordinates,
                        state.steps[row],
                        point.value,
                        gains[row] ** 0.5,
                    )
                run.failures += not np.isfinite(point.value)
                more[row] &= run.failures < JAMMED
                if enough and state.accepted[row]:
                    more[row] &= not enough(
                        float(point.value), float(gains[row]), int(state.steps[row])
                    )
                if not more[row]:
                    best = run.best or point._replace(value=np.array(-np.inf))
                    found[run] = SearchResult(
                        best, gains[row], state.steps[row], state.converged[row]
                    )
            self.watch.worked(len(going))
            going = list(itertools.compress(going, more))
            if going and not more.all():
                state, setting = jax.tree.map(operator.itemgetter(more), (state, setting))
        return [found[run] for run in runs]

    def descend(self, task: Task, optimizer: Optimizer, limit: int) -> Descent:
        """Runs an optax optimiser.

        Its steps are compiled with the criterion, and run in stretches short enough to be
        interrupted.
        """
        objective, taken, stretch = task.objective, 0, 1
        state = _begin_descent(objective, optimizer, task.start)
        while taken < limit and not state.done:
            began, until = time.perf_counter(), np.array(min(limit, taken + stretch), np.int32)
            state = interruptibly(_descend, objective, task.counts, optimizer, state, until)
            seconds = (time.perf_counter() - began) / (int(state.steps) - taken)
            if np.isfinite(state.value):
                self.watch.saw(task, state.coordinates, state.steps, state.value, state.slope)
            self.watch.worked(int(state.steps) - taken)
            taken = int(state.steps)
            stretch = 1 if self.watch.wants_every_step else max(1, int(_STRETCH_SECONDS / seconds))
        return state


@contextlib.contextmanager
def watched_search(
    start: PyTree,
    optimizer: Optimizer | None,
    max_steps: int | None,
    callback: Callback | None,
    progress: bool | None,
) -> Iterator[WatchedSearch]:
    """Gives a search that shows progress, and turns Ctrl-C into `Interrupted` while it lasts."""
    with watching(start, callback, progress) as watch:
        yield WatchedSearch(optimizer, max_steps, watch)
