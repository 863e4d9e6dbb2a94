"""Agents who expect to follow a given policy, for Hotz-Miller and nested pseudo-likelihood.

Under logit shocks of scale s, the value of following the probabilities P solves the linear system

    v(x) = sum_d P(d | x) [u(x, d) - s log P(d | x) + beta E(v(x') | x, d)].

Today's choices are the best response to that v, so no Bellman equation is solved.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxddc._approximation.axes import flat_index
from jaxddc._bellman.discrete.period import DiscreteChoice
from jaxddc._bellman.problem import Problem, build_space, design_count
from jaxddc._data.cells import Cells
from jaxddc._errors import ModelError
from jaxddc._estimation.criteria.agents import Agents
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.trees import compiled, epsilon
from jaxddc._model import calls
from jaxddc._model.model import continuous_states
from jaxddc._model.states import State
from jaxddc._model.taste import Logit
from jaxddc._model.user_functions import call_user
from jaxddc._numerics.fixed_point.solvers import Guess
from jaxddc._numerics.linalg import matmul
from jaxddc._solvers.stationary import solve_stationary
from jaxddc._solvers.tables import Outcome

PolicyTable = Float[Array | np.ndarray, "choices points"]
Probabilities = Callable[[State], ArrayLike]


class HotzMiller(Agents):
    """Agents who choose best today, and expect to follow `policy` from tomorrow on."""

    policy: PolicyTable

    def unknowns(self) -> tuple[int, ...]:
        return (design_count(self.model, self.scheme),)

    def outcome(self, problem: Problem, guess: Guess | None) -> Outcome:
        """Finds the value of following the policy."""
        directions = 0 if guess is None else guess.directions
        equation = DiscreteChoice(problem).equation(directions, jnp.asarray(self.policy))
        return solve_stationary(problem, equation, self.solver, guess)

    def revised(self, theta: PyTree) -> tuple[Agents, bool]:
        """Returns agents whose policy is this best response, and whether it is unchanged."""
        policy = np.asarray(_best_response(self, theta))
        settled = np.abs(policy - self.policy).max() < epsilon() ** 0.5
        return dataclasses.replace(self, policy=policy), bool(settled)

    @classmethod
    def beginning(
        cls, agents: Agents, cells: Cells, theta: PyTree, given: Probabilities | None
    ) -> "HotzMiller":
        """Returns agents with the first policy, which is `given` or else read off the data.

        It refuses a model whose future choices the data cannot show.
        """
        model = agents.model
        if model.controls:
            raise ModelError(
                "Hotz-Miller and nested pseudo-likelihood read future choices off the data, which "
                "do not show the controls that go with each. Use estimator='nfxp'."
            )
        if not isinstance(model.taste, Logit) or model.shocks or model.horizon or cells.members:
            raise ModelError(
                "Hotz-Miller and nested pseudo-likelihood need Logit taste shocks, and no other "
                "shocks, horizon or types. Use estimator='nfxp'."
            )
        if model.covariates or not set(model.states) <= set(cells.columns):
            raise ModelError(
                "Hotz-Miller and nested pseudo-likelihood read future choices off the data, state "
                "by state, which covariates and hidden states rule out. Use estimator='nfxp'."
            )
        policy = np.asarray(_first_policy(agents, cells, theta, given))
        if np.isnan(policy).any():
            raise ModelError(
                "`probabilities` must give each state's open choices probabilities that sum to 1."
            )
        return cls(model, agents.scheme, agents.solver, agents.method, {}, policy)


@compiled
def _best_response(agents: HotzMiller, theta: PyTree) -> PolicyTable:
    """Returns the agents' choice probabilities today, at the design points."""
    evaluator = agents.behaviour(theta, None)[0]
    return evaluator.query("choice_probabilities", evaluator.problem.points(None))[0].T


def _local_counts(agents: Agents, cells: Cells, points: State) -> Float[Array, "points choices"]:
    """Returns the choices counted at each design point.

    Discrete states must match exactly. Continuous ones get a Gaussian kernel with Scott's
    bandwidth.
    """
    model, columns, counts = agents.model, cells.columns, cells.counts / cells.unit
    chosen = jax.nn.one_hot(columns["choice"], len(model.choices), dtype=float) * counts[:, None]
    smooth = continuous_states(model)
    if not smooth:
        space = build_space(model, agents.scheme)
        return (
            jnp.zeros((space.count, chosen.shape[1]))
            .at[flat_index(space.axes, columns)]
            .add(chosen)
        )
    shrink = counts.sum() ** (-1 / (len(smooth) + 4))
    widths = {
        n: jnp.maximum(jnp.std(columns[n], where=counts > 0), 1e-3 * (d.high - d.low)) * shrink
        for n, d in smooth.items()
    }

    def at(point: State) -> Array:
        closeness = jnp.ones(len(counts))
        for name in model.states:
            gaps = columns[name] - point[name]
            closeness *= jnp.exp(-0.5 * (gaps / widths[name]) ** 2) if name in smooth else gaps == 0
        return matmul(closeness, chosen)

    return map_rows(at, dict(points))


@compiled
def _first_policy(
    agents: Agents, cells: Cells, theta: PyTree, given: Probabilities | None
) -> PolicyTable:
    """Returns the user's probabilities or the local frequencies, over the open choices.

    The frequencies get one observation's worth of the pooled ones, so that none is zero.
    Probabilities that are invalid give NaN.
    """
    model = agents.model
    points = build_space(model, agents.scheme).payoff_grid().flat()
    if given is None:
        counts = _local_counts(agents, cells, points)
        pooled = counts.sum(axis=0, keepdims=True) + 1
        weights = counts + pooled / pooled.sum()
    else:
        weights = jax.vmap(
            lambda s: calls.per_choice(
                model, "probabilities", call_user("probabilities", given, s), float
            )
        )(points)
        valid = (weights >= 0).all(axis=1) & (jnp.abs(weights.sum(axis=1) - 1) < 1e-4)
        weights = jnp.where(valid[:, None], weights, jnp.nan)
    is_open = jax.vmap(
        lambda s: calls.available(model, theta, s) & (calls.utility(model, theta, s) != -jnp.inf)
    )(points)
    weights = jnp.where(is_open, weights, 0)
    return (weights / jnp.where(is_open.any(axis=1), weights.sum(axis=1), 1)[:, None]).T
