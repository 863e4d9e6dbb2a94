"""A panel's moments in each period, and each individual's part in their sampling error."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxddc._estimation.data.padding import capacity, pad
from jaxddc._estimation.data.rows import Columns, Rows, columns_read
from jaxddc._model.calls import call_user
from jaxddc._model.states import State
from jaxddc._support.chunks import map_rows
from jaxddc._support.errors import DataError
from jaxddc._support.trees import compiled

Statistic = Callable[[State, Array], ArrayLike]


class ObservedMoments(NamedTuple):
    """The means, and the first states and weights that predictions start from, with spare room."""

    means: Float[np.ndarray, "periods entries"]
    first_period: np.int_
    initial: Columns
    weights: Float[np.ndarray, " individuals"]


def _of_row(statistic: Statistic, row: State) -> Float[Array, " entries"]:
    return jnp.asarray(call_user("moments", statistic, row, row["choice"]), float).ravel()


@compiled
def _of_rows(statistic: Statistic, columns: Columns) -> Float[Array, "rows entries"]:
    return map_rows(lambda row: _of_row(statistic, row), columns)


def observe(
    rows: Rows, statistic: Statistic
) -> tuple[ObservedMoments, Float[np.ndarray, "individuals moments"]]:
    model = rows.model
    wanted = columns_read(lambda row: _of_row(statistic, row), model, rows.kinds())
    columns = pad(rows.columns(wanted), capacity(model, "rows", len(rows)))
    values = np.asarray(_of_rows(statistic, columns))[: len(rows)]
    if (wrong := ~np.isfinite(values).all(axis=1)).any():
        raise DataError(
            f"The moments of {rows.name(int(wrong.argmax()))} are not finite. Is a value missing?"
        )
    weights, first = rows.individual_weights("For moments"), rows.periods.min()
    periods = rows.periods - first

    totals = np.bincount(periods, rows.weights)
    shares = (rows.weights / np.where(totals > 0, totals, 1)[periods])[:, None]
    means = np.zeros((len(totals), values.shape[1]))
    np.add.at(means, periods, shares * values)
    influence = np.zeros((len(weights), *means.shape))
    np.add.at(influence, (rows.individual, periods), shares * (values - means[periods]))

    size = capacity(model, "individuals", len(weights))
    initial = pad({name: states[rows.firsts] for name, states in rows.states.items()}, size)
    observed = ObservedMoments(means, first, initial, pad(weights, size, 0))
    return observed, influence.reshape(len(weights), -1)
