"""The period of a model without controls, whose expectations are tables that are built once."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxddc._approximation.axes import Grid, Points
from jaxddc._bellman.decisions import ChoiceValues, Decisions, Outlook, Policy
from jaxddc._bellman.discrete.expected import (
    as_values,
    backward_at_nodes,
    equation_at_nodes,
    equation_on_draws,
)
from jaxddc._bellman.discrete.induction import backward_step
from jaxddc._bellman.discrete.jacobians import general_solver, quickest_solver
from jaxddc._bellman.discrete.moves import (
    Moves,
    by_discrete_state,
    dead_ends,
    faults_at_points,
    moves_in,
)
from jaxddc._bellman.discrete.pruning import by_point, live_blocks, over_blocks, unpadded
from jaxddc._bellman.discrete.systems import Chain, Integrated, OfPolicy
from jaxddc._bellman.discrete.thresholds import thresholds
from jaxddc._bellman.faults import Faults, all_dead, locate, where_open, worst_of
from jaxddc._bellman.payoffs import Continuation, payoffs, terminal_values
from jaxddc._bellman.period import (
    Equation,
    Future,
    Induction,
    Period,
    PeriodValues,
    Settlement,
    of_period,
)
from jaxddc._bellman.problem import Problem, in_period
from jaxddc._bellman.transition.expectation import Expectation, expectation
from jaxddc._bellman.transition.interpolation import interpolate, interpolation_on
from jaxddc._errors import Status, code_unless
from jaxddc._jax.chunks import map_chunks
from jaxddc._model import calls
from jaxddc._model.seen_shocks import NOTHING_SEEN, Seen
from jaxddc._model.states import PERIOD, State
from jaxddc._numerics.fixed_point.linear import LinearSolver
from jaxddc._numerics.fixed_point.maps import Map, Vector


class DiscreteChoice(Period):
    """Each choice is worth u + b E[v'], and the mean E is a linear map from the design's values."""

    @functools.cached_property
    def _stationary_moves(self) -> tuple[Moves, Expectation]:
        """The moves of a model without a horizon, which are built once and then shared."""
        return moves_in(self.problem, None)

    def _moves(self, period: Array | None) -> Moves:
        return (self._stationary_moves if period is None else moves_in(self.problem, period))[0]

    def terminal(self) -> Induction:
        problem, horizon = self.problem, self.problem.model.horizon
        final = terminal_values(problem, problem.points(horizon))
        values = thresholds(problem, horizon, ended=True)(jnp.where(jnp.isfinite(final), final, 0))
        faults = {"the terminal value": code_unless(final < jnp.inf, Status.BAD_UTILITY)[None]}
        now = PeriodValues(values, final != -jnp.inf, jnp.zeros_like(final))
        kept = Future(problem.space.transfer().fitted(values))
        return Induction(now, kept, worst_of(faults), locate(faults), jnp.zeros(()))

    def backward(self, later: PeriodValues, period: Array) -> Induction:
        return backward_step(self.problem, later, period)

    def equation(self, directions: int = 0, policy: Array | None = None) -> Equation:
        """Returns v = T(v) or, for the self-approximating method with that target, V's equation.

        With a `policy` of choice probabilities, the equation gives the value of following it.
        """
        problem, points = self.problem, self.problem.points(None)
        today, (moves, reports) = payoffs(problem, points), self._stationary_moves
        of_moves = reports.faults | dead_ends(problem, reports, today.alive())
        faults = today.faults() | all_dead(today.alive())
        faults |= where_open(today.ever_open(), faults_at_points(problem, of_moves))
        undefined = calls.worst(*of_moves.values()) > 0
        undefined = by_discrete_state(problem, undefined) if problem.spreads else undefined
        leaving = jnp.where(undefined, 0, reports.leaving)
        # The state with the best payoff is never one that a huge penalty marks as forbidden.
        reference = jnp.argmax(moves.transfer.sampled(today.best()))
        if (
            policy is None
            and problem.scheme.target == "expected"
            and not problem.space.interpolates
        ):
            return equation_on_draws(problem, today, moves, reference, faults, leaving)
        operator = Integrated(moves, today) if policy is None else OfPolicy(moves, today, policy)

        def settle(_: Map, relative: Vector, gain: Array) -> Settlement:
            by_origin = moves.by_origin(relative)
            # On discrete states, keeping V as well turns every later query into a lookup.
            keeps_both = problem.space.finite or problem.spreads
            return Settlement(
                Future(relative, by_origin, undefined) if keeps_both else Future(relative),
                by_origin if problem.spreads else relative,
                faults,
                lambda: moves.fitted(
                    (operator.with_slopes(relative)[1] * moves.at_points(leaving)).sum(axis=0)
                ),
                Decisions(points, today, moves.at_points(by_origin), None),
            )

        linear = quickest_solver(moves, problem.model, directions)
        status, discount = worst_of(faults), today.largest_discount()
        return Equation(operator, linear, moves.size, reference, status, discount, settle)

    def respond(self, later: PeriodValues, period: Array) -> Decisions:
        moves, points = self._moves(period), self.problem.points(period)
        continuation = moves(moves.transfer.fitted(later.values))
        return Decisions(points, payoffs(self.problem, points), continuation, None)

    def values(self, decided: Decisions, period: Array | None) -> tuple[PeriodValues, Faults]:
        today = decided.payoffs
        values = thresholds(self.problem, period)(today.finite_value(decided.continuation))
        return PeriodValues(values, today.alive(), jnp.zeros_like(values)), decided.faults()

    def future(self, values: Float[Array, " design"]) -> Future:
        return Future(values)

    def _continuation(self, future: Future, points: Points) -> tuple[Continuation, Array]:
        """Returns the expected value at a list of states, and the status of each choice's move."""
        problem = self.problem
        space = problem.space_over_time(with_end=future.continuation is None)
        if future.continuation is not None and future.undefined is not None:
            undefined = interpolate(space, future.undefined.astype(float), points) > 0.5
            codes = code_unless(~undefined, Status.BAD_NEXT_STATE)
            return interpolate(space, future.continuation, points), codes
        assert future.values is not None
        moves = expectation(problem, space, Grid([points]))
        matters = jnp.reshape(problem.move_matters(points.get(PERIOD)), (1, -1))
        codes = jnp.where(matters, calls.worst(*moves.faults.values()), jnp.int32(0))
        return moves.contraction(space.projection()(future.values)), codes

    def decide(self, future: Future, points: Points, seen: Seen = NOTHING_SEEN) -> Decisions:
        # Points that differ only in their shocks have the same future.
        states, index = self.problem.distinct(points) if seen.values else (points, slice(None))
        continuation, codes = (each[:, index] for each in self._continuation(future, states))
        return Decisions(dict(points), payoffs(self.problem, points, seen), continuation, codes)

    def decide_on(self, future: Future, other: Problem, period: Array | None) -> Decisions:
        """Returns the decisions on another scheme's grid, at less cost than for a list of states.

        On a grid, the table of each state's law is built only over the states that the law reads.
        """
        problem, space, points = self.problem, self.problem.space, other.points(period)
        if future.continuation is not None:
            if any(len(axis.names) > 1 for axis in other.space.axes):
                return self.decide(future, points)
            at_origins = interpolation_on(space, other.origins())
            coefficients = space.projection()(of_period(space, future.continuation, period))
            expected = jax.vmap(lambda each: at_origins(each))(coefficients)
        else:
            assert future.values is not None
            later = of_period(space, future.values, None if period is None else period + 1)
            moves = expectation(problem, space, other.origins(period)).contraction
            expected = moves(space.projection()(later))
        expected = expected.reshape(problem.choices, -1)
        expected = other.space.transfer().spread(expected) if other.spreads else expected
        return Decisions(points, payoffs(problem, points), expected, None)

    def over_design(self, period: Array | None, work: Callable[[Points], PyTree]) -> PyTree:
        """Applies a function to the design, giving zero at states known to have no choice."""
        if period is None or (live := live_blocks(self.problem)) is None:
            return super().over_design(period, work)
        grid, blocks = self.problem.space.grid(in_period(period)), live[period]
        found = over_blocks(
            lambda index: work(grid.at(unpadded(index, grid.size))), blocks, grid.size
        )
        return by_point(found, blocks, grid.size)

    def outlook(self, future: Future, states: Points) -> Outlook:
        """Finds E[v'] once for each distinct state, since the shocks affect only the utility."""
        problem, (points, index) = self.problem, self.problem.distinct(states)

        def options(own: tuple[Array, Array], state: State) -> ChoiceValues:
            flow = calls.utility(problem.model, problem.theta, state)
            discount = problem.discounts(state)
            status = jnp.where(flow == -jnp.inf, jnp.int32(0), discount.status())
            return ChoiceValues(flow, discount(own[0]), {}, status, own[1] == 0)

        by_point = map_chunks(
            lambda some: jax.tree.map(jnp.transpose, self._continuation(future, some)), dict(points)
        )
        return Outlook(jax.tree.map(lambda leaf: leaf[index], by_point), options)

    def evaluation(self, policy: Policy) -> Callable[[Vector], Float[Array, " points"]]:
        space, shares = self.problem.space, policy.shares[..., 0]
        if policy.listed is None:
            moves = self._moves(policy.period)
            return lambda later: (shares * moves(later)).sum(axis=0)
        listed = expectation(self.problem, space, Grid([policy.listed])).contraction
        return lambda later: (shares * listed(space.projection()(later))).sum(axis=0)

    def chain(self, policy: Policy, persistence: float) -> tuple[Map, LinearSolver]:
        moves, model = self._moves(None), self.problem.model
        linear = quickest_solver(moves, model) if persistence < 1 else general_solver(moves)
        return Chain(moves, persistence * policy.shares[..., 0]), linear

    def weights(self, mass: Vector, period: Array | None) -> Float[Array, " points"]:
        """Applies the transpose of the fit from a subgrid to the design, if there is a subgrid."""
        space = self.problem.space
        if not space.has_subgrid:
            return mass
        sharpened, example = thresholds(self.problem, period), jnp.zeros(space.payoff_grid().size)
        transposed = jax.linear_transpose(lambda x: space.transfer().fitted(sharpened(x)), example)
        return transposed(mass)[0]

    def effective_draws(self, future: Future, points: Points) -> Float[Array, "points moves"]:
        problem = self.problem
        moves = expectation(problem, problem.space, Grid([points]))
        return jnp.where(payoffs(problem, points).ever_open(), moves.effective_draws, jnp.nan).T


class ExpectedValues(DiscreteChoice):
    """The same period with V as the unknown of a sieve, so that `PeriodValues` hold V by choice."""

    def terminal(self) -> Induction:
        """Returns zeros, since the last period works out the terminal value at its own nodes."""
        end = as_values(jnp.zeros(self.problem.choices * self.problem.space.count))
        return Induction(end, Future(None), jnp.int32(0), {}, jnp.zeros(()))

    def backward(self, later: PeriodValues, period: Array) -> Induction:
        return backward_at_nodes(self.problem, later, period)

    def equation(self, directions: int = 0, policy: Array | None = None) -> Equation:
        return (
            equation_at_nodes(self.problem)
            if policy is None
            else super().equation(directions, policy)
        )
