"""Reads and checks the states, covariates and shocks that a user asks about.

Plain values are checked here, with errors that name them. Traced ones pass through, and a fault in
them makes the answer NaN.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxddc._api.unknown_keys import check_shock_keys, check_unknown_keys
from jaxddc._errors import DataError, suggestion, warn
from jaxddc._jax.memory import require_memory
from jaxddc._jax.trees import float_dtype, is_pandas, is_traced
from jaxddc._model.categories import ORDER_THE_LABELS, without_labels
from jaxddc._model.conditioning import as_covariate
from jaxddc._model.empirical import numbers_or_nan
from jaxddc._model.model import Model, domains
from jaxddc._model.shock_columns import Shapes, column_names_of, shock_columns
from jaxddc._model.states import (
    Continuous,
    Discrete,
    Domain,
    describe_domain,
    misfits,
    without_rounding_error,
)


def column_names(table: Any) -> list[Any]:
    """Returns the keys of a dict, or the column names of any library's table."""
    if not hasattr(table, "columns") and not hasattr(table, "keys"):
        raise DataError(
            f"Expected a dict or DataFrame of named states, not a {type(table).__name__}."
        )
    if hasattr(type(table), "column_names"):  # pyarrow, whose `columns` are the values.
        return list(table.column_names)
    return list(table.columns if hasattr(table, "columns") else table.keys())


def with_all_columns(given: Any) -> Any:
    """Returns a table with its named index levels as columns, collected if it was lazy."""
    if is_pandas(given, "DataFrame"):
        levels = [name for name in given.index.names if name and name not in given.columns]
        return given.reset_index(levels) if levels else given
    return given.collect() if hasattr(type(given), "collect") else given


def _read(name: str, domain: Domain, given: Any, clamp: bool) -> Any:
    """Returns the values of one state, and refuses any outside its domain.

    With `clamp`, a continuous value beyond a bound is only warned of, since the query moves it
    there.
    """
    if is_traced(given):
        return jax.numpy.asarray(given)
    require_memory(3 * getattr(given, "size", 0), f"Reading the state {name!r}", "Pass fewer")
    count = domain.n if isinstance(domain, Discrete) else None
    given = without_labels(given, f"The state {name!r}", count)
    try:
        values = np.asarray(given)
        values = values if values.dtype.kind == "f" else values.astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The state {name!r} must hold numbers, with none missing. {ORDER_THE_LABELS}."
        ) from error
    values = without_rounding_error(domain, values)
    wrong = misfits(domain, values)
    if wrong.any():
        message = f"The state {name!r} is {values[wrong][0]:.12g}, out of range: it must be "
        message += f"{describe_domain(domain)}."
        if not (clamp and isinstance(domain, Continuous)) or np.isnan(values).any():
            raise DataError(message)
        warn(
            f"{message} The nearest bound is used instead; widen the state's bounds to avoid that."
        )
    return values.astype(int if isinstance(domain, Discrete) else float_dtype())


def read_number(name: str, given: Any, kind: str) -> Any:
    """Returns the values of a covariate or a like trait, which must be finite."""
    if is_traced(given):
        return as_covariate(given)
    given = without_labels(given, f"The {kind} {name!r}")
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The {kind} {name!r} must hold numbers, with none missing. {ORDER_THE_LABELS}."
        ) from error
    if len(wrong := np.flatnonzero(~np.isfinite(values))):
        place = f" at position {wrong[0]}" if values.ndim else ""
        raise DataError(
            f"The {kind} {name!r} is {values.flat[wrong[0]]}{place}: it must be finite."
        )
    return as_covariate(values)


def read_covariates(model: Model, given: Any) -> dict[str, Any]:
    """Returns all of a model's covariates out of a dict or a table."""
    given = with_all_columns(given)
    present = column_names(given)
    for name in model.covariates:
        if name not in present:
            raise DataError(
                f"No value is given for the covariate {name!r}; {suggestion(name, present)}"
            )
    return {name: read_number(name, given[name], "covariate") for name in model.covariates}


def _read_shock(name: str, given: Any) -> Any:
    """Returns the values of one shock, with NaN where it is not seen."""
    if is_traced(given):
        return jax.numpy.asarray(given, float)
    require_memory(3 * getattr(given, "size", 0), f"Reading the shock {name!r}", "Pass fewer")
    values = numbers_or_nan(given, f"The shock {name!r}").astype(float_dtype())
    if np.isinf(values).any():
        raise DataError(f"The shock {name!r} is infinite. Give NaN where it is not seen.")
    return values


def _read_shocks(shapes: Shapes, given: Any) -> dict[str, Any]:
    """Returns the shocks that are given, with one column for each entry of an array."""
    names = {*shapes, *(c for n, draw in shapes.items() for c in column_names_of(n, draw.shape))}
    read = {name: _read_shock(name, given[name]) for name in column_names(given) if name in names}
    return shock_columns(shapes, read)


def read_states(
    model: Model,
    given: Any,
    defaults: Mapping[str, Any] | None = None,
    clamp: bool = True,
    shocks: Shapes | None = None,
) -> dict[str, Any]:
    """Returns a model's states out of a dict or a table, in shapes that broadcast together.

    The result also has the covariates, if any of them is given, and those of `shocks` that are.
    """
    given = with_all_columns(given)
    present, states = column_names(given), {}
    for name, domain in domains(model).items():
        if name not in present and name not in (defaults or {}):
            raise DataError(
                f"No value is given for the state {name!r}; {suggestion(name, present)}"
            )
        value = given[name] if name in present else (defaults or {})[name]
        states[name] = _read(name, domain, value, clamp)
    if not set(model.covariates).isdisjoint(present):
        states |= read_covariates(model, given)
    keys = [key for key in present if key not in model.covariates]
    if shocks:
        states |= _read_shocks(shocks, given)
        others = {*states, *shocks, *model.controls, *model.measurements, "choice"}
        check_shock_keys(shocks, present, [key for key in keys if key not in others])
        keys = [key for key in keys if key not in shocks]
    check_unknown_keys(domains(model), given, keys)
    shapes = {name: value.shape for name, value in states.items()}
    try:
        jax.lax.broadcast_shapes(*shapes.values())
    except ValueError as error:
        raise DataError(f"The states' shapes do not broadcast together: {shapes}.") from error
    return states


def as_placed(given: Any, states: Mapping[str, Any]) -> list[Any]:
    """Returns the states, but as the user's own JAX arrays where those were given.

    Reading moves an array to the host, and only the original tells which devices it was on.
    """
    own = given if isinstance(given, Mapping) else {}
    return [own[n] if isinstance(own.get(n), jax.Array) else x for n, x in states.items()]
