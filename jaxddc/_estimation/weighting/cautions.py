"""Reasons to doubt a fit to moments.

Each function returns its warnings, of which there may be none.
"""

import numpy as np
from jaxtyping import PyTree

from jaxddc._data.attendance import BEYOND_CHANCE
from jaxddc._data.moments import ByIndividual, Moments
from jaxddc._estimation.criteria.moments import Distance, expectations
from jaxddc._estimation.weighting.matrices import Root
from jaxddc._estimation.weighting.moment_covariance import Deviations, load
from jaxddc._jax.trees import epsilon

# With this much more variance than a chi-square has, a 5% test rejects about 8% of the time.
_MOST_EXCESS = 0.3


def about_hansen(moments: Moments, deviations: Deviations, root: Root, freedom: int) -> list[str]:
    """Warns if Hansen's statistic is likely to be far from chi-squared.

    That is so if rare events give the gaps heavy tails, or if the weighting matrix is itself noisy.
    """
    panels, moments_each = len(deviations), load(moments)
    if panels == 1 or freedom <= 0:
        return []
    lengths = ((deviations @ root.T) ** 2).sum(axis=2)
    excess = lengths.var(axis=0, ddof=1).sum() / (2 * root.any(axis=1).sum())
    # A noisy weighting matrix raises the statistic's mean by this many of its standard deviations.
    shift = moments_each / (panels - 1) * (freedom / 2) ** 0.5
    if excess <= _MOST_EXCESS and shift <= 0.25:
        return []
    return [
        "Hansen's test may not hold its level: there are few individuals for so many moments, or "
        "some moments count events that are rare in a period. Use fewer moments, or commoner ones."
    ]


def about_attrition(distance: Distance, moments: Moments, theta: PyTree) -> list[str]:
    """Warns if leaving the panel depends on the moments in a way that the model does not explain.

    Predictions allow for exits, and for rows that are missing at random given the first states. So
    among the rows that no exit explains, those with no next row must be like the others. This tests
    that, entry by entry.
    """
    leaving, stays = moments.leaving, moments.attendance.has_next
    if (stays | ~leaving.plain).all():
        return []
    if leaving.exits is not None:
        distance = distance.with_exits(leaving.exits.of_stayers())
    shares = moments.shares * leaving.plain
    surprises = moments.parts(expectations(distance, moments, theta)) * leaving.plain[:, :, None]
    due = (shares * leaving.staying).sum(axis=0)
    rate = (shares * stays).sum(axis=0) / np.where(due > 0, due, 1)
    unusual, sizes = (rate * leaving.staying - stays) * leaving.plain, leaving.plain.sum(axis=0)
    parts = np.einsum("it,ite->ie", unusual * sizes, surprises)
    # Leavers who all happen to miss a rare event show too little variance of their own.
    as_others = ((unusual**2).sum(axis=0) * sizes) @ (surprises**2).sum(axis=0)
    floor = 1e-16 * (moments.pooled_variances + moments.means**2).max(axis=0) + 1e-300
    ratios = abs(parts.sum(axis=0)) / np.max([(parts**2).sum(axis=0), as_others, floor], 0) ** 0.5
    if ratios.max() <= BEYOND_CHANCE:
        return []
    return [
        f"Who leaves the panel depends on entry {ratios.argmax()} of `moments` (t = "
        f"{ratios.max():.1f}), in a way that neither a choice nor an absorbing state explains. "
        "So rows are not missing at random, and the estimates may be biased. State the leaving in "
        "the model, or use `estimate`, whose likelihood lets it depend on all that was seen."
    ]


def about_unrecorded_choices(moments: Moments) -> list[str]:
    """Warns of an absorbing choice that no row records, of which the moments then say little."""
    if (exits := moments.leaving.exits) is None:
        return []
    return [
        f"No row has the absorbing choice {name!r}, so the moments are those of individuals who "
        "have not made it, and say little of how often it is made. If those who leave the panel "
        "make it, give each of them a last row with that choice."
        for name, chance in zip(moments.model.choices, exits.recorded["choice"], strict=True)
        if not chance
    ]


def about_constants(moments: Moments, surprises: ByIndividual) -> list[str]:
    """Warns if the fit misses an entry that never varies in the data.

    Such an entry has no weight, so nothing else would show the miss.
    """
    seen, gaps = moments.values[moments.shares > 0], abs(surprises.sum(axis=0)).max(axis=0)
    missed = (seen == seen[:1]).all(axis=0) & (gaps > epsilon() ** 0.375 * (1 + abs(seen[0])))
    return [
        f"Entry {entry} of `moments` is always {seen[0, entry]:g} in the data, so it has no "
        f"weight, and the fit misses it by up to {gaps[entry]:.2g}. If a choice is never made, "
        "the estimates of its parameters mean nothing."
        for entry in np.flatnonzero(missed)
    ]
