"""What every estimator does around its optimiser: checking starts, and assembling a `Fit`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxddc._bellman.methods import Scheme
from jaxddc._estimation.ascent import Climb, Objective
from jaxddc._estimation.covariance import (
    Sensitivity,
    diagnose,
    entry_jacobian,
    flat_directions,
    without_errors,
)
from jaxddc._estimation.fit import Fit
from jaxddc._estimation.panel import Panel
from jaxddc._estimation.parameters import Layout, place_entries
from jaxddc._solution.uncertainty import error_terms, is_simulated
from jaxddc._support.errors import ModelError, warn
from jaxddc._support.trees import (
    as_parameters,
    compiled,
    float_dtype,
    is_array,
    is_pandas,
    is_traced,
)


def check_plain_call(start: PyTree) -> None:
    if is_traced(start):
        raise ModelError("Under `jit` or `vmap`, use estimate_arrays.")
    check_precision()


def check_precision() -> None:
    if float_dtype() != np.float64:
        warn(
            "Estimating in float32 gives only two or three right digits. Put "
            'jax.config.update("jax_enable_x64", True) at the top of your program.'
        )


def all_starts(layout: Layout, theta: PyTree, others: Sequence[PyTree]) -> list[Any]:
    """Coordinates for each start. A further start that is a dict may give only some entries."""
    starts = [theta]
    for other in map(as_parameters, others):
        starts.append(
            {**theta, **other} if isinstance(theta, dict) and isinstance(other, dict) else other
        )
        if len({jax.tree.structure(starts[-1]), jax.tree.structure(theta)}) > 1:
            raise ModelError("Each of `starts` must have the entries of `start`, and no others.")
    return [layout.coordinates(each) for each in starts]


def best_of(runs: Sequence[Climb]) -> int:
    """The run with the highest criterion; between equals, one that converged."""
    return int(
        np.argmax(
            [
                run.value + 1e-9 * run.converged * (1 + abs(np.nan_to_num(run.value, neginf=0)))
                for run in runs
            ]
        )
    )


@compiled
def _gradient_errors(objective: Objective, coordinates: Array, guess: Any) -> Array:
    criterion: Any = objective.criterion

    def gradient(scheme: Scheme) -> Array:
        changed = dataclasses.replace(
            objective, criterion=dataclasses.replace(criterion, scheme=scheme)
        )
        return jax.grad(lambda at: changed(at, guess)[0])(coordinates) * objective.movable

    return error_terms(gradient, criterion.scheme, len(coordinates))


def simulation_covariance(objective: Objective, run: Climb, found: Sensitivity) -> np.ndarray:
    """The draws shift the criterion's gradient, and the estimate follows."""
    criterion: Any = objective.criterion
    if not is_simulated(criterion.scheme):
        return np.zeros_like(found.bread)
    shifts = (
        np.asarray(_gradient_errors(objective, run.point.coordinates, run.point.guess))
        @ found.bread.T
    )
    return shifts.T @ shifts


def like_parameters(layout: Layout, theta: PyTree, entries: Any, xp: Any) -> PyTree:
    """Numbers for the free entries in the shape of theta, with zeros for the fixed ones."""
    zeros = jax.tree.map(
        lambda x: xp.zeros(x.shape, float_dtype())[()] if is_array(x) else x, theta
    )
    return place_entries(zeros, layout.places, entries, xp)


def assemble(
    objective: Objective,
    start: PyTree,
    panel: Panel,
    run: Climb,
    found: Sensitivity,
    sampling: np.ndarray,
    notes: Sequence[str],
    **facts: Any,
) -> Fit:
    layout, theta, z = objective.layout, objective.base, np.asarray(run.point.coordinates)
    jacobian, simulation = (
        entry_jacobian(np, layout, z),
        simulation_covariance(objective, run, found),
    )
    marks = np.where(without_errors(np, layout, z, found), np.nan, 0)
    warnings = [*notes, *diagnose(layout, z, found)]
    if not run.converged:
        warnings.insert(0, "The optimiser did not converge. Raise max_steps, or try other starts.")
    for warning in warnings:
        warn(warning)
    if simulation.any():
        warnings.append("The standard errors include the variance that the method's draws add.")

    def as_given(tree: PyTree) -> PyTree:
        tree = jax.tree.map(
            lambda x: (
                np.asarray(x)[()]
                if is_array(x) and not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
                else x
            ),
            tree,
        )
        if is_pandas(start, "Series"):
            values = [tree[name] for name in start.index] if isinstance(tree, dict) else tree
            return type(start)(values, index=start.index)
        return {name: tree[name] for name in start} if type(start) is dict else tree

    def errors(covariance: np.ndarray) -> PyTree:
        variances = np.einsum("ip,pq,iq->i", jacobian, covariance, jacobian)
        return as_given(
            like_parameters(layout, theta, np.sqrt(np.maximum(variances, 0)) + marks, np)
        )

    flat = jacobian @ flat_directions(np, found)
    return Fit(
        theta=as_given(layout.theta(z, theta, np)),
        standard_errors=errors(sampling + simulation),
        simulation_errors=errors(simulation),
        converged=bool(run.converged and found.definite),
        steps=int(run.steps),
        notes=tuple(warnings),
        observations=len(panel),
        individuals=len(panel._ids),
        _labels=tuple(layout.labels),
        _places=layout.places,
        _covariance=jacobian @ (sampling + simulation) @ jacobian.T,
        _flat=flat[:, flat.any(axis=0)],
        _freedom=len(z),
        **facts,
    )
