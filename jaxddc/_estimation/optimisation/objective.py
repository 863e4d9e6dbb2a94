"""A criterion as a function of the coordinates, with its scores, information and Hessian.

For the terms q_i with counts w_i, the scores are s_i = dq_i/dz, and the information is sum_i w_i
s_i s_i'. Scores are taken in forward mode, with all directions sharing one solve of the model. That
inner solve starts from the last one, carried along its derivatives.
"""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxddc._estimation.optimisation.coordinates import (
    AnyArray,
    Layout,
    Vector,
    place_entries,
    placed,
)
from jaxddc._estimation.optimisation.whitening import Frame, outer_product
from jaxddc._jax import programs
from jaxddc._jax.chunks import from_chunks, in_chunks
from jaxddc._jax.devices import chunk_numbers
from jaxddc._jax.staging import stage
from jaxddc._jax.trees import Record, compiled, float_dtype
from jaxddc._numerics.fixed_point.implicit import Settled
from jaxddc._numerics.fixed_point.solvers import Guess
from jaxddc._numerics.linalg import einsum

Counts = Float[AnyArray, " terms"]

# Up to this many, forward mode twice is cheaper to compile and to run than forward over reverse.
_FEW_COORDINATES = 3
# An inner solve of up to this size is too cheap for rough derivatives to save anything.
_FEW_UNKNOWNS = 512
# Derivatives are taken together in up to this many directions, if their largest array stays
# within this many numbers.
_MOST_DIRECTIONS = 64
_MOST_NUMBERS = 2**24
# Without an inner solution to start from, each group of directions repeats all the work.
_MOST_NUMBERS_FROM_SCRATCH = 2**26
# What groups of directions have in common is kept, up to this size.
_MOST_SHARED_BYTES = 2**27

# The share of the scores' outer product in the information that steps are taken by. The rest is
# expected information, which is nearer the Hessian where choices are rare, but vanishes far away.
_OBSERVED_SHARE = 0.1
# In larger samples the two agree too well for the expected one to repay its cost.
_MOST_OUTCOMES = 2**17

# A brake is fully on once some score's squared mean is 1 / this of its mean square.
_BRAKING = 10.0

Complete = tuple[Array, Array]
"""A root of the complete data's information, and the least weight that steps must put on it."""

TermsTuple = tuple[
    Array, Array | None, Callable[[Array], Array] | None, Callable[[Array], Complete] | None
]


class Maximand(Protocol):
    """What an optimiser needs of a criterion. `Criterion` explains each method."""

    def unknowns(self) -> tuple[int, ...] | None: ...

    def terms(self, theta: PyTree, guess: Guess | None) -> TermsTuple:
        """Returns the fields of a criterion's `Terms`."""

    def total(self, terms: Array, counts: Array) -> Array: ...

    def cheap_leaves(self, theta: PyTree) -> set[int]: ...

    def brakes(self, theta: PyTree, counts: Array) -> list[Array]: ...


class InnerSolution(NamedTuple):
    """The unknowns of the model's solver at some coordinates, and their derivatives in them."""

    coordinates: Vector
    unknowns: Float[AnyArray, "..."] | None
    slopes: Float[AnyArray, "coordinates ..."] | None

    def carried_to(self, coordinates: Vector) -> AnyArray | None:
        """Returns the unknowns extrapolated to a new point, which saves a Newton step."""
        if self.unknowns is None:
            return None
        return self.unknowns + einsum("c,c...->...", coordinates - self.coordinates, self.slopes)


class Point(NamedTuple):
    """All that one evaluation gives. `information` is the matrix that steps are taken by."""

    value: Float[AnyArray, ""]
    gradient: Vector
    information: Float[AnyArray, "coordinates coordinates"]
    scores: Float[AnyArray, "terms coordinates"]
    inner: InnerSolution


class Aim(NamedTuple):
    """Where to evaluate, and how roughly: `slack` is that of a `Guess`.

    Rough derivatives are taken along the `frame`, so that their errors stay small beside the
    differences between scores that are nearly collinear. `caution` is the weight of the complete
    data's information, if the criterion has one: at 1, a step by the result is one of EM.
    """

    coordinates: Vector
    frame: Frame
    slack: Float[AnyArray, "..."]
    caution: Float[AnyArray, "..."]

    @classmethod
    def exactly(cls, coordinates: Vector) -> "Aim":
        """Returns the aim of an evaluation with exact derivatives and no caution."""
        zero = np.zeros((), float_dtype())
        return cls(coordinates, Frame.plain(coordinates.shape), zero, zero)


class Trial(NamedTuple):
    """All that changes between evaluations: the aim, the counts, and the last inner solution."""

    aim: Aim
    counts: Counts
    last: InnerSolution


