"""Covariances of estimates, in NumPy or JAX, and naming the parameters that have none."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxddc._estimation.ascent import Point
from jaxddc._estimation.curvature import Whitening, hessian_basis, outer_product, product, whiten
from jaxddc._estimation.parameters import Layout
from jaxddc._support.trees import epsilon

Kind = Literal["bhhh", "hessian", "sandwich", "clustered", "bootstrap"]

# Scores whose correlation matrix has an eigenvalue below this barely tell parameters apart.
_WEAK = 1e-6


class Stage(NamedTuple):
    """One maximisation: where it ended, and the coordinates that it was free to move."""

    point: Point
    movable: Any


class Sensitivity(NamedTuple):
    """How the estimate responds to the estimating equations, whose terms are `scores`."""

    bread: Any
    scores: Any
    whitenings: list[Whitening]
    definite: Any
    interior: Any


def entry_jacobian(xp: Any, layout: Layout, coordinates: Any) -> Any:
    """Entries are linear in each coordinate alone, so a unit difference is their derivative."""
    here = layout.entries(coordinates, xp)
    if not any(block.simplex for block in layout.blocks):
        return xp.eye(len(here), dtype=here.dtype)
    steps = np.eye(len(coordinates), dtype=here.dtype)
    return xp.stack([layout.entries(coordinates + step, xp) - here for step in steps], axis=1)


def sensitivity(
    xp: Any, layout: Layout, stages: Sequence[Stage], counts: Any, by_hessian: bool
) -> Sensitivity:
    """Later stages inherit the errors of earlier ones (Murphy and Topel, 1985)."""
    z, (low, high) = stages[-1].point.coordinates, layout.box
    interior = (z > low) & (z < high) & (entry_jacobian(xp, layout, z) != 0).any(axis=0)
    bread, scores, whitenings, definite = xp.zeros((len(z), len(z)), z.dtype), 0, [], True
    for point, movable in stages:
        information = outer_product(xp, point.scores, counts)
        whitenings.append(whiten(xp, information, movable & interior, z, counts.sum()))
        curved, is_maximum = hessian_basis(xp, point.hessian, whitenings[-1])
        basis, slope = (
            (curved, -point.hessian) if by_hessian else (whitenings[-1].basis, information)
        )
        inverse = product(xp, basis, basis.T)
        bread = bread + inverse - product(xp, inverse, slope, bread)
        scores, definite = scores + point.scores * movable[None, :], definite & is_maximum
    return Sensitivity(bread, scores, whitenings, definite, interior)


def analytic_covariance(
    xp: Any,
    kind: Kind,
    found: Sensitivity,
    stages: Sequence[Stage],
    counts: Any,
    squared_weights: Any,
    by_cluster: Callable[[Any], Any],
) -> Any:
    """In the optimiser's coordinates. `by_cluster` sums the terms' weighted scores by cluster."""
    if kind == "clustered":
        sums = by_cluster(found.scores)
        meat = product(xp, sums.T, sums) * (
            len(sums) / (len(sums) - 1) if len(sums) > 1 else np.nan
        )
    elif kind == "hessian":
        meat = sum(
            -point.hessian * (movable[:, None] & movable[None, :]) for point, movable in stages
        )
    else:
        meat = outer_product(xp, found.scores, counts if kind == "bhhh" else squared_weights)
    return product(xp, found.bread, meat, found.bread.T)


def flat_directions(xp: Any, found: Sensitivity, below: float | None = None) -> Any:
    """Columns that span the directions in which the criterion does not curve; others are zero."""
    columns = []
    for whitening in found.whitenings:
        flat = (
            ~whitening.kept if below is None else whitening.kept & (whitening.eigenvalues < below)
        )
        # Rounding leaves traces of every coordinate in an eigenvector; only real loadings stay.
        sizes = xp.sqrt((whitening.directions**2).sum(axis=1, keepdims=True))
        loaded = abs(whitening.directions) > (epsilon() ** 0.3 if below is None else 0.05) * sizes
        columns.append(xp.where(loaded & flat[None, :], whitening.directions, 0))
        if below is None:
            columns.append(xp.diag(whitening.silent.astype(sizes.dtype)))
    return xp.concatenate(columns, axis=1)


def on_bound(xp: Any, layout: Layout, coordinates: Any) -> Any:
    entries, (low, high) = layout.entries(coordinates, xp), layout.entry_bounds
    return (entries <= low) | (entries >= high)


def without_errors(xp: Any, layout: Layout, coordinates: Any, found: Sensitivity) -> Any:
    """The free entries that are on a bound or not identified."""
    flat = product(xp, entry_jacobian(xp, layout, coordinates), flat_directions(xp, found))
    return on_bound(xp, layout, coordinates) | (flat != 0).any(axis=1)


def diagnose(layout: Layout, coordinates: np.ndarray, found: Sensitivity) -> list[str]:
    """What a reader of the standard errors must be told."""
    labels, jacobian, notes = np.array(layout.labels), entry_jacobian(np, layout, coordinates), []

    def names(chosen: np.ndarray) -> str:
        shown = ", ".join(labels[chosen][:12])
        return shown + (f" and {chosen.sum() - 12} more" if chosen.sum() > 12 else "")

    if (bound := on_bound(np, layout, coordinates)).any():
        notes.append(
            f"On a bound: {names(bound)}. No standard error is given there, and the others "
            "take it as fixed."
        )
    if (flat := (jacobian @ flat_directions(np, found) != 0).any(axis=1)).any():
        notes.append(
            f"Not identified: the criterion is flat in a direction that moves {names(flat)}. No "
            "standard error is given there. Fix or normalise one of them, and check that every "
            "choice is sometimes made."
        )
    if (weak := (jacobian @ flat_directions(np, found, _WEAK) != 0).any(axis=1)).any():
        notes.append(f"Weakly identified: the data can barely tell {names(weak)} apart.")
    if not found.definite:
        notes.append(
            "The Hessian is not negative definite, so this is no maximum. Try other starts."
        )
    return notes
