"""Unobserved types, as a finite mixture of another criterion.

With shares pi_k, and the log likelihood l_ik of all of individual i's rows under type k,

    l_i = log sum_k pi_k exp(l_ik),

and the posterior probability of type k is pi_k exp(l_ik - l_i).
"""

import types
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxddc._api.population import of_parameters
from jaxddc._data.cells import Members
from jaxddc._estimation.criteria.base import Criterion, Terms
from jaxddc._jax.trees import compiled
from jaxddc._model.composite import safe_log
from jaxddc._model.states import State
from jaxddc._model.types import Types
from jaxddc._numerics.fixed_point.solvers import Guess

# The cap on an empty type's log likelihood ratio, so that its square is finite in float32 too.
_LARGEST_GAIN = 30.0
# The most entries that a root of the information has for each type.
_MOST_OUTCOMES = 2**14


def _root(counts: Float[Array, "types terms"], logs: Float[Array, "types terms"]) -> Array:
    """Returns a vector whose Jacobian J gives the outer product of the logs' slopes, as J'J.

    Many terms are added up in groups with random signs, which keeps that product on average.
    """
    roots = jnp.sqrt(counts) * jnp.where(counts > 0, logs, 0)
    if (size := roots.shape[1]) <= _MOST_OUTCOMES:
        return roots.ravel()
    signed = roots * jax.random.rademacher(jax.random.key(0), (1, size), roots.dtype)
    padded = jnp.pad(signed, ((0, 0), (0, -size % _MOST_OUTCOMES)))
    return padded.reshape(len(roots), -1, _MOST_OUTCOMES).sum(axis=1).ravel()


class TypeLikelihoods(NamedTuple):
    """The shares, and each type's log likelihood for each individual and for each cell."""

    shares: Float[Array, "types #individuals"]
    individuals: Float[Array, "types individuals"]
    cells: Float[Array, "types cells"]
    unknowns: Array | None


class TypeMixture(Criterion):
    """A mixture over types. Its terms are the individuals' log likelihoods."""

    inner: Criterion
    types: Types
    members: Members
    # The individuals' first rows.
    firsts: State
    type_count: int = eqx.field(static=True)
    # Types that are solved together share work, but their tables are all held at once.
    together: bool = eqx.field(static=True)
    # Unless these weights are all zero, the types count as seen: each term is the weighted sum of
    # the logs of share times likelihood, which is what a step of EM maximises.
    assigned: Float[Array | np.ndarray, "types individuals"] | None = None

    def shares(self, theta: PyTree) -> Float[Array, "types #individuals"]:
        """Returns the shares, with a column for each individual if they differ."""
        population = of_parameters(theta, self.types)
        if not callable(self.types.shares):
            return population.shares({})[:, None]
        return population.shares_of(dict(self.firsts)).T

    def by_type(self, theta: PyTree, guess: Guess | None) -> TypeLikelihoods:
        """Returns each type's log likelihoods, summed over each individual's rows."""

        def of_one(own: PyTree, start: Array | None) -> tuple[Array, Array | None]:
            return self.inner.terms(own, guess and guess._replace(x=start))[:2]

        terms, unknowns = of_parameters(theta, self.types).map(
            of_one, guess and guess.x, together=self.type_count if self.together else 1
        )
        sums = jnp.zeros((self.type_count, len(self.members.first)))
        sums = sums.at[:, self.members.individual].add(terms[:, self.members.cell])
        shares = self.shares(theta)
        return TypeLikelihoods(shares, jnp.where(jnp.isnan(shares), jnp.nan, sums), terms, unknowns)

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        """Returns each individual's log likelihood or, with types `assigned`, EM's terms."""
        shares, logs, _, unknowns = found = self.by_type(theta, guess)
        joint = safe_log(shares) + logs
        total = jax.nn.logsumexp(joint, axis=0)
        # The log of an empty type's share has no slope, but the likelihood does have one.
        gains = jnp.where((shares == 0) & jnp.isfinite(total)[None], logs - total[None], -jnp.inf)
        ratios = jnp.exp(jnp.minimum(gains, _LARGEST_GAIN))
        values = total + jnp.log1p((shares * ratios).sum(axis=0))
        weights, seen = jnp.exp(joint - total[None]), jnp.zeros((), bool)
        if self.assigned is not None:
            assigned = jnp.asarray(self.assigned)
            seen = assigned.any()
            values = jnp.where(seen, (assigned * jnp.where(assigned > 0, joint, 0)).sum(0), values)
            weights = jnp.where(seen, assigned, weights)

        def complete(counts: Array) -> tuple[Array, Array]:
            counted = jnp.where(counts[None] > 0, counts[None] * weights, 0)
            return self._complete_root(found, counts, counted), seen.astype(values.dtype)

        return Terms(values, unknowns, complete=complete)

    def _complete_root(
        self, found: TypeLikelihoods, counts: Array, counted: Float[Array, "types individuals"]
    ) -> Array:
        """Returns a root of the information that seeing the types would give, by which EM steps.

        `counted` is how much of each individual counts as each type.
        """
        of_rows = counted.at[:, self.members.individual].get(mode="fill", fill_value=0)
        of_cells = jnp.zeros_like(found.cells).at[:, self.members.cell].add(of_rows)
        of_shares = counts[None] * found.shares
        if not callable(self.types.shares):
            of_shares = of_shares.sum(axis=1, keepdims=True)
        # A share that must grow counts as grown, since its log would otherwise overshoot.
        expected = of_shares.sum(axis=1, keepdims=True)
        growth = counted.sum(axis=1, keepdims=True) / jnp.where(expected > 0, expected, 1)
        pairs = (
            (of_cells, found.cells),
            (of_shares * jnp.maximum(growth, 1), safe_log(found.shares)),
        )
        return jnp.concatenate([_root(jax.lax.stop_gradient(n), logs) for n, logs in pairs])

    def unknowns(self) -> tuple[int, ...] | None:
        inner = self.inner.unknowns()
        return inner and (self.type_count, *inner)

    def brakes(self, theta: PyTree, counts: Array) -> list[Array]:
        each = of_parameters(theta, self.types)
        return [brake for own in each for brake in self.inner.brakes(own, counts)]

    def parts(self, theta: PyTree) -> Iterator[tuple[Criterion, PyTree]]:
        for own in of_parameters(theta, self.types):
            yield from self.inner.parts(own)


shares_at = compiled(TypeMixture.shares)


@compiled
def shares_and_logs(
    mixture: TypeMixture, theta: PyTree
) -> tuple[Float[Array, "types #individuals"], Float[Array, "types individuals"]]:
    """Returns the shares, and each type's log likelihood for each individual."""
    return mixture.by_type(theta, None)[:2]


def posterior(mixture: TypeMixture, theta: PyTree) -> Float[np.ndarray, "individuals types"]:
    """Returns each individual's probability of each type, given all of the individual's rows."""
    shares, logs = jax.device_get(shares_and_logs(mixture, theta))
    with np.errstate(all="ignore"):
        joint = np.log(shares) + logs
        return np.exp(joint - np.logaddexp.reduce(joint, keepdims=True)).T
