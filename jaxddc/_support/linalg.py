"""Dense linear algebra that is safe under `vmap` and at full precision on every device.

On a CPU, jax 0.10 spreads a batched LAPACK call over the thread pool and waits for it; two such
calls in one program can each hold a thread and wait for ever. So on a CPU a batch of matrices
never reaches LAPACK at once.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)

# Up to this size, eliminating a whole batch in step beats calling LAPACK for each matrix.
ELIMINATION_SIZE = 32


def total(array: Array, axis: int) -> Array:
    """A sum as a product, since XLA's own over a leading axis can take five times as long."""
    ones = jnp.ones(array.shape[axis], array.dtype)
    return jnp.tensordot(ones, array, (0, axis), precision=jax.lax.Precision.HIGHEST)


def _with_batch_axis(size: int, batched: list[bool], *arrays: Array) -> list[Array]:
    return [
        array if has_axis else jnp.broadcast_to(array, (size, *array.shape))
        for array, has_axis in zip(arrays, batched, strict=True)
    ]


def _one_by_one(guarded: Callable[..., Any], plain: Callable[..., Any], *arrays: Array) -> Any:
    return jax.lax.platform_dependent(
        *arrays, cpu=lambda *a: jax.lax.map(lambda row: guarded(*row), a), default=jax.vmap(plain)
    )


def _lu_solve(matrix: Array, right: Array) -> Array:
    # Factorising [A | b] permutes and forward-substitutes b on the way, all within LAPACK.
    size = len(right)
    factors = jax.lax.linalg.lu(jnp.concatenate([matrix.T, right.reshape(size, -1).T]).T)[0]
    solution = jax.lax.linalg.triangular_solve(factors[:, :size], factors[:, size:], left_side=True)
    return solution.reshape(right.shape)


@custom_vmap
def solve(matrix: Float[Array, "n n"], right: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """Solves a linear system with pivoting. Not differentiable."""
    return _lu_solve(matrix, right)


@solve.def_vmap
def _solve_batch(size: int, batched: list[bool], matrix: Array, right: Array) -> tuple[Array, bool]:
    if not batched[0]:
        return jnp.moveaxis(solve(matrix, jnp.moveaxis(right, 0, -1)), -1, 0), True
    return _one_by_one(solve, _lu_solve, *_with_batch_axis(size, batched, matrix, right)), True


def _eliminate(matrices: Float[Array, "b n n"], right: Float[Array, "b n"]) -> Float[Array, "b n"]:
    """Gauss-Jordan elimination without pivoting, with the batch along the vector lanes."""
    rows = jnp.arange(right.shape[1])[:, None]

    def with_pivot(k: Array | int, columns: Array, vector: Array) -> tuple[Array, ...]:
        # Read ahead, so that the update below can overwrite the matrices in place.
        multiples = (columns[k] - (rows == k)) / columns[k, k][None]
        return columns, vector, multiples, columns[:, k], vector[k]

    def clear_column(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        columns, vector, multiples, pivot_row, entry = state
        columns = columns - pivot_row[:, None] * multiples[None]
        return with_pivot(k + 1, columns, vector - entry[None] * multiples)

    start = with_pivot(0, matrices.transpose(2, 1, 0), right.T)
    return jax.lax.fori_loop(0, len(rows), clear_column, start)[1].T


@custom_vmap
def solve_roughly(matrix: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """Like `solve`, but a batch may skip pivoting: for callers that check and correct."""
    return _lu_solve(matrix, right)


@solve_roughly.def_vmap
def _solve_batch_roughly(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
    matrices, right = _with_batch_axis(size, batched, *arrays)
    if right.shape[1] > ELIMINATION_SIZE or size < 16:
        return jax.vmap(solve)(matrices, right), True
    pivoted = jax.vmap(_lu_solve)
    return jax.lax.platform_dependent(matrices, right, cpu=_eliminate, default=pivoted), True


def _plain_eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


_guarded_eigh = custom_vmap(_plain_eigh)


@_guarded_eigh.def_vmap
def _eigh_batch(size: int, batched: list[bool], matrices: Array) -> tuple[Any, tuple[bool, bool]]:
    return _one_by_one(_guarded_eigh, _plain_eigh, matrices), (True, True)


@jax.custom_jvp
def eigh(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """Eigenvalues and vectors of a symmetric matrix; differentiable if the values differ."""
    return _guarded_eigh(matrix)


@eigh.defjvp
def _eigh_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    values, vectors = eigh(primals[0])
    rotated = matmul(vectors.T, matmul(tangents[0], vectors))
    diagonal = jnp.eye(len(values), dtype=bool)
    gaps = jnp.where(diagonal, 1.0, values[None, :] - values[:, None])
    turn = jnp.where(diagonal, 0.0, rotated / gaps)
    return (values, vectors), (jnp.diagonal(rotated), matmul(vectors, turn))


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor of a small matrix, without LAPACK; NaN unless it is positive definite."""
    columns = []
    for k in range(len(matrix)):
        column = jnp.where(jnp.arange(len(matrix)) >= k, matrix[:, k] / jnp.sqrt(matrix[k, k]), 0)
        matrix = matrix - jnp.outer(column, column)
        columns.append(column)
    return jnp.stack(columns, axis=1)
