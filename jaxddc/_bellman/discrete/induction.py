"""One step of backward induction, v = G(u + b E v'), in blocks of points that fit in memory."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxddc._approximation.axes import Grid, Points
from jaxddc._bellman.discounting import Discount
from jaxddc._bellman.discrete.moves import by_discrete_state, dead_ends, faults_at_points
from jaxddc._bellman.discrete.pruning import (
    blocks_to_solve,
    by_point,
    in_groups,
    over_blocks,
    unpadded,
)
from jaxddc._bellman.discrete.thresholds import thresholds
from jaxddc._bellman.faults import Fault, Faults, locate, where_open
from jaxddc._bellman.payoffs import payoffs
from jaxddc._bellman.period import Future, Induction, PeriodValues
from jaxddc._bellman.problem import Problem, in_period
from jaxddc._bellman.transition.contraction import Contraction
from jaxddc._bellman.transition.expectation import expectation
from jaxddc._errors import Status
from jaxddc._jax import programs
from jaxddc._jax.devices import once
from jaxddc._jax.trees import without_slopes
from jaxddc._model import calls


class _OnPoints(NamedTuple):
    """One step's results on some points. All but `now` may have leading axes for blocks."""

    now: PeriodValues
    status: Int[Array, ""]
    faults: dict[str, Fault]
    discount: Float[Array, ""]


class _Ahead(NamedTuple):
    """The means of next period's `PeriodValues` after each choice, and the moves' faults."""

    values: Float[Array, "choices points"]
    leaving: Float[Array, "choices points"]
    faults: Faults


def _look_ahead(problem: Problem, later: PeriodValues, matters: Array, grid: Grid) -> _Ahead:
    """Takes the means of next period's values from the states of the grid."""
    moves, space = expectation(problem, problem.space, grid), problem.space

    def expected(contraction: Contraction, values: Array) -> Array:
        coefficients = space.projection()(space.transfer().fitted(values))
        return contraction(coefficients).reshape(problem.choices, -1)

    now, contraction, then = without_slopes((moves.leaving, moves.contraction, later.leaving))
    leaving = jnp.where(matters, now, 0)
    if not space.finite:
        # If no later move meets a bound, this mean is zero. Skipping it saves half of the work.
        leaving += jax.lax.cond(
            then.any(), lambda: expected(contraction, then), lambda: jnp.zeros_like(leaving)
        )
    faults = where_open(matters, moves.faults | dead_ends(problem, moves, later.alive))
    return _Ahead(expected(moves.contraction, later.values), leaving, faults)


def _at_points(problem: Problem, ahead: _Ahead) -> _Ahead:
    """Interpolates the means from the design to the subgrid, if moves start from the design."""
    if not problem.spreads:
        return ahead
    spread = problem.space.transfer().spread
    return _Ahead(
        spread(ahead.values), spread(ahead.leaving), faults_at_points(problem, ahead.faults)
    )


def _choose(problem: Problem, points: Points, ahead: _Ahead, index: Array) -> _OnPoints:
    """Takes the expected maximum at some points, and locates their faults for an error message.

    The status costs no second pass over the shocks: a faulty move is made NaN, which reaches the
    value only if its choice is open.
    """
    today = payoffs(problem, points)
    of_move = jnp.where(
        today.available, calls.worst(*ahead.faults.values(), today.discount.status()), jnp.int32(0)
    )
    future = ahead.values + jnp.where(of_move > 0, jnp.nan, 0)
    # If each choice has its own array, XLA would compute the expectation again for each of them.
    future = once(future) if len(today.utility) > 1 else future
    values = once(today.value(future))
    cause = jnp.where(of_move.max(axis=0) > 0, of_move.max(axis=0), jnp.int32(Status.BAD_UTILITY))
    of_taste = [codes[0] for codes in today.taste_faults().values()]
    status = calls.worst(
        jnp.where(values < jnp.inf, jnp.int32(0), cause), today.shock_status, *of_taste
    ).max()
    leaving, usable = jnp.zeros_like(values), jnp.isfinite(values)
    if not problem.space.finite:
        # The derivative of the expected maximum is a mean over the choices. Moves are counted
        # without discounting, so the discount is applied before that derivative is taken.
        undiscounted = dataclasses.replace(today, discount=Discount(jnp.ones(())))
        frozen, at = jax.lax.stop_gradient((undiscounted, today.discount(future)))
        leaving = jax.jvp(lambda f: frozen.value(f), (at,), (ahead.leaving,))[1]
    now = PeriodValues(jnp.where(usable, values, 0), values != -jnp.inf, leaving)
    faults = locate(today.faults() | where_open(today.ever_open(), ahead.faults))
    faults = {what: f._replace(point=index[f.point]) for what, f in faults.items()}
    return _OnPoints(now, status, faults, today.largest_discount())


