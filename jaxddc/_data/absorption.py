"""Whether a panel's rows end at, or just before, a state that the model never leaves."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxddc._data.attendance import NOTICEABLE, Attendance, Mask, association
from jaxddc._data.rows import Columns
from jaxddc._data.successors import NOWHERE, Successors


def _values_left(values: np.ndarray, present: Mask, size: int) -> Bool[np.ndarray, " values"]:
    """Those that some individual is seen to move away from."""
    own, individuals = values[present], present.nonzero()[0]
    moves = (np.diff(own) != 0) & (np.diff(individuals) == 0)
    return np.bincount(own[:-1][moves], minlength=size) > 0


class Endings(NamedTuple):
    """What one state has to do with the end of the rows.

    Rows with some values are not `recorded`, and nobody is `staying` after others. A choice that no
    row has is unrecorded if it leads to unseen values. A row `may_vanish` by its next move.
    """

    recorded: Bool[np.ndarray, " values"]
    staying: Bool[np.ndarray, " values"]
    unrecorded_choices: Bool[np.ndarray, " choices"]
    may_vanish: Bool[np.ndarray, " rows"]


def endings(
    successors: Successors, size: int, attendance: Attendance, columns: Columns, rows: Mask
) -> Endings | None:
    """Among the `rows` that could have been followed. None if the state ends none of them."""
    model, name = successors.model, successors.name
    values = columns[name]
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
        after = after[after != NOWHERE]
        unrecorded[choice] = len(after) and closed.unseen[after].all()
    if not (hidden.any() or final.any() or unrecorded.any()):
        return None
    return Endings(~hidden, ~(hidden | final), unrecorded, enter(hidden))
