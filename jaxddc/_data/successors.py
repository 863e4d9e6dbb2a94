"""The values that the model lets a discrete state take next, and those that it never leaves."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from jaxddc._data.rows import Columns
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.trees import compiled
from jaxddc._model import calls
from jaxddc._model.composite import dimension
from jaxddc._model.conditioning import situated
from jaxddc._model.model import Model, domains
from jaxddc._model.states import State, admit
from jaxddc._numerics.distinct import distinct
from jaxddc._numerics.padding import pad

NOWHERE = -1
_ROWS_AT_ONCE, _NODES = 2048, 32
# A value is tried beside the other states of so many rows, or of fewer if the values are many.
_MOST_TRIALS, _FEWEST_TRIALS, _TRIALS_IN_ALL = 64, 4, 2**14


def _is_open(model: Model, theta: PyTree, state: State, choice: Array) -> Bool[Array, ""]:
    is_open = calls.available(model, theta, state)
    if model.controls:  # The utility then closes values of the controls, and not the choice.
        return is_open[choice]
    for names, law in calls.shocks(model, theta, state).items():
        state = {**state, **calls.by_name(names, law.quadrature(1)[0][0], 0, scalar=False)}
    return (is_open & (calls.utility(model, theta, state) != -jnp.inf))[choice]


@compiled
def _next_values(model: Model, theta: PyTree, name: str, rows: State) -> Int[Array, "rows nodes"]:
    def of_row(row: State) -> Array:
        own, choice = situated(theta, {n: row[n] for n in model.covariates}), row["choice"]
        state = {n: row[n] for n in domains(model)}
        origin = calls.example_origin(model) | state
        factors = calls.transition(model, own, origin, choice)
        key, law = next(item for item in factors.items() if name in item[0])
        nodes, weights = law.quadrature(max(2, round(_NODES ** (1 / max(dimension(law), 1)))))
        values, valid = admit(model.states[name], calls.by_name(key, nodes, 1, scalar=True)[name])
        possible = valid & (weights > 0) & _is_open(model, own, state, choice)
        return jnp.where(possible, values, NOWHERE).astype(jnp.int32)

    return map_rows(of_row, dict(rows))


class Closed(NamedTuple):
    """The `unseen` values that lead to no seen one, and the seen values that are `absorbing`."""

    unseen: Bool[np.ndarray, " values"]
    absorbing: Bool[np.ndarray, " values"]


@dataclasses.dataclass(frozen=True)
class Successors:
    """Of the state `name`. Rows hold the states, any covariates and a "choice"."""

    model: Model
    theta: PyTree
    name: str

    def of(self, rows: Columns) -> Int[np.ndarray, "rows nodes"]:
        """`NOWHERE` fills the rows, and is all that a closed choice has."""
        examples, kinds = distinct(rows.values())
        padded = pad(examples, len(examples) + -len(examples) % _ROWS_AT_ONCE)
        found = [
            _next_values(self.model, self.theta, self.name, {n: x[some] for n, x in rows.items()})
            for some in padded.reshape(-1, _ROWS_AT_ONCE)
        ]
        return np.concatenate(jax.device_get(found))[kinds]

    def closed(
        self, rows: Columns, seen: Bool[np.ndarray, " values"], left: Bool[np.ndarray, " values"]
    ) -> Closed:
        """Each value that nobody has `left` is put into some rows, under every choice."""
        values, count = np.flatnonzero(~left), len(rows["choice"])
        trials = np.clip(_TRIALS_IN_ALL // len(values), _FEWEST_TRIALS, _MOST_TRIALS)
        some = np.random.default_rng(0).permutation(count)[:trials]
        grid = np.meshgrid(values, some, np.arange(len(self.model.choices)))
        start, row, choice = (axis.ravel() for axis in grid)
        ends = self.of({n: x[row] for n, x in rows.items()} | {self.name: start, "choice": choice})
        moves = (ends != NOWHERE) & (ends != start[:, None])
        origins, ends = start[moves.nonzero()[0]], ends[moves]
        returns = seen.copy()
        while (found := returns[ends] & ~returns[origins]).any():
            returns[origins[found]] = True
        return Closed(~returns, seen & ~left & ~np.isin(np.arange(len(seen)), origins))