def _on_live_points(
    problem: Problem, grid: Grid, look_ahead: Callable[[Grid], _Ahead], blocks: Array
) -> _OnPoints:
    """Works only on the listed blocks of points, and gives the others no open choice."""
    count = grid.size
    # With continuous states, moves from the whole grid share their tables and are taken at once.
    # With discrete ones, most points may be left out, so moves start from the live ones alone.
    everywhere = None if problem.space.finite else look_ahead(grid)

    def ahead_of(index: Array) -> _Ahead:
        known = jax.tree.map(lambda x: x[:, index], everywhere)
        return known or look_ahead(Grid([grid.at(index)]))

    def of_block(index: Array, ahead: _Ahead) -> _OnPoints:
        index = unpadded(index, count)
        return _choose(problem, grid.at(index), ahead, index)

    def of_group(group: Array) -> _OnPoints:
        """Takes one expectation for a whole group of blocks, and then chooses in each block.

        In reverse mode every expectation fills an array as long as next period's values, so there
        should be few of them.
        """
        ahead = ahead_of(unpadded(group.ravel(), count))
        by_block = jax.tree.map(lambda x: x.reshape(len(x), *group.shape).swapaxes(0, 1), ahead)
        return over_blocks(of_block, group, count, by_block)

    numbers = programs.trace(ahead_of, blocks[0]).footprint() // blocks.shape[1]
    groups = in_groups(blocks, count, numbers)
    found = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:]), over_blocks(of_group, groups, count)
    )
    return found._replace(now=by_point(found.now, groups.reshape(-1, blocks.shape[1]), count))


def _on_all_points(problem: Problem, grid: Grid, ahead: _Ahead, size: int) -> _OnPoints:
    """Works on the whole grid, in blocks of at most `size` points.

    The last block overlaps the one before it, so that each is a slice of the same length.
    """
    count, blocks = grid.size, -(-grid.size // size)
    size = -(-count // blocks)

    def work(start: Array) -> _OnPoints:
        index = start + jnp.arange(size)
        if blocks == 1:
            return _choose(problem, grid.flat(), ahead, index)
        own = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, size, 1), ahead)
        return _choose(problem, grid.at(index), own, index)

    def joined(array: Array) -> Array:
        return jnp.concatenate([array[:-1].ravel(), array[-1, blocks * size - count :]])

    starts = jnp.minimum(size * jnp.arange(blocks), count - size)
    found = over_blocks(work, starts, count)
    return found._replace(now=jax.tree.map(joined, found.now))


def backward_step(problem: Problem, later: PeriodValues, period: Array) -> Induction:
    """Applies the Bellman operator to next period's values.

    It works on the whole grid or, if that is quicker, only on the states that have an open choice.
    """
    space, (live, size) = problem.space, blocks_to_solve(problem, problem.model.horizon or 0)
    grid = space.payoff_grid(in_period(period))
    look_ahead = functools.partial(_look_ahead, problem, later, problem.move_matters(period))
    if live is not None:
        now, status, faults, discount = _on_live_points(problem, grid, look_ahead, live[period])
        return Induction(now, Future(now.values), status.max(), faults, discount.max())
    ahead = look_ahead(problem.origins(period))
    now, status, faults, discount = _on_all_points(problem, grid, _at_points(problem, ahead), size)
    now = now._replace(values=thresholds(problem, period)(now.values))
    if problem.spreads:
        undefined = by_discrete_state(problem, calls.worst(*ahead.faults.values()) > 0)
        kept = Future(None, ahead.values, undefined)
    else:
        kept = Future(space.transfer().fitted(now.values))
    return Induction(now, kept, status.max(), faults, discount.max())
