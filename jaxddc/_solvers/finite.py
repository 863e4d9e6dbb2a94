"""Solving a finite-horizon problem by backward induction."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._approximation.axes import Grid, Points
from jaxddc._bellman.assembly import (
    Fault,
    Faults,
    all_dead,
    anywhere_near,
    build_expected,
    dead_ends,
    faults_at_points,
    locate,
    where_open,
)
from jaxddc._bellman.payoffs import payoffs
from jaxddc._bellman.problem import Problem
from jaxddc._bellman.pruning import blocks_to_solve, by_point, in_groups, over_blocks, unpadded
from jaxddc._bellman.systems import Expected
from jaxddc._bellman.thresholds import thresholds
from jaxddc._bellman.transition.contraction import Contraction
from jaxddc._bellman.transition.expectation import expectation
from jaxddc._errors import Status, code_unless
from jaxddc._jax import programs
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.fusion import in_many_kernels, once
from jaxddc._jax.trees import without_slopes
from jaxddc._model import calls
from jaxddc._model.states import PERIOD
from jaxddc._solvers.tables import Outcome, Tables, model_status


class _Stage(NamedTuple):
    """One period's results by point. `leaving` counts the moves that bounds will stop."""

    values: Float[Array, " points"]
    alive: Bool[Array, " points"]
    leaving: Float[Array, " points"]


_Step = tuple[_Stage, Array, dict[str, Fault]]


def terminal_values(problem: Problem, points: Points) -> Float[Array, " points"]:
    return map_rows(functools.partial(calls.terminal, problem.model, problem.theta), dict(points))


def _usable_terminal(problem: Problem, final: Array) -> Array:
    sharpened = thresholds(problem, problem.model.horizon, ended=True)
    return sharpened(jnp.where(jnp.isfinite(final), final, 0))


def fitted_terminal(problem: Problem) -> Float[Array, " design"]:
    points = problem.space.payoff_grid({PERIOD: problem.model.horizon}).flat()
    return problem.space.transfer().fitted(
        _usable_terminal(problem, terminal_values(problem, points))
    )


class _Ahead(NamedTuple):
    """By choice and point: the next period's means, and what is wrong with the move there."""

    values: Float[Array, "choices points"]
    leaving: Float[Array, "choices points"]
    faults: Faults


def _look_ahead(problem: Problem, later: _Stage, matters: Array, grid: Grid) -> _Ahead:
    """By the states of the `grid`."""
    moves, space = expectation(problem, problem.space, grid), problem.space

    def expected(contraction: Contraction, values: Array) -> Array:
        coefficients = space.projection()(space.transfer().fitted(values))
        return contraction(coefficients).reshape(problem.choices, -1)

    now, contraction, then = without_slopes((moves.leaving, moves.contraction, later.leaving))
    leaving = jnp.where(matters, now, 0)
    if not space.finite:
        # Where bounds are wide enough, this spares half of the work.
        leaving += jax.lax.cond(
            then.any(), lambda: expected(contraction, then), lambda: jnp.zeros_like(leaving)
        )
    faults = where_open(matters, moves.faults | dead_ends(problem, moves, later.alive))
    return _Ahead(expected(moves.contraction, later.values), leaving, faults)


def _at_points(problem: Problem, ahead: _Ahead) -> _Ahead:
    if not problem.spreads:
        return ahead
    spread = problem.space.transfer().spread
    return _Ahead(
        spread(ahead.values), spread(ahead.leaving), faults_at_points(problem, ahead.faults)
    )


