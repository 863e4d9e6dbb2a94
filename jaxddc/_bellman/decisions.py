"""What agents face and do at some states, in a form that is the same for every kind of period."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._approximation.axes import Points
from jaxddc._bellman.faults import Faults, where_open
from jaxddc._bellman.payoffs import Continuation, Payoffs
from jaxddc._bellman.problem import Problem
from jaxddc._jax import programs
from jaxddc._jax.trees import Record
from jaxddc._model import calls
from jaxddc._model.states import State

Entries = Callable[[State, Array], Float[Array, " entries"]]
"""A vector of statistics, from a state with its shocks and controls, and a choice."""
Chances = Float[Array, "choices points *nodes"]


class Policy(Record):
    """All that decides where agents go next: the chance of each choice, and its controls.

    The last axis runs over the shocks' nodes if controls depend on those, and otherwise has length
    1. The agents are at the `listed` states or, if there are none, at all the points of `period`.
    """

    shares: Float[Array, "choices points nodes"]
    controls: dict[str, Float[Array, "choices points nodes"]]
    period: Int[Array, ""] | None = None
    listed: dict[str, Array] | None = None

    def in_period(self, period: Array | None) -> "Policy":
        """Declares that the listed states are all the points of this period."""
        return Policy(self.shares, self.controls, period)

    def points(self, problem: Problem) -> dict[str, Array]:
        """Returns the states that the agents are at."""
        return problem.points(self.period) if self.listed is None else self.listed


class Decisions(Record):
    """The choice problem at some states: each choice is worth u + b E[v'].

    `moves` holds the status of each choice's move, if that has been checked.
    """

    points: dict[str, Array]
    payoffs: Payoffs
    continuation: Continuation
    moves: Int[Array, "choices points"] | None

    def value(self) -> Float[Array, " points"]:
        """Returns the expected maximum, which is -inf where no choice is open."""
        return self.payoffs.value(self.continuation)

    def log_probabilities(self) -> Float[Array, "choices points"]:
        """Returns the log probability of each choice, with any shocks integrated out."""
        return self.payoffs.log_probabilities(self.continuation)

    def chances(self) -> Chances:
        """Returns the probability of each choice, given each node of any shocks."""
        return jnp.exp(self.payoffs.log_probabilities_by_shock(self.continuation))

    def faults(self) -> Faults:
        """Returns all that is wrong with the payoffs, and with the moves of open choices."""
        if self.moves is None:
            return self.payoffs.faults()
        return self.payoffs.faults() | where_open(
            self.payoffs.ever_open(), {"the move": self.moves}
        )

    def status(self) -> Int[Array, " points"]:
        """Returns the worst fault at each state."""
        return calls.worst(*self.faults().values()).max(axis=0)

    def expected_value(self) -> Continuation:
        """Returns V = E[v' | x, d], which is NaN where the move is not defined."""
        marks = 0 if self.moves is None else jnp.where(self.moves == 0, 0, jnp.nan)
        return self.continuation + marks

    def controls(self) -> dict[str, Float[Array, "choices points"]]:
        """Returns each control's mean among those who make each choice."""
        return {}

    def matters(self, control: str) -> Bool[Array, "choices points"]:
        """Returns where a control changes anything. Elsewhere it may have any value."""
        raise KeyError(control)

    def policy(self, chances: Chances) -> Policy:
        """Returns the policy of agents who choose with these chances."""
        return Policy(self.payoffs.mean(chances)[..., None], {}, listed=self.points)

    def mean(self, statistic: Entries, chances: Chances) -> Float[Array, "entries points"]:
        """Returns the mean of a statistic at each state, over the shocks and the choices."""
        today, points = self.payoffs, self.points
        if today.shocks and (plain := _without_shocks(statistic, points, today.shocks)):
            values = _statistics(plain, len(chances), points, {})
            is_open = jnp.concatenate([block.any(axis=-1) for block in today.is_open])
            return (today.mean(chances)[None] * jnp.where(is_open[None], values, 0)).sum(axis=1)
        values = _statistics(statistic, len(chances), points, today.shocks)
        values = jnp.where(jnp.concatenate(today.is_open)[None], values, 0)
        return today.mean(chances[None] * values).sum(axis=1)


def _statistics(statistic: Entries, choices: int, points: Points, shocks: Points) -> Array:
    """Returns the statistic by entry, choice, point and any shock node."""

    def one(state: State, shock: State, choice: Array) -> Array:
        return statistic({**state, **shock}, choice)

    by_node = jax.vmap(one, (None, 0, None), 1) if shocks else one
    by_point = jax.vmap(by_node, (0, 0, None), 1)
    return jax.vmap(by_point, (None, None, 0), 1)(dict(points), dict(shocks), jnp.arange(choices))


def _without_shocks(statistic: Entries, points: Points, shocks: Points) -> Entries | None:
    """Returns the statistic as a function of the states alone, or None if it reads a shock."""
    unread = {name: jnp.zeros(x.shape[2:], x.dtype) for name, x in shocks.items()}
    example = {name: x[0] for name, x in points.items()} | unread
    read = programs.keys_read(lambda state: statistic(state, jnp.zeros((), int)), example)
    if not read.isdisjoint(shocks):
        return None
    return lambda state, choice: statistic({**state, **unread}, choice)


class ChoiceValues(NamedTuple):
    """What each choice is worth to one agent who has seen the shocks: `flow + future`.

    `future` is discounted. `status` holds the faults that are found today, and `is_defined` says
    whether the choice's move has a law. Both count only if the choice is available.
    """

    flow: Float[Array, " choices"]
    future: Float[Array, " choices"]
    controls: dict[str, Float[Array, " choices"]]
    status: Int[Array, " choices"]
    is_defined: Bool[Array, " choices"]


class Outlook(NamedTuple):
    """The options of some agents, split into the work that no shock affects and the rest.

    `options` takes one agent's part of `by_agent`, and that agent's state with its shocks.
    """

    by_agent: PyTree
    options: Callable[[PyTree, State], ChoiceValues]
