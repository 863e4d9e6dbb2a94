"""The log likelihood as a function, for other people's optimisers and samplers."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxddc._approximation.methods import Method, Smoothing
from jaxddc._data.cells import Sample
from jaxddc._data.panel import Panel
from jaxddc._estimation.criteria.choices import Observation
from jaxddc._estimation.criteria.failures import explain_failure
from jaxddc._estimation.criteria.filter_grid import total_at, with_accurate_filter, with_filter
from jaxddc._estimation.criteria.hidden.settings import MOST_SLACK, FirstLaws, Hidden
from jaxddc._estimation.criteria.likelihood import PanelLikelihood, Transitions
from jaxddc._estimation.criteria.specification import LikelihoodOptions, RowDraws
from jaxddc._estimation.optimisation.parameters import ParameterNames
from jaxddc._estimation.options import check_likelihood
from jaxddc._estimation.reading import check_rows, tabulate_rows
from jaxddc._jax.precision import in_float64
from jaxddc._jax.promotion import with_standard_promotion
from jaxddc._jax.trees import as_parameters, float_dtype, is_traced, with_leaves
from jaxddc._jax.user_code.versions import current, versions_in
from jaxddc._model.model import Model
from jaxddc._model.types import Types
from jaxddc._numerics.fixed_point.solvers import Solver


def _numbers_in(theta: PyTree) -> PyTree | None:
    """Returns the values in a tree, even under `grad`, or None under `jit` or `vmap`."""
    values = [x.to_concrete_value() if is_traced(x) else x for x in jax.tree.leaves(theta)]
    return None if any(x is None for x in values) else with_leaves(theta, dict(enumerate(values)))


class _LogLikelihood:
    """The log likelihood of one panel, with what can be kept from call to call.

    The rows are checked at once, and tabulated at the first call, which shows the form of theta.
    The filter's settings are chosen at the first call whose parameters have values. A later call
    that strains them takes finer ones for itself alone, so that one wild trial does not slow all
    the rest.
    """

    def __init__(self, options: LikelihoodOptions, panel: Panel) -> None:
        self.options, self.panel = options, panel
        self.versions = versions_in(now := current(options))
        with jax.enable_x64(True):
            self.rows = {float_dtype(): check_rows(panel, now)}
        self.prepared: dict[np.dtype, tuple[PanelLikelihood, Sample]] = {}
        self.settings: Hidden | None = None

    def _prepare(self, theta: PyTree) -> tuple[PanelLikelihood, Sample]:
        """Returns the likelihood and its data.

        They are built once for each precision, and again when the user's functions have changed.
        """
        options, precision = current(self.options), float_dtype()
        if (versions := versions_in(options)) != self.versions:
            self.versions, self.rows, self.prepared, self.settings = versions, {}, {}, None
        if precision not in self.prepared:
            if precision not in self.rows:
                self.rows[precision] = check_rows(self.panel, options)
            self.prepared[precision] = tabulate_rows(self.rows[precision], options, theta)
        return self.prepared[precision]

    def _suited(
        self, likelihood: PanelLikelihood, sample: Sample, numbers: PyTree
    ) -> PanelLikelihood:
        """Returns the likelihood with a filter that is accurate at these parameters."""
        with jax.core.eval_context():
            found = with_accurate_filter(
                likelihood, sample.cells, numbers, verify=self.settings is None
            )
        self.settings = self.settings or found.hidden
        return found

    def __call__(self, theta: PyTree) -> Array:
        """Returns the log likelihood. If that is not finite, a plain call raises the cause."""
        theta = as_parameters(theta)
        likelihood, sample = self._prepare(theta)
        likelihood = with_filter(likelihood, self.settings or likelihood.hidden)
        numbers = _numbers_in(theta) if likelihood.hidden.can_be_strained else None

        def total(own: PanelLikelihood) -> Array:
            slack = MOST_SLACK if numbers is None else 1.0
            return total_at(with_filter(own, own.hidden, slack), sample.cells, theta)

        if numbers is not None and self.settings is None:
            likelihood = self._suited(likelihood, sample, numbers)
        found = total(likelihood)
        value = None if numbers is None else _numbers_in(found)
        if value is not None and not np.isfinite(value):
            likelihood = self._suited(likelihood, sample, numbers)
            found = total(likelihood)
        if not is_traced((theta, found)) and not np.isfinite(found):
            raise explain_failure(likelihood.whole(sample.cells, theta), sample, theta)
        return found


@with_standard_promotion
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
    draws: RowDraws = None,
    smoothing: Smoothing | None = None,
    observed: ParameterNames | None = None,
) -> Callable[[PyTree], Float[Array, ""]]:
    """The log likelihood as a pure function of theta, for any optimiser or sampler.

    The arguments are those of `estimate`. Where the solve fails or an observation is impossible,
    a plain call raises an error that names the cause, and a transformed one gives NaN or -inf.

    The grid of a continuous hidden state follows the noise. Under `jit` it cannot: it is that of
    the first plain call, if there was one, and where it is too coarse the result is NaN.
    """
    asked = transitions, observation, types, hidden, grid, draws, smoothing, observed
    evaluate = _LogLikelihood(check_likelihood(model, method, solver, *asked), panel)

    @with_standard_promotion
    @in_float64
    def function(theta: PyTree) -> Array:
        return evaluate(theta)

    return function
