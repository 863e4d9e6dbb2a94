"""Inverting information matrices that may have flat directions, in NumPy or in JAX."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxddc._support import linalg
from jaxddc._support.trees import epsilon


def product(xp: Any, *matrices: Any) -> Any:
    result = matrices[0]
    for matrix in matrices[1:]:
        result = linalg.matmul(result, matrix) if xp is jnp else result @ matrix
    return result


def eigh(xp: Any, matrix: Any) -> tuple[Any, Any]:
    matrix = xp.where(xp.isfinite(matrix), matrix, 0)
    return linalg.eigh(matrix) if xp is jnp else xp.linalg.eigh(matrix)


def outer_product(xp: Any, scores: Any, counts: Any) -> Any:
    return product(xp, (scores * counts[:, None]).T, scores)


class Whitening(NamedTuple):
    """Directions, in columns, along which the information is the identity; flat ones are zero."""

    basis: Any
    kept: Any
    eigenvalues: Any
    directions: Any
    silent: Any


def whiten(xp: Any, information: Any, active: Any, coordinates: Any, total: Any) -> Whitening:
    """Works on the correlation matrix, so that the parameters' units do not matter.

    A coordinate is silent if its scores are no more than rounding, which scaling would inflate.
    """
    variances = xp.diagonal(information)
    floor = epsilon() ** 1.5 * total / xp.maximum(coordinates**2, 1)
    silent = active & ~(variances > floor)
    used = active & ~silent
    scales = xp.where(used, 1 / xp.sqrt(xp.where(used, variances, 1)), 0)
    correlation = information * scales[:, None] * scales[None, :]
    # Unused coordinates get an eigenvalue apart from the rest, and a scale of zero.
    eigenvalues, vectors = eigh(
        xp, correlation - xp.diag(xp.where(used, 0, 1).astype(scales.dtype))
    )
    kept = eigenvalues > epsilon() ** 0.75
    directions = scales[:, None] * vectors
    lengths = xp.where(kept, 1 / xp.sqrt(xp.where(kept, eigenvalues, 1)), 0)
    return Whitening(directions * lengths[None, :], kept, eigenvalues, directions, silent)


def hessian_basis(xp: Any, hessian: Any, whitening: Whitening) -> tuple[Any, Any]:
    """B such that B B' inverts minus the Hessian where it is not flat, and if that is definite."""
    basis = whitening.basis
    curvature = -product(xp, basis.T, hessian, basis) + xp.diag(
        xp.where(whitening.kept, 0, 1).astype(basis.dtype)
    )
    eigenvalues, vectors = eigh(xp, (curvature + curvature.T) / 2)
    positive = eigenvalues > 0
    lengths = 1 / xp.sqrt(xp.where(positive, eigenvalues, 1))
    return product(xp, basis, vectors) * lengths[None, :], positive.all()
