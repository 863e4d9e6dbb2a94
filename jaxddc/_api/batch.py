"""`solve_batch`: solving for many parameter vectors."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxddc._api.arguments import Initial, check_arguments, with_one_row
from jaxddc._api.batch_indexing import split_batch
from jaxddc._api.slabs import solve_rows
from jaxddc._api.solution import Solution, new_solution
from jaxddc._approximation.ladder.ladder import resolve
from jaxddc._approximation.methods import Method
from jaxddc._bellman.problem import design_count
from jaxddc._errors import ModelError, Status, require_count, suggestion, warn
from jaxddc._jax.chunks import row_count
from jaxddc._jax.lengths import is_known
from jaxddc._jax.memory import require_memory
from jaxddc._jax.promotion import with_standard_promotion
from jaxddc._jax.trees import (
    Packed,
    as_parameters,
    is_array,
    is_named_by,
    is_traced,
    path_name,
    unshared,
    with_leaves,
)
from jaxddc._jax.user_code.versions import current
from jaxddc._model.conditioning import covariates_in, parameters_in, situated
from jaxddc._model.model import Model
from jaxddc._numerics.fixed_point.solvers import Solver
from jaxddc._solvers.tables import Tables


def _batched_leaves(theta: PyTree, over: Sequence[str] | str | None) -> dict[int, Any]:
    """Returns the leaves of `theta` that carry the batch axis, by their position."""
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


def batch_of(
    tables: Tables, model: Model, one: PyTree, whole: PyTree, method: Method | None, solver: Solver
) -> Solution:
    """Returns a batch of solutions from their tables and the `whole` batch's parameters.

    `one` holds the parameters of a single row. Its shapes tell which leaves have batch axes.
    """
    ranks = new_solution(tables, model, one, method, solver)._inputs.static
    return Solution(
        tables, Packed(Packed.of((model, whole, unshared(method), solver)).arrays, ranks)
    )


@with_standard_promotion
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
    if (count := row_count(varying)) == 0:
        raise ModelError("The batch is empty: there is no parameter vector to solve for.")
    # One row of zeros stands for the batch. It records each parameter's rank, and lets batches of
    # any length share compiled code.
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
    if is_known(count):
        what = f"A batch of {count:,} solutions"
        require_memory(6 * count * unknowns, what, "Solve part of it at a time")
    tables = solve_rows(model, shared, rows, method, solver, initial, strict, chunk_size, progress)
    if strict and not is_traced(tables) and len(failed := np.flatnonzero(tables.status)):
        warn(
            f"{len(failed):,} of {count:,} solves failed and hold NaN; see `converged` and "
            f"`status`. Row {failed[0]}: {Status(int(tables.status[failed[0]])).message}"
        )
    whole = situated(with_leaves(theta, varying), traits)
    return batch_of(tables, model, shared, whole, method, solver)
