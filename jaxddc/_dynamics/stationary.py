"""The long-run distribution of the state, and whether there is only one."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxddc._api.members import evaluator_of, for_each
from jaxddc._api.solution import Solution
from jaxddc._approximation.axes import Points
from jaxddc._approximation.bases import BSpline
from jaxddc._approximation.methods import Sieve, as_scheme
from jaxddc._approximation.state_scales import Ruler
from jaxddc._bellman.assembly import operator
from jaxddc._bellman.problem import Problem
from jaxddc._bellman.systems import Integrated
from jaxddc._dynamics.carrying import Cells, fine_carrier
from jaxddc._dynamics.controlled import carrier_of, on_carrier
from jaxddc._errors import ModelError, SolveError, TooLarge
from jaxddc._jax.memory import require_memory
from jaxddc._jax.trees import compiled, epsilon, is_traced
from jaxddc._model.analysis import traits
from jaxddc._model.model import continuous_states, discrete_count
from jaxddc._model.states import State
from jaxddc._numerics.chains import long_run
from jaxddc._numerics.fixed_point.iterative import solve_by_gmres
from jaxddc._numerics.fixed_point.linear import solve_by_lu, solve_linearised
from jaxddc._numerics.linalg import einsum, matmul
from jaxddc._solvers.controlled.evaluation import ControlledEvaluator
from jaxddc._solvers.controlled.operators import Operator
from jaxddc._solvers.evaluation import Evaluator

# State reduction costs the cube of the states. It is always used for few, and for more when a
# plain call finds the linear system too near singular.
_FEW_STATES, _MOST_STATES = 256, 2048
# By the number of continuous states, the knots of a chain that shows where moves can lead.
_KNOTS = {1: 160, 2: 40, 3: 16, 4: 10}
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

    def mean(self, function: Callable[[State], Any]) -> Array:
        """The long-run mean of a function of one state."""
        if self.weights.ndim > 1:
            return jax.vmap(lambda one: one.mean(function))(self)
        values = jax.vmap(lambda state: jnp.asarray(function(state), float))(self.states)
        return einsum("m,m...->...", self.weights, values)


def _chain(system: Integrated, policy: Array) -> Integrated:
    """Undiscounted, the policy's system has I - P + 1 e' as I minus its Jacobian."""
    return dataclasses.replace(system, discount=jnp.ones(()), policy=policy)


def _balance(
    chain: Integrated | Operator, solve: Callable[..., Array] = solve_linearised
) -> tuple[Float[Array, " design"], Float[Array, ""]]:
    """The weights that a period leaves alone, and roughly the periods it takes to get there."""
    zero = jnp.zeros(chain.size)
    weights = solve(chain, zero, zero.at[chain.reference].set(1), transposed=True)
    # With several closed classes that matrix is singular, and a generic right side blows up.
    generic = jnp.sin(jnp.arange(1.0, chain.size + 1)) + jnp.linspace(-1, 1, chain.size)
    probe = jnp.abs(solve(*jax.lax.stop_gradient((chain, zero)), generic))
    return weights, jnp.where(jnp.isnan(probe), jnp.inf, probe).max()


def _is_unique(periods: Array) -> Bool[Array, ""]:
    return periods < epsilon() ** -0.75


def _by_reduction(system: Integrated, policy: Array) -> Float[Array, " states"]:
    by_choice = system.expectation.dense(system.projection.matrices).reshape(*policy.shape, -1)
    moves = einsum("ds,dst->st", policy, by_choice)
    # A state with no open choice is never reached, and must not count as a class.
    return long_run(moves.at[:, system.reference].add(~system.payoffs.alive()))


def _has_one_long_run(evaluator: Evaluator, states: Points, weights: Array) -> Array | bool:
    """A sieve leaks between closed classes. Linear splines, whose weights are local, do not."""
    own, bounds = evaluator.problem, continuous_states(evaluator.problem.model)
    if len(bounds) not in _KNOTS:
        return True
    moves = traits(own.model, own.theta).moves
    if all(law.reading.read.isdisjoint(bounds) for law in moves) and discrete_count(own.model) == 1:
        return True
    local = as_scheme(own.model, Sieve(BSpline(_KNOTS[len(bounds)], 1), memory_limit=1))
    scheme = dataclasses.replace(local, shocks=own.scheme.shocks, smoothing=own.scheme.smoothing)
    if own.scheme.sampler is None:
        scheme = dataclasses.replace(scheme, states=own.scheme.states)
    cells = Cells.of(evaluator, Problem(own.model, own.theta, scheme), None)
    today = cells.system.payoffs
    chain = _chain(cells.system, jnp.exp(today.log_probabilities(cells.future)))
    is_small = chain.is_dense or own.choices * chain.size**2 <= _FEW_MOVES
    mass, periods = _balance(
        jax.lax.stop_gradient(chain), solve_by_lu if is_small else solve_by_gmres
    )
    gaps = [
        matmul(mass, Ruler(d).to_unit(cells.points[name]))
        - matmul(weights, Ruler(d).to_unit(states[name]))
        for name, d in bounds.items()
    ]
    return _is_unique(periods) & ((periods < _SLOW) | (jnp.abs(jnp.stack(gaps)).max() < 0.02))


def _with_controls(evaluator: ControlledEvaluator) -> Stationary:
    carrier, tables = carrier_of(evaluator), evaluator.tables
    points, conduct, values = on_carrier(evaluator, carrier, None)
    chain = Operator.of(lambda v: conduct.onward(carrier, v), values.argmax(), len(values))
    weights, periods = _balance(chain)
    weights = weights * jnp.where(_is_unique(periods), 1, jnp.nan) + tables.taint
    values = jnp.where(jnp.isneginf(values), 0, values + tables.level - evaluator.gain)
    shares = matmul(conduct.shares.sum(axis=-1), weights)
    return Stationary(dict(points), weights, shares, matmul(weights, values))


def _of_one(evaluator: Evaluator, most_reduced: int) -> Stationary:
    if isinstance(evaluator, ControlledEvaluator):
        return _with_controls(evaluator)
    problem, tables = evaluator.problem, evaluator.tables
    if (carrier := fine_carrier(evaluator) if problem.space.interpolates else None) is not None:
        cells = Cells.of(evaluator, carrier, None)
        system, points, policy = cells.system, dict(cells.points), cells.policy
        values = evaluator.bellman_value(system.payoffs, cells.future) + tables.level
    else:
        system, points = operator(problem, None), evaluator.space.grid().flat()
        values = evaluator.query("value", points)[0]
        if tables.continuation is None and tables.values is not None:
            future = system.discount * system.continuation(tables.values)
            policy = jnp.exp(system.payoffs.log_probabilities(future))
        else:
            policy = evaluator.query("choice_probabilities", points)[0].T
    if problem.space.finite and system.size <= most_reduced:
        weights = _by_reduction(system, policy)
    else:
        weights, periods = _balance(_chain(system, policy))
        weights = weights if carrier is None else cells.weights(weights)
        unique = _is_unique(periods)
        with contextlib.suppress(TooLarge):
            unique &= _has_one_long_run(evaluator, points, weights)
        weights *= jnp.where(unique, 1, jnp.nan)
    weights += tables.taint
    welfare = matmul(weights, jnp.where(jnp.isneginf(values), 0, values))
    return Stationary(points, weights, matmul(policy, weights), welfare)


@compiled
def _stationary(solution: Solution, most_reduced: int) -> Stationary:
    def of_one(one: Solution) -> Stationary:
        found, count = _of_one(evaluator_of(one), most_reduced), solution.status.size
        require_memory(
            2 * count * found.weights.size * (1 + len(found.states)),
            f"The weights of {count:,} solutions on {found.weights.size:,} states",
            "Take part of the batch at a time",
        )
        return found

    return for_each(solution, of_one)


def stationary_distribution(solution: Solution) -> Stationary:
    """The long-run distribution, choice shares and welfare, differentiable in the parameters.

    If it depends on where agents start, a plain call raises an error and a transformed one
    gives NaN.
    """
    model = solution._model
    if model.horizon is not None:
        raise ModelError("A model with a horizon has no stationary distribution: use forecast.")
    result = _stationary(solution, _FEW_STATES)
    if is_traced(result) or solution.status.ndim or not solution.converged:
        return result
    states = 0 if continuous_states(model) else discrete_count(model)
    if np.isnan(result.welfare) and _FEW_STATES < states <= _MOST_STATES:
        result = _stationary(solution, _MOST_STATES)
    if np.isnan(result.welfare):
        rare = "" if 0 < states <= _MOST_STATES else ", or too rarely for this method to tell"
        raise SolveError(
            "No unique stationary distribution was found: the states fall into classes, such as "
            f"permanent types, that are never left{rare}. Use forecast, from given initial states."
        )
    return result
