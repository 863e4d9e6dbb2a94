"""The arrays within what a user's function returns: a number, a law, or a mapping of those."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxddc._support.stray_indices import Marks


def _entries(result: Any) -> list[Any]:
    """In the user's order. JAX would sort a mapping's keys, which may mix names and tuples."""
    return list(result.values()) if isinstance(result, Mapping) else [result]


def arrays_in(result: Any) -> dict[tuple[int, int], Array]:
    """By the number of the entry, and the number of the leaf within it."""
    return {
        (number, place): leaf
        for number, entry in enumerate(_entries(result))
        for place, leaf in enumerate(jax.tree.leaves(entry))
        if isinstance(leaf, jax.Array)
    }


def filled_where_marked(result: Any, marks: Marks, fill: float = jnp.nan) -> Any:
    """The result with NaN, or an infinity, for each marked number. Integers become floats."""
    if not marks:
        return result
    entries = []
    for number, entry in enumerate(_entries(result)):
        leaves, structure = jax.tree.flatten(entry)
        for place in (place for own, place in marks if own == number):
            # A sum keeps the form of the function, such as its being linear in a shock.
            added = jnp.where(marks[number, place] > 0, fill, 0)
            leaves[place] = jnp.asarray(leaves[place], float) + added
        entries.append(structure.unflatten(leaves))
    return dict(zip(result, entries, strict=True)) if isinstance(result, Mapping) else entries[0]
