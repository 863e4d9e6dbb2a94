"""A hard max on a grid, as the share of each point's cell in which each choice is best.

Points alone would place a cutoff only to the nearest one, with no derivative in the parameters.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxddc._approximation.axes import Axis, Grid, IndicatorAxis
from jaxddc._bellman.payoffs import Payoffs
from jaxddc._model.taste import Maximum, in_blocks

# A logit's scale, as a share of the gap's change over a cell. With less, derivatives would ripple
# by over 1% as a cutoff crosses the cell.
_WIDTH = 0.45


def is_hard(today: Payoffs) -> bool:
    return today.maximum.scale is None and today.weights is None


def _change_over_cell(values: Array, axis: int) -> Array:
    """The smaller of the changes to the two neighbours, so that a jump stays sharp."""
    steps = jnp.moveaxis(jnp.diff(values, axis=axis), axis, 0)
    steps = jnp.where(jnp.isfinite(steps), steps, jnp.inf)
    before, after = jnp.concatenate([steps[:1], steps]), jnp.concatenate([steps, steps[-1:]])
    smaller = jnp.where(jnp.abs(before) < jnp.abs(after), before, after)
    return jnp.moveaxis(jnp.where(jnp.isfinite(smaller), smaller, 0), 0, axis)


def cell_maximum(
    today: Payoffs,
    future: Float[Array, "choices points"],
    axes: Sequence[Axis],
    shape: Sequence[int],
) -> Maximum:
    """A logit whose scale at each point follows the gap between its two best choices."""
    is_open = jnp.concatenate(today.is_open)
    values = jax.lax.stop_gradient(jnp.concatenate(today.choice_values(future)))
    values = jnp.where(is_open, values, -jnp.inf)
    best = jax.nn.one_hot(values.argmax(axis=0), len(values), dtype=bool, axis=0)
    second = jax.nn.one_hot(jnp.where(best, -jnp.inf, values).argmax(axis=0), len(values), axis=0)
    squares = jnp.zeros(values.shape[1])
    for place, axis in enumerate(axes, 1):
        if not isinstance(axis, IndicatorAxis) and shape[place - 1] > 1:
            changes = _change_over_cell(values.reshape(-1, *shape), place).reshape(values.shape)
            squares += ((best - second) * changes).sum(axis=0) ** 2
    least = jnp.finfo(values.dtype).tiny ** 0.25
    return Maximum(jnp.maximum(_WIDTH * jnp.sqrt(squares), least), fixed_scale=True)


def cell_shares(today: Payoffs, future: Array, maximum: Maximum) -> Float[Array, "choices points"]:
    values = tuple(map(jnp.add, today.utility, in_blocks(future)))
    shares = jnp.exp(maximum.log_probabilities(values, today.is_open))
    # Reverse mode would take a certain choice's slope as the difference of two huge numbers.
    return jnp.where(shares < 1, shares, 1)


def probability_gaps(
    own: tuple[Payoffs, Array], finer: tuple[Payoffs, Array], axes: Sequence[Axis], grid: Grid
) -> Float[Array, " points"]:
    """The largest among the choices, between two pairs of payoffs and their futures."""
    if is_hard(own[0]) and is_hard(finer[0]):
        soft = cell_maximum(*finer, axes, grid.shape)
        first, second = (cell_shares(*side, soft) for side in (own, finer))
    else:
        first, second = (jnp.exp(today.log_probabilities(future)) for today, future in (own, finer))
    return jnp.abs(first - second).max(axis=0)
