"""Weighting matrices for moments. Each is held as a root R, so that the weights are W = R'R."""

from typing import Literal, get_args

import numpy as np
from jaxtyping import Float

from jaxddc._errors import ModelError, require_option
from jaxddc._jax.trees import epsilon

Named = Literal["diagonal", "optimal", "identity"]
Weighting = Named | np.ndarray
Root = Float[np.ndarray, "terms moments"]


def name_of(weighting: Weighting) -> str:
    """Returns the checked name of the weights, which is "given" for a matrix."""
    if not isinstance(weighting, str):
        return "given"
    require_option(weighting, "weighting", get_args(Named))
    return weighting


def diagonal_root(variances: Float[np.ndarray, " moments"]) -> Root:
    """Returns the root of the inverse variances. A moment with no variance gets no weight."""
    return np.diag((variances > 0) / np.sqrt(np.where(variances > 0, variances, 1)))


def inverse_root(covariance: Float[np.ndarray, "moments moments"]) -> Root:
    """Returns the root of the inverse covariance. A moment that others imply gets no weight."""
    scales = diagonal_root(np.diagonal(covariance)).diagonal()
    eigenvalues, vectors = np.linalg.eigh(covariance * np.outer(scales, scales))
    kept = eigenvalues > epsilon() ** 0.5
    return (vectors * np.where(kept, 1 / np.sqrt(np.where(kept, eigenvalues, 1)), 0)).T * scales


def given_root(weighting: Weighting, variances: Float[np.ndarray, " moments"]) -> Root:
    """Returns the root of the identity or of the user's matrix, which is checked."""
    size, varies = len(variances), variances > 0
    matrix = np.eye(size) if isinstance(weighting, str) else np.asarray(weighting)
    if (
        matrix.shape != (size, size)
        or matrix.dtype.kind not in "biuf"
        or not np.allclose(matrix, matrix.T)
        or np.linalg.eigvalsh(matrix)[0] < -1e-10 * abs(matrix).max()
        or not np.diagonal(matrix) @ variances > 0
    ):
        raise ModelError(
            "weighting is 'diagonal', 'optimal', 'identity', or a symmetric positive semidefinite "
            f"matrix of shape ({size}, {size}), ordered by period and then by moment."
        )
    eigenvalues, vectors = np.linalg.eigh(matrix * np.outer(varies, varies))
    # Scaled so that, as with the other choices, sampling noise moves the criterion by about 1.
    scale = varies.sum() / (np.diagonal(matrix) @ variances)
    return (vectors * np.sqrt(np.maximum(eigenvalues, 0) * scale)).T
