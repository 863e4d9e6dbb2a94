"""What the types of arrays say about a mesh: how they are split, and over which axes they vary."""

import contextlib
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

NO_MESH = AbstractMesh((), ())

MeshSplit = PartitionSpec | None
"""For each axis of an array, the explicit axes of the mesh that it is split over. None is for an
array whose type names no mesh."""


def mesh_of(types: Iterable[Any]) -> AbstractMesh:
    """Returns the mesh that is set, or else the one that arrays of these types lie on, if any."""
    meshes = jax.sharding.get_abstract_mesh(), *(each.sharding.mesh for each in types)
    return next((mesh for mesh in meshes if not mesh.empty), NO_MESH)


def is_typed_by_mesh(arrays: Iterable[Any]) -> bool:
    """Returns whether JAX would check how each operation on these arrays is spread over devices."""
    mesh = mesh_of(map(jax.typeof, arrays))
    return bool(mesh.explicit_axes or mesh.manual_axes)


def is_on_mesh(value: Any) -> bool:
    return isinstance(value, jax.Array) and not jax.typeof(value).sharding.mesh.empty


def on_their_mesh(arrays: Iterable[Any]) -> contextlib.AbstractContextManager:
    """Returns a context that sets the mesh on which the arrays lie, as some operations need."""
    mesh = mesh_of(jax.typeof(x) for x in arrays if isinstance(x, jax.Array))
    return jax.sharding.use_abstract_mesh(mesh) if mesh.explicit_axes else contextlib.nullcontext()


def without_mesh(array: Any) -> jax.ShapeDtypeStruct:
    """Returns the type that an array would have on one device."""
    own = jax.typeof(array)
    return jax.ShapeDtypeStruct(own.shape, own.dtype, weak_type=own.weak_type)


def copy_off_mesh(array: jax.Array, dtype: Any = None) -> jax.Array:
    """Returns a copy of a concrete array, which is committed to no device whatever mesh is set."""
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(NO_MESH):
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            bits = copy_off_mesh(jax.random.key_data(array))
            return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(array))
        return jax.device_put(np.asarray(array, dtype))


def fit_for_shard_map(arrays: Sequence[Any]) -> Sequence[Any]:
    """Returns the arrays, with those that a `shard_map` closes over copied off the mesh.

    JAX lets no `shard_map` close over an array on explicit axes, such as an earlier solution.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return arrays

    def fit(leaf: Any) -> Any:
        is_closed_over = is_on_mesh(leaf) and not isinstance(leaf, jax.core.Tracer)
        return copy_off_mesh(leaf) if is_closed_over else leaf

    return jax.tree.map(fit, arrays)


def split_of(kind: Any) -> MeshSplit:
    """Returns how an array of this type is split."""
    return None if kind.sharding.mesh.empty else kind.sharding.spec


def _names_by_axis(array: Any) -> tuple[Any, ...]:
    is_jax = isinstance(array, jax.Array)
    return tuple(jax.typeof(array).sharding.spec) if is_jax else (None,) * np.ndim(array)


def with_batch(
    splits: Sequence[MeshSplit],
    places: Sequence[int | None],
    operands: Sequence[Any],
    axes: Sequence[int | None],
) -> list[MeshSplit]:
    """Returns the splits of results that gain a batch at `places`, from operands' `axes`."""
    pairs = zip(operands, axes, strict=True)
    names = next(filter(None, (_names_by_axis(x)[at] for x, at in pairs if at is not None)), None)

    def inserted(split: MeshSplit, place: int | None) -> MeshSplit:
        if place is None or (split is None and names is None):
            return split
        padded = *(split or ()), *[None] * place
        return PartitionSpec(*padded[:place], names, *tuple(split or ())[place:])

    return list(map(inserted, splits, places))


def varying_axes(array: Any) -> frozenset[Any]:
    """Returns the axes of the mesh along which, within `shard_map`, the devices' values differ."""
    return jax.typeof(array).manual_axis_type.varying


def defers_a_sum(array: Any) -> bool:
    """Returns whether its type is `unreduced`, or `reduced`, which makes its gradient so."""
    own = jax.typeof(array)
    return any(part.reduced or part.unreduced for part in (own.sharding.spec, own.manual_axis_type))


def varying_alike(arrays: Sequence[Any]) -> list[Any]:
    """Returns the arrays as varying over every axis that any of them varies over.

    The transpose of this cast is the sum over devices that a shared array's gradient needs.
    """
    union = frozenset().union(*map(varying_axes, arrays))
    axes = [name for name in jax.sharding.get_abstract_mesh().manual_axes if name in union]
    return [
        jax.lax.pcast(x, tuple(name for name in axes if name not in varying_axes(x)), to="varying")
        for x in arrays
    ]


def result_type(alone: Any, split: MeshSplit, operands: Sequence[Any]) -> Any:
    """Returns a result's type on the mesh, from its type `alone` and operands that vary alike."""
    if split is None or (mesh := mesh_of(operands)).empty:
        return alone
    placed = alone.update(sharding=NamedSharding(mesh, split))
    return placed.update(manual_axis_type=operands[0].manual_axis_type) if operands else placed


def _resharded(array: jax.Array, names: Iterable[Any]) -> jax.Array:
    placed: Any = jax.typeof(array) if isinstance(array, jax.core.Tracer) else array
    return jax.sharding.reshard(array, NamedSharding(placed.sharding.mesh, PartitionSpec(*names)))


def unsplit(array: Any) -> Any:
    """Returns the array with a whole copy on each device, so that it can be indexed."""
    return _resharded(array, ()) if any(_names_by_axis(array)) else array


def split_like(result: jax.Array, batch: Any, rank: int, rows: Iterable[Any] = ()) -> jax.Array:
    """Returns a result split over the devices as the batch and the rows that it came from are.

    Its axes begin with `rank` of the batch's, and then those that the rows broadcast to. No axis of
    the mesh can serve twice.
    """
    if not (mesh := jax.typeof(result).sharding.mesh).explicit_axes:
        return result
    columns = itertools.zip_longest(*(_names_by_axis(x)[::-1] for x in rows))
    of_rows = [next(filter(None, column), None) for column in columns][::-1]
    free, names = set(mesh.explicit_axes), []
    for own in (*_names_by_axis(batch)[:rank], *of_rows):
        parts = set(own if isinstance(own, tuple) else [own])
        names.append(own if parts <= free else None)
        free -= parts
    return _resharded(result, names) if any(names) else result
