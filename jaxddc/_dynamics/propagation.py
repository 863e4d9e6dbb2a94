"""Where a population ends up, by carrying its distribution forward instead of simulating it.

A distribution is held as weights on the design points. On a sieve these are quadrature weights,
which may be negative: they give accurate means of smooth functions, not a histogram.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxddc._bellman.assembly import build_integrated
from jaxddc._bellman.axes import Points
from jaxddc._bellman.expectation import expectation
from jaxddc._bellman.systems import Integrated
from jaxddc._dynamics.simulation import agents, read_start
from jaxddc._fixed_point.linear import solve_linearised
from jaxddc._model.calls import call_user
from jaxddc._model.model import domains
from jaxddc._model.states import PERIOD, State, admit_all
from jaxddc._solution.evaluation import Evaluator, interpolate
from jaxddc._solution.solution import Solution, evaluator_of, for_each
from jaxddc._support import programs
from jaxddc._support.chunks import map_chunks
from jaxddc._support.errors import DataError, ModelError, SolveError
from jaxddc._support.linalg import einsum, matmul
from jaxddc._support.trees import compiled, epsilon, is_traced

Statistic = Callable[[State, Array], Any]


class Stationary(NamedTuple):
    """The long-run distribution of the state.

    Attributes:
        states: Name -> the design points.
        weights: Their probabilities; on a sieve, quadrature weights that may be negative.
        choice_shares: The long-run share of each choice.
        welfare: The mean of the value function.
    """

    states: dict[str, Array]
    weights: Float[Array, " points"]
    choice_shares: Float[Array, " choices"]
    welfare: Float[Array, ""]

    def mean(self, function: Callable[[State], Any]) -> Array:
        """The long-run mean of a function of one state."""
        if self.weights.ndim > 1:
            return jax.vmap(lambda one: one.mean(function))(self)
        values = jax.vmap(lambda state: jnp.asarray(function(state), float))(self.states)
        return einsum("m,m...->...", self.weights, values)


@compiled
def _stationary(solution: Solution) -> Stationary:
    def of_one(one: Solution) -> Stationary:
        evaluator = evaluator_of(one)
        points = evaluator.space.grid().flat()
        values = evaluator.query("value", points)[0]
        system = build_integrated(evaluator.problem).system
        assert isinstance(system, Integrated)
        if one._tables.continuation is None and one._tables.values is not None:
            future = system.discount * system.continuation(one._tables.values)
            policy = jnp.exp(system.payoffs.log_probabilities(future)).T + one._tables.taint
        else:
            policy = evaluator.query("choice_probabilities", points)[0]
        # Undiscounted, the policy's system has I - P + 1 e' as I minus its Jacobian.
        chain = dataclasses.replace(system, discount=jnp.ones(()), policy=policy.T)
        zero = jnp.zeros(chain.size)
        weights = solve_linearised(chain, zero, zero.at[chain.reference].set(1), transposed=True)
        # With several closed classes that matrix is singular, and a generic right side blows up.
        probe = solve_linearised(
            *jax.lax.stop_gradient((chain, zero)), jnp.sin(jnp.arange(1.0, chain.size + 1))
        )
        unique = (jnp.abs(probe) < epsilon() ** -0.75).all()
        weights = weights * jnp.where(unique, 1, jnp.nan) + one._tables.taint
        welfare = matmul(weights, jnp.where(jnp.isneginf(values), 0, values))
        return Stationary(points, weights, matmul(weights, policy), welfare)

    return for_each(solution, of_one)


def stationary_distribution(solution: Solution) -> Stationary:
    """The long-run distribution, choice shares and welfare, differentiable in the parameters.

    If it depends on where agents start, a plain call raises an error and a transformed one
    gives NaN.
    """
    if solution.model.horizon is not None:
        raise ModelError("A model with a horizon has no stationary distribution: use forecast.")
    result = _stationary(solution)
    plain = not is_traced(result) and not solution.status.ndim
    if plain and solution.converged and np.isnan(result.welfare):
        raise SolveError(
            "No unique stationary distribution was found: the states fall into classes that are "
            "never left, such as permanent types. Use forecast, from given initial states."
        )
    return result


def _statistics(statistic: Statistic | None, choices: int, points: Points, shocks: Points) -> Array:
    """By entry, choice, point and any shock node."""

    def one(state: State, shock: State, choice: Array) -> Array:
        if statistic is None:
            return jax.nn.one_hot(choice, choices, dtype=float)
        return jnp.asarray(
            call_user("statistic", statistic, {**state, **shock}, choice), float
        ).ravel()

    by_node = jax.vmap(one, (None, 0, None), 1) if shocks else one
    by_point = jax.vmap(by_node, (0, 0, None), 1)
    return jax.vmap(by_point, (None, None, 0), 1)(dict(points), dict(shocks), jnp.arange(choices))


def propagate(
    evaluator: Evaluator,
    initial: Points,
    weights: Float[Array, " agents"],
    first_period: Array,
    periods: int,
    statistic: Statistic | None,
) -> Float[Array, "periods entries"]:
    """A statistic's weighted sum by period. Under a horizon, agents join in their own period."""
    problem, space = evaluator.problem, evaluator.problem.space
    if not space.interpolates:
        raise ModelError("Carrying a distribution forward needs a Sieve or Exact.")
    finite, zero = problem.model.horizon is not None, jnp.zeros(space.count)
    joins = initial[PERIOD] if finite else jnp.zeros(len(weights), int)

    def behaviour(points: Points) -> tuple[Array, Array, Array]:
        today, future, _ = evaluator.today(points)
        chances = jnp.exp(today.log_probabilities_by_shock(future))
        values = _statistics(statistic, problem.choices, points, today.shocks)
        values = jnp.where(jnp.concatenate(today.is_open)[None], values, 0)
        return (
            today.mean(chances).T,
            today.mean(chances[None] * values).sum(axis=1).T,
            today.alive(),
        )

    def step(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        mass, period = pair
        joining = jnp.where(joins == period, weights, 0)
        mass += jax.linear_transpose(lambda v: interpolate(space, v, initial), zero)(joining)[0]
        grid = space.grid({PERIOD: period} if finite else None)
        policy, means, alive = map_chunks(behaviour, grid.flat())
        moves = expectation(problem, space, grid).contraction

        def expected(values: Array) -> Array:
            return moves(space.projection()(values)).reshape(problem.choices, -1)

        following = jax.linear_transpose(expected, zero)(policy.T * mass[None])[0]
        stranded = jnp.where(((mass != 0) & ~alive).any(), jnp.nan, 1)
        return following, stranded * matmul(mass, means)

    hoisted = programs.hoist(step, (zero, first_period))
    body = jax.checkpoint(lambda mass, period: hoisted((mass, period)), prevent_cse=False)
    return jax.lax.scan(body, zero, first_period + jnp.arange(periods))[1] + evaluator.tables.taint


@compiled
def _forecast(
    solution: Solution, initial: Points, periods: int, statistic: Statistic | None
) -> Array:
    model, given = solution.model, agents(solution.model, dict(initial))
    states, valid = admit_all(domains(model), given)
    joins = jnp.zeros(len(valid), int) if model.horizon is None else states[PERIOD]
    first = joins.min()
    joined = jnp.bincount(joins - first, length=periods).cumsum()
    within = (first + jnp.arange(periods) < (model.horizon or periods))[:, None]

    def of_one(one: Solution) -> Array:
        sums = propagate(evaluator_of(one), states, jnp.ones(len(valid)), first, periods, statistic)
        return sums * jnp.where(within & valid.all(), 1 / joined[:, None], jnp.nan)

    return for_each(solution, of_one)


def forecast(
    solution: Solution, initial: Any, periods: int | None = None, statistic: Statistic | None = None
) -> Float[Array, "periods entries"]:
    """Choice shares, or the mean of any statistic, period by period: exact and differentiable.

    Args:
        solution: A solution on a `Sieve`, or an `Exact` one.
        initial: As for `simulate`.
        periods: As for `simulate`.
        statistic: `(state, choice)` -> a vector, smooth in the continuous states. `state` holds
            the shocks too. By default an indicator of each choice.
    """
    means = _forecast(solution, *read_start(solution.model, initial, periods), statistic)
    plain = not is_traced(means) and not solution.status.ndim
    if plain and solution.converged and np.isnan(means).any():
        raise DataError(
            "An initial state has no open choice, or the statistic is NaN for an open one."
        )
    return means
