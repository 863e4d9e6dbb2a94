"""The likelihood of each cell's choice and measurements."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxddc._bellman.methods import FIXED_KEY, Smoothing
from jaxddc._bellman.rules import Sobol, Stream
from jaxddc._estimation.criteria.agents import Agents
from jaxddc._estimation.criteria.base import Terms
from jaxddc._estimation.criteria.choices import OfAgents
from jaxddc._estimation.criteria.selection.points import own_points
from jaxddc._estimation.criteria.selection.prospects import prospects
from jaxddc._estimation.criteria.selection.row import Statement, latent_size, log_likelihood
from jaxddc._estimation.data.cells import Columns
from jaxddc._fixed_point.implicit import Guess
from jaxddc._model import calls
from jaxddc._model.distributions import Distribution, MultivariateNormal
from jaxddc._model.model import domains
from jaxddc._model.situation import situated
from jaxddc._model.states import State
from jaxddc._support.gradients import map_by_gradient
from jaxddc._support.linalg import matmul
from jaxddc._support.shielding import shielded

_NUMBER = "#number"
# By the number of normals that the shocks take.
_DRAWS, _DRAWS_BEYOND = {1: 64, 2: 256}, 512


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
    """They belong to the scheme, so that a fit's simulation error covers them."""
    if not (size := latent_size(agents.model, situated(theta, agents.example), observed)):
        return agents
    if not isinstance(draws, Sobol):
        # A sharp edge between choices needs more points than taste shocks do.
        usual = _DRAWS.get(size, _DRAWS_BEYOND) * (2 if size == 1 and not agents.model.taste else 1)
        draws = Sobol(draws or usual, FIXED_KEY)
    scheme = dataclasses.replace(agents.scheme, rows=Stream(draws, 2))
    return dataclasses.replace(agents, scheme=scheme)


def _log_variances(law: Distribution) -> Array:
    """Of jointly normal shocks, each given those before it."""
    if isinstance(law, MultivariateNormal):
        variances = law._factor().diagonal() ** 2
    else:
        nodes, weights = law.quadrature(2)
        values = nodes.reshape(len(weights), -1).astype(float)
        variances = matmul(weights, (values - matmul(weights, values)[None]) ** 2)
    return jnp.log(jnp.where(variances > 0, variances, 1))


class Measured(OfAgents):
    """`smoothing` is the logit's scale, if the model has no taste shocks."""

    failure: ClassVar[str] = (
        "that choice was closed, a measurement is impossible under its law (or the law's "
        "parameters are invalid), or the model is NaN there."
    )

    statement: Statement = eqx.field(static=True)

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
        scale = 0.0 if agents.model.taste else smoothing or agents.scheme.smoothing
        # With one choice, any scale gives it a probability of 1.
        scale = (
            scale
            or float(len(agents.model.choices) == 1)
            or (0.0 if agents.model.taste else "auto")
        )
        numbered: Columns = {**columns, _NUMBER: np.arange(len(columns["choice"]))}
        return cls(numbered, agents, Statement(scale, observed, sometimes, steered))

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        model, stream = self.agents.model, self.agents.scheme.rows
        evaluator, unknowns = self.agents.behaviour(theta, guess)
        found = prospects(evaluator, {n: jnp.asarray(self.columns[n]) for n in domains(model)})

        def of_row(pair: tuple[State, PyTree]) -> Array:
            row, prospect = pair[0], found.of_row(pair[1])
            points = jnp.zeros((0, 1)), jnp.zeros(1)
            if stream is not None:
                points = own_points(
                    stream, latent_size(model, theta, self.statement.observed), row[_NUMBER]
                )
            return log_likelihood(model, theta, row, prospect, self.statement, points)

        values = map_by_gradient(of_row, (self.columns, found.by_row))
        return Terms(values + evaluator.tables.taint, unknowns)

    def brakes(self, theta: PyTree, counts: Array) -> list[Array]:
        """The information in the shocks' scales, were the shocks seen.

        At a scale of 0 the likelihood has no slope in it, so a step that lands there is trapped.
        """
        model, own = self.agents.model, situated(theta, self.agents.example)

        def log_variances() -> list[Array]:
            laws = calls.shocks(model, own, calls.example_state(model))
            return [_log_variances(law) for law in laws.values()]

        return [jnp.sqrt(counts.sum() / 2) * logs for logs in shielded(log_variances)]
