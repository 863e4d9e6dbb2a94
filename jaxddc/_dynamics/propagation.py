"""Carrying a distribution of agents forward, period by period, under one solution.

With weights m on the states, a statistic g has the mean sum of m(x) E[g | x], and next period's
weights are m P, where P is the law of motion under the solution's policy.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxddc._approximation.axes import Points
from jaxddc._bellman.decisions import Entries, Policy
from jaxddc._bellman.problem import Problem
from jaxddc._bellman.transition.interpolation import interpolate
from jaxddc._dynamics.carrying import Carrier, carrier_of
from jaxddc._dynamics.statistics import Staying
from jaxddc._errors import ModelError
from jaxddc._jax.chunks import map_chunks
from jaxddc._model.states import PERIOD
from jaxddc._numerics.linalg import matmul
from jaxddc._solvers.backward import over_periods
from jaxddc._solvers.evaluation import Evaluator

Mass = Float[Array, " design"]


class _Behaviour(NamedTuple):
    """What agents at some states do: their policy, a statistic's means, and who has a choice."""

    policy: Policy
    means: Float[Array, "entries points"]
    alive: Bool[Array, " points"]

    def sums(self, weights: Float[Array, " points"]) -> Float[Array, " entries"]:
        """Returns the weighted sums, which are NaN if any weight is on a state with no choice."""
        stranded = ((weights != 0) & ~self.alive).any()
        return jnp.where(stranded, jnp.nan, 1) * matmul(self.means, weights)


def _at_states(
    evaluator: Evaluator, entries: Entries, mapped: Callable[[Callable], PyTree]
) -> _Behaviour:
    """Returns what agents do at exactly the given states.

    `mapped` applies a function of a list of states to all those states, a part at a time.
    """

    def of_some(points: Points) -> PyTree:
        decided = evaluator.decide(points)
        policy = decided.policy(chances := decided.chances())
        by_choice = policy.shares, policy.controls, decided.mean(entries, chances)
        return jax.tree.map(lambda x: x.swapaxes(0, 1), by_choice), decided.payoffs.alive()

    by_point, alive = mapped(of_some)
    shares, controls, means = jax.tree.map(lambda x: x.swapaxes(0, 1), by_point)
    return _Behaviour(Policy(shares, controls), means, alive)


def _on_carrier(
    evaluator: Evaluator, carrier: Carrier, entries: Entries, period: Array | None
) -> _Behaviour:
    """Returns what agents do at the points that carry the distribution."""
    problem = carrier.period.problem
    if carrier.has_cells:
        decided = evaluator.decide_on(problem, period)
        chances, alive = carrier.chances(decided), carrier.period.values(decided, period)[0].alive
        policy = carrier.policy(decided, chances, period)
        return _Behaviour(policy, decided.mean(entries, chances), alive)
    found = _at_states(evaluator, entries, functools.partial(carrier.period.over_design, period))
    return found._replace(policy=found.policy.in_period(period))


def _of_stayers(problem: Problem, policy: Policy, staying: Staying | None) -> Policy:
    """Returns the policy with the chance of making each choice and of being followed after it."""
    if staying is None:
        return policy
    by_choice = jax.vmap(jax.vmap(staying, (0, None)), (None, 0))
    chances = by_choice(policy.points(problem), jnp.arange(problem.choices))
    return dataclasses.replace(policy, shares=policy.shares * chances[..., None])


def propagate(
    evaluator: Evaluator,
    initial: Points,
    weights: Float[Array, " agents"],
    first_period: Array,
    periods: int,
    entries: Entries,
    staying: Staying | None = None,
) -> Float[Array, "periods entries"]:
    """Returns the weighted sums of the entries by period. Rows past a horizon mean nothing.

    Under a horizon, agents join in their own first period. With `staying`, only that share of those
    in each state and choice goes on to the next period.
    """
    if not evaluator.problem.space.interpolates:
        raise ModelError("Carrying a distribution forward needs a Sieve or Exact.")
    carrier, horizon = carrier_of(evaluator), evaluator.problem.model.horizon
    motion, problem = carrier.period, carrier.period.problem
    joins = initial[PERIOD] if horizon else jnp.zeros(len(weights), int)

    def forward(found: _Behaviour, weights: Array) -> Mass:
        return motion.forward(_of_stayers(problem, found.policy, staying), weights)

    def advance(mass: Mass, period: Array | None) -> tuple[Mass, Array]:
        found = _on_carrier(evaluator, carrier, entries, period)
        weights = motion.weights(mass, period)
        return forward(found, weights), found.sums(weights)

    def step(mass: Mass, period: Array) -> tuple[Mass, Array]:
        """Lets this period's agents join, and returns next period's mass and this period's sums."""
        mass = mass if horizon is None else jnp.where(period < horizon, mass, 0)
        within = None if horizon is None else jnp.minimum(period, horizon - 1)
        joining = jnp.where(joins == period, weights, 0)
        if not carrier.has_cells:
            # Behaviour is smooth, so those who join are shared among the design's points.
            spread = jax.linear_transpose(lambda v: interpolate(problem.space, v, initial), mass)
            return advance(mass + spread(joining)[0], within)
        # Behaviour jumps, so those who join choose and move from exactly where they are.
        first = _at_states(evaluator, entries, lambda work: map_chunks(work, dict(initial)))
        first = first._replace(policy=dataclasses.replace(first.policy, listed=dict(initial)))
        joined = jax.lax.cond(
            (joins == period).any(), lambda: forward(first, joining), lambda: 0 * mass
        )
        following, sums = advance(mass, within)
        return following + joined, sums + first.sums(joining)

    nobody, every = jnp.zeros(problem.space.count), first_period + jnp.arange(periods)
    return over_periods(motion, step, nobody, every)[1] + evaluator.tables.taint
