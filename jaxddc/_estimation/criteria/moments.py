"""The distance between observed moments and those of exact forward propagation."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxddc._dynamics.propagation import propagate
from jaxddc._estimation.criteria.agents import Agents
from jaxddc._estimation.criteria.base import Criterion, Terms
from jaxddc._estimation.data.moments import ObservedMoments, Statistic
from jaxddc._fixed_point.implicit import Guess
from jaxddc._solution.evaluation import Evaluator
from jaxddc._support.chunks import map_rows
from jaxddc._support.errors import ModelError
from jaxddc._support.linalg import matmul
from jaxddc._support.trees import compiled, epsilon

Weighting = Literal["diagonal", "optimal", "identity"] | np.ndarray
Influence = Float[np.ndarray, "individuals moments"]


class Distance(Criterion):
    """Minus half the squared length of the weighted gaps, which are its terms."""

    agents: Agents
    statistic: Statistic
    observed: ObservedMoments
    root_weights: Float[np.ndarray, "terms moments"]

    def predictor(self, evaluator: Evaluator) -> Callable[[Array], Float[Array, " moments"]]:
        """From the individuals' weights to the predicted moments."""
        means, first, initial, _ = jax.tree.map(jnp.asarray, self.observed)
        return lambda weights: propagate(
            evaluator, initial, weights, first, len(means), self.statistic
        ).ravel()

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        evaluator, unknowns = self.agents.behaviour(theta, guess)
        predicted = self.predictor(evaluator)(jnp.asarray(self.observed.weights))
        return Terms(matmul(self.root_weights, self.observed.means.ravel() - predicted), unknowns)

    def unknowns(self) -> tuple[int, ...] | None:
        return self.agents.unknowns()

    def total(self, terms: Array, counts: Array) -> Array:
        return -0.5 * jnp.sum(counts * terms**2)

    def review(self, theta: PyTree, failed: bool) -> None:
        self.agents.review(theta, failed)


@compiled
def _predicted_influence(distance: Distance, theta: PyTree) -> Float[Array, "individuals moments"]:
    """How each individual's first state moves the predictions, which are conditional on it."""
    weights = distance.observed.weights
    predictor = distance.predictor(distance.agents.behaviour(theta, None)[0])
    predicted, backward = jax.vjp(predictor, weights)
    return (map_rows(lambda row: backward(row)[0], jnp.eye(len(predicted))) * weights[None]).T


def gap_covariance(
    distance: Distance, influence: Influence, theta: PyTree
) -> Float[np.ndarray, "moments moments"]:
    """The sampling covariance of observed less predicted moments."""
    gaps = influence - np.asarray(_predicted_influence(distance, theta))[: len(influence)]
    # What the first states fix, such as their own mean, has no sampling error left.
    gaps *= (gaps**2).sum(axis=0) > epsilon() ** 0.5 * (influence**2).sum(axis=0)
    return gaps.T @ gaps


def inverse_root(covariance: np.ndarray, informative: np.ndarray) -> np.ndarray:
    """Rows R with R'R the pseudo-inverse: a moment that others imply drops out."""
    scales = np.where(
        informative, 1 / np.sqrt(np.where(informative, np.diagonal(covariance), 1)), 0
    )
    eigenvalues, vectors = np.linalg.eigh(covariance * np.outer(scales, scales))
    kept = eigenvalues > epsilon() ** 0.5
    return (vectors * np.where(kept, 1 / np.sqrt(np.where(kept, eigenvalues, 1)), 0)).T * scales


def first_root(weighting: Weighting, variances: np.ndarray, informative: np.ndarray) -> np.ndarray:
    if isinstance(weighting, str) and weighting in ("diagonal", "optimal"):
        return inverse_root(np.diag(variances), informative)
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
