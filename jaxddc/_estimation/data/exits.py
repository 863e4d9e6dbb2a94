"""The choices and states at which a panel's rows end, so that its later rows are of survivors."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxddc._estimation.data.attendance import NOTICEABLE, Attendance, Mask, association
from jaxddc._estimation.data.attrition import rates_by_choice
from jaxddc._estimation.data.rows import Columns
from jaxddc._estimation.data.successors import NOWHERE, Successors
from jaxddc._model.model import Model
from jaxddc._model.states import Discrete
from jaxddc._support.trees import Record

Tables = dict[str, Float[np.ndarray, " values"]]


def _product(tables: Tables, state: Any, choice: Any) -> Any:
    row = {**state, "choice": choice}
    return math.prod(table[row[name]] for name, table in tables.items())


class Exits(Record):
    """The chances that a row is `recorded`, and of `staying` in the panel after it.

    Each is a product of tables, for the choice and for some discrete states.
    """

    recorded: Tables
    staying: Tables

    def records(self, state: Any, choice: Any) -> Any:
        return _product(self.recorded, state, choice)

    def stays(self, state: Any, choice: Any) -> Any:
        return _product(self.staying, state, choice)

    def of_stayers(self) -> "Exits":
        """As if a row were recorded only for those who stay after it."""
        return Exits({n: x * self.staying[n] for n, x in self.recorded.items()}, self.staying)

    def with_rates(self, by_choice: Float[np.ndarray, " choices"]) -> "Exits":
        return Exits(self.recorded, self.staying | {"choice": self.staying["choice"] * by_choice})


class Leaving(NamedTuple):
    """How individuals leave the panel; `exits` is None if they do so only at random.

    `staying` is each row's chance under `exits`, and zero where there is no row. The `plain` rows
    are those that the panel could have followed, and whose move cannot end it. `has_rates` says
    whether some of the chances were estimated from those.
    """

    attendance: Attendance
    exits: Exits | None
    staying: Float[np.ndarray, "individuals periods"]
    plain: Mask
    has_rates: bool


def _final_choices(attendance: Attendance, count: int) -> Bool[np.ndarray, " choices"]:
    """Those after which nobody is ever seen again."""
    made, followed = (
        np.bincount(attendance.choices[rows], minlength=count) > 0
        for rows in (attendance.could_go_on, attendance.present & attendance.is_followed)
    )
    return made & ~followed & followed.any()


def _values_left(values: np.ndarray, present: Mask, size: int) -> Bool[np.ndarray, " values"]:
    """Those that some individual is seen to move away from."""
    own, individuals = values[present], present.nonzero()[0]
    moves = (np.diff(own) != 0) & (np.diff(individuals) == 0)
    return np.bincount(own[:-1][moves], minlength=size) > 0


class _Endings(NamedTuple):
    """What one state has to do with the end of the rows. The first two are tables of `Exits`."""

    recorded: Bool[np.ndarray, " values"]
    staying: Bool[np.ndarray, " values"]
    unrecorded_choices: Bool[np.ndarray, " choices"]
    may_vanish: Bool[np.ndarray, " rows"]


def _endings(
    successors: Successors, attendance: Attendance, columns: Columns, rows: Mask
) -> _Endings | None:
    """Among the `rows` that could have been followed. None if the state ends none of them."""
    model, name = successors.model, successors.name
    values, size = columns[name], model.states[name].n  # type: ignore[union-attr]
    seen = np.bincount(values[attendance.present], minlength=size) > 0
    if (left := _values_left(values, attendance.present, size)).all():
        return None
    own = {n: x[rows] for n, x in columns.items()} | {"choice": attendance.choices[rows]}
    if not np.any(closed := successors.closed(own, seen, left)):
        return None
    ends, is_last = successors.of(own), ~attendance.is_followed[rows]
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
        after = successors.of(
            {n: x[is_last] for n, x in own.items()} | {"choice": np.full(is_last.sum(), choice)}
        )
        unrecorded[choice] = (after != NOWHERE).any() and closed.unseen[
            after[after != NOWHERE]
        ].all()
    if not (hidden.any() or final.any() or unrecorded.any()):
        return None
    return _Endings(~hidden, ~(hidden | final), unrecorded, enter(hidden))


def find_leaving(model: Model, theta: PyTree, attendance: Attendance, columns: Columns) -> Leaving:
    """Finds the choices that nobody is seen after, and the absorbing states that end the rows.

    `columns` holds the states and covariates by individual and period. `theta` shows only which
    moves are possible.
    """
    count = len(model.choices)
    rows = attendance.could_go_on & ~_final_choices(attendance, count)[attendance.choices]
    recorded, staying = {"choice": np.ones(count)}, {"choice": np.ones(count)}
    may_vanish, is_gappy = np.zeros_like(rows), (rows & ~attendance.has_next).any()
    for name in [n for n, kind in model.states.items() if is_gappy and isinstance(kind, Discrete)]:
        if found := _endings(Successors(model, theta, name), attendance, columns, rows):
            recorded[name], staying[name] = 1.0 * found.recorded, 1.0 * found.staying
            recorded["choice"] *= ~found.unrecorded_choices
            may_vanish[rows] |= found.may_vanish
    kept = attendance.present & (_product(recorded, columns, attendance.choices) > 0)
    attendance = dataclasses.replace(attendance, present=kept)
    staying["choice"] = recorded["choice"] * ~_final_choices(attendance, count)

    exits = Exits(recorded, staying)
    plain = attendance.could_go_on & (exits.stays(columns, attendance.choices) > 0) & ~may_vanish
    first = (np.broadcast_to(x[:, None], kept.shape) for x in attendance.initial.values())
    rates = (
        rates_by_choice(attendance, plain, count, [*columns.values(), *first]) if is_gappy else None
    )
    exits = exits if rates is None else exits.with_rates(rates)
    at_random = all((table == 1).all() for table in exits.staying.values())
    chances = kept * exits.stays(columns, attendance.choices)
    return Leaving(attendance, None if at_random else exits, chances, plain, rates is not None)
