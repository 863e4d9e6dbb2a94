"""BiCGSTAB for many right sides at once.

It keeps a few vectors where GMRES keeps a basis, and with the right sides along the last axis one
pass over the matrix serves them all. It can also break down, so its caller must check the answer.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxddc._numerics.linalg import matmul
from jaxddc._numerics.loops import in_strides

Block = Float[Array, "n sides"]
BySide = Float[Array, "1 sides"]

# It gives up after this many steps in which no unfinished side comes ten times closer.
_PATIENCE = 100


class _Recurrence(NamedTuple):
    """The state of the iteration, with one column for each right side.

    Attributes:
        x: The solution so far.
        residual: b - A x, as the recurrence updates it.
        direction: The direction of the next step.
        overlap: The inner product of the residual with the fixed shadow vector.
        length: The residual's length.
        milestone: That length when it last fell by a factor of ten.
        patience: The steps that are left before the iteration gives up.
    """

    x: Block
    residual: Block
    direction: Block
    overlap: BySide
    length: BySide
    milestone: BySide
    patience: Int[Array, ""]


def _dot(a: Block, b: Block) -> BySide:
    return jnp.sum(a * b, axis=0, keepdims=True)


def lengths(block: Block) -> BySide:
    """Returns the Euclidean length of each column."""
    return jnp.sqrt(_dot(block, block))


def _ratio(a: Array, b: Array) -> Array:
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def _noise(size: int) -> Float[Array, "1 n"]:
    """Returns a fixed vector that looks random, made by hashing each index.

    It serves as the method's shadow residual. The usual choice, the first residual, stalls far more
    often.
    """
    bits = jnp.arange(1, size + 1, dtype=jnp.uint32)[None]
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return (bits >> 8).astype(float) / 2**23 - 1


def bicgstab(apply: Callable[[Block], Block], right: Block, goal: BySide) -> Block:
    """Solves `apply(x) = right`, until each side's residual is below its goal or stalls."""
    shadow = _noise(len(right)).astype(right.dtype)

    def step(state: _Recurrence) -> _Recurrence:
        going = state.length > goal
        image = apply(state.direction)
        stride = jnp.where(going, _ratio(state.overlap, matmul(shadow, image)), 0)
        halfway = state.residual - stride * image
        second = apply(halfway)
        damping = jnp.where(going, _ratio(_dot(second, halfway), _dot(second, second)), 0)
        residual = halfway - damping * second
        overlap, length = matmul(shadow, residual), lengths(residual)
        carried = _ratio(overlap, state.overlap) * _ratio(stride, damping)
        closer = going & (length < state.milestone / 10)
        return _Recurrence(
            state.x + stride * state.direction + damping * halfway,
            residual,
            residual + carried * (state.direction - damping * image),
            overlap,
            length,
            jnp.where(closer, length, state.milestone),
            jnp.where(closer.any(), jnp.int32(_PATIENCE), state.patience - 1),
        )

    length = lengths(right)
    start = _Recurrence(
        jnp.zeros_like(right),
        right,
        right,
        matmul(shadow, right),
        length,
        length,
        jnp.int32(_PATIENCE),
    )
    return in_strides(lambda s: (s.length > goal).any() & (s.patience > 0), step, start).x
