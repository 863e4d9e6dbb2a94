"""The method of moments, with the model's moments found by exact forward propagation."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxddc._bellman.methods import Method, Scheme
from jaxddc._bellman.problem import Problem
from jaxddc._dynamics.propagation import Statistic, propagate
from jaxddc._estimation.ascent import Climb, Objective
from jaxddc._estimation.covariance import Stage, sensitivity
from jaxddc._estimation.driver import maximise
from jaxddc._estimation.fit import Fit, chi_squared_test
from jaxddc._estimation.panel import Panel
from jaxddc._estimation.parameters import Constraint, Names, lay_out
from jaxddc._estimation.results import all_starts, assemble, best_of, check_plain_call
from jaxddc._estimation.sample import columns_read, read_columns, require_panel, smooth_scheme
from jaxddc._fixed_point.solvers import Solver
from jaxddc._model.calls import call_user
from jaxddc._model.model import Model, domains
from jaxddc._model.states import PERIOD
from jaxddc._solution.compute import solved
from jaxddc._solution.solve import check_arguments, solve
from jaxddc._support.chunks import map_rows
from jaxddc._support.errors import DataError, ModelError
from jaxddc._support.linalg import matmul
from jaxddc._support.progress import progress_bar
from jaxddc._support.trees import compiled, epsilon, float_dtype


class Distance(eqx.Module):
    """Minus half the squared length of the weighted gaps between observed and predicted moments."""

    model: Model
    scheme: Scheme
    solver: Solver
    statistic: Statistic
    initial: dict[str, Array]
    weights: Float[Array, " individuals"]
    first_period: int
    observed: Float[Array, "periods entries"]
    root_weights: Float[Array | np.ndarray, "terms moments"]
    unit: float = 1.0

    @property
    def counts(self) -> Any:
        return np.ones(len(self.root_weights), float_dtype())

    def cold_start(self) -> None:
        return None

    def predictor(self, theta: PyTree) -> Any:
        """From the individuals' weights to the predicted moments."""
        evaluator = solved(Problem(self.model, theta, self.scheme), self.solver)
        first, periods = jnp.asarray(self.first_period, int), len(self.observed)
        return lambda weights: propagate(
            evaluator, self.initial, weights, first, periods, self.statistic
        ).ravel()

    def terms(self, theta: PyTree, guess: None) -> tuple[Array, None]:
        return matmul(
            self.root_weights, self.observed.ravel() - self.predictor(theta)(self.weights)
        ), None

    def total(self, terms: Array) -> Array:
        return -0.5 * jnp.sum(terms**2)


@compiled
def _row_moments(statistic: Statistic, columns: dict[str, Any]) -> Array:
    return map_rows(
        lambda row: jnp.asarray(call_user("moments", statistic, row, row["choice"]), float).ravel(),
        columns,
    )


@compiled
def _predicted_influence(distance: Distance, theta: PyTree) -> Float[Array, "individuals moments"]:
    """How each individual's first state moves the predictions, which are conditional on it."""
    predicted, backward = jax.vjp(distance.predictor(theta), distance.weights)
    return (
        map_rows(lambda row: backward(row)[0], jnp.eye(len(predicted))) * distance.weights[None]
    ).T


def _observe(model: Model, panel: Panel, statistic: Statistic) -> tuple[dict[str, Any], np.ndarray]:
    """The fields of a `Distance` that come from the data, and each individual's influence."""
    wanted = columns_read(
        lambda row: call_user("moments", statistic, row, row["choice"]),
        model,
        panel._numeric_columns(),
    )
    columns, individuals, weights = (
        read_columns(panel, model, wanted),
        panel._individuals,
        panel._weights,
    )
    values = np.asarray(_row_moments(statistic, columns))
    if (wrong := ~np.isfinite(values).all(axis=1)).any():
        raise DataError(
            f"The moments of {panel._row(int(wrong.argmax()))} are not finite. Is a value missing?"
        )
    firsts = np.flatnonzero(np.diff(individuals, prepend=-1))
    if (weights != weights[firsts][individuals]).any():
        raise DataError(
            "For moments, weights belong to individuals: each needs one for all its rows."
        )
    periods = panel._elapsed if model.horizon is None else columns[PERIOD]
    first = int(periods.min())
    periods = periods - first

    totals = np.bincount(periods, weights)
    shares = weights / np.where(totals > 0, totals, 1)[periods]
    observed = np.zeros((len(totals), values.shape[1]))
    np.add.at(observed, periods, shares[:, None] * values)
    influence = np.zeros((len(firsts), *observed.shape))
    np.add.at(influence, (individuals, periods), shares[:, None] * (values - observed[periods]))
    initial = {name: columns[name][firsts] for name in domains(model)}
    fields = {
        "initial": initial,
        "weights": weights[firsts],
        "first_period": first,
        "observed": observed,
    }
    return fields, influence.reshape(len(firsts), -1)


def _inverse_root(covariance: np.ndarray, informative: np.ndarray) -> np.ndarray:
    """Rows R with R'R the pseudo-inverse: a moment that others imply drops out."""
    scales = np.where(
        informative, 1 / np.sqrt(np.where(informative, np.diagonal(covariance), 1)), 0
    )
    eigenvalues, vectors = np.linalg.eigh(covariance * np.outer(scales, scales))
    kept = eigenvalues > epsilon() ** 0.5
    return (vectors * np.where(kept, 1 / np.sqrt(np.where(kept, eigenvalues, 1)), 0)).T * scales


