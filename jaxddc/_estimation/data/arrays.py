"""Data as arrays (individuals, periods), which may be traced."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jaxddc._estimation.data.blocks import Blocks
from jaxddc._estimation.data.cells import Cells, Following, Histories, Members, Needs
from jaxddc._estimation.data.choices import indices_of
from jaxddc._estimation.data.records import Lanes, Records
from jaxddc._estimation.data.text import clean_name, is_blank, to_number
from jaxddc._model.model import Model, domains, seen_with
from jaxddc._model.rounding import without_rounding_error
from jaxddc._model.situation import as_covariate
from jaxddc._model.states import Discrete, admit_all, any_beyond_bounds
from jaxddc._support.errors import DataError, suggestion
from jaxddc._support.trees import is_array, is_traced


def _as_array(name: str, given: Any) -> Any:
    if isinstance(given, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(given), np.nan, given.astype(float).data)
    if is_array(given):
        return given
    try:
        return jnp.asarray(given) if is_traced(given) else np.asarray(given)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The rows of {name!r} differ in length. Pad them, and give the padding weight zero."
        ) from error


def _numbers(labels: list[Any]) -> np.ndarray:
    return np.array([to_number(label) for label in labels], float)


def _as_numbers(
    name: str, array: Any, rule: str = "a number", read: Callable[[list], np.ndarray] = _numbers
) -> Any:
    """Missing values become NaN, which a weight of zero may excuse."""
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
        if np.isnan(value) and not is_blank(label):
            place = [int(i) for i in np.unravel_index((codes == code).argmax(), array.shape)]
            raise DataError(f"{name!r} holds {label!r} at {place}, but it must be {rule}.")
    return np.append(values, np.nan)[codes].reshape(array.shape)


def check_arrays(
    model: Model, data: Mapping[str, ArrayLike], hidden: Collection[str]
) -> dict[str, Array]:
    if not hasattr(data, "items"):
        raise DataError(
            "estimate_arrays takes a dict of arrays (individuals, periods), not a "
            f"{type(data).__name__}. For a table of rows, use Panel and estimate."
        )
    arrays = {name: _as_array(name, x) for name, x in data.items() if isinstance(name, str)}
    arrays = {clean_name(n): x for n, x in arrays.items() if n != clean_name(n)} | arrays
    arrays = {name: x for name, x in arrays.items() if name not in hidden}
    numeric = [
        n for n in (*domains(model), *model.covariates, *model.measurements) if n not in hidden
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
    arrays["choice"] = _as_numbers(
        "choice",
        arrays["choice"],
        f"an index or one of {list(model.choices)}",
        lambda labels: indices_of(labels, model.choices),
    )
    return arrays


def check_weights(weights: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    if isinstance(weights, str):
        raise DataError(f"`weights` takes the weights themselves, as in data[{weights!r}].")
    array = _as_numbers("weights", _as_array("weights", 1.0 if weights is None else weights))
    if array.ndim > 2 or any(n not in (1, m) for n, m in zip(array.shape, shape, strict=False)):
        raise DataError(
            f"`weights` must have the shape {shape}, or {shape[:1]} for individuals, not "
            f"{array.shape}."
        )
    return jnp.asarray(array, float)


def _admitted(model: Model, data: dict[str, Array], seen: Array) -> tuple[dict[str, Array], Array]:
    """Values that are safe to compute with, and which rows were so already."""
    kinds = {name: kind for name, kind in domains(model).items() if name in data}
    kinds["choice"] = Discrete(len(model.choices))
    data = data | {name: without_rounding_error(kinds[name], data[name], jnp) for name in kinds}
    admitted, fine = admit_all(kinds, data)
    fine &= ~any_beyond_bounds(kinds, data)
    people = jnp.where(seen.any(axis=1), jnp.arange(len(seen)), seen.any(axis=1).argmax())
    for name in model.covariates:
        own = jnp.broadcast_to(data[name][people, seen.argmax(axis=1)[people]][:, None], seen.shape)
        admitted[name], fine = own, fine & (data[name] == own)
    for name in model.measurements:
        values, applies = (
            data[name].astype(float),
            jnp.asarray(seen_with(model, name))[admitted["choice"]],
        )
        admitted[name] = jnp.where(seen, values, jnp.nan)
        fine &= jnp.isnan(values) | (applies & jnp.isfinite(values))
    return data | admitted, fine


def _records(seen: Bool[Array, "individuals periods"]) -> Records:
    """A lane for each individual."""
    places, first = jnp.arange(seen.size).reshape(seen.shape), seen.argmax(axis=1)
    first += places[:, 0]
    row = jax.lax.cummax(jnp.where(seen, places, first[:, None]), axis=1)
    begins = jnp.where(places == first[:, None], jnp.arange(len(seen))[:, None], -1)
    lanes = Lanes(row, jnp.where(seen, 0, jnp.maximum(places - row, 1)), begins)
    return Records(lanes, places.ravel(), first, None)


def has_gaps(weights: Array) -> Bool[Array, ""]:
    seen = weights > 0 if weights.ndim == 2 else jnp.ones((1, 1), bool)
    return ((jnp.diff(seen.astype(int), axis=1, prepend=0) > 0).sum(axis=1) > 1).any()


def as_cells(
    model: Model, data: dict[str, Array], weights: Array, needs: Needs
) -> tuple[Cells, Bool[Array, ""]]:
    """One cell for each row, and whether the rows that count are valid."""
    shape, is_hidden = data["choice"].shape, not set(model.states) <= set(data)
    weights = jnp.broadcast_to(weights.reshape(weights.shape + (1,) * (2 - weights.ndim)), shape)
    seen, places = weights > 0, jnp.arange(weights.size).reshape(shape)
    (columns, fine), following = _admitted(model, data, seen), None
    valid = (fine | (weights == 0)).all() & (weights >= 0).all()
    if needs.moves:
        ahead = {n: jnp.roll(columns[n], -1, axis=1) for n in domains(model) if n in data}
        following = Following(ahead, jnp.roll(seen, -1, axis=1).at[:, -1].set(False))
    columns, following = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (columns, following))

    counts, members = weights.ravel(), None
    if needs.by_individual or is_hidden:
        valid &= ((weights == weights.max(axis=1, keepdims=True)) | ~seen).all()
    if needs.by_individual:
        counts, individual = (
            weights.max(axis=1),
            jnp.where(seen, jnp.arange(shape[0])[:, None], shape[0]),
        )
        members = Members(places.ravel(), individual.ravel(), places[:, 0] + seen.argmax(axis=1))
    blocks = Blocks(places, places.ravel()) if model.covariates else None
    cells = Cells(columns, following, members, counts, weights.mean(), blocks)
    if not is_hidden:
        return cells, valid
    histories = Histories(
        **vars(cells), records=_records(seen), distinct=cells, kind=places.ravel()
    )
    return histories, valid & ~(needs.bridged & has_gaps(weights))
