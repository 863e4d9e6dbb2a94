"""Finding and naming the parameters that have no standard error, or a doubtful one."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxddc._estimation.inference.covariance import Sensitivity
from jaxddc._estimation.optimisation.coordinates import Layout, Vector
from jaxddc._estimation.optimisation.whitening import Mask, Matrix, product

# A direction whose variance collinearity multiplies by more than this is barely identified.
_WEAK = 1e6


class Shortfall(NamedTuple):
    """How a search fell short of a maximum. The matrices hold directions, in columns.

    Along `runaway` the criterion levels off, and along `hidden` it still rises. `stopped` says that
    the search gave up for some other reason.
    """

    runaway: Matrix
    hidden: Matrix
    stopped: bool


def without_errors(xp: ModuleType, layout: Layout, coordinates: Vector, flat: Matrix) -> Mask:
    """Returns the free entries that are on a bound, or that a flat direction moves."""
    moved = product(xp, layout.jacobian(coordinates, xp), flat)
    return layout.on_bound(coordinates, xp) | (moved != 0).any(axis=1)


def _weak(
    layout: Layout, coordinates: np.ndarray, found: Sensitivity, covariance: Matrix
) -> Matrix:
    """Returns the directions that are so collinear that their estimates are not clear of zero.

    Collinearity is no fault while they are clear of it, as with the powers of a year.
    """
    slopes = np.asarray(layout.plain_slopes())
    back, plain = np.linalg.inv(slopes), slopes @ coordinates
    sizes = np.sqrt(abs((back * (found.information @ back)).sum(axis=0)))
    inflation = np.nan_to_num(slopes @ found.bread @ slopes.T * np.outer(sizes, sizes))
    involved = inflation.diagonal() > _WEAK / 4
    if not involved.any() or np.linalg.norm(inflation, 2) <= _WEAK:
        return back[:, :0]
    variances = ((slopes @ covariance) * slopes).sum(axis=1)
    return back[:, involved & (plain**2 < 9 * variances)]


def diagnose(
    layout: Layout,
    coordinates: np.ndarray,
    found: Sensitivity,
    covariance: Matrix,
    shortfall: Shortfall,
) -> list[str]:
    """Returns the warnings that a reader of the standard errors needs."""
    labels, jacobian, notes = np.array(layout.labels), layout.jacobian(coordinates, np), []

    def moved(directions: Matrix) -> Mask:
        return (abs(jacobian @ directions) > 1e-9 * (np.abs(jacobian) @ np.abs(directions))).any(
            axis=1
        )

    def names(chosen: Mask) -> str:
        shown = ", ".join(labels[chosen][:12])
        return shown + (f" and {chosen.sum() - 12} more" if chosen.sum() > 12 else "")

    if shortfall.stopped:
        notes.append(
            "The optimiser did not converge. Raise max_steps, try other starts, or constrain any "
            "parameter that cannot take every value, as with 'simplex' for probabilities."
        )
    if (hidden := moved(shortfall.hidden)).any():
        notes.append(
            f"This is not the maximum: the criterion still rises in a direction that moves "
            f"{names(hidden)}, whose effects are almost collinear. Centre and scale their "
            "variables, or make them orthogonal."
        )
    if (runaway := moved(shortfall.runaway) & ~hidden).any():
        notes.append(
            f"No maximum was found: the criterion levels off as {names(runaway)} run off, so their "
            "values mean nothing and have no standard error. Either the data are separated (a "
            "choice is never, or always, made in some states), or the start was too far out."
        )
    if (bound := layout.on_bound(coordinates, np)).any():
        notes.append(
            f"On a bound: {names(bound)}. No standard error is given there, and the others "
            "take it as fixed."
        )
    if (flat := moved(found.flat) & ~runaway & ~hidden).any():
        notes.append(
            f"Not identified: the criterion is flat in a direction that moves {names(flat)}. No "
            "standard error is given there. Fix or normalise one of them, check that every "
            "choice is sometimes made, and centre and scale any variable of extreme size."
        )
    weak = moved(_weak(layout, coordinates, found, covariance)) & ~(hidden | runaway | bound | flat)
    if weak.any():
        notes.append(f"Weakly identified: the data can barely tell {names(weak)} apart.")
    if not (found.definite or runaway.any()):
        notes.append(
            "The Hessian is not negative definite, so this is no maximum. Try other starts."
        )
    return notes
