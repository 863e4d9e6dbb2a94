"""Axes for the normals, in an order in which each margin is settled as early as can be.

For linear margins this is the Cholesky factor of Geweke, Hajivassiliou and Keane's simulator. A
curved margin has different slopes at different points, and takes as many axes as those span. Its
last axis is the one along which it rises fastest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxddc._estimation.criteria.measurements.normals import Matrix, Vector, scattered, times
from jaxddc._jax.trees import epsilon


class Slopes(NamedTuple):
    """Those of each margin at some points. A part shorter than its `floor` is only rounding."""

    vectors: Float[Array, "margins points size"]
    floor: Float[Array, "margins points"]

    @classmethod
    def through(cls, slopes: Float[Array, "margins points size"], root: Matrix) -> "Slopes":
        """In the normals that `root` multiplies."""
        floor = jnp.sqrt(epsilon() * (jax.lax.stop_gradient(slopes) ** 2).sum(axis=-1))
        return cls(jax.vmap(lambda own: times(own, root))(slopes), floor)

    def along(self, axes: Matrix) -> Bool[Array, "margins size"]:
        """Whether each margin changes along each axis."""
        loads = jax.vmap(lambda own: times(own, axes))(self.vectors)
        return (jnp.abs(loads) > self.floor[..., None]).any(axis=1)

    def last_axis(self, axes: Matrix) -> Int[Array, " margins"]:
        return jnp.where(self.along(axes), jnp.arange(len(axes))[None], 0).max(axis=1)

    def single_indices_first(self) -> "Slopes":
        """A margin whose slopes are all parallel needs one axis, and should have it to itself."""
        first = self.vectors[:, :1]
        shares = (self.vectors * first).sum(axis=-1) / (first**2).sum(axis=-1)
        rest = jnp.linalg.norm(self.vectors - shares[..., None] * first, axis=-1)
        order = jnp.argsort((rest > self.floor).any(axis=1), stable=True)
        return Slopes(self.vectors[order], self.floor[order])


def ordered_axes(groups: Sequence[Slopes], size: int) -> Matrix:
    """Orthonormal columns, by Gram and Schmidt's method. Those that no margin needs come last."""
    if size == 1:
        return jnp.eye(1)
    groups = [*groups, Slopes(scattered(size, size)[:, None], jnp.zeros((size, 1)))]
    vectors = jnp.concatenate([group.vectors.reshape(-1, size) for group in groups])
    floors = jnp.concatenate([group.floor.ravel() for group in groups])
    lengths = [len(own) for group in groups for own in np.empty(group.floor.shape)]
    margins = np.repeat(np.arange(len(lengths)), lengths)

    def add(carry: tuple[Array, ...], each: tuple[Vector, Array, Array]) -> tuple[tuple, None]:
        (rows, ranks, count), (vector, floor, margin) = carry, each
        for _ in range(2):
            vector -= times(rows.T, times(rows, vector))
        is_new = ((square := (vector**2).sum()) > floor**2) & (count < size)
        slot, unit = is_new & (jnp.arange(size) == count), vector / jnp.sqrt(square + ~is_new)
        rows = jnp.where(slot[:, None], unit[None], rows)
        return (rows, jnp.where(slot, margin * size - count, ranks), count + is_new), None

    start = jnp.zeros((size, size)), jnp.zeros(size, int), jnp.zeros((), int)
    rows, ranks, _ = jax.lax.scan(add, start, (vectors, floors, jnp.asarray(margins, int)))[0]
    return rows[jnp.argsort(ranks)].T
