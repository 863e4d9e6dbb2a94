"""The long-run distribution of the state, and whether there is only one.

It is the vector of weights m with m P = m that sums to 1, where P is the policy's law of motion.
With the level taken out of P, that is one linear system, m (I - P + 1 e') = e'.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxddc._approximation.axes import Points
from jaxddc._approximation.ladder.ladder import Ladder
from jaxddc._approximation.state_scales import Ruler
from jaxddc._bellman.decisions import Decisions, Policy
from jaxddc._bellman.kinds import period_of
from jaxddc._bellman.period import Period
from jaxddc._bellman.problem import Problem
from jaxddc._dynamics.carrying import carrier_of
from jaxddc._errors import TooLarge
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.promotion import with_standard_promotion
from jaxddc._jax.trees import epsilon
from jaxddc._model.model import discrete_count
from jaxddc._model.states import State
from jaxddc._numerics.chains import long_run
from jaxddc._numerics.fixed_point.linear import Dense, solve_linearised
from jaxddc._numerics.fixed_point.maps import WithoutLevel
from jaxddc._numerics.linalg import einsum, matmul
from jaxddc._solvers.evaluation import Evaluator

# Periods to forget the start, beyond which a sieve's errors may outweigh the moves themselves.
_SLOW = 1e4
# With so many possible moves an LU takes milliseconds, where GMRES takes a second to compile.
_FEW_MOVES = 2**22


class Stationary(NamedTuple):
    """The long-run distribution of the state.

    Attributes:
        states: Name -> the design points or, where behaviour jumps, those of a fine grid.
        weights: Their probabilities; on a sieve, quadrature weights that may be negative.
        choice_shares: The long-run share of each choice.
        welfare: The mean of the value function.
    """

    states: dict[str, Array]
    weights: Float[Array, " points"]
    choice_shares: Float[Array, " choices"]
    welfare: Float[Array, ""]

    @with_standard_promotion
    def mean(self, function: Callable[[State], Any]) -> Array:
        """Returns the long-run mean of a function of one state."""
        if self.weights.ndim > 1:
            return jax.vmap(lambda one: one.mean(function))(self)
        values = jax.vmap(lambda state: jnp.asarray(function(state), float))(self.states)
        return einsum("m,m...->...", self.weights, values)


def _balance(
    chain: WithoutLevel, size: int, solve: Callable[..., Array]
) -> tuple[Float[Array, " design"], Float[Array, ""]]:
    """Returns the weights m with m P = m, and roughly the periods that it takes to reach them."""
    zero = jnp.zeros(size)
    weights = solve(chain, zero, zero.at[chain.reference].set(1), True)
    # With several closed classes that matrix is singular, and a generic right side blows up.
    generic = jnp.sin(jnp.arange(1.0, size + 1)) + jnp.linspace(-1, 1, size)
    probe = jnp.abs(solve(*jax.lax.stop_gradient((chain, zero)), generic, False))
    return weights, jnp.where(jnp.isnan(probe), jnp.inf, probe).max()


def _is_unique(periods: Array) -> Bool[Array, ""]:
    """Whether the chain forgets its start soon enough to be told from one that never does."""
    return periods < epsilon() ** -0.75


def _reference(motion: Period, decided: Decisions) -> Int[Array, ""]:
    """Returns a design point that has an open choice."""
    return jnp.argmax(motion.problem.space.transfer().sampled(decided.value()))


def _by_reduction(motion: Period, decided: Decisions, policy: Policy) -> Float[Array, " states"]:
    """Returns the long run of a finite chain by state reduction.

    That method subtracts nothing, so it is accurate however rare some moves are.
    """
    moves = map_rows(motion.evaluation(policy), jnp.eye(motion.problem.space.count)).T
    # A state with no open choice is never reached, and must not count as a class.
    return long_run(moves.at[:, _reference(motion, decided)].add(~decided.payoffs.alive()))


def _has_one_long_run(evaluator: Evaluator, states: Points, weights: Array) -> Array | bool:
    """Whether a second chain, on linear splines, confirms that the long run is unique.

    A sieve's weights leak between classes of states that agents never leave, and so can suggest one
    long run where there are several. The weights of linear splines are local, and do not. If the
    second chain mixes slowly, its mean state must also agree with that under `weights`.
    """
    own, ladder = evaluator.problem, Ladder(evaluator.problem.model, evaluator.problem.theta)
    if (scheme := ladder.local(own.scheme)) is None:
        return True
    forgets = all(law.reading.read.isdisjoint(ladder.bounds) for law in ladder.traits.moves)
    if forgets and discrete_count(own.model) == 1:
        return True
    motion = period_of(Problem(own.model, own.theta, scheme))
    decided = evaluator.decide_on(motion.problem, None)
    chain, linear = motion.chain(decided.policy(decided.chances()).in_period(None), 1)
    if not linear.has_exact_steps and own.choices * motion.problem.space.count**2 <= _FEW_MOVES:
        linear = Dense()
    whole = jax.lax.stop_gradient(WithoutLevel(chain, _reference(motion, decided)))
    mass, periods = _balance(whole, motion.problem.space.count, linear.solve)
    gaps = [
        matmul(mass, Ruler(d).to_unit(decided.points[name]))
        - matmul(weights, Ruler(d).to_unit(states[name]))
        for name, d in ladder.bounds.items()
    ]
    return _is_unique(periods) & ((periods < _SLOW) | (jnp.abs(jnp.stack(gaps)).max() < 0.02))


def _by_balance(
    evaluator: Evaluator, motion: Period, decided: Decisions, policy: Policy
) -> Float[Array, " points"]:
    """Solves the linear system. The weights are NaN if they depend on where agents start."""
    (chain, linear), space = motion.chain(policy, 1), motion.problem.space
    mass, periods = _balance(
        WithoutLevel(chain, _reference(motion, decided)),
        space.count,
        lambda function, *rest: solve_linearised(function, linear, *rest),
    )
    weights, unique = motion.weights(mass, None), _is_unique(periods)
    if not all(axis.is_local for axis in space.axes):
        with contextlib.suppress(TooLarge):
            unique &= _has_one_long_run(evaluator, decided.points, weights)
    return weights * jnp.where(unique, 1, jnp.nan)


def long_run_of(evaluator: Evaluator, most_reduced: int) -> Stationary:
    """Returns the long run of one solution. Up to `most_reduced` discrete states are reduced."""
    carrier, tables = carrier_of(evaluator), evaluator.tables
    motion, space = carrier.period, carrier.period.problem.space
    decided = evaluator.decide_on(motion.problem, None)
    policy = carrier.policy(decided, carrier.chances(decided), None)
    if space.finite and space.count <= most_reduced:
        weights = _by_reduction(motion, decided, policy) + tables.taint
    else:
        weights = _by_balance(evaluator, motion, decided, policy) + tables.taint
    values = evaluator.with_level(decided.value())
    welfare = matmul(weights, jnp.where(jnp.isneginf(values), 0, values))
    return Stationary(decided.points, weights, matmul(policy.shares.sum(axis=-1), weights), welfare)
