"""Finding and naming the parameters that have no standard error, or a doubtful one."""

from types import ModuleType

import numpy as np

from jaxddc._estimation.inference.sensitivity import Sensitivity
from jaxddc._estimation.optimisation.coordinates import Layout, Vector
from jaxddc._estimation.optimisation.whitening import Mask, Matrix, product
from jaxddc._support.trees import epsilon

# Scores whose correlation matrix has an eigenvalue below this barely tell parameters apart.
_WEAK = 1e-6


def flat_directions(xp: ModuleType, found: Sensitivity, below: float | None = None) -> Matrix:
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


def on_bound(xp: ModuleType, layout: Layout, coordinates: Vector) -> Mask:
    entries, (low, high) = layout.entries(coordinates, xp), layout.entry_bounds
    return (entries <= low) | (entries >= high)


def without_errors(xp: ModuleType, layout: Layout, coordinates: Vector, found: Sensitivity) -> Mask:
    """The free entries that are on a bound or not identified."""
    flat = product(xp, layout.jacobian(coordinates, xp), flat_directions(xp, found))
    return on_bound(xp, layout, coordinates) | (flat != 0).any(axis=1)


def diagnose(layout: Layout, coordinates: np.ndarray, found: Sensitivity) -> list[str]:
    """What a reader of the standard errors must be told."""
    labels, jacobian, notes = np.array(layout.labels), layout.jacobian(coordinates, np), []

    def names(chosen: Mask) -> str:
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
