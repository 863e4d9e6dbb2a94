"""The last step: building the `Fit` in the user's own terms, and warning of what is doubtful.

Earlier steps work in the optimiser's coordinates. With J the Jacobian of the free entries of theta
in those, a covariance V becomes J V J'.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxddc._data.rows import Individuals
from jaxddc._errors import warn
from jaxddc._estimation.approximation import MethodShift
from jaxddc._estimation.free_parameters import FreeParameters
from jaxddc._estimation.inference.diagnoses import Shortfall, diagnose
from jaxddc._estimation.inference.fit import Fit
from jaxddc._estimation.inference.hypotheses import HypothesisTest, Weights, root_of
from jaxddc._estimation.optimisation.coordinates import Vector
from jaxddc._estimation.optimisation.parameters import about_tables, like_start
from jaxddc._estimation.optimisation.whitening import Matrix
from jaxddc._estimation.reading import Census
from jaxddc._estimation.search_plan.attempts import Best
from jaxddc._estimation.search_plan.plan import Path
from jaxddc._estimation.uncertainty import Uncertainty

# The largest harmless shift, in standard errors. It takes a 95% interval down to 94.5%.
_LIMIT = 0.2


def _shortfall(path: Path) -> Shortfall:
    """Returns the ways in which the stages fell short of a maximum, in all the coordinates."""
    size, runaway, hidden = len(path.coordinates), [], []
    for stage, _, doubts in path.legs:
        spread = np.eye(size)[:, stage.mask(size)]
        runaway.append(spread @ doubts.runaway)
        hidden.append(spread @ doubts.hidden[:, None])
    stopped = not all(leg.end.converged or leg.doubts.found for leg in path.legs)
    return Shortfall(np.hstack(runaway), np.hstack(hidden), stopped)


def _about_shifts(
    labels: Sequence[str], shifts: Vector, simulation: Vector, method: str
) -> list[str]:
    """Returns a warning if a finer method would move some estimate too far.

    `shifts` and the `simulation` errors are both in standard errors. The finer method has other
    draws too, so a shift of up to three simulation errors is put down to chance.
    """
    excess = np.nan_to_num(np.abs(shifts) - 3 * simulation)
    if not (excess > _LIMIT).any():
        return []
    worst = np.argsort(-excess)[: min(6, (excess > _LIMIT).sum())]
    moves = ", ".join(f"{labels[place]} by {shifts[place]:+.2f}" for place in worst)
    return [
        f"The method is too coarse for these data. In standard errors, a finer one would move "
        f"{moves}. Start from these estimates with method={method}."
    ]


def labelled(
    individuals: Individuals | None, probabilities: np.ndarray | None
) -> tuple[str, list[Any], np.ndarray] | None:
    """Returns the types' posterior probabilities with the individuals' ids, and without padding."""
    if individuals is None or probabilities is None:
        return None
    return individuals.column, individuals.ids, probabilities[: len(individuals.ids)]


def report(
    estimator: str,
    parameters: FreeParameters,
    census: Census,
    best: Best,
    uncertainty: Uncertainty,
    shift: MethodShift | None,
    *,
    is_likelihood: bool = True,
    posterior: tuple[str, list[Any], np.ndarray] | None = None,
    overidentification: HypothesisTest | None = None,
) -> Fit:
    """Returns the `Fit`, and warns of every note in it that is a reason for doubt."""
    (estimate, kind, _, of_draws), shortfall = uncertainty, _shortfall(best.path)
    start, theta = parameters.start, parameters.theta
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
        notes += _about_shifts(layout.labels, shifts, simulation, shift.method)
        if not np.isfinite(shift.coordinates).all():
            notes.append(f"Not checked: the criterion is not finite under {shift.method}.")
    for note in notes:
        warn(note)
    notes += [*about_tables(layout), *best.path.remarks]
    if of_draws.any():
        notes.append("The standard errors include the variance that the method's draws add.")
    return Fit(
        theta=like_start(start, layout.theta(z, theta, np)),
        standard_errors=errors(covariance),
        simulation_errors=errors(of_draws),
        log_likelihood=float(estimate.value) if is_likelihood else np.nan,
        converged=bool(estimate.converged),
        steps=int(estimate.steps),
        notes=tuple(notes),
        estimator=estimator,
        covariance_type=kind.name,
        observations=census.observations,
        individuals=census.individuals,
        start_values=best.values,
        _labels=tuple(layout.labels),
        _places=layout.places,
        _covariance=jacobian @ covariance @ jacobian.T,
        _flat=flat[:, flat.any(axis=0)],
        _freedom=len(z),
        _posterior=posterior,
        overidentification=overidentification,
        gradient_norm=float(np.sqrt(estimate.gain)),
        used=census.used,
        _root=jacobian @ root_of(covariance),
        _naive_root=jacobian @ np.asarray(found.root) if kind.sampled else None,
        _tally=census.tally,
        _weights=Weights.of(census.weights, kind.sampled),
        _shifts=tuple(shifts.tolist()),
    )
