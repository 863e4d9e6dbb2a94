"""Reads the data of `estimate_arrays`, which have the shape (individuals, periods).

They may be traced, so nothing here can depend on their values for a shape. `check_arrays` refuses
what it can see to be wrong, and `as_cells` returns a flag for the rest.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxddc._data.blocks import CovariateBlocks
from jaxddc._data.cells import Cells, Histories, Members, Needs
from jaxddc._data.choices import CHOICE_INDEX, MISSING, indices_of, indices_of_numbers
from jaxddc._data.column_names import FOLLOWED, SUMMED, after, known
from jaxddc._data.records import Lanes, Records
from jaxddc._data.text import clean_name, is_blank, is_unseen, to_number
from jaxddc._errors import DataError, suggestion
from jaxddc._jax.trees import is_array, is_traced
from jaxddc._model.categories import without_stata_missing
from jaxddc._model.conditioning import as_covariate
from jaxddc._model.model import Model, domains, seen_with
from jaxddc._model.states import (
    Discrete,
    admit_all,
    any_beyond_bounds,
    first_value,
    without_rounding_error,
)


def _as_array(name: str, given: Any) -> Any:
    """Returns an array, with NaN for masked entries and for Stata's missing values."""
    if isinstance(given, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(given), np.nan, given.astype(float).data)
    if is_array(given):
        return without_stata_missing(given)
    try:
        return jnp.asarray(given) if is_traced(given) else without_stata_missing(np.asarray(given))
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The rows of {name!r} differ in length. Pad them, and give the padding weight zero."
        ) from error


def _numbers(labels: list[Any]) -> np.ndarray:
    return np.array([to_number(label) for label in labels], float)


def _as_numbers(
    name: str, array: Any, rule: str = "a number", read: Callable[[list], np.ndarray] = _numbers
) -> Any:
    """Returns an array as numbers. Missing values become NaN, which a weight of zero excuses."""
    if isinstance(array, jax.Array) or array.dtype.kind in "biuf":
        return array
    import pandas as pd

    try:
        codes, distinct = pd.factorize(
            array.astype(str if array.dtype.kind in "mM" else object).ravel()
        )
    except TypeError as error:
        raise DataError(f"Each entry of {name!r} must be {rule}.") from error
    labels = distinct.tolist()
    values = read(labels)
    for code, (label, value) in enumerate(zip(labels, values, strict=True)):
        if np.isnan(value) and not (is_unseen if name == "choice" else is_blank)(label):
            place = [int(i) for i in np.unravel_index((codes == code).argmax(), array.shape)]
            raise DataError(f"{name!r} holds {label!r} at {place}, but it must be {rule}.")
    return np.append(values, np.nan)[codes].reshape(array.shape)


def check_arrays(
    model: Model,
    data: Mapping[str, ArrayLike],
    weights: ArrayLike | None,
    hidden: Collection[str],
    observed: Collection[str],
) -> tuple[dict[str, Array], Float[Array, "individuals periods"]]:
    """Returns the arrays as numbers, and the rows' weights.

    A hidden state is read only if it is `observed`.
    """
    if not hasattr(data, "items"):
        raise DataError(
            "estimate_arrays takes a dict of arrays (individuals, periods), not a "
            f"{type(data).__name__}. For a table of rows, use Panel and estimate."
        )
    arrays = {name: _as_array(name, x) for name, x in data.items() if isinstance(name, str)}
    arrays = {clean_name(n): x for n, x in arrays.items() if n != clean_name(n)} | arrays
    unread = set(hidden) - set(observed)
    numeric = [
        n for n in (*domains(model), *model.covariates, *model.measurements) if n not in unread
    ]
    required = (*numeric, "choice")
    for name in required:
        if name not in arrays:
            raise DataError(f"The data have no entry {name!r}; {suggestion(name, arrays)}")
    shape = arrays["choice"].shape
    for name in [name for name in arrays if name not in required]:
        try:
            arrays[name] = _as_numbers(name, arrays[name])
        except DataError:
            del arrays[name]  # Text, which no function could read.
    if (
        len(shape) != 2
        or any(array.shape[:2] != shape for array in arrays.values())
        or any(arrays[name].shape != shape for name in required)
    ):
        shapes = {name: array.shape for name, array in arrays.items()}
        raise DataError(
            f"The data must all have the shape (individuals, periods), not {shapes}."
            + " For a table of rows, use Panel and estimate." * (len(shape) == 1)
        )
    if 0 in shape:
        raise DataError(f"The data are empty: their shape is {shape}.")
    for name in numeric:
        arrays[name] = _as_numbers(name, arrays[name])
    for name in model.covariates:
        arrays[name] = as_covariate(arrays[name])
    counts = _check_weights(weights, shape)
    arrays["choice"] = _choice_indices(model, arrays, counts > 0)
    for name in filter(arrays.__contains__, hidden):
        values = arrays.pop(name)
        if name in observed:
            arrays[known(name)] = values.astype(float)
        elif _is_partly_missing(values, counts):
            raise DataError(
                f"The data have the hidden state {name!r} in some rows. To use those, pass "
                f"observed=[{name!r}]; otherwise drop that entry."
            )
    return arrays, counts


