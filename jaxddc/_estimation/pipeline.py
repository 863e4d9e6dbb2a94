"""The path that every estimator takes: maximise criteria in turn, then find the uncertainty."""

import itertools
from collections.abc import Iterable, Iterator

import jax
import numpy as np
from jaxtyping import PyTree

from jaxddc._data.rows import Rows
from jaxddc._errors import ModelError
from jaxddc._estimation.approximation import finer_shift
from jaxddc._estimation.attempts import Best
from jaxddc._estimation.inference.covariance import Covariance, Evidence, Failure
from jaxddc._estimation.inference.diagnoses import Shortfall
from jaxddc._estimation.inference.draws import draw_covariance
from jaxddc._estimation.inference.fit import Fit, Used
from jaxddc._estimation.inference.report import Description, Estimate, report
from jaxddc._estimation.inference.sensitivity import Equations, sensitivity
from jaxddc._estimation.inference.weights import Weights
from jaxddc._estimation.optimisation.coordinates import Vector
from jaxddc._estimation.optimisation.host_loop import WatchedSearch
from jaxddc._estimation.optimisation.objective import Counts, Inner
from jaxddc._estimation.optimisation.parameters import about_tables
from jaxddc._estimation.optimisation.search import Search
from jaxddc._estimation.optimisation.whitening import Mask, outer_product, product
from jaxddc._estimation.plan import Leg, Path, Plan, Stage, extend
from jaxddc._jax.trees import is_traced

# Resamples are estimated together while their scores and slopes hold no more numbers than this.
_BATCH_NUMBERS = 2**24


def check_plain_call(start: PyTree) -> None:
    if is_traced(start):
        raise ModelError("Under `jit` or `vmap`, use estimate_arrays.")


def describe(
    estimator: str, rows: Rows, moves: int, sampled: bool, is_likelihood: bool = True
) -> Description:
    counted = rows.weights > 0
    individuals = np.count_nonzero(np.bincount(rows.individual, counted))
    chosen = counted & (rows.choices >= 0)
    used = Used(int(individuals), int(chosen.sum()), moves, float(rows.weights[chosen].sum()))
    weights = Weights.of(rows.weights[chosen], sampled)
    tally = tuple(sorted(filter(None, np.bincount(rows.choices[chosen]).tolist())))
    return Description(estimator, is_likelihood, len(rows), len(rows.firsts), used, weights, tally)


def _refit(
    plan: Plan, search: Search, path: Path, resamples: Iterable[Counts]
) -> Iterator[Vector | Failure]:
    def outcome(other: Path) -> Vector | Failure:
        pairs = list(zip(other.legs, path.legs, strict=True))
        if any((_running(new) & ~_running(old)).any() for new, old in pairs):
            return Failure.RAN_OFF
        if any(new.doubts.flat > old.doubts.flat + _running(old).sum() for new, old in pairs):
            return Failure.NOT_IDENTIFIED
        reached = all(leg.end.converged and not leg.doubts.hidden.any() for leg in other.legs)
        return other.coordinates if reached else Failure.NOT_CONVERGED

    numbers = sum(np.size(leaf) for leg in path.legs for leaf in jax.tree.leaves(leg.end))
    remaining = iter(resamples)
    while batch := list(itertools.islice(remaining, max(2, _BATCH_NUMBERS // numbers))):
        paths = [Path(path.coordinates, counts) for counts in batch]
        for stage, end, _ in path.legs:
            paths = extend(plan, search, paths, stage, end)
        yield from map(outcome, paths)


def _running(leg: Leg) -> Mask:
    return np.asarray(leg.doubts.runaway.any(axis=1))


def _equations(plan: Plan, search: Search, path: Path, by_hessian: bool) -> Iterator[Equations]:
    """A stage that follows others is also differentiated in their coordinates."""
    xp, z = search.xp, path.coordinates
    for number, (stage, end, _) in enumerate(path.legs):
        objective, second, own = plan.objective(stage, z), end.hessian, stage.mask(len(z))
        scores, inner = end.point.scores, end.point.inner
        if number:
            objective, second = plan.objective(Stage(stage.criterion), z), None
            inner = Inner(z, inner.unknowns, None)
            scores = search.scores(objective, inner, plan.counts)
        if second is None and (by_hessian or end.hessian is not None):
            second = search.hessian(objective, inner, plan.counts)
        scores = xp.asarray(scores)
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
        Evidence(xp, equations, found, plan.counts, lambda c: _refit(plan, search, path, c))
    )
    gain, notes = path.total(lambda leg: leg.end.gain), [*path.cautions, *notes]
    return Estimate(
        plan.layout, z, path.value, gain, path.steps, path.converged, found, matrix, notes
    )


def _shortfall(path: Path) -> Shortfall:
    size, runaway, hidden = len(path.coordinates), [], []
    for stage, _, doubts in path.legs:
        spread = np.eye(size)[:, stage.mask(size)]
        runaway.append(spread @ doubts.runaway)
        hidden.append(spread @ doubts.hidden[:, None])
    stopped = not all(leg.end.converged or leg.doubts.found for leg in path.legs)
    return Shortfall(np.hstack(runaway), np.hstack(hidden), stopped)


def conclude(
    best: Best, search: WatchedSearch, covariance: Covariance, description: Description, check: bool
) -> Fit:
    plan, path, values = best
    search.watch.finish()
    estimate, (stage, end, _) = infer(plan, search, path, covariance), path.legs[-1]
    objective = plan.objective(stage, path.coordinates)
    bread = estimate.found.bread * stage.mask(len(path.coordinates))
    of_draws = draw_covariance(objective, end.point.inner, plan.counts, bread)
    for part, theta in stage.criterion.parts(plan.theta_at(path.coordinates)):
        part.review(theta, failed=False)
    shift = finer_shift(plan, search, path, bread) if check and path.converged else None
    remarks = (*about_tables(plan.layout), *description.remarks, *path.remarks)
    return report(
        estimate,
        _shortfall(path),
        of_draws,
        shift,
        search.watch.start,
        plan.theta,
        description._replace(remarks=remarks),
        covariance,
        values,
    )
