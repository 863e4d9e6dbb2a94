"""How an estimate responds to its estimating equations."""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

from jaxddc._estimation.optimisation.coordinates import Layout, Vector
from jaxddc._estimation.optimisation.whitening import (
    Mask,
    Matrix,
    Whitening,
    hessian_basis,
    product,
    whiten,
)


class Equations(NamedTuple):
    """One criterion at the estimate, in all coordinates. Its slope is zero in the `own` ones."""

    own: Mask
    scores: Matrix
    information: Matrix
    hessian: Matrix | None


class Sensitivity(NamedTuple):
    """A change in the sum of `scores` moves the estimate by `bread` times as much."""

    bread: Matrix
    scores: Matrix
    whitenings: list[Whitening]
    definite: Mask


def sensitivity(
    xp: ModuleType,
    layout: Layout,
    coordinates: Vector,
    equations: Sequence[Equations],
    counts: Vector,
    by_hessian: bool,
) -> Sensitivity:
    """Later equations inherit the errors of earlier ones (Murphy and Topel, 1985)."""
    z, (low, high) = coordinates, layout.box
    interior = (z > low) & (z < high) & (layout.jacobian(z, xp) != 0).any(axis=0)
    bread, whitenings, definite = xp.zeros((len(z), len(z)), z.dtype), [], xp.asarray(True)
    for own, _, information, hessian in equations:
        whitenings.append(whiten(xp, information, own & interior, z, counts.sum()))
        basis, slope = whitenings[-1].basis, information
        if hessian is not None:
            curved, is_maximum = hessian_basis(xp, hessian, whitenings[-1])
            definite = definite & is_maximum
            basis, slope = (curved, -hessian) if by_hessian else (basis, slope)
        inverse = product(xp, basis, basis.T)
        bread = bread + inverse - product(xp, inverse, slope, bread)
    scores = equations[0].scores
    for later in equations[1:]:
        scores = xp.where(later.own[None], later.scores, scores)
    return Sensitivity(bread, scores, whitenings, definite)
