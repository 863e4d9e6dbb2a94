"""What a search for maxima takes and returns, and the search that is a pure function.

`TracedSearch` here and `WatchedSearch` in `host_loop` take the same steps. They differ only in
whether JAX or Python runs the loop.
"""

import abc
import dataclasses
from collections.abc import Sequence
from types import ModuleType
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxddc._errors import ModelError, require_count
from jaxddc._estimation.optimisation import optax_steps, steps
from jaxddc._estimation.optimisation.coordinates import AnyArray, Vector
from jaxddc._estimation.optimisation.directions import Position, Scalar, Setting, bound_moves
from jaxddc._estimation.optimisation.objective import (
    Aim,
    Counts,
    InnerSolution,
    Objective,
    Point,
    Trial,
    evaluate,
    hessian,
    scores_at,
)
from jaxddc._estimation.optimisation.optax_steps import Optimizer
from jaxddc._estimation.optimisation.whitening import Mask, Matrix, hessian_basis, times, whiten
from jaxddc._jax.staging import stage
from jaxddc._jax.trees import select


class Task(NamedTuple):
    """One maximisation.

    Attributes:
        objective: What to maximise.
        start: Where to begin.
        counts: The weights of the terms.
        unit: The weight of a typical row.
        near: The inner solution at the maximum of a similar task, if there is one.
        number: Which of the user's starts it came from.
        box: Bounds in place of the objective's own.
    """

    objective: Objective
    start: Vector
    counts: Counts
    unit: Scalar
    near: InnerSolution | None = None
    number: int = 0
    box: Matrix | None = None

    def first_trial(self) -> Trial:
        inner = self.near or self.objective.cold(self.start)
        return Trial(Aim.exactly(self.start), self.counts, inner)

    def setting(self, xp: ModuleType) -> Setting:
        low, high = self.objective.box if self.box is None else self.box
        return Setting(low, high, xp.asarray(self.counts.sum()), xp.asarray(self.unit))


class SearchResult(NamedTuple):
    """Where a maximisation ended.

    `gain` is the squared distance left to the top, in standard errors. `hessian` is there only if
    the search had to compute it.
    """

    point: Point
    gain: Scalar
    steps: Int[AnyArray, ""]
    converged: Mask
    hessian: Matrix | None = None

    @property
    def coordinates(self) -> Vector:
        return self.point.inner.coordinates


