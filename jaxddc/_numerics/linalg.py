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
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)

_TINY = 16


def total(array: Array, axis: int) -> Array:
    """Returns the sum over an axis as a product with ones, which is for speed.

    XLA's own sum over a leading axis can take five times as long.
    """
    ones = jnp.ones(array.shape[axis], array.dtype)
    return jnp.tensordot(ones, array, (0, axis), precision=jax.lax.Precision.HIGHEST)


def small_product(left: Float[Array, "... a b"], right: Float[Array, "... b c"]) -> Array:
    """Returns `matmul` for stacks of maybe tiny matrices, which a GPU's library is slow at."""
    if left.shape[-1] > _TINY:
        return matmul(left, right)
    return (left[..., None] * right[..., None, :, :]).sum(axis=-2)


def with_batch_axis(size: int, batched: list[bool], *arrays: Array) -> list[Array]:
    """Returns the arrays, with those that are not `batched` repeated along a first axis."""
    return [
        array if has_axis else jnp.broadcast_to(array, (size, *array.shape))
        for array, has_axis in zip(arrays, batched, strict=True)
    ]


def _one_by_one(guarded: Callable[..., Any], plain: Callable[..., Any], *arrays: Array) -> Any:
    """Applies `guarded` to a batch's members in turn on a CPU, and else `plain` to all."""
    return jax.lax.platform_dependent(
        *arrays, cpu=lambda *a: jax.lax.map(lambda row: guarded(*row), a), default=jax.vmap(plain)
    )


def _lu_solve(matrix: Array, right: Array) -> Array:
    # Factorising [A | b] permutes and forward-substitutes b on the way, all within LAPACK.
    size = len(right)
    factors = jax.lax.linalg.lu(jnp.concatenate([matrix.T, right.reshape(size, -1).T]).T)[0]
    solution = jax.lax.linalg.triangular_solve(factors[:, :size], factors[:, size:], left_side=True)
    return solution.reshape(right.shape)


def _square_lu_solve(matrix: Array, right: Array) -> Array:
    """Solves by a square LU, since only then does a GPU factorise a batch in one call."""
    return lu_solve(lu_factor(matrix), right.reshape(len(right), -1)).reshape(right.shape)


@custom_vmap
def solve(matrix: Float[Array, "n n"], right: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """Solves a linear system with pivoting. Not differentiable."""
    return _lu_solve(matrix, right)


@solve.def_vmap
def _solve_batch(size: int, batched: list[bool], matrix: Array, right: Array) -> tuple[Array, bool]:
    if not batched[0]:
        return jnp.moveaxis(solve(matrix, jnp.moveaxis(right, 0, -1)), -1, 0), True
    arrays = with_batch_axis(size, batched, matrix, right)
    return _one_by_one(solve, _square_lu_solve, *arrays), True


def _plain_eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


_guarded_eigh = custom_vmap(_plain_eigh)


@_guarded_eigh.def_vmap
def _eigh_batch(size: int, batched: list[bool], matrices: Array) -> tuple[Any, tuple[bool, bool]]:
    return _one_by_one(_guarded_eigh, _plain_eigh, matrices), (True, True)


@jax.custom_jvp
def eigh(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """Returns a symmetric matrix's eigenvalues and vectors, differentiably if the values differ."""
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
    """Returns a small matrix's lower factor without LAPACK, or NaN if not positive definite."""
    columns = []
    for k in range(len(matrix)):
        column = jnp.where(jnp.arange(len(matrix)) >= k, matrix[:, k] / jnp.sqrt(matrix[k, k]), 0)
        matrix = matrix - jnp.outer(column, column)
        columns.append(column)
    return jnp.stack(columns, axis=1)
