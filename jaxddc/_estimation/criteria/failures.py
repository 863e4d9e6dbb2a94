"""Saying why a likelihood is not finite."""

import numpy as np
from jaxtyping import Array, PyTree

from jaxddc._estimation.criteria.base import Criterion
from jaxddc._estimation.data.cells import Sample
from jaxddc._support.errors import ModelError
from jaxddc._support.trees import compiled


@compiled
def _terms(criterion: Criterion, theta: PyTree) -> Array:
    return criterion.terms(theta, None).values


def explain_failure(criterion: Criterion, sample: Sample, theta: PyTree) -> Exception:
    """Why the likelihood is not finite at `theta`. A fault of the model is raised at once."""
    for part, own in criterion.parts(theta):
        part.review(own, failed=True)
        finite = np.isfinite(_terms(part, own))[sample.cell_of_row]
        if (wrong := ~finite & (sample.row_counts > 0)).any():
            return sample.rows.error(wrong, part.failure)
    return ModelError(
        "The log likelihood or its derivatives are not finite at these parameters. Check that any "
        "type shares sum to 1, and start away from points such as sqrt(0) that have no derivative."
    )
