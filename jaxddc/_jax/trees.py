"""Pytrees that mix arrays with functions and settings, and compiling over them."""

import functools
import numbers
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxddc._errors import ModelError
from jaxddc._jax.caches import identity_and_value
from jaxddc._jax.compiling import run_compiled
from jaxddc._jax.devices import is_committed
from jaxddc._jax.sharding.meshes import on_their_mesh
from jaxddc._jax.user_code.origins import is_library, package_of
from jaxddc._jax.user_code.snapshots import Atom, Snapshot, private_copy, snapshot_if_possible
from jaxddc._jax.user_code.versions import CodeInData, FunctionVersion, current_leaf

P = ParamSpec("P")
T = TypeVar("T")

_ARRAYS = (np.number, np.ndarray, np.bool_, jax.Array)


class Record(eqx.Module):
    """A module with plain methods. Equinox would make a pytree of each, every time it is read."""

    __getattribute__ = object.__getattribute__


def float_dtype() -> np.dtype:
    """Returns the working precision, which follows `jax_enable_x64`."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def epsilon() -> float:
    return float(np.finfo(float_dtype()).eps)


def constant(array: Any) -> jax.Array:
    """Returns a cached NumPy table in the working precision.

    Given the table itself, JAX would remember the precision in which it first saw it.
    """
    return jnp.asarray(array.astype(float_dtype()) if isinstance(array, np.ndarray) else array)


def opaque(array: Any) -> jax.Array:
    """Returns a constant that XLA leaves alone. It would spend seconds on folding a large one."""
    return jax.lax.optimization_barrier(constant(array))


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, _ARRAYS)


def is_float_array(leaf: Any) -> bool:
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def without_slopes(tree: T) -> T:
    """Returns the tree with no derivatives. NumPy's arrays stay so, and can still be read."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def is_pandas(value: Any, kind: str) -> bool:
    """Returns whether the value is of a class of pandas', without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, getattr(pandas, kind))


class _NestedPacked(NamedTuple):
    """A `Packed` within another: its static part, and the ranks that its arrays have now."""

    static: "Static"
    ranks: tuple[int, ...]


Slot = int | _NestedPacked | tuple[type, Any]
"""An array's rank, or a static leaf with its type, which tells 1 from 1.0."""
Static = tuple[Any, tuple[Slot, ...], CodeInData]


def _require_unchanged(static: Static) -> None:
    """Raises an error if a method or a function in the tree has changed since it was packed."""
    static[2].require_unchanged()
    for slot in static[1]:
        if isinstance(slot, _NestedPacked):
            _require_unchanged(slot.static)


@jax.tree_util.register_pytree_node_class
class Packed:
    """Any pytree, as one whose leaves are all arrays: the other leaves become static.

    Models and functions are held in their present version.

    It remembers each array's rank, which later tells the arrays that gained a batch axis from
    those that a batch shares.
    """

    __slots__ = ("arrays", "static")

    def __init__(self, arrays: Sequence[Any], static: Static) -> None:
        self.arrays = arrays
        self.static = static

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        """Returns the tree with its arrays parted from everything else."""
        kinds: dict[type, None] = {}

        def is_kept_whole(node: Any) -> bool:
            kinds[type(node)] = None
            return isinstance(node, (Atom, Packed))

        leaves, structure = jax.tree.flatten(tree, is_kept_whole)
        holders: list[Any] = [x for x in kinds if not is_library(package_of(x.__module__))]
        arrays: list[Any] = []
        slots: list[Slot] = []
        for leaf in leaves:
            if is_array(leaf):
                arrays.append(leaf)
                slots.append(leaf.ndim)
            elif isinstance(leaf, Packed):
                arrays += leaf.arrays
                slots.append(_NestedPacked(leaf.static, tuple(map(np.ndim, leaf.arrays))))
            else:
                leaf = current_leaf(leaf)
                slots.append((type(leaf), held := snapshot_if_possible(leaf)))
                holders += held.kept if isinstance(held, Snapshot) else []
        return cls(arrays, (structure, tuple(slots), CodeInData(holders)))

    def unpack(self) -> PyTree:
        """Returns the tree, with new copies of any objects of the user's."""
        arrays = iter(self.arrays)

        def leaf(slot: Slot) -> Any:
            if isinstance(slot, int):
                return next(arrays)
            if isinstance(slot, _NestedPacked):
                return Packed([next(arrays) for _ in slot.ranks], slot.static)
            return slot[1].restored() if isinstance(slot[1], Snapshot) else slot[1]

        return self.static[0].unflatten(map(leaf, self.static[1]))

    def shapes(self) -> tuple[jax.ShapeDtypeStruct, ...]:
        """Returns the arrays' shapes, with the types that they take in the working precision."""
        return tuple(jax.ShapeDtypeStruct(x.shape, jnp.result_type(x)) for x in self.arrays)

    def _ranks(self) -> list[int]:
        ranks: list[int] = []
        for slot in self.static[1]:
            ranks += [slot] if isinstance(slot, int) else getattr(slot, "ranks", ())
        return ranks

    def batched(self) -> list[bool]:
        """Returns, for each array, whether it has gained a batch axis since it was packed."""
        return [array.ndim > rank for array, rank in zip(self.arrays, self._ranks(), strict=True)]

    def like_one_row(self) -> "Packed":
        """Returns the tree with zeros for its arrays, in their shapes without any batch axes."""
        pairs = zip(self.arrays, self._ranks(), strict=True)
        zeros = [jnp.zeros_like(x, shape=x.shape[x.ndim - rank :]) for x, rank in pairs]
        return Packed(zeros, self.static)

    def __reduce__(self) -> tuple[Callable[..., "Packed"], tuple[Sequence[Any], PyTree]]:
        """A copy is packed afresh, since equinox's structures hold markers that must stay one."""
        stand_ins = [np.zeros((0,) * rank) for rank in self._ranks()]
        return _packed_like, (self.arrays, Packed(stand_ins, self.static).unpack())

    def cache_key(self) -> tuple[list[Any], Hashable]:
        """Returns the static part as the owners and the settings of a `WeakCache`.

        Models and functions own what is made for them.
        """
        owners: list[Any] = []

        def describe(slot: Slot) -> Hashable:
            if isinstance(slot, int):
                return slot
            if isinstance(slot, _NestedPacked):
                return slot.static[0], slot.static[2].closure, *map(describe, slot.static[1])
            if isinstance(slot[1], Snapshot):
                owners.extend(slot[1].kept)
                return slot[1].contents
            if isinstance(slot[1], FunctionVersion):
                owners.append(slot[1].copies)
                return FunctionVersion
            own, setting = identity_and_value(slot[1])
            owners.extend(own)
            return setting

        return owners, (self.static[0], self.static[2].closure, *map(describe, self.static[1]))

    def tree_flatten(self) -> tuple[Sequence[Any], Hashable]:
        return self.arrays, self.static

    @classmethod
    def tree_unflatten(cls, static: Any, arrays: Sequence[Any]) -> "Packed":
        return cls(arrays, static)


