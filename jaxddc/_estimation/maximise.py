"""The fifth step: maximising the criterion.

A criterion is held fixed during a search. Where its own settings depend on the estimate, as the
filter's grid and the weights of moments do, they are revised at the maximum and the search goes on
from there. The loops for that are here, and `search_plan` carries out each search.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxddc._errors import ModelError, SolveError
from jaxddc._estimation.criteria.failures import at_the_start, explain_start
from jaxddc._estimation.criteria.filter_grid import with_accurate_filter
from jaxddc._estimation.criteria.moments import Distance, about_mass_points
from jaxddc._estimation.criteria.types import TypeMixture, posterior
from jaxddc._estimation.free_parameters import FreeParameters
from jaxddc._estimation.inference.hypotheses import HypothesisTest, chi_squared_test
from jaxddc._estimation.optimisation.host_loop import WatchedSearch
from jaxddc._estimation.optimisation.whitening import Matrix
from jaxddc._estimation.search_plan import two_steps
from jaxddc._estimation.search_plan.attempts import Best, Explain, best_path
from jaxddc._estimation.search_plan.plan import EstimationStage, Plan
from jaxddc._estimation.statement import LikelihoodProblem, MomentProblem
from jaxddc._estimation.weighting import cautions, matrices, moment_covariance
from jaxddc._estimation.weighting.matrices import Root
from jaxddc._estimation.weighting.moment_covariance import Prediction
from jaxddc._jax.trees import as_parameters, float_dtype

# The weights have settled when they move the estimate by less than this, in squared errors.
_SETTLED, _MOST_ROUNDS = 0.5, 8


class MaximumLikelihood(NamedTuple):
    """The best maximum and, with types, each individual's posterior probability of each."""

    best: Best
    type_probabilities: np.ndarray | None


class MinimumDistance(NamedTuple):
    """The best fit to the moments.

    Attributes:
        best: The maximum of minus half the squared distance.
        gap_parts: What each individual adds to each weighted gap, which gives their covariance.
        overidentification: Hansen's test, under optimal weights.
    """

    best: Best
    gap_parts: Matrix
    overidentification: HypothesisTest | None


def maximise_likelihood(
    problem: LikelihoodProblem, parameters: FreeParameters, search: WatchedSearch
) -> MaximumLikelihood:
    """Returns the highest maximum that any start leads to.

    If the filter's grid is too coarse at the estimates, the search goes on with a finer one.
    """
    cells, theta, starts = problem.sample.cells, parameters.theta, parameters.starts
    early, layout = parameters.in_first_step, parameters.layout
    finer = with_accurate_filter(problem.likelihood, cells, theta, final=False)
    while True:
        likelihood, whole = finer, finer.whole(cells, theta)
        stages, remarks = [EstimationStage(whole)], tuple[str, ...]()
        plan = Plan(stages, layout, theta, cells.counts, cells.unit, problem.revise)
        if early.any():
            plan, remarks = two_steps.split(plan, search, likelihood, cells, early, starts[0])
        explain = functools.partial(explain_start, whole, problem.sample)
        best = best_path(plan, search, starts, explain)
        estimate = as_parameters(best.theta)
        if (finer := with_accurate_filter(likelihood, cells, estimate)) is likelihood:
            break
        starts = [best.plain, *starts[1:]]
    best = best._replace(path=best.path._replace(remarks=remarks + best.path.remarks))
    probabilities = posterior(whole, estimate) if isinstance(whole, TypeMixture) else None
    return MaximumLikelihood(best, probabilities)


def _explain(distance: Distance, theta: PyTree, others: Iterator[PyTree]) -> Exception:
    """Returns the error that says why the distance is not finite at the start."""
    try:
        for part, own in distance.parts(theta):
            part.review(own, failed=True)
    except (ModelError, SolveError) as fault:
        return at_the_start(fault)
    return at_the_start(
        ModelError("The predicted moments are not finite: check `moments` and the first states.")
    )


def _reweighed(
    problem: MomentProblem, plan: Plan, search: WatchedSearch, best: Best, explain: Explain
) -> tuple[Best, Root, moment_covariance.Deviations]:
    """Minimises again, with weights that are found at the last estimate.

    Simulated weights are right only near the truth, which a first estimate may be far from, so they
    are renewed until the estimate settles. It returns the last fit, the root of its weights, and
    the deviations that those came from.
    """
    distance, observed, name, short = problem
    for _ in range(_MOST_ROUNDS if short > 1 else 1):
        deviations = moment_covariance.deviations(distance, observed, best.theta, short)
        last, matrix = best.plain, moment_covariance.covariance(deviations)
        root = (
            matrices.inverse_root(matrix)
            if name == "optimal"
            else matrices.diagonal_root(np.diag(matrix))
        )
        stage = EstimationStage(dataclasses.replace(distance, root_weights=root))
        best = best_path(plan._replace(stages=[stage]), search, [last], explain)
        if 2 * (best.values[0] - search.point(plan.task(stage, last)).value) < _SETTLED:
            break
    return best, root, deviations


def minimise_distance(
    problem: MomentProblem, parameters: FreeParameters, search: WatchedSearch, check: bool
) -> MinimumDistance:
    """Returns the best fit to the moments, with any reasons to doubt it as its cautions.

    Under optimal weights, Hansen's statistic is the squared distance at the minimum. Its degrees of
    freedom are the independent moments less the identified parameters.
    """
    distance, observed, name, short = problem
    layout, root, doubts, test = parameters.layout, distance.root_weights, [], None
    ones, explain = np.ones(len(root), float_dtype()), functools.partial(_explain, distance)
    plan = Plan([EstimationStage(distance)], layout, parameters.theta, ones, ones[0])
    best = first = best_path(plan, search, parameters.starts, explain)
    if short > 1 or name == "optimal":
        best, root, deviations = _reweighed(problem, plan, search, first, explain)
        identified = len(layout.coordinate_labels) - int(best.path.legs[-1].doubts.flat)
        if name == "optimal" and (spare := int(root.any(axis=1).sum()) - identified) > 0:
            test = chi_squared_test(-2 * best.values[0], spare)
            doubts += cautions.about_hansen(observed, deviations, root, spare)
    if check:
        doubts += about_mass_points(distance, best.theta)
    parts = Prediction.at(distance, observed, best.theta).surprises(observed)
    doubts += cautions.about_attrition(distance, observed, best.theta)
    doubts += cautions.about_unrecorded_choices(observed)
    doubts += cautions.about_constants(observed, parts)
    best = best._replace(path=best.path._replace(cautions=tuple(doubts)), values=first.values)
    return MinimumDistance(best, parts.reshape(len(parts), -1) @ root.T, test)
