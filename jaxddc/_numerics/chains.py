"""The long run of a finite Markov chain, however rare its moves."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxddc._numerics.linalg import matmul


def long_run(moves: Float[Array, "n n"]) -> Float[Array, " n"]:
    """Returns the distribution p with p = p P for the matrix P of `moves`, or NaN if not unique.

    The method is the state reduction of Grassmann, Taksar and Heyman (1985). It never subtracts, so
    a tiny probability is as good as a large one. A state that can reach none of those that are left
    stands for a closed class.
    """
    size = len(moves)
    states, width = jnp.arange(size), math.isqrt(size - 1) + 1
    # Second derivatives in a smaller probability would overflow.
    least = jnp.finfo(moves.dtype).tiny ** 0.25

    def remove(moves: Array, state: Array) -> tuple[Array, tuple[Array, Array]]:
        own = (states == state).astype(moves.dtype)
        onward, inward = matmul(own, moves) * (1 - own), matmul(moves, own) * (1 - own)
        leaves = (outflow := onward.sum()) > least
        shortcuts = jnp.outer(inward, onward / jnp.where(leaves, outflow, 1))
        without = (moves + shortcuts) * jnp.outer(1 - own, 1 - own)
        return jnp.where(leaves, without, moves), (inward, jnp.where(leaves, outflow, 0))

    # In blocks, so that reverse mode keeps few of the matrices.
    blocks = jnp.arange(width * -(-size // width)).reshape(-1, width)
    by_block = jax.checkpoint(
        lambda moves, block: jax.lax.scan(remove, moves, block), prevent_cse=False
    )
    inward, outflow = jax.lax.scan(by_block, moves, blocks)[1]
    inward, outflow = inward.reshape(-1, size)[:size], outflow.ravel()[:size]
    closed = outflow == 0

    def restore(weights: Array, given: tuple[Array, Array, Array]) -> tuple[Array, None]:
        state, inward, outflow = given
        inflow = jnp.where(outflow > 0, matmul(weights, inward), 0)
        outflow = jnp.where(outflow > 0, outflow, 1)
        return (weights * outflow + (states == state) * inflow) / (outflow + inflow), None

    weights = jax.lax.scan(
        restore, closed.astype(moves.dtype), (states, inward, outflow), reverse=True
    )[0]
    return weights * jnp.where(closed.sum() == 1, 1, jnp.nan)
