"""The empirical distribution: the law of a row that is drawn at random from a table."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxddc._errors import DataError, ModelError
from jaxddc._jax.trees import is_traced, opaque
from jaxddc._model.categories import ORDER_THE_LABELS, without_labels
from jaxddc._model.composite import Categorical, Mixture
from jaxddc._model.distributions import Distribution
from jaxddc._model.gauss_rules import Rule


def numbers_or_nan(given: Any, what: str) -> np.ndarray:
    """Returns any library's column as numbers, with NaN where missing. Integers stay integers."""
    given = without_labels(given, what)
    try:
        values = np.asarray(given)
        if values.dtype.kind in "mMcSU":
            raise TypeError(values.dtype)
        if values.dtype.kind == "O":
            filled = np.where(given.isna(), np.nan, values) if hasattr(given, "isna") else values
            values = np.array(filled.tolist(), float)
        if np.ma.is_masked(given):
            values = np.where(given.mask, np.nan, values)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must hold numbers. {ORDER_THE_LABELS}.") from error
    return values.astype(int if values.dtype.kind in "biu" else float)


def _numbers(given: Any, what: str) -> Any:
    """Returns values as numbers, and refuses plain ones that are missing or infinite."""
    if is_traced(given):
        return jnp.asarray(given)
    values = numbers_or_nan(given, f"Empirical: {what}")
    if values.ndim and len(wrong := np.argwhere(~np.isfinite(values))):
        raise DataError(
            f"Empirical: {what} has {values[tuple(wrong[0])]} in row {wrong[0][0]}, counted from "
            "0. Drop the rows that are missing or infinite, as with data.dropna()."
        )
    return values


def _rows(data: Any) -> tuple[Any, tuple[Any, ...]]:
    """Returns the values, with the rows along the first axis, and the names of any columns."""
    data = data.collect() if hasattr(type(data), "collect") else data
    if not (isinstance(data, Mapping) or hasattr(type(data), "columns")):
        return _numbers(data, "the data"), ()
    is_arrow = hasattr(type(data), "column_names")
    names = tuple(data.column_names if is_arrow else getattr(data, "columns", data))
    columns = [_numbers(data[name], f"the column {name!r}") for name in names]
    if len({column.shape for column in columns}) != 1 or columns[0].ndim != 1:
        raise DataError(
            "Empirical needs columns of one length, with distinct names and a number in each row."
        )
    stack = jnp.stack if is_traced(columns) else np.stack
    return (stack(columns, axis=1) if len(columns) > 1 else columns[0]), names


def _shares(weights: Any, count: int) -> Any:
    """Returns the rows' probabilities: their weights, scaled to sum to 1."""
    if weights is None:
        return np.full(count, 1 / count)
    weights = _numbers(weights, "`weights`")
    if weights.shape != (count,):
        raise DataError(f"Empirical has {count:,} rows, but weights of shape {weights.shape}.")
    if not is_traced(weights) and (weights.min() < 0 or not weights.any()):
        raise DataError(
            f"Empirical: `weights` has {weights.min():g} in row {weights.argmin()}, counted from "
            "0. Weights cannot be negative, nor all zero."
        )
    return weights / weights.sum()


def _merged(values: np.ndarray, shares: Any) -> tuple[np.ndarray, Any]:
    """Returns each distinct row once, with the sum of its shares.

    The rows are sorted by `np.lexsort`, since `np.unique` is far slower on rows.
    """
    flat = values.reshape(len(values), -1)
    order = np.lexsort(flat.T[::-1])
    is_new = np.append(True, (flat[order[1:]] != flat[order[:-1]]).any(axis=1))
    distinct, place = values[order[is_new]], np.empty(len(values), int)
    place[order] = np.cumsum(is_new) - 1
    if is_traced(shares):
        return distinct, jnp.zeros(len(distinct)).at[place].add(shares)
    totals = np.bincount(place, shares)
    return distinct[totals > 0], totals[totals > 0]


class Empirical(Categorical):
    """The law of a row that is drawn at random from the data. It is summed exactly.

    Args:
        data: A Series or vector for one shock. For several that move together, a DataFrame (pandas
            or polars), a dict of columns or a matrix. Columns that have the names of the shocks are
            matched to them by name, and others by position. Equal rows are merged.
        weights: How much each row counts. By default all count the same.
    """

    probs: Float[Array | np.ndarray, " n"]  # type: ignore[assignment]
    values: Float[Array | np.ndarray, "n ..."] | Int[Array | np.ndarray, "n ..."]  # type: ignore[assignment]
    columns: tuple[Any, ...] = eqx.field(static=True)

    def __init__(self, data: Any, weights: Any = None) -> None:
        values, self.columns = _rows(data)
        if not (values.ndim and values.size):
            raise DataError(f"Empirical needs at least one row, not data of shape {values.shape}.")
        shares = _shares(weights, len(values))
        self.values, self.probs = (values, shares) if is_traced(values) else _merged(values, shares)

    def quadrature(self, n: int) -> Rule:
        return opaque(self.values), opaque(self.probs)


def matched_to(names: tuple[str, ...], law: Distribution) -> Distribution:
    """Returns a law with its columns in the order of `names`, if it is a table's and has them."""
    if isinstance(law, Mixture):
        matched = tuple(matched_to(names, component) for component in law.components)
        return eqx.tree_at(lambda mixture: mixture.components, law, matched)
    if not isinstance(law, Empirical) or law.columns == names or len(law.columns) < 2:
        return law
    if set(names) <= set(law.columns):
        return Empirical(
            {name: law.values[:, law.columns.index(name)] for name in names}, law.probs
        )
    if any(
        name in law.columns and law.columns[k : k + 1] != (name,) for k, name in enumerate(names)
    ):
        raise ModelError(
            f"Only some of {names} are among the columns {law.columns} of their Empirical law, and "
            "in other places. Give all the columns those names."
        )
    return law
