"""The likelihood of what agents do, given their states: log P(d_i | x_i; theta)."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxddc._api.solution import Solution, new_solution
from jaxddc._estimation.criteria.agents import Agents
from jaxddc._estimation.criteria.base import Criterion, OfCells, Terms
from jaxddc._jax.chunks import map_rows
from jaxddc._model import calls
from jaxddc._model.conditioning import parameters_in
from jaxddc._model.model import continuous_states
from jaxddc._model.states import State
from jaxddc._numerics.fixed_point.solvers import Guess
from jaxddc._numerics.gradients import sum_by_gradient

Observation = Callable[[Solution, State, PyTree], ArrayLike]


class OfAgents(OfCells):
    """A criterion whose terms rest on the model's solution."""

    agents: Agents

    def unknowns(self) -> tuple[int, ...] | None:
        return self.agents.unknowns()

    def revised(self, theta: PyTree) -> tuple[Criterion, bool] | None:
        found = self.agents.revised(theta)
        return found and (dataclasses.replace(self, agents=found[0]), found[1])

    def review(self, theta: PyTree, failed: bool) -> None:
        self.agents.review(theta, failed)


def _chosen(logs: Float[Array, "choices cells"], choice: Int[Array, " cells"]) -> Array:
    """Returns each cell's entry for the choice that it made."""
    return jnp.where(choice[None] == jnp.arange(len(logs))[:, None], logs, 0).sum(axis=0)


class Choices(OfAgents):
    """The log probability of each cell's choice."""

    failure: ClassVar[str] = (
        "that choice was closed (its utility is -inf), or the model is NaN there."
    )

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        """Returns the log probabilities, with a root of the expected information.

        With n_x visits to the state x, that information is sum_x n_x sum_d P'P' / P, where P' is
        the gradient of P(d | x). Its root is therefore 2 sqrt(n_x P).
        """
        evaluator, unknowns = self.agents.behaviour(theta, guess)
        logs, index = evaluator.log_probability_table(self.columns)

        def root(counts: Array) -> Array:
            visits = jnp.zeros(logs.shape[1]).at[index].add(counts)[None]
            return jnp.where(visits > 0, 2 * jnp.sqrt(visits) * jnp.exp(logs / 2), 0).ravel()

        if isinstance(index, slice):
            return Terms(_chosen(logs, self.columns["choice"]), unknowns, root)
        return Terms(logs[self.columns["choice"], index], unknowns, root)

    def value(self, theta: PyTree, counts: Array) -> Array:
        """Returns the total.

        With continuous states, each chunk of rows is differentiated as it goes.
        """
        if not continuous_states(self.agents.model):
            return super().value(theta, counts)
        evaluator = self.agents.behaviour(theta, None)[0]

        def of_cells(cells: State) -> Array:
            return _chosen(evaluator.query("log_choice_probabilities", cells)[0].T, cells["choice"])

        return sum_by_gradient(of_cells, dict(self.columns), counts)

    def cheap_leaves(self, theta: PyTree) -> set[int]:
        return self.agents.leaves_outside_laws(theta)


class OwnChoices(OfAgents):
    """The user's `observation`, a function of the solution and a row, in place of `Choices`."""

    failure: ClassVar[str] = (
        "`observation` is not finite. Is a value missing, or an index beyond its table?"
    )

    observation: Observation

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        """Returns the user's function at each row, or NaN if the solve failed."""
        agents, (evaluator, unknowns) = self.agents, self.agents.behaviour(theta, guess)
        solution = new_solution(evaluator.tables, agents.model, theta, agents.scheme, agents.solver)
        values = map_rows(
            lambda row: calls.scalar(
                "observation", self.observation, solution, row, parameters_in(theta)
            ),
            self.columns,
        )
        return Terms(values + evaluator.tables.taint, unknowns)
