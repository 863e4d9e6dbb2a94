"""Whether the filter's grid is fine enough, where there is no estimate to judge it by."""

import dataclasses

import numpy as np
from jaxtyping import PyTree

from jaxddc._estimation.criteria.base import terms_at
from jaxddc._estimation.criteria.likelihood import Likelihood
from jaxddc._estimation.data.cells import Cells
from jaxddc._support.errors import warn

# The change in the log likelihood that is let pass: in all, and for each row.
_IN_ALL, _BY_ROW = 0.1, 1e-4


def check_grid(
    likelihood: Likelihood, cells: Cells, theta: PyTree, total: float, rows: int
) -> None:
    """`total` is the log likelihood on the grid itself."""
    if (hidden := likelihood.hidden) is None or not hidden.grid:
        return
    counts, finer = np.asarray(cells.counts), dataclasses.replace(likelihood, hidden=hidden.finer())
    terms = np.where(counts > 0, terms_at(finer.whole(cells, theta), theta), 0)
    change = abs(terms @ counts - total) / float(cells.unit)
    if not change <= _IN_ALL + _BY_ROW * rows:
        warn(
            f"The filter's grid of {hidden.grid} points is too coarse at these parameters: "
            f"grid={hidden.finer().grid} moves the log likelihood by about {change:.2g}. Raise "
            "`grid`, or narrow the hidden state's bounds, until its step is below both the noise "
            "of the state's moves and that of any measurement of it."
        )
