"""Loops and reductions in forms that XLA compiles to few kernels."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jaxtyping import Array, Bool, Float

from jaxddc._jax.devices import is_wide

T = TypeVar("T")

_STRIDE = 4


def while_loop(going: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """Runs `lax.while_loop` with its scalars in two vectors, as each would cost a kernel."""
    leaves, structure = jax.tree.flatten(start)
    dtypes = [jnp.result_type(leaf) for leaf in leaves]
    scalars = [place for place, leaf in enumerate(leaves) if not jnp.ndim(leaf)]
    floats = [place for place in scalars if jnp.issubdtype(dtypes[place], jnp.floating)]
    groups = {float: floats, int: [place for place in scalars if place not in floats]}

    def pack(state: T) -> tuple[dict[int, Array], list[Array]]:
        leaves = jax.tree.leaves(state)
        vectors = [
            jnp.stack([jnp.asarray(leaves[place], kind) for place in places] or [0])
            for kind, places in groups.items()
        ]
        return {place: x for place, x in enumerate(leaves) if place not in scalars}, vectors

    def unpack(packed: tuple[dict[int, Array], list[Array]]) -> T:
        found = dict(packed[0])
        for vector, places in zip(packed[1], groups.values(), strict=True):
            for number, place in enumerate(places):
                found[place] = jax.lax.index_in_dim(vector, number, 0, False).astype(dtypes[place])
        return jax.tree.unflatten(structure, [found[place] for place in range(len(dtypes))])

    return unpack(
        jax.lax.while_loop(lambda p: going(unpack(p)), lambda p: pack(step(unpack(p))), pack(start))
    )


def in_strides(going: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """Runs `lax.while_loop` in the way that suits many short turns.

    A GPU waits for the host at each test. So a few turns are written out between tests, and the
    results of only those that were wanted are kept.
    """
    if not is_wide():
        return jax.lax.while_loop(going, step, start)

    def turn(state: T, _: None) -> tuple[T, None]:
        wanted = going(state)
        return jax.tree.map(lambda new, old: jnp.where(wanted, new, old), step(state), state), None

    # Under `vmap`, one test for all rows spares JAX from keeping ended rows a second time.
    return jax.lax.while_loop(
        lambda state: unvmap_any(going(state)),
        lambda state: jax.lax.scan(turn, state, length=_STRIDE, unroll=True)[0],
        start,
    )


def each(first: Array | int, stop: Array | int, step: Callable[[Array, T], T], start: T) -> T:
    """Runs `lax.fori_loop` with an unsigned count, whose sign XLA need not test when it indexes."""
    return jax.lax.while_loop(
        lambda carry: carry[0] < stop,
        lambda carry: (carry[0] + 1, step(*carry)),
        (jnp.uint32(first), start),
    )[1]


def only_if(wanted: Bool[Array, ""], function: Callable[[T], T], value: T) -> T:
    """Returns `function(value)` if it is wanted, and otherwise the value.

    Unlike `lax.cond`, this skips the work under `vmap` too, when no row wants it.
    """
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros((), bool), function(carry[1])),
        (wanted, value),
    )[1]


def largest(*vectors: Float[Array, " n"]) -> tuple[Float[Array, ""], ...]:
    """Returns the maximum of each vector, in one pass."""
    return jax.lax.reduce(
        vectors,
        tuple(np.array(-np.inf, vector.dtype) for vector in vectors),
        lambda first, second: tuple(map(jax.lax.max, first, second)),
        (0,),
    )
