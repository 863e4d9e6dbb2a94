"""Inverting information matrices that may have flat directions.

To whiten an information matrix I is to find B with B' I B equal to the identity on the directions
that are not flat. B B' is then the inverse of I on those directions.

Here and in the modules that take it, `xp` is NumPy or `jax.numpy`: the same code runs on the host,
where it compiles nothing, and under transformations. Arrays may have leading batch axes.
"""

import functools
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxddc._estimation.optimisation.coordinates import AnyArray, Vector
from jaxddc._jax.trees import epsilon, float_dtype
from jaxddc._numerics import linalg

Matrix = Float[AnyArray, "... rows columns"]
Mask = Bool[AnyArray, "..."]


def product(xp: ModuleType, *matrices: Matrix) -> Matrix:
    return functools.reduce(linalg.matmul if xp is jnp else xp.matmul, matrices)


def times(xp: ModuleType, matrix: Matrix, vector: Vector) -> Vector:
    return product(xp, matrix, vector[..., None])[..., 0]


def diagonal_matrix(xp: ModuleType, entries: Vector) -> Matrix:
    size = entries.shape[-1]
    return xp.eye(size, dtype=entries.dtype)[(None,) * (entries.ndim - 1)] * entries[..., None]


def eigh(xp: ModuleType, matrix: Matrix) -> tuple[Vector, Matrix]:
    """Returns the eigenvalues and eigenvectors, with entries that are not finite taken as zero."""
    matrix = xp.where(xp.isfinite(matrix), matrix, 0)
    return linalg.eigh(matrix) if xp is jnp else xp.linalg.eigh(matrix)


def outer_product(xp: ModuleType, scores: Matrix, counts: Vector) -> Matrix:
    """Returns sum_i w_i s_i s_i', for scores s_i in rows and counts w_i."""
    return product(xp, (scores * counts[:, None]).T, scores)


def rounding_in_scores() -> float:
    """Returns the share by which scores must differ for the difference to be more than rounding."""
    return epsilon() ** 0.72


class Whitening(NamedTuple):
    """The decomposition of an information matrix.

    Attributes:
        basis: Columns along which the information is the identity. Flat ones are zero.
        kept: Which columns are not flat.
        eigenvalues: Those of the scores' correlation matrix.
        vectors: Its eigenvectors.
        scales: One over the root of each coordinate's information, or 0 if it is not used.
        silent: The active coordinates whose scores are no more than rounding.
    """

    basis: Matrix
    kept: Mask
    eigenvalues: Vector
    vectors: Matrix
    scales: Vector
    silent: Mask

    @property
    def directions(self) -> Matrix:
        return self.scales[..., None] * self.vectors

    def flat(self, xp: ModuleType) -> Matrix:
        """Returns columns that span the directions with no information. The others are zero."""
        # Rounding leaves traces of every coordinate in an eigenvector; only real loadings stay.
        loaded = (abs(self.vectors) > epsilon() ** 0.3) & ~self.kept[None, :]
        silent = xp.diag(self.silent.astype(self.scales.dtype))
        return xp.concatenate([xp.where(loaded, self.directions, 0), silent], axis=1)


class Frame(NamedTuple):
    """Directions whose scores are uncorrelated: orthonormal columns, with each row scaled."""

    vectors: Matrix
    scales: Vector

    @classmethod
    def plain(cls, shape: tuple[int, ...]) -> "Frame":
        ones = np.ones(shape, float_dtype())
        return cls(diagonal_matrix(np, ones), ones)


def whiten(
    xp: ModuleType, information: Matrix, active: Mask, coordinates: Vector, total: AnyArray
) -> Whitening:
    """Returns the decomposition of the information in the `active` coordinates.

    It works on the correlation matrix, so that the parameters' units do not matter. A coordinate is
    left out as silent if its scores are no more than rounding, which scaling would inflate.
    """
    variances = information.diagonal(0, -2, -1)
    floor = epsilon() ** 1.5 * total[..., None] / xp.maximum(coordinates**2, 1)
    used = active & (variances > floor)
    scales = used / xp.sqrt(xp.where(used, variances, 1))
    correlation = information * scales[..., :, None] * scales[..., None, :]
    # Unused coordinates get an eigenvalue apart from the rest, and a scale of zero.
    eigenvalues, vectors = eigh(xp, correlation - diagonal_matrix(xp, (~used).astype(scales.dtype)))
    kept = eigenvalues > epsilon() ** 0.75
    lengths = kept / xp.sqrt(xp.where(kept, eigenvalues, 1))
    basis = scales[..., None] * vectors * lengths[..., None, :]
    return Whitening(basis, kept, eigenvalues, vectors, scales, active & ~used)


def hessian_basis(xp: ModuleType, hessian: Matrix, whitening: Whitening) -> tuple[Matrix, Mask]:
    """Returns B such that B B' inverts minus the Hessian, and whether that is positive definite.

    Directions that the `whitening` finds flat are left out.
    """
    basis = whitening.basis
    curvature = xp.diag((~whitening.kept).astype(basis.dtype)) - product(
        xp, basis.T, hessian, basis
    )
    eigenvalues, vectors = eigh(xp, (curvature + curvature.T) / 2)
    positive = eigenvalues > 0
    lengths = 1 / xp.sqrt(xp.where(positive, eigenvalues, 1))
    return product(xp, basis, vectors) * lengths[None, :], xp.all(positive)
