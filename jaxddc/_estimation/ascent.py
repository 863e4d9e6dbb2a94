"""The default optimiser: BHHH far from the maximum and Newton near it, within a box."""

from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._estimation.curvature import hessian_basis, outer_product, whiten
from jaxddc._estimation.parameters import Layout
from jaxddc._support.linalg import matmul
from jaxddc._support.trees import epsilon, float_dtype, select

Vector = Float[Array, " coordinates"]

# Up to this many, forward mode twice is cheaper to compile and to run than forward over reverse.
_FEW_COORDINATES = 3


class Criterion(Protocol):
    """Something to maximise that is made of terms, whose scores give the BHHH matrix."""

    @property
    def counts(self) -> Float[Array, " terms"]: ...

    @property
    def unit(self) -> Any:
        """A change of the total that is just noticeable, statistically."""

    def cold_start(self) -> Any:
        """The first guess for the inner solve."""

    def terms(self, theta: PyTree, guess: Any) -> tuple[Float[Array, " terms"], Any]:
        """The terms, and the guess for the next inner solve."""

    def total(self, terms: Array) -> Float[Array, ""]: ...


class Objective(eqx.Module):
    """A criterion in the optimiser's coordinates, of which only the `movable` ones may change."""

    criterion: Criterion
    layout: Layout
    base: PyTree
    movable: Bool[Array, " coordinates"]

    def __call__(self, coordinates: Vector, guess: Any) -> tuple[Array, tuple[Array, Any]]:
        terms, guess = self.criterion.terms(self.layout.theta(coordinates, self.base), guess)
        return self.criterion.total(terms), (terms, guess)


class Point(NamedTuple):
    coordinates: Vector
    value: Float[Array, ""]
    gradient: Vector
    hessian: Float[Array, "coordinates coordinates"]
    scores: Float[Array, "terms coordinates"]
    guess: Any
    guess_slopes: Any


class Step(NamedTuple):
    """A direction. `gain` is twice the rise that it predicts: a squared distance in errors."""

    direction: Vector
    gain: Float[Array, ""]
    newton: Bool[Array, ""]


class Climb(NamedTuple):
    point: Point
    step: Step
    length: Float[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    done: Bool[Array, ""]

    @property
    def value(self) -> Array:
        return self.point.value


def begin(objective: Objective, coordinates: Any) -> Climb:
    """A state whose first step evaluates the start. It is NumPy, so it compiles nothing."""
    size, guess = len(coordinates), objective.criterion.cold_start()
    no: Any = np.False_
    none: Any = np.int32(0)

    def full(value: float, *shape: int) -> Any:
        return np.full(shape, value, float_dtype())

    scores = full(0, len(objective.criterion.counts), size)
    slopes = None if guess is None else full(0, *guess.shape, size)
    point = Point(
        coordinates, full(-np.inf), full(0, size), full(0, size, size), scores, guess, slopes
    )
    return Climb(point, Step(full(0, size), full(np.inf), no), full(1), none, no, no)


def _evaluate(objective: Objective, coordinates: Vector, guess: Any) -> Point:
    def values(at: Vector) -> tuple[Array, tuple[Array, Array, Any]]:
        value, (terms, following) = objective(at, guess)
        return value, (value, terms, following)

    def first_order(at: Vector) -> tuple[tuple[Array, Array, Any], tuple[Array, Array, Any]]:
        inner = jax.jacfwd if len(at) <= _FEW_COORDINATES else jax.grad
        gradient, (value, terms, following) = inner(values, has_aux=True)(at)
        return (gradient, terms, following), (value, gradient, following)

    slopes, (value, gradient, following) = jax.jacfwd(first_order, has_aux=True)(coordinates)
    hessian, scores, guess_slopes = slopes
    return Point(coordinates, value, gradient, hessian, scores, following, guess_slopes)


def _choose_step(objective: Objective, point: Point) -> Step:
    counts, (low, high) = objective.criterion.counts, objective.layout.box
    z, gradient = point.coordinates, point.gradient
    information = outer_product(jnp, point.scores, counts)
    # A coordinate that is about to hit its bound goes there alone, lest it jam the others.
    variances = jnp.diagonal(information)
    alone = gradient / jnp.where(variances > 0, variances, 1)
    blocked = ((gradient < 0) & (z + alone / 4 <= low)) | ((gradient > 0) & (z + alone / 4 >= high))
    to_bound = jnp.where(blocked & objective.movable, jnp.where(gradient < 0, low, high) - z, 0)

    whitening = whiten(jnp, information, objective.movable & ~blocked, z, counts.sum())
    curved, definite = hessian_basis(jnp, point.hessian, whitening)
    newton_gain, bhhh_gain = (jnp.sum(matmul(gradient, b) ** 2) for b in (curved, whitening.basis))
    # Near the top, or wherever the Hessian asks for the shorter step.
    newton = definite & (newton_gain < jnp.maximum(objective.criterion.unit, 1.5 * bhhh_gain))
    basis = jnp.where(newton, curved, whitening.basis)
    direction = matmul(basis, matmul(gradient, basis)) + to_bound
    return Step(direction, jnp.sum(gradient * direction), newton)


def climb(objective: Objective, state: Climb, until: Array | int) -> Climb:
    """Takes steps until done or until `until` have been taken in all. Each is one evaluation."""
    low, high = objective.layout.box

    def advance(state: Climb) -> Climb:
        old, first = state.point, state.steps == 0
        trial = jnp.clip(old.coordinates + state.length * state.step.direction, low, high)
        # The inner solution, carried along its derivative, is a Newton step ahead.
        guess = jax.tree.map(
            lambda at, slopes: at + matmul(slopes, trial - old.coordinates),
            old.guess,
            old.guess_slopes,
        )
        new = _evaluate(objective, trial, guess)
        size = jnp.abs(new.value) + objective.criterion.unit
        rise, promised = new.value - old.value, jnp.sum(old.gradient * (trial - old.coordinates))
        usable = jnp.isfinite(new.value + new.gradient.sum() + new.hessian.sum())
        accepted = usable & (rise >= 1e-4 * jnp.maximum(promised, 0) - epsilon() ** 0.8 * size)

        proposal = _choose_step(objective, new)
        # BHHH can be timid far away: while the rise is nearly linear, its steps keep growing.
        bolder = ~first & ~proposal.newton & ~state.step.newton & (rise > 0.75 * promised)
        shorter = jnp.where(usable, jnp.clip(0.5 * promised / (promised - rise), 0.1, 0.5), 0.25)
        length = jnp.where(
            accepted,
            jnp.where(bolder, 3 * state.length, 1),
            state.length * jnp.nan_to_num(shorter, nan=0.25),
        )
        point, step = select(accepted, (new, proposal), (old, state.step))

        at_rounding = (step.gain <= epsilon() ** 0.6 * size) & (step.gain > state.step.gain / 2)
        stuck = (length < 1e-12) | (first & ~usable)
        converged = accepted & ((step.gain <= epsilon() * size) | at_rounding)
        converged |= stuck & (step.gain <= 1e-4 * objective.criterion.unit)
        return Climb(point, step, length, state.steps + 1, converged, converged | stuck)

    return jax.lax.while_loop(lambda state: ~state.done & (state.steps < until), advance, state)
