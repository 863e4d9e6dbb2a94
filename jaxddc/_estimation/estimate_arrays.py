"""Maximum likelihood as a pure function of arrays, for Monte Carlo studies and bootstraps."""

from collections.abc import Mapping
from typing import NamedTuple, get_args

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxddc._approximation.methods import Method, Smoothing
from jaxddc._data.arrays import as_cells, check_arrays, has_gaps, lacks_choices
from jaxddc._data.shocks import Observed
from jaxddc._errors import DataError, require_option
from jaxddc._estimation.criteria.choices import Observation
from jaxddc._estimation.criteria.hidden.statement import FirstLaws
from jaxddc._estimation.criteria.hidden.strain import MOST_SLACK
from jaxddc._estimation.criteria.likelihood import Transitions
from jaxddc._estimation.criteria.types import with_shares
from jaxddc._estimation.grids import suited, with_filter
from jaxddc._estimation.optimisation.optax_steps import Optimizer
from jaxddc._estimation.optimisation.parameters import Constraint, Names, lay_out
from jaxddc._estimation.pure_fit import Analytic, PureFit, maximum
from jaxddc._estimation.request import Contents, Draws, Request
from jaxddc._jax.precision import is_plain_call
from jaxddc._jax.promotion import with_standard_promotion
from jaxddc._jax.sealing import always_in_float64
from jaxddc._jax.trees import is_traced
from jaxddc._jax.versions import current
from jaxddc._model.model import Model
from jaxddc._model.types import Types
from jaxddc._numerics.fixed_point.solvers import Solver


class Estimates(NamedTuple):
    """What `estimate_arrays` returns: the like-named fields of a `Fit`, as arrays."""

    theta: PyTree
    standard_errors: PyTree
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


@with_standard_promotion
@always_in_float64
def estimate_arrays(
    model: Model,
    data: Mapping[str, ArrayLike],
    start: PyTree,
    fixed: Names = (),
    method: Method | None = None,
    covariance: Analytic = "bhhh",
    *,
    weights: ArrayLike = 1.0,
    constraints: Mapping[str, Constraint] | None = None,
    transitions: Transitions = False,
    observation: Observation | None = None,
    types: Types | None = None,
    optimizer: Optimizer | None = None,
    max_steps: int | None = None,
    solver: Solver | None = None,
    hidden: FirstLaws | None = None,
    grid: int | None = None,
    draws: Draws = None,
    smoothing: Smoothing | None = None,
    observed: Names = (),
) -> Estimates:
    """`estimate` as a pure function, which `jit` and `vmap` accept over data, weights and starts.

    `data` maps the states, `"choice"` and any other columns to arrays (individuals, periods), as
    `simulate_arrays` gives them. `weights` has that shape or (individuals,); zero marks a missing
    row. Since `simulate_arrays` gives shocks and hidden states too, those are read only if
    `observed` names them. The other arguments are those of `estimate`. Invalid data, or a run that
    does not converge, gives NaN with `converged` false. The errors leave out simulation variance.

    The results can be differentiated in fixed parameters, weights and data.
    """
    options = transitions, observation, types, hidden, grid, draws, smoothing, observed
    request = current(Request.checked(model, method, solver, *options))
    require_option(covariance, "covariance", get_args(Analytic))
    named = request.observed or ()
    arrays, counts = check_arrays(model, data, weights, request.hidden.names, named)
    layout, theta = lay_out(start, fixed, with_shares(constraints, types))
    contents = Contents(
        covariates=arrays,
        rows=counts.size,
        has_controls=set(model.controls) <= set(arrays),
        has_gaps=False,
        lacks_choices=lacks_choices(arrays, counts),
        shocks=lambda forms: Observed.in_arrays(arrays, forms, named, counts > 0),
    )
    likelihood = request.likelihood(theta, contents)
    if likelihood.sums_gaps and not is_traced(counts) and has_gaps(counts):
        raise DataError(
            "The weights leave gaps, and the states after a gap tell of the types or hidden "
            "states. Only `estimate` and `log_likelihood` sum over the paths through them."
        )
    if likelihood.hidden.can_be_strained and is_plain_call():
        cells = as_cells(model, arrays, counts, likelihood.needs(set()))[0]
        likelihood = suited(likelihood, cells, theta, final=False)
    likelihood = with_filter(likelihood, likelihood.hidden, MOST_SLACK)
    fit = PureFit(likelihood, arrays, counts, layout, theta, covariance)
    (z, errors, value), *rest = maximum(
        fit, layout.coordinates(theta), optimizer=optimizer, max_steps=max_steps
    )
    return Estimates(layout.theta(z, theta), layout.like_theta(errors, theta, jnp), value, *rest)
