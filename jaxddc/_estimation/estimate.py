"""Maximum likelihood: by nested fixed points or pseudo-likelihood, in one step or two."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, get_args

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxddc._bellman.methods import Method
from jaxddc._estimation import pseudo
from jaxddc._estimation.ascent import Climb, Objective
from jaxddc._estimation.covariance import Kind, Sensitivity, Stage, analytic_covariance, sensitivity
from jaxddc._estimation.driver import maximise
from jaxddc._estimation.fit import Fit
from jaxddc._estimation.likelihood import Likelihood, Observation, Transitions, Types
from jaxddc._estimation.panel import Panel
from jaxddc._estimation.parameters import Constraint, Names, lay_out, matching
from jaxddc._estimation.results import all_starts, assemble, best_of, check_plain_call
from jaxddc._estimation.sample import Sample, bind, explain_failure, thetas_by_type
from jaxddc._fixed_point.solvers import Solver
from jaxddc._model.model import Model, continuous_states
from jaxddc._model.states import State
from jaxddc._solution.solve import solve
from jaxddc._support.errors import DataError, ModelError, require_count
from jaxddc._support.progress import progress_bar
from jaxddc._support.trees import compiled, epsilon

_ESTIMATORS = {
    "nfxp": "nested fixed point",
    "npl": "nested pseudo-likelihood",
    "hotz-miller": "Hotz-Miller",
}
_MOST_POLICY_UPDATES = 200

Maximiser = Callable[[Objective, Any], Climb]


class _Path(NamedTuple):
    """The maximisations that lead from one start to an estimate, and where each ended."""

    objectives: list[Objective]
    runs: list[Climb]

    def summed(self) -> Climb:
        """The last run, with the criterion, steps and convergence of them all."""
        last, runs = self.runs[-1], self.runs
        totals: Any = (
            sum(r.value for r in runs),
            sum(r.steps for r in runs),
            all(r.converged for r in runs),
        )
        return last._replace(
            point=last.point._replace(value=totals[0]), steps=totals[1], converged=totals[2]
        )


def _with(objective: Objective, **changes: Any) -> Objective:
    likelihood: Any = objective.criterion
    return dataclasses.replace(objective, criterion=dataclasses.replace(likelihood, **changes))


def _in_turn(objectives: list[Objective], start: Any, run: Maximiser) -> _Path:
    runs: list[Climb] = []
    for objective in objectives:
        runs.append(run(objective, runs[-1].point.coordinates if runs else start))
    return _Path(list(objectives), runs)


def _update_policy_until_fixed(path: _Path, run: Maximiser) -> _Path:
    objective, last, steps, settled = path.objectives[-1], path.runs[-1], path.runs[-1].steps, False
    for _ in range(_MOST_POLICY_UPDATES):
        if settled or not np.isfinite(last.value):
            break
        likelihood: Any = objective.criterion
        theta = objective.layout.theta(last.point.coordinates, objective.base, np)
        policy = np.asarray(pseudo.best_response(likelihood, theta))
        settled = np.abs(policy - likelihood.policy).max() < epsilon() ** 0.5
        objective = _with(objective, policy=policy)
        last = run(objective, last.point.coordinates)
        steps = steps + last.steps
    last = last._replace(steps=steps, converged=last.converged & settled)
    return _Path([*path.objectives[:-1], objective], [*path.runs[:-1], last])


def _clusters(sample: Sample, column: str | None) -> np.ndarray:
    panel = sample.panel
    clusters = panel._individuals if column is None else panel._complete(column).factorize()[0]
    if clusters.max() < 1:
        raise DataError("Clustering or resampling needs at least two clusters.")
    splits = np.diff(clusters)[np.diff(panel._individuals) == 0].any()
    if splits and sample.likelihood.types is not None:
        raise DataError(f"With types, each individual must lie within one cluster of {column!r}.")
    return clusters


def _analytic(
    kind: Kind, sample: Sample, found: Sensitivity, stages: list[Stage], cluster: str | None
) -> np.ndarray:
    counts = sample.likelihood.counts

    def by_cluster(scores: np.ndarray) -> np.ndarray:
        clusters = _clusters(sample, cluster)
        sums = np.zeros((clusters.max() + 1, scores.shape[1]))
        np.add.at(sums, clusters, sample.row_counts[:, None] * scores[sample.term_of_row])
        return sums

    squared = np.bincount(sample.term_of_row, sample.row_counts * sample.panel._weights)
    return analytic_covariance(np, kind, found, stages, counts, squared, by_cluster)


def _bootstrap(
    sample: Sample,
    path: _Path,
    run: Maximiser,
    cluster: str | None,
    replications: int,
    key: PRNGKeyArray | None,
) -> tuple[np.ndarray, list[str]]:
    """Resampling changes only the counts, so every replication reuses the compiled optimiser."""
    clusters, estimate = _clusters(sample, cluster), path.runs[-1].point.coordinates
    size, estimates = int(clusters.max()) + 1, []
    random = np.random.default_rng(
        0 if key is None else np.asarray(jax.random.bits(key, (4,), "uint32"))
    )
    for _ in range(require_count(replications, "replications", 2)):
        repeats = np.bincount(random.integers(size, size=size), minlength=size)
        counts = np.bincount(sample.term_of_row, sample.row_counts * repeats[clusters]).astype(
            estimate.dtype
        )
        again = _in_turn(
            [_with(each, counts=counts) for each in path.objectives], estimate, run
        ).summed()
        if again.converged:
            estimates.append(again.point.coordinates)
    failed = replications - len(estimates)
    notes = (
        [f"{failed} of {replications} bootstrap replications did not converge and are left out."]
        if failed
        else []
    )
    if len(estimates) < 2:
        return np.full((len(estimate),) * 2, np.nan), notes
    return np.atleast_2d(np.cov(estimates, rowvar=False)), notes


@compiled
def _posterior(likelihood: Likelihood, theta: PyTree) -> Array:
    return jax.nn.softmax(likelihood.by_type(theta, None)[0], axis=0).T


def with_shares(
    constraints: Mapping[str, Constraint] | None, types: Types | None
) -> Mapping[str, Constraint]:
    return {**({} if types is None else {types.shares: "simplex"}), **(constraints or {})}


def estimate(
    model: Model,
    panel: Panel,
    start: PyTree,
    fixed: Names = (),
    method: Method | None = None,
    covariance: Kind = "bhhh",
    *,
    constraints: Mapping[str, Constraint] | None = None,
    transitions: Transitions = False,
    first_step: Names = (),
    observation: Observation | None = None,
    types: Types | None = None,
    estimator: Literal["nfxp", "npl", "hotz-miller"] = "nfxp",
    probabilities: Callable[[State], Any] | None = None,
    starts: Sequence[PyTree] = (),
    optimizer: Any = None,
    max_steps: int | None = None,
    solver: Solver | None = None,
    cluster: str | None = None,
    replications: int = 200,
    key: PRNGKeyArray | None = None,
    progress: bool | None = None,
) -> Fit:
    """Estimates a model by maximum likelihood.

    Parameters are named as in the summary: `"rc"`, `"p"`, `"p[0]"`, `"wage.slope"`.

    Args:
        model: The model.
        panel: The data.
        start: The first parameter vector to try.
        fixed: The parameters that keep their starting values.
        method: As for `solve`.
        covariance: `"bhhh"`, `"hessian"`, `"sandwich"`, `"clustered"` or `"bootstrap"`.
        constraints: Name -> `"positive"`, `"unit"`, `"simplex"` or `(low, high)`.
        transitions: `True` adds the likelihood of the moves between consecutive rows. A function
            `(row, theta)` -> log likelihood is used for them instead.
        first_step: Parameters to estimate first, from the transitions alone. The others then
            come from the choices, with standard errors that allow for the first step.
        observation: `(solution, row, theta)` -> a row's log likelihood, in place of that of its
            choice. `row` holds the states, `"choice"`, and the panel's numeric columns.
        types: Unobserved types.
        estimator: `"nfxp"` solves the model at every trial. `"hotz-miller"` takes future choices
            from the data, and `"npl"` repeats that until they agree with the model's.
        probabilities: For those two, `state` -> choice probabilities to begin with, in place of
            smoothed frequencies.
        starts: Further starts. The best result is kept.
        optimizer: An optax optimiser, in place of the default BHHH and Newton steps.
        max_steps: The most steps from one start: by default 300, or 5,000 with optax.
        solver: As for `solve`.
        cluster: The column to cluster or resample by. By default the individual.
        replications: The bootstrap's number of samples.
        key: The bootstrap's random key. By default a fixed one.
        progress: Whether to show progress. By default on long runs.
    """
    check_plain_call(start)
    if covariance not in get_args(Kind) or estimator not in _ESTIMATORS:
        raise ModelError(
            f"covariance is one of {get_args(Kind)} and estimator one of {tuple(_ESTIMATORS)}, "
            f"not {covariance!r} and {estimator!r}."
        )
    if cluster is not None and covariance not in ("clustered", "bootstrap"):
        raise ModelError("`cluster` needs covariance='clustered' or 'bootstrap'.")
    if probabilities is not None and estimator == "nfxp":
        raise ModelError("`probabilities` needs estimator='hotz-miller' or 'npl'.")
    layout, theta = lay_out(start, fixed, with_shares(constraints, types))
    early = matching(layout.coordinate_labels, first_step, "first_step")
    sample = bind(
        model, panel, theta, method, solver, transitions or bool(early.any()), observation, types
    )

    joint = Objective(sample.likelihood, layout, theta, ~early)  # type: ignore[arg-type]
    objectives = [joint]
    if early.any():
        first = dataclasses.replace(_with(joint, with_choices=False), movable=early)  # type: ignore[arg-type]
        objectives = [first, _with(joint, transitions=False)]
    if estimator != "nfxp":
        pseudo.require_plain_logit(sample.likelihood)
        policy = pseudo.checked(pseudo.first_policy(sample.likelihood, theta, probabilities))
        objectives[-1] = _with(objectives[-1], policy=policy)

    with progress_bar("Estimating", "step", None, progress) as bar:

        def run(objective: Objective, at: Any) -> Climb:
            return maximise(objective, at, optimizer, max_steps, bar)

        paths = [_in_turn(objectives, at, run) for at in all_starts(layout, theta, starts)]
        if estimator == "npl":
            paths = [_update_policy_until_fixed(path, run) for path in paths]
        path = paths[best_of([each.summed() for each in paths])]
        best = path.summed()
        estimates = layout.theta(best.point.coordinates, theta, np)
        if not np.isfinite(best.value):
            raise explain_failure(sample, estimates)
        stages = [Stage(r.point, o.movable) for o, r in zip(*path, strict=True)]
        found = sensitivity(np, layout, stages, sample.likelihood.counts, covariance != "bhhh")
        if covariance == "bootstrap":
            sampling, notes = _bootstrap(sample, path, run, cluster, replications, key)
        else:
            sampling, notes = _analytic(covariance, sample, found, stages, cluster), []

    for each in thetas_by_type(types, estimates) if continuous_states(model) else ():
        solve(model, each, method, solver)  # Warns if the bounds are too narrow at the estimates.
    posterior = None
    if types is not None:
        posterior = (
            str(panel._ids.name),
            panel._ids.tolist(),
            np.asarray(_posterior(sample.likelihood, estimates)),
        )
    return assemble(
        path.objectives[-1],
        start,
        panel,
        best,
        found,
        sampling,
        notes,
        log_likelihood=float(best.value),
        estimator=_ESTIMATORS[estimator] + (", two-step" if early.any() else ""),
        covariance_type=covariance,
        start_values=tuple(float(each.summed().value) for each in paths),
        _posterior=posterior,
    )
