"""Solving a finite-horizon problem by backward induction."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._bellman.assembly import Fault, build_expected, dead_ends, locate, where_open
from jaxddc._bellman.axes import Points
from jaxddc._bellman.expectation import expectation
from jaxddc._bellman.payoffs import payoffs
from jaxddc._bellman.problem import Problem
from jaxddc._bellman.systems import Expected
from jaxddc._model import calls
from jaxddc._model.states import PERIOD
from jaxddc._solution.tables import Outcome, model_status
from jaxddc._support import programs
from jaxddc._support.chunks import map_rows, rows_per_chunk
from jaxddc._support.errors import Status, code_unless
from jaxddc._support.trees import is_traced

# Below this many states over all periods, leaving some out saves less than finding them costs.
_WORTH_PRUNING = 20_000


class _Stage(NamedTuple):
    """One period's results by design point. `leaving` counts the moves that bounds will stop."""

    values: Float[Array, " points"]
    alive: Bool[Array, " points"]
    leaving: Float[Array, " points"]


def terminal_values(problem: Problem, points: Points) -> Float[Array, " points"]:
    return map_rows(functools.partial(calls.terminal, problem.model, problem.theta), dict(points))


def _live_points(problem: Problem, horizon: int) -> np.ndarray | None:
    """By period and point, whether any choice is available, if that is known before running."""
    model, space = problem.model, problem.space
    if model.available is None or not space.interpolates or horizon * space.count < _WORTH_PRUNING:
        return None

    def in_period(period: Array) -> Array:
        points = space.grid({PERIOD: period}).flat()
        return jax.vmap(lambda state: calls.available(model, state).any())(points)

    program = programs.trace(in_period, np.int_(0))
    if is_traced(list(program.constants.values())):
        return None
    with jax.core.eval_context():
        return np.asarray(jax.jit(lambda t: jax.lax.map(program, t))(np.arange(horizon)))


