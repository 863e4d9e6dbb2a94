"""A basis for many states: design points where the state goes, and the directions that matter.

Gradients of the value at those points show the few linear indices along which it bends. Each
round fits polynomials in them, which gives the next round better points and better gradients.
"""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxddc._accuracy.trial_states import visited_states
from jaxddc._api.batch_indexing import evaluator_of
from jaxddc._api.solution import Solution
from jaxddc._approximation import families
from jaxddc._approximation.axes import Points
from jaxddc._approximation.bases import Bounds, CustomBasis
from jaxddc._approximation.ladder.steps import more_draws
from jaxddc._approximation.state_scales import Ruler
from jaxddc._bellman.problem import Problem
from jaxddc._jax.chunks import map_chunks
from jaxddc._jax.trees import compiled, constant
from jaxddc._model.model import continuous_states
from jaxddc._model.states import State
from jaxddc._numerics.linalg import matmul
from jaxddc._solvers.evaluation import Evaluator

# The design points, the periods that agents are followed for, and the points with a gradient.
_POINTS, _PERIODS, _GRADIENTS = 2048, 48, 256
# By the number of indices, their total degree, and that of their products with each state.
_DEGREES = {1: (14, 2), 2: (10, 2), 3: (7, 1), 4: (6, 1)}
# An index counts if the gradient's variance along it is this share of the largest.
_SLIGHT = 2e-3
# The design is spread a little wider than the state, whose rare values it must cover too.
_SPREAD = 1.2
# The share of choices made at random, since the value of every choice is needed.
_EXPLORING = 0.3


@compiled
def _visits(solution: Solution, with_slopes: bool) -> tuple[Points, Points | None]:
    """Returns states that agents reach and, if asked, the value's gradient at the first few."""
    model, own = solution._model, evaluator_of(solution)
    # Neither needs a fine rule.
    rough = dataclasses.replace(
        own.problem.scheme, states=more_draws(own.problem.scheme.states, 32)
    )
    evaluator = Evaluator(Problem(model, own.problem.theta, rough), own.tables)
    agents, periods = _POINTS // 8, model.horizon or _PERIODS
    paths = visited_states(evaluator, agents, periods, _EXPLORING)
    times = np.random.default_rng(0).integers(
        0 if model.horizon else periods // 3, periods, _POINTS
    )
    states = {name: x[times, np.arange(_POINTS) % agents] for name, x in paths.items()}
    if not with_slopes:
        return states, None

    def slopes(points: Points) -> Points:
        def total(smooth: Points) -> Array:
            decided = evaluator.decide({**points, **smooth})
            return decided.payoffs.finite_value(decided.continuation).sum()

        return jax.grad(total)({name: points[name] for name in continuous_states(model)})

    return states, map_chunks(slopes, {name: x[:_GRADIENTS] for name, x in states.items()}, 8)


def _up_to(degree: int, count: int) -> np.ndarray:
    """Returns all vectors of so many degrees whose sum is at most `degree`, the lowest first."""
    every = itertools.product(range(degree + 1), repeat=count)
    return np.array(sorted((each for each in every if sum(each) <= degree), key=sum))


class _Ridges:
    """Basis functions that are polynomials in a few linear indices of the states.

    The indices are the principal components of the value's `slopes`. Each passes through tanh, so
    that far from the design the functions grow only linearly. With no slopes, the basis is linear.
    """

    def __init__(self, bounds: Bounds, unit: np.ndarray, slopes: np.ndarray | None) -> None:
        self.rulers = {name: Ruler(domain) for name, domain in bounds.items()}
        self.centre, self.scale = unit.mean(axis=0), np.maximum(unit.std(axis=0), 1e-9)
        self.indices = np.zeros((len(bounds), 0))
        if slopes is not None:
            variances, directions = np.linalg.eigh(np.cov((slopes * self.scale).T))
            count = np.clip((variances > _SLIGHT * variances[-1]).sum(), 1, max(_DEGREES))
            standard = (unit - self.centre) / self.scale
            self.indices = directions[:, -count:] / (
                (standard @ directions[:, -count:]).std(axis=0) + 1e-9
            )
        self.kept: np.ndarray | slice = slice(None)

    def __call__(self, state: State) -> Float[Array, " functions"]:
        unit = jnp.stack([ruler.to_unit(state[name]) for name, ruler in self.rulers.items()])
        standard = (unit - constant(self.centre)) / constant(self.scale)
        if not (count := self.indices.shape[1]):
            return jnp.concatenate([jnp.ones(1), standard])[self.kept]
        degree, with_states = _DEGREES[count]
        squashed = jnp.tanh(matmul(standard, constant(self.indices)) / 3)
        each, degrees = families.chebyshev(degree + 1, (squashed + 1) / 2), _up_to(degree, count)
        products = jnp.stack([each[i, degrees[:, i]] for i in range(count)]).prod(axis=0)
        # Products with each state correct, to the first order, any error in the indices.
        tilts = jnp.outer(products[: len(_up_to(with_states, count))], standard).ravel()
        bends = jnp.sqrt(9 + standard**2)
        return jnp.concatenate([products, tilts, bends])[self.kept]


def _independent(matrix: np.ndarray) -> np.ndarray:
    """Returns the indices of the constant column, and of others that are linearly independent."""
    from scipy.linalg import qr

    others = (matrix - matrix.mean(axis=0)) / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    triangle, order = qr(others[:, 1:], mode="r", pivoting=True)
    floor = np.finfo(matrix.dtype).eps ** 0.3
    return np.r_[0, 1 + np.sort(order[np.abs(np.diagonal(triangle)) > floor])]


def _along_rulers(bounds: Bounds, states: Points, slopes: Points) -> np.ndarray:
    """Returns the value's slopes in the states as measured on the unit interval."""
    columns = [
        slopes[name]
        * (
            np.log(d.high / d.low) * states[name][:_GRADIENTS]
            if d.scale == "log"
            else d.high - d.low
        )
        for name, d in bounds.items()
    ]
    return np.nan_to_num(np.stack(columns, axis=1), posinf=0, neginf=0)


def localised(solution: Solution, with_indices: bool) -> CustomBasis:
    """Returns a basis whose points are where the solution's agents go.

    It is linear in the states or, `with_indices`, has polynomials in the directions that matter.
    """
    bounds = continuous_states(solution._model)
    states, slopes = jax.device_get(_visits(solution, with_indices))
    rulers = [Ruler(domain) for domain in bounds.values()]
    unit = np.stack(
        [r.to_unit(np.asarray(states[n], float)) for n, r in zip(bounds, rulers, strict=True)], 1
    )
    functions = _Ridges(
        bounds, unit, None if slopes is None else _along_rulers(bounds, states, slopes)
    )
    wider = np.clip(functions.centre + _SPREAD * (unit - functions.centre), 0, 1)
    points = {name: r.from_unit(x) for name, r, x in zip(bounds, rulers, wider.T, strict=True)}
    functions.kept = _independent(np.asarray(jax.jit(jax.vmap(functions))(points)))
    return CustomBasis(functions, points)
