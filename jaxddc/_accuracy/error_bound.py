"""A bound on the error of `value`, from the largest Bellman residual that a search finds."""

import dataclasses
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxddc._accuracy.residuals import halton, residuals, states_at
from jaxddc._approximation.axes import Points
from jaxddc._approximation.integration import Quadrature, Stratified, Stream
from jaxddc._approximation.ladder.defaults import is_rough
from jaxddc._approximation.ladder.finer import grown, joint_dimensions, more_draws, widest
from jaxddc._bellman.problem import Problem
from jaxddc._jax import programs
from jaxddc._jax.chunks import map_chunks
from jaxddc._model.analysis import shock_dimensions, shock_points, traits
from jaxddc._model.model import continuous_states, domains
from jaxddc._model.states import PERIOD, Continuous, Domain
from jaxddc._solvers.controlled import comparison
from jaxddc._solvers.controlled.evaluation import ControlledEvaluator
from jaxddc._solvers.evaluation import Evaluator, interpolate
from jaxddc._solvers.finite import terminal_values

_CHUNK, _LEADERS, _ROUNDS = 128, 8, 4
# For a peak that the search has not quite reached, and what the finer rules themselves miss.
_MARGIN = 1.2
# Test states, choices and nodes together.
_MOST_NODES = 2**23