def _packed_like(arrays: Sequence[Any], tree: PyTree) -> Packed:
    return Packed(arrays, Packed.of(tree).static)


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Returns the function under a `jax.jit` that traces arrays and holds all else static.

    The code is freed when a model or function among the arguments is dropped, so the result may not
    hold one.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        packed = Packed.of((args, kwargs))

        def on_arrays(arrays: Sequence[Any]) -> T:
            _require_unchanged(packed.static)
            args, kwargs = Packed(arrays, packed.static).unpack()
            return function(*args, **kwargs)

        owners, settings = packed.cache_key()
        return run_compiled(function.__name__, on_arrays, packed.arrays, [call, *owners], settings)

    return call


def unshared(tree: T) -> T:
    """Returns the tree with containers and NumPy arrays of its own. JAX's cannot be changed."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


def with_jax_arrays(tree: T) -> T:
    """Returns the tree with JAX's arrays for NumPy's, which cannot be indexed by a tracer."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if is_array(leaf) else leaf, tree)


def _is_number_list(node: Any) -> bool:
    """Returns whether it is a list of numbers, or of such lists, that makes an array."""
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
    Integer arrays stay as they are, since they may be index tables. The result shares nothing
    with `theta` that could be changed later.
    """
    is_ours = type(theta).__module__.startswith("jaxddc.") and not isinstance(theta, Record)
    if is_ours and hasattr(theta, "theta"):
        raise ModelError(
            f"Parameters are needed here: pass this {type(theta).__name__}'s `.theta`."
        )
    dtype = float_dtype()

    def stays_in_jax(leaf: Any) -> bool:
        return is_traced(leaf) or any(map(is_committed, jax.tree.leaves(leaf)))

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, bool):
            return leaf
        if isinstance(leaf, numbers.Real):
            return dtype.type(leaf)
        if isinstance(leaf, list):
            if not stays_in_jax(leaf):
                return np.asarray(leaf, dtype)
            with on_their_mesh(jax.tree.leaves(leaf)):
                return jnp.asarray(leaf, dtype)
        if is_pandas(leaf, "DataFrame"):
            return {name: leaf[name].to_numpy(dtype, copy=True) for name in leaf.columns}
        if is_pandas(leaf, "Series"):
            named = all(isinstance(label, str) for label in leaf.index)
            return as_parameters(leaf.to_dict()) if named else leaf.to_numpy(dtype, copy=True)
        if isinstance(leaf, MappingProxyType):
            return as_parameters(dict(leaf))
        if not is_array(leaf):
            return private_copy(leaf)
        leaf = leaf.copy() if isinstance(leaf, np.ndarray) else leaf
        if leaf.dtype == dtype and not getattr(leaf, "weak_type", False):
            return leaf
        if is_float_array(leaf) or (leaf.ndim == 0 and jnp.issubdtype(leaf.dtype, jnp.integer)):
            # Casting a concrete scalar on the device would compile a program.
            on_host = leaf.ndim == 0 and not stays_in_jax(leaf)
            return dtype.type(leaf) if on_host else leaf.astype(dtype)
        return leaf

    return jax.tree.map(convert, theta, is_leaf=_is_number_list)


def select(condition: Any, chosen: T, otherwise: T) -> T:
    """Returns `jnp.where` of two pytrees of the same structure, leaf by leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def with_leaves(tree: T, replacements: Mapping[int, Any]) -> T:
    """Returns the tree with some of its leaves, given by position, replaced."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [replacements.get(i, x) for i, x in enumerate(leaves)])


def path_name(path: Sequence[Any]) -> str:
    """Returns a leaf's place in a pytree as users write it: `cost`, `wage.slope`."""
    return jax.tree_util.keystr(tuple(path), simple=True, separator=".") or "theta"


def is_named_by(label: str, name: str) -> bool:
    """Returns whether `name` is this label, or the array or branch of the tree that holds it."""
    return label == name or label.startswith((name + ".", name + "["))
