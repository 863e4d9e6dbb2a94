"""Maximum likelihood as a pure function of arrays, for Monte Carlo studies and bootstraps."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._bellman.methods import Method, Scheme
from jaxddc._estimation.ascent import Objective
from jaxddc._estimation.covariance import (
    Stage,
    analytic_covariance,
    entry_jacobian,
    sensitivity,
    without_errors,
)
from jaxddc._estimation.driver import maximise
from jaxddc._estimation.estimate import with_shares
from jaxddc._estimation.likelihood import Cells, Likelihood, Observation, Transitions, Types
from jaxddc._estimation.parameters import Constraint, Layout, Names, lay_out
from jaxddc._estimation.results import check_precision, like_parameters
from jaxddc._estimation.sample import smooth_scheme
from jaxddc._fixed_point.solvers import Solver
from jaxddc._model.model import Model, domains
from jaxddc._model.states import Discrete, admit_all, any_beyond_bounds
from jaxddc._solution.solve import check_arguments
from jaxddc._support.errors import DataError, ModelError, suggestion
from jaxddc._support.linalg import einsum
from jaxddc._support.trees import compiled, is_array

Analytic = Literal["bhhh", "hessian", "sandwich", "clustered"]


class Estimates(NamedTuple):
    """What `estimate_arrays` returns: the like-named fields of a `Fit`, as arrays."""

    theta: PyTree
    standard_errors: PyTree
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def _as_likelihood(
    model: Model,
    data: dict[str, Array],
    weights: Array,
    scheme: Scheme,
    solver: Solver,
    *terms: Any,
) -> tuple[Likelihood, Array]:
    """The likelihood of arrays (individuals, periods), and whether its counted rows are valid."""
    transitions, observation, types = terms
    shape = data["choice"].shape
    weights = jnp.broadcast_to(
        weights.reshape(weights.shape + (1,) * (2 - weights.ndim)), shape
    ).astype(float)
    kinds = {**domains(model), "choice": Discrete(len(model.choices))}
    admitted, fine = admit_all(kinds, data)
    columns, fine = {**data, **admitted}, fine & ~any_beyond_bounds(kinds, data)
    valid = (fine | (weights == 0)).all() & (weights >= 0).all()

    following = has_next = None
    if transitions and not callable(transitions):
        following = {name: jnp.roll(columns[name], -1, axis=1) for name in domains(model)}
        has_next = (jnp.roll(weights, -1, axis=1) > 0).at[:, -1].set(False)
    cells = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), Cells(columns, following, has_next))
    counts, rows = weights.ravel(), None
    if types is not None:
        counts = weights.max(axis=1)
        valid &= ((weights == counts[:, None]) | (weights == 0)).all()
        # A row of weight zero goes to an individual past the end, which drops it.
        individual = jnp.where(weights > 0, jnp.arange(shape[0])[:, None], shape[0])
        rows = jnp.arange(weights.size), individual.ravel()
    return Likelihood(
        model, scheme, solver, cells, counts, weights.mean(), transitions, observation, types, rows
    ), valid


@compiled
def _estimate(
    data: tuple[Any, ...],
    layout: Layout,
    theta: PyTree,
    start: Array,
    covariance: Analytic,
    optimizer: Any,
    max_steps: int | None,
) -> tuple[Array, Array, Array, Array, Array]:
    likelihood, valid = _as_likelihood(*data)
    movable, counts = jnp.ones(len(start), bool), likelihood.counts
    objective = Objective(likelihood, layout, theta, movable)
    run = maximise(objective, jnp.where(valid, start, jnp.nan), optimizer, max_steps)
    stages, z = [Stage(run.point, movable)], run.point.coordinates
    found = sensitivity(jnp, layout, stages, counts, covariance != "bhhh")

    def by_individual(scores: Array) -> Array:
        return (counts[:, None] * scores).reshape(len(data[1]["choice"]), -1, len(z)).sum(axis=1)

    sampling = analytic_covariance(jnp, covariance, found, stages, counts, counts**2, by_individual)
    jacobian, converged = entry_jacobian(jnp, layout, z), run.converged & found.definite
    errors = jnp.sqrt(einsum("ip,pq,iq->i", jacobian, sampling, jacobian))
    errors = jnp.where(without_errors(jnp, layout, z, found), jnp.nan, errors)
    mark = jnp.where(converged, 0, jnp.nan)
    return z + mark, errors + mark, run.value + mark, converged, run.steps


def estimate_arrays(
    model: Model,
    data: Mapping[str, Any],
    start: PyTree,
    fixed: Names = (),
    method: Method | None = None,
    covariance: Analytic = "bhhh",
    *,
    weights: Any = 1.0,
    constraints: Mapping[str, Constraint] | None = None,
    transitions: Transitions = False,
    observation: Observation | None = None,
    types: Types | None = None,
    optimizer: Any = None,
    max_steps: int | None = None,
    solver: Solver | None = None,
) -> Estimates:
    """`estimate` as a pure function, which `jit` and `vmap` accept over data, weights and starts.

    `data` maps the states, `"choice"` and any other columns to arrays (individuals, periods), as
    `simulate_arrays` gives them. `weights` has that shape or (individuals,); zero marks a missing
    row. The other arguments are those of `estimate`. Invalid data, or a run that does not
    converge, gives NaN with `converged` false. The errors leave out simulation variance.
    """
    check_precision()
    solver = check_arguments(model, solver)
    if covariance not in ("bhhh", "hessian", "sandwich", "clustered"):
        raise ModelError(
            f"covariance is 'bhhh', 'hessian', 'sandwich' or 'clustered', not {covariance!r}."
        )
    arrays = {name: x if is_array(x) else np.asarray(x) for name, x in data.items()}
    for name in (*domains(model), "choice"):
        if name not in arrays:
            raise DataError(f"The data have no entry {name!r}; {suggestion(name, arrays)}")
    if arrays["choice"].ndim != 2 or len({array.shape[:2] for array in arrays.values()}) > 1:
        shapes = {name: array.shape for name, array in arrays.items()}
        raise DataError(f"The data must all have the shape (individuals, periods), not {shapes}.")
    layout, theta = lay_out(start, fixed, with_shares(constraints, types))
    scheme = smooth_scheme(model, method, observation)
    inputs = (
        model,
        arrays,
        jnp.asarray(weights, float),
        scheme,
        solver,
        transitions,
        observation,
        types,
    )
    z, errors, *rest = _estimate(
        inputs, layout, theta, layout.coordinates(theta), covariance, optimizer, max_steps
    )
    return Estimates(layout.theta(z, theta), like_parameters(layout, theta, errors, jnp), *rest)
