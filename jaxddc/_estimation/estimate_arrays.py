"""Maximum likelihood as a pure function of arrays, for Monte Carlo studies and bootstraps.

The steps are those of `estimate`, but the search and the covariance are compiled as one program.
The search is never differentiated. The estimate z solves g(z, a) = 0, where g is the gradient of
the log likelihood and a holds the data and the fixed parameters, so

    dz = -H^-1 (dg/da) da,    with H = dg/dz.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxddc._approximation.methods import Method, Smoothing
from jaxddc._data.arrays import as_cells
from jaxddc._errors import require_option
from jaxddc._estimation.criteria.choices import Observation
from jaxddc._estimation.criteria.filter_grid import with_accurate_filter, with_filter
from jaxddc._estimation.criteria.hidden.settings import MOST_SLACK, FirstLaws
from jaxddc._estimation.criteria.likelihood import PanelLikelihood, Transitions
from jaxddc._estimation.criteria.specification import RowDraws
from jaxddc._estimation.free_parameters import lay_out_parameters
from jaxddc._estimation.inference import covariance as covariances
from jaxddc._estimation.inference.covariance import EstimatingEquations, sensitivity
from jaxddc._estimation.optimisation.coordinates import AnyArray, Layout, Vector
from jaxddc._estimation.optimisation.objective import first_of_two
from jaxddc._estimation.optimisation.optax_steps import Optimizer
from jaxddc._estimation.optimisation.parameters import Constraint, ParameterNames
from jaxddc._estimation.optimisation.search import TracedSearch
from jaxddc._estimation.optimisation.whitening import Mask, Matrix, outer_product, times
from jaxddc._estimation.options import AnalyticCovariance, check_likelihood
from jaxddc._estimation.reading import ArrayData, read_arrays
from jaxddc._estimation.search_plan.plan import EstimationStage, Plan, maximise_stages
from jaxddc._estimation.uncertainty import infer, standard_errors
from jaxddc._jax.precision import is_plain_call
from jaxddc._jax.promotion import with_standard_promotion
from jaxddc._jax.sharding.sealing import always_in_float64
from jaxddc._jax.trees import Record, compiled
from jaxddc._jax.user_code.versions import current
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


class _Figures(NamedTuple):
    """The results that have derivatives: the estimate, its errors and the log likelihood."""

    coordinates: Vector
    errors: Vector
    value: Float[AnyArray, ""]


Ending = tuple[_Figures, Mask, Int[AnyArray, ""]]
"""With whether the search converged, and its steps."""


class _PureFit(Record):
    """All that determines a fit apart from its start. The fit is differentiable in its arrays."""

    likelihood: PanelLikelihood
    data: dict[str, Array]
    weights: Array
    layout: Layout
    theta: PyTree
    kind: AnalyticCovariance

    def plan(self) -> tuple[Plan, Bool[Array, ""]]:
        """Returns the plan of the search, and whether the data are valid."""
        own = self.likelihood
        cells, valid = as_cells(own.agents.model, self.data, self.weights, own.needs(set()))
        stages = [EstimationStage(own.whole(cells, self.theta))]
        return Plan(stages, self.layout, self.theta, cells.counts, cells.unit), valid

    def covariance(self, counts: Vector) -> covariances.Covariance:
        """Returns the kind of covariance that was asked for. Clusters are individuals."""

        def sum_by_individual(scores: Matrix) -> Matrix:
            shape = len(self.data["choice"]), -1, scores.shape[1]
            return (counts[:, None] * scores).reshape(shape).sum(1)

        return covariances.analytic(self.kind, counts**2, sum_by_individual)


@compiled
def _search(
    fit: _PureFit, start: Vector, optimizer: Optimizer | None, max_steps: int | None
) -> Ending:
    """Maximises and finds the errors. Invalid data, or a search that fails, gives NaN."""
    (plan, valid), search = fit.plan(), TracedSearch(optimizer, max_steps)
    (path,) = maximise_stages(plan, search, [jnp.where(valid, start, jnp.nan)])
    end = infer(plan, search, path, fit.covariance(plan.counts))
    mark = jnp.where(end.converged, 0, jnp.nan)
    found = _Figures(end.coordinates, end.errors(jnp, end.covariance), end.value)
    return jax.tree.map(lambda x: x + mark, found), end.converged, end.steps


def _gradient(fit: _PureFit, z: Vector) -> Vector:
    """Returns the gradient of the log likelihood at the coordinates `z`."""
    plan = fit.plan()[0]
    objective = plan.objective(plan.stages[0], z)
    return first_of_two(lambda z: objective.value(z, plan.counts, None)[0], z)


def _equations(fit: _PureFit, z: Vector, with_hessian: bool) -> list[EstimatingEquations]:
    """Returns the scores at `z`, and the Hessian if asked, in a form that has derivatives."""
    plan = fit.plan()[0]
    objective = plan.objective(plan.stages[0], z)
    scores = jax.jacfwd(lambda z: objective.terms(z, plan.counts, None)[0])(z)
    information = outer_product(jnp, scores, plan.counts)
    second = jax.jacfwd(lambda z: _gradient(fit, z))(z) if with_hessian else None
    return [EstimatingEquations(np.ones(len(z), bool), scores, information, second)]


def _found_at(fit: _PureFit, z: Vector) -> _Figures:
    """Returns what a search that ends at `z` reports.

    Unlike the search's own figures, these can be differentiated.
    """
    plan = fit.plan()[0]
    counts, covariance = plan.counts, fit.covariance(plan.counts)
    equations = _equations(fit, z, covariance.by_hessian)
    found = sensitivity(jnp, fit.layout, z, equations, counts, covariance.by_hessian)
    evidence = covariances.CovarianceInputs(jnp, equations, found, counts, refit=lambda _: iter(()))
    errors = standard_errors(jnp, fit.layout, z, found.flat, covariance.of(evidence)[0])
    return _Figures(z, errors, plan.objective(plan.stages[0], z).value(z, counts, None)[0])


@compiled
def _slopes(fit: _PureFit, change: _PureFit, z: Vector) -> _Figures:
    """Returns how the figures respond to a `change` in the data or the fixed parameters.

    The estimate moves so that the gradient stays zero. A coordinate on a bound stays there.
    """
    _, push = eqx.filter_jvp(lambda fit: _gradient(fit, z), (fit,), (change,))
    equations, counts = _equations(fit, z, with_hessian=True), fit.plan()[0].counts
    inverse = sensitivity(jnp, fit.layout, z, equations, counts, by_hessian=True).bread
    move = times(jnp, inverse, jnp.zeros_like(z) if push is None else push)
    return eqx.filter_jvp(_found_at, (fit, z), (change, move))[1]


@eqx.filter_custom_jvp
def _maximum(fit: _PureFit, start: Vector, **options: Any) -> Ending:
    """Runs the search, under the implicit rule for derivatives."""
    return _search(fit, start, **options)


@_maximum.def_jvp
def _implicit_derivative(
    primals: tuple[_PureFit, Vector], tangents: tuple[_PureFit, Vector | None], **options: Any
) -> tuple[Ending, tuple[_Figures, None, None]]:
    """Differentiates the first-order conditions. A search that failed has NaN derivatives."""
    found, converged, steps = _maximum(*primals, **options)
    slopes = _slopes(primals[0], tangents[0], found.coordinates)
    mark = jnp.where(converged, 1, jnp.nan)
    return (found, converged, steps), (jax.tree.map(lambda x: x * mark, slopes), None, None)


def _with_fixed_filter(data: ArrayData, theta: PyTree) -> PanelLikelihood:
    """Returns the likelihood with the filter's settings chosen once, at the start.

    A compiled search cannot refine the grid, so the likelihood is NaN where that is far too coarse.
    """
    likelihood, arrays, counts = data
    if likelihood.hidden.can_be_strained and is_plain_call():
        cells = as_cells(likelihood.agents.model, arrays, counts, likelihood.needs(set()))[0]
        likelihood = with_accurate_filter(likelihood, cells, theta, final=False)
    return with_filter(likelihood, likelihood.hidden, MOST_SLACK)


@with_standard_promotion
@always_in_float64
def estimate_arrays(
    model: Model,
    data: Mapping[str, ArrayLike],
    start: PyTree,
    fixed: ParameterNames = (),
    method: Method | None = None,
    covariance: AnalyticCovariance = "bhhh",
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
    draws: RowDraws = None,
    smoothing: Smoothing | None = None,
    observed: ParameterNames = (),
) -> Estimates:
    """`estimate` as a pure function, which `jit` and `vmap` accept over data, weights and starts.

    `data` maps the states, `"choice"` and any other columns to arrays (individuals, periods), as
    `simulate_arrays` gives them. `weights` has that shape or (individuals,); zero marks a missing
    row. Since `simulate_arrays` gives shocks and hidden states too, those are read only if
    `observed` names them. The other arguments are those of `estimate`. Invalid data, or a run that
    does not converge, gives NaN with `converged` false. The errors leave out simulation variance.

    The results can be differentiated in fixed parameters, weights and data.
    """
    asked = transitions, observation, types, hidden, grid, draws, smoothing, observed
    options = current(check_likelihood(model, method, solver, *asked))
    require_option(covariance, "covariance", get_args(AnalyticCovariance))
    _, theta, layout, (first,), _ = lay_out_parameters(start, fixed, constraints, types)
    read = read_arrays(data, weights, options, theta)
    likelihood = _with_fixed_filter(read, theta)
    fit = _PureFit(likelihood, read.arrays, read.weights, layout, theta, covariance)
    (z, errors, value), *rest = _maximum(fit, first, optimizer=optimizer, max_steps=max_steps)
    return Estimates(layout.theta(z, theta), layout.like_theta(errors, theta, jnp), value, *rest)
