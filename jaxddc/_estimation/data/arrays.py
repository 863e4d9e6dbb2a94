"""Data as arrays (individuals, periods), which may be traced."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jaxddc._estimation.data.cells import Cells, Following, Members
from jaxddc._model.model import Model, domains
from jaxddc._model.states import Discrete, admit_all, any_beyond_bounds
from jaxddc._support.errors import DataError, suggestion
from jaxddc._support.trees import is_array


def check_arrays(model: Model, data: Mapping[str, ArrayLike]) -> dict[str, Array]:
    arrays: dict = {name: x if is_array(x) else np.asarray(x) for name, x in data.items()}
    for name in (*domains(model), "choice"):
        if name not in arrays:
            raise DataError(f"The data have no entry {name!r}; {suggestion(name, arrays)}")
    if arrays["choice"].ndim != 2 or len({array.shape[:2] for array in arrays.values()}) > 1:
        shapes = {name: array.shape for name, array in arrays.items()}
        raise DataError(f"The data must all have the shape (individuals, periods), not {shapes}.")
    return arrays


def as_cells(
    model: Model, data: dict[str, Array], weights: Array, moves: bool, by_individual: bool
) -> tuple[Cells, Bool[Array, ""]]:
    """One cell for each row, and whether the rows that count are valid."""
    shape = data["choice"].shape
    weights = jnp.broadcast_to(weights.reshape(weights.shape + (1,) * (2 - weights.ndim)), shape)
    kinds = {**domains(model), "choice": Discrete(len(model.choices))}
    admitted, fine = admit_all(kinds, data)
    valid = ((fine & ~any_beyond_bounds(kinds, data)) | (weights == 0)).all() & (weights >= 0).all()

    columns, following = {**data, **admitted}, None
    if moves:
        ahead = {n: jnp.roll(columns[n], -1, axis=1) for n in domains(model)}
        following = Following(ahead, (jnp.roll(weights, -1, axis=1) > 0).at[:, -1].set(False))
    flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (columns, following))

    counts, members = weights.ravel(), None
    if by_individual:
        counts = weights.max(axis=1)
        valid &= ((weights == counts[:, None]) | (weights == 0)).all()
        individual = jnp.where(weights > 0, jnp.arange(shape[0])[:, None], shape[0])
        members = Members(jnp.arange(weights.size), individual.ravel())
    return Cells(flat[0], flat[1], members, counts, weights.mean()), valid
