"""The distance between the data's moments and those that exact forward propagation predicts.

The criterion is -|R (m - m(theta))|^2 / 2, where m holds the mean of the statistic in each period
and R'R is the weighting matrix.

Where rows end at an exit, the model's side is a mean over survivors. If S says that a row exists
and g is the statistic, a row of someone whose first state is x has the mean E[S g | x] / E[S | x].
"""

import dataclasses
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxddc._api.people import states_of
from jaxddc._api.population import of_parameters
from jaxddc._bellman.decisions import Entries
from jaxddc._bellman.problem import Problem
from jaxddc._data.exits import Exits
from jaxddc._data.moments import ByIndividual, Moments, Statistic, Targets
from jaxddc._dynamics.mass_points import about_jumps
from jaxddc._dynamics.propagation import propagate
from jaxddc._dynamics.statistics import and_blanks, entries_of
from jaxddc._estimation.criteria.agents import Agents
from jaxddc._estimation.criteria.base import Criterion, Terms
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.trees import compiled
from jaxddc._model.conditioning import situated
from jaxddc._model.states import State
from jaxddc._model.types import Types, of_one_type
from jaxddc._numerics.fixed_point.solvers import Guess
from jaxddc._numerics.linalg import einsum, matmul
from jaxddc._solvers.evaluation import Evaluator

# From weights on first states to the statistic's weighted sums. With exits, a last entry is the
# weight of those who have a row.
Totals = Callable[[Array], Float[Array, "periods entries"]]


def _of_recorded(entries: Entries, exits: Exits) -> Entries:
    """Returns the statistic times the chance that its row is recorded, and then that chance."""

    def weighted(state: State, choice: Array) -> Array:
        chance = exits.records(state, choice)
        return chance * jnp.where(chance > 0, jnp.append(entries(state, choice), 1), 0)

    return weighted


def _per_survivor(totals: Float[Array, "... entries"]) -> Array:
    """Returns the sums over the survivors' weight, which is the last entry, or zero if that is.

    Both sides are scaled first, as the weight may be tiny.
    """
    sums, weight = totals[..., :-1], totals[..., -1:]
    scale = jax.lax.stop_gradient(jnp.where(weight == 0, 1, weight))
    return (sums / scale) / jnp.where(weight == 0, 1, weight / scale)