class Objective(Record):
    """A criterion in the `moving` coordinates. The others keep their values in `held`."""

    criterion: Maximand
    layout: Layout
    base: PyTree
    held: Vector
    moving: tuple[int, ...] = eqx.field(static=True)

    @property
    def box(self) -> Float[np.ndarray, "2 coordinates"]:
        return self.layout.box[:, self.moving]

    @property
    def takes_rough_derivatives(self) -> bool:
        """Whether the inner solve is so large that early scores should be approximate."""
        return math.prod(self.criterion.unknowns() or ()) > _FEW_UNKNOWNS

    def _blocks(self, coordinates: Vector, xp: ModuleType) -> list[Vector]:
        """Returns each block's coordinates.

        A block with no moving coordinate stays a constant, so that its work can be done once.
        """
        blocks, moving = self.layout.split(self.held, xp), np.array(self.moving)
        first, places = 0, []
        for number, block in enumerate(blocks):
            if len(own := moving[(moving >= first) & (moving < first + len(block))] - first):
                places.append((number, own))
            first += len(block)
        return place_entries(blocks, places, self.layout.plain(coordinates, self.moving, xp), xp)

    def all_coordinates(self, coordinates: Vector, xp: ModuleType) -> Vector:
        """Returns the moving coordinates in their places among the held ones."""
        return placed(self.held, self.moving, coordinates, xp)

    def theta(self, coordinates: Vector, xp: ModuleType = jnp) -> PyTree:
        return self.layout.theta_of_blocks(self._blocks(coordinates, xp), self.base, xp)

    def cold(self, coordinates: Vector) -> InnerSolution:
        """Returns the inner solution to start from when none is known."""
        shape = self.criterion.unknowns()
        if shape is None:
            return InnerSolution(coordinates, None, None)
        zeros = np.zeros((len(self.moving), *shape), float_dtype())
        return InnerSolution(coordinates, zeros[0], zeros)

    def terms(
        self, coordinates: Vector, counts: Counts, guess: Guess | None
    ) -> tuple[Array, Array | None, Array | None, Complete | None]:
        """Returns the terms, the unknowns, and the roots of the expected and complete information.

        A term with no count is zero, even if it is NaN. A root that is missing or too large is
        None.
        """
        terms, unknowns, expected, complete = self.criterion.terms(self.theta(coordinates), guess)
        root = None if expected is None else expected(jnp.asarray(counts))
        affordable = root is not None and root.size <= _MOST_OUTCOMES
        return (
            jnp.where(counts == 0, 0, terms),
            unknowns,
            root if affordable else None,
            None if complete is None else complete(jnp.asarray(counts)),
        )

    def value(
        self, coordinates: Vector, counts: Counts, unknowns: AnyArray | None
    ) -> tuple[Array, Array | None]:
        """Returns the criterion and the solver's unknowns, which start at `unknowns`."""
        guess = None if unknowns is None else Guess(unknowns)
        terms, unknowns, *_ = self.terms(coordinates, counts, guess)
        return self.criterion.total(terms, jnp.asarray(counts)), unknowns

    def terms_near(self, at: InnerSolution, counts: Counts, coordinates: Vector) -> Array:
        """Returns the terms without solving again, for derivatives `at` an evaluated point.

        They are right nowhere else.
        """
        return self.terms(
            coordinates, counts, None if at.unknowns is None else Settled(at.unknowns)
        )[0]