def _choice_indices(model: Model, arrays: Mapping[str, Any], counted: Array) -> Any:
    """Returns the choices as indices, with NaN for those that were not seen."""
    given = arrays["choice"]
    if given.dtype.kind in "OUST" and any(isinstance(x, str | bytes) for x in given.flat):
        rule = f"an index or one of {list(model.choices)}"
        return _as_numbers("choice", given, rule, lambda labels: indices_of(labels, model.choices))
    numbers = _as_numbers("choice", given)
    return indices_of_numbers(numbers, model.choices, counted, arrays.get(CHOICE_INDEX))


def _is_partly_missing(values: Any, counts: Array) -> bool:
    """Returns whether some rows that count have a value and others lack it, if that is known."""
    if is_traced((values, counts)):
        return False
    missing = np.isnan(values)[np.asarray(counts) > 0]
    return bool(missing.any() and not missing.all())


def lacks_choices(arrays: Mapping[str, Any], counts: Array) -> bool:
    """Returns whether a choice is NaN in a row that may count. Traced ones must all be there."""
    if is_traced(arrays["choice"]):
        return False
    counted = True if is_traced(counts) else np.asarray(counts) > 0
    return bool((np.isnan(arrays["choice"]) & counted).any())


def _check_weights(weights: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    """Returns a weight for each row, from one for all, for each individual or for each row."""
    if isinstance(weights, str):
        raise DataError(f"`weights` takes the weights themselves, as in data[{weights!r}].")
    array = _as_numbers("weights", _as_array("weights", 1.0 if weights is None else weights))
    if array.ndim > 2 or any(n not in (1, m) for n, m in zip(array.shape, shape, strict=False)):
        raise DataError(
            f"`weights` must have the shape {shape}, or {shape[:1]} for individuals, not "
            f"{array.shape}."
        )
    xp = jnp if is_traced(array) else np
    array = xp.asarray(array, float)
    return xp.broadcast_to(array.reshape(array.shape + (1,) * (2 - array.ndim)), shape)


def _admitted(model: Model, data: dict[str, Array], seen: Array) -> tuple[dict[str, Array], Array]:
    """Returns values that are safe to compute with, and which rows were valid as given."""
    kinds = {name: kind for name, kind in domains(model).items() if name in data}
    kinds |= {known(name): kind for name, kind in model.states.items() if known(name) in data}
    kinds["choice"] = Discrete(len(model.choices))
    optional = {name: jnp.isnan(data[name]) for name in kinds if name not in domains(model)}
    data = data | {n: jnp.where(x, first_value(kinds[n]), data[n]) for n, x in optional.items()}
    data = data | {name: without_rounding_error(kinds[name], data[name], jnp) for name in kinds}
    admitted, fine = admit_all(kinds, data)
    fine &= ~any_beyond_bounds(kinds, data)
    people = jnp.where(seen.any(axis=1), jnp.arange(len(seen)), seen.any(axis=1).argmax())
    for name in model.covariates:
        own = jnp.broadcast_to(data[name][people, seen.argmax(axis=1)[people]][:, None], seen.shape)
        admitted[name], fine = own, fine & (data[name] == own)
    for name in model.measurements:
        values = data[name].astype(float)
        applies = jnp.asarray(seen_with(model, name))[admitted["choice"]] | optional["choice"]
        admitted[name] = jnp.where(seen, values, jnp.nan)
        fine &= jnp.isnan(values) | (applies & jnp.isfinite(values))
    for name, absent in optional.items():
        admitted[name] = jnp.where(absent, MISSING if name == "choice" else jnp.nan, admitted[name])
    return data | admitted, fine


def _records(seen: Bool[Array, "individuals periods"]) -> Records:
    """Returns the filter's layout of the rows, with one lane for each individual."""
    places, first = jnp.arange(seen.size).reshape(seen.shape), seen.argmax(axis=1)
    first += places[:, 0]
    row = jax.lax.cummax(jnp.where(seen, places, first[:, None]), axis=1)
    begins = jnp.where(places == first[:, None], jnp.arange(len(seen))[:, None], -1)
    lanes = Lanes(row, jnp.where(seen, 0, jnp.maximum(places - row, 1)), begins)
    return Records(lanes, places.ravel(), first, None)


def has_gaps(weights: Float[Array, "individuals periods"]) -> Bool[Array, ""]:
    """Returns whether any individual has a row of weight zero between two rows that count."""
    return ((jnp.diff((weights > 0).astype(int), axis=1, prepend=0) > 0).sum(axis=1) > 1).any()


def _by_choice(model: Model, cells: Cells) -> tuple[Cells, Array]:
    """Returns each row once for each choice, and the table `Histories.kind` that points to them."""
    made, count = cells.columns["choice"][:, None], len(model.choices)
    possible = (made == jnp.arange(count)[None]) | (made == MISSING)
    for name in model.measurements:
        applies = jnp.asarray(seen_with(model, name))[None]
        possible &= jnp.isnan(cells.columns[name])[:, None] | applies
    columns = {**cells.columns, SUMMED: made[:, 0] == MISSING}
    columns = {name: jnp.repeat(x, count, axis=0) for name, x in columns.items()}
    columns["choice"], places = jnp.tile(jnp.arange(count), len(made)), jnp.arange(possible.size)
    blocks = cells.blocks and CovariateBlocks(places.reshape(len(cells.blocks.cells), -1), places)
    kind = jnp.where(possible, places.reshape(possible.shape), -1)
    return Cells(columns, None, jnp.ones(len(places)), cells.unit, blocks), kind


def as_cells(
    model: Model, data: dict[str, Array], weights: Float[Array, "individuals periods"], needs: Needs
) -> tuple[Cells, Bool[Array, ""]]:
    """Returns one cell for each row, and whether all the rows that count are valid."""
    shape, is_hidden = data["choice"].shape, not set(model.states) <= set(data)
    weights = jnp.asarray(weights)
    seen, places = weights > 0, jnp.arange(weights.size).reshape(shape)
    columns, fine = _admitted(model, data, seen)
    valid = (fine | (weights == 0)).all() & (weights >= 0).all()
    valid &= ~(needs.sums_gaps & has_gaps(weights))
    if needs.by_individual or is_hidden:
        valid &= ((weights == weights.max(axis=1, keepdims=True)) | ~seen).all()
    if needs.moves:
        columns |= {after(n): jnp.roll(columns[n], -1, axis=1) for n in domains(model) if n in data}
        columns[FOLLOWED] = jnp.roll(seen, -1, axis=1).at[:, -1].set(False)
    for name in (known(name) for name in needs.staying if known(name) in columns):
        own = jnp.nanmax(jnp.where(seen, columns[name], jnp.nan), axis=1, keepdims=True)
        columns[name] = jnp.where(jnp.isnan(columns[name]), own, columns[name])
    if not needs.sums_choices:
        missing = columns["choice"] == MISSING
        valid &= needs.skips_choices | ~(missing & seen).any()
        weights, columns["choice"] = jnp.where(missing, 0, weights), columns["choice"].clip(0)
    columns = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), columns)

    counts, members = weights.ravel(), None
    if needs.by_individual:
        counts = weights.max(axis=1)
        individual = jnp.where(seen, jnp.arange(shape[0])[:, None], shape[0])
        members = Members(places.ravel(), individual.ravel(), places[:, 0] + seen.argmax(axis=1))
    blocks = CovariateBlocks(places, places.ravel()) if model.covariates else None
    cells = Cells(columns, members, counts, weights.mean(), blocks)
    if not (is_hidden or needs.sums_choices):
        return cells, valid
    shared, kind = (
        _by_choice(model, cells) if needs.sums_choices else (cells, places.reshape(-1, 1))
    )
    return Histories(**vars(cells), records=_records(seen), distinct=shared, kind=kind), valid
