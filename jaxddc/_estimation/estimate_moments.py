"""The method of moments, with the model's moments found by exact forward propagation."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import PyTree

from jaxddc._approximation.methods import Method
from jaxddc._data.moments import Moments, Statistic, observe
from jaxddc._data.panel import Panel
from jaxddc._data.rows import Rows, columns_read
from jaxddc._errors import DataError, ModelError, SolveError
from jaxddc._estimation import pipeline
from jaxddc._estimation.attempts import Best, Explain, best_path
from jaxddc._estimation.criteria.agents import agents_of, check_agents
from jaxddc._estimation.criteria.failures import at_the_start
from jaxddc._estimation.criteria.moments import Distance, about_mass_points
from jaxddc._estimation.criteria.types import with_shares
from jaxddc._estimation.inference.covariance import OfGaps
from jaxddc._estimation.inference.fit import Fit
from jaxddc._estimation.inference.hypotheses import chi_squared_test
from jaxddc._estimation.optimisation.host_loop import WatchedSearch
from jaxddc._estimation.optimisation.optax_steps import Optimizer
from jaxddc._estimation.optimisation.parameters import Constraint, Names, all_starts, lay_out
from jaxddc._estimation.optimisation.watch import Callback, watching
from jaxddc._estimation.plan import Plan, Stage
from jaxddc._estimation.weighting import cautions, roots, spread
from jaxddc._estimation.weighting.roots import Root, Weighting
from jaxddc._estimation.weighting.surprises import Prediction
from jaxddc._jax.precision import in_float64
from jaxddc._jax.promotion import with_standard_promotion
from jaxddc._jax.trees import float_dtype
from jaxddc._jax.versions import current
from jaxddc._model import calls
from jaxddc._model.model import Model
from jaxddc._model.types import Types, of_one_type
from jaxddc._numerics.fixed_point.solvers import Solver

# New weights are found until they move the estimate by less than the root of this, in its errors.
_SETTLED, _MOST_ROUNDS = 0.5, 8


def _explain(distance: Distance, theta: PyTree, others: Iterator[PyTree]) -> Exception:
    try:
        for part, own in distance.parts(theta):
            part.review(own, failed=True)
    except (ModelError, SolveError) as fault:
        return at_the_start(fault)
    return at_the_start(
        ModelError("The predicted moments are not finite: check `moments` and the first states.")
    )


def _read_by_shares(rows: Rows, types: Types | None, theta: PyTree) -> set[str]:
    if types is None or not callable(types.shares):
        return set()
    read = columns_read(lambda row: calls.type_shares(types, theta, row), rows.model, rows.kinds())
    if outcomes := read & {"choice", *rows.model.measurements}:
        raise ModelError(
            f"`shares` reads {outcomes.pop()!r}, which moments predict from the types."
        )
    return read


def _reweighed(
    plan: Plan,
    search: WatchedSearch,
    best: Best,
    observed: Moments,
    name: str,
    short: float,
    explain: Explain,
) -> tuple[Best, Root, spread.Deviations]:
    """Simulated weights are right only near the truth, which a first estimate may be far from."""
    distance = plan.stages[0].criterion
    assert isinstance(distance, Distance)
    for _ in range(_MOST_ROUNDS if short > 1 else 1):
        deviations, last = spread.deviations(distance, observed, best.theta, short), best.plain
        matrix = spread.covariance(deviations)
        root = (
            roots.inverse_root(matrix)
            if name == "optimal"
            else roots.diagonal_root(np.diag(matrix))
        )
        stage = Stage(dataclasses.replace(distance, root_weights=root))
        best = best_path(plan._replace(stages=[stage]), search, [last], explain)
        if 2 * (best.values[0] - search.point(plan.task(stage, last)).value) < _SETTLED:
            break
    return best, root, deviations


@with_standard_promotion
@in_float64
def estimate_moments(
    model: Model,
    panel: Panel,
    start: PyTree,
    moments: Statistic,
    fixed: Names = (),
    method: Method | None = None,
    weighting: Weighting = "diagonal",
    *,
    constraints: Mapping[str, Constraint] | None = None,
    starts: Sequence[PyTree] = (),
    optimizer: Optimizer | None = None,
    max_steps: int | None = None,
    solver: Solver | None = None,
    progress: bool | None = None,
    callback: Callback | None = None,
    check: bool = True,
    types: Types | None = None,
) -> Fit:
    """Estimates a model by matching the mean of `moments` in every period.

    The model's moments are those of `forecast` by period, from the first observed states of the
    individuals who are present in that period, so they have exact gradients and no simulation
    noise. With no horizon, periods count from each individual's first row. Standard errors are
    clustered by individual.

    If the rows end at some choice or absorbing state, as when firms exit, the data's moments are
    those of the survivors, and so are the model's. Such exits are found from the data.

    Args:
        model: The model.
        panel: The data. Further rows or choices may be missing at random, given the first states.
        start: As for `estimate`.
        moments: `(state, choice)` -> a vector. It may read covariates, measurements, and a shock
            that is a column of the panel. An entry that is NaN for choices without a measurement
            is a mean over the others.
        fixed: As for `estimate`.
        method: A `Sieve` or `Exact`, with `smoothing` if the model has no taste shocks.
        weighting: `"diagonal"` (inverse variances), `"optimal"`, `"identity"`, or a matrix. An
            entry of `moments` that never varies in the data is left out.
        constraints: As for `estimate`.
        starts: As for `estimate`.
        optimizer: As for `estimate`.
        max_steps: As for `estimate`.
        solver: As for `solve`.
        progress: As for `estimate`.
        callback: As for `estimate`.
        check: As for `estimate`.
        types: As for `estimate`.
    """
    pipeline.check_plain_call(start)
    solver = check_agents(model, method, solver)
    model, moments, method, types = current((model, moments, method, types))
    rows = Rows(panel, model)
    layout, theta = lay_out(start, fixed, with_shares(constraints, types))
    agents = agents_of(model, one := of_one_type(types, theta), method, solver, rows.covariates)
    name = roots.name_of(weighting)
    observed = observe(rows, one, moments, _read_by_shares(rows, types, theta))
    variances, free = observed.pooled_variances.ravel(), len(layout.coordinate_labels)
    if (varying := np.count_nonzero(observed.variances)) < free:
        raise DataError(f"Only {varying} moments vary in the data: fewer than the free parameters.")
    if name in ("diagonal", "optimal"):
        short = spread.shortage(observed, whole_matrix=name == "optimal")
        root = roots.diagonal_root(variances if short > 1 else observed.variances.ravel())
    else:
        short, root = 0, roots.given_root(weighting, variances)
    distance = Distance(agents, moments, observed.targets(), root, types)
    ones, explain = np.ones(len(root), float_dtype()), functools.partial(_explain, distance)
    plan = Plan([Stage(distance)], layout, theta, ones, ones[0])

    description = pipeline.describe(f"moments, {name} weights", rows, 0, True, is_likelihood=False)
    with watching(start, callback, progress) as watch:
        search, doubts, test = WatchedSearch(optimizer, max_steps, watch), [], None
        best = first = best_path(plan, search, all_starts(layout, theta, starts), explain)
        if short > 1 or name == "optimal":
            best, root, deviations = _reweighed(plan, search, first, observed, name, short, explain)
            identified = free - int(best.path.legs[-1].doubts.flat)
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
        covariance = OfGaps(parts.reshape(len(parts), -1) @ root.T)
        fit = pipeline.conclude(best, search, covariance, description, check)
    return dataclasses.replace(fit, overidentification=test)
