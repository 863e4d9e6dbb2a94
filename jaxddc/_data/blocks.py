"""Groups the cells that share their covariates into blocks, each of which needs one solve.

All blocks have one width, so that a compiled loop can run over them.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Int

from jaxddc._model.model import Model, continuous_states, discrete_count
from jaxddc._numerics.distinct import distinct
from jaxddc._numerics.padding import capacity, pad

# A solve costs about as much as so many cells, for each of its states.
_CELLS_FOR_EACH_STATE = 16


class CovariateBlocks(NamedTuple):
    """The `cells` in each block, which share their covariates.

    A block that is not full repeats a cell. `slot` is each cell's place in the flattened blocks.
    """

    cells: Int[Array | np.ndarray, "blocks width"]
    slot: Int[Array | np.ndarray, " cells"]

    def padded(self, model: Model, cells: int) -> "CovariateBlocks":
        """Returns the same with spare blocks and cells, so that similar panels share code."""
        count = len(self.cells)
        room = capacity(model, "blocks", count, count // 16)
        places = pad(np.arange(count), room)
        return CovariateBlocks(self.cells[places], pad(self.slot, cells))


def _width(model: Model, sizes: Int[np.ndarray, " groups"]) -> int:
    """Returns the width w of a block that makes a likelihood cheapest, given the groups' sizes.

    Wide blocks waste cells on small groups, and narrow ones solve large groups several times:

        cost = (sum over groups of ceil(size / w)) * (cost of a solve + w).
    """
    states = discrete_count(model) * 32 ** min(len(continuous_states(model)), 3)
    solve = float(_CELLS_FOR_EACH_STATE * states * (model.horizon or 1))
    lengths, groups = np.unique(sizes, return_counts=True)
    widths = np.unique(
        [*np.quantile(sizes, np.linspace(0, 1, 9)), *np.geomspace(1, lengths[-1], 24)]
    )
    best = min(np.ceil(widths), key=lambda w: (groups * np.ceil(lengths / w)).sum() * (solve + w))
    return capacity(model, "width", int(best), 0)


def in_blocks(model: Model, columns: Mapping[str, np.ndarray]) -> CovariateBlocks | None:
    """Returns the blocks of some cells, or None for a model without covariates."""
    if not model.covariates:
        return None
    group = distinct(columns[name] for name in model.covariates)[1]
    sizes, order = np.bincount(group), np.argsort(group, kind="stable")
    width = _width(model, sizes)
    blocks, starts = -(-sizes // width), np.cumsum(sizes) - sizes
    slot = np.empty(len(group), int)
    slot[order] = np.arange(len(group)) + np.repeat(
        width * (np.cumsum(blocks) - blocks) - starts, sizes
    )
    cells = np.repeat(order[starts], blocks * width)
    cells[slot] = np.arange(len(group))
    return CovariateBlocks(cells.reshape(-1, width), slot)
