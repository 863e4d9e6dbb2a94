"""The criterion for choices and measurements together, and the points that its rows take."""

import dataclasses
import math
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxddc._approximation.integration import Quadrature, Sobol, Stream, shock_stream, state_stream
from jaxddc._approximation.methods import FIXED_KEY, Smoothing
from jaxddc._data.cells import Columns
from jaxddc._estimation.criteria.agents import Agents
from jaxddc._estimation.criteria.base import Terms
from jaxddc._estimation.criteria.choices import OfAgents
from jaxddc._estimation.criteria.measurements.points import own_points
from jaxddc._estimation.criteria.measurements.prospects import (
    Prospects,
    choices_shape_the_future,
    future_matters,
    prospects,
    stand_in,
    without_future,
)
from jaxddc._estimation.criteria.measurements.region import Region
from jaxddc._estimation.criteria.measurements.row import Case, RowLikelihood, RowSettings
from jaxddc._jax.caches import WeakCache
from jaxddc._jax.nan_safe import shielded
from jaxddc._jax.trees import with_jax_arrays
from jaxddc._model import calls
from jaxddc._model.analysis import by_form, traits
from jaxddc._model.conditioning import situated
from jaxddc._model.distributions import Distribution, MultivariateNormal
from jaxddc._model.model import Model, continuous_states, domains
from jaxddc._model.states import State
from jaxddc._numerics.fixed_point.solvers import Guess
from jaxddc._numerics.gradients import map_by_gradient
from jaxddc._numerics.linalg import matmul
from jaxddc._solvers.evaluation import Evaluator

_NUMBER = "#number"
# The points of an even grid, by its dimensions.
_GRIDS = {1: 64, 2: 256}
# Each pair is a number of Sobol points and the most rows that so many serve. They are for points
# that are only shifted, that follow the limits, and that each take a search for crossings.
_SHIFTED, _FOLLOWING, _SEARCHING = (512, 100_000), (256, 5_000), (64, 100_000)
_MOST_BY_DEFAULT = 4096

_DEFAULTS: WeakCache[dict[RowSettings, tuple[int, float]]] = WeakCache()


def _settings(agents: Agents, smoothing: Smoothing | None, *names: tuple[str, ...]) -> RowSettings:
    """Returns what all rows share, with the scale of any logit that replaces a hard max."""
    scale = 0.0 if agents.model.taste else smoothing or agents.scheme.smoothing
    # With one choice, any scale gives it a probability of 1.
    scale = (0.0 if isinstance(scale, str) else scale) or len(agents.model.choices) == 1
    return RowSettings(float(scale), *names)


def _default_draws(model: Model, theta: PyTree, settings: RowSettings) -> tuple[int, float]:
    """Returns the points that a row needs, and the most rows that so many serve.

    It traces one row to find the form of its integral. An integral that is exact needs no points.
    """
    regions: list[Region] = []

    def trace() -> None:
        shapes = traits(model, theta).draws
        columns = {**calls.example_state(model), "choice": jnp.zeros((), int)}
        columns |= {name: jnp.zeros_like(shapes[name]) for name in settings.observed}
        columns |= {name: jnp.zeros(shapes[name].shape) for name in settings.sometimes}
        columns |= {name: jnp.zeros(()) for name in model.measurements}
        first = jnp.zeros((), int)
        case = Case(RowLikelihood(model, theta, columns, stand_in(model, theta), settings), first)
        regions.append(case.integral([x.evidence(first) for x in case.alternatives()]).region)

    jax.eval_shape(trace)
    if (dimensions := regions[0].dimensions) <= max(_GRIDS):
        return _GRIDS.get(dimensions, 0), math.inf
    return (
        _SEARCHING if regions[0].searches else _FOLLOWING if regions[0].is_sequential else _SHIFTED
    )


