"""Unobserved types: who has which parameters, and how likely each is."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxddc._errors import ModelError, require_kind, suggestion
from jaxddc._jax.trees import is_array, is_named_by, path_name
from jaxddc._jax.user_code.versions import HoldsFunctions
from jaxddc._model.states import State


@dataclasses.dataclass(frozen=True)
class Types(HoldsFunctions):
    """Unobserved types: each individual keeps one of several parameter vectors for good.

    Args:
        varying: The entries of theta that have a leading axis with one value for each type.
        shares: The entry of theta that holds the types' probabilities, or a function
            `(row, theta)` that gives them from an individual's first row and all of theta.
    """

    varying: Sequence[str]
    shares: str | Callable[[State, PyTree], ArrayLike] = "shares"

    def __post_init__(self) -> None:
        names = (self.varying,) if isinstance(self.varying, str) else tuple(self.varying)
        object.__setattr__(self, "varying", names)
        if not isinstance(self.shares, str) and not callable(self.shares):
            raise ModelError(
                "`shares` is the name of a parameter or a function of (row, theta), not "
                f"{self.shares!r:.60}."
            )


def named_leaves(theta: PyTree) -> dict[str, PyTree]:
    """Returns the leaves of theta by their dotted names."""
    return {path_name(path): leaf for path, leaf in jax.tree.leaves_with_path(theta)}


def _varies(types: Types, label: str, leaf: PyTree) -> bool:
    return is_array(leaf) and any(is_named_by(label, name) for name in types.varying)


def type_count(types: Types, theta: PyTree) -> int:
    """Returns the number of types, after checking that `theta` has what they need."""
    require_kind(types, Types, "types")
    leaves, shares = named_leaves(theta), [types.shares] if isinstance(types.shares, str) else []
    for name in (*types.varying, *shares):
        if not any(is_named_by(label, name) for label in leaves):
            raise ModelError(
                f"Types names {name!r}, which is no parameter; {suggestion(name, leaves)}"
            )
    labels = [*shares, *(label for label, leaf in leaves.items() if _varies(types, label, leaf))]
    if not labels:
        raise ModelError("Types needs at least one parameter that varies between them.")
    shapes = [np.shape(leaves.get(label, 0)) for label in labels]
    for label, shape in zip(labels, shapes, strict=True):
        if not shape or shape[0] != shapes[0][0] or (label in shares and len(shape) > 1):
            raise ModelError(
                f"{label!r} needs a leading axis with one entry for each type's share."
            )
    return shapes[0][0]


def of_type(types: Types, theta: PyTree, number: ArrayLike) -> PyTree:
    """Returns one type's parameters: theta, with that type's entry of each that varies."""

    def own(path: Sequence[object], leaf: PyTree) -> PyTree:
        return jnp.asarray(leaf)[number] if _varies(types, path_name(path), leaf) else leaf

    return jax.tree.map_with_path(own, theta)


def of_one_type(types: Types | None, theta: PyTree) -> PyTree:
    """Returns parameters of the shapes that the model's functions see, with or without types."""
    return of_type(types, theta, 0) if types is not None and type_count(types, theta) else theta