def _choose(problem: Problem, points: Points, ahead: _Ahead, index: Array) -> _Step:
    """The stage, its status, and faults for an error message to search.

    The status costs no second pass over the shocks: a faulty move is made NaN, which reaches the
    value only if its choice is open.
    """
    today = payoffs(problem, points)
    of_move = jnp.where(today.available, calls.worst(*ahead.faults.values()), jnp.int32(0))
    future = problem.discount * ahead.values + jnp.where(of_move > 0, jnp.nan, 0)
    # Choices that are held apart each read it.
    future = once(future) if len(today.utility) > 1 else future
    values = once(today.value(future))
    cause = jnp.where(of_move.max(axis=0) > 0, of_move.max(axis=0), jnp.int32(Status.BAD_UTILITY))
    of_taste = [codes[0] for codes in today.taste_faults().values()]
    status = calls.worst(
        jnp.where(values < jnp.inf, jnp.int32(0), cause), today.shock_status, *of_taste
    ).max()
    leaving, usable = jnp.zeros_like(values), jnp.isfinite(values)
    if not problem.space.finite:
        frozen, at = jax.lax.stop_gradient((today, future))
        leaving = jax.jvp(lambda f: frozen.value(f), (at,), (ahead.leaving,))[1]
    stage = _Stage(jnp.where(usable, values, 0), values != -jnp.inf, leaving)
    faults = locate(today.faults() | where_open(today.ever_open(), ahead.faults))
    status = in_many_kernels(status, future.size)
    return stage, status, {what: f._replace(point=index[f.point]) for what, f in faults.items()}


def _on_live_points(
    problem: Problem, grid: Grid, look_ahead: Callable[[Grid], _Ahead], blocks: Array
) -> _Step:
    count = grid.size
    # The whole grid shares work between its points, unless most of them are left out.
    everywhere = None if problem.space.finite else look_ahead(grid)

    def ahead_of(index: Array) -> _Ahead:
        known = jax.tree.map(lambda x: x[:, index], everywhere)
        return known or look_ahead(Grid([grid.at(index)]))

    def of_block(index: Array, ahead: _Ahead) -> _Step:
        index = unpadded(index, count)
        return _choose(problem, grid.at(index), ahead, index)

    def of_group(group: Array) -> _Step:
        """Reverse mode fills an array of all next period's values for each look ahead."""
        ahead = ahead_of(unpadded(group.ravel(), count))
        by_block = jax.tree.map(lambda x: x.reshape(len(x), *group.shape).swapaxes(0, 1), ahead)
        return over_blocks(of_block, group, count, by_block)

    numbers = programs.trace(ahead_of, blocks[0]).footprint() // blocks.shape[1]
    groups = in_groups(blocks, count, numbers)
    stages, status, faults = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:]), over_blocks(of_group, groups, count)
    )
    return by_point(stages, groups.reshape(-1, blocks.shape[1]), count), status, faults


def _on_all_points(problem: Problem, grid: Grid, ahead: _Ahead, size: int) -> _Step:
    """The last block reaches back into the one before, so that each is a plain slice."""
    count, blocks = grid.size, -(-grid.size // size)
    size = -(-count // blocks)

    def work(start: Array) -> _Step:
        index = start + jnp.arange(size)
        if blocks == 1:
            return _choose(problem, grid.flat(), ahead, index)
        own = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, size, 1), ahead)
        return _choose(problem, grid.at(index), own, index)

    def joined(array: Array) -> Array:
        return jnp.concatenate([array[:-1].ravel(), array[-1, blocks * size - count :]])

    starts = jnp.minimum(size * jnp.arange(blocks), count - size)
    stages, status, faults = over_blocks(work, starts, count)
    return jax.tree.map(joined, stages), status, faults


def backwards(
    step: Callable[..., Any],
    end: PyTree,
    by_period: PyTree,
    kept: Callable[..., bool] | None = None,
) -> tuple[PyTree, PyTree]:
    """Work that no period affects is done once.

    Reverse mode keeps only each period's values, and what the checkpoint policy `kept` names.
    """
    first = jax.tree.map(lambda leaf: leaf[0], by_period)
    hoisted = programs.hoist(lambda pair: step(*pair), (end, first))
    body = jax.checkpoint(lambda carry, now: hoisted((carry, now)), prevent_cse=False, policy=kept)
    return jax.lax.scan(body, end, by_period, reverse=True)


class _Found(NamedTuple):
    """By period: v, with the terminal value after it, or else V and where that is undefined."""

    values: Float[Array, "periods design"] | None
    expected: (
        tuple[Float[Array, "periods choices design"], Bool[Array, "periods choices design"]] | None
    )
    status: Int[Array, ""]
    faults: dict[str, Fault]
    leaving: Float[Array, ""]


