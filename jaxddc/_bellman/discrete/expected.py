"""The Bellman equation with the expected value as its unknown, V = E G(u + b V).

G is the expected maximum over the choices, and E the mean over next period's states. Since E
smooths the kinks that G leaves, V is often easier to approximate than v. The price is that payoffs
must be held at every state that a move can reach.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxddc._approximation.axes import Grid
from jaxddc._approximation.nodes import next_states
from jaxddc._bellman.discrete.jacobians import solver_for_expected
from jaxddc._bellman.discrete.moves import Moves, by_discrete_state
from jaxddc._bellman.discrete.systems import ExpectedAtNodes, ExpectedOnDraws
from jaxddc._bellman.faults import Faults, all_dead, locate, where_open, worst_of
from jaxddc._bellman.payoffs import Payoffs, payoffs, terminal_values
from jaxddc._bellman.period import Equation, Future, Induction, PeriodValues, Settlement
from jaxddc._bellman.problem import Problem, in_period
from jaxddc._bellman.transition.interpolation import interpolation
from jaxddc._errors import Status, code_unless
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.nan_safe import with_finite_slope
from jaxddc._model import calls
from jaxddc._model.states import CHOICE
from jaxddc._numerics.fixed_point.maps import Map, Vector


class _Built(NamedTuple):
    """The operator on a sieve, and what was found while building it.

    Attributes:
        operator: The map V -> E G(u + b V).
        nodes: The next states of all the moves, in one list.
        needed: The choices that are open somewhere among the points with the same discrete states.
        faults: All that is wrong today, or after a move that is needed.
        undefined: Where V means nothing, because a move with the same discrete states is faulty.
        leaving: The probability that a bound stops each move.
        discount: The largest factor that an open choice has, today or at the nodes.
    """

    operator: ExpectedAtNodes
    nodes: dict[str, Array]
    needed: Bool[Array, "choices design"]
    faults: Faults
    undefined: Bool[Array, "choices design"]
    leaving: Float[Array, "choices design"]
    discount: Float[Array, ""]


def _build(problem: Problem, period: Array | None) -> _Built:
    """Works out the payoffs at every node of every move from the design."""
    model, space, keys = problem.model, problem.space, problem.transition_keys()
    grid = space.grid(in_period(period))

    def move(point: dict[str, Array]) -> Any:
        state = {name: x for name, x in point.items() if name != CHOICE}
        return next_states(model, problem.theta, problem.scheme.states, state, point[CHOICE], keys)

    nodes, leaving = map_rows(move, Grid([{CHOICE: range(problem.choices)}, *grid.axes]).flat())
    today = payoffs(problem, grid.flat())
    needed = by_discrete_state(problem, today.ever_open())
    # Moves that nobody makes have equations too, and one wild slope would spoil the linear solve.
    values, weights = jax.tree.map(
        lambda array: with_finite_slope(array, needed.reshape(-1, 1)), (nodes.values, nodes.weights)
    )
    points = {name: x.ravel() for name, x in values.items()}
    problem.scheme.require_memory(
        nodes.weights.size * (sum(space.sizes) + problem.choices * space.count // max(space.sizes)),
        f"The expected value at {nodes.weights.size:,} next states",
        "Use target='integrated', fewer nodes or a smaller basis",
    )
    ended = jnp.zeros((), bool) if period is None else period + 1 == model.horizon
    tomorrow = payoffs(problem, points)

    def by_origin(codes: Array) -> Array:
        """Returns each move's worst code among the nodes that it can reach."""
        counts = (nodes.weights > 0) & ~ended
        worst = jnp.where(counts, codes.reshape(counts.shape), jnp.int32(0)).max(axis=1)
        return worst.reshape(problem.choices, -1)

    of_moves = {
        "the transition": nodes.status.reshape(problem.choices, -1),
        "the move": by_origin(code_unless(tomorrow.alive(), Status.NO_OPEN_CHOICE)),
        "the next state's payoff": by_origin(calls.worst(*tomorrow.faults().values()).max(axis=0)),
    }
    # Faults that count are reported; those of moves that nobody makes must not spread.
    usable = tuple(jnp.where(jnp.isfinite(block), block, 0) for block in tomorrow.utility)
    tomorrow = eqx.tree_at(lambda p: p.utility, tomorrow, usable)
    faults = today.faults() | all_dead(today.alive())
    return _Built(
        ExpectedAtNodes(tomorrow, space.projection(), interpolation(space, points), weights),
        points,
        needed,
        faults | where_open(needed & problem.move_matters(period), of_moves),
        by_discrete_state(problem, calls.worst(*of_moves.values()) > 0),
        leaving.reshape(problem.choices, -1),
        jnp.maximum(today.largest_discount(), tomorrow.largest_discount()),
    )


def as_values(expected: Vector) -> PeriodValues:
    """Hands V to the period before. Dead ends are reported as faults, and no moves are counted."""
    return PeriodValues(expected, jnp.ones(1, bool), jnp.zeros(1))


def backward_at_nodes(problem: Problem, later: PeriodValues, period: Array) -> Induction:
    """Takes one step of backward induction on a sieve."""
    operator, nodes, needed, faults, undefined, _, discount = _build(problem, period)
    ended, final = period + 1 == problem.model.horizon, terminal_values(problem, nodes)
    unusable = ended & ~(final < jnp.inf)
    values = jnp.where(ended, jnp.where(unusable, 0, final), operator.integrated(later.values))
    if problem.model.terminal is not None:
        met = operator.average(unusable.astype(float)).reshape(problem.choices, -1) > 0
        faults |= {"the last move": code_unless(~(met & needed), Status.BAD_UTILITY)}
    now = operator.average(values)
    kept = Future(None, now.reshape(problem.choices, -1), undefined & problem.move_matters(period))
    return Induction(as_values(now), kept, worst_of(faults), locate(faults), discount)


def equation_at_nodes(problem: Problem) -> Equation:
    """Returns the stationary equation on a sieve."""
    operator, _, needed, faults, undefined, leaving, discount = _build(problem, None)

    def settle(_: Map, relative: Vector, gain: Array) -> Settlement:
        expected, flow = relative.reshape(needed.shape), discount * jnp.where(undefined, 0, leaving)
        return Settlement(Future(None, expected, undefined), expected, faults, flow.ravel, None)

    linear, reference = solver_for_expected(needed.size, on_draws=False), jnp.argmax(needed)
    return Equation(operator, linear, needed.size, reference, worst_of(faults), discount, settle)


def equation_on_draws(
    problem: Problem, today: Payoffs, moves: Moves, point: Array, faults: Faults, leaving: Array
) -> Equation:
    """Returns the stationary equation on random draws. The level may rest on the given point."""
    operator = ExpectedOnDraws(today, moves.projection, moves.expectation)
    size, discount = problem.choices * moves.size, today.largest_discount()

    def settle(_: Map, relative: Vector, gain: Array) -> Settlement:
        future = Future(operator.integrated(relative) - gain)
        expected = relative.reshape(today.shape)
        return Settlement(future, expected, faults, (discount * leaving).ravel, None)

    # The level must not rest on a closed choice, whose move may be nonsense.
    reference = jnp.argmax(today.ever_open()[:, point]) * moves.size + point
    linear = solver_for_expected(size, on_draws=True)
    return Equation(operator, linear, size, reference, worst_of(faults), discount, settle)
