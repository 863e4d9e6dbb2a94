"""Choices whose law forgets the state, in a list of states that is not yet known.

This is for speed on large panels. A replaced engine is new whatever its mileage was, so one row of
the transition serves for every observation.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxddc._approximation.axes import Grid
from jaxddc._bellman.transition.distinct_rows import Distinct, Starts
from jaxddc._bellman.transition.tabulation import Tabulation
from jaxddc._jax import constant_folding
from jaxddc._jax.analyses.dependence import cases_that_read, gates
from jaxddc._model.states import CHOICE

# Rows of this many numbers, and this many of them, take longer to build than to copy.
_WIDE_ROW = 64
_MANY_ROWS = 256
_MOST_CHOICES = 16


def _forgetful(table: Tabulation, owner: Any) -> Bool[np.ndarray, " choices"]:
    """Returns, for each choice, whether its law is seen not to depend on the state.

    That shows in conditions and factors that read only the choice, and switch the state off.
    """
    program, choices = table.flat, table.grid.shape[0]
    own = gates(program, lambda x, result: table.sources(x) == {0} and 1 in table.axes_of([result]))
    if not own:
        return np.zeros(choices, bool)
    found = constant_folding.right_now(lambda: table.known(own), owner, table.key(own))
    settings = {gate: x.reshape(choices, -1) for gate, x in zip(own, found, strict=True)}
    is_state = [1 in table.axes_of([variable]) for variable in program.inputs]
    return ~cases_that_read(program, is_state, settings, choices)


def without_renewals(table: Tabulation, owner: Any) -> Distinct | None:
    """Returns a table's distinct rows: one for a choice that forgets, and all for any other.

    The result is None unless the table is by choice and listed state, and enough would be saved.
    """
    grid = table.grid
    if table.axes != (0, 1) or len(grid.axes) != 2 or grid.is_known(1):
        return None
    if grid.shape[1] < _MANY_ROWS or table.program.footprint() < _WIDE_ROW:
        return None
    if grid.shape[0] > _MOST_CHOICES or (forgetful := _forgetful(table, owner)).mean() < 0.2:
        return None
    lengths = np.where(forgetful, 1, grid.shape[1])

    def repeated(values: Any) -> Array:
        return jnp.concatenate([values[:length] for length in lengths])

    listed = jax.tree.map(repeated, dict(grid.axes[1]))
    listed[CHOICE] = jnp.concatenate([jnp.full(n, d, int) for d, n in enumerate(lengths)])
    steps = jnp.arange(grid.shape[1])[None] * ~forgetful[:, None]
    return Distinct(
        Grid([listed, {}]), Starts((0, 1), (lengths.cumsum() - lengths)[:, None] + steps)
    )
