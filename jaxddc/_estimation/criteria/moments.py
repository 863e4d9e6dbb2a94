"""The distance between observed moments and those of exact forward propagation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxddc._dynamics.forecasts import propagate
from jaxddc._estimation.criteria.agents import Agents
from jaxddc._estimation.criteria.base import Criterion, Terms
from jaxddc._estimation.data.moments import ByIndividual, Moments, Statistic, Targets
from jaxddc._fixed_point.implicit import Guess
from jaxddc._solution.evaluation import Evaluator
from jaxddc._support.chunks import map_rows
from jaxddc._support.linalg import einsum, matmul
from jaxddc._support.trees import compiled


class Distance(Criterion):
    """Minus half the squared length of the weighted gaps, which are its terms."""

    agents: Agents
    statistic: Statistic
    targets: Targets
    root_weights: Float[np.ndarray, "terms moments"]

    def totals(self, evaluator: Evaluator) -> Callable[[Array], Float[Array, "periods entries"]]:
        """From weights on the first states to the statistic's weighted sums."""
        means, first, initial, *_ = jax.tree.map(jnp.asarray, self.targets)
        return lambda weights: propagate(
            evaluator, initial, weights, first, len(means), self.statistic
        )

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        evaluator, unknowns = self.agents.behaviour(theta, guess)
        totals = jax.vmap(self.totals(evaluator))(jnp.asarray(self.targets.populations))
        gaps = self.targets.means - einsum("tp,pte->te", self.targets.mixes, totals)
        return Terms(matmul(self.root_weights, gaps.ravel()), unknowns)

    def unknowns(self) -> tuple[int, ...] | None:
        return self.agents.unknowns()

    def total(self, terms: Array, counts: Array) -> Array:
        return -0.5 * jnp.sum(counts * terms**2)

    def review(self, theta: PyTree, failed: bool) -> None:
        self.agents.review(theta, failed)


@compiled
def _given_first_states(distance: Distance, theta: PyTree) -> Float[Array, "moments firsts"]:
    totals = distance.totals(distance.agents.behaviour(theta, None)[0])
    sums, backward = jax.vjp(lambda x: totals(x).ravel(), distance.targets.populations[0])
    return map_rows(lambda row: backward(row)[0], jnp.eye(len(sums)))


def surprises(distance: Distance, moments: Moments, theta: PyTree) -> ByIndividual:
    """Each individual's part in the gaps. The predictions are conditional on the first states."""
    expected = np.asarray(_given_first_states(distance, theta)).T[moments.first_states[1]]
    return moments.parts(expected.reshape(moments.values.shape))
