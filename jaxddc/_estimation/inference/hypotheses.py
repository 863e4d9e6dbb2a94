"""Wald and likelihood-ratio tests, and what the rows' weights mean for them.

Covariances are held as roots: matrices R such that the covariance is R R'. A root keeps the digits
that a covariance loses when estimates are nearly collinear.
"""

import enum
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxddc._errors import ModelError, warn
from jaxddc._jax.trees import epsilon

Root = Float[np.ndarray, "entries directions"]


class HypothesisTest(NamedTuple):
    """A statistic that is chi-squared under the null hypothesis."""

    statistic: float
    degrees_of_freedom: int
    p_value: float


def _tail(statistic: float, freedom: float) -> float:
    """Returns the chance that a chi-squared variable exceeds the statistic."""
    from scipy.special import chdtrc

    return float(chdtrc(freedom, max(statistic, 0)))


def chi_squared_test(statistic: float, freedom: int) -> HypothesisTest:
    return HypothesisTest(float(statistic), int(freedom), _tail(statistic, freedom))


def root_of(covariance: Float[np.ndarray, "entries entries"]) -> Root:
    """Returns a root of a covariance. A direction whose variance is only rounding gets none."""
    if not np.isfinite(covariance).all():
        return np.full(covariance.shape, np.nan)
    errors = np.sqrt(np.maximum(np.diagonal(covariance), 0))
    scales = np.where(errors > 0, errors, 1)
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    return errors[:, None] * vectors * np.sqrt(eigenvalues * (eigenvalues > epsilon() ** 0.85))


def rank(matrix: Float[np.ndarray, "entries directions"]) -> int:
    """Returns the rank of a matrix, whatever the units of its rows."""
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    scaled = matrix / np.where(lengths > 0, lengths, 1)
    return int(np.linalg.matrix_rank(scaled, epsilon() ** 0.5)) if matrix.size else 0


def wald(
    gaps: Float[np.ndarray, " tested"], jacobian: Float[np.ndarray, "tested entries"], root: Root
) -> HypothesisTest | None:
    """Returns the test of r' (J V J')^-1 r, or None if that matrix is singular.

    Here r holds the `gaps` from the null hypothesis, J is their Jacobian and V the estimates'
    covariance.
    """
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
    """Returns the ratios of robust variances to the inverse Hessian's, from the roots of both.

    They are the eigenvalues of the one covariance times the inverse of the other.
    """
    scales = np.maximum(np.linalg.norm(naive, axis=1, keepdims=True), np.finfo(naive.dtype).tiny)
    vectors, lengths, _ = np.linalg.svd(naive / scales, full_matrices=False)
    whitened = (vectors[:, : rank(naive)] / lengths[: rank(naive)]).T @ (robust / scales)
    return np.linalg.svd(whitened, compute_uv=False) ** 2


def rao_scott(ratio: float, freedom: int, robust: Root, naive: Root) -> HypothesisTest:
    """Returns the likelihood-ratio test under sampling weights or clusters.

    The ratio is then a sum of chi-squares, weighted by the design effects. The roots are those of
    the restricted entries. The statistic has the right mean, and its p-value allows for the
    variance too (Rao and Scott, 1984).
    """
    if not np.isfinite(robust).all() or rank(naive) != freedom:
        raise ModelError(
            "The ratio needs a correction for sampling weights or dependent rows, which cannot be "
            "had for parameters that are on a bound or not identified."
        )
    effects = design_effects(robust, naive)
    statistic, spread = float(ratio / effects.mean()), (effects**2).mean() / effects.mean() ** 2
    return HypothesisTest(statistic, freedom, _tail(statistic / spread, freedom / spread))


class Weights(enum.StrEnum):
    """How a fit read its weights, in the words of its summary."""

    NONE = "none"
    FREQUENCIES = "frequencies"
    FRACTIONS = "frequencies, although they are not whole numbers"
    EQUAL = "equal sampling weights"
    UNEQUAL = "sampling weights"
    UNKNOWN = "not stored"

    @classmethod
    def of(cls, weights: Float[np.ndarray, " rows"], sampled: bool) -> "Weights":
        """Returns how a fit reads these weights.

        `sampled` says that its covariance does not change with their scale.
        """
        low, high = weights.min(), weights.max()
        if low == high == 1:
            return cls.NONE
        if sampled:
            return cls.EQUAL if high - low <= 1e-9 * high else cls.UNEQUAL
        return cls.FREQUENCIES if np.allclose(weights, weights.round(), 0, 1e-6) else cls.FRACTIONS

    @property
    def sampled(self) -> bool:
        return self in (Weights.EQUAL, Weights.UNEQUAL)

    def doubt_test(self) -> None:
        """Warns if a test reads weights as frequencies although they are not whole numbers."""
        if self is Weights.FRACTIONS:
            warn(
                "The weights are not whole numbers, yet this test reads them as frequencies. If "
                "they are sampling weights, estimate with covariance='sandwich' or 'clustered'."
            )


