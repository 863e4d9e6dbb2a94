"""The search that a user can watch and interrupt: only the criterion is compiled."""

import dataclasses
import itertools
import operator
import time
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import ClassVar

import jax
import numpy as np

from jaxddc._estimation.optimisation import optax_steps, steps
from jaxddc._estimation.optimisation.directions import Position, Setting
from jaxddc._estimation.optimisation.objective import (
    Aim,
    Counts,
    Inner,
    Objective,
    Point,
    Trial,
)
from jaxddc._estimation.optimisation.optax_steps import Descent, Optimizer
from jaxddc._estimation.optimisation.search import Maximum, Search, Task
from jaxddc._estimation.optimisation.sharing import Evaluation, evaluation
from jaxddc._estimation.optimisation.watch import Watch
from jaxddc._estimation.optimisation.whitening import Frame, Matrix
from jaxddc._support.threads import in_threads, interruptibly, one_blas_thread
from jaxddc._support.trees import compiled

# Evaluations that may take longer than this together get threads, so that they run side by side
# and Ctrl-C need not wait for them.
_WORTH_THREADS_SECONDS = 0.02
_STRETCH_SECONDS = 0.3

_begin_descent, _descend = compiled(optax_steps.begin), compiled(optax_steps.descend)


def _point(job: tuple[Evaluation, Trial]) -> Point:
    return job[0](job[1])


def _stacked(parts: Iterable[tuple]) -> list[np.ndarray]:
    return [np.array(column) for column in zip(*parts, strict=True)]


class _Run:
    """One task's share of a search: what is too large to be stacked with the others'."""

    def __init__(self, task: Task, prepared: dict[int, Evaluation]) -> None:
        self.task, self.trial = task, task.first_trial()
        if id(task.objective) not in prepared:
            prepared[id(task.objective)] = evaluation(task.objective, self.trial)
        self.evaluation = prepared[id(task.objective)]
        self.best: Point | None = None

    def job(self, aims: Aim, row: int) -> tuple[Evaluation, Trial]:
        aim = Aim(aims.coordinates[row], Frame(*(x[row] for x in aims.frame)), aims.slack[row])
        last = self.best.inner if self.best else self.trial.last
        return self.evaluation, Trial(aim, self.task.counts, last)


@dataclasses.dataclass
class WatchedSearch(Search):
    """Takes the steps in NumPy, for all tasks at once."""

    xp: ClassVar[ModuleType] = np

    watch: Watch

    def maximise(self, tasks: Sequence[Task]) -> list[Maximum]:
        self.watch.begin()
        return super().maximise(tasks)

    def point(self, task: Task) -> Point:
        run = _Run(task, {})
        return interruptibly(_point, (run.evaluation, run.trial))

    def scores(self, objective: Objective, at: Inner, counts: Counts) -> Matrix:
        return interruptibly(super().scores, objective, at, counts)

    def hessian(self, objective: Objective, at: Inner, counts: Counts) -> Matrix:
        return interruptibly(super().hessian, objective, at, counts)

    def climb(self, tasks: Sequence[Task], limit: int) -> list[Maximum]:
        prepared: dict[int, Evaluation] = {}
        runs = going = [_Run(task, prepared) for task in tasks]
        setting = Setting(*_stacked(task.setting(np) for task in tasks))
        state = steps.begin(np.array([task.start for task in tasks]), tasks[0].near is None)
        found: dict[_Run, Maximum] = {}
        slow = True
        while going:
            aims, began = steps.next_trial(np, state, setting), time.perf_counter()
            jobs = [run.job(aims, row) for row, run in enumerate(going)]
            points = list((in_threads if slow else map)(_point, jobs))
            slow = time.perf_counter() - began > _WORTH_THREADS_SECONDS
            # A failed trial is NaN, and is rejected as such.
            with np.errstate(all="ignore"), one_blas_thread():
                new = Position(aims.coordinates, *_stacked(point[:3] for point in points))
                state = steps.advance(np, state, new, setting)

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
                if not more[row]:
                    best = run.best or point._replace(value=np.array(-np.inf))
                    found[run] = Maximum(best, gains[row], state.steps[row], state.converged[row])
            self.watch.worked(len(going))
            going = list(itertools.compress(going, more))
            if going and not more.all():
                state, setting = jax.tree.map(operator.itemgetter(more), (state, setting))
        return [found[run] for run in runs]

    def descend(self, task: Task, optimizer: Optimizer, limit: int) -> Descent:
        """optax's steps are compiled with the criterion, and run in stretches."""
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
