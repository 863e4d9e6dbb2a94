"""Reads observed choices as indices: from names, numbers, or one indicator column for each.

Choices may themselves be named by numbers, such as "0", "20" and "40" hours of work. A number in
the data may then be a name or an index, and the column as a whole decides which.
"""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxddc._data.column import Column
from jaxddc._data.text import fold, is_blank, is_unseen, to_number
from jaxddc._errors import DataError, suggestion
from jaxddc._jax.trees import is_traced
from jaxddc._model.categories import ordered_categorical
from jaxddc._model.states import Discrete, misfits, without_rounding_error

CHOICE_INDEX = "choice_index"
"""A simulation's copy of its choices, which shows that they are indices and not names."""

_NUMERAL = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")


def named_numbers(names: Sequence[str]) -> Float[np.ndarray, " names"]:
    """Returns the number that each name spells, or NaN."""
    spellings = (name.replace("\N{MINUS SIGN}", "-") for name in names)
    return np.array([float(x) if _NUMERAL.fullmatch(x) else np.nan for x in spellings])


def names_resemble_indices(names: Sequence[str]) -> bool:
    """Returns whether a choice is named by another's index, as the first of "1" and "2" is."""
    numbers, indices = named_numbers(names), np.arange(len(names))
    return bool((np.isin(numbers, indices) & (numbers != indices)).any())


MISSING = -1
"""The index of a choice that was not seen."""


def _index_of(label: Any, names: Sequence[str]) -> int | None:
    """Returns the choice that a text names, whatever its case, and as "20.0" names "20"."""
    if label in names:
        return names.index(label)
    alike = [index for index, name in enumerate(names) if fold(name) == fold(label)]
    alike = alike or np.flatnonzero(named_numbers(names) == named_numbers([fold(label)])).tolist()
    return alike[0] if len(alike) == 1 else None


def indices_of_numbers(
    values: Float[Array | np.ndarray, "..."],
    names: Sequence[str],
    counts: Bool[ArrayLike, "..."] = True,
    simulated: ArrayLike | None = None,
) -> Float[Array | np.ndarray, "..."]:
    """Returns numbers as the indices of choices. It works under a transformation too.

    If every number that `counts` is the name of a choice, they are read as names. Otherwise they
    are indices already, and are returned unchecked. `simulated` holds the indices that a simulation
    recorded, which settle the reading where both fit. NaN stays NaN.
    """
    numbers = named_numbers(names)
    if np.isnan(numbers).all():
        return values
    xp: Any = jnp if is_traced((values, counts, simulated)) else np
    values = xp.asarray(values)
    values = values if values.dtype.kind == "f" else values.astype(float)
    numbers = numbers.astype(values.dtype).reshape((1,) * values.ndim + (-1,))
    tolerance = np.minimum(4 * np.finfo(values.dtype).eps * np.abs(numbers), 0.01)
    matches = xp.abs(values[..., None] - numbers) <= tolerance
    named = xp.where(matches.sum(axis=-1) == 1, matches.argmax(axis=-1), np.nan)
    counts = counts & ~xp.isnan(values)
    are_names = ~(counts & xp.isnan(named)).any()
    if simulated is not None:
        are_names &= (counts & (named == simulated)).sum() >= (counts & (values == simulated)).sum()
    return xp.where(are_names, named, values)


def indices_of(labels: list[Any], names: Sequence[str]) -> Float[np.ndarray, " labels"]:
    """Returns distinct labels as indices, with NaN for one that is neither a name nor a number."""
    named = [_index_of(x if isinstance(x, bytes) else str(x), names) for x in labels]
    indices, numbers = np.array(named, float), np.array([to_number(x) for x in labels], float)
    if np.isnan(numbers[np.isnan(indices)]).all():
        return indices
    # "1" must not be a name in one row and an index in another.
    own = named_numbers(names)
    are_indices_too = (own == np.arange(len(names)))[~np.isnan(own)].all()
    is_text = np.array([isinstance(label, str | bytes) for label in labels])
    if are_indices_too:
        return np.where(np.isnan(indices), numbers, indices)
    if (is_text & ~np.isnan(indices)).any():
        return indices
    return np.asarray(indices_of_numbers(numbers, names))


def _from_numbers(column: Column, names: Sequence[str], simulated: Column | None) -> np.ndarray:
    values = column.numbers(allow_missing=True)
    recorded = None if simulated is None else simulated.numbers_if_any()
    return np.asarray(indices_of_numbers(values, names, simulated=recorded))


def _from_labels(column: Column, names: Sequence[str]) -> np.ndarray:
    """Returns a column of labels as indices, with NaN where the choice was not seen."""
    codes, distinct = column.factorize()
    labels = distinct.tolist()
    indices = indices_of(labels, names)
    unknown = np.isnan(indices) & ~np.array([is_unseen(label) for label in labels], bool)
    if unknown.any() and (ordered := ordered_categorical(column.values)) is not None:
        # Labels of the data's own, such as Stata's, stand for their places.
        named = [_index_of(str(label), names) for label in ordered.categories]
        if len(named) == len(names) and all(i in (None, place) for place, i in enumerate(named)):
            return np.where(ordered.codes < 0, np.nan, ordered.codes)
    if (wrong := np.append(unknown, False)[codes]).any():
        advice = suggestion(column.at(int(wrong.argmax())), names).removesuffix(".")
        raise column.error(wrong, f"that is none of the model's choices; {advice}")
    return np.append(indices, np.nan)[codes]


