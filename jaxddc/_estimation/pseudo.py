"""The choice probabilities that Hotz-Miller and nested pseudo-likelihood start from and update."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxddc._bellman.expectation import flat_index
from jaxddc._bellman.problem import build_space
from jaxddc._estimation.likelihood import Likelihood
from jaxddc._model import calls
from jaxddc._model.model import continuous_states
from jaxddc._model.states import State
from jaxddc._model.taste import Logit
from jaxddc._support.chunks import map_rows
from jaxddc._support.errors import ModelError
from jaxddc._support.linalg import matmul
from jaxddc._support.trees import compiled

Policy = Float[Array, "choices points"]


def require_plain_logit(likelihood: Likelihood) -> None:
    model = likelihood.model
    if not isinstance(model.taste, Logit) or model.shocks or model.horizon or likelihood.types:
        raise ModelError(
            "Hotz-Miller and nested pseudo-likelihood need Logit taste shocks, and no other "
            "shocks, horizon or types. Use estimator='nfxp'."
        )


def _local_counts(likelihood: Likelihood, points: State) -> Float[Array, "points choices"]:
    """Choices counted at each design point: by cell, or by a Gaussian kernel where continuous."""
    model, columns, counts = (
        likelihood.model,
        likelihood.cells.columns,
        likelihood.counts / likelihood.unit,
    )
    chosen = jax.nn.one_hot(columns["choice"], len(model.choices), dtype=float) * counts[:, None]
    smooth = continuous_states(model)
    if not smooth:
        space = build_space(model, likelihood.scheme)
        return (
            jnp.zeros((space.count, chosen.shape[1]))
            .at[flat_index(space.axes, columns)]
            .add(chosen)
        )
    shrink = counts.sum() ** (-1 / (len(smooth) + 4))
    widths = {
        n: jnp.maximum(columns[n].std(), 1e-3 * (d.high - d.low)) * shrink
        for n, d in smooth.items()
    }

    def at(point: State) -> Array:
        closeness = jnp.ones(len(counts))
        for name in model.states:
            gaps = columns[name] - point[name]
            closeness *= jnp.exp(-0.5 * (gaps / widths[name]) ** 2) if name in smooth else gaps == 0
        return matmul(closeness, chosen)

    return map_rows(at, dict(points))


@compiled
def first_policy(
    likelihood: Likelihood, theta: PyTree, given: Callable[[State], Any] | None
) -> Policy:
    """The user's probabilities, or local frequencies with one observation's worth of the pooled."""
    model = likelihood.model
    points = build_space(model, likelihood.scheme).grid().flat()
    if given is None:
        counts = _local_counts(likelihood, points)
        pooled = counts.sum(axis=0, keepdims=True) + 1
        weights = counts + pooled / pooled.sum()
    else:
        weights = jax.vmap(
            lambda s: calls.per_choice(
                model, "probabilities", calls.call_user("probabilities", given, s), float
            )
        )(points)
        valid = (weights >= 0).all(axis=1) & (jnp.abs(weights.sum(axis=1) - 1) < 1e-4)
        weights = jnp.where(valid[:, None], weights, jnp.nan)
    is_open = jax.vmap(
        lambda s: calls.available(model, s) & (calls.utility(model, theta, s) != -jnp.inf)
    )(points)
    weights = jnp.where(is_open, weights, 0)
    return (weights / jnp.where(is_open.any(axis=1), weights.sum(axis=1), 1)[:, None]).T


@compiled
def best_response(likelihood: Likelihood, theta: PyTree) -> Policy:
    """What agents choose today if they follow the likelihood's policy from tomorrow on."""
    evaluator = likelihood.evaluator(theta, None)
    return evaluator.query("choice_probabilities", evaluator.space.grid().flat())[0].T


def checked(policy: Policy) -> np.ndarray:
    if np.isnan(policy).any():
        raise ModelError(
            "`probabilities` must give each state's open choices probabilities that sum to 1."
        )
    return np.asarray(policy)
