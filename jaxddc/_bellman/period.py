"""What one period of the Bellman equation offers to solvers, checks, forecasts and simulations.

A `Period` works in three directions.

- `backward` takes next period's values to this period's, v = T(v'). With no horizon, `equation`
  states v = T(v) for a solver.
- `evaluate` takes the mean of any function of next period's state, under a given policy.
- `forward` is its transpose, which carries a distribution of agents to the next period.

Its argument `period` counts from 0, and is None for a model without a horizon.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._approximation.axes import Points, Space
from jaxddc._bellman.decisions import Decisions, Outlook, Policy
from jaxddc._bellman.faults import Fault, Faults
from jaxddc._bellman.problem import Problem, in_period
from jaxddc._jax.chunks import map_chunks
from jaxddc._model.seen_shocks import NOTHING_SEEN, Seen
from jaxddc._numerics.fixed_point.linear import LinearSolver
from jaxddc._numerics.fixed_point.maps import Map, Vector


class PeriodValues(NamedTuple):
    """What one period hands to the period before it, at each of its points.

    `values` are finite, with zero where the state is not `alive` because no choice is open.
    `leaving` is the expected number of moves from here on that a bound will stop.
    """

    values: Float[Array, " points"]
    alive: Bool[Array, " points"]
    leaving: Float[Array, " points"]


class Future(NamedTuple):
    """What a solution keeps in order to decide at any state. Under a horizon it has every period.

    Attributes:
        values: The integrated value v on the design, net of the level.
        continuation: The expected value V on the design, likewise. One of the two may be None.
        undefined: Where V is not defined, since a closed choice's move has no law.
        ahead: With controls, what the search for them reads of next period's values.
    """

    values: Float[Array, " design"] | None
    continuation: Float[Array, "choices design"] | None = None
    undefined: Bool[Array, "choices design"] | None = None
    ahead: PyTree = None


class Induction(NamedTuple):
    """One step of backward induction. `discount` is the largest that an open choice has."""

    now: PeriodValues
    kept: Future
    status: Int[Array, ""]
    faults: dict[str, Fault]
    discount: Float[Array, ""]


class Settlement(NamedTuple):
    """What follows from a solution of the stationary equation.

    Attributes:
        future: What the solution keeps.
        unknown: The function that was solved for, net of the level: v, or V by choice.
        faults: All that is wrong with the model at this solution.
        leaving: Gives, for each equation, the chance that a bound stops the next move.
        decisions: Those at the period's points, unless V was solved for. With controls they serve
            only for reports, and have no derivatives.
        alive: The equations whose states have an open choice, if the others would distort a mean.
    """

    future: Future
    unknown: Float[Array, "*choices design"]
    faults: Faults
    leaving: Callable[[], Vector]
    decisions: Decisions | None
    alive: Bool[Array, " unknowns"] | None = None


class Equation(NamedTuple):
    """The stationary Bellman equation v = T(v), as a finite system.

    Attributes:
        operator: The map T.
        linear: The linear solver that suits its Jacobian.
        size: The number of unknowns.
        reference: An unknown with an ordinary value, at which the level may be taken out.
        status: The faults that are known before any search.
        discount: The largest discount factor that an open choice has.
        settle: From T near its fixed point, that point's differences and its gain to the results.
        most_steps: A limit for the default solver, if a step takes long.
    """

    operator: Map
    linear: LinearSolver
    size: int
    reference: Int[Array, ""]
    status: Int[Array, ""]
    discount: Float[Array, ""]
    settle: Callable[[Map, Vector, Array], Settlement]
    most_steps: int | None = None


class Period(abc.ABC):
    """The Bellman operator of a problem, and the law of motion that goes with it."""

    # A policy for `jax.checkpoint`, which names what reverse mode keeps of a period's work.
    saved: ClassVar[Callable[..., bool] | None] = None
    # Whether v may be interpolated between the design points, instead of being worked out there.
    interpolates_values: ClassVar[bool] = True

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abc.abstractmethod
    def terminal(self) -> Induction:
        """Returns the values after the last period, from which backward induction starts."""

    @abc.abstractmethod
    def backward(self, later: PeriodValues, period: Array) -> Induction:
        """Applies the Bellman operator to next period's values."""

    @abc.abstractmethod
    def equation(self, directions: int = 0) -> Equation:
        """Returns v = T(v). Its solution will be differentiated in so many `directions` at once."""

    @abc.abstractmethod
    def respond(self, later: PeriodValues, period: Array) -> Decisions:
        """Returns the decisions behind `backward`, at all the period's points at once."""

    @abc.abstractmethod
    def values(self, decided: Decisions, period: Array | None) -> tuple[PeriodValues, Faults]:
        """Returns the values that decisions at the period's points give, and their faults."""

    @abc.abstractmethod
    def future(self, values: Float[Array, " design"]) -> Future:
        """Returns what a solution would keep if it had these values, for all periods in a row."""

    @abc.abstractmethod
    def decide(self, future: Future, points: Points, seen: Seen = NOTHING_SEEN) -> Decisions:
        """Returns the decisions at a list of states, given the shocks that are `seen`."""

    def decide_on(self, future: Future, other: Problem, period: Array | None) -> Decisions:
        """Returns the decisions at the points of the same model under another scheme."""
        return self.decide(future, other.points(period))

    def over_design(self, period: Array | None, work: Callable[[Points], PyTree]) -> PyTree:
        """Applies a function of a list of states to the design, in bounded memory."""
        return map_chunks(work, self.problem.space.grid(in_period(period)).flat())

    @abc.abstractmethod
    def outlook(self, future: Future, states: Points) -> Outlook:
        """Returns what each choice is worth to agents at these states, for any of their shocks."""

    @abc.abstractmethod
    def evaluation(self, policy: Policy) -> Callable[[Vector], Float[Array, " points"]]:
        """Returns the linear map g -> E[g(x') | x], for g on the design and x under the policy."""

    def evaluate(self, policy: Policy, later: Float[Array, " design"]) -> Float[Array, " points"]:
        """Returns the mean next period of a function on the design, from each of the states."""
        return self.evaluation(policy)(later)

    def forward(self, policy: Policy, weights: Float[Array, " points"]) -> Float[Array, " design"]:
        """Returns next period's weights on the design, from weights on the policy's states."""
        return jax.vjp(self.evaluation(policy), jnp.zeros(self.problem.space.count))[1](weights)[0]

    @abc.abstractmethod
    def chain(self, policy: Policy, persistence: float) -> tuple[Map, LinearSolver]:
        """Returns g -> persistence E[g(x') | x] on the design, for finding a policy's long run."""

    def weights(self, mass: Vector, period: Array | None) -> Float[Array, " points"]:
        """Returns weights on the period's points that give the means that a design's mass does."""
        return mass

    @abc.abstractmethod
    def effective_draws(self, future: Future, points: Points) -> Float[Array, "points moves"]:
        """Returns 1 / sum(weights ** 2) for the nodes of each move; NaN for a closed choice's."""


def of_period(space: Space, table: Float[Array, "... all"], period: Array | None) -> Array:
    """Returns one period's part of a table that holds the design of each period in a row."""
    by_period = table.reshape(*table.shape[:-1], -1, space.count)
    return by_period[..., 0 if period is None else period, :]