def _holds_numbers(column: Column) -> bool:
    if column.values.dtype.kind in "biuf":
        return True
    labels = column.factorize()[1].tolist()
    return all(not isinstance(x, str | bytes) and to_number(x) is not None for x in labels)


def _marks_the_first(column: Column, names: Sequence[str]) -> bool:
    """Returns whether a column is named for the first of two choices, and so has 1 for it."""
    if len(names) != 2 or _index_of(column.name, names) != 0:
        return False
    return all(_index_of(str(label), names) is None for label in column.factorize()[1])


def _from_one(column: Column, names: Sequence[str], simulated: Column | None) -> np.ndarray:
    """Returns the choices that one column holds, and refuses any that the model lacks."""
    if column.values.dtype.kind == "b" and {*map(to_number, names)} >= {0, 1}:
        found = _from_labels(column, [str(to_number(name) == 1) for name in names])
    elif _holds_numbers(column):
        found = _from_numbers(column, names, simulated)
    else:
        found = _from_labels(column, names)
    domain, is_seen = Discrete(len(names)), ~np.isnan(found)
    indices = without_rounding_error(domain, found)
    if (wrong := misfits(domain, indices) & is_seen).any():
        rule = f"choices are coded 0 to {len(names) - 1}, or by the names {list(names)}"
        if not np.isnan(numbers := named_numbers(names)).all():
            strangers = is_seen & ~np.isin(indices, numbers.astype(indices.dtype))
            wrong = next(x for x in (wrong & strangers, strangers, wrong) if x.any())
            rule += ", in one way throughout"
        elif np.nanmin(indices) >= 1 and np.nanmax(indices) == len(names):
            rule += f". These seem to run from 1 to {len(names)}: subtract 1"
        elif indices[wrong.argmax()] < 0:
            rule += ". Make a choice that was not seen NaN"
        raise column.error(wrong, rule)
    for index, name in enumerate(names):
        if is_blank(name) and not is_seen.all() and index not in indices:
            raise column.error(
                ~is_seen,
                f"the choice {name!r} never occurs, and a file's reader may have taken it for a "
                "missing value. Read the file with keep_default_na=False, or rename the choice",
            )
    indices = 1 - indices if _marks_the_first(column, names) else indices
    return np.where(is_seen, indices, MISSING).astype(int)


def _named_by(column: str, names: Sequence[str]) -> int | None:
    """Returns the choice that a column is named for, as "choice_keep" or "KeepDummy" is."""
    breaks = list(re.finditer(r"[_.= ]|(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d)", column))
    starts, ends = [0, *(x.end() for x in breaks)], [len(column), *(x.start() for x in breaks)]
    spans = sorted(itertools.product(starts, ends), key=lambda at: (at[1] < ends[0], at[0] - at[1]))
    found = [_index_of(column[start:end], names) for start, end in spans]
    if len(names) == 2:
        found.append({"false": 0, "true": 1}.get(column[starts[-1] :].lower()))
    return next((index for index in found if index is not None), None)


def _indicated(columns: list[str], names: Sequence[str]) -> list[int]:
    """Returns the choice that each column stands for: by its name, its number, or its place."""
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
    """Returns the choices from several columns, of which exactly one holds 1 in each row."""
    labels, marks = [column.name for column in columns], []
    for column in columns:
        marks.append(without_rounding_error(Discrete(2), column.numbers(allow_missing=True)))
        if (wrong := misfits(Discrete(2), marks[-1]) & ~np.isnan(marks[-1])).any():
            raise column.error(wrong, "of several columns of choices, each must hold 0 or 1")
    indicated, totals = _indicated(labels, names), np.nansum(marks, axis=0)
    is_seen = ~np.isnan(marks).all(axis=0)
    if (wrong := (totals != 1) & is_seen).any():
        row = int(wrong.argmax())
        absent = [name for index, name in enumerate(names) if index not in indicated]
        advice = " If the choice was not seen, make all of them NaN."
        advice = f" Add a column for each of {absent}." if absent else advice
        raise DataError(
            f"In {columns[0].row(row)} ({wrong.sum():,} such rows), "
            f"{totals[row]:g} of the columns {labels} hold 1, but exactly one must."
            + advice
            * (not totals[row])
        )
    return np.where(is_seen, np.array(indicated)[np.equal(marks, 1).argmax(axis=0)], MISSING)


def read_choices(
    columns: list[Column], names: Sequence[str], simulated: Column | None = None
) -> Int[np.ndarray, " rows"]:
    """Returns each row's choice, or `MISSING`. `simulated` is as for `indices_of_numbers`."""
    first, *others = columns
    found = _from_indicators(columns, names) if others else _from_one(first, names, simulated)
    if (unseen := found == MISSING).all():
        raise first.error(unseen, "no choice is seen in any row")
    return found
