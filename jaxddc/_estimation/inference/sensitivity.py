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
from jaxddc._jax.trees import epsilon


class Equations(NamedTuple):
    """One criterion at the estimate, in all coordinates. Its slope is zero in the `own` ones."""

    own: Mask
    scores: Matrix
    information: Matrix
    hessian: Matrix | None


class Sensitivity(NamedTuple):
    """A change in the sum of `scores` moves the estimate by `bread` times as much.

    The columns of `flat` span the directions in which the data leave the estimate open.
    `information` is that of each coordinate's own criterion. `root` times its transpose is the
    covariance if the criteria are independent log likelihoods.
    """

    bread: Matrix
    root: Matrix
    scores: Matrix
    information: Matrix
    flat: Matrix
    definite: Mask


def _carried(xp: ModuleType, flat: Matrix, information: Matrix, later: Whitening) -> Matrix:
    """What an earlier step left open stays at its start, and a later step's estimates follow it."""
    if not flat.shape[1]:
        return flat
    response = -product(xp, later.basis, later.basis.T, information, flat)
    sizes = xp.sqrt(information.diagonal())[:, None]
    # A score that is no more than rounding, as in `whiten`, moves nothing.
    floor = epsilon() ** 0.3 * (sizes * abs(flat)).sum(axis=0, keepdims=True) + epsilon() ** 0.6
    return flat + xp.where(sizes * abs(response) > floor, response, 0)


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
    bread = own_information = xp.zeros((len(z), len(z)), z.dtype)
    flat, root, definite = bread[:, :0], bread[:, :0], xp.asarray(True)
    for own, _, information, hessian in equations:
        whitening = whiten(xp, information, own & interior, z, counts.sum())
        basis, slope = whitening.basis, information
        if hessian is not None:
            curved, is_maximum = hessian_basis(xp, hessian, whitening)
            definite = definite & is_maximum
            basis, slope = (curved, -hessian) if by_hessian else (basis, slope)
        inverse = product(xp, basis, basis.T)
        bread = bread + inverse - product(xp, inverse, slope, bread)
        root = xp.hstack([root - product(xp, inverse, slope, root), basis])
        own_information = own_information + information * (own[:, None] & own[None, :])
        flat = xp.hstack([_carried(xp, flat, information, whitening), whitening.flat(xp)])
    scores = equations[0].scores
    for later in equations[1:]:
        scores = xp.where(later.own[None], later.scores, scores)
    return Sensitivity(bread, root, scores, own_information, flat, definite)
