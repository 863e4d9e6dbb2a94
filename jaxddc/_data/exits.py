"""Finds the choices and states at which a panel's rows end, so that later rows are of survivors."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxddc._data.absorption import NextValues, endings
from jaxddc._data.attendance import BEYOND_CHANCE, Attendance, Mask, association
from jaxddc._data.attrition import rates_by_choice
from jaxddc._data.rows import Columns
from jaxddc._jax.trees import Record
from jaxddc._model.model import Model
from jaxddc._model.states import Discrete

Chances = dict[str, Float[np.ndarray, " values"]]

_FEWEST_ROWS = 10


def _product(tables: Chances, state: Any, choice: Any) -> Any:
    """Returns the product of each table's entry for a state and a choice."""
    row = {**state, "choice": choice}
    return math.prod(table[row[name]] for name, table in tables.items())


class Exits(Record):
    """The chances that a row is `recorded`, and of `staying` in the panel after it.

    Each is a product of tables, one for the choice d and one for each of some discrete states:

        P(s, d) = table["choice"][d] * product over k of table[k][s_k].
    """

    recorded: Chances
    staying: Chances

    def records(self, state: Any, choice: Any) -> Any:
        return _product(self.recorded, state, choice)

    def stays(self, state: Any, choice: Any) -> Any:
        return _product(self.staying, state, choice)

    def of_stayers(self) -> "Exits":
        """Returns the exits as if a row were recorded only for those who stay after it."""
        return Exits({n: x * self.staying[n] for n, x in self.recorded.items()}, self.staying)

    def with_rates(self, by_choice: Float[np.ndarray, " choices"]) -> "Exits":
        """Returns the exits with the chance of staying multiplied by a rate for each choice."""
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
    """Returns which choices are made, but after which nobody is ever seen again."""
    made, followed = (
        np.bincount(attendance.choices[rows], minlength=count) > 0
        for rows in (attendance.could_go_on, attendance.present & attendance.is_followed)
    )
    return made & ~followed & followed.any()


def _final_values(
    attendance: Attendance, values: np.ndarray, size: int, rows: Mask
) -> Bool[np.ndarray, " values"]:
    """Returns the values of a state after which nobody is ever seen again.

    A state has many values, so one counts only if chance cannot explain that.
    """
    followed = np.bincount(values[attendance.present & attendance.is_followed], minlength=size) > 0
    final = ~followed & (np.bincount(own := values[rows], minlength=size) >= _FEWEST_ROWS)
    for value in np.flatnonzero(final):
        strata = attendance.strata()[rows]
        final[value] = association(own == value, attendance.has_next[rows], strata) > BEYOND_CHANCE
    return final


def find_leaving(model: Model, theta: PyTree, attendance: Attendance, columns: Columns) -> Leaving:
    """Returns how individuals leave the panel.

    They may leave at a choice or a value that nobody is seen after, at an absorbing state whose
    rows were cut, or at rates that differ by choice. `columns` holds the states and covariates by
    individual and period. `theta` serves only to show which moves are possible.
    """
    count = len(model.choices)
    rows = attendance.could_go_on & ~_final_choices(attendance, count)[attendance.choices]
    recorded, staying = {"choice": np.ones(count)}, {"choice": np.ones(count)}
    may_vanish, is_gappy = np.zeros_like(rows), (rows & ~attendance.has_next).any()
    sizes = {name: kind.n for name, kind in model.states.items() if isinstance(kind, Discrete)}
    for name, size in sizes.items() if is_gappy else ():
        counts, goes_on = np.ones(size, bool), ~_final_values(attendance, columns[name], size, rows)
        if found := endings(NextValues(model, theta, name), size, attendance, columns, rows):
            counts, goes_on = found.recorded, goes_on & found.staying
            recorded["choice"] *= ~found.unrecorded_choices
            may_vanish[rows] |= found.may_vanish
        if not goes_on.all():
            recorded[name], staying[name] = 1.0 * counts, 1.0 * goes_on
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
