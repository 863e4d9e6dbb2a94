"""What an estimator maximises, and the record of the way through it from one start.

A `Plan` is a list of stages, each a criterion that is maximised in some of the coordinates. Most
estimators have one stage, and a two-step estimator has two. A `Path` records the maxima reached
from one start, with one `Leg` for each stage.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxddc._estimation.criteria.base import Criterion
from jaxddc._estimation.optimisation.coordinates import AnyArray, Layout, Vector
from jaxddc._estimation.optimisation.objective import Counts, Objective
from jaxddc._estimation.optimisation.plateaus import Doubts, examine
from jaxddc._estimation.optimisation.search import MaximumSearch, SearchResult, Task


class EstimationStage(NamedTuple):
    """A criterion, and the coordinates that are chosen to maximise it: by default all."""

    criterion: Criterion
    moving: tuple[int, ...] | None = None

    def mask(self, size: int) -> np.ndarray:
        """Returns which of so many coordinates this stage moves."""
        return np.isin(np.arange(size), range(size) if self.moving is None else self.moving)


class Leg(NamedTuple):
    """A stage that has been maximised: where it ended, and any doubts that this is a maximum."""

    stage: EstimationStage
    end: SearchResult
    doubts: Doubts


class Path(NamedTuple):
    """The stages that have been maximised from one start, and all the coordinates after them.

    `counts` weigh the criteria's terms, and differ between the resamples of a bootstrap. A reader
    of the estimates is warned of the `cautions`, and merely told the `remarks`.
    """

    coordinates: Vector
    counts: Counts
    legs: tuple[Leg, ...] = ()
    cautions: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()

    def total(self, of: Callable[[Leg], AnyArray]) -> AnyArray:
        """Returns the sum of a quantity over the stages."""
        return sum(map(of, self.legs))  # type: ignore[return-value]

    @property
    def value(self) -> AnyArray:
        return self.total(lambda leg: leg.end.point.value)

    @property
    def steps(self) -> AnyArray:
        return self.total(lambda leg: leg.end.steps)

    @property
    def converged(self) -> AnyArray:
        """Whether every stage converged, with no doubt found about its maximum."""
        return self.total(lambda leg: 1 * (leg.end.converged & ~leg.doubts.found)) == len(self.legs)

    def with_last(self, **changes: AnyArray) -> "Path":
        """Returns the path with some fields of its last maximum changed."""
        *earlier, last = self.legs
        end = last.end._replace(**changes)  # type: ignore[arg-type]
        return self._replace(legs=(*earlier, last._replace(end=end)))


Revise = Callable[["Plan", MaximumSearch, Path], Path]


def as_found(plan: "Plan", search: MaximumSearch, path: Path) -> Path:
    """Leaves a maximum as it is, for a criterion that needs no revision."""
    return path


class Plan(NamedTuple):
    """The criteria to maximise in turn, and what they share.

    Attributes:
        stages: The criteria, and the coordinates that each moves.
        layout: The map between the coordinates and theta.
        theta: Supplies the fixed parameters.
        counts: The weights of the terms, which are the same in every stage.
        unit: The weight of a typical row, which is the scale on which changes in a criterion are
            judged.
        revise: Goes on from the last maximum, for a criterion that rests on the estimate itself.
    """

    stages: Sequence[EstimationStage]
    layout: Layout
    theta: PyTree
    counts: Counts
    unit: AnyArray
    revise: Revise = as_found

    def theta_at(self, coordinates: Vector) -> PyTree:
        return self.layout.theta(coordinates, self.theta, np)

    def objective(self, stage: EstimationStage, coordinates: Vector) -> Objective:
        """Returns a stage's criterion in its own coordinates, with the others held."""
        moving = stage.moving or tuple(range(len(coordinates)))
        return Objective(stage.criterion, self.layout, self.theta, coordinates, moving)

    def task(self, stage: EstimationStage, coordinates: Vector) -> Task:
        """Returns the maximisation of a stage from these coordinates."""
        objective = self.objective(stage, coordinates)
        return Task(objective, coordinates[np.array(objective.moving)], self.counts, self.unit)


def extend(
    plan: Plan,
    search: MaximumSearch,
    paths: Sequence[Path],
    stage: EstimationStage,
    near: SearchResult | None = None,
) -> list[Path]:
    """Returns the paths after one more stage.

    `near` is the maximum of a similar problem, whose solution of the model starts the first solve.
    """
    objectives = [plan.objective(stage, path.coordinates) for path in paths]
    if stage.moving is None:  # Nothing is held, so one objective serves all.
        objectives = objectives[:1] * len(paths)
    inner = near and near.point.inner
    tasks = [
        Task(o, path.coordinates[np.array(o.moving)], path.counts, plan.unit, inner, number)
        for number, (o, path) in enumerate(zip(objectives, paths, strict=True))
    ]
    if stage.moving == ():  # With nothing left to choose, the criterion is only evaluated.
        points, zero = map(search.point, tasks), np.zeros((), int)
        ends = [SearchResult(point, zero, zero + 1, np.isfinite(point.value)) for point in points]
        doubts = [Doubts(np.zeros((0, 0)), np.zeros(0), zero, zero > 0)] * len(ends)
    else:
        ends = search.maximise(tasks)
        with np.errstate(all="ignore"):  # A search that failed ends on NaN.
            doubts = [examine(search, *pair) for pair in zip(tasks, ends, strict=True)]
    return [
        Path(
            o.all_coordinates(end.coordinates, search.xp),
            path.counts,
            (*path.legs, Leg(stage, end, own)),
        )
        for o, path, end, own in zip(objectives, paths, ends, doubts, strict=True)
    ]


def maximise_stages(plan: Plan, search: MaximumSearch, starts: Sequence[Vector]) -> list[Path]:
    """Returns the path through all the stages from each start, with no second attempts."""
    paths = [Path(start, plan.counts) for start in starts]
    for stage in plan.stages:
        paths = extend(plan, search, paths, stage)
    return paths
