"""The likelihood-ratio test between two fits, and the reasons to refuse or doubt it."""

import math
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool

from jaxddc._errors import ModelError, warn
from jaxddc._estimation.inference.hypotheses import (
    HypothesisTest,
    chi_squared_test,
    design_effects,
    rank,
    rao_scott,
)
from jaxddc._estimation.inference.weights import Weights

if TYPE_CHECKING:
    from jaxddc._estimation.inference.fit import Fit

# With variances so much larger than it assumes, a 5% test rejects 11% of the time.
_MOST_DESIGN_EFFECT = 1.5


def _have_same_data(one: "Fit", other: "Fit") -> bool:
    """As far as their formats tell."""
    if one._tally and other._tally and one._tally != other._tally:
        return False
    return one.observations == other.observations and (
        None in (one.used.moves, other.used.moves)
        or (
            bool(one.used.moves) == bool(other.used.moves)
            and math.isclose(one.used.weight, other.used.weight, rel_tol=1e-6)
        )
    )


def _is_dependent(fit: "Fit", tested: Bool[np.ndarray, " entries"]) -> bool:
    """Whether the fit's own variances are far above those that independent rows would give."""
    if fit._naive_root is None or not np.isfinite(fit._root).all():
        return False
    effects = design_effects(fit._root[tested], fit._naive_root[tested]) / fit._unit
    return bool(effects.sum() > _MOST_DESIGN_EFFECT * len(effects))


def _weighed(larger: "Fit", restricted: "Fit", ratio: float, freedom: int) -> HypothesisTest:
    weights = larger._weights
    unknown = weights is Weights.UNKNOWN and larger.used.weight != larger.used.choices
    if (restricted._weights.sampled and not weights.sampled) or (
        unknown and larger.covariance_type not in ("bhhh", "hessian")
    ):
        raise ModelError(
            "The weights are sampling weights, but the larger fit holds nothing to correct the "
            "ratio with. Estimate it again with covariance='sandwich' or 'clustered'."
        )
    weights.doubt_test()
    held = np.isin(larger._labels, [row.parameter for row in restricted._rows(0.95) if row.fixed])
    needs_correction = weights is Weights.UNEQUAL or _is_dependent(
        larger, held if held.any() else ~held
    )
    if not needs_correction or larger._naive_root is None:
        return chi_squared_test(ratio / larger._unit, freedom)
    if set(np.array(larger._labels)[~held]) != set(restricted._labels):
        raise ModelError(
            "With unequal sampling weights or dependent rows the ratio needs a correction, which "
            "is known only if the restricted fit is this one with more names in `fixed`. Use "
            "wald_test."
        )
    return rao_scott(ratio, freedom, larger._root[held], larger._naive_root[held])


def likelihood_ratio(larger: "Fit", restricted: "Fit") -> HypothesisTest:
    fits, ratio = (larger, restricted), 2 * (larger.log_likelihood - restricted.log_likelihood)
    if np.isnan(ratio) or not _have_same_data(*fits) or larger._freedom <= restricted._freedom:
        raise ModelError(
            "A likelihood-ratio test takes two likelihood fits to the same panel, both with its "
            "moves or both without, and is called on the one with more free parameters."
        )
    if not (larger.converged and restricted.converged) or ratio < -1e-6 * larger._unit:
        raise ModelError("The fits are not nested, or one of them has not reached its maximum.")
    freedom = larger._freedom - rank(larger._flat) - restricted._freedom + rank(restricted._flat)
    if freedom <= 0:
        raise ModelError("The further parameters are not identified, so nothing is tested.")
    if any("two-step" in fit.estimator or "Hotz" in fit.estimator for fit in fits):
        warn("After a first step this ratio is only roughly chi-squared: prefer wald_test.")
    return _weighed(larger, restricted, ratio, freedom)
