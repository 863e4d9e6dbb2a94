"""Maximum likelihood: by nested fixed points or pseudo-likelihood, in one step or two."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Literal, get_args

import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxddc._approximation.methods import Method, Smoothing
from jaxddc._data.cells import Sample
from jaxddc._data.panel import Panel
from jaxddc._data.table import Selection
from jaxddc._errors import ModelError, require_count, require_option
from jaxddc._estimation import npl, pipeline, two_steps
from jaxddc._estimation.attempts import Best, best_path
from jaxddc._estimation.criteria.choices import Observation
from jaxddc._estimation.criteria.failures import explain_start
from jaxddc._estimation.criteria.hidden.statement import FirstLaws
from jaxddc._estimation.criteria.likelihood import Likelihood, Transitions
from jaxddc._estimation.criteria.pseudo import HotzMiller, Probabilities
from jaxddc._estimation.criteria.types import Mixture, posterior, with_shares
from jaxddc._estimation.grids import suited
from jaxddc._estimation.inference import covariance as covariances
from jaxddc._estimation.inference.fit import Fit
from jaxddc._estimation.optimisation.coordinates import Vector
from jaxddc._estimation.optimisation.host_loop import WatchedSearch
from jaxddc._estimation.optimisation.optax_steps import Optimizer
from jaxddc._estimation.optimisation.parameters import (
    Constraint,
    Names,
    all_starts,
    lay_out,
    listed,
    matching,
)
from jaxddc._estimation.optimisation.watch import Callback, watching
from jaxddc._estimation.optimisation.whitening import Mask
from jaxddc._estimation.plan import Plan, Revise, Stage, as_found
from jaxddc._estimation.request import Draws, Request
from jaxddc._jax.memory import require_memory
from jaxddc._jax.precision import in_float64
from jaxddc._jax.promotion import with_standard_promotion
from jaxddc._jax.trees import as_parameters
from jaxddc._jax.versions import current
from jaxddc._model.model import Model
from jaxddc._model.types import Types
from jaxddc._numerics.fixed_point.solvers import Solver

Kind = Literal["bhhh", "hessian", "sandwich", "clustered", "bootstrap"]

_ESTIMATORS = {
    "nfxp": "nested fixed point",
    "npl": "nested pseudo-likelihood",
    "hotz-miller": "Hotz-Miller",
}


def _covariance(
    kind: Kind, sample: Sample, cluster: Selection, replications: int, key: PRNGKeyArray | None
) -> covariances.Covariance:
    if kind == "bootstrap":
        count = require_count(replications, "replications", 2)
        require_memory(32 * count, f"A bootstrap of {count:,} replications", "Use fewer")
        return covariances.Bootstrap(sample.clusters(cluster), sample.counts, count, key)
    if kind == "clustered":
        clusters = sample.clusters(cluster)
        return covariances.Clustered(functools.partial(sample.sum_by_cluster, clusters))
    if kind == "sandwich":
        return covariances.Sandwich(sample.counts(sample.rows.weights))
    return covariances.InverseHessian() if kind == "hessian" else covariances.OuterProduct()


def _revision(estimator: str, given: bool, sampled: bool) -> Revise:
    if estimator == "hotz-miller":
        check = npl.only_checked if given else npl.while_it_matters
        return functools.partial(check, sampled=sampled)
    return npl.until_settled if estimator == "npl" else as_found


def _maximum(
    likelihood: Likelihood,
    sample: Sample,
    plan: Plan,
    search: WatchedSearch,
    starts: Sequence[Vector],
    early: Mask,
) -> tuple[Likelihood, Best, tuple[str, ...]]:
    """With the likelihood that was maximised, and any remarks on a first step.

    The filter's grid is held during a search. If it is too coarse for the estimates, the search
    goes on from them with a finer one.
    """
    cells, theta = sample.cells, plan.theta
    finer = suited(likelihood, cells, theta, final=False)
    while True:
        likelihood, whole = finer, finer.whole(cells, theta)
        own, remarks = plan._replace(stages=[Stage(whole)]), tuple[str, ...]()
        if early.any():
            own, remarks = two_steps.split(own, search, likelihood, cells, early, starts[0])
        best = best_path(own, search, starts, functools.partial(explain_start, whole, sample))
        if (finer := suited(likelihood, cells, as_parameters(best.theta))) is likelihood:
            return likelihood, best, remarks
        starts = [best.plain, *starts[1:]]


@with_standard_promotion
@in_float64
def estimate(
    model: Model,
    panel: Panel,
    start: PyTree,
    fixed: Names = (),
    method: Method | None = None,
    covariance: Kind = "bhhh",
    *,
    constraints: Mapping[str, Constraint] | None = None,
    transitions: Transitions = False,
    first_step: Names = (),
    observation: Observation | None = None,
    types: Types | None = None,
    estimator: Literal["nfxp", "npl", "hotz-miller"] = "nfxp",
    probabilities: Probabilities | None = None,
    starts: Sequence[PyTree] = (),
    optimizer: Optimizer | None = None,
    max_steps: int | None = None,
    solver: Solver | None = None,
    cluster: Selection = None,
    replications: int = 200,
    key: PRNGKeyArray | None = None,
    progress: bool | None = None,
    callback: Callback | None = None,
    check: bool = True,
    hidden: FirstLaws | None = None,
    grid: int | None = None,
    draws: Draws = None,
    smoothing: Smoothing | None = None,
    observed: Names | None = None,
) -> Fit:
    """Estimates a model by maximum likelihood.

    Parameters are named as in the summary: `"rc"`, `"p"`, `"p[0]"`, `"wage.slope"`.

    Args:
        model: The model.
        panel: The data.
        start: The first parameter vector to try.
        fixed: The parameters that keep their starting values. Arrays of integers always do.
        method: As for `solve`.
        covariance: `"bhhh"`, `"hessian"`, `"sandwich"`, `"clustered"` or `"bootstrap"`.
        constraints: Name -> `"positive"`, `"unit"`, `"simplex"` or `(low, high)`.
        transitions: `True` adds the likelihood of all moves between consecutive rows; by default
            only those count that tell of a type. A function `(row, theta)` -> log likelihood is
            used for them instead.
        first_step: Parameters to estimate first, from the transitions alone. The others then
            come from the choices, with standard errors that allow for the first step. Any other
            free parameter that the transitions depend on joins them.
        observation: `(solution, row, theta)` -> a row's log likelihood, in place of that of its
            choice. `row` holds the states, `"choice"`, and the panel's numeric columns.
        types: Unobserved types.
        estimator: `"nfxp"` solves the model at every trial. `"hotz-miller"` takes future choices
            from the data, and `"npl"` repeats that until they agree with the model's.
        probabilities: For those two, `state` -> choice probabilities to begin with, in place of
            smoothed frequencies.
        starts: Further starts. The best result is kept.
        optimizer: An optax optimiser, in place of the default BHHH and quasi-Newton steps.
        max_steps: The most steps from one start: by default 300, or 5,000 with optax. A number
            that you give includes a mixture's trials.
        solver: As for `solve`.
        cluster: What to cluster or resample by, in any form that a `Panel`'s `id` takes. By
            default the individual.
        replications: The bootstrap's number of samples.
        key: The bootstrap's random key. By default a fixed one.
        progress: Whether to show progress. By default on long runs.
        callback: A function that is called with each `Iterate` that the optimiser moves to.
        check: Whether to find how far a finer method would move the estimates, and to warn if
            that is over a fifth of a standard error.
        hidden: State -> `(row, theta)` -> its law at an individual's first row, for each state
            that agents see and the data lack, in some rows or all. A tuple of names takes a joint
            law.
        grid: The filter's points for each continuous state that it sums over. By default they
            follow the noise in the model.
        draws: The points of each row's own integral over the shocks, where that has no closed
            form: a number, or `Sobol(n, key)`.
        smoothing: With `taste=None`, the scale of a logit that replaces the choice's step in that
            integral. By default the step is integrated exactly.
        observed: The shocks to condition on. By default all that have a column in the panel.

    Raises:
        Interrupted: On Ctrl-C, with the best point so far.
    """
    pipeline.check_plain_call(start)
    require_option(covariance, "covariance", get_args(Kind))
    require_option(estimator, "estimator", _ESTIMATORS)
    if cluster is not None and covariance not in ("clustered", "bootstrap"):
        raise ModelError("`cluster` needs covariance='clustered' or 'bootstrap'.")
    if probabilities is not None and estimator == "nfxp":
        raise ModelError("`probabilities` needs estimator='hotz-miller' or 'npl'.")
    first_step = listed(first_step, "first_step")
    layout, theta = lay_out(start, fixed, with_shares(constraints, types), first_step)
    early = matching(layout.coordinate_labels, first_step, "first_step")
    transitions = transitions or bool(early.any())
    options = transitions, observation, types, hidden, grid, draws, smoothing, observed
    request = current(Request.checked(model, method, solver, *options))
    rows = request.rows(panel)
    likelihood, sample = request.of_rows(rows, theta)
    sample = sample.padded()
    cells = sample.cells
    if estimator != "nfxp":
        agents = HotzMiller.beginning(likelihood.agents, cells, theta, current(probabilities))
        likelihood = dataclasses.replace(likelihood, agents=agents)

    points = all_starts(layout, theta, starts)
    kind = _covariance(covariance, sample, cluster, replications, key)
    revise = _revision(estimator, probabilities is not None, kind.sampled)
    plan = Plan([], layout, theta, cells.counts, cells.unit, revise)
    name = _ESTIMATORS[estimator] + (", two-step" if early.any() else "")
    description = pipeline.describe(name, rows, likelihood.moves_used(rows), kind.sampled)
    with watching(start, callback, progress) as watch:
        search = WatchedSearch(optimizer, max_steps, watch)
        likelihood, best, remarks = _maximum(likelihood, sample, plan, search, points, early)
        description = description._replace(remarks=description.remarks + remarks)
        fit = pipeline.conclude(best, search, kind, description, check)
    whole = likelihood.whole(cells, theta)
    if not isinstance(whole, Mixture):
        return fit
    column, ids = rows.individuals()
    probable = np.asarray(posterior(whole, as_parameters(fit.theta)))[: len(ids)]
    return dataclasses.replace(fit, _posterior=(column, ids, probable))
