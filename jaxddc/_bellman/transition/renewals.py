"""Choices whose law forgets the state, in a list of states that is not yet known.

A replaced engine is new whatever its mileage was, so one row of a panel serves for all.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, Bool

from jaxddc._approximation.axes import Grid
from jaxddc._bellman.transition.distinct_rows import Distinct, Starts
from jaxddc._bellman.transition.tabulation import Tabulation
from jaxddc._jax import constant_folding, programs
from jaxddc._model.states import CHOICE

# Rows of this many numbers, and this many of them, take longer to build than to copy.
_WIDE_ROW = 64
_MANY_ROWS = 256
_MOST_CHOICES = 16
# These keep finite states finite, so that zero times their result is zero.
_TAME = {"add", "sub", "mul", "neg", "max", "min", "convert_element_type", "broadcast_in_dim"}


def _switches(equation: JaxprEqn) -> list[Any]:
    """The operands whose value can make the result ignore the others."""
    return {"select_n": equation.invars[:1], "mul": equation.invars}.get(
        equation.primitive.name, []
    )


def _forgetful(table: Tabulation, owner: Any) -> Bool[np.ndarray, " choices"]:
    program, choices = table.flat, table.grid.shape[0]
    switches = [
        v
        for equation in program.equations
        for v in _switches(equation)
        if table.sources(v) == {0} and 1 in table.axes_of(equation.outvars)
    ]
    if not switches:
        return np.zeros(choices, bool)
    found = constant_folding.right_now(lambda: table.known(switches), owner, table.key(switches))
    settings = {v: x.reshape(choices, -1) for v, x in zip(switches, found, strict=True)}
    reads: dict[Any, Any] = {v: np.full(choices, 1 in table.axes_of([v])) for v in program.inputs}
    wild: set[Any] = set()

    def of(atom: Any) -> np.ndarray:
        return np.zeros(choices, bool) | (not isinstance(atom, Literal) and reads.get(atom, False))

    for equation in program.equations:
        name, operands = equation.primitive.name, list(map(of, equation.invars))
        result = np.any([np.zeros(choices, bool), *operands], axis=0)
        variables = [v for v in equation.invars if not isinstance(v, Literal)]
        tame = name in _TAME and wild.isdisjoint(variables)
        for switch in (v for v in _switches(equation) if v in variables and v in settings):
            if name == "select_n":
                cases = np.array(operands[1:]).T
                result = np.take_along_axis(cases, settings[switch].astype(int), 1).any(axis=1)
            elif tame:
                result &= settings[switch].any(axis=1)
        reads.update(dict.fromkeys(equation.outvars, result))
        if result.any() and not tame:
            wild.update(filter(programs.is_float, equation.outvars))
    return ~np.any(list(map(of, program.outputs)), axis=0)


def without_renewals(table: Tabulation, owner: Any) -> Distinct | None:
    """For a table by choice and listed state: all states for some choices, one for the others."""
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
