"""Reading the states that a user asks about."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxddc._model.model import Model, domains
from jaxddc._model.rounding import without_rounding_error
from jaxddc._model.situation import as_covariate
from jaxddc._model.states import Continuous, Discrete, Domain, describe_domain, misfits
from jaxddc._solution.unknown_keys import check_unknown_keys
from jaxddc._support.errors import DataError, suggestion, warn
from jaxddc._support.trees import float_dtype, is_pandas, is_traced


def column_names(table: Any) -> list[Any]:
    if not hasattr(table, "columns") and not hasattr(table, "keys"):
        raise DataError(
            f"Expected a dict or DataFrame of named states, not a {type(table).__name__}."
        )
    if hasattr(type(table), "column_names"):  # pyarrow, whose `columns` are the values.
        return list(table.column_names)
    return list(table.columns if hasattr(table, "columns") else table.keys())


def with_all_columns(given: Any) -> Any:
    if is_pandas(given, "DataFrame"):
        levels = [name for name in given.index.names if name and name not in given.columns]
        return given.reset_index(levels) if levels else given
    return given.collect() if hasattr(type(given), "collect") else given


def _read(name: str, domain: Domain, given: Any, clamp: bool) -> Any:
    if is_traced(given):
        return jax.numpy.asarray(given)
    try:
        values = np.asarray(given)
        values = values if values.dtype.kind == "f" else values.astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"The state {name!r} must hold numbers, with none missing.") from error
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
    """A trait of individuals, checked unless it is traced."""
    if is_traced(given):
        return as_covariate(given)
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError) as error:
        raise DataError(f"The {kind} {name!r} must hold numbers, with none missing.") from error
    if len(wrong := np.flatnonzero(~np.isfinite(values))):
        place = f" at position {wrong[0]}" if values.ndim else ""
        raise DataError(
            f"The {kind} {name!r} is {values.flat[wrong[0]]}{place}: it must be finite."
        )
    return as_covariate(values)


def read_covariates(model: Model, given: Any) -> dict[str, Any]:
    given = with_all_columns(given)
    present = column_names(given)
    for name in model.covariates:
        if name not in present:
            raise DataError(
                f"No value is given for the covariate {name!r}; {suggestion(name, present)}"
            )
    return {name: read_number(name, given[name], "covariate") for name in model.covariates}


def read_states(
    model: Model, given: Any, defaults: Mapping[str, Any] | None = None, clamp: bool = True
) -> dict[str, Any]:
    """The model's states out of a mapping, and its covariates if any is there."""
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
    check_unknown_keys(domains(model), given, [x for x in present if x not in model.covariates])
    shapes = {name: value.shape for name, value in states.items()}
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError as error:
        raise DataError(f"The states' shapes do not broadcast together: {shapes}.") from error
    return states
