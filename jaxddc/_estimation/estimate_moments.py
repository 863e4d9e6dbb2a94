"""The method of moments, with the model's moments found by exact forward propagation.

The estimate minimises (m - m(theta))' W (m - m(theta)), where m holds the data's means in every
period, m(theta) the model's, and W the weights. The steps are those of `estimate`.
"""

from collections.abc import Mapping, Sequence

from jaxtyping import PyTree

from jaxddc._approximation.methods import Method
from jaxddc._data.moments import Statistic
from jaxddc._data.panel import Panel
from jaxddc._estimation.approximation import check_approximation
from jaxddc._estimation.free_parameters import lay_out_parameters
from jaxddc._estimation.inference.covariance import OfGaps
from jaxddc._estimation.inference.fit import Fit
from jaxddc._estimation.maximise import minimise_distance
from jaxddc._estimation.optimisation.host_loop import watched_search
from jaxddc._estimation.optimisation.optax_steps import Optimizer
from jaxddc._estimation.optimisation.parameters import (
    Constraint,
    ParameterNames,
)
from jaxddc._estimation.optimisation.watch import Callback
from jaxddc._estimation.options import check_moments, check_plain_call
from jaxddc._estimation.reading import read_moments
from jaxddc._estimation.report import report
from jaxddc._estimation.statement import state_distance
from jaxddc._estimation.uncertainty import find_covariance
from jaxddc._estimation.weighting.matrices import Weighting
from jaxddc._jax.precision import in_float64
from jaxddc._jax.promotion import with_standard_promotion
from jaxddc._model.model import Model
from jaxddc._model.types import Types
from jaxddc._numerics.fixed_point.solvers import Solver


@with_standard_promotion
@in_float64
def estimate_moments(
    model: Model,
    panel: Panel,
    start: PyTree,
    moments: Statistic,
    fixed: ParameterNames = (),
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
    check_plain_call(start)
    options = check_moments(model, moments, method, types, solver, weighting)
    parameters = lay_out_parameters(start, fixed, constraints, options.types, starts)
    data = read_moments(panel, options, parameters.theta)
    problem = state_distance(data, options, len(parameters.layout.coordinate_labels))
    with watched_search(start, optimizer, max_steps, callback, progress) as search:
        best, gap_parts, test = minimise_distance(problem, parameters, search, check)
        uncertainty = find_covariance(best, search, OfGaps(gap_parts))
        shift = check_approximation(best, search, uncertainty, check)
    title = f"moments, {options.weighting_name} weights"
    return report(
        title,
        parameters,
        data.census,
        best,
        uncertainty,
        shift,
        is_likelihood=False,
        overidentification=test,
    )