class Distance(Criterion):
    """Minus half the squared length of the weighted gaps. The weighted gaps are its terms."""

    agents: Agents
    statistic: Statistic
    targets: Targets
    root_weights: Float[np.ndarray, "terms moments"]
    types: Types | None

    def _totals(self, evaluator: Evaluator, people: State, shares: Array) -> Totals:
        """Returns the linear map from weights on first states to the statistic's sums by period."""
        model, targets = self.agents.model, jax.tree.map(jnp.asarray, self.targets)
        states, periods = states_of(model, dict(people)), len(targets.means)
        entries, exits = entries_of(model, evaluator.problem.theta, self.statistic), targets.exits
        entries, staying = (
            (entries, None) if exits is None else (_of_recorded(entries, exits), exits.stays)
        )

        def totals(weights: Array) -> Array:
            found = propagate(
                evaluator, states, shares * weights, targets.first_period, periods, entries, staying
            )
            width = found.shape[1] - (exits is not None)
            sums, blanks = and_blanks(model, found[:, :width])
            return jnp.hstack([(sums + blanks * targets.fill) * targets.known, found[:, width:]])

        return totals

    def _by_block(
        self, theta: PyTree, guess: Guess | None, work: Callable[[Totals, Array], Array]
    ) -> tuple[Float[Array, "blocks ..."], Array | None]:
        """Applies `work` to each block of first states that share covariates, and sums over types.

        `work` is linear in the totals, and also gets the populations' weights on the block.
        """
        initial, populations, blocks = jax.tree.map(
            jnp.asarray, (self.targets.initial, self.targets.populations, self.targets.blocks)
        )
        cells = jnp.arange(populations.shape[1])[None]
        is_own = jnp.ones(cells.shape, bool)
        if blocks is not None:
            cells = blocks.cells
            is_own = blocks.slot[cells] == jnp.arange(cells.size).reshape(cells.shape)
        rows = {name: initial[name][cells[:, 0]] for name in self.agents.example}
        everyone = of_parameters(theta, self.types, rows)
        shares = everyone.shares_of(dict(initial))

        def of_one(own: PyTree, row: Array, kind: Array) -> tuple[Array, Array | None]:
            evaluator, unknowns = self.agents.behaviour(own, guess)
            people = {name: x[cells[row]] for name, x in initial.items()}
            totals = self._totals(evaluator, people, shares[cells[row], kind])
            weights = jnp.where(is_own[row][None], populations[:, cells[row]], 0)
            return work(totals, weights), unknowns if self.unknowns() else None

        found, unknowns = everyone.map(of_one, *everyone.places())
        by_block = found.reshape(*everyone.shape, *found.shape[1:]).sum(axis=1)
        return by_block, None if unknowns is None else unknowns[0]

    def predicted(
        self, theta: PyTree, guess: Guess | None
    ) -> tuple[Float[Array, "periods entries"], Array | None]:
        """Returns the model's mean of the statistic in each period, and the solver's unknowns."""
        if self.targets.exits is not None:
            populations = jnp.asarray(self.targets.populations)
            totals, unknowns = self._by_first_state(theta, guess)
            impossible = ((populations.T > 0) & (totals[..., -1] == 0)).any()
            means = einsum("tf,fte->te", populations, _per_survivor(totals))
            return means + jnp.where(impossible, jnp.nan, 0), unknowns
        totals, unknowns = self._by_block(theta, guess, lambda f, own: jax.vmap(f)(own))
        return einsum("tp,pte->te", self.targets.mixes, totals.sum(axis=0)), unknowns

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        means, unknowns = self.predicted(theta, guess)
        return Terms(matmul(self.root_weights, (self.targets.means - means).ravel()), unknowns)

    def _by_first_state(
        self, theta: PyTree, guess: Guess | None
    ) -> tuple[Float[Array, "firsts periods entries"], Array | None]:
        """Returns the totals for one individual in each first state, and the solver's unknowns.

        They are the Jacobian of a linear map, which is taken in whichever mode needs fewer passes.
        """
        periods, entries = self.targets.fill.shape
        outputs = periods * (entries + (self.targets.exits is not None))

        def slopes(totals: Totals, populations: Array) -> Array:
            if (firsts := populations.shape[1]) <= outputs:
                return map_rows(totals, jnp.eye(firsts))
            sums, backward = jax.vjp(lambda x: totals(x).ravel(), jnp.ones(firsts))
            # Adding the sums passes on the NaN of a solve that failed.
            found = map_rows(lambda row: backward(row)[0], jnp.eye(outputs)).T + 0 * sums[None]
            return found.reshape(firsts, periods, -1)

        found, unknowns = self._by_block(theta, guess, slopes)
        slot = slice(None) if self.targets.blocks is None else self.targets.blocks.slot
        return found.reshape(-1, *found.shape[2:])[slot], unknowns

    def given_first_states(self, theta: PyTree) -> Float[Array, "firsts periods entries"]:
        """Returns the mean of the statistic in each period, given each first state and survival."""
        totals = self._by_first_state(theta, None)[0]
        return totals if self.targets.exits is None else _per_survivor(totals)

    def with_exits(self, exits: Exits) -> "Distance":
        return dataclasses.replace(self, targets=self.targets._replace(exits=exits))

    def unknowns(self) -> tuple[int, ...] | None:
        return (
            self.agents.unknowns() if self.types is None and self.targets.blocks is None else None
        )

    def total(self, terms: Array, counts: Array) -> Array:
        return -0.5 * jnp.sum(counts * terms**2)

    def parts(self, theta: PyTree) -> Iterator[tuple[Criterion, PyTree]]:
        for own in of_parameters(theta, self.types):
            yield dataclasses.replace(self, types=None), own

    def review(self, theta: PyTree, failed: bool) -> None:
        """Reviews the model, at the covariates of a first state that failed if there are any."""
        if self.targets.blocks is None:
            self.agents.review(theta, failed)
            return
        wrong = np.isnan(np.sum(_given_first_states(self, theta), axis=(1, 2))) if failed else None
        self.agents.review_rows(theta, self.targets.initial, wrong)


_given_first_states = compiled(Distance.given_first_states)
_predicted = compiled(Distance.predicted)


def about_mass_points(distance: Distance, theta: PyTree) -> list[str]:
    """Returns warnings if the statistic jumps at a value where agents gather."""
    agents, targets = distance.agents, distance.targets

    def forecast(statistic: Statistic, copies: int) -> Array:
        fill, known = np.tile(targets.fill, copies), np.tile(targets.known, copies)
        wider = targets._replace(fill=fill, known=known)
        other = dataclasses.replace(distance, statistic=statistic, targets=wider)
        return _predicted(other, theta, None)[0]

    one = situated(of_one_type(distance.types, theta), agents.example)
    return about_jumps(Problem(agents.model, one, agents.scheme), distance.statistic, forecast)


def expectations(distance: Distance, moments: Moments, theta: PyTree) -> ByIndividual:
    """Returns the mean of each individual's statistic, given the first state and survival."""
    return np.asarray(_given_first_states(distance, theta))[moments.first_states[1]]
