"""The distance between observed moments and those of exact forward propagation."""

import dataclasses
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxddc._bellman.problem import Problem
from jaxddc._dynamics.mass_points import about_jumps
from jaxddc._dynamics.people import states_of
from jaxddc._dynamics.propagation import propagate
from jaxddc._dynamics.statistics import and_blanks, entries_of
from jaxddc._estimation.criteria.agents import Agents
from jaxddc._estimation.criteria.base import Criterion, Terms
from jaxddc._estimation.data.missing import ByIndividual
from jaxddc._estimation.data.moments import Moments, Statistic, Targets
from jaxddc._fixed_point.implicit import Guess
from jaxddc._model import calls
from jaxddc._model.situation import situated
from jaxddc._model.states import State
from jaxddc._model.types import Types, of_one_type, of_type, type_count
from jaxddc._solution.evaluation import Evaluator
from jaxddc._support.chunks import map_rows, map_solves
from jaxddc._support.linalg import einsum, matmul
from jaxddc._support.trees import compiled

# From weights on first states to the statistic's weighted sums.
Totals = Callable[[Array], Float[Array, "periods entries"]]


class Distance(Criterion):
    """Minus half the squared length of the weighted gaps, which are its terms."""

    agents: Agents
    statistic: Statistic
    targets: Targets
    root_weights: Float[np.ndarray, "terms moments"]
    types: Types | None

    def _totals(self, evaluator: Evaluator, people: State, shares: Array) -> Totals:
        model, targets = self.agents.model, jax.tree.map(jnp.asarray, self.targets)
        states, periods = states_of(model, dict(people)), len(targets.means)
        entries = entries_of(model, evaluator.problem.theta, self.statistic)

        def totals(weights: Array) -> Array:
            found = propagate(
                evaluator, states, shares * weights, targets.first_period, periods, entries
            )
            sums, blanks = and_blanks(model, found)
            return (sums + blanks * targets.fill) * targets.known

        return totals

    def _over_types(
        self, theta: PyTree, guess: Guess | None, people: State, work: Callable[[Totals], Array]
    ) -> tuple[Array, Array | None]:
        """For people who share their covariates. `work` must be linear in the totals."""
        covariates = {name: people[name][0] for name in self.agents.example}

        def of_one(own: PyTree, shares: Array) -> tuple[Array, Array | None]:
            evaluator, unknowns = self.agents.behaviour(situated(own, covariates), guess)
            return work(self._totals(evaluator, people, shares)), unknowns

        if (types := self.types) is None:
            return of_one(theta, jnp.ones(()))
        shares = map_rows(lambda row: calls.type_shares(types, theta, row), dict(people)).T
        pairs = jnp.arange(len(shares)), shares
        return map_solves(lambda x: of_one(of_type(types, theta, x[0]), x[1])[0], pairs).sum(
            axis=0
        ), None

    def _by_block(self, theta: PyTree, work: Callable[[Totals, Array], Array]) -> Array:
        """`work` also gets the populations' weights on the block's first states."""
        initial, populations, blocks = jax.tree.map(
            jnp.asarray, (self.targets.initial, self.targets.populations, self.targets.blocks)
        )
        is_own = blocks.slot[blocks.cells] == jnp.arange(blocks.cells.size).reshape(
            blocks.cells.shape
        )

        def of_block(pair: tuple[Array, Array]) -> Array:
            people, weights = {n: x[pair[0]] for n, x in initial.items()}, populations[:, pair[0]]
            return self._over_types(
                theta, None, people, lambda f: work(f, weights * pair[1][None])
            )[0]

        return map_solves(of_block, (blocks.cells, is_own))

    def predicted(
        self, theta: PyTree, guess: Guess | None
    ) -> tuple[Float[Array, "periods entries"], Array | None]:
        initial, populations = jax.tree.map(
            jnp.asarray, (self.targets.initial, self.targets.populations)
        )
        if self.targets.blocks is None:
            totals, unknowns = self._over_types(
                theta, guess, initial, lambda f: jax.vmap(f)(populations)
            )
        else:
            totals, unknowns = (
                self._by_block(theta, lambda f, own: jax.vmap(f)(own)).sum(axis=0),
                None,
            )
        return einsum("tp,pte->te", self.targets.mixes, totals), unknowns

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        means, unknowns = self.predicted(theta, guess)
        return Terms(matmul(self.root_weights, (self.targets.means - means).ravel()), unknowns)

    def given_first_states(self, theta: PyTree) -> Float[Array, "firsts moments"]:
        def slopes(totals: Totals, populations: Array) -> Array:
            sums, backward = jax.vjp(lambda x: totals(x).ravel(), populations[0])
            return map_rows(lambda row: backward(row)[0], jnp.eye(len(sums))).T

        if (blocks := self.targets.blocks) is not None:
            return self._by_block(theta, slopes).reshape(blocks.cells.size, -1)[blocks.slot]
        initial, populations = jax.tree.map(
            jnp.asarray, (self.targets.initial, self.targets.populations)
        )
        return self._over_types(theta, None, initial, lambda f: slopes(f, populations))[0]

    def unknowns(self) -> tuple[int, ...] | None:
        return (
            self.agents.unknowns() if self.types is None and self.targets.blocks is None else None
        )

    def total(self, terms: Array, counts: Array) -> Array:
        return -0.5 * jnp.sum(counts * terms**2)

    def parts(self, theta: PyTree) -> Iterator[tuple[Criterion, PyTree]]:
        if self.types is None:
            yield self, theta
            return
        for number in range(type_count(self.types, theta)):
            yield dataclasses.replace(self, types=None), of_type(self.types, theta, number)

    def review(self, theta: PyTree, failed: bool) -> None:
        if self.targets.blocks is None:
            self.agents.review(theta, failed)
            return
        wrong = np.isnan(np.sum(_given_first_states(self, theta), axis=1)) if failed else None
        self.agents.review_rows(theta, self.targets.initial, wrong)


_given_first_states = compiled(Distance.given_first_states)
_predicted = compiled(Distance.predicted)


def about_mass_points(distance: Distance, theta: PyTree) -> list[str]:
    agents, targets = distance.agents, distance.targets

    def forecast(statistic: Statistic, copies: int) -> Array:
        fill, known = np.tile(targets.fill, copies), np.tile(targets.known, copies)
        wider = targets._replace(fill=fill, known=known)
        other = dataclasses.replace(distance, statistic=statistic, targets=wider)
        return _predicted(other, theta, None)[0]

    one = situated(of_one_type(distance.types, theta), agents.example)
    return about_jumps(Problem(agents.model, one, agents.scheme), distance.statistic, forecast)


def surprises(distance: Distance, moments: Moments, theta: PyTree) -> ByIndividual:
    """Each individual's part in the gaps. The predictions are conditional on the first states."""
    expected = np.asarray(_given_first_states(distance, theta))[moments.first_states[1]]
    return moments.parts(expected.reshape(moments.values.shape))
