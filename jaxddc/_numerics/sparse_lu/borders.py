"""A band with a border: the few unknowns that rows all along it read, as renewals are.

This is for speed, since those unknowns would otherwise make the band as wide as the matrix. With A
for the band, the matrix [[A, B], [C, D]] needs only A's factors and the small inverse of D - C A^-1
B.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._numerics.linalg import matmul
from jaxddc._numerics.sparse import written_out
from jaxddc._numerics.sparse_lu.base import Factorisation, RightSides, Vector
from jaxddc._numerics.sparse_lu.inversion import dominant_inverse


@dataclasses.dataclass(frozen=True, eq=False)
class Bordered(Factorisation):
    """The border is solved for by its Schur complement.

    For the rows of the band, `slots` are columns of the border, and entries that are `in_band` go
    to the `inner` plan instead. For the border's own rows they are columns of the whole matrix.
    """

    inner: Factorisation
    in_band: Bool[np.ndarray, "width n"]

    @property
    def is_sequential(self) -> bool:
        return self.inner.is_sequential

    def factorise(self, diagonal: Vector, entries: Float[Array, "width all"]) -> PyTree:
        size, border = self.inner.size, self.size - self.inner.size
        own, others = entries[:, :size], entries[:, size:]
        band = self.inner.factorise(diagonal[:size], jnp.where(self.in_band, own, 0))
        columns = written_out(self.slots[:, :size], jnp.where(self.in_band, 0, -own), border)
        rows, corner = jnp.split(written_out(self.slots[:, size:], -others, self.size), [size], 1)
        reach = self.inner.substitute(band, columns, False)
        complement = jnp.diag(diagonal[size:]) + corner - matmul(rows, reach)
        return band, reach, rows, dominant_inverse(complement)

    def substitute(self, factors: PyTree, right: RightSides, transposed: bool) -> RightSides:
        (band, reach, rows, inverse), (own, rest) = factors, jnp.split(right, [self.inner.size])
        if transposed:
            border = matmul(inverse.T, rest - matmul(reach.T, own))
            own = self.inner.substitute(band, own - matmul(rows.T, border), True)
            return jnp.concatenate([own, border])
        own = self.inner.substitute(band, own, False)
        border = matmul(inverse, rest - matmul(rows, own))
        return jnp.concatenate([own - matmul(reach, border), border])


def without_border(columns: Int[np.ndarray, "width all"], size: int) -> Int[np.ndarray, "width n"]:
    """Returns the band's own pattern, in which an entry of the border points at the diagonal."""
    return np.where(columns[:, :size] < size, columns[:, :size], np.arange(size)[None])


def plan_border(columns: Int[np.ndarray, "width all"], inner: Factorisation) -> Bordered:
    """Returns a plan whose border is the unknowns beyond those of `inner`, the band's plan."""
    own, others = np.split(columns, [inner.size], 1)
    slots = np.hstack([np.maximum(own - inner.size, 0), others])
    return Bordered(slots.astype(np.int32), inner, own < inner.size)
