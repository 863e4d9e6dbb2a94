"""The period of a model with controls c, in which each choice d is worth

max over c of { u(x, d, c) + b(x, d, c) E[v'(x') | x, d, c] }.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxddc._approximation.axes import Points
from jaxddc._bellman.controls.continuation import Summed
from jaxddc._bellman.controls.dead_ends import dead_states, made_finite
from jaxddc._bellman.controls.decisions import (
    ONLY_PEAKS,
    ControlledDecisions,
    SearchRows,
    over_rows,
)
from jaxddc._bellman.controls.operators import Following, Searching, solver_for_controls
from jaxddc._bellman.controls.planner import Option, Planner
from jaxddc._bellman.decisions import ChoiceValues, Decisions, Outlook, Policy
from jaxddc._bellman.faults import Faults, all_dead, locate, worst_of
from jaxddc._bellman.payoffs import terminal_values
from jaxddc._bellman.period import (
    Equation,
    Future,
    Induction,
    Period,
    PeriodValues,
    Settlement,
    of_period,
)
from jaxddc._bellman.transition.rows import effective_count
from jaxddc._errors import Status, code_unless
from jaxddc._jax.chunks import map_rows
from jaxddc._model import calls
from jaxddc._model.seen_shocks import NOTHING_SEEN, Seen
from jaxddc._model.states import CHOICE, State
from jaxddc._numerics.fixed_point.linear import LinearSolver
from jaxddc._numerics.fixed_point.maps import Map, TracedFunction, TracedMap, Vector
from jaxddc._numerics.maximise.surface import Peak, offsets

# Each step is a whole search, so the usual limit would be days.
_MOST_STEPS = 2000


class ControlledChoice(Period):
    """A planner searches for the best controls at each state, choice and shock node."""

    saved = staticmethod(ONLY_PEAKS)
    # The value has a kink wherever a bound starts to bind. A search finds it exactly, while a
    # spline would blur it.
    interpolates_values = False

    @functools.cached_property
    def _summed(self) -> Summed:
        return Summed(self.problem)

    @functools.cached_property
    def _planner(self) -> Planner:
        return Planner(self._summed)

    def _search_rows(self, period: Array | None) -> SearchRows:
        return SearchRows(self._planner, self.problem.points(period))

    def terminal(self) -> Induction:
        problem = self.problem
        final = terminal_values(problem, problem.points(problem.model.horizon))
        end, finite = (
            made_finite(problem.space, final),
            code_unless(final < jnp.inf, Status.BAD_UTILITY),
        )
        faults = {"the terminal value": calls.worst(finite[None], *end.faults().values())}
        now = PeriodValues(end.values, end.alive, jnp.zeros_like(final))
        return Induction(now, Future(end.values), worst_of(faults), locate(faults), jnp.zeros(()))

    def respond(self, later: PeriodValues, period: Array) -> ControlledDecisions:
        own, dead = self._search_rows(period), dead_states(self.problem.space, later.alive)
        return own.decisions(own.prepare(later.values, dead, period))

    def values(self, decided: Decisions, period: Array | None) -> tuple[PeriodValues, Faults]:
        now = made_finite(self.problem.space, decided.value())
        return PeriodValues(
            now.values, now.alive, jnp.zeros_like(now.values)
        ), decided.faults() | now.faults()

    def backward(self, later: PeriodValues, period: Array) -> Induction:
        decided = self.respond(later, period)
        (now, faults), frozen = self.values(decided, period), jax.lax.stop_gradient(decided)
        leaving = later.leaving
        if not self.problem.space.finite:
            leaving = self._leaving(frozen) + self.evaluate(
                frozen.policy(frozen.chances()), leaving
            )
            leaving = jax.lax.stop_gradient(
                jnp.where(self.problem.move_matters(period), leaving, 0)
            )
        kept = Future(now.values, ahead=jax.tree.map(lambda leaf: leaf[0], decided.ahead))
        discount = jnp.where(frozen.options.value > -jnp.inf, frozen.options.discount, 0).max()
        now = now._replace(leaving=leaving)
        return Induction(now, kept, worst_of(faults), locate(faults), discount)

    def equation(self, directions: int = 0) -> Equation:
        """Returns v = T(v), with one unknown for each design point.

        Before any search, a grid of the controls shows which states have no open choice, which has
        the best utility and so can serve as the reference, and how large the discount gets.
        """
        problem, space, own = self.problem, self.problem.space, self._search_rows(None)
        survey = jax.lax.stop_gradient(own.survey(problem.scheme.search))
        utility = jnp.where(survey.utility < jnp.inf, survey.utility, 0)
        best = utility.reshape(*own.shape[:2], -1).max(axis=(0, 2))
        dead, zeros = dead_states(space, made_finite(space, best).alive), jnp.zeros(space.count)

        def bellman(frozen: bool, values: Vector, peaks: Peak) -> Vector:
            decided = own.decisions(own.prepare(values, dead, None), peaks, frozen)
            return made_finite(space, decided.value()).values

        def settle(operator: Map, relative: Vector, gain: Array) -> Settlement:
            assert isinstance(operator, Following)
            ahead = own.prepare(relative, dead, None)
            decided = jax.lax.stop_gradient(own.decisions(ahead, operator.peaks, frozen=True))
            now, faults = self.values(decided, None)
            future, leaving = Future(relative, ahead=ahead), lambda: self._leaving(decided)
            faults |= all_dead(now.alive)
            return Settlement(future, relative, faults, leaving, decided, now.alive)

        search = TracedFunction.of(lambda values: own.peaks(own.prepare(values, dead, None)), zeros)
        keep, follow = (
            TracedFunction.of(
                functools.partial(bellman, frozen), zeros, jax.eval_shape(search, zeros)
            )
            for frozen in (True, False)
        )
        operator = Searching(jax.lax.stop_gradient(keep), follow, jax.lax.stop_gradient(search))
        linear, status = solver_for_controls(space.count), jnp.int32(0)
        discount = jnp.where(utility > -jnp.inf, survey.discount.factor, 0).max()
        return Equation(
            operator, linear, space.count, best.argmax(), status, discount, settle, _MOST_STEPS
        )

    def future(self, values: Float[Array, " design"]) -> Future:
        """Returns the values with what a search reads of them, taking every state to be alive."""
        space, horizon = self.problem.space, self.problem.model.horizon
        dead = dead_states(space, jnp.ones(space.count, bool))
        if horizon is None:
            return Future(values, ahead=self._search_rows(None).prepare(values, dead, None))

        def ahead(period: Array) -> PyTree:
            later = of_period(space, values, period + 1)
            found = self._search_rows(period).prepare(later, dead, period)
            return jax.tree.map(lambda leaf: leaf[0], found)

        return Future(values, ahead=jax.lax.map(ahead, jnp.arange(horizon)))

    def decide(
        self, future: Future, points: Points, seen: Seen = NOTHING_SEEN
    ) -> ControlledDecisions:
        return SearchRows(self._planner, points, seen).decisions(future.ahead)

    def outlook(self, future: Future, states: Points) -> Outlook:
        """Searches for all agents at once or, if the model has shocks, for each in turn."""

        def as_options(best: Option) -> ChoiceValues:
            none, defined = jnp.zeros_like(best.value), jnp.ones(best.value.shape, bool)
            return ChoiceValues(best.value, none, best.controls, best.status, defined)

        if self.problem.model.shocks is not None:
            return Outlook(None, lambda _, row: as_options(self._planner.best(future.ahead, row)))
        by_agent = jax.tree.map(jnp.transpose, self.decide(future, states).options)
        return Outlook(by_agent, lambda own, _: as_options(own))

    def _rows(self, policy: Policy) -> dict[str, Array]:
        """Returns the state, the choice and the controls behind each of the policy's shares."""
        columns = {name: x[None, :, None] for name, x in policy.points(self.problem).items()}
        columns |= {CHOICE: jnp.arange(self.problem.choices)[:, None, None], **policy.controls}
        return {n: jnp.broadcast_to(x, policy.shares.shape).ravel() for n, x in columns.items()}

    def evaluation(self, policy: Policy) -> Callable[[Vector], Float[Array, " points"]]:
        summed, rows = self._summed, self._rows(policy)

        def onward(later: Vector) -> Array:
            coefficients = summed.interpolant.fitted(later, linear=True)

            def of_row(row: State) -> Array:
                nodes = summed.nodes(row)[0]
                return summed.mean(coefficients, 0, nodes.values, nodes.weights)

            return over_rows(policy, map_rows(of_row, rows))

        return onward

    def chain(self, policy: Policy, persistence: float) -> tuple[Map, LinearSolver]:
        onward, size = self.evaluation(policy), self.problem.space.count
        chain = TracedMap.of(lambda later: persistence * onward(later), jnp.zeros(size))
        return chain, solver_for_controls(size)

    def _leaving(self, decided: ControlledDecisions) -> Float[Array, " points"]:
        """Returns the chance that a bound stops the move, or holds back a control that would."""

        def of_row(pair: tuple[State, Peak]) -> Array:
            row, peak = pair

            def beside(sign: Array) -> Array:
                steps = zip(peak.settled(peak.place), offsets(peak.kinds), strict=True)
                shares = tuple(x + sign * step for x, step in steps)
                return self._summed.nodes(self._planner.today(row, shares).origin)[1]

            return jnp.maximum(beside(jnp.ones(())), beside(-jnp.ones(())))

        by_row = map_rows(of_row, (decided.rows, decided.peaks))
        return over_rows(decided.policy(decided.chances()), by_row)

    def effective_draws(self, future: Future, points: Points) -> Float[Array, "points moves"]:
        decided = self.decide(future, points)
        policy = decided.policy(decided.chances())
        each = map_rows(
            lambda row: effective_count(self._summed.nodes(row)[0].weights), self._rows(policy)
        )
        each = jnp.where(decided.options.value.ravel() > -jnp.inf, each, jnp.nan)
        return each.reshape(policy.shares.shape).swapaxes(0, 1).reshape(policy.shares.shape[1], -1)