def _first_root(weighting: Any, variances: np.ndarray, informative: np.ndarray) -> np.ndarray:
    if isinstance(weighting, str) and weighting in ("diagonal", "optimal"):
        return _inverse_root(np.diag(variances), informative)
    size = len(variances)
    matrix = (
        np.eye(size)
        if isinstance(weighting, str) and weighting == "identity"
        else np.asarray(weighting)
    )
    if (
        matrix.shape != (size, size)
        or not np.allclose(matrix, matrix.T)
        or np.linalg.eigvalsh(matrix)[0] < -1e-10 * abs(matrix).max()
    ):
        raise ModelError(
            "weighting is 'diagonal', 'optimal', 'identity', or a symmetric positive semidefinite "
            f"matrix of shape ({size}, {size}), ordered by period and then by moment."
        )
    eigenvalues, vectors = np.linalg.eigh(matrix * np.outer(informative, informative))
    # Scaled so that, as with the other choices, sampling noise moves the criterion by about 1.
    scale = informative.sum() / (np.diagonal(matrix) @ variances)
    return (vectors * np.sqrt(np.maximum(eigenvalues, 0) * scale)).T


def estimate_moments(
    model: Model,
    panel: Panel,
    start: PyTree,
    moments: Statistic,
    fixed: Names = (),
    method: Method | None = None,
    weighting: Literal["diagonal", "optimal", "identity"] | np.ndarray = "diagonal",
    *,
    constraints: Mapping[str, Constraint] | None = None,
    starts: Sequence[PyTree] = (),
    optimizer: Any = None,
    max_steps: int | None = None,
    solver: Solver | None = None,
    progress: bool | None = None,
) -> Fit:
    """Estimates a model by matching the mean of `moments` in every period.

    The model's moments are those of `forecast`, from each individual's first observed state, so
    they have exact gradients and no simulated agents add noise. With no horizon, periods count
    from each individual's first row. Standard errors are clustered by individual.

    Args:
        model: The model.
        panel: The data. Rows may be missing at random.
        start: As for `estimate`.
        moments: `(state, choice)` -> a vector. It may read a shock that is a column of the panel.
        fixed: As for `estimate`.
        method: A `Sieve` or `Exact`, with `smoothing` if the model has no taste shocks.
        weighting: `"diagonal"` (inverse variances), `"optimal"` (in two steps), `"identity"`, or a
            matrix. Moments that do not vary in the data are left out.
        constraints: As for `estimate`.
        starts: As for `estimate`.
        optimizer: As for `estimate`.
        max_steps: As for `estimate`.
        solver: As for `solve`.
        progress: As for `estimate`.
    """
    check_plain_call(start)
    solver, scheme = check_arguments(model, solver), smooth_scheme(model, method)
    require_panel(panel)
    layout, theta = lay_out(start, fixed, constraints)
    fields, influence = _observe(model, panel, moments)
    variances = (influence**2).sum(axis=0)
    informative = variances > (100 * epsilon() * fields["observed"].ravel()) ** 2
    if informative.sum() < len(layout.coordinate_labels):
        raise DataError(
            f"Only {informative.sum()} moments vary in the data: fewer than the free parameters."
        )
    root = _first_root(weighting, variances, informative)
    distance = Distance(model, scheme, solver, moments, root_weights=root, **fields)
    movable = np.ones(len(layout.coordinate_labels), bool)
    objective = Objective(distance, layout, theta, movable)  # type: ignore[arg-type]

    def spread(run: Climb) -> np.ndarray:
        estimates = layout.theta(run.point.coordinates, theta, np)
        solve(model, estimates, method, solver)  # Names a fault, or bounds that are too narrow.
        if not np.isfinite(run.value):
            raise ModelError(
                "The predicted moments are not finite: check `moments` and the first states."
            )
        gaps = influence - np.asarray(_predicted_influence(distance, estimates))
        # What the first states fix, such as their own mean, has no sampling error left.
        gaps *= (gaps**2).sum(axis=0) > epsilon() ** 0.5 * variances
        return gaps.T @ gaps

    test = None
    with progress_bar("Estimating", "step", None, progress) as bar:
        runs = [
            maximise(objective, at, optimizer, max_steps, bar)
            for at in all_starts(layout, theta, starts)
        ]
        run = runs[best_of(runs)]
        covariance = spread(run)
        if isinstance(weighting, str) and weighting == "optimal":
            root = _inverse_root(covariance, informative & (np.diagonal(covariance) > 0))
            objective = dataclasses.replace(
                objective, criterion=dataclasses.replace(distance, root_weights=root)
            )
            run = maximise(objective, run.point.coordinates, optimizer, max_steps, bar)
            spare = int(root.any(axis=1).sum()) - len(movable)
            test = chi_squared_test(-2 * float(run.value), spare) if spare > 0 else None

    found = sensitivity(np, layout, [Stage(run.point, movable)], distance.counts, by_hessian=False)
    response = found.bread @ run.point.scores.T @ root
    return assemble(
        objective,
        start,
        panel,
        run,
        found,
        response @ covariance @ response.T,
        [],
        log_likelihood=np.nan,
        estimator=f"moments, {weighting if isinstance(weighting, str) else 'given'} weights",
        covariance_type="clustered",
        start_values=tuple(float(each.value) for each in runs),
        overidentification=test,
    )