def _blocks(problem: Problem, horizon: int) -> tuple[Int[Array, "periods blocks size"] | None, int]:
    """The live points of each period in blocks of one size, padded with an index past the end."""
    count = problem.space.count
    example = jax.tree.map(lambda value: value[None], calls.example_state(problem.model))
    size = min(
        count, rows_per_chunk(jax.eval_shape(lambda p: payoffs(problem, p), example).utility.size)
    )
    live = _live_points(problem, horizon)
    if live is None:
        return None, size
    most = max(1, int(live.sum(axis=1).max()))
    size = min(size, -(-most // 8))
    index = np.full((horizon, -(-most // size) * size), count, np.int32)
    for period, flags in enumerate(live):
        index[period, : flags.sum()] = np.flatnonzero(flags)
    return jnp.asarray(index.reshape(horizon, -1, size)), size


def _over_blocks(work: Callable[[Array], PyTree], blocks: Array, count: int) -> PyTree:
    """Maps over blocks, skipping those that hold only padding."""
    if len(blocks) == 1:
        return jax.tree.map(lambda leaf: leaf[None], work(blocks[0]))
    hoisted = programs.hoist(work, blocks[0])
    nothing = jax.eval_shape(lambda index: hoisted(index), blocks[0])

    def one(index: Array) -> PyTree:
        return jax.lax.cond(
            index[0] < count,
            lambda: hoisted(index),
            lambda: jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), nothing),
        )

    return jax.lax.map(jax.checkpoint(one, prevent_cse=False), blocks)


def _integrated_step(
    problem: Problem, size: int, later: _Stage, period: Array, pruned: Array | None
) -> tuple[_Stage, dict[str, Fault]]:
    space, count = problem.space, problem.space.count
    grid, projection = space.grid({PERIOD: period}), space.projection()
    moves, matters = expectation(problem, space, grid), problem.move_matters(period)
    of_moves = moves.faults | dead_ends(moves, projection, later.alive)

    def expected(values: Array) -> Array:
        return moves.contraction(projection(values)).reshape(problem.choices, count)

    future = problem.discount * expected(later.values)
    escapes = jax.lax.stop_gradient(jnp.where(matters, moves.leaving, 0) + expected(later.leaving))

    def work(index: Array) -> tuple[_Stage, dict[str, Fault]]:
        index = jnp.where(index < count, index, index[0])
        today = payoffs(problem, grid.at(index))
        values = today.value(problem.maximum, future[:, index])
        leaving = jnp.zeros_like(values)
        if not space.finite:
            frozen, maximum, at = jax.lax.stop_gradient((today, problem.maximum, future[:, index]))
            leaving = jax.jvp(lambda f: frozen.value(maximum, f), (at,), (escapes[:, index],))[1]
        here = {what: codes[:, index] for what, codes in of_moves.items()}
        faults = locate(today.faults() | where_open(today.ever_open() & matters, here))
        faults = {what: fault._replace(point=index[fault.point]) for what, fault in faults.items()}
        return _Stage(values, today.alive(), leaving), faults

    blocks = jnp.arange(-(-count // size) * size).reshape(-1, size) if pruned is None else pruned
    by_block, faults = _over_blocks(work, blocks, count)

    def by_point(array: Array) -> Array:
        if pruned is None:
            return array.ravel()[:count]
        return jnp.zeros(count, array.dtype).at[pruned.ravel()].set(array.ravel(), mode="drop")

    return jax.tree.map(by_point, by_block), faults


def _backwards(step: Callable[..., Any], end: PyTree, by_period: PyTree) -> tuple[PyTree, PyTree]:
    """Work that no period affects is done once; reverse mode keeps only each period's values."""
    first = jax.tree.map(lambda leaf: leaf[0], by_period)
    hoisted = programs.hoist(lambda pair: step(*pair), (end, first))
    body = jax.checkpoint(lambda carry, now: hoisted((carry, now)), prevent_cse=False)
    return jax.lax.scan(body, end, by_period, reverse=True)


def _solve_integrated(problem: Problem, horizon: int) -> tuple[Array, dict[str, Fault], Array]:
    pruned, size = _blocks(problem, horizon)
    final = terminal_values(problem, problem.space.grid({PERIOD: horizon}).flat())
    end = _Stage(jnp.where(jnp.isfinite(final), final, 0), final != -jnp.inf, jnp.zeros_like(final))

    def step(later: _Stage, now: tuple[Array, Array | None]) -> tuple[_Stage, PyTree]:
        stage, faults = _integrated_step(problem, size, later, *now)
        return stage, (stage.values, faults)

    first, (values, faults) = _backwards(step, end, (jnp.arange(horizon), pruned))
    faults |= locate(
        {
            "the terminal value": code_unless(final < jnp.inf, Status.BAD_UTILITY)[None],
            "every state": code_unless(first.alive.any(), Status.NO_OPEN_CHOICE).reshape(1, 1),
        }
    )
    # The best start is the measure: others, such as the young with long careers, may never occur.
    leaving = jnp.where(first.alive, first.leaving, horizon).min() / horizon
    return jnp.concatenate([values, end.values[None]]), faults, jnp.clip(leaving, 0, 1)


def _solve_expected(problem: Problem, horizon: int) -> tuple[Array, Array, dict[str, Fault]]:
    def step(later: Array, period: Array) -> tuple[Array, PyTree]:
        built, points = build_expected(problem, period)
        assert isinstance(built.system, Expected)
        ended = period + 1 == horizon
        values = jnp.where(ended, terminal_values(problem, points), built.system.integrated(later))
        now = built.system.average(values)
        undefined = built.undefined & problem.move_matters(period)
        return now, (now.reshape(problem.choices, -1), undefined, locate(built.faults))

    end = jnp.zeros(problem.choices * problem.space.count)
    return _backwards(step, end, jnp.arange(horizon))[1]


def solve_finite(problem: Problem, horizon: int) -> Outcome:
    projection = problem.space.projection()
    values = continuation = undefined = None
    if problem.scheme.target == "integrated":
        by_period, faults, leaving = _solve_integrated(problem, horizon)
        values, coefficients = by_period.ravel(), projection(by_period[:-1])
    else:
        by_period, flags, faults = _solve_expected(problem, horizon)
        continuation, undefined = (
            x.swapaxes(0, 1).reshape(problem.choices, -1) for x in (by_period, flags)
        )
        coefficients, leaving = jnp.moveaxis(projection(by_period), 1, -1), jnp.zeros(())
    finite = code_unless(jnp.isfinite(coefficients).all(), Status.DIVERGED)
    status = calls.worst(model_status(problem, faults), finite)
    zero, steps = jnp.zeros(()), jnp.asarray(horizon, int)
    return Outcome(
        values, continuation, undefined, zero, coefficients, steps, zero, status, faults, leaving
    )
