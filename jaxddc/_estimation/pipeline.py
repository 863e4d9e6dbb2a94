"""The path that every estimator takes: maximise criteria in turn, then find the uncertainty."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxddc._estimation.criteria.base import Criterion
from jaxddc._estimation.data.rows import Rows
from jaxddc._estimation.inference.covariance import Covariance, Evidence
from jaxddc._estimation.inference.draws import draw_covariance
from jaxddc._estimation.inference.fit import Fit, Used
from jaxddc._estimation.inference.report import Description, Estimate, report
from jaxddc._estimation.inference.sensitivity import Equations, sensitivity
from jaxddc._estimation.optimisation.coordinates import Layout, Numbers, Vector
from jaxddc._estimation.optimisation.objective import Counts, Objective
from jaxddc._estimation.optimisation.search import Maximum, Search, Task
from jaxddc._estimation.optimisation.watched import WatchedSearch
from jaxddc._estimation.optimisation.whitening import outer_product, product
from jaxddc._support.errors import ModelError, warn
from jaxddc._support.trees import float_dtype, is_traced

_MOST_REVISIONS = 200
# Resamples are estimated together while their scores and slopes hold no more numbers than this.
_BATCH_NUMBERS = 2**24


class Stage(NamedTuple):
    """A criterion, and the coordinates that are chosen to maximise it: by default all."""

    criterion: Criterion
    moving: tuple[int, ...] | None = None

    def mask(self, size: int) -> np.ndarray:
        return np.isin(np.arange(size), range(size) if self.moving is None else self.moving)


class Plan(NamedTuple):
    """Criteria whose terms have the same `counts`. `unit` is the count of a typical row."""

    stages: Sequence[Stage]
    layout: Layout
    theta: PyTree
    counts: Counts
    unit: Numbers


class Path(NamedTuple):
    """From one start: the stages so far, the maximum of each, and all coordinates after them."""

    coordinates: Vector
    counts: Counts
    stages: tuple[tuple[Stage, Maximum], ...] = ()

    def total(self, of: Callable[[Maximum], Numbers]) -> Numbers:
        return sum(of(maximum) for _, maximum in self.stages)  # type: ignore[return-value]

    @property
    def value(self) -> Numbers:
        return self.total(lambda maximum: maximum.point.value)

    @property
    def converged(self) -> Numbers:
        return self.total(lambda maximum: 1 * maximum.converged) == len(self.stages)


def check_plain_call(start: PyTree) -> None:
    if is_traced(start):
        raise ModelError("Under `jit` or `vmap`, use estimate_arrays.")
    check_precision()


def check_precision() -> None:
    if float_dtype() != np.float64:
        warn(
            "Estimating in float32 gives only two or three right digits. Put "
            'jax.config.update("jax_enable_x64", True) at the top of your program.'
        )


def describe(estimator: str, rows: Rows, moves: int, is_likelihood: bool = True) -> Description:
    counted = rows.weights > 0
    individuals = np.count_nonzero(np.bincount(rows.individual, counted))
    used = Used(int(individuals), int(counted.sum()), moves, float(rows.weights.sum()))
    return Description(estimator, is_likelihood, len(rows), len(rows.firsts), used)


def _objective(plan: Plan, stage: Stage, coordinates: Vector) -> Objective:
    moving = stage.moving or tuple(range(len(coordinates)))
    return Objective(stage.criterion, plan.layout, plan.theta, coordinates, moving)


def _extend(
    plan: Plan, search: Search, paths: Sequence[Path], stage: Stage, near: Maximum | None = None
) -> list[Path]:
    """Takes every path through one more stage."""
    objectives = [_objective(plan, stage, path.coordinates) for path in paths]
    if stage.moving is None:  # Nothing is held, so one objective serves all.
        objectives = objectives[:1] * len(paths)
    inner = near and near.point.inner
    tasks = [
        Task(o, path.coordinates[np.array(o.moving)], path.counts, plan.unit, inner, number)
        for number, (o, path) in enumerate(zip(objectives, paths, strict=True))
    ]
    if stage.moving == ():  # With nothing left to choose, the criterion is only evaluated.
        points, zero = map(search.point, tasks), np.zeros((), int)
        ends = [Maximum(point, zero, zero + 1, np.isfinite(point.value)) for point in points]
    else:
        ends = search.maximise(tasks)
    return [
        Path(
            o.all_coordinates(end.coordinates, search.xp), path.counts, (*path.stages, (stage, end))
        )
        for o, path, end in zip(objectives, paths, ends, strict=True)
    ]


def _revise(plan: Plan, search: Search, path: Path) -> Path:
    """Maximises the last criterion again for as long as it asks to be revised."""
    for _ in range(_MOST_REVISIONS):
        *earlier, (stage, last) = path.stages
        if not np.isfinite(last.point.value):
            return path
        revision = stage.criterion.revised(plan.layout.theta(path.coordinates, plan.theta, np))
        if revision is None:
            return path
        before, stage = path._replace(stages=tuple(earlier)), stage._replace(criterion=revision[0])
        (path,) = _extend(plan, search, [before], stage, last)
        end = path.stages[-1][1]
        end = end._replace(steps=last.steps + end.steps, converged=end.converged & revision[1])
        path = path._replace(stages=(*earlier, (stage, end)))
        if revision[1]:
            break
    return path


def maximise(plan: Plan, search: Search, starts: Sequence[Vector]) -> list[Path]:
    paths = [Path(start, plan.counts) for start in starts]
    for stage in plan.stages:
        paths = _extend(plan, search, paths, stage)
    return paths


def _refit(
    plan: Plan, search: Search, path: Path, resamples: Iterable[Counts]
) -> Iterator[Vector | None]:
    numbers = sum(np.size(leaf) for _, end in path.stages for leaf in jax.tree.leaves(end))
    remaining = iter(resamples)
    while batch := list(itertools.islice(remaining, max(2, _BATCH_NUMBERS // numbers))):
        paths = [Path(path.coordinates, counts) for counts in batch]
        for stage, end in path.stages:
            paths = _extend(plan, search, paths, stage, end)
        yield from (each.coordinates if each.converged else None for each in paths)


def _equations(plan: Plan, search: Search, path: Path, by_hessian: bool) -> Iterator[Equations]:
    """A stage that follows others is also differentiated in their coordinates."""
    xp, z = search.xp, path.coordinates
    for number, (stage, end) in enumerate(path.stages):
        objective, point, second = _objective(plan, stage, z), end.point, end.hessian
        own = stage.mask(len(z))
        if number:
            objective, second = _objective(plan, Stage(stage.criterion), z), None
            point = search.point(Task(objective, z, plan.counts, plan.unit))
        if second is None and (by_hessian or end.hessian is not None):
            second = search.hessian(objective, point.inner, plan.counts)
        scores = xp.asarray(point.scores)
        if len(objective.moving) < len(z):
            spread = np.eye(len(z), dtype=z.dtype)[own]
            scores = product(xp, scores, spread)
            second = None if second is None else product(xp, spread.T, second, spread)
        yield Equations(own, scores, outer_product(xp, scores, plan.counts), second)


def infer(plan: Plan, search: Search, path: Path, covariance: Covariance) -> Estimate:
    xp, z = search.xp, path.coordinates
    equations = list(_equations(plan, search, path, covariance.by_hessian))
    found = sensitivity(xp, plan.layout, z, equations, plan.counts, covariance.by_hessian)
    matrix, notes = covariance.of(
        Evidence(xp, z, equations, found, plan.counts, lambda c: _refit(plan, search, path, c))
    )
    gain, steps = path.total(lambda end: end.gain), path.total(lambda end: end.steps)
    return Estimate(plan.layout, z, path.value, gain, steps, path.converged, found, matrix, notes)


def best_path(
    plan: Plan, search: Search, starts: Sequence[Vector], explain: Callable[[PyTree], Exception]
) -> tuple[Path, tuple[float, ...]]:
    """The path to the highest criterion, and the criterion from each start."""
    paths = [_revise(plan, search, path) for path in maximise(plan, search, starts)]
    values = tuple(float(path.value) for path in paths)
    # Between equals, one that converged.
    margin = 1e-9 * (1 + abs(np.nan_to_num(max(values), neginf=0)))
    path = max(paths, key=lambda path: path.value + margin * path.converged)
    if not np.isfinite(path.value):
        raise explain(plan.layout.theta(path.coordinates, plan.theta, np))
    return path, values


def fit(
    plan: Plan,
    search: WatchedSearch,
    starts: Sequence[Vector],
    covariance: Covariance,
    description: Description,
    explain: Callable[[PyTree], Exception],
) -> Fit:
    """`explain` says why the criterion is not finite at some parameters."""
    path, values = best_path(plan, search, starts, explain)
    search.watch.finish()
    estimate, (stage, end) = infer(plan, search, path, covariance), path.stages[-1]
    objective = _objective(plan, stage, path.coordinates)
    bread = estimate.found.bread * stage.mask(len(path.coordinates))
    of_draws = draw_covariance(objective, end.point.inner, plan.counts, bread)
    for part, theta in stage.criterion.parts(plan.layout.theta(path.coordinates, plan.theta, np)):
        part.review(theta, failed=False)
    start = search.watch.start
    return report(estimate, of_draws, start, plan.theta, description, covariance.name, values)
