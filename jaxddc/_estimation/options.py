"""The first step: checking the options, as far as can be done without parameters or data."""

import numbers
from typing import Literal, NamedTuple, get_args

from jaxtyping import PRNGKeyArray, PyTree

from jaxddc._approximation.integration import Sobol
from jaxddc._approximation.methods import Method, Smoothing
from jaxddc._data.moments import Statistic
from jaxddc._data.table import Selection
from jaxddc._errors import ModelError, require_count, require_option
from jaxddc._estimation.criteria.agents import check_agents
from jaxddc._estimation.criteria.choices import Observation
from jaxddc._estimation.criteria.hidden.settings import FirstLaws, Hidden
from jaxddc._estimation.criteria.likelihood import Transitions
from jaxddc._estimation.criteria.pseudo import Probabilities
from jaxddc._estimation.criteria.specification import LikelihoodOptions, RowDraws
from jaxddc._estimation.optimisation.parameters import (
    ParameterNames,
    listed,
)
from jaxddc._estimation.weighting import matrices
from jaxddc._estimation.weighting.matrices import Weighting
from jaxddc._jax.memory import require_memory
from jaxddc._jax.trees import is_traced
from jaxddc._jax.user_code.versions import current
from jaxddc._model.model import Model
from jaxddc._model.types import Types
from jaxddc._numerics.fixed_point.solvers import Solver

AnalyticCovariance = Literal["bhhh", "hessian", "sandwich", "clustered"]
CovarianceName = Literal["bhhh", "hessian", "sandwich", "clustered", "bootstrap"]
EstimatorName = Literal["nfxp", "npl", "hotz-miller"]

_TITLES = {
    "nfxp": "nested fixed point",
    "npl": "nested pseudo-likelihood",
    "hotz-miller": "Hotz-Miller",
}


class EstimatorOptions(NamedTuple):
    """Which estimator is wanted.

    Attributes:
        name: The user's name for it.
        probabilities: For a pseudo-likelihood, the choice probabilities to begin with, if given.
        first_step: The parameters to estimate first, from the moves alone.
    """

    name: EstimatorName
    probabilities: Probabilities | None
    first_step: list[str]

    @property
    def title(self) -> str:
        """The estimator's name in a `Fit`."""
        return _TITLES[self.name] + (", two-step" if self.first_step else "")


class CovarianceOptions(NamedTuple):
    """Which covariance is wanted. The fields are the like-named arguments of `estimate`."""

    name: CovarianceName
    cluster: Selection
    replications: int
    key: PRNGKeyArray | None

    @property
    def has_clusters(self) -> bool:
        return self.name in ("clustered", "bootstrap")


class MomentOptions(NamedTuple):
    """The checked arguments of `estimate_moments`. `statistic` is its `moments`."""

    model: Model
    statistic: Statistic
    method: Method | None
    types: Types | None
    solver: Solver
    weighting: Weighting
    weighting_name: str


def check_plain_call(start: PyTree) -> None:
    """Refuses a call under a transformation, since the search takes its steps in Python."""
    if is_traced(start):
        raise ModelError("Under `jit` or `vmap`, use estimate_arrays.")


def check_estimator(
    name: EstimatorName, probabilities: Probabilities | None, first_step: ParameterNames
) -> EstimatorOptions:
    """Returns the options that choose the estimator, once they are checked."""
    require_option(name, "estimator", _TITLES)
    if probabilities is not None and name == "nfxp":
        raise ModelError("`probabilities` needs estimator='hotz-miller' or 'npl'.")
    return EstimatorOptions(name, current(probabilities), listed(first_step, "first_step"))


def check_covariance(
    name: CovarianceName, cluster: Selection, replications: int, key: PRNGKeyArray | None
) -> CovarianceOptions:
    """Returns the options that choose the covariance, once they are checked."""
    require_option(name, "covariance", get_args(CovarianceName))
    if name == "bootstrap":
        replications = require_count(replications, "replications", 2)
        what = f"A bootstrap of {replications:,} replications"
        require_memory(32 * replications, what, "Use fewer")
    options = CovarianceOptions(name, cluster, replications, key)
    if cluster is not None and not options.has_clusters:
        raise ModelError("`cluster` needs covariance='clustered' or 'bootstrap'.")
    return options


def _check_row_draws(model: Model, draws: RowDraws, smoothing: Smoothing | None) -> None:
    """Checks the options of each row's integral over the shocks."""
    if (draws is not None or smoothing is not None) and model.shocks is None:
        raise ModelError(
            "`draws` and `smoothing` are for each row's integral over the model's `shocks`, and it "
            "has none."
        )
    if not isinstance(draws, Sobol | None):
        require_count(draws, "`draws`, unless it is Sobol(n, key),", 4)
    # A row's points are held with their payoffs and derivatives.
    count = draws.n if isinstance(draws, Sobol) else draws or 0
    require_memory(64 * count, f"An integral with {count:,} draws for each row", "Use fewer")
    if smoothing is not None and model.taste is not None:
        raise ModelError("`smoothing` is for a model with taste=None: taste shocks smooth already.")
    is_scale = isinstance(smoothing, numbers.Real) and 0 < float(smoothing) < float("inf")
    if not (is_scale or smoothing is None or (isinstance(smoothing, str) and smoothing == "auto")):
        raise ModelError(f"`smoothing` is a plain number above 0, or 'auto', not {smoothing!r}.")


def check_likelihood(
    model: Model,
    method: Method | None,
    solver: Solver | None,
    transitions: Transitions,
    observation: Observation | None,
    types: Types | None,
    hidden: FirstLaws | None,
    grid: int | None,
    draws: RowDraws,
    smoothing: Smoothing | None,
    observed: ParameterNames | None,
) -> LikelihoodOptions:
    """Returns the options that define a likelihood, once they are checked against each other."""
    # Each row's integral over the shocks needs no smoothing.
    need_smooth = observation is None and getattr(model, "shocks", None) is None
    solver = check_agents(model, method, solver, need_smooth and smoothing is None)
    if isinstance(transitions, str):
        raise ModelError(f"`transitions` is a bool or a function, not {transitions!r}.")
    _check_row_draws(model, draws, smoothing)
    if observation is not None and (model.measurements or draws or smoothing):
        raise ModelError(
            "`observation` replaces the likelihood of a row's choice and measurements, so it "
            "cannot go with the model's `measurements`, nor with `draws` or `smoothing`."
        )
    if not hidden and types is None and grid is not None:
        raise ModelError("`grid` is for continuous hidden states, and there is none.")
    stated = Hidden.of(model, hidden or {}, grid)
    names = None if observed is None else listed(observed, "observed")
    return LikelihoodOptions(
        model, method, solver, transitions, observation, types, stated, draws, smoothing, names
    )


def check_moments(
    model: Model,
    statistic: Statistic,
    method: Method | None,
    types: Types | None,
    solver: Solver | None,
    weighting: Weighting,
) -> MomentOptions:
    """Returns the options of a fit to moments, with the user's functions as they stand."""
    solver = check_agents(model, method, solver)
    model, statistic, method, types = current((model, statistic, method, types))
    name = matrices.name_of(weighting)
    return MomentOptions(model, statistic, method, types, solver, weighting, name)
