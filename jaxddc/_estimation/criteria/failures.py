"""Saying why a likelihood is not finite."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import PyTree

from jaxddc._estimation.criteria.base import Criterion, terms_at
from jaxddc._estimation.criteria.types import Mixture, shares_at
from jaxddc._estimation.data.cells import Sample
from jaxddc._support.errors import DataError, ModelError, SolveError


def explain_failure(criterion: Criterion, sample: Sample, theta: PyTree) -> Exception:
    """Why the likelihood is not finite at `theta`. A fault of the model is raised at once."""
    if isinstance(criterion, Mixture):
        invalid = np.isnan(np.sum(shares_at(criterion, theta), axis=0))
        if callable(criterion.types.shares) and invalid.any():
            wrong = invalid[sample.rows.individual] & np.isin(
                range(len(sample.rows)), sample.rows.firsts
            )
            return sample.rows.error(
                wrong, "`shares` gives no probabilities that sum to 1. Is a value missing?"
            )
    for part, own in criterion.parts(theta):
        part.review(own, failed=True)
        finite = np.isfinite(terms_at(part, own))[sample.cell_of_row]
        if (wrong := ~finite & (sample.row_counts > 0)).any():
            return sample.rows.error(wrong, part.failure)
    return ModelError(
        "The log likelihood or its derivatives are not finite at these parameters. Check that any "
        "type shares sum to 1, and start away from points such as sqrt(0) that have no derivative."
    )


def at_the_start(error: Exception) -> Exception:
    return type(error)(f"The estimation cannot begin at this start. {error}")


def explain_start(
    criterion: Criterion, sample: Sample, theta: PyTree, others: Iterable[PyTree]
) -> Exception:
    """Blames the start, and not the data, if the likelihood is finite at some of the `others`."""
    try:
        error = explain_failure(criterion, sample, theta)
    except (ModelError, SolveError) as fault:
        return at_the_start(fault)
    if not isinstance(error, DataError):
        return at_the_start(error)
    counted = np.asarray(sample.cells.counts) > 0
    if any(np.isfinite(np.asarray(terms_at(criterion, other))[counted]).all() for other in others):
        wrong = ~np.isfinite(terms_at(criterion, theta))[sample.term_of_row] & (
            sample.row_counts > 0
        )
        return sample.rows.error(
            wrong,
            "the likelihood is zero or NaN at the start, but not at other values. So the start is "
            "bad, and not the data: move it away from probabilities of 0 and spreads too narrow.",
        )
    return DataError(
        f"{error} If the row is right, then a fixed parameter or the start rules it out."
    )
