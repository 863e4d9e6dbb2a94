"""Pytrees that mix arrays with functions and settings, and compiling over them."""

import functools
import numbers
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

P = ParamSpec("P")
T = TypeVar("T")


def float_dtype() -> np.dtype:
    """The working precision, which follows `jax_enable_x64`."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def epsilon() -> float:
    return float(np.finfo(float_dtype()).eps)


def constant(array: Any) -> jax.Array:
    """A cached NumPy table in the working precision. JAX would remember the first one it saw."""
    return jnp.asarray(array.astype(float_dtype()) if isinstance(array, np.ndarray) else array)


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_)


def is_float_array(leaf: Any) -> bool:
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_pandas(value: Any, kind: str) -> bool:
    """An `isinstance` check that does not import pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, getattr(pandas, kind))


@jax.tree_util.register_pytree_node_class
class Packed:
    """Any pytree, as one whose leaves are all arrays: the other leaves become static.

    It remembers each array's rank, which later tells the arrays that gained a batch axis from
    those that a batch shares.
    """

    __slots__ = ("arrays", "static")

    def __init__(self, arrays: Sequence[Any], static: tuple[Any, tuple[Any, ...]]) -> None:
        self.arrays = arrays
        self.static = static

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        slots = tuple(leaf.ndim if is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
        arrays = [leaf for leaf, slot in zip(leaves, slots, strict=True) if isinstance(slot, int)]
        return cls(arrays, (structure, slots))

    def unpack(self) -> PyTree:
        structure, slots = self.static
        arrays = iter(self.arrays)
        return structure.unflatten(next(arrays) if isinstance(s, int) else s[1] for s in slots)

    def batched(self) -> list[bool]:
        ranks = [slot for slot in self.static[1] if isinstance(slot, int)]
        return [array.ndim > rank for array, rank in zip(self.arrays, ranks, strict=True)]

    def tree_flatten(self) -> tuple[Sequence[Any], Hashable]:
        return self.arrays, self.static

    @classmethod
    def tree_unflatten(cls, static: Any, arrays: Sequence[Any]) -> "Packed":
        return cls(arrays, static)


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`jax.jit` that traces the arrays among its arguments and holds all else static."""

    def on_packed(packed: Packed) -> T:
        args, kwargs = packed.unpack()
        return function(*args, **kwargs)

    on_packed.__name__ = function.__name__
    jitted = jax.jit(on_packed)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return jitted(Packed.of((args, kwargs)))

    return call


def _is_number_list(node: Any) -> bool:
    return (
        isinstance(node, list)
        and bool(node)
        and all(
            isinstance(item, numbers.Real)
            or (is_array(item) and item.ndim == 0)
            or _is_number_list(item)
            for item in node
        )
        and len({len(item) if isinstance(item, list) else None for item in node}) == 1
    )


def as_parameters(theta: PyTree) -> PyTree:
    """Turns every number in `theta` into a float array of the working precision.

    One dtype for all ways of writing a number is what keeps new values from recompiling.
    Integer arrays stay as they are, since they may be index tables.
    """
    dtype = float_dtype()

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, bool):
            return leaf
        if isinstance(leaf, numbers.Real):
            return dtype.type(leaf)
        if isinstance(leaf, list):
            return jnp.asarray(leaf, dtype) if is_traced(leaf) else np.asarray(leaf, dtype)
        if is_pandas(leaf, "DataFrame"):
            return {name: leaf[name].to_numpy(dtype) for name in leaf.columns}
        if is_pandas(leaf, "Series"):
            named = all(isinstance(label, str) for label in leaf.index)
            return as_parameters(leaf.to_dict()) if named else leaf.to_numpy(dtype)
        if not is_array(leaf) or (leaf.dtype == dtype and not getattr(leaf, "weak_type", False)):
            return leaf
        if is_float_array(leaf) or (leaf.ndim == 0 and jnp.issubdtype(leaf.dtype, jnp.integer)):
            # Casting a concrete scalar on the device would compile a program.
            on_host = leaf.ndim == 0 and not is_traced(leaf)
            return dtype.type(leaf) if on_host else leaf.astype(dtype)
        return leaf

    return jax.tree.map(convert, theta, is_leaf=_is_number_list)


def select(condition: Any, chosen: T, otherwise: T) -> T:
    """`jnp.where` on two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def with_leaves(tree: T, replacements: Mapping[int, Any]) -> T:
    """The tree with some of its leaves, given by position, replaced."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [replacements.get(i, x) for i, x in enumerate(leaves)])


def path_name(path: Sequence[Any]) -> str:
    """A leaf's place in a pytree as users write it: `cost`, `wage.slope`."""
    return jax.tree_util.keystr(tuple(path), simple=True, separator=".") or "theta"


def is_named_by(label: str, name: str) -> bool:
    """Whether `name` is this label, or the array or branch of the tree that holds it."""
    return label == name or label.startswith((name + ".", name + "["))
