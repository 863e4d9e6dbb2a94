"""Solving the rows of a batch, on all devices and in bounded memory.

The rows are divided three times. A slab is what one compiled call solves, between two reports of
progress. Each device takes a share of the slab, and solves it in chunks that go together under
`vmap`.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxddc._api.arguments import Initial, attempt_from
from jaxddc._api.batch_indexing import split_batch
from jaxddc._api.solution import Solution
from jaxddc._approximation.ladder.ladder import resolve
from jaxddc._approximation.methods import Method
from jaxddc._bellman.problem import Problem, design_count
from jaxddc._jax import devices, programs
from jaxddc._jax.chunks import first_rows, map_chunks, pad_rows, row_count, rows_in_step
from jaxddc._jax.progress import progress_bar
from jaxddc._jax.sharding import meshes
from jaxddc._jax.threads import in_threads, thread_count
from jaxddc._jax.trees import compiled, is_traced, with_leaves
from jaxddc._model.model import Model
from jaxddc._numerics.fixed_point.solvers import Solver
from jaxddc._solvers.tables import Tables, stamp

# Leaves to put into the shared parameters, by position, and those of any earlier solutions.
BatchRows = tuple[dict[int, Array], list[Array] | None]
# The name and the size of each axis of the mesh that rows are shared over.
Shares = tuple[tuple[Any, int], ...]

_CPU_CHUNK = 64
# A plain call hands each device a slab whose unknowns are this share of a chunk's largest array.
_SLAB_SHARE = 1 / 8


def _mesh_of(rows: BatchRows) -> AbstractMesh:
    return meshes.mesh_of(map(jax.typeof, rows[0].values()))


def _shares(rows: BatchRows) -> Shares:
    """Returns the axes of the mesh to share the rows over: the one that is set, or their own.

    Within a `shard_map` there are none, since it has shared the rows out already.
    """
    mesh = _mesh_of(rows)
    return () if mesh.manual_axes else tuple(mesh.shape.items())


def _in_shares(
    solve_share: Callable[[BatchRows], Tables], rows: BatchRows, shares: Shares
) -> Tables:
    """Lets each device solve a share of the rows, and gives all of them the whole result."""
    count, parts = row_count(rows), math.prod(size for _, size in shares)
    if parts == 1:
        return solve_share(rows)
    names, sizes = zip(*shares, strict=True)
    # A sealed call is traced without its mesh.
    mesh = AbstractMesh(sizes, names, (AxisType.Auto,) * len(names))
    mesh = mesh if _mesh_of(rows).empty else _mesh_of(rows)
    split = PartitionSpec(names)
    spread = jax.shard_map(
        solve_share, mesh=mesh, in_specs=(split,), out_specs=split, check_vma=False
    )
    tables = spread(pad_rows(rows, (count + parts - 1) // parts * parts))
    gathered = jax.lax.with_sharding_constraint(tables, NamedSharding(mesh, PartitionSpec()))
    return first_rows(gathered, count)


@compiled
def _solve_slab(
    model: Model,
    theta: PyTree,
    rows: BatchRows,
    method: Method | None,
    solver: Solver,
    initial: Initial,
    strict: bool,
    chunk_size: int | None,
    shares: Shares,
) -> Tables:
    """Solves one slab of rows in a single program."""

    def solve_row(row: BatchRows) -> Tables:
        problem = Problem(model, with_leaves(theta, row[0]), method)
        start = initial
        if isinstance(initial, Solution) and row[1] is not None:
            start = split_batch(initial)[1](row[1])
        return stamp(problem, attempt_from(problem, solver, start), strict)

    def solve_share(share: BatchRows) -> Tables:
        program = programs.trace(solve_row, jax.tree.map(lambda leaf: leaf[0], share))
        size = chunk_size or rows_in_step(program.footprint(), _CPU_CHUNK)
        return map_chunks(jax.vmap(program), share, size)

    return _in_shares(solve_share, rows, shares)


def _in_slabs(
    solve_slab: Callable[[BatchRows], Tables],
    rows: BatchRows,
    most: int,
    progress: bool | None,
    xp: Any,
) -> Tables:
    """Solves the rows in slabs of at most `most`, which the array library `xp` then joins.

    The slabs are equally long, so that one compiled program serves them all.
    """
    count, threads = row_count(rows), thread_count()
    slabs = max(-(-count // most), min(threads, count // _CPU_CHUNK), 1)
    size = -(-count // slabs)

    def one(first: int) -> Tables:
        taken = np.minimum(np.arange(first, first + size), count - 1)
        tables = jax.block_until_ready(solve_slab(jax.tree.map(lambda leaf: leaf[taken], rows)))
        return jax.tree.map(lambda leaf: xp.asarray(leaf)[: count - first], tables)

    parts = []
    with progress_bar("Solving", "solve", count, progress) as advance:
        for part in (in_threads if min(threads, slabs) > 1 else map)(one, range(0, count, size)):
            parts.append(part)
            advance(len(part.status), "")
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *parts) if slabs > 1 else parts[0]


def solve_rows(
    model: Model,
    shared: PyTree,
    rows: BatchRows,
    method: Method | None,
    solver: Solver,
    initial: Initial,
    strict: bool,
    chunk_size: int | None,
    progress: bool | None,
) -> Tables:
    """Returns the tables of every row, each solved with its leaves put into the `shared` ones.

    A plain call chooses its devices. Under a transformation the caller has done so.
    """

    def solve_slab(rows: BatchRows) -> Tables:
        options = method, solver, initial, strict, chunk_size, _shares(rows)
        return _solve_slab(model, shared, rows, *options)

    # Inside `jit`, even an operation on constants gives a tracer.
    if is_traced((shared, rows, method, initial, jax.device_put(0))):
        return solve_slab(rows)
    chosen = devices.for_arguments(jax.tree.leaves((shared, rows, initial)))
    unknowns = design_count(model, resolve(model, shared, method)) * (model.horizon or 1)
    mesh = Mesh(np.array(chosen), ("batch",)) if len(chosen) > 1 else None
    with jax.default_device(devices.first_local(chosen)):
        each = max(1, chunk_size or 0, int(_SLAB_SHARE * devices.chunk_numbers()) // unknowns)
        # To copy a GPU's results to the host and back would take longer than to solve for them.
        xp = jnp if devices.is_wide() and mesh is None else np
        with jax.set_mesh(mesh):
            tables = _in_slabs(solve_slab, jax.device_get(rows), len(chosen) * each, progress, xp)
        return jax.device_put(tables)
