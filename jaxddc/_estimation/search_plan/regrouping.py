"""The search for a mixture's higher maxima: merge two types, split another, and climb again.

This follows the split-and-merge EM of Ueda, Nakano, Ghahramani and Hinton (2000). A type that has
no members, has run off or equals another costs nothing to merge, and so is the first to be reused.

A trial only says how likely each individual is to be of each type. One step of EM turns that into
parameters, and so observes whatever is fixed, constrained or common to the types. That step
maximises the mixture with those chances `assigned`, which needs no further compiling.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Int, PyTree

from jaxddc._estimation.criteria.types import TypeMixture, shares_and_logs
from jaxddc._estimation.optimisation.coordinates import Vector, off_the_bounds
from jaxddc._estimation.optimisation.host_loop import Enough, WatchedSearch
from jaxddc._estimation.optimisation.plateaus import examine
from jaxddc._estimation.optimisation.search import SearchResult, Task
from jaxddc._estimation.optimisation.whitening import whiten
from jaxddc._estimation.search_plan.plan import EstimationStage, Leg, Path, Plan
from jaxddc._estimation.search_plan.split_and_merge import (
    ByType,
    Grouping,
    TypeMerge,
    TypeSplit,
    blended,
    closest_order,
    exchanges,
    merges,
    own_coordinates,
    restrictions,
    splits,
)
from jaxddc._jax.trees import as_parameters, float_dtype, is_named_by

# A split and a merge are tried if this times the gain, and so many log points, exceed the loss.
_OPTIMISM, _MARGIN = 2.0, 5.0
# The search ends when, for each type, so many trials in a row have failed.
_FAILURES_PER_TYPE = 3
# In log points. A maximum that is higher by less than this is the same one.
_SAME = 1e-3
# A climb is given up when it would fall short even if it rose by this times what it predicts.
_PATIENCE = 200
_FEWEST_STEPS = 4
_MOST_STEPS_FOR_EM = 15
# Every individual keeps this much of every type, so that a step of EM has a finite maximum.
_DOUBT = 0.002


def assignable(stage: EstimationStage, counts: Vector) -> EstimationStage:
    """Returns the stage with room in its mixture for assigned types.

    One compiled program then serves both the likelihood and the steps of EM.
    """
    if not isinstance(mixture := stage.criterion, TypeMixture):
        return stage
    nobody = np.zeros((mixture.type_count, len(counts)), float_dtype())
    return stage._replace(criterion=dataclasses.replace(mixture, assigned=nobody))


@dataclasses.dataclass
class _RegroupingTrials:
    """The trials that follow the last stage of one path, which moves to each better maximum.

    `start` is where that stage began, and `number` says which of the user's starts it came from.
    """

    plan: Plan
    search: WatchedSearch
    path: Path
    start: Vector
    number: int

    def __post_init__(self) -> None:
        self.stage, end, _ = self.path.legs[-1]
        assert isinstance(self.stage.criterion, TypeMixture)
        self.mixture, self.steps = self.stage.criterion, int(end.steps)
        self.unit, self.moving = float(self.plan.unit), self.stage.mask(len(self.start))
        given = self.mixture.types, self.mixture.type_count, self.plan.layout, self.plan.theta
        self.own = own_coordinates(*given)[:, self.moving]
        self.kinds = restrictions(*given)

    @property
    def value(self) -> float:
        return float(self.path.legs[-1].end.point.value)

    @property
    def shares_are_free(self) -> bool:
        name = self.mixture.types.shares
        return callable(name) or any(is_named_by(x, name) for x in self.plan.layout.labels)

    @property
    def steps_left(self) -> int:
        """The steps that a climb may take.

        A limit that the user sets holds for all climbs together.
        """
        limit = self.search.limit
        return limit if self.search.max_steps is None else limit - self.steps

    def grouping(self, theta: PyTree) -> Grouping:
        """Returns the shares and each type's log likelihoods at `theta`."""
        plain = dataclasses.replace(self.mixture, assigned=None)
        shares, logs = jax.device_get(shares_and_logs(plain, as_parameters(theta)))
        return Grouping(shares, logs, np.asarray(self.plan.counts))

    def task(self, start: Vector, assigned: ByType | None = None) -> Task:
        """Returns the maximisation of the likelihood or, with types `assigned`, a step of EM."""
        stage = self.stage
        if assigned is not None:
            given = dataclasses.replace(self.mixture, assigned=assigned.astype(float_dtype()))
            stage = stage._replace(criterion=given)
        task = self.plan.task(stage, self.path.coordinates)
        return task._replace(start=start[self.moving], number=self.number)

    def merges(self, here: Grouping) -> list[TypeMerge]:
        """Returns what doing without each type would lose."""
        theta = self.plan.theta_at(self.path.coordinates)
        blend = functools.partial(blended, self.mixture.types, theta)
        return merges(here, lambda weights: self.grouping(blend(weights)).logs)

    def splits(self, here: Grouping, chances: ByType, parent: int) -> list[TypeSplit]:
        """Returns the ways to divide the type `parent`, of which an empty type has none.

        With only that type assigned, the mixture's scores and information are that type's own.
        """
        assigned = np.zeros_like(chances)
        assigned[parent] = np.maximum(chances[parent], 1e-12) * np.isfinite(here.logs[parent])
        members = chances[parent] * here.counts
        if members.sum() < self.unit / 2:
            return []
        task = self.task(self.path.coordinates, assigned)
        point = self.search.point(task)
        # A type that is normalised differs from the others through the common parameters.
        sizes = self.own.sum(axis=1)
        active = self.own[parent] | (sizes[parent] < max(sizes.max(), 1))
        white = whiten(np, point.information, active, task.start, members.sum())
        scores = np.asarray(point.scores) @ white.basis[:, white.kept] * np.sqrt(members.sum())
        scores /= np.where(assigned[parent] > 0, assigned[parent], 1)[:, None]
        usable = white.kept.any() and np.isfinite(scores).all()
        return splits(parent, scores, members) if usable else []

    def proposals(self, here: Grouping, spares: Sequence[TypeMerge]) -> Iterator[ByType]:
        """Yields everybody's chances of each type, for each trial that is worth making.

        Exchanges of types that are restricted differently come first. Then come pairs of a merge
        and a split, in the order of what they are likely to gain.
        """
        chances = here.posterior()[0]
        yield from (chances[order] for order in exchanges(self.kinds))
        divisions = [x for k in range(len(chances)) for x in self.splits(here, chances, k)]
        pairs = [
            (_OPTIMISM * split.gain + _MARGIN * self.unit - merge.loss, merge, split)
            for merge in spares
            for split in divisions
            if split.parent != merge.spare
        ]
        pairs = sorted((pair for pair in pairs if pair[0] > 0), key=lambda pair: -pair[0])
        for _, merge, split in pairs[: _FAILURES_PER_TYPE * len(chances)]:
            dealt = merge.chances.copy()
            dealt[merge.spare] = dealt[split.parent] * split.chances
            dealt[split.parent] *= 1 - split.chances
            yield dealt

    def climb(self, task: Task, limit: int, shown_above: float, enough: Enough) -> SearchResult:
        """Runs one search and counts its steps. The user sees only points above `shown_above`."""
        with self.search.watch.only_above(shown_above):
            (end,) = self.search.climb([task], min(limit, self.steps_left), enough)
        self.steps += int(end.steps)
        return end

    def starts_for(self, sources: Int[np.ndarray, " types"]) -> list[Vector]:
        """Returns starts for a step of EM, in which each type has the parameters of its source.

        A type's source is the present type that most of its members come from. The other
        coordinates, or all, may instead go back to the start, in case they have run off.
        """
        now, layout = self.path.coordinates, self.plan.layout
        weights = np.eye(len(sources))[sources]
        theta = blended(self.mixture.types, self.plan.theta_at(now), weights)
        copied, varying = layout.nearest(theta), self.moving.copy()
        varying[self.moving] = self.own.any(axis=0)
        starts = copied, np.where(varying, copied, self.start), self.start
        return [np.where(self.moving, off_the_bounds(layout, each), now) for each in starts]

    def step_of_em(self, dealt: ByType, here: Grouping) -> Vector:
        """Returns the coordinates that best suit the chances `dealt` of each type."""
        sources = ((dealt * here.counts) @ here.posterior()[0].T).argmax(axis=1)
        assigned = dealt + _DOUBT * dealt.mean(axis=1)[:, None] * np.isfinite(here.logs[sources])

        def suitability(start: Vector) -> float:
            shares, logs, counts = self.grouping(self.plan.theta_at(start))
            terms = np.where(assigned * counts > 0, assigned * (np.log(shares) + logs), 0)
            return float(np.nan_to_num(terms.sum(axis=0) @ counts, nan=-np.inf))

        start = max(self.starts_for(sources), key=suitability)
        task = self.task(start, assigned)
        end = self.climb(task, _MOST_STEPS_FOR_EM, np.inf, lambda value, gain, steps: gain < 1)
        return task.objective.all_coordinates(end.coordinates, np)

    def attempt(self, dealt: ByType, here: Grouping, level: float) -> bool:
        """Climbs from these chances, and returns whether that ended above `level`.

        If so, the path moves to the new maximum.
        """
        if self.steps_left <= _MOST_STEPS_FOR_EM:
            return False

        def hopeless(value: float, gain: float, steps: int) -> bool:
            return steps >= _FEWEST_STEPS and value + _PATIENCE * gain * self.unit < level

        task = self.task(self.step_of_em(dealt, here))
        end, (*earlier, last) = self.climb(task, self.search.limit, level, hopeless), self.path.legs
        # A climb that never ends may be on its way to a variance of zero, and to no estimate.
        if not (end.point.value > level and (end.converged or not last.end.converged)):
            return False
        leg = Leg(self.stage, end, examine(self.search, task, end))
        coordinates = task.objective.all_coordinates(end.coordinates, np)
        self.path = self.path._replace(coordinates=coordinates, legs=(*earlier, leg))
        return True

    def restore_labels(self, here: Grouping) -> None:
        """Renumbers the types, which trials move about, to match the most similar at the start."""
        chances, first = here.posterior()[0], self.grouping(self.plan.theta_at(self.start))
        order = closest_order((first.posterior()[0] * here.counts) @ chances.T)
        if (order != np.arange(len(order))).any():
            self.attempt(chances[order], here, self.value - _SAME * self.unit)

    def caution(self, spares: Sequence[TypeMerge]) -> tuple[str, ...]:
        """Returns a warning if Schwarz's criterion prefers one type fewer.

        Only a type that has parameters of its own, and a free share, is judged so.
        """
        # Weights may be frequencies, so only those below 1 are scaled up.
        unit = min(self.unit, 1)
        penalties = (self.own.sum(axis=1) + 1) / 2 * np.log(self.plan.counts.sum() / unit)
        spare, loss, _ = min(spares, key=lambda merge: merge.loss)
        if not (self.own[spare].any() and self.shares_are_free) or loss >= unit * penalties[spare]:
            return ()
        return (
            f"The data may hold fewer than {len(spares)} types: without type {spare}, the log "
            f"likelihood is at most {max(loss, 0):.2f} lower, which BIC prefers. The standard "
            "errors assume that every type exists. Compare a fit with one type fewer.",
        )

    def best(self, known: Sequence[float]) -> Path:
        """Returns the path to the highest maximum that the trials find.

        `known` holds the values of maxima from which the trials of other starts have all failed.
        """
        first = self.value
        while True:
            here = self.grouping(self.plan.theta_at(self.path.coordinates))
            spares, level = self.merges(here), self.value + _SAME * self.unit
            if any(abs(self.value - other) < _SAME * self.unit for other in known):
                break
            if not any(self.attempt(dealt, here, level) for dealt in self.proposals(here, spares)):
                break
        if self.value > first:
            self.restore_labels(here)
            spares = self.merges(self.grouping(self.plan.theta_at(self.path.coordinates)))
        cautions = self.caution(spares) if self.path.legs[-1].end.converged else ()
        return self.path.with_last(steps=np.array(self.steps))._replace(cautions=cautions)


def regrouped(
    plan: Plan, search: WatchedSearch, before: Sequence[Path], after: Sequence[Path]
) -> list[Path]:
    """Returns the paths `after` a stage, each taken on to the highest maximum that trials find."""
    stage = after[0].legs[-1].stage
    mixture = stage.criterion
    if not isinstance(mixture, TypeMixture) or mixture.type_count < 2 or stage.moving == ():
        return list(after)
    found: list[Path] = []
    for number, (old, new) in enumerate(zip(before, after, strict=True)):
        trials = _RegroupingTrials(plan, search, new, old.coordinates, number)
        # A first step may tell nothing of the types.
        telling = trials.own.any() or len(new.legs) == len(plan.stages)
        if telling and search.optimizer is None and np.isfinite(trials.value):
            with np.errstate(all="ignore"):  # Shares of zero and failed trials are provided for.
                new = trials.best([float(path.legs[-1].end.point.value) for path in found])
        found.append(new)
    return found