@dataclasses.dataclass
class MaximumSearch(abc.ABC):
    """A way to run the default optimiser, or one from optax."""

    xp: ClassVar[ModuleType]

    optimizer: Optimizer | None
    max_steps: int | None

    def __post_init__(self) -> None:
        if self.max_steps is not None:
            require_count(self.max_steps, "max_steps")
        if not isinstance(self.optimizer, Optimizer | None):
            raise ModelError(
                "optimizer must be None or from optax, as optax.lbfgs() is, not "
                f"{self.optimizer!r}."
            )

    @abc.abstractmethod
    def climb(self, tasks: Sequence[Task], limit: int) -> list[SearchResult]:
        """Takes up to `limit` of the default optimiser's steps on each task."""

    @abc.abstractmethod
    def descend(self, task: Task, optimizer: Optimizer, limit: int) -> optax_steps.Descent:
        """Takes up to `limit` of an optax optimiser's steps."""

    @abc.abstractmethod
    def point(self, task: Task) -> Point:
        """Returns the criterion and its scores at the task's start."""

    @property
    def limit(self) -> int:
        """The most steps from one start."""
        return self.max_steps or (300 if self.optimizer is None else 5000)

    def value(self, task: Task) -> Scalar:
        return self.point(task).value

    def values(self, task: Task, points: Matrix, wanted: Mask) -> Vector:
        """Returns the criterion at the wanted rows of `points`, and NaN at the others."""
        values = np.full(len(points), np.nan, points.dtype)
        for row in np.flatnonzero(wanted):
            values[row] = self.value(task._replace(start=points[row], near=None))
        return values

    def scores(self, objective: Objective, at: InnerSolution, counts: Counts) -> Matrix:
        """Returns the scores at a point whose inner solution is known."""
        return scores_at(objective, at, counts)

    def hessian(self, objective: Objective, at: InnerSolution, counts: Counts) -> Matrix:
        return hessian(objective, at, counts)

    def maximise(self, tasks: Sequence[Task]) -> list[SearchResult]:
        """Returns where each task's search ends. The tasks must differ only in their arrays."""
        if self.optimizer is None:
            return self.climb(tasks, self.limit)
        return [self._judged(t, self.descend(t, self.optimizer, self.limit)) for t in tasks]

    def _judged(self, task: Task, descent: optax_steps.Descent) -> SearchResult:
        """Returns the end of a run of optax, which has converged if Newton's next step is short.

        optax has no rule for stopping of its own.
        """
        xp, z, setting = self.xp, descent.coordinates, task.setting(self.xp)
        point = self.point(task._replace(start=z, near=None))
        second = self.hessian(task.objective, point.inner, task.counts)
        blocked, to_bound = bound_moves(xp, Position(z, *point[:3]), setting)
        whitening = whiten(xp, point.information, ~blocked, z, setting.total)
        curved, definite = hessian_basis(xp, second, whitening)
        basis = xp.where(definite, curved, whitening.basis)
        gain = (times(xp, basis.T, point.gradient) ** 2).sum() + (point.gradient * to_bound).sum()
        converged = xp.isfinite(point.value) & (gain <= steps.CLOSE_ENOUGH * task.unit)
        return SearchResult(point, gain / task.unit, descent.steps, converged, second)


class TracedSearch(MaximumSearch):
    """The whole search as one loop, which `jit` and `vmap` accept."""

    xp: ClassVar[ModuleType] = jnp

    def point(self, task: Task) -> Point:
        return evaluate(task.objective, task.first_trial())

    def values(self, task: Task, points: Matrix, wanted: Mask) -> Vector:
        """Returns the wanted values from a loop, which solves nothing if none is wanted."""

        def fill(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            values, left = carry
            row = left.argmax()
            value = task.objective.value(jnp.asarray(points)[row], task.counts, None)[0]
            return values.at[row].set(value), left.at[row].set(False)

        start = jnp.full(len(points), jnp.nan, points.dtype), jnp.asarray(wanted)
        return jax.lax.while_loop(lambda carry: carry[1].any(), fill, start)[0]

    def descend(self, task: Task, optimizer: Optimizer, limit: int) -> optax_steps.Descent:
        state = optax_steps.begin(task.objective, optimizer, task.start)
        return optax_steps.descend(task.objective, task.counts, optimizer, state, limit)

    def climb(self, tasks: Sequence[Task], limit: int) -> list[SearchResult]:
        return [self._climb(task, limit) for task in tasks]

    def _climb(self, task: Task, limit: int) -> SearchResult:
        """Runs the default optimiser on one task, as a single loop."""
        setting, state = task.setting(jnp), steps.begin(task.start, task.near is None)
        first = task.first_trial()
        at = stage(lambda trial: evaluate(task.objective, trial), first)

        def step(carry: tuple[steps.AscentState, Point]) -> tuple[steps.AscentState, Point]:
            state, best = carry
            aim = steps.next_trial(jnp, state, setting)
            new = at(Trial(aim, task.counts, best.inner))
            state = steps.advance(jnp, state, Position(aim.coordinates, *new[:3]), setting)
            return state, select(state.accepted, new, best)

        scores = jnp.zeros((len(task.counts), len(task.start)))
        nowhere = Point(*state.best[1:], scores, first.last)
        state, best = jax.lax.while_loop(
            lambda carry: ~carry[0].done & (carry[0].steps < limit), step, (state, nowhere)
        )
        return SearchResult(best, state.proposal.gain / task.unit, state.steps, state.converged)
