"""Solving for many parameter vectors: in chunks, on every device, in one process or many."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxddc._bellman.defaults import resolve
from jaxddc._bellman.methods import Method
from jaxddc._bellman.problem import Problem, design_count
from jaxddc._fixed_point.solvers import Solver
from jaxddc._model.model import Model
from jaxddc._model.situation import covariates_in, parameters_in, situated
from jaxddc._solution.arguments import Initial, attempt_from, check_arguments, with_one_row
from jaxddc._solution.members import split_batch
from jaxddc._solution.solution import Solution, new_solution
from jaxddc._solution.tables import Tables, stamp
from jaxddc._support import programs
from jaxddc._support.chunks import map_chunks, pad_rows, rows_per_chunk
from jaxddc._support.errors import ModelError, Status, require_count, suggestion, warn
from jaxddc._support.memory import require_memory
from jaxddc._support.progress import progress_bar
from jaxddc._support.threads import in_threads, thread_count
from jaxddc._support.trees import (
    Packed,
    as_parameters,
    compiled,
    is_array,
    is_named_by,
    is_traced,
    path_name,
    unshared,
    with_leaves,
)
from jaxddc._support.versions import current

# A CPU wants a chunk that stays in cache; an accelerator wants one that fills it.
_CPU_CHUNK = 64
_ACCELERATOR_FACTOR = 256
# A plain call hands each device about this many unknowns at a time, between progress reports.
_SLAB_UNKNOWNS = 2**16


def _batched_leaves(theta: PyTree, over: Sequence[str] | str | None) -> dict[int, Any]:
    """The leaves of `theta` that carry the batch axis, by their position."""
    leaves = jax.tree.leaves_with_path(theta)
    labels = {i: path_name(path) for i, (path, leaf) in enumerate(leaves) if is_array(leaf)}
    if over is not None:
        names = [over] if isinstance(over, str) else list(over)
        for name in names:
            if not any(is_named_by(label, name) for label in labels.values()):
                raise ModelError(
                    f"`over` names {name!r}, no parameter; {suggestion(name, labels.values())}"
                )
        labels = {i: x for i, x in labels.items() if any(is_named_by(x, name) for name in names)}
    lengths = {label: leaves[i][1].shape[:1] for i, label in labels.items()}
    if len(set(lengths.values())) != 1 or not all(lengths.values()):
        raise ModelError(
            f"The batched parameters need leading axes of one length, but have {lengths}. Name "
            "those that vary in `over`; the others are shared."
        )
    return {i: leaves[i][1] for i in labels}


@compiled
def _solve_rows(
    model: Model,
    theta: PyTree,
    rows: tuple[dict[int, Array], list[Array] | None],
    method: Method | None,
    solver: Solver,
    initial: Initial,
    strict: bool,
    chunk_size: int | None,
) -> Tables:
    def solve_row(row: tuple[dict[int, Array], list[Array] | None]) -> Tables:
        problem = Problem(model, with_leaves(theta, row[0]), method)
        start = initial
        if isinstance(initial, Solution) and row[1] is not None:
            start = split_batch(initial)[1](row[1])
        return stamp(problem, attempt_from(problem, solver, start), strict)

    program = programs.trace(solve_row, jax.tree.map(lambda leaf: leaf[0], rows))
    devices, count = jax.devices(), len(jax.tree.leaves(rows)[0])
    fitting = rows_per_chunk(program.footprint())
    on_cpu = devices[0].platform == "cpu"
    size = chunk_size or (min(fitting, _CPU_CHUNK) if on_cpu else fitting * _ACCELERATOR_FACTOR)

    def solve_share(share: PyTree) -> Tables:
        return map_chunks(jax.vmap(program), share, size)

    if len(devices) == 1:
        return solve_share(rows)
    mesh, split = Mesh(np.array(devices), ("batch",)), PartitionSpec("batch")
    spread = jax.shard_map(
        solve_share, mesh=mesh, in_specs=(split,), out_specs=split, check_vma=False
    )
    tables = spread(pad_rows(rows, count + -count % len(devices)))
    gathered = jax.lax.with_sharding_constraint(tables, NamedSharding(mesh, PartitionSpec()))
    return jax.tree.map(lambda leaf: leaf[:count], gathered)


def _in_slabs(
    solve_slab: Any, rows: PyTree, count: int, most: int, progress: bool | None
) -> Tables:
    """Equal slabs, so that one compiled program serves them all."""
    rows, threads = jax.device_get(rows), thread_count()
    slabs = max(-(-count // most), min(threads, count // _CPU_CHUNK), 1)
    size = -(-count // slabs)

    def one(first: int) -> Tables:
        taken = np.minimum(np.arange(first, first + size), count - 1)
        tables = solve_slab(jax.tree.map(lambda leaf: leaf[taken], rows))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: count - first], tables)

    parts = []
    with progress_bar("Solving", "solve", count, progress) as advance:
        for part in (in_threads if min(threads, slabs) > 1 else map)(one, range(0, count, size)):
            parts.append(part)
            advance(len(part.status), "")
    return jax.device_put(jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts))


def solve_rows(
    model: Model,
    shared: PyTree,
    rows: tuple[dict[int, Array], list[Array] | None],
    method: Method | None,
    solver: Solver,
    initial: Initial,
    strict: bool,
    chunk_size: int | None,
    progress: bool | None,
) -> Tables:
    """`rows` has leaves to put into `shared`, by position, and those of earlier solutions."""

    def solve_slab(rows: PyTree) -> Tables:
        return _solve_rows(model, shared, rows, method, solver, initial, strict, chunk_size)

    # Inside `jit`, even an operation on constants gives a tracer.
    if is_traced((shared, rows, method, initial, jax.device_put(0))):
        return solve_slab(rows)
    unknowns = design_count(model, resolve(model, shared, method)) * (model.horizon or 1)
    most = jax.device_count() * max(1, chunk_size or 0, _SLAB_UNKNOWNS // unknowns)
    most *= 1 if jax.default_backend() == "cpu" else _ACCELERATOR_FACTOR
    return _in_slabs(solve_slab, rows, len(jax.tree.leaves(rows)[0]), most, progress)


def batch_of(
    tables: Tables, model: Model, one: PyTree, whole: PyTree, method: Method | None, solver: Solver
) -> Solution:
    """`one` stands for a row of `whole`, and records each leaf's rank."""
    ranks = new_solution(tables, model, one, method, solver)._inputs.static
    return Solution(
        tables, Packed(Packed.of((model, whole, unshared(method), solver)).arrays, ranks)
    )


