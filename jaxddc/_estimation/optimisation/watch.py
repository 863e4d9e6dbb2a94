"""What a user sees of a search: progress, a callback, and the best point if they interrupt it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxddc._errors import ModelError, accepts
from jaxddc._estimation.optimisation.coordinates import AnyArray, Vector
from jaxddc._estimation.optimisation.objective import Objective
from jaxddc._estimation.optimisation.parameters import like_start
from jaxddc._estimation.optimisation.search import Task
from jaxddc._jax.progress import Advance, progress_bar


class Iterate(NamedTuple):
    """A point that the optimiser has moved to, as a `callback` sees it.

    Attributes:
        theta: The parameters, in the shape of `start`.
        criterion: The log likelihood there, or minus half the moments' squared distance.
        gradient_norm: As in a `Fit`. Under optax, the gradient's plain length.
        step: The evaluations that this maximisation has taken so far.
        start: Which start it came from: 0 for `start`, and 1, 2, ... for `starts`.
    """

    theta: PyTree
    criterion: float
    gradient_norm: float
    step: int
    start: int


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during an estimation. `theta` is the best point so far, to start again from."""

    theta: PyTree

    def __init__(self, message: str = "", theta: PyTree = None) -> None:
        super().__init__(message)
        self.theta = theta


Callback = Callable[[Iterate], object]


class _Visited(NamedTuple):
    """A point that a search moved to, with the objective that turns it into theta."""

    value: float
    objective: Objective
    coordinates: Vector


class Watch:
    """Passes a search's progress to the bar and the callback, and remembers its best point."""

    def __init__(self, start: PyTree, callback: Callback | None, advance: Advance) -> None:
        self.start, self._callback, self._advance = start, callback, advance
        self._best: _Visited | None = None
        self._comparable, self._finished, self._remark = False, False, ""
        self._lowest_shown = -np.inf

    @property
    def wants_every_step(self) -> bool:
        return self._callback is not None and not self._finished

    def begin(self) -> None:
        """Notes that another criterion follows, which cannot be compared with the last."""
        self._comparable = False

    def finish(self) -> None:
        """Notes that the estimate is found. Any maxima that follow are those of resamples."""
        self._finished, self._remark = True, "resampling"

    @contextlib.contextmanager
    def only_above(self, level: float) -> Iterator[None]:
        """Hides the points below a level, during a search that may come to nothing."""
        self._lowest_shown = level
        try:
            yield
        finally:
            self._lowest_shown = -np.inf

    def saw(self, task: Task, at: Vector, step: AnyArray, value: AnyArray, slope: AnyArray) -> None:
        """Records a point that a search has moved to, and calls the callback."""
        if self._finished or value < self._lowest_shown:
            return
        seen = _Visited(float(value), task.objective, at)
        if not (self._comparable and self._best and self._best.value > seen.value):
            self._best, self._comparable = seen, True
            self._remark = f"iteration {step}, criterion {value:.10g}, gradient {slope:.2g}"
        if self._callback is not None:
            self._callback(
                Iterate(self._theta(seen), seen.value, float(slope), int(step), task.number)
            )

    def worked(self, evaluations: int) -> None:
        """Advances the progress bar."""
        self._advance(evaluations, self._remark)

    def _theta(self, seen: _Visited) -> PyTree:
        return like_start(self.start, seen.objective.theta(np.array(seen.coordinates), np))

    def interruption(self) -> Interrupted:
        """Returns the exception for Ctrl-C, which holds the best point so far."""
        if self._best is None:
            return Interrupted(
                "Interrupted before the first step: `theta` is the start.", self.start
            )
        objective = self._best.objective
        entries = objective.layout.entries(
            objective.all_coordinates(self._best.coordinates, np), np
        )
        point = ", ".join(map("{} = {!r}".format, objective.layout.labels, entries.tolist()))
        return Interrupted(
            f"The best point so far has the criterion {self._best.value:.10g}, at {point}. To go "
            "on, pass this exception's `theta` as the start; in a notebook it is "
            "sys.last_value.theta.",
            self._theta(self._best),
        )


@contextlib.contextmanager
def watching(start: PyTree, callback: Callback | None, progress: bool | None) -> Iterator[Watch]:
    """Gives a `Watch` with a progress bar, and turns Ctrl-C into `Interrupted` while it lasts."""
    if callback is not None and not (callable(callback) and accepts(callback, 1)):
        raise ModelError(f"`callback` must be a function of one Iterate, not {callback!r}.")
    with progress_bar("Estimating", "step", None, progress) as advance:
        watch = Watch(start, callback, advance)
        try:
            yield watch
        except KeyboardInterrupt:
            raise watch.interruption() from None
