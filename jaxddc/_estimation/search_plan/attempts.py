"""The best maximum from several starts, with second attempts where the first go wrong.

There are three kinds of second attempt. A mixture regroups its types. A start on a bound where the
likelihood is zero is moved inside. And if the scores are nearly collinear, the search goes on in
coordinates that tell them apart.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxddc._estimation.optimisation import decorrelate
from jaxddc._estimation.optimisation.coordinates import Layout, Vector, off_the_bounds
from jaxddc._estimation.optimisation.host_loop import WatchedSearch
from jaxddc._estimation.optimisation.steps import CLOSE_ENOUGH
from jaxddc._estimation.search_plan.plan import Path, Plan, extend, maximise_stages
from jaxddc._estimation.search_plan.regrouping import assignable, regrouped

Explain = Callable[[PyTree, Iterator[PyTree]], Exception]
"""Why the criterion is not finite at some parameters, given others to compare them with."""


class Best(NamedTuple):
    """The highest maximum.

    `path` is in the coordinates of `plan`, and `values` has the criterion that each start reached.
    """

    plan: Plan
    path: Path
    values: tuple[float, ...]

    @property
    def theta(self) -> PyTree:
        return self.plan.theta_at(self.path.coordinates)

    @property
    def plain(self) -> Vector:
        """The estimate in the layout that the search began with, to start another from."""
        return self.plan.layout.plain(self.path.coordinates, range(len(self.path.coordinates)), np)


def elsewhere(layout: Layout, start: Vector) -> Iterator[Vector]:
    """Yields points of no special meaning, near the start first and then further off.

    If the criterion is finite at one of them, then a failure is the start's fault and not the
    data's.
    """
    (low, high), random = layout.box, np.random.default_rng(0)
    for shift, factor in ((0.01, 1), (1, 1), (-1, 1), (0, 10), (0, 0.1)):
        moved = factor * start + shift * random.uniform(0.5, 1, len(start))
        yield off_the_bounds(layout, moved.clip(low, high)).astype(start.dtype)


def _paths(plan: Plan, search: WatchedSearch, starts: Sequence[Vector]) -> list[Path]:
    """Returns the path from each start, through every stage, regrouping and revision."""
    paths = [Path(start, plan.counts) for start in starts]
    for stage in plan.stages:
        paths = regrouped(plan, search, paths, extend(plan, search, paths, stage))
    return [plan.revise(plan, search, path) for path in paths]


def _best(plan: Plan, paths: Sequence[Path]) -> Best:
    """Returns the highest path, and between equals one that converged."""
    values = tuple(float(path.value) for path in paths)
    margin = 1e-9 * (1 + abs(np.nan_to_num(max(values), neginf=0)))
    return Best(plan, max(paths, key=lambda path: path.value + margin * path.converged), values)


def _past_collinearity(first: Best, search: WatchedSearch, paths: Sequence[Path]) -> Best:
    """Goes on in better coordinates, if nearly collinear scores may have hidden a direction."""
    plan, path, _ = first
    if any(leg.end.steps >= search.limit and not leg.end.converged for leg in path.legs):
        return first
    ends = [(stage.mask(len(path.coordinates)), end.point) for stage, end, _ in path.legs]
    if (layout := decorrelate.sheared(plan.layout, plan.counts, ends)) is None:
        return first
    plan = plan._replace(layout=layout)
    further = maximise_stages(
        plan, search, [decorrelate.into(layout, each.coordinates) for each in paths]
    )
    further = [
        plan.revise(plan, search, new._replace(cautions=old.cautions))
        for old, new in zip(paths, further, strict=True)
    ]
    second = _best(
        plan,
        [
            new.with_last(steps=new.legs[-1].end.steps + old.steps)
            for old, new in zip(paths, further, strict=True)
        ],
    )
    # If the criterion does not bear them out, the differences between the scores were noise.
    rose = second.path.value > path.value + 100 * CLOSE_ENOUGH * plan.unit
    return second if second.path.converged or rose else first


def best_path(
    plan: Plan, search: WatchedSearch, starts: Sequence[Vector], explain: Explain
) -> Best:
    """Returns the highest maximum from the starts.

    If none is finite, it raises what `explain` gives.
    """
    plan = plan._replace(stages=[assignable(stage, plan.counts) for stage in plan.stages])
    paths = _paths(plan, search, starts)
    for number, start in enumerate(starts):
        # On a bound, as with a probability of 0, the likelihood may be zero.
        inner = off_the_bounds(plan.layout, start)
        if not np.isfinite(paths[number].value) and (inner != start).any():
            (again,) = _paths(plan, search, [inner])
            paths[number] = again if np.isfinite(again.value) else paths[number]
    best = _best(plan, paths)
    if not np.isfinite(best.path.value):
        failed = best.path.coordinates
        raise explain(plan.theta_at(failed), map(plan.theta_at, elsewhere(plan.layout, failed)))
    return _past_collinearity(best, search, paths)
