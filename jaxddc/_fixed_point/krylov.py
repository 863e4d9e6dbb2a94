"""Restarted GMRES that judges itself by the true residual."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxddc._fixed_point.maps import Vector
from jaxddc._support.trees import epsilon

Operator = Callable[[Vector], Vector]
Preconditioner = Callable[[Vector, Array], Vector]

_MOST_CYCLES = 200
# The basis holds about this many numbers, and between 24 and 120 vectors.
_BASIS_NUMBERS = 2**21


class _Arnoldi(NamedTuple):
    filled: Array
    basis: Array
    triangle: Array
    rotations: Array
    right: Array


def _dot(a: Vector, b: Vector) -> Array:
    return jnp.sum(a * b)


def _norm(a: Vector) -> Array:
    return jnp.sqrt(_dot(a, a))


def _divide(a: Array, b: Array) -> Array:
    return a / jnp.where(b == 0, 1, b)


def _extend(apply: Operator, state: _Arnoldi) -> _Arnoldi:
    """Adds one vector by modified Gram-Schmidt, and rotates its column into the triangle."""
    j = state.filled

    def orthogonalise(i: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        vector, column = carry
        overlap = _dot(state.basis[i], vector)
        return vector - overlap * state.basis[i], column.at[i].set(overlap)

    def rotate(i: Array, column: Array) -> Array:
        cos, sin = state.rotations[i]
        pair = jnp.stack(
            [cos * column[i] + sin * column[i + 1], cos * column[i + 1] - sin * column[i]]
        )
        return jax.lax.dynamic_update_slice(column, pair, (i,))

    start = apply(state.basis[j]), jnp.zeros_like(state.right)
    vector, column = jax.lax.fori_loop(0, j + 1, orthogonalise, start)
    length = _norm(vector)
    column = jax.lax.fori_loop(0, j, rotate, column)
    radius = jnp.hypot(column[j], length)
    cos, sin = _divide(column[j], radius), _divide(length, radius)
    return _Arnoldi(
        j + 1,
        state.basis.at[j + 1].set(_divide(vector, length)),
        state.triangle.at[j].set(column.at[j].set(radius)),
        state.rotations.at[j].set(jnp.stack([cos, sin])),
        state.right.at[j].multiply(cos).at[j + 1].set(-sin * state.right[j]),
    )


def _cycle(apply: Operator, residual: Vector, goal: Array, basis: Array) -> tuple[Vector, Array]:
    """The best correction within one Krylov space. The basis is reused to spare clearing it."""
    most, length = len(basis) - 1, _norm(residual)
    state = jax.lax.while_loop(
        lambda s: (s.filled < most) & (jnp.abs(s.right[s.filled]) > goal),
        lambda s: _extend(apply, s),
        _Arnoldi(
            jnp.zeros((), int),
            basis.at[0].set(_divide(residual, length)),
            jnp.zeros((most, most + 1), residual.dtype),
            jnp.zeros((most, 2), residual.dtype),
            jnp.zeros(most + 1, residual.dtype).at[0].set(length),
        ),
    )

    def substitute(back: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        total, right = carry
        j = state.filled - 1 - back
        weight = _divide(right[j], state.triangle[j, j])
        return total + weight * state.basis[j], right - weight * state.triangle[j]

    start = jnp.zeros_like(residual), state.right
    return jax.lax.fori_loop(0, state.filled, substitute, start)[0], state.basis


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