def test_cube(dimensions: int, count: int) -> Float[np.ndarray, "count dimensions"]:
    """Half spread evenly, and half pushed towards the bounds, where errors gather."""
    even = halton(count, dimensions)
    pushed = (1 - np.cos(np.pi * even[: count // 2])) / 2
    unit = np.concatenate([even[: count - count // 2], pushed])
    unit[count - count // 2] = 1
    return unit


def test_states(problem: Problem, count: int) -> Points:
    everywhere, kinds = problem.space_over_time(with_end=False), domains(problem.model)
    if everywhere.finite and everywhere.count <= count:
        return everywhere.grid().flat()
    return jax.tree.map(jnp.asarray, states_at(kinds, test_cube(len(kinds), count)))


def _search(sizes: Callable[[Points], Array], kinds: Mapping[str, Domain], count: int) -> Array:
    """The largest size at the test states, and then ever closer around the leading few."""
    smooth = np.array([isinstance(domain, Continuous) for domain in kinds.values()])
    cube = test_cube(len(kinds), count)
    chunks = np.resize(cube, (-(-count // _CHUNK), _CHUNK, len(kinds)))
    offsets = (
        2 * halton(_CHUNK, len(kinds))[np.random.default_rng(0).permutation(_CHUNK)] - 1
    ) * smooth
    radii = count ** (-1 / smooth.sum()) * 3.0 ** (1 - np.arange(_ROUNDS))
    shifts = np.concatenate([chunks, radii[:, None, None] * offsets])

    def at(unit: Array) -> Array:
        found = sizes(states_at(kinds, unit))
        return jnp.where(jnp.isnan(found), jnp.inf, found)

    hoisted = programs.hoist(at, jnp.asarray(chunks[0], float))

    def step(best: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple, None]:
        around = jnp.where(given[1], jnp.repeat(best[0], _CHUNK // _LEADERS, axis=0), 0)
        unit = jnp.clip(around + given[0], 0, 1)
        top, places = jax.lax.top_k(jnp.concatenate([best[1], hoisted(unit)]), _LEADERS)
        return (jnp.concatenate([best[0], unit])[places], top), None

    start = jnp.zeros((_LEADERS, len(kinds))), jnp.zeros(_LEADERS)
    rounds = jnp.asarray(shifts, float), jnp.arange(len(shifts)) >= len(chunks)
    largest = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), start, rounds)[0][1][0]
    return jnp.where(jnp.isinf(largest), jnp.nan, largest)


def _fine_stream(stream: Stream, dimensions: int, rough: bool, room: int, second: bool) -> Stream:
    if not dimensions:
        return Stream(Quadrature(), stream.number)
    own = stream.node_count(dimensions)
    count = max(
        (2 if dimensions == 1 and own > 1024 else 4) * own, min(room, 2**17) if rough else 512
    )
    if dimensions == 1 or (rough and dimensions == 2 and stream.number == 0):
        return Stream(Stratified(count * 5 // 8 + 1 if second else count), stream.number)
    if rough or dimensions > 4:
        return more_draws(stream, 2 ** (count - 1).bit_length(), 99 + second)
    gauss = stream if type(stream.rule) is Quadrature else Stream(Quadrature(), stream.number)
    return dataclasses.replace(gauss, refinement=1.5 if second else 2)


def _fine_problems(solution: Evaluator, count: int) -> list[Problem]:
    """One, or two whose difference shows how far they are themselves to be trusted."""
    problem, scheme = solution.problem, solution.problem.scheme
    model, theta, bounds = problem.model, problem.theta, continuous_states(problem.model)
    if not bounds and model.shocks is None:
        return [problem]
    found, room = traits(model, theta), _MOST_NODES // (count * problem.choices)
    rough, spline = is_rough(model, theta, model.taste is None), problem.space.has_subgrid
    together = not (spline or solution.interpolates_values)
    moves = joint_dimensions(found, scheme)
    of_shocks = shock_dimensions(found)

    def fine(second: bool) -> Problem:
        states = _fine_stream(scheme.states, moves, rough, min(room, 2048), second)
        if scheme.sampler is not None or (together and of_shocks):
            own = (
                scheme.states
                if isinstance(scheme.states.rule, Quadrature)
                else Stream(Quadrature(), 0)
            )
            states = dataclasses.replace(own, refinement=1.5 if second else 2)
        shocks = _fine_stream(scheme.shocks, of_shocks, True, room // shock_points(found), second)
        finer = dataclasses.replace(scheme, states=states, shocks=shocks, smoothing=0.0)
        if not spline:
            return Problem(model, theta, finer, problem.space)
        assert scheme.basis is not None
        basis = grown(scheme.basis, bounds, 1 + (0.6 if second else 1.2) / len(bounds))
        return Problem(model, theta, dataclasses.replace(finer, basis=basis))

    doubtful = rough or spline or of_shocks or moves > 1 or scheme.sampler is not None
    return [fine(False), fine(True)] if doubtful else [fine(False)]


def _terminal_residual(solution: Evaluator, count: int) -> Array:
    """Where the last period's moves met a fit to the terminal value, and not that itself."""
    problem, model, values = solution.problem, solution.problem.model, solution.tables.values
    if model.terminal is None or problem.space.finite or not solution.interpolates_values:
        return jnp.zeros(())
    assert values is not None

    def sizes(points: Points) -> Array:
        period = jnp.full(_CHUNK, model.horizon or 0)
        true = terminal_values(problem, {**points, PERIOD: period})
        fitted = interpolate(problem.space, values[-problem.space.count :], points)
        return jnp.where(jnp.isneginf(true), 0, jnp.abs(true - fitted))

    return _search(sizes, model.states, count)


def _enough_for_jumps(solution: Evaluator) -> int:
    """Beside a jump, an interpolant is wrong in a single cell, which some test state must hit."""
    problem = solution.problem
    if problem.space.finite or not solution.interpolates_values:
        return 0
    found = traits(problem.model, problem.theta)
    if (found.payoffs.jumps | found.transition.jumps).isdisjoint(continuous_states(problem.model)):
        return 0
    cheap = not (widest(found.moves) or found.shocks)
    return min(3 * problem.space_over_time(with_end=False).count, 2**21 if cheap else 2**13)


def residual_and_bound(solution: Evaluator, count: int) -> tuple[Array, Array]:
    if isinstance(solution, ControlledEvaluator):
        return comparison.residual_and_bound(solution)
    problem, model = solution.problem, solution.problem.model
    count = max(count, _enough_for_jumps(solution))
    states = test_states(problem, count)
    fines = _fine_problems(solution, len(next(iter(states.values()))))

    def sizes(points: Points) -> Array:
        first, *others = (residuals(solution, fine, points).residual for fine in fines)
        return sum((2 * jnp.abs(other - first) for other in others), jnp.abs(first))

    if problem.space.finite:
        each = map_chunks(sizes, states, _CHUNK)
        residual = jnp.where(jnp.isnan(each).any(), jnp.nan, each.max())
    else:
        residual = _search(sizes, domains(model), count)
    residual = (_MARGIN if fines[0] is not problem else 1) * residual + solution.tables.taint
    if model.horizon is None:
        return residual, residual / (1 - problem.discount)
    powers = problem.discount ** jnp.arange(model.horizon, dtype=float)
    at_end = _MARGIN * _terminal_residual(solution, count)
    by_period = residual * jnp.cumsum(powers) + at_end * problem.discount * powers
    return jnp.maximum(residual, at_end), by_period.max()