def _solve_integrated(problem: Problem, horizon: int) -> _Found:
    (pruned, size), space = blocks_to_solve(problem, horizon), problem.space
    final = terminal_values(problem, space.payoff_grid({PERIOD: horizon}).flat())
    end = _Stage(_usable_terminal(problem, final), final != -jnp.inf, jnp.zeros_like(final))

    def step(later: _Stage, now: tuple[Array, Array | None]) -> tuple[_Stage, PyTree]:
        period, blocks = now
        grid, matters = space.payoff_grid({PERIOD: period}), problem.move_matters(period)
        look_ahead = functools.partial(_look_ahead, problem, later, matters)
        if blocks is not None:
            stage, status, faults = _on_live_points(problem, grid, look_ahead, blocks)
            return stage, (stage.values, status, faults)
        ahead = look_ahead(problem.origins({PERIOD: period}))
        stage, status, faults = _on_all_points(problem, grid, _at_points(problem, ahead), size)
        stage = stage._replace(values=thresholds(problem, period)(stage.values))
        if problem.spreads:
            undefined = anywhere_near(problem, calls.worst(*ahead.faults.values()) > 0)
            return stage, ((ahead.values, undefined), status, faults)
        return stage, (space.transfer().fitted(stage.values), status, faults)

    first, (kept, status, faults) = backwards(step, end, (jnp.arange(horizon), pruned))
    of_terminal = code_unless(final < jnp.inf, Status.BAD_UTILITY)[None]
    at_ends = locate({"the terminal value": of_terminal} | all_dead(first.alive))
    # The best start is the measure: others, such as the young with long careers, may never occur.
    leaving = jnp.where(first.alive, first.leaving, horizon).min() / horizon
    status = calls.worst(status.max(), model_status(problem, (f.status for f in at_ends.values())))
    rest = status, faults | at_ends, jnp.clip(leaving, 0, 1)
    if problem.spreads:
        return _Found(None, kept, *rest)
    return _Found(jnp.concatenate([kept, space.transfer().fitted(end.values)[None]]), None, *rest)


def _solve_expected(problem: Problem, horizon: int) -> _Found:
    def step(later: Array, period: Array) -> tuple[Array, PyTree]:
        built, points = build_expected(problem, period)
        assert isinstance(built.system, Expected)
        ended = period + 1 == horizon
        final = terminal_values(problem, points)
        unusable = ended & ~(final < jnp.inf)
        values = jnp.where(ended, jnp.where(unusable, 0, final), built.system.integrated(later))
        now, faults = built.system.average(values), built.faults
        if problem.model.terminal is not None:
            met = built.system.average(unusable.astype(float)).reshape(problem.choices, -1) > 0
            today = payoffs(problem, problem.space.grid({PERIOD: period}).flat())
            needed = anywhere_near(problem, today.ever_open())
            faults |= {"the last move": code_unless(~(met & needed), Status.BAD_UTILITY)}
        undefined = built.undefined & problem.move_matters(period)
        return now, (now.reshape(problem.choices, -1), undefined, locate(faults))

    end = jnp.zeros(problem.choices * problem.space.count)
    *expected, faults = backwards(step, end, jnp.arange(horizon))[1]
    status = model_status(problem, (fault.status for fault in faults.values()))
    return _Found(None, (expected[0], expected[1]), status, faults, jnp.zeros(()))


def solve_finite(problem: Problem, horizon: int) -> Outcome:
    projection = problem.space.projection()
    induction = _solve_expected if problem.holds_expected_nodes else _solve_integrated
    values, expected, status, faults, leaving = induction(problem, horizon)
    continuation = undefined = None
    if values is not None:
        values, coefficients = values.ravel(), projection(values[:-1])
    else:
        assert expected is not None
        continuation, undefined = (x.swapaxes(0, 1).reshape(problem.choices, -1) for x in expected)
        coefficients = jnp.moveaxis(projection(expected[0]), 1, -1)
    finite = code_unless(jnp.isfinite(coefficients).all(), Status.DIVERGED)
    status = calls.worst(status, finite)
    zero, steps = jnp.zeros(()), jnp.asarray(horizon, int)
    tables = Tables(values, continuation, undefined, zero, coefficients, steps, zero, status)
    return Outcome(tables, faults, leaving)
