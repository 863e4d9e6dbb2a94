"""The method of moments, with the model's moments found by exact forward propagation."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import PyTree

from jaxddc._bellman.methods import Method
from jaxddc._estimation import pipeline
from jaxddc._estimation.criteria.agents import agents_of
from jaxddc._estimation.criteria.moments import (
    Distance,
    Weighting,
    first_root,
    gap_covariance,
    inverse_root,
)
from jaxddc._estimation.data.moments import Statistic, observe
from jaxddc._estimation.data.panel import Panel
from jaxddc._estimation.data.rows import Rows
from jaxddc._estimation.inference.covariance import OfGaps
from jaxddc._estimation.inference.fit import Fit
from jaxddc._estimation.inference.hypotheses import chi_squared_test
from jaxddc._estimation.optimisation.coordinates import Vector
from jaxddc._estimation.optimisation.optax_steps import Optimizer
from jaxddc._estimation.optimisation.parameters import Constraint, Names, all_starts, lay_out
from jaxddc._estimation.optimisation.watch import Callback, watching
from jaxddc._estimation.optimisation.watched import WatchedSearch
from jaxddc._estimation.plan import Plan, Stage
from jaxddc._fixed_point.solvers import Solver
from jaxddc._model.model import Model
from jaxddc._support.errors import DataError, ModelError
from jaxddc._support.trees import epsilon, float_dtype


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
) -> Fit:
    """Estimates a model by matching the mean of `moments` in every period.

    The model's moments are those of `forecast`, from each individual's first observed state, so
    they have exact gradients and no simulated agents add noise. With no horizon, periods count
    from each individual's first row. Standard errors are clustered by individual.

    Args:
        model: The model.
        panel: The data. Rows may be missing at random.
        start: As for `estimate`.
        moments: `(state, choice)` -> a vector. It may read a shock that is a column of the panel.
        fixed: As for `estimate`.
        method: A `Sieve` or `Exact`, with `smoothing` if the model has no taste shocks.
        weighting: `"diagonal"` (inverse variances), `"optimal"` (in two steps), `"identity"`, or a
            matrix. Moments that do not vary in the data are left out.
        constraints: As for `estimate`.
        starts: As for `estimate`.
        optimizer: As for `estimate`.
        max_steps: As for `estimate`.
        solver: As for `solve`.
        progress: As for `estimate`.
        callback: As for `estimate`.
    """
    pipeline.check_plain_call(start)
    agents, rows = agents_of(model, method, solver), Rows(panel, model)
    layout, theta = lay_out(start, fixed, constraints)
    observed, influence = observe(rows, moments)
    variances, free = (influence**2).sum(axis=0), len(layout.coordinate_labels)
    informative = variances > (100 * epsilon() * observed.means.ravel()) ** 2
    if informative.sum() < free:
        raise DataError(
            f"Only {informative.sum()} moments vary in the data: fewer than the free parameters."
        )
    root = first_root(weighting, variances, informative)
    distance, ones = Distance(agents, moments, observed, root), np.ones(len(root), float_dtype())

    def plan(root: np.ndarray) -> Plan:
        stage = Stage(dataclasses.replace(distance, root_weights=root))
        return Plan([stage], layout, theta, ones, ones[0])

    def spread(coordinates: Vector) -> np.ndarray:
        return gap_covariance(distance, influence, layout.theta(coordinates, theta, np))

    def explain(theta: PyTree) -> Exception:
        distance.review(theta, failed=True)
        return ModelError(
            "The predicted moments are not finite: check `moments` and the first states."
        )

    name = weighting if isinstance(weighting, str) else "given"
    description = pipeline.describe(f"moments, {name} weights", rows, 0, is_likelihood=False)
    with watching(start, callback, progress) as watch:
        search, points = (
            WatchedSearch(optimizer, max_steps, watch),
            all_starts(layout, theta, starts),
        )
        if name != "optimal":
            covariance = OfGaps(lambda coordinates: root @ spread(coordinates) @ root.T)
            return pipeline.fit(plan(root), search, points, covariance, description, explain)
        first, values = pipeline.best_path(plan(root), search, points, explain)
        gaps = spread(first.coordinates)
        root = inverse_root(gaps, informative & (np.diagonal(gaps) > 0))
        covariance = OfGaps(lambda _: root @ gaps @ root.T)
        fit = pipeline.fit(
            plan(root), search, [first.coordinates], covariance, description, explain
        )
    spare = int(root.any(axis=1).sum()) - free
    test = chi_squared_test(-2 * fit.start_values[0], spare) if spare > 0 else None
    return dataclasses.replace(fit, start_values=values, overidentification=test)
