"""Differentiable solvers and estimators for dynamic discrete choice models."""

from jaxddc._bellman.bases import BSpline, Chebyshev, CustomBasis, Smolyak
from jaxddc._bellman.methods import Exact, SelfApproximating, Sieve
from jaxddc._bellman.rules import MonteCarlo, Quadrature, Sobol
from jaxddc._fixed_point.solvers import Hybrid, Newton, SuccessiveApproximation
from jaxddc._model.composite import Categorical, Mixture, Transformed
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
from jaxddc._model.model import Model
from jaxddc._model.states import Continuous, Discrete
from jaxddc._model.taste import Logit, NestedLogit
from jaxddc._solution.accuracy import Accuracy, projection_norm
from jaxddc._solution.solution import Solution
from jaxddc._solution.solve import solve
from jaxddc._solution.uncertainty import Band
from jaxddc._support.errors import AccuracyWarning, DataError, ModelError, SolveError, Status

# The examples use the names above.
from jaxddc import examples  # isort: skip
