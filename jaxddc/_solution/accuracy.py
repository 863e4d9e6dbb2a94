"""How far a solution is from satisfying the true Bellman equation."""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxddc._bellman.axes import FunctionAxis, Grid, Points
from jaxddc._bellman.bases import Basis
from jaxddc._bellman.expectation import expectation
from jaxddc._bellman.methods import Scheme, Sieve, as_scheme
from jaxddc._bellman.nodes import next_states
from jaxddc._bellman.payoffs import payoffs
from jaxddc._bellman.problem import Problem, build_space
from jaxddc._bellman.rules import Draws, Quadrature, Sobol, Stream
from jaxddc._fixed_point.solvers import Solver
from jaxddc._model.model import Model, domains
from jaxddc._model.states import PERIOD, Discrete, Domain
from jaxddc._solution.compute import attempt, warm_start
from jaxddc._solution.evaluation import Evaluator
from jaxddc._solution.finite import terminal_values
from jaxddc._support.chunks import map_chunks


class Accuracy(NamedTuple):
    """A report on one solution.

    Attributes:
        residual: The largest Bellman residual at test states off the design, under a finer rule.
        error_bound: The bound on the error of `value` that this implies: the residual times the
            sum of the discount factor's powers.
        leaving_probability: The discounted share of periods in which a bound stops a move.
        effective_draws: The median over test states and open choices of 1 / sum(weights ** 2).
        fewest_effective_draws: The smallest of those.
    """

    residual: Float[Array, ""]
    error_bound: Float[Array, ""]
    leaving_probability: Float[Array, ""]
    effective_draws: Float[Array, ""]
    fewest_effective_draws: Float[Array, ""]


def _halton(count: int, dimensions: int) -> Float[np.ndarray, "count dimensions"]:
    """SciPy has these points, but takes longer to import them than this report takes to compile."""
    primes = (n for n in itertools.count(2) if all(n % factor for factor in range(2, n)))
    bases = np.fromiter(primes, int, dimensions)
    points, (rest, _), scale = np.zeros((count, dimensions)), np.indices((count, dimensions)), 1.0
    while rest.any():
        (rest, digits), scale = np.divmod(rest, bases), scale / bases
        points += digits * scale
    return points


def _test_states(kinds: dict[str, Domain], count: int) -> dict[str, np.ndarray]:
    """Spread evenly, with every other one pushed towards the bounds, where errors gather."""
    unit = _halton(count, len(kinds))
    pushed = np.where((np.arange(count) // 2 % 2)[:, None], (1 - np.cos(np.pi * unit)) / 2, unit)
    unit[-1] = pushed[-1] = 1
    return {
        name: np.minimum(unit[:, i] * d.n, d.n - 1).astype(int)
        if isinstance(d, Discrete)
        else d.low + pushed[:, i] * (d.high - d.low)
        for i, (name, d) in enumerate(kinds.items())
    }


def _finer(scheme: Scheme) -> Scheme:
    states = Stream(Quadrature(), scheme.states.number)
    if isinstance(scheme.states.rule, Quadrature):
        states = dataclasses.replace(scheme.states, refinement=2)
    shocks = dataclasses.replace(scheme.shocks, refinement=2)
    if isinstance(rule := scheme.shocks.rule, Draws):
        shocks = Stream(
            Sobol(max(4096, 8 * rule.n), jax.random.fold_in(rule.key, 99)), shocks.number
        )
    return dataclasses.replace(scheme, states=states, shocks=shocks, smoothing=0.0)


def _fine_continuation(solution: Evaluator, fine: Problem, points: Points) -> Array:
    tables, model = solution.tables, fine.model
    if tables.values is not None and solution.space.interpolates:
        return Evaluator(fine, tables._replace(continuation=None)).continuation(points)[0]
    keys = fine.transition_keys()

    def move(state: Points, choice: Array) -> tuple[Points, Array]:
        nodes, _ = next_states(model, fine.theta, fine.scheme.states, state, choice, keys)
        return nodes.values, nodes.weights

    def value(at: Points) -> Array:
        if model.horizon is None:
            return solution.value(at)[0]
        within = solution.value({**at, PERIOD: jnp.minimum(at[PERIOD], model.horizon - 1)})[0]
        return jnp.where(at[PERIOD] == model.horizon, terminal_values(fine, at), within)

    by_state = jax.vmap(move, (0, None))
    following, weights = jax.vmap(by_state, (None, 0))(dict(points), jnp.arange(fine.choices))
    values = map_chunks(value, jax.tree.map(jnp.ravel, following)).reshape(weights.shape)
    return (weights * jnp.where(jnp.isneginf(values), 0, values)).sum(axis=-1)


def _test_points(problem: Problem, count: int) -> Points:
    everywhere = problem.space_over_time(with_end=False)
    if everywhere.finite and everywhere.count <= count:
        return everywhere.grid().flat()
    return jax.tree.map(jnp.asarray, _test_states(domains(problem.model), count))


def residual_and_bound(solution: Evaluator, count: int) -> tuple[Array, Array]:
    problem, model = solution.problem, solution.problem.model
    fine = Problem(model, problem.theta, _finer(problem.scheme), problem.space)

    def residuals(points: Points) -> Array:
        today = payoffs(fine, points)
        future = fine.discount * _fine_continuation(solution, fine, points)
        improved = Evaluator(fine, solution.tables).bellman_value(today, future)
        return jnp.where(today.alive(), jnp.abs(improved - solution.value(points)[0]), 0)

    each = map_chunks(residuals, _test_points(problem, count), 128)
    residual = jnp.where(jnp.isnan(each).any(), jnp.nan, each.max()) + solution.tables.taint
    if model.horizon is None:
        return residual, residual / (1 - problem.discount)
    return residual, residual * jnp.sum(problem.discount ** jnp.arange(model.horizon, dtype=float))


def _effective_draws(problem: Problem, count: int) -> tuple[Array, Array]:
    """Their median, and the fewest."""

    def by_choice(points: Points) -> Array:
        moves = expectation(problem, problem.space, Grid([points]))
        return jnp.where(payoffs(problem, points).ever_open(), moves.effective_draws, jnp.nan).T

    if not isinstance(problem.scheme.states.rule, Draws):
        return jnp.full((), jnp.inf, float), jnp.full((), jnp.inf, float)
    each = map_chunks(by_choice, _test_points(problem, count), 128)
    return jnp.nanquantile(each, 0.5, method="lower"), jnp.nanmin(each)


def accuracy(solution: Evaluator, solver: Solver, count: int, leaving: Array | None) -> Accuracy:
    """Unless the solve kept its `leaving` share, finding that takes another."""
    problem, tables = solution.problem, solution.tables
    if leaving is None:
        leaving = attempt(problem, solver, warm_start(problem, tables)).leaving
    return Accuracy(
        *residual_and_bound(solution, count),
        leaving + tables.taint,
        *_effective_draws(problem, count),
    )


def projection_norm(model: Model, basis: Basis) -> float:
    """The factor by which fitting the basis to values can magnify their largest one.

    Below `1 / beta` the sieve's operator is sure to be a contraction. The norm is taken over the
    design points and 4,096 test states.
    """
    norm = 1.0
    for axis in build_space(model, as_scheme(model, Sieve(basis))).axes:
        if isinstance(axis, FunctionAxis):
            tests = _test_states({name: model.states[name] for name in axis.names}, 4096)
            points = {name: jnp.concatenate([tests[name], axis.design[name]]) for name in tests}
            weights = np.asarray(axis.functions(points)) @ axis.projection
            norm *= float(np.abs(weights).sum(axis=1).max())
    return norm
