"""The log likelihood as a function, for other people's optimisers and samplers."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxddc._bellman.methods import Method, Smoothing
from jaxddc._estimation.criteria.choices import Observation
from jaxddc._estimation.criteria.failures import explain_failure
from jaxddc._estimation.criteria.hidden.statement import FirstLaws
from jaxddc._estimation.criteria.likelihood import Likelihood, Transitions
from jaxddc._estimation.data.cells import Cells, Sample
from jaxddc._estimation.data.panel import Panel
from jaxddc._estimation.grids import check_grid
from jaxddc._estimation.request import Draws, Request
from jaxddc._fixed_point.solvers import Solver
from jaxddc._model.model import Model
from jaxddc._model.types import Types
from jaxddc._support.trees import as_parameters, compiled, is_traced


@compiled
def _total(likelihood: Likelihood, cells: Cells, theta: PyTree) -> Array:
    return likelihood.whole(cells, theta).value(theta, jnp.asarray(cells.counts))


def log_likelihood(
    model: Model,
    panel: Panel,
    method: Method | None = None,
    *,
    solver: Solver | None = None,
    transitions: Transitions = False,
    observation: Observation | None = None,
    types: Types | None = None,
    hidden: FirstLaws | None = None,
    grid: int | None = None,
    draws: Draws = None,
    smoothing: Smoothing | None = None,
) -> Callable[[PyTree], Float[Array, ""]]:
    """The log likelihood as a pure function of theta, for any optimiser or sampler.

    The arguments are those of `estimate`. Where the solve fails or an observation is impossible,
    a plain call raises an error that names the cause, and a transformed one gives NaN or -inf.
    The first plain call warns if the grid of a continuous hidden state is too coarse.
    """
    request = Request.checked(
        model, method, solver, transitions, observation, types, hidden, grid, draws, smoothing
    )
    rows = request.rows(panel)
    prepared: tuple[Likelihood, Sample] | None = None
    checked = False

    def prepare(theta: PyTree) -> tuple[Likelihood, Sample]:
        likelihood = request.likelihood(theta, rows.covariates)
        return likelihood, likelihood.tabulate(rows, theta)

    def function(theta: PyTree) -> Array:
        nonlocal prepared, checked
        theta = as_parameters(theta)
        likelihood, sample = prepared = prepared or prepare(theta)
        total = _total(likelihood, sample.cells, theta)
        if is_traced((theta, total)):
            return total
        if not np.isfinite(total):
            raise explain_failure(likelihood.whole(sample.cells, theta), sample, theta)
        if not checked:
            checked = True
            check_grid(likelihood, sample.cells, theta, float(total), len(rows))
        return total

    return function
