"""From an estimate and its covariance in coordinates to a `Fit` in the user's own terms."""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, PyTree

from jaxddc._estimation.inference.diagnoses import diagnose, flat_directions, without_errors
from jaxddc._estimation.inference.fit import Fit, Used
from jaxddc._estimation.inference.sensitivity import Sensitivity
from jaxddc._estimation.optimisation.coordinates import Layout, Numbers, Vector, like_start
from jaxddc._estimation.optimisation.whitening import Mask, Matrix, product
from jaxddc._support.errors import warn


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
        """Of the free entries: NaN for those that are on a bound or not identified."""
        jacobian = self.layout.jacobian(self.coordinates, xp)
        variances = (product(xp, jacobian, covariance) * jacobian).sum(axis=1)
        missing = without_errors(xp, self.layout, self.coordinates, self.found)
        return xp.where(missing, np.nan, xp.sqrt(xp.maximum(variances, 0)))


class Description(NamedTuple):
    """What a `Fit` says of its estimator and its data."""

    estimator: str
    is_likelihood: bool
    observations: int
    individuals: int
    used: Used


def report(
    estimate: Estimate,
    of_draws: Matrix,
    start: PyTree,
    theta: PyTree,
    description: Description,
    covariance_type: str,
    start_values: tuple[float, ...],
) -> Fit:
    """Also warns of every note that is a reason for doubt."""
    layout, z, found = estimate.layout, np.asarray(estimate.coordinates), estimate.found
    notes = [*estimate.notes, *diagnose(layout, z, found)]
    if not estimate.reached:
        notes.insert(0, "The optimiser did not converge. Raise max_steps, or try other starts.")
    for note in notes:
        warn(note)
    if of_draws.any():
        notes.append("The standard errors include the variance that the method's draws add.")

    def errors(covariance: Matrix) -> PyTree:
        return like_start(start, layout.like_theta(estimate.errors(np, covariance), theta, np))

    jacobian, covariance = layout.jacobian(z, np), estimate.covariance + of_draws
    flat = np.asarray(jacobian @ flat_directions(np, found))
    return Fit(
        theta=like_start(start, layout.theta(z, theta, np)),
        standard_errors=errors(covariance),
        simulation_errors=errors(of_draws),
        log_likelihood=float(estimate.value) if description.is_likelihood else np.nan,
        converged=bool(estimate.converged),
        steps=int(estimate.steps),
        notes=tuple(notes),
        estimator=description.estimator,
        covariance_type=covariance_type,
        observations=description.observations,
        individuals=description.individuals,
        start_values=start_values,
        _labels=tuple(layout.labels),
        _places=layout.places,
        _covariance=np.asarray(jacobian @ covariance @ jacobian.T),
        _flat=flat[:, flat.any(axis=0)],
        _freedom=len(z),
        gradient_norm=float(np.sqrt(estimate.gain)),
        used=description.used,
    )
