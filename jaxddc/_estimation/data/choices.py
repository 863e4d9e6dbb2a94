"""Observed choices as indices: from names, numbers, or one indicator column for each."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxddc._estimation.data.column import Column
from jaxddc._estimation.data.text import fold, to_number
from jaxddc._model.rounding import without_rounding_error
from jaxddc._model.states import Discrete, misfits
from jaxddc._support.errors import DataError, suggestion, warn


def _index_of(label: Any, names: Sequence[str]) -> int | None:
    if label in names:
        return names.index(label)
    alike = [index for index, name in enumerate(names) if fold(name) == fold(label)]
    return alike[0] if len(alike) == 1 else None


def indices_of(labels: list[Any], names: Sequence[str]) -> np.ndarray:
    """NaN for a label that is neither a choice's name nor a number."""
    indices = [_index_of(x, names) if isinstance(x, str | bytes) else None for x in labels]
    numbers = [to_number(label) for label in labels]
    # Where names are numerals, "1" must not be a name in one row and an index in another.
    if any(to_number(name) is not None for name in names) and any(i is not None for i in indices):
        is_counted = all(to_number(name) == index for index, name in enumerate(names))
        numbers = numbers if is_counted else [None] * len(labels)
    found = [
        number if index is None else index for index, number in zip(indices, numbers, strict=True)
    ]
    return np.array(found, float)


def _from_one(column: Column, names: Sequence[str]) -> np.ndarray:
    if column.values.dtype.kind in "biuf":
        indices = column.numbers()
    else:
        codes, labels = column.distinct()
        indices = indices_of(labels.tolist(), names)[codes]
        if (wrong := np.isnan(indices)).any():
            advice = suggestion(column.at(int(wrong.argmax())), names).removesuffix(".")
            raise column.error(wrong, f"that is none of the model's choices; {advice}")
    domain = Discrete(len(names))
    indices = without_rounding_error(domain, indices)
    if (wrong := misfits(domain, indices)).any():
        rule = f"choices are coded 0 to {len(names) - 1}, or by the names {list(names)}"
        if indices.min() >= 1 and indices.max() == len(names):
            rule += f". These seem to run from 1 to {len(names)}: subtract 1"
        raise column.error(wrong, rule)
    if len(names) == 2 and column.name == names[0] and column.values.dtype.kind in "biuf":
        warn(
            f"In the column {column.name!r}, 1 was read as the choice {names[1]!r}, whose index it "
            f"is. If it means {names[0]!r}, pass 1 minus the column; if not, rename the column."
        )
    return indices.astype(int)


def _named_by(column: str, names: Sequence[str]) -> int | None:
    """The choice that a column is called after, as "keep", "choice_keep" or "KeepDummy" is."""
    breaks = list(re.finditer(r"[_.= ]|(?<=[a-z])(?=[A-Z])", column))
    starts, ends = [0, *(x.end() for x in breaks)], [len(column), *(x.start() for x in breaks)]
    spans = sorted(itertools.product(starts, ends), key=lambda at: (at[1] < ends[0], at[0] - at[1]))
    found = [_index_of(column[start:end], names) for start, end in spans]
    if len(names) == 2:
        found.append({"false": 0, "true": 1}.get(column[starts[-1] :].lower()))
    return next((index for index in found if index is not None), None)


def _indicated(columns: list[str], names: Sequence[str]) -> list[int]:
    """The choice that each column stands for: by its name, its number, or else its place."""
    named = [_named_by(column, names) for column in columns]
    if None not in named and len(set(named)) == len(named):
        return [index for index in named if index is not None]
    if len(columns) == len(names):
        ends = [re.search(r"\d+$", column) for column in columns]
        numbers = [int(end[0]) for end in ends if end]
        if sorted(numbers) in (list(range(len(names))), list(range(1, len(names) + 1))):
            return [number - min(numbers) for number in numbers]
        if all(index in (None, place) for place, index in enumerate(named)):
            return list(range(len(names)))
    raise DataError(
        f"The columns {columns} do not match the choices {list(names)}. Name each after its "
        "choice, or give one for every choice in the model's order."
    )


def _from_indicators(columns: list[Column], names: Sequence[str]) -> np.ndarray:
    labels, marks = [column.name for column in columns], []
    for column in columns:
        marks.append(without_rounding_error(Discrete(2), column.numbers()))
        if (wrong := misfits(Discrete(2), marks[-1])).any():
            raise column.error(wrong, "of several columns of choices, each must hold 0 or 1")
    indicated, totals = _indicated(labels, names), np.sum(marks, axis=0)
    if (wrong := totals != 1).any():
        row = int(wrong.argmax())
        absent = [name for index, name in enumerate(names) if index not in indicated]
        raise DataError(
            f"In {columns[0].row(row)} ({wrong.sum():,} such rows), "
            f"{totals[row]:g} of the columns {labels} hold 1, but exactly one must."
            + f" Add a column for each of {absent}."
            * bool(absent and not totals[row])
        )
    return np.array(indicated)[np.argmax(marks, axis=0)]


def read_choices(columns: list[Column], names: Sequence[str]) -> np.ndarray:
    return _from_one(columns[0], names) if len(columns) == 1 else _from_indicators(columns, names)