def with_row_draws(
    agents: Agents,
    theta: PyTree,
    draws: int | Sobol | None,
    observed: tuple[str, ...] = (),
    rows: int = 1,
    smoothing: Smoothing | None = None,
    sometimes: tuple[str, ...] = (),
    steered: tuple[str, ...] = (),
) -> Agents:
    """Returns the agents with the points of the rows' integrals in their scheme.

    The points belong to the scheme so that a fit's simulation error covers them. There are none if
    the integral is exact. By default they double as the rows grow fourfold.
    """
    # The model is traced here, and a NumPy table in theta could not be read at a traced state.
    theta = with_jax_arrays(theta)
    model, theta = agents.model, situated(theta, agents.example)
    settings = _settings(agents, smoothing, observed, sometimes, steered)
    known = by_form(_DEFAULTS, model, theta, lambda _: {})
    if settings not in known:
        known[settings] = _default_draws(model, theta, settings)
    (usual, served), scheme = known[settings], agents.scheme
    if usual:
        grown = min(usual * 2 ** math.ceil(math.log(max(rows / served, 1), 4)), _MOST_BY_DEFAULT)
        rule = draws if isinstance(draws, Sobol) else Sobol(draws or grown, FIXED_KEY)
        scheme = dataclasses.replace(scheme, rows=Stream(rule, 2))
    if not (continuous_states(model) or choices_shape_the_future(model, theta)):
        # A static model is not solved, so the method's draws add no error that needs measuring.
        states, shocks = state_stream(Quadrature()), shock_stream(Quadrature(1))
        scheme = dataclasses.replace(scheme, states=states, shocks=shocks)
    return dataclasses.replace(agents, scheme=scheme)


def _log_variances(law: Distribution) -> Array:
    """Returns the logs of a law's variances. Jointly normal shocks are each given those before."""
    if isinstance(law, MultivariateNormal):
        variances = law._factor().diagonal() ** 2
    else:
        nodes, weights = law.quadrature(2)
        values = nodes.reshape(len(weights), -1).astype(float)
        variances = matmul(weights, (values - matmul(weights, values)[None]) ** 2)
    return jnp.log(jnp.where(variances > 0, variances, 1))


class Measured(OfAgents):
    """The log likelihood of each cell's choice and measurements together."""

    failure: ClassVar[str] = (
        "no value of the shocks leads to that choice, or the model is NaN there. With taste=None, "
        "the best choice may also change too often along one shock to be followed."
    )

    settings: RowSettings = eqx.field(static=True)
    # If cells share their states: a list of those, and each cell's place in it.
    shared: tuple[State, Int[Array, " cells"]] | None = None

    @classmethod
    def of(
        cls,
        agents: Agents,
        columns: Columns,
        smoothing: Smoothing | None,
        observed: tuple[str, ...] = (),
        sometimes: tuple[str, ...] = (),
        steered: tuple[str, ...] = (),
    ) -> "Measured":
        """Returns the criterion with its cells numbered, so that each has its own points."""
        numbered: Columns = {**columns, _NUMBER: np.arange(len(columns["choice"]))}
        return cls(numbered, agents, _settings(agents, smoothing, observed, sometimes, steered))

    def among(self, states: State, index: Int[Array, " cells"]) -> Self:
        return dataclasses.replace(self, shared=(states, index))

    def _prospects(self, evaluator: Evaluator) -> Prospects:
        """Returns what each choice is worth to each cell. Equal states share the work."""
        states, index = self.shared or (self.columns, slice(None))
        found = prospects(
            evaluator, {n: jnp.asarray(states[n]) for n in domains(self.agents.model)}
        )
        return Prospects(jax.tree.map(lambda x: x[index], found.by_row), found.of_row)

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        """Returns each cell's log integral.

        The model is solved only if the future affects choices.
        """
        model, stream = self.agents.model, self.agents.scheme.rows
        if future_matters(model, theta):
            evaluator, unknowns = self.agents.behaviour(theta, guess)
            found, taint = self._prospects(evaluator), evaluator.tables.taint
        else:
            unknowns = None if (shape := self.unknowns()) is None else jnp.zeros(shape)
            found, taint = without_future(model, theta), jnp.zeros(())

        def of_row(pair: tuple[State, PyTree]) -> Array:
            row = RowLikelihood(model, theta, pair[0], found.of_row(pair[1]), self.settings)
            return row.log_likelihood(lambda size: own_points(stream, size, pair[0][_NUMBER]))

        return Terms(map_by_gradient(of_row, (self.columns, found.by_row)) + taint, unknowns)

    def brakes(self, theta: PyTree, counts: Array) -> list[Array]:
        """Returns a root of the information in the shocks' scales, were the shocks seen.

        At a scale of 0 the likelihood has no slope in it, so a step that lands there is trapped.
        """
        model, own = self.agents.model, situated(theta, self.agents.example)

        def log_variances() -> list[Array]:
            laws = calls.shocks(model, own, calls.example_state(model))
            return [_log_variances(law) for law in laws.values()]

        return [jnp.sqrt(counts.sum() / 2) * logs for logs in shielded(log_variances)]
