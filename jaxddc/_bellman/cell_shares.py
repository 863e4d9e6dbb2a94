"""Choice probabilities under a hard max, as the share of a grid cell where each choice is best.

At the grid's points alone every probability is 0 or 1. A cutoff would then be placed only to the
nearest point, and would have no derivative in the parameters. So the max is replaced by a logit
whose scale matches the width of each point's cell.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxddc._approximation.axes import Axis, IndicatorAxis, Space
from jaxddc._bellman.decisions import Chances, Decisions
from jaxddc._bellman.payoffs import Payoffs
from jaxddc._model.taste import Maximum

# A logit's scale, as a share of the gap's change over a cell. With less, derivatives would ripple
# by over 1% as a cutoff crosses the cell.
_WIDTH = 0.45


def _is_hard(today: Payoffs) -> bool:
    """Whether choices are certain, with neither taste shocks nor other shocks to smooth them."""
    return today.maximum.scale is None and today.weights is None


def _change_over_cell(values: Array, axis: int) -> Array:
    """Returns the change in the values from one cell to the next along an axis.

    It is the smaller of the changes to the two neighbours, so that a jump stays sharp.
    """
    steps = jnp.moveaxis(jnp.diff(values, axis=axis), axis, 0)
    steps = jnp.where(jnp.isfinite(steps), steps, jnp.inf)
    before, after = jnp.concatenate([steps[:1], steps]), jnp.concatenate([steps, steps[-1:]])
    smaller = jnp.where(jnp.abs(before) < jnp.abs(after), before, after)
    return jnp.moveaxis(jnp.where(jnp.isfinite(smaller), smaller, 0), 0, axis)


def _cell_maximum(decided: Decisions, axes: Sequence[Axis], shape: Sequence[int]) -> Maximum:
    """Returns a logit whose scale is the change, over a cell, in the lead of the best choice."""
    today, is_open = decided.payoffs, jnp.concatenate(decided.payoffs.is_open)
    values = jax.lax.stop_gradient(jnp.concatenate(today.choice_values(decided.continuation)))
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


def _shares(decided: Decisions, maximum: Maximum) -> Float[Array, "choices points"]:
    """Returns the choice probabilities under another `maximum` than the model's own."""
    today = decided.payoffs
    logs = maximum.log_probabilities(today.choice_values(decided.continuation), today.is_open)
    shares = jnp.exp(logs)
    # Reverse mode would take a certain choice's slope as the difference of two huge numbers.
    return jnp.where(shares < 1, shares, 1)


def cell_chances(decided: Decisions, space: Space) -> Chances:
    """Returns the chance of each choice within the cell of each of a space's points."""
    if space.finite or not _is_hard(decided.payoffs):
        return decided.chances()
    return _shares(decided, _cell_maximum(decided, space.axes, space.payoff_grid().shape))


def probability_gaps(own: Decisions, finer: Decisions, space: Space) -> Float[Array, " points"]:
    """Returns the largest gap in a choice's probability, on a grid of the design's shape."""
    if _is_hard(own.payoffs) and _is_hard(finer.payoffs):
        soft = _cell_maximum(finer, space.axes, space.grid().shape)
        first, second = (_shares(side, soft) for side in (own, finer))
    else:
        first, second = (jnp.exp(side.log_probabilities()) for side in (own, finer))
    return jnp.abs(first - second).max(axis=0)