def _along(
    function: Callable[..., PyTree], at: tuple, directions: tuple, room: int = _MOST_NUMBERS
) -> tuple[PyTree, PyTree]:
    """Returns a function's value, and its derivative along each row of `directions`.

    Directions go in groups that fit in memory, and each group shares one factorisation of the inner
    solve. The results cannot be differentiated.
    """
    count = len(directions[0])
    one = programs.trace(
        lambda direction: jax.jvp(function, at, direction), jax.tree.map(lambda d: d[0], directions)
    )
    fitting = max(room, chunk_numbers()) // one.footprint(as_directions=True)
    groups = -(-count // max(1, min(_MOST_DIRECTIONS, fitting)))
    together = jax.vmap(one, out_axes=(None, 0))
    if groups == 1:
        return together(directions)
    stacked = in_chunks(directions, -(-count // groups))
    step = stage(together, jax.tree.map(lambda d: d[0], stacked), _MOST_SHARED_BYTES)
    values, slopes = jax.lax.map(lambda group: step(group), stacked)
    return jax.tree.map(lambda value: value[0], values), from_chunks(slopes, count)


def _braked(
    objective: Objective, z: Array, counts: Array, gradient: Array, information: Array
) -> Array:
    """Returns the information plus the criterion's brakes, whose weight is 0 at the top."""
    slopes = jax.jacfwd(lambda z: objective.criterion.brakes(objective.theta(z), counts))(z)
    if not slopes:
        return information
    variances = counts.sum() * information.diagonal()
    farness = (gradient**2 / jnp.where(variances > 0, variances, jnp.inf)).max()
    rows = jnp.concatenate(slopes)
    return information + jnp.minimum(_BRAKING * farness, 1) * einsum("oc,od->cd", rows, rows)


def evaluate(objective: Objective, trial: Trial) -> Point:
    """Returns the criterion at a trial, with its gradient, its scores and an information matrix.

    That matrix is the scores' outer product, blended with the expected information and the complete
    data's where the criterion has them.
    """
    (z, frame, slack, caution), counts, last = jax.tree.map(jnp.asarray, trial)
    guess, axes = last.carried_to(z), jnp.eye(len(z), dtype=z.dtype)
    rough = objective.takes_rough_derivatives

    def turned(matrix: Array, slopes: PyTree) -> PyTree:
        return jax.tree.map(lambda x: einsum("cd,d...->c...", matrix, x) if rough else x, slopes)

    def terms_from(z: Vector, x: Array | None) -> tuple:
        start = Guess(x, slack, len(z)) if rough else Guess(x)
        return objective.terms(z, counts, None if x is None else start)

    (terms, unknowns, _, complete), (scores, slopes, root, complete_slopes) = _along(
        terms_from,
        (z, guess),
        turned((frame.vectors * frame.scales[:, None]).T, (axes, last.slopes)),
        _MOST_NUMBERS_FROM_SCRATCH if guess is None else _MOST_NUMBERS,
    )
    value, weights = jax.value_and_grad(objective.criterion.total)(terms, counts)
    gradient, information = einsum("ct,t->c", scores, weights), outer_product(jnp, scores.T, counts)
    if root is not None:
        expected = einsum("co,do->cd", root, root)
        information = _OBSERVED_SHARE * information + (1 - _OBSERVED_SHARE) * expected
    back = frame.vectors / frame.scales[:, None]
    gradient, half, scores, slopes = turned(back, (gradient, information, scores, slopes))
    information = turned(back, half.T)
    if complete is not None:
        rows = turned(back, complete_slopes[0])
        full = einsum("co,do->cd", rows, rows)
        weight = jnp.maximum(caution, complete[1])
        information = (1 - weight) * information + weight * full
    information = _braked(objective, z, counts, gradient, information)
    return Point(value, gradient, information, scores.T, InnerSolution(z, unknowns, slopes))


@compiled
def value_at(objective: Objective, z: Vector, counts: Counts) -> Array:
    """Returns the criterion alone, with the model solved from scratch."""
    return objective.value(jnp.asarray(z), counts, None)[0]


@compiled
def forward_gradient(objective: Objective, z: Vector, counts: Counts) -> Array:
    """Returns the gradient by forward mode, with the model solved from scratch."""

    def value(z: Vector) -> Array:
        return objective.value(z, counts, None)[0]

    axes = jnp.eye(len(z), dtype=z.dtype)
    return _along(value, (jnp.asarray(z),), (axes,), _MOST_NUMBERS_FROM_SCRATCH)[1]


@compiled
def value_and_gradient(
    objective: Objective, z: Vector, counts: Counts, unknowns: AnyArray | None
) -> tuple[Array, Array, Array | None]:
    """Returns the criterion, its gradient by reverse mode, and the solver's unknowns.

    It may raise one of `NO_REVERSE_MODE`.
    """
    (value, unknowns), gradient = jax.value_and_grad(objective.value, has_aux=True)(
        jnp.asarray(z), counts, unknowns
    )
    return value, gradient, unknowns


@compiled
def scores_at(
    objective: Objective, at: InnerSolution, counts: Counts
) -> Float[Array, "terms coordinates"]:
    """Returns the scores at a point whose inner solution is known."""
    z, terms = jnp.asarray(at.coordinates), functools.partial(objective.terms_near, at, counts)
    return _along(terms, (z,), (jnp.eye(len(z), dtype=z.dtype),))[1].T


def first_of_two(value: Callable[[Vector], Array], z: Vector) -> Vector:
    """Returns the gradient, in the mode that best suits a second derivative in forward mode."""
    return (jax.jacfwd if len(z) <= _FEW_COORDINATES else jax.grad)(value)(z)


@compiled
def hessian(
    objective: Objective, at: InnerSolution, counts: Counts
) -> Float[Array, "coordinates coordinates"]:
    """Returns the Hessian at a point whose inner solution is known."""
    z = jnp.asarray(at.coordinates)

    def value(z: Vector) -> Array:
        return objective.criterion.total(objective.terms_near(at, counts, z), jnp.asarray(counts))

    gradient = functools.partial(first_of_two, value)
    return _along(gradient, (z,), (jnp.eye(len(z), dtype=z.dtype),))[1]
