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
    size, dtype, no = len(coordinates), float_dtype(), np.False_

    def zeros(*shape: int) -> Any:
        return np.zeros(shape, dtype)

    scores, guess = zeros(len(objective.criterion.counts), size), objective.criterion.cold_start()
    state: Any = Point(coordinates, zeros() - np.inf, zeros(size), zeros(size, size), scores, guess)
    rest: Any = zeros() + 1, np.int32(0), no, no
    return Climb(state, Step(*(zeros(size), zeros() + np.inf, no)), *rest)  # type: ignore[arg-type]


def _evaluate(objective: Objective, coordinates: Vector, guess: Any) -> Point:
    def first_order(at: Vector) -> tuple[tuple[Array, Array], tuple[Array, Array, Any]]:
        (value, (terms, following)), gradient = jax.value_and_grad(
            objective.__call__, has_aux=True
        )(at, guess)
        return (gradient, terms), (value, gradient, following)

    (hessian, scores), (value, gradient, guess) = jax.jacfwd(first_order, has_aux=True)(coordinates)
    return Point(coordinates, value, gradient, hessian, scores, guess)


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
    by_newton = matmul(gradient, curved)
    newton = definite & (jnp.sum(by_newton**2) < jnp.abs(point.value) + objective.criterion.unit)
    basis = jnp.where(newton, curved, whitening.basis)
    direction = matmul(basis, matmul(gradient, basis)) + to_bound
    return Step(direction, jnp.sum(gradient * direction), newton)


def climb(objective: Objective, state: Climb, until: Array | int) -> Climb:
    """Takes steps until done or until `until` have been taken in all. Each is one evaluation."""
    low, high = objective.layout.box

    def advance(state: Climb) -> Climb:
        old, first = state.point, state.steps == 0
        trial = jnp.clip(old.coordinates + state.length * state.step.direction, low, high)
        new = _evaluate(objective, trial, old.guess)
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
