"""Under a horizon, working on only those states where some choice is available.

In a life-cycle model most states cannot occur in most periods: nobody has more experience than age.
If `available` says so, and reads no parameter, the other states, which are called live, are listed
before the solve. They are worked on in blocks of one size, so that one program serves every period.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxddc._approximation.axes import Grid
from jaxddc._bellman.payoffs import payoffs
from jaxddc._bellman.problem import Problem
from jaxddc._bellman.transition.expectation import expectation
from jaxddc._jax import constant_folding, programs
from jaxddc._jax.chunks import numbers_per_row, rows_per_chunk
from jaxddc._jax.devices import is_wide
from jaxddc._jax.memory import limit_in_force
from jaxddc._jax.trees import is_traced
from jaxddc._model import calls
from jaxddc._model.states import PERIOD

# Below this many states over all periods, leaving some out saves less than finding them costs.
_WORTH_PRUNING = 20_000
# The fullest period is cut into at least so many blocks, so that emptier ones can skip most.
_FEWEST_BLOCKS = 8
_FEWEST_GROUPS = 16
# A list of points cannot share tables as a grid does, so each move from it takes as long as this
# many payoffs.
_COST_OF_LISTING = 3
# The bytes of the memory limit that are set aside for each number in the largest array.
_BYTES_FOR_A_NUMBER = 128

# The live points of each period in blocks of one size, padded with an index past the end.
LiveBlocks = Int[Array, "periods blocks size"]


def _live_points(problem: Problem, horizon: int) -> np.ndarray | None:
    """Returns whether any choice is available, by period and point.

    It returns None if that cannot be known before the program runs, or is not worth finding.
    """
    model, space = problem.model, problem.space
    if model.available is None or not space.interpolates or horizon * space.count < _WORTH_PRUNING:
        return None
    if space.has_subgrid:
        return None

    def in_period(period: Array) -> Array:
        points = space.grid({PERIOD: period}).flat()
        return jax.vmap(lambda state: calls.available(model, problem.theta, state).any())(points)

    program = programs.trace(in_period, np.int_(0))
    if is_traced(list(program.constants.values())):
        return None
    key = horizon, constant_folding.fingerprint(program)
    return constant_folding.right_now(lambda: jax.lax.map(program, jnp.arange(horizon)), model, key)


def _payoffs_per_point(problem: Problem) -> int:
    """Returns the number of choices times the number of the shocks' nodes."""
    example = jax.tree.map(lambda value: value[None], calls.example_state(problem.model))
    return sum(x.size for x in jax.eval_shape(lambda p: payoffs(problem, p).utility, example))


def _listed(live: np.ndarray, size: int) -> LiveBlocks:
    """Returns the indices of each period's live points, in blocks of at most this size."""
    (horizon, count), most = live.shape, max(1, int(live.sum(axis=1).max()))
    # A block is skipped if it is all padding, but on a GPU that test is a wait for the host.
    size = min(size, most if is_wide() else -(-most // _FEWEST_BLOCKS))
    index = np.full((horizon, -(-most // size) * size), count, np.int32)
    for period, flags in enumerate(live):
        index[period, : flags.sum()] = np.flatnonzero(flags)
    return jnp.asarray(index.reshape(horizon, -1, size))


def _whole_grid_fits(problem: Problem) -> bool:
    """Whether the moves from all the grid's points fit in memory.

    It counts those from a list of the points, which take at least as much room.
    """
    space, grid = problem.space, problem.space.payoff_grid({PERIOD: 0})

    def ahead(index: Array) -> Array:
        moves = expectation(problem, space, Grid([grid.at(index)]))
        return moves.contraction(jnp.zeros(space.sizes))

    numbers = numbers_per_row(ahead, np.arange(2)) * grid.size
    return numbers * _BYTES_FOR_A_NUMBER <= limit_in_force(problem.scheme.memory_limit) * 2**30


def blocks_to_solve(problem: Problem, horizon: int) -> tuple[LiveBlocks | None, int]:
    """Returns the live blocks, or None if the whole grid is quicker, and a block's largest size."""
    per_point, live = _payoffs_per_point(problem), _live_points(problem, horizon)
    size = min(problem.space.payoff_grid().size, rows_per_chunk(per_point))
    if live is None:
        return None, size
    # A GPU's one block for each period is as long as that of the fullest period.
    one_block = is_wide() and live.sum(axis=1).max() <= size
    worked_on = live.mean(axis=1).max() if one_block else live.mean()
    saves = worked_on * (per_point + _COST_OF_LISTING * problem.choices) < per_point
    if saves or (problem.space.finite and not _whole_grid_fits(problem)):
        return _listed(live, size), size
    return None, size


def over_blocks(work: Callable[..., PyTree], blocks: Array, count: int, *own: PyTree) -> PyTree:
    """Maps `work` over blocks of indices, and over any further arguments of their `own`.

    An index of `count` or more is padding. A block of nothing else is skipped, and gives zeros.
    """
    first = jax.tree.map(lambda leaf: leaf[0], (blocks, *own))
    if len(blocks) == 1:
        return jax.tree.map(lambda leaf: leaf[None], work(*first))
    hoisted = programs.hoist(lambda given: work(*given), first)
    nothing = jax.eval_shape(lambda given: hoisted(given), first)

    def one(given: tuple[PyTree, ...]) -> PyTree:
        return jax.lax.cond(
            given[0].min() < count,
            # Without this checkpoint, reverse mode would store all that the branch computes.
            jax.checkpoint(lambda: hoisted(given), prevent_cse=False),
            lambda: jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), nothing),
        )

    return jax.lax.map(jax.checkpoint(one, prevent_cse=False), (blocks, *own))


def in_groups(
    blocks: Int[Array, "blocks size"], count: int, numbers_per_point: int
) -> Int[Array, "groups blocks size"]:
    """Gathers blocks into as few groups as memory allows, but enough to skip most padding."""
    (length, size), fitting = blocks.shape, rows_per_chunk(numbers_per_point)
    each = max(1, min(length // _FEWEST_GROUPS, fitting // size))
    padded = jnp.pad(blocks, [(0, -length % each), (0, 0)], constant_values=count)
    return padded.reshape(-1, each, size)


def unpadded(index: Int[Array, " size"], count: int) -> Int[Array, " size"]:
    """Replaces the padding in a block by its first index, which is a valid point."""
    return jnp.where(index < count, index, index[0])


def by_point(results: PyTree, blocks: Int[Array, "blocks size"], count: int) -> PyTree:
    """Returns the results of `over_blocks` at all points, with zero at those left out."""

    def placed(array: Array) -> Array:
        rest = array.shape[2:]
        empty = jnp.zeros((count, *rest), array.dtype)
        return empty.at[blocks.ravel()].set(array.reshape(blocks.size, *rest), mode="drop")

    return jax.tree.map(placed, results)


def live_blocks(problem: Problem) -> LiveBlocks | None:
    """Returns the live blocks, if they are known before running and are worth finding."""
    live = _live_points(problem, problem.model.horizon or 0)
    return None if live is None else _listed(live, rows_per_chunk(_payoffs_per_point(problem)))
