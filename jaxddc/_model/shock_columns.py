"""Shocks as columns of numbers: one for a scalar, and `name[0]`, `name[1]` for an array."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxddc._errors import DataError, ModelError
from jaxddc._model import calls
from jaxddc._model.analysis import traits
from jaxddc._model.model import Model
from jaxddc._model.seen_shocks import Seen

Shapes = Mapping[str, jax.ShapeDtypeStruct]


def shock_shapes(model: Model, theta: PyTree) -> Shapes:
    """Returns the shape and type of one draw of each shock."""
    return {} if model.shocks is None else traits(model, theta).draws


def column_names_of(name: str, shape: tuple[int, ...]) -> list[str]:
    """Returns the names of the columns that hold a shock of this shape."""
    return [name + (str(list(index)) if index else "") for index in np.ndindex(shape)]


def shock_columns(shapes: Shapes, given: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the shocks among some arrays, by column.

    A shock that is an array may also be given whole, with its own axes last.
    """
    columns: dict[str, Any] = {}
    for name, draw in shapes.items():
        names = column_names_of(name, draw.shape)
        columns |= {column: given[column] for column in names if column in given}
        if not (draw.shape and name in given):
            continue
        if twice := [column for column in names if column in given]:
            raise DataError(f"The shock {name!r} is given both whole and as {twice[0]!r}.")
        if (shape := jnp.shape(given[name]))[-draw.ndim :] != draw.shape:
            raise DataError(
                f"The shock {name!r} has the shape {draw.shape}, so its values must end in those "
                f"axes, not have the shape {shape}. Or give the columns {names[0]!r} and so on."
            )
        entries = (given[name][(..., *index)] for index in np.ndindex(draw.shape))
        columns |= dict(zip(names, entries, strict=True))
    return columns


def _is_index(model: Model, theta: PyTree, shapes: Shapes, name: str) -> bool:
    """Returns whether the model's functions need a shock as an integer. Others take any value."""

    def use(shocks: dict[str, Array]) -> PyTree:
        state, choice = calls.example_origin(model) | shocks, jnp.zeros((), int)
        bounds = [calls.control_bounds(model, c, theta, state, choice) for c in model.controls]
        return calls.call_at("utility", model.utility, theta, state), bounds

    if not jnp.issubdtype(shapes[name].dtype, jnp.integer):
        return False
    try:
        jax.eval_shape(use, {**shapes, name: shapes[name].update(dtype=jnp.result_type(float))})
    except (ModelError, TypeError, IndexError, ValueError):
        return True
    return False


def seen_in(
    model: Model, theta: PyTree, columns: Mapping[str, Array], all_seen: bool
) -> tuple[Seen, Bool[Array, " rows"]]:
    """Returns the shocks in some equally long columns, and the rows whose values are legitimate.

    NaN marks a value that is not seen, unless `all_seen` promises that there is none.
    """
    shapes, count = shock_shapes(model, theta), len(next(iter(columns.values())))
    values, known, valid = {}, {}, jnp.ones(count, bool)
    for name, draw in shapes.items():
        names = column_names_of(name, draw.shape)
        if columns.keys().isdisjoint(names):
            continue
        all_seen &= columns.keys() >= set(names)
        absent = jnp.full(count, jnp.nan)
        x = jnp.stack([jnp.asarray(columns.get(each, absent), float) for each in names], axis=1)
        is_index = _is_index(model, theta, shapes, name)
        usable = jnp.isfinite(x) & ((x == jnp.floor(x)) | (not is_index))
        valid &= (usable | jnp.isnan(x)).all(axis=1)
        x = jnp.where(usable, x, 0).astype(int if is_index else float)
        values[name], known[name] = (each.reshape(count, *draw.shape) for each in (x, usable))
    return Seen(values, None if all_seen else known), valid