def solve_batch(
    model: Model,
    theta: PyTree,
    method: Method | None = None,
    over: Sequence[str] | str | None = None,
    solver: Solver | None = None,
    initial: Initial = None,
    strict: bool = True,
    *,
    chunk_size: int | None = None,
    progress: bool | None = None,
    covariates: Any = None,
) -> Solution:
    """Solves for many parameter vectors, on all devices and in bounded memory.

    The result's fields and methods gain a leading axis. A row that fails is flagged alone, by
    `converged`, `status` and NaN, and a plain call warns of it. Under `jax.distributed`, every
    process makes the same call and gets the whole result.

    Args:
        model: The model.
        theta: Parameters, of which those named in `over` carry a leading axis.
        method: As for `solve`.
        over: The names of the entries that vary. By default all.
        solver: As for `solve`.
        initial: As for `solve`, or a batch of earlier solutions of the same length.
        strict: As for `solve`.
        chunk_size: The rows that a device solves together. By default what suits its memory.
        progress: Whether a plain call shows a progress bar. By default on long runs.
        covariates: One value for each of the model's covariates, which all rows share.
    """
    solver = check_arguments(model, solver, initial)
    model, method, initial = current((model, method, initial))
    theta = with_one_row(model, theta, covariates, "solve_batch")
    theta, traits = parameters_in(theta), covariates_in(theta)
    if chunk_size is not None:
        require_count(chunk_size, "chunk_size")
    varying = _batched_leaves(theta, over)
    count = len(next(iter(varying.values())))
    if not count:
        raise ModelError("The batch is empty: there is no parameter vector to solve for.")
    # A stand-in row records each parameter's rank, and keeps the batch's length out of the cache.
    shared = as_parameters(
        with_leaves(theta, {i: np.zeros(x.shape[1:], x.dtype) for i, x in varying.items()})
    )
    varying = {i: x.astype(jax.tree.leaves(shared)[i].dtype) for i, x in varying.items()}
    earlier = None
    if isinstance(initial, Solution) and initial.status.ndim:
        if initial.status.shape != (count,):
            raise ModelError(
                f"`initial` is a batch of shape {initial.status.shape}, not ({count},)."
            )
        earlier = split_batch(initial)[0]
    shared, rows = situated(shared, traits), (varying, earlier)
    unknowns = design_count(model, resolve(model, shared, method)) * (model.horizon or 1)
    # Values and coefficients are held in slabs, then joined, then put on the device.
    needed = 6 * count * unknowns
    require_memory(needed, f"A batch of {count:,} solutions", "Solve part of it at a time")
    tables = solve_rows(model, shared, rows, method, solver, initial, strict, chunk_size, progress)
    if strict and not is_traced(tables) and len(failed := np.flatnonzero(tables.status)):
        warn(
            f"{len(failed):,} of {count:,} solves failed and hold NaN; see `converged` and "
            f"`status`. Row {failed[0]}: {Status(int(tables.status[failed[0]])).message}"
        )
    whole = situated(with_leaves(theta, varying), traits)
    return batch_of(tables, model, shared, whole, method, solver)
