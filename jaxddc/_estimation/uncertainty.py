"""The sixth step: finding the covariance of the estimates.

Each stage of the search solved an estimating equation, sum_i w_i s_i(z) = 0, with scores s_i in the
coordinates z. This step collects their scores and Hessians, and hands them to the kind of
covariance that was chosen. The variance that the method's random draws add is found apart.
"""

import itertools
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxddc._accuracy.uncertainty import error_terms, is_simulated
from jaxddc._approximation.methods import Scheme
from jaxddc._estimation.inference import covariance as covariances
from jaxddc._estimation.inference.covariance import (
    Covariance,
    CovarianceInputs,
    EstimatingEquations,
    Failure,
    Sensitivity,
    sensitivity,
)
from jaxddc._estimation.inference.diagnoses import without_errors
from jaxddc._estimation.optimisation.coordinates import AnyArray, Layout, Vector
from jaxddc._estimation.optimisation.host_loop import WatchedSearch
from jaxddc._estimation.optimisation.objective import (
    Counts,
    InnerSolution,
    Objective,
    value_and_gradient,
)
from jaxddc._estimation.optimisation.search import MaximumSearch
from jaxddc._estimation.optimisation.whitening import Mask, Matrix, outer_product, product
from jaxddc._estimation.options import CovarianceOptions
from jaxddc._estimation.reading import PanelData
from jaxddc._estimation.search_plan.attempts import Best
from jaxddc._estimation.search_plan.plan import EstimationStage, Leg, Path, Plan, extend
from jaxddc._jax.threads import interruptibly
from jaxddc._jax.trees import compiled

# Resamples are estimated together while their scores and slopes hold no more numbers than this.
_BATCH_NUMBERS = 2**24


def standard_errors(
    xp: ModuleType, layout: Layout, coordinates: Vector, flat: Matrix, covariance: Matrix
) -> Vector:
    """Returns the free entries' standard errors, sqrt(diag(J V J')).

    V is the covariance of the coordinates and J is the entries' Jacobian in them. An entry that is
    on a bound or not identified gets NaN.
    """
    jacobian = layout.jacobian(coordinates, xp)
    variances = (product(xp, jacobian, covariance) * jacobian).sum(axis=1)
    missing = without_errors(xp, layout, coordinates, flat)
    return xp.where(missing, np.nan, xp.sqrt(xp.maximum(xp.where(missing, 1, variances), 0)))


class Estimate(NamedTuple):
    """A maximum with its covariance, in NumPy or in JAX.

    Attributes:
        layout: The map between the coordinates and theta.
        coordinates: The estimate.
        value: The criterion there.
        gain: The squared distance that is left to the maximum, in standard errors.
        steps: The evaluations of the criterion.
        reached: Whether every stage converged.
        found: How the estimate responds to its scores.
        covariance: That of the coordinates, from sampling alone.
        notes: What a reader must be warned of.
    """

    layout: Layout
    coordinates: Vector
    value: AnyArray
    gain: AnyArray
    steps: Int[AnyArray, ""]
    reached: Mask
    found: Sensitivity
    covariance: Matrix
    notes: list[str]

    @property
    def converged(self) -> Mask:
        return self.reached & self.found.definite

    def errors(self, xp: ModuleType, covariance: Matrix) -> Vector:
        return standard_errors(xp, self.layout, self.coordinates, self.found.flat, covariance)


class Uncertainty(NamedTuple):
    """The result of this step.

    Attributes:
        estimate: The maximum and its sampling covariance.
        kind: The kind of that covariance.
        last_bread: Takes a change in the last stage's gradient to the change in the estimate.
        of_draws: The covariance that the method's random draws add.
    """

    estimate: Estimate
    kind: Covariance
    last_bread: Matrix
    of_draws: Matrix


def covariance_for(options: CovarianceOptions, data: PanelData) -> Covariance:
    """Returns the kind of covariance that the options name, with its weights and clusters."""
    sample, clusters = data.sample, data.clusters
    if options.name == "bootstrap":
        assert clusters is not None
        return covariances.Bootstrap(clusters, sample.counts, options.replications, options.key)

    def sum_by_cluster(scores: Matrix) -> Matrix:
        assert clusters is not None
        return sample.sum_by_cluster(clusters, np.asarray(scores))

    return covariances.analytic(options.name, sample.counts(data.row_weights), sum_by_cluster)


