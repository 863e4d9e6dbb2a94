"""A bound on the error of `value`, from the largest Bellman residual that a search finds.

The Bellman operator T is a contraction of modulus beta, so the error of any v is at most
max |T(v) - v| / (1 - beta). Under a horizon, each period's residual is discounted back instead.
"""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxddc._accuracy.residuals import residuals
from jaxddc._accuracy.trial_states import halton, states_at, trial_cube, trial_states
from jaxddc._approximation.axes import Points
from jaxddc._approximation.ladder.ladder import Ladder
from jaxddc._approximation.ladder.steps import widest
from jaxddc._bellman.payoffs import terminal_values
from jaxddc._bellman.transition.interpolation import interpolate
from jaxddc._jax import programs
from jaxddc._jax.chunks import map_chunks, row_count
from jaxddc._model.analysis import traits
from jaxddc._model.model import continuous_states, domains
from jaxddc._model.states import PERIOD, Continuous, Domain
from jaxddc._solvers.evaluation import Evaluator
from jaxddc._solvers.tables import bounding_discount

# The states that are tested at once, the worst ones that are kept, and the rounds around those.
_CHUNK, _LEADERS, _ROUNDS = 128, 8, 4


def _search(sizes: Callable[[Points], Array], kinds: Mapping[str, Domain], count: int) -> Array:
    """Returns the largest of the `sizes` that a search over the states finds, or NaN if one is.

    It tries `count` states that are spread over the bounds, and then ever closer ones around the
    worst few.
    """
    smooth = np.array([isinstance(domain, Continuous) for domain in kinds.values()])
    cube = trial_cube(len(kinds), count)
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


def _terminal_residual(solution: Evaluator, count: int) -> Array:
    """Returns the largest error of the fit to the terminal value, if the solve used such a fit."""
    problem, model, values = solution.problem, solution.problem.model, solution.future.values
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
    """Returns the fewest test states that will find the error beside a jump or a kink.

    An interpolant is wrong there in a single cell, which some test state must hit.
    """
    problem = solution.problem
    if not solution.period.interpolates_values:
        # A value with controls may have kinks anywhere, so there is a test state for each cell.
        return 3 * problem.space_over_time(with_end=False).count // 2
    if problem.space.finite or not solution.interpolates_values:
        return 0
    found = traits(problem.model, problem.theta)
    if (found.payoffs.jumps | found.transition.jumps).isdisjoint(continuous_states(problem.model)):
        return 0
    cheap = not (widest(found.moves) or found.shocks)
    return min(3 * problem.space_over_time(with_end=False).count, 2**21 if cheap else 2**13)


def residual_and_bound(solution: Evaluator, count: int) -> tuple[Array, Array]:
    """Returns the largest residual at about `count` states, and the bound that it implies."""
    problem, model = solution.problem, solution.problem.model
    count = max(count, _enough_for_jumps(solution))
    states = trial_states(problem, count)
    schemes, margin = Ladder(model, problem.theta).for_a_bound(problem.scheme, row_count(states))
    fines = [problem.under(scheme) for scheme in schemes]

    def sizes(points: Points) -> Array:
        """Returns the residual's size, plus twice its change under a second finer scheme."""
        first, *others = (residuals(solution, fine, points).residual for fine in fines)
        return sum((2 * jnp.abs(other - first) for other in others), jnp.abs(first))

    if problem.space.finite:
        each = map_chunks(sizes, states, _CHUNK)
        residual = jnp.where(jnp.isnan(each).any(), jnp.nan, each.max())
    else:
        residual = _search(sizes, domains(model), count)
    residual = margin * residual + solution.tables.taint
    discount = bounding_discount(problem, solution.tables)
    if model.horizon is None:
        return residual, residual / (1 - discount)
    powers = discount ** jnp.arange(model.horizon, dtype=float)
    at_end = margin * _terminal_residual(solution, count)
    by_period = residual * jnp.cumsum(powers) + at_end * discount * powers
    return jnp.maximum(residual, at_end), by_period.max()
