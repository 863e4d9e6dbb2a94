"""`vmap` for the rules of primitives, which may leave a batch's axis anywhere."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array


def vmap_in_place(
    function: Callable[..., list[Array]], arrays: Sequence[Array], axes: Sequence[int | None]
) -> tuple[list[Array], list[int | None]]:
    """Results keep the batch where their operations put it, or stay without one."""
    found: list[int | None] = []

    def one(*row: Array) -> tuple[list[Array], list[Array]]:
        results = function(*row)
        found.extend(getattr(x, "batch_dim", None) for x in results)
        pairs = list(zip(results, found, strict=True))
        return [x for x, a in pairs if a is not None], [x for x, a in pairs if a is None]

    own, shared = map(iter, jax.vmap(one, tuple(axes), out_axes=(0, None))(*arrays))
    return [next(shared) if a is None else jnp.moveaxis(next(own), 0, a) for a in found], found
