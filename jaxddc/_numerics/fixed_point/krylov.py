"""Restarted GMRES, which solves A x = b from products with A.

Each cycle finds the correction with the smallest residual among the combinations of r, A r, A A r
and so on, where r is the residual so far. Convergence is judged by the true residual, b - A x.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxddc._jax.devices import is_wide
from jaxddc._jax.trees import epsilon
from jaxddc._numerics.fixed_point.maps import Operator, Vector
from jaxddc._numerics.linalg import matmul

Preconditioner = Callable[[Vector, Array], Vector]

_MOST_CYCLES = 200
# The basis holds about this many numbers, and between 24 and 120 vectors.
_BASIS_NUMBERS = 2**21


class _Arnoldi(NamedTuple):
    """An orthonormal basis, and the QR factors of the matrix within it.

    `rotation` has the finished rows of Q's transpose, and `last_row` the one that the next step
    will turn. Row j of `inverse` is column j of R's inverse. So no step needs a loop over scalars.
    """

    filled: Array
    basis: Array
    rotation: Array
    last_row: Array
    inverse: Array


def _dot(a: Vector, b: Vector) -> Array:
    return jnp.sum(a * b)


def _norm(a: Vector) -> Array:
    return jnp.sqrt(_dot(a, a))


def _divide(a: Array, b: Array) -> Array:
    return a / jnp.where(b == 0, 1, b)


def _modified_gram_schmidt(vector: Vector, basis: Array, count: Array) -> tuple[Vector, Array]:
    """Returns the vector less its projection on the basis, and that projection's weights.

    This is modified Gram-Schmidt, which reads only the first `count` vectors of the basis.
    """

    def remove(i: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        vector, overlaps = carry
        overlap = _dot(basis[i], vector)
        return vector - overlap * basis[i], overlaps.at[i].set(overlap)

    return jax.lax.fori_loop(0, count, remove, (vector, jnp.zeros(len(basis), vector.dtype)))


def _classical_gram_schmidt(vector: Vector, basis: Array, count: Array) -> tuple[Vector, Array]:
    """Does the same by classical Gram-Schmidt, which has no loop and so suits a GPU.

    Done twice, it is as accurate as the modified method.
    """
    filled, overlaps = jnp.arange(len(basis)) < count, jnp.zeros(len(basis), vector.dtype)
    for _ in range(2):
        more = jnp.where(filled, matmul(basis, vector), 0)
        vector, overlaps = vector - matmul(more, basis), overlaps + more
    return vector, overlaps


def _extend(apply: Operator, state: _Arnoldi) -> _Arnoldi:
    """Adds one vector to the basis, and updates the QR factors by a Givens rotation."""
    j = state.filled
    orthogonalise = _classical_gram_schmidt if is_wide() else _modified_gram_schmidt
    vector, column = orthogonalise(apply(state.basis[j]), state.basis, j + 1)
    length, places = _norm(vector), jnp.arange(len(column))
    rotated, corner = matmul(state.rotation, column), _dot(state.last_row, column)
    radius = jnp.hypot(corner, length)
    cos, sin = _divide(corner, radius), _divide(length, radius)
    row = jnp.where(places == j + 1, sin, cos * state.last_row)
    inverse = _divide(jnp.where(places == j, 1, -matmul(rotated, state.inverse)), radius)
    return _Arnoldi(
        j + 1,
        state.basis.at[j + 1].set(_divide(vector, length)),
        state.rotation.at[j].set(row),
        jnp.where(places == j + 1, cos, -sin * state.last_row),
        state.inverse.at[j].set(inverse),
    )


def _cycle(apply: Operator, residual: Vector, goal: Array, basis: Array) -> tuple[Vector, Array]:
    """Returns the best correction within one Krylov space, and the array of its basis.

    The next cycle writes over that array, which saves clearing a new one.
    """
    length, empty = _norm(residual), jnp.zeros((len(basis),) * 2, residual.dtype)
    state = jax.lax.while_loop(
        lambda s: (s.filled < len(basis) - 1) & (length * jnp.abs(s.last_row[0]) > goal),
        lambda s: _extend(apply, s),
        _Arnoldi(
            jnp.zeros((), int),
            basis.at[0].set(_divide(residual, length)),
            empty,
            empty[0].at[0].set(1),
            empty,
        ),
    )
    weights = matmul(length * state.rotation[:, 0], state.inverse)
    return matmul(weights, state.basis), state.basis


def gmres(
    apply: Operator, right: Vector, tolerance: Array | float, precondition: Preconditioner | None
) -> tuple[Vector, Bool[Array, ""]]:
    """Solves `apply(x) = right`, and says whether the true residual bears the answer out.

    `precondition` takes a vector and the number of cycles so far.
    """
    size = len(right)
    magnitude = jnp.abs(right).max()
    right = _divide(right, magnitude)
    wanted = tolerance * _norm(right)

    def goal(x: Vector) -> Array:
        return jnp.maximum(wanted, 16 * epsilon() * _norm(x))

    def unfinished(carry: tuple[Array, ...]) -> Array:
        x, residual, _, cycles, setbacks = carry
        return (_norm(residual) > goal(x)) & (cycles < _MOST_CYCLES) & (setbacks < 8)

    def restart(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, basis, cycles, setbacks = carry

        def change(vector: Vector) -> Vector:
            return vector if precondition is None else precondition(vector, cycles)

        correction, basis = _cycle(lambda v: apply(change(v)), residual, goal(x) / 2, basis)
        x = x + change(correction)
        following = right - apply(x)
        stalled = _norm(following) > 0.99 * _norm(residual)
        return x, following, basis, cycles + 1, jnp.where(stalled, setbacks + 1, 0)

    vectors = min(size, max(24, min(120, _BASIS_NUMBERS // size))) + 1
    zero = jnp.zeros((), int)
    basis = jnp.zeros((vectors, size), right.dtype)
    start: tuple[Array, ...] = jnp.zeros_like(right), right, basis, zero, zero
    x, residual, *_ = jax.lax.while_loop(unfinished, restart, start)
    # The allowance for rounding grows with x, so it must not excuse a solution that blew up.
    error = _norm(residual)
    return x * magnitude, (error <= 8 * goal(x)) & (
        error <= jnp.maximum(wanted, epsilon() ** 0.4 * _norm(right))
    )