def _refit(
    plan: Plan, search: MaximumSearch, path: Path, resamples: Iterable[Counts]
) -> Iterator[Vector | Failure]:
    """Yields the estimate under each resample's counts, or the reason why it has none.

    Every search starts from the full sample's maximum, and they run together in batches.
    """

    def outcome(other: Path) -> Vector | Failure:
        pairs = list(zip(other.legs, path.legs, strict=True))
        if any((_running_off(new) & ~_running_off(old)).any() for new, old in pairs):
            return Failure.RAN_OFF
        if any(new.doubts.flat > old.doubts.flat + _running_off(old).sum() for new, old in pairs):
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


def _running_off(leg: Leg) -> Mask:
    """Returns the coordinates along which a stage's criterion levels off without a maximum."""
    return np.asarray(leg.doubts.runaway.any(axis=1))


def _equations(
    plan: Plan, search: MaximumSearch, path: Path, by_hessian: bool
) -> Iterator[EstimatingEquations]:
    """Yields each stage's scores and, where needed, its Hessian, in all the coordinates.

    A stage that follows others is also differentiated in their coordinates, since it inherits their
    errors.
    """
    xp, z = search.xp, path.coordinates
    for number, (stage, end, _) in enumerate(path.legs):
        objective, second, own = plan.objective(stage, z), end.hessian, stage.mask(len(z))
        scores, inner = end.point.scores, end.point.inner
        if number:
            objective, second = plan.objective(EstimationStage(stage.criterion), z), None
            inner = InnerSolution(z, inner.unknowns, None)
            scores = search.scores(objective, inner, plan.counts)
        if second is None and (by_hessian or end.hessian is not None):
            second = search.hessian(objective, inner, plan.counts)
        scores = xp.asarray(scores)
        if len(objective.moving) < len(z):
            spread = np.eye(len(z), dtype=z.dtype)[own]
            scores = product(xp, scores, spread)
            second = None if second is None else product(xp, spread.T, second, spread)
        yield EstimatingEquations(own, scores, outer_product(xp, scores, plan.counts), second)


def infer(plan: Plan, search: MaximumSearch, path: Path, covariance: Covariance) -> Estimate:
    """Returns the estimate at the end of a path, with its sampling covariance. It can be traced."""
    xp, z = search.xp, path.coordinates
    equations = list(_equations(plan, search, path, covariance.by_hessian))
    found = sensitivity(xp, plan.layout, z, equations, plan.counts, covariance.by_hessian)
    matrix, notes = covariance.of(
        CovarianceInputs(xp, equations, found, plan.counts, lambda c: _refit(plan, search, path, c))
    )
    gain, notes = path.total(lambda leg: leg.end.gain), [*path.cautions, *notes]
    return Estimate(
        plan.layout, z, path.value, gain, path.steps, path.converged, found, matrix, notes
    )


def _is_scheme(node: PyTree) -> bool:
    return isinstance(node, Scheme)


def _schemes(objective: Objective) -> list[Scheme]:
    return list(filter(_is_scheme, jax.tree.leaves(objective.criterion, _is_scheme)))


@compiled
def _gradient_errors(objective: Objective, at: InnerSolution, counts: Counts) -> Array:
    """Returns rows whose outer product is the gradient's covariance over the method's draws."""

    def gradient(scheme: Scheme) -> Array:
        changed = jax.tree.map(
            lambda node: scheme if _is_scheme(node) else node, objective, is_leaf=_is_scheme
        )
        return value_and_gradient(changed, at.coordinates, counts, at.unknowns)[1]

    return error_terms(gradient, _schemes(objective)[0], len(at.coordinates))


def _draw_covariance(
    objective: Objective, at: InnerSolution, counts: Counts, bread: Matrix
) -> Matrix:
    """Returns B C B', the covariance that the method's draws add to the estimate.

    The draws give the criterion's gradient an error with covariance C, and B is the `bread`.
    """
    if not any(map(is_simulated, _schemes(objective))):
        return np.zeros_like(bread)
    shifts = interruptibly(_gradient_errors, objective, at, counts) @ bread[:, objective.moving].T
    return shifts.T @ shifts


def find_covariance(best: Best, search: WatchedSearch, kind: Covariance) -> Uncertainty:
    """Returns the uncertainty of the best maximum, from sampling and from the method's draws."""
    plan, path = best.plan, best.path
    search.watch.finish()
    estimate, (stage, end, _) = infer(plan, search, path, kind), path.legs[-1]
    objective = plan.objective(stage, path.coordinates)
    bread = estimate.found.bread * stage.mask(len(path.coordinates))
    of_draws = _draw_covariance(objective, end.point.inner, plan.counts, bread)
    return Uncertainty(estimate, kind, bread, of_draws)
