"""The fourth step: stating the criterion that the chosen estimator maximises.

Estimators of a likelihood differ in two things: how the agents in it find their behaviour, and what
is done once a maximum is reached. A further estimator supplies those two here.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from jaxddc._data.cells import Sample
from jaxddc._data.moments import Moments
from jaxddc._errors import DataError
from jaxddc._estimation.criteria.likelihood import PanelLikelihood
from jaxddc._estimation.criteria.moments import Distance
from jaxddc._estimation.criteria.pseudo import HotzMiller
from jaxddc._estimation.options import EstimatorOptions, MomentOptions
from jaxddc._estimation.reading import MomentData, PanelData
from jaxddc._estimation.search_plan import npl
from jaxddc._estimation.search_plan.plan import Revise, as_found
from jaxddc._estimation.weighting import matrices, moment_covariance


class LikelihoodProblem(NamedTuple):
    """A likelihood and its data.

    `revise` goes on from a maximum, as nested pseudo-likelihood does.
    """

    likelihood: PanelLikelihood
    sample: Sample
    revise: Revise


class MomentProblem(NamedTuple):
    """A distance between moments, under the weights that its first minimisation uses.

    Attributes:
        distance: The criterion.
        observed: The data's moments, with each individual's part in them.
        weighting: The name of the weights that are wanted in the end.
        shortage: How many times the panel's size those weights need. Above 1, they are found from
            simulated copies of the panel.
    """

    distance: Distance
    observed: Moments
    weighting: str
    shortage: float


def state_likelihood(
    data: PanelData, theta: PyTree, estimator: EstimatorOptions, sampled: bool
) -> LikelihoodProblem:
    """Returns the full likelihood or a pseudo-likelihood, with its rule for revision.

    `sampled` says that the rows' weights are sampling weights, and not frequencies.
    """
    likelihood, sample, given = data.likelihood, data.sample, estimator.probabilities
    if estimator.name == "nfxp":
        return LikelihoodProblem(likelihood, sample, as_found)
    agents = HotzMiller.beginning(likelihood.agents, sample.cells, theta, given)
    likelihood = dataclasses.replace(likelihood, agents=agents)
    if estimator.name == "npl":
        return LikelihoodProblem(likelihood, sample, npl.until_settled)
    revise = npl.while_it_matters if given is None else npl.only_checked
    return LikelihoodProblem(likelihood, sample, functools.partial(revise, sampled=sampled))


def state_distance(data: MomentData, options: MomentOptions, free: int) -> MomentProblem:
    """Returns the distance between moments, for a model with so many `free` parameters.

    Optimal weights need a first estimate, so they begin as inverse variances.
    """
    observed, name = data.observed, options.weighting_name
    variances = observed.pooled_variances.ravel()
    if (varying := np.count_nonzero(observed.variances)) < free:
        raise DataError(f"Only {varying} moments vary in the data: fewer than the free parameters.")
    if name in ("diagonal", "optimal"):
        short = moment_covariance.shortage(observed, whole_matrix=name == "optimal")
        root = matrices.diagonal_root(variances if short > 1 else observed.variances.ravel())
    else:
        short, root = 0, matrices.given_root(options.weighting, variances)
    distance = Distance(data.agents, options.statistic, observed.targets(), root, options.types)
    return MomentProblem(distance, observed, name, short)
