"""States at which to test a solution: spread over the bounds, or where simulated agents go."""

import itertools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxddc._approximation.axes import Points
from jaxddc._approximation.bases import CustomBasis
from jaxddc._bellman.problem import Problem
from jaxddc._dynamics.simulation import simulate_paths
from jaxddc._model.model import domains
from jaxddc._model.states import PERIOD, Discrete, Domain, admit_all
from jaxddc._solvers.evaluation import Evaluator


def halton(count: int, dimensions: int) -> Float[np.ndarray, "count dimensions"]:
    """Returns the first points of Halton's sequence, which fill the unit cube evenly.

    SciPy has these points, but takes longer to import than a report takes to compile.
    """
    primes = (n for n in itertools.count(2) if all(n % factor for factor in range(2, n)))
    bases = np.fromiter(primes, int, dimensions)
    points, (rest, _), scale = np.zeros((count, dimensions)), np.indices((count, dimensions)), 1.0
    while rest.any():
        (rest, digits), scale = np.divmod(rest, bases), scale / bases
        points += digits * scale
    return points


def states_at(kinds: Mapping[str, Domain], unit: Array | np.ndarray) -> dict[str, Array]:
    """Returns the states at points of the unit cube, which has a column for each state."""
    xp = np if isinstance(unit, np.ndarray) else jnp

    def along(domain: Domain, share: Array) -> Array:
        if isinstance(domain, Discrete):
            return xp.minimum(share * domain.n, domain.n - 1).astype(int)
        low, high = domain.low, domain.high
        inner = low * (high / low) ** share if domain.scale == "log" else low + share * (high - low)
        return xp.clip(inner, low, high)

    return {name: along(d, unit[:, i]) for i, (name, d) in enumerate(kinds.items())}  # type: ignore[arg-type]


def even_states(kinds: Mapping[str, Domain], count: int) -> dict[str, Array]:
    """Returns states that are spread evenly over the bounds, as a Latin hypercube.

    Halton's first points move together in the higher dimensions, so those are shuffled.
    """
    random = np.random.default_rng(0)
    ranks = halton(count, len(kinds)).argsort(axis=0).argsort(axis=0)
    ranks[:, 3:] = random.permuted(ranks[:, 3:], axis=0)
    return states_at(kinds, (ranks + 0.5) / count)


def trial_cube(dimensions: int, count: int) -> Float[np.ndarray, "count dimensions"]:
    """Returns points in the unit cube: half spread evenly, and half pushed towards its faces.

    Errors of approximation tend to be largest near the bounds.
    """
    even = halton(count, dimensions)
    pushed = (1 - np.cos(np.pi * even[: count // 2])) / 2
    unit = np.concatenate([even[: count - count // 2], pushed])
    unit[count - count // 2] = 1
    return unit


def trial_states(problem: Problem, count: int) -> Points:
    """Returns every state if there are no more than `count`, or else so many spread over all."""
    everywhere, kinds = problem.space_over_time(with_end=False), domains(problem.model)
    if everywhere.finite and everywhere.count <= count:
        return everywhere.grid().flat()
    return jax.tree.map(jnp.asarray, states_at(kinds, trial_cube(len(kinds), count)))


def _first_states(problem: Problem, count: int) -> Points:
    """Returns first states that are spread over the bounds, or over a custom basis's points."""
    model, basis = problem.model, problem.scheme.basis
    states = even_states(model.states, count)
    if isinstance(basis, CustomBasis):
        states |= {name: x[np.arange(count) * len(x) // count] for name, x in basis.points.items()}
    period = {} if model.horizon is None else {PERIOD: np.zeros(count, int)}
    return admit_all(domains(model), {**states, **period})[0]


def visited_states(
    solution: Evaluator, agents: int, periods: int, exploring: float = 0.0
) -> Points:
    """Returns the states, by period and agent, of agents who start anywhere."""
    problem, keys = solution.problem, jax.random.split(jax.random.key(0), (agents, periods))
    paths = simulate_paths(solution, _first_states(problem, agents), keys, exploring)[0]
    return {name: paths[name].T for name in domains(problem.model)}
