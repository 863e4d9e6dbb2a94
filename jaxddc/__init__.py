"""Differentiable solvers and estimators for dynamic discrete choice models."""

from jaxddc._accuracy.report import Accuracy, projection_norm
from jaxddc._accuracy.uncertainty import Band
from jaxddc._api.batch import solve_batch
from jaxddc._api.forecast import forecast
from jaxddc._api.long_run import stationary_distribution
from jaxddc._api.refine import refine
from jaxddc._api.simulate import simulate, simulate_arrays
from jaxddc._api.solution import Solution
from jaxddc._api.solve import solve
from jaxddc._approximation.bases import BSpline, Chebyshev, CustomBasis, Smolyak
from jaxddc._approximation.integration import MonteCarlo, Quadrature, Sobol, Stratified
from jaxddc._approximation.methods import Exact, SelfApproximating, Sieve
from jaxddc._data.panel import Panel
from jaxddc._dynamics.long_run import Stationary
from jaxddc._errors import AccuracyWarning, DataError, ModelError, SolveError, Status
from jaxddc._estimation.estimate import estimate
from jaxddc._estimation.estimate_arrays import Estimates, estimate_arrays
from jaxddc._estimation.estimate_moments import estimate_moments
from jaxddc._estimation.hidden_states import HiddenStates, hidden_states
from jaxddc._estimation.inference.compare import compare
from jaxddc._estimation.inference.fit import Fit, Used
from jaxddc._estimation.inference.hypotheses import HypothesisTest
from jaxddc._estimation.log_likelihood import log_likelihood
from jaxddc._estimation.optimisation.watch import Interrupted, Iterate
from jaxddc._model.composite import Categorical, Mixture, Transformed
from jaxddc._model.control import Control
from jaxddc._model.distributions import (
    Beta,
    Distribution,
    Exponential,
    Gumbel,
    LogNormal,
    MultivariateNormal,
    Normal,
    Uniform,
)
from jaxddc._model.empirical import Empirical
from jaxddc._model.measurement import Measurement
from jaxddc._model.model import Model
from jaxddc._model.states import Continuous, Discrete
from jaxddc._model.taste import Logit, NestedLogit
from jaxddc._model.types import Types
from jaxddc._numerics.fixed_point.solvers import Hybrid, Newton, SuccessiveApproximation

# The examples use the names above.
from jaxddc import datasets, examples, plots  # isort: skip

__all__ = [
    "Accuracy",
    "AccuracyWarning",
    "BSpline",
    "Band",
    "Beta",
    "Categorical",
    "Chebyshev",
    "Continuous",
    "Control",
    "CustomBasis",
    "DataError",
    "Discrete",
    "Distribution",
    "Empirical",
    "Estimates",
    "Exact",
    "Exponential",
    "Fit",
    "Gumbel",
    "HiddenStates",
    "Hybrid",
    "HypothesisTest",
    "Interrupted",
    "Iterate",
    "LogNormal",
    "Logit",
    "Measurement",
    "Mixture",
    "Model",
    "ModelError",
    "MonteCarlo",
    "MultivariateNormal",
    "NestedLogit",
    "Newton",
    "Normal",
    "Panel",
    "Quadrature",
    "SelfApproximating",
    "Sieve",
    "Smolyak",
    "Sobol",
    "Solution",
    "SolveError",
    "Stationary",
    "Status",
    "Stratified",
    "SuccessiveApproximation",
    "Transformed",
    "Types",
    "Uniform",
    "Used",
    "compare",
    "datasets",
    "estimate",
    "estimate_arrays",
    "estimate_moments",
    "examples",
    "forecast",
    "hidden_states",
    "log_likelihood",
    "plots",
    "projection_norm",
    "refine",
    "simulate",
    "simulate_arrays",
    "solve",
    "solve_batch",
    "stationary_distribution",
]