# With variances so much larger than it assumes, a 5% test rejects 11% of the time.
_MOST_DESIGN_EFFECT = 1.5


class RatioInputs(NamedTuple):
    """What a likelihood-ratio test needs of a fit. Most fields are those of `Fit` and `Used`.

    `unit` is the weight of one observation. `labels` names the free entries and `fixed` the others.
    `root` and `naive_root` are roots of the fit's own covariance and of the inverse Hessian.
    """

    log_likelihood: float
    converged: bool
    estimator: str
    covariance_type: str
    observations: int
    choices: int
    moves: int | None
    weight: float
    tally: tuple[int, ...]
    weights: Weights
    unit: float
    labels: tuple[str, ...]
    fixed: list[str]
    freedom: int
    flat: np.ndarray
    root: Root
    naive_root: Root | None


def _have_same_data(one: RatioInputs, other: RatioInputs) -> bool:
    """Returns whether two fits are to the same data, as far as what they store can tell."""
    if one.tally and other.tally and one.tally != other.tally:
        return False
    return one.observations == other.observations and (
        None in (one.moves, other.moves)
        or (
            bool(one.moves) == bool(other.moves)
            and math.isclose(one.weight, other.weight, rel_tol=1e-6)
        )
    )


def _is_dependent(fit: RatioInputs, tested: Bool[np.ndarray, " entries"]) -> bool:
    """Returns whether the fit's variances are far above those that independent rows would give."""
    if fit.naive_root is None or not np.isfinite(fit.root).all():
        return False
    effects = design_effects(fit.root[tested], fit.naive_root[tested]) / fit.unit
    return bool(effects.sum() > _MOST_DESIGN_EFFECT * len(effects))


def _weighed(
    larger: RatioInputs, restricted: RatioInputs, ratio: float, freedom: int
) -> HypothesisTest:
    """Returns the test of a ratio, with any correction that weights or clusters call for."""
    weights = larger.weights
    unknown = weights is Weights.UNKNOWN and larger.weight != larger.choices
    if (restricted.weights.sampled and not weights.sampled) or (
        unknown and larger.covariance_type not in ("bhhh", "hessian")
    ):
        raise ModelError(
            "The weights are sampling weights, but the larger fit holds nothing to correct the "
            "ratio with. Estimate it again with covariance='sandwich' or 'clustered'."
        )
    weights.doubt_test()
    held = np.isin(larger.labels, restricted.fixed)
    needs_correction = weights is Weights.UNEQUAL or _is_dependent(
        larger, held if held.any() else ~held
    )
    if not needs_correction or larger.naive_root is None:
        return chi_squared_test(ratio / larger.unit, freedom)
    if set(np.array(larger.labels)[~held]) != set(restricted.labels):
        raise ModelError(
            "With unequal sampling weights or dependent rows the ratio needs a correction, which "
            "is known only if the restricted fit is this one with more names in `fixed`. Use "
            "wald_test."
        )
    return rao_scott(ratio, freedom, larger.root[held], larger.naive_root[held])


def likelihood_ratio(larger: RatioInputs, restricted: RatioInputs) -> HypothesisTest:
    """Returns the test of twice the difference between two fits' log likelihoods.

    The degrees of freedom count only parameters that are identified. Fits that cannot be compared
    are refused.
    """
    fits, ratio = (larger, restricted), 2 * (larger.log_likelihood - restricted.log_likelihood)
    if np.isnan(ratio) or not _have_same_data(*fits) or larger.freedom <= restricted.freedom:
        raise ModelError(
            "A likelihood-ratio test takes two likelihood fits to the same panel, both with its "
            "moves or both without, and is called on the one with more free parameters."
        )
    if not (larger.converged and restricted.converged) or ratio < -1e-6 * larger.unit:
        raise ModelError("The fits are not nested, or one of them has not reached its maximum.")
    freedom = larger.freedom - rank(larger.flat) - restricted.freedom + rank(restricted.flat)
    if freedom <= 0:
        raise ModelError("The further parameters are not identified, so nothing is tested.")
    if any("two-step" in fit.estimator or "Hotz" in fit.estimator for fit in fits):
        warn("After a first step this ratio is only roughly chi-squared: prefer wald_test.")
    return _weighed(larger, restricted, ratio, freedom)
