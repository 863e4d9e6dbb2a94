"""Building a problem's system of equations, and noting what is wrong with it on the way."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxddc._approximation.axes import Grid, IndicatorAxis
from jaxddc._approximation.nodes import next_states
from jaxddc._bellman.payoffs import Payoffs, payoffs
from jaxddc._bellman.problem import Problem
from jaxddc._bellman.systems import Expected, ExpectedOnDraws, Integrated, OnSubgrid, System
from jaxddc._bellman.thresholds import thresholds
from jaxddc._bellman.transition.expectation import Expectation, expectation, interpolation
from jaxddc._errors import Status, code_unless
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.nan_safe import with_finite_slope
from jaxddc._model import calls
from jaxddc._model.states import CHOICE, PERIOD

Faults = dict[str, Int[Array, "choices points"]]
EVERY_STATE = "every state"

# In a map of this many numbers, it pays to ask first whether any state is a dead end.
_WORTH_A_BRANCH = 10_000


def dead_ends(problem: Problem, moves: Expectation, alive: Bool[Array, " points"]) -> Faults:
    """The moves that put weight on a state with no open choice."""
    contraction, shape, space = moves.contraction, moves.leaving.shape, problem.space

    def reached() -> Array:
        dead = space.transfer().fitted((~alive).astype(float))
        return contraction(space.projection()(dead)).reshape(shape) != 0

    if moves.leaving.size + contraction.stored_size() < _WORTH_A_BRANCH:
        found = reached()
    else:
        found = jax.lax.cond(alive.all(), lambda: jnp.zeros(shape, bool), reached)
    return {"the move": code_unless(~found, Status.NO_OPEN_CHOICE)}


def _worst_near(problem: Problem, codes: Array, shape: tuple[int, ...]) -> Array:
    """V is interpolated across all continuous points, so it must be right at all or none.

    From the design to a grid of the given shape.
    """
    axes = problem.space.axes
    smooth = [place for place, a in enumerate(axes, 1) if not isinstance(a, IndicatorAxis)]
    worst = codes.reshape(-1, *(axis.count for axis in axes)).max(smooth, keepdims=True)
    return jnp.broadcast_to(worst, (len(worst), *shape)).reshape(len(worst), -1)


def anywhere_near(problem: Problem, flags: Array) -> Array:
    return _worst_near(problem, flags, problem.space.grid().shape)


def faults_at_points(problem: Problem, of_moves: Faults) -> Faults:
    """From the states that moves start at to the points of the payoffs."""
    if not problem.spreads:
        return of_moves
    shape = problem.space.payoff_grid().shape
    return {what: _worst_near(problem, codes, shape) for what, codes in of_moves.items()}


def where_open(is_open: Bool[Array, "choices points"], faults: Faults) -> Faults:
    return {what: jnp.where(is_open, codes, jnp.int32(0)) for what, codes in faults.items()}


class Fault(NamedTuple):
    """The worst fault of one kind, and where it is. Unused fields cost nothing once compiled."""

    status: Int[Array, ""]
    choice: Int[Array, ""]
    point: Int[Array, ""]


def locate(faults: Faults) -> dict[str, Fault]:
    return {
        what: Fault(
            codes.max(), jnp.argmax(codes.max(axis=1)), jnp.argmax(codes.ravel()) % codes.shape[1]
        )
        for what, codes in faults.items()
    }


class Built(NamedTuple):
    """A system with what was found while building it, by choice and design point."""

    system: System
    faults: Faults
    undefined: Bool[Array, "choices points"]
    leaving: Float[Array, "choices points"]


def all_dead(alive: Bool[Array, " points"]) -> Faults:
    return {EVERY_STATE: code_unless(alive.any().reshape(1, 1), Status.NO_OPEN_CHOICE)}


def _faults_today(today: Payoffs) -> Faults:
    return today.faults() | all_dead(today.alive())


def build_integrated(problem: Problem, period: Array | None = None) -> Built:
    """The system for v, whatever the scheme's target. With a `period`, that period's operator."""
    space, fixed = problem.space, None if period is None else {PERIOD: period}
    today = payoffs(problem, space.payoff_grid(fixed).flat())
    moves = expectation(problem, space, problem.origins(fixed))
    of_moves = moves.faults | dead_ends(problem, moves, today.alive())
    # The state with the best payoff is never one that a huge penalty marks as forbidden.
    reference = jnp.argmax(space.transfer().sampled(today.best()))
    parts = today, space.projection(), problem.discount, reference, moves.contraction
    undefined = calls.worst(*of_moves.values()) > 0
    return Built(
        OnSubgrid(
            *parts,
            transfer=space.transfer(),
            sharpened=thresholds(problem, period),
            spreads=problem.spreads,
        )
        if space.has_subgrid
        else Integrated(*parts),
        _faults_today(today) | where_open(today.ever_open(), faults_at_points(problem, of_moves)),
        anywhere_near(problem, undefined) if problem.spreads else undefined,
        moves.leaving,
    )


def operator(problem: Problem, period: Array | None) -> Integrated:
    """That system alone, for a problem that is known to be sound."""
    system = build_integrated(problem, period).system
    assert isinstance(system, Integrated)
    return system


def build_expected(problem: Problem, period: Array | None = None) -> tuple[Built, dict[str, Array]]:
    """The sieve's system for V, and the next states at which it holds payoffs."""
    model, space, keys = problem.model, problem.space, problem.transition_keys()
    grid = space.grid(None if period is None else {PERIOD: period})

    def move(point: dict[str, Array]) -> Any:
        state = {name: x for name, x in point.items() if name != CHOICE}
        return next_states(model, problem.theta, problem.scheme.states, state, point[CHOICE], keys)

    nodes, leaving = map_rows(move, Grid([{CHOICE: range(problem.choices)}, *grid.axes]).flat())
    today = payoffs(problem, grid.flat())
    needed = anywhere_near(problem, today.ever_open())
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
    system = Expected(
        tomorrow,
        space.projection(),
        problem.discount,
        jnp.argmax(needed),
        interpolation(space, points),
        weights,
    )
    faults = _faults_today(today) | where_open(needed & problem.move_matters(period), of_moves)
    undefined = anywhere_near(problem, calls.worst(*of_moves.values()) > 0)
    return Built(system, faults, undefined, leaving.reshape(problem.choices, -1)), points


def build_system(problem: Problem) -> Built:
    """The infinite-horizon system that the scheme asks for."""
    if problem.holds_expected_nodes:
        return build_expected(problem)[0]
    built = build_integrated(problem)
    if problem.scheme.target == "integrated" or problem.space.interpolates:
        return built
    v = built.system
    assert isinstance(v, Integrated)
    # The level must not rest on a closed choice, whose move may be nonsense.
    reference = jnp.argmax(v.payoffs.ever_open()[:, v.reference]) * v.size + v.reference
    return built._replace(
        system=ExpectedOnDraws(v.payoffs, v.projection, v.discount, reference, v.expectation)
    )
