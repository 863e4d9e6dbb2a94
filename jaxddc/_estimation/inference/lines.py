"""The lines of a table of estimates."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import PyTree

from jaxddc._accuracy.uncertainty import critical_value
from jaxddc._estimation.inference.tables import Number
from jaxddc._estimation.optimisation.parameters import entry_labels, numeric_leaves
from jaxddc._jax.trees import as_parameters, is_pandas

T = TypeVar("T")

HEADER = ("Parameter", "Estimate", "Std. error", "z", "p-value", "95% lower", "95% upper")
# A table lists an array's fixed entries only if there are no more than this.
_MOST_FIXED_SHOWN = 10


class Row(NamedTuple):
    parameter: str
    estimate: float
    standard_error: float
    z: float
    p_value: float
    lower: float
    upper: float
    fixed: bool


def _row(label: str, estimate: float, error: float | None, critical: float) -> Row:
    if error is None:
        return Row(label, estimate, 0.0, math.nan, math.nan, estimate, estimate, True)
    z, margin = estimate / error if error else math.nan, critical * error
    p_value = math.erfc(abs(z) / math.sqrt(2))
    return Row(label, estimate, error, z, p_value, estimate - margin, estimate + margin, False)


def shown_estimate(row: Row) -> str:
    return Number("" if row.fixed and math.isnan(row.estimate) else f"{row.estimate:.6g}")


def missing_error(row: Row) -> str | None:
    """What a table says in place of a standard error, if there is none."""
    return "fixed" if row.fixed else "see note" if math.isnan(row.standard_error) else None


def cells(row: Row) -> list[str]:
    if instead := missing_error(row):
        return [row.parameter, shown_estimate(row), instead, "", "", "", ""]
    formats = ".6g", ".2f", ".3f", ".5g", ".5g"
    return [row.parameter, shown_estimate(row), *map(Number, map(format, row[2:7], formats))]


def in_users_order(items: Iterable[T], theta: PyTree, label: Callable[[T], str]) -> list[T]:
    """Sorts by the keys of a dict or a Series, which JAX would put in alphabetical order."""
    keys = theta.keys() if isinstance(theta, dict) or is_pandas(theta, "Series") else ()
    places = {str(key): place for place, key in enumerate(keys)}

    def place(item: T) -> int:
        name = label(item)
        heads = [name, *(name[: mark.start()] for mark in re.finditer(r"[.\[]", name))]
        return next((places[head] for head in sorted(heads, reverse=True) if head in places), 0)

    return sorted(items, key=place)


def rows_of(
    theta: PyTree,
    free: Mapping[int, Sequence[int]],
    estimates: Mapping[str, float],
    errors: Mapping[str, float],
    level: float,
    brief: bool,
) -> list[Row]:
    """If `brief`, the many fixed entries of a large array are one row, with no value."""
    critical, rows = critical_value(level), []
    for leaf, (name, array) in numeric_leaves(as_parameters(theta)).items():
        fixed = array.size - len(free.get(leaf, ()))
        if brief and fixed > _MOST_FIXED_SHOWN:
            own = [label for label in estimates if label.startswith(name + "[")]
            rows += [_row(label, estimates[label], errors[label], critical) for label in own]
            label = f"{name}[{fixed:,} {'other ' if own else ''}entries]"
            rows.append(_row(label, math.nan, None, critical))
        else:
            entries = zip(entry_labels(name, array.shape), np.ravel(array), strict=True)
            rows += [_row(label, float(x), errors.get(label), critical) for label, x in entries]
    return in_users_order(rows, theta, lambda row: row.parameter)
