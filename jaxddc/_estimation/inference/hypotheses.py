"""Test statistics, from roots of covariances: matrices R such that the covariance is R R'.

A root keeps the digits that a covariance loses when estimates are nearly collinear.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxddc._errors import ModelError
from jaxddc._jax.trees import epsilon

Root = Float[np.ndarray, "entries directions"]


class HypothesisTest(NamedTuple):
    """A statistic that is chi-squared under the null hypothesis."""

    statistic: float
    degrees_of_freedom: int
    p_value: float


def _tail(statistic: float, freedom: float) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(freedom, max(statistic, 0)))


def chi_squared_test(statistic: float, freedom: int) -> HypothesisTest:
    return HypothesisTest(float(statistic), int(freedom), _tail(statistic, freedom))


def root_of(covariance: Float[np.ndarray, "entries entries"]) -> Root:
    """A direction whose variance is only rounding gets none."""
    if not np.isfinite(covariance).all():
        return np.full(covariance.shape, np.nan)
    errors = np.sqrt(np.maximum(np.diagonal(covariance), 0))
    scales = np.where(errors > 0, errors, 1)
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    return errors[:, None] * vectors * np.sqrt(eigenvalues * (eigenvalues > epsilon() ** 0.85))


def rank(matrix: Float[np.ndarray, "entries directions"]) -> int:
    """Whatever the units of the rows."""
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    scaled = matrix / np.where(lengths > 0, lengths, 1)
    return int(np.linalg.matrix_rank(scaled, epsilon() ** 0.5)) if matrix.size else 0


def wald(
    gaps: Float[np.ndarray, " tested"], jacobian: Float[np.ndarray, "tested entries"], root: Root
) -> HypothesisTest | None:
    """None if the gaps' covariance is singular."""
    own = jacobian @ root
    errors = np.linalg.norm(own, axis=1)
    if not (errors > 0).all() or len(gaps) > own.shape[1]:
        return None
    rounding = epsilon() * (np.linalg.norm(abs(jacobian) @ abs(root), axis=1) / errors).max()
    vectors, lengths, _ = np.linalg.svd(own / errors[:, None], full_matrices=False)
    if lengths[-1] < 100 * rounding:
        return None
    return chi_squared_test((((gaps / errors) @ vectors / lengths) ** 2).sum(), len(gaps))


def design_effects(robust: Root, naive: Root) -> Float[np.ndarray, " directions"]:
    """The ratios of robust variances to those from the inverse Hessian, given the roots of both."""
    scales = np.maximum(np.linalg.norm(naive, axis=1, keepdims=True), np.finfo(naive.dtype).tiny)
    vectors, lengths, _ = np.linalg.svd(naive / scales, full_matrices=False)
    whitened = (vectors[:, : rank(naive)] / lengths[: rank(naive)]).T @ (robust / scales)
    return np.linalg.svd(whitened, compute_uv=False) ** 2


def rao_scott(ratio: float, freedom: int, robust: Root, naive: Root) -> HypothesisTest:
    """A likelihood ratio under sampling weights or clusters, as a weighted sum of chi-squares.

    The roots are those of the restricted entries. The statistic has the right mean, and its p-value
    allows for the variance too (Rao and Scott, 1984).
    """
    if not np.isfinite(robust).all() or rank(naive) != freedom:
        raise ModelError(
            "The ratio needs a correction for sampling weights or dependent rows, which cannot be "
            "had for parameters that are on a bound or not identified."
        )
    effects = design_effects(robust, naive)
    statistic, spread = float(ratio / effects.mean()), (effects**2).mean() / effects.mean() ** 2
    return HypothesisTest(statistic, freedom, _tail(statistic / spread, freedom / spread))
