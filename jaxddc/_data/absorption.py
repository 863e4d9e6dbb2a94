"""Finds whether a panel's rows end at, or just before, a state that the model never leaves.

Panels often stop recording people who have died or firms that have closed. The later rows are then
of survivors, and so must be the model's moments. `NextValues` asks the model which values of a
discrete state are absorbing, and `endings` asks the data whether the rows stop at them.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from jaxddc._data.attendance import NOTICEABLE, Attendance, Mask, association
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
    """Returns whether a choice is available and, at central shocks, has a utility above -inf."""
    is_open = calls.available(model, theta, state)
    if model.controls:  # The utility then closes values of the controls, and not the choice.
        return is_open[choice]
    for names, law in calls.shocks(model, theta, state).items():
        state = {**state, **calls.by_name(names, law.quadrature(1)[0][0], 0, scalar=False)}
    return (is_open & (calls.utility(model, theta, state) != -jnp.inf))[choice]


@compiled
def _values_reached(
    model: Model, theta: PyTree, name: str, rows: State
) -> Int[Array, "rows nodes"]:
    """Returns the values that a state can take next from each row, padded with `NOWHERE`."""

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
    """The values of a state that are not left for a value that the data show.

    An `unseen` value is in no row, and leads to no value that is. An `absorbing` value is in some
    rows, and leads only to itself.
    """

    unseen: Bool[np.ndarray, " values"]
    absorbing: Bool[np.ndarray, " values"]


@dataclasses.dataclass(frozen=True)
class NextValues:
    """The values that a model lets the discrete state `name` take in the next period.

    The rows that it is asked about hold the states, any covariates and a "choice".
    """

    model: Model
    theta: PyTree
    name: str

    def of(self, rows: Columns) -> Int[np.ndarray, "rows nodes"]:
        """Returns each row's next values, padded with `NOWHERE`. A closed choice has none."""
        examples, kinds = distinct(rows.values())
        padded = pad(examples, len(examples) + -len(examples) % _ROWS_AT_ONCE)
        found = [
            _values_reached(
                self.model, self.theta, self.name, {n: x[some] for n, x in rows.items()}
            )
            for some in padded.reshape(-1, _ROWS_AT_ONCE)
        ]
        return np.concatenate(jax.device_get(found))[kinds]

    def closed(
        self, rows: Columns, seen: Bool[np.ndarray, " values"], left: Bool[np.ndarray, " values"]
    ) -> Closed:
        """Returns the closed values, among those that nobody in the data has `left`.

        Each such value is put into a sample of the rows, and its next values are found under every
        choice.
        """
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


def _values_left(values: np.ndarray, present: Mask, size: int) -> Bool[np.ndarray, " values"]:
    """Returns which values of a state some individual is seen to move away from."""
    own, individuals = values[present], present.nonzero()[0]
    moves = (np.diff(own) != 0) & (np.diff(individuals) == 0)
    return np.bincount(own[:-1][moves], minlength=size) > 0


class Endings(NamedTuple):
    """How one discrete state bears on where individuals' rows end.

    By value, `recorded` says whether rows with it are kept, and `staying` whether a row can follow
    one with it. A choice is among the `unrecorded_choices` if no row has it and it leads only to
    unseen values. A row `may_vanish` if its next move can end on a value that is not recorded.
    """

    recorded: Bool[np.ndarray, " values"]
    staying: Bool[np.ndarray, " values"]
    unrecorded_choices: Bool[np.ndarray, " choices"]
    may_vanish: Bool[np.ndarray, " rows"]


def endings(
    next_values: NextValues, size: int, attendance: Attendance, columns: Columns, rows: Mask
) -> Endings | None:
    """Returns how a state ends some of the `rows` that could have been followed, or else None.

    For each absorbing value, a test of association tells whether the rows stop on entering it, or
    after one row in it.
    """
    model, name = next_values.model, next_values.name
    values = columns[name]
    seen = np.bincount(values[attendance.present], minlength=size) > 0
    if (left := _values_left(values, attendance.present, size)).all():
        return None
    own = {n: x[rows] for n, x in columns.items()} | {"choice": attendance.choices[rows]}
    if not np.any(closed := next_values.closed(own, seen, left)):
        return None
    ends, is_last = next_values.of(own), ~attendance.is_followed[rows]
    has_next, strata = attendance.has_next[rows], attendance.strata()[rows]

    def enter(targets: np.ndarray) -> Bool[np.ndarray, " rows"]:
        return (targets[ends] & (ends != NOWHERE)).any(axis=1) & ~targets[own[name]]

    # Values that are never seen count only if somebody may have left the panel by way of them.
    hidden = closed.unseen & (enter(closed.unseen) & is_last).any()
    final = np.zeros(size, bool)
    for value in np.flatnonzero(closed.absorbing):
        inside, entering = own[name] == value, enter(np.arange(size) == value)
        if not entering.any():
            continue
        on_entering, once_inside = (
            association(x[among], has_next[among], strata[among]) > NOTICEABLE
            for x, among in ((entering, ~inside), (inside, ~entering))
        )
        final[value] = once_inside and not on_entering and is_last[inside].all()
        # If only some rows in that state were kept, leaving all of them out is always right.
        hidden[value] = (on_entering or once_inside) and not final[value]

    made = np.bincount(attendance.choices[attendance.present], minlength=len(model.choices)) > 0
    unrecorded = np.zeros(len(made), bool)
    for choice in np.flatnonzero(~made & is_last.any()):
        after = next_values.of(
            {n: x[is_last] for n, x in own.items()} | {"choice": np.full(is_last.sum(), choice)}
        )
        after = after[after != NOWHERE]
        unrecorded[choice] = len(after) and closed.unseen[after].all()
    if not (hidden.any() or final.any() or unrecorded.any()):
        return None
    return Endings(~hidden, ~(hidden | final), unrecorded, enter(hidden))
