"""The arrays within what a user's function returns: a number, a law, or a mapping of those."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxddc._jax.stray_indices import Marks
from jaxddc._model.composite import Transformed


def _entries(result: Any) -> list[Any]:
    """In the user's order. JAX would sort a mapping's keys, which may mix names and tuples."""
    return list(result.values()) if isinstance(result, Mapping) else [result]


def _is_transformed(node: Any) -> bool:
    return isinstance(node, Transformed)


def _as_array(leaf: Array | Transformed) -> Array:
    """What a law's function reads is seen only in its values."""
    if not isinstance(leaf, Transformed):
        return leaf
    return jnp.concatenate([jnp.ravel(x).astype(float) for x in leaf.quadrature(1)])


def arrays_in(result: Any) -> dict[tuple[int, int], Array]:
    """By the number of the entry, and the number of the leaf within it."""
    return {
        (number, place): _as_array(leaf)
        for number, entry in enumerate(_entries(result))
        for place, leaf in enumerate(jax.tree.leaves(entry, _is_transformed))
        if isinstance(leaf, jax.Array | Transformed)
    }


def _filled(leaf: Any, marks: Array, fill: float) -> Any:
    if isinstance(leaf, Transformed):
        return Transformed(leaf.base, lambda x: _filled(leaf.fn(x), marks.max(), fill))
    # A sum keeps the form of the function, such as its being linear in a shock.
    return jnp.asarray(leaf, float) + jnp.where(marks > 0, fill, 0)


def filled_where_marked(result: Any, marks: Marks, fill: float = jnp.nan) -> Any:
    """The result with NaN, or an infinity, for each marked number. Integers become floats."""
    if not marks:
        return result
    entries = []
    for number, entry in enumerate(_entries(result)):
        leaves, structure = jax.tree.flatten(entry, _is_transformed)
        for place in (place for own, place in marks if own == number):
            leaves[place] = _filled(leaves[place], marks[number, place], fill)
        entries.append(jax.tree.unflatten(structure, leaves))
    return dict(zip(result, entries, strict=True)) if isinstance(result, Mapping) else entries[0]
