"""Unobserved types: a finite mixture of another criterion."""

from collections.abc import Iterator, Mapping
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxddc._estimation.criteria.base import Criterion, Terms
from jaxddc._estimation.data.cells import Members
from jaxddc._fixed_point.implicit import Guess
from jaxddc._model import calls
from jaxddc._model.composite import safe_log
from jaxddc._model.states import State
from jaxddc._model.types import Types, of_type
from jaxddc._support.chunks import map_chunks, map_rows
from jaxddc._support.trees import compiled

T = TypeVar("T")

# A log likelihood ratio whose square is finite in single precision too.
_LARGEST_GAIN = 30.0


def with_shares(
    constraints: Mapping[str, T] | None, types: Types | None
) -> Mapping[str, T | str] | None:
    """The constraints, with the shares in a simplex unless the user says otherwise."""
    if types is None or not isinstance(constraints, Mapping | None):
        return constraints
    own = {} if callable(types.shares) else {types.shares: "simplex"}
    return {**own, **(constraints or {})}


class Mixture(Criterion):
    """Its terms are the individuals' log likelihoods, over all types."""

    inner: Criterion
    types: Types
    members: Members
    # The individuals' first rows.
    firsts: State
    type_count: int = eqx.field(static=True)
    # Types that are solved together share work, but their tables are all held at once.
    together: bool = eqx.field(static=True)

    def shares(self, theta: PyTree) -> Float[Array, "types #individuals"]:
        if not callable(self.types.shares):
            return calls.type_shares(self.types, theta, {})[:, None]
        return map_rows(lambda row: calls.type_shares(self.types, theta, row), self.firsts).T

    def by_type(
        self, theta: PyTree, guess: Guess | None
    ) -> tuple[Float[Array, "types #individuals"], Float[Array, "types individuals"], Array | None]:
        """The shares, and each type's log likelihood for each individual."""

        def of_one(pair: tuple[Array, Array | None]) -> tuple[Array, Array | None]:
            own = guess and guess._replace(x=pair[1])
            return self.inner.terms(of_type(self.types, theta, pair[0]), own)[:2]

        pairs = jnp.arange(self.type_count), guess and guess.x
        terms, unknowns = map_chunks(
            jax.vmap(of_one), pairs, self.type_count if self.together else 1
        )
        sums = jnp.zeros((self.type_count, len(self.members.first)))
        sums = sums.at[:, self.members.individual].add(terms[:, self.members.cell])
        shares = self.shares(theta)
        return shares, jnp.where(jnp.isnan(shares), jnp.nan, sums), unknowns

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        shares, logs, unknowns = self.by_type(theta, guess)
        total = jax.nn.logsumexp(safe_log(shares) + logs, axis=0)
        # The log of an empty type's share has no slope, but the likelihood does have one.
        gains = jnp.where((shares == 0) & jnp.isfinite(total)[None], logs - total[None], -jnp.inf)
        ratios = jnp.exp(jnp.minimum(gains, _LARGEST_GAIN))
        return Terms(total + jnp.log1p((shares * ratios).sum(axis=0)), unknowns)

    def unknowns(self) -> tuple[int, ...] | None:
        inner = self.inner.unknowns()
        return inner and (self.type_count, *inner)

    def brakes(self, theta: PyTree, counts: Array) -> list[Array]:
        """With the information that seeing the types would give, by which EM steps.

        A logit that one long step has emptied has no slope to bring it back, as a plain share does.
        """
        each = (of_type(self.types, theta, number) for number in range(self.type_count))
        found = [brake for own in each for brake in self.inner.brakes(own, counts)]
        if callable(self.types.shares):
            found.append(2 * jnp.exp(safe_log(counts[None] * self.shares(theta)) / 2).ravel())
        return found

    def parts(self, theta: PyTree) -> Iterator[tuple[Criterion, PyTree]]:
        for number in range(self.type_count):
            yield from self.inner.parts(of_type(self.types, theta, number))


shares_at = compiled(Mixture.shares)


@compiled
def posterior(mixture: Mixture, theta: PyTree) -> Float[Array, "individuals types"]:
    shares, logs, _ = mixture.by_type(theta, None)
    return jax.nn.softmax(safe_log(shares) + logs, axis=0).T
