"""From an estimate and its covariance in coordinates to a `Fit` in the user's own terms."""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, PyTree

from jaxddc._errors import warn
from jaxddc._estimation.inference.covariance import Covariance
from jaxddc._estimation.inference.diagnoses import Shortfall, diagnose, without_errors
from jaxddc._estimation.inference.fit import Fit, Used
from jaxddc._estimation.inference.hypotheses import root_of
from jaxddc._estimation.inference.sensitivity import Sensitivity
from jaxddc._estimation.inference.shifts import Shift, about_shifts
from jaxddc._estimation.inference.weights import Weights
from jaxddc._estimation.optimisation.coordinates import Layout, Numbers, Vector
from jaxddc._estimation.optimisation.parameters import like_start
from jaxddc._estimation.optimisation.whitening import Mask, Matrix, product


def standard_errors(
    xp: ModuleType, layout: Layout, coordinates: Vector, flat: Matrix, covariance: Matrix
) -> Vector:
    """Of the free entries: NaN for those that are on a bound or not identified."""
    jacobian = layout.jacobian(coordinates, xp)
    variances = (product(xp, jacobian, covariance) * jacobian).sum(axis=1)
    missing = without_errors(xp, layout, coordinates, flat)
    return xp.where(missing, np.nan, xp.sqrt(xp.maximum(xp.where(missing, 1, variances), 0)))


class Estimate(NamedTuple):
    """A maximum with its uncertainty, in NumPy or in JAX."""

    layout: Layout
    coordinates: Vector
    value: Numbers
    gain: Numbers
    steps: Int[Numbers, ""]
    reached: Mask
    found: Sensitivity
    covariance: Matrix
    notes: list[str]

    @property
    def converged(self) -> Mask:
        return self.reached & self.found.definite

    def errors(self, xp: ModuleType, covariance: Matrix) -> Vector:
        return standard_errors(xp, self.layout, self.coordinates, self.found.flat, covariance)


class Description(NamedTuple):
    """What a `Fit` says of its estimator and its data. Only the `cautions` are warnings."""

    estimator: str
    is_likelihood: bool
    observations: int
    individuals: int
    used: Used
    weights: Weights
    tally: tuple[int, ...]
    remarks: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()


def report(
    estimate: Estimate,
    shortfall: Shortfall,
    of_draws: Matrix,
    shift: Shift | None,
    start: PyTree,
    theta: PyTree,
    description: Description,
    kind: Covariance,
    start_values: tuple[float, ...],
) -> Fit:
    """Also warns of every note that is a reason for doubt."""
    layout, z, found = estimate.layout, np.asarray(estimate.coordinates), estimate.found
    notes = [*diagnose(layout, z, found, estimate.covariance, shortfall), *estimate.notes]
    left_open = np.hstack([found.flat, shortfall.runaway, shortfall.hidden])
    estimate = estimate._replace(found=found._replace(flat=left_open))

    def errors(covariance: Matrix) -> PyTree:
        return like_start(start, layout.like_theta(estimate.errors(np, covariance), theta, np))

    jacobian = np.asarray(layout.jacobian(z, np))
    covariance = np.asarray(estimate.covariance + of_draws)
    flat = np.asarray(jacobian @ left_open)
    shifts = np.full(len(layout.labels), np.nan)
    if shift is not None:
        total = estimate.errors(np, covariance)
        with np.errstate(all="ignore"):
            shifts, simulation = (
                jacobian @ shift.coordinates / total,
                estimate.errors(np, of_draws) / total,
            )
        notes += about_shifts(layout.labels, shifts, simulation, shift.method)
        if not np.isfinite(shift.coordinates).all():
            notes.append(f"Not checked: the criterion is not finite under {shift.method}.")
    notes += description.cautions
    for note in notes:
        warn(note)
    notes += description.remarks
    if of_draws.any():
        notes.append("The standard errors include the variance that the method's draws add.")
    return Fit(
        theta=like_start(start, layout.theta(z, theta, np)),
        standard_errors=errors(covariance),
        simulation_errors=errors(of_draws),
        log_likelihood=float(estimate.value) if description.is_likelihood else np.nan,
        converged=bool(estimate.converged),
        steps=int(estimate.steps),
        notes=tuple(notes),
        estimator=description.estimator,
        covariance_type=kind.name,
        observations=description.observations,
        individuals=description.individuals,
        start_values=start_values,
        _labels=tuple(layout.labels),
        _places=layout.places,
        _covariance=jacobian @ covariance @ jacobian.T,
        _flat=flat[:, flat.any(axis=0)],
        _freedom=len(z),
        gradient_norm=float(np.sqrt(estimate.gain)),
        used=description.used,
        _root=jacobian @ root_of(covariance),
        _naive_root=jacobian @ np.asarray(found.root) if kind.sampled else None,
        _tally=description.tally,
        _weights=description.weights,
        _shifts=tuple(shifts.tolist()),
    )
