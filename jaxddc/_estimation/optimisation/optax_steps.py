"""Running any optax optimiser on a criterion.

optax knows no bounds, so it moves unbounded numbers. An exponential maps them to a half-line, and a
logistic function to an interval.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._estimation.optimisation.coordinates import AnyArray, Vector
from jaxddc._estimation.optimisation.objective import Counts, Objective
from jaxddc._jax.trees import epsilon, select


@runtime_checkable
class Optimizer(Protocol):
    """An optax optimiser."""

    @property
    def init(self) -> Callable: ...

    @property
    def update(self) -> Callable: ...


class Descent(NamedTuple):
    """The state of a run of optax.

    Attributes:
        free: The unbounded numbers to try next.
        accepted: The last such numbers at which the criterion was finite.
        coordinates: The coordinates that those map to.
        value: The criterion there.
        slope: The length of its gradient.
        optimizer_state: optax's own state.
        guess: The solver's unknowns, which start the next solve.
        steps: The steps so far.
        done: Whether no further step would change anything.
    """

    free: Vector
    accepted: Vector
    coordinates: Vector
    value: Float[Array, ""]
    slope: Float[Array, ""]
    optimizer_state: PyTree
    guess: AnyArray | None
    steps: Int[Array, ""]
    done: Bool[Array, ""]


def _edges(objective: Objective) -> tuple[np.ndarray, ...]:
    """Returns whether each coordinate is bounded below and above, and the bounds, or 0 for none."""
    low, high = objective.box
    below, above = np.isfinite(low), np.isfinite(high)
    return below, above, np.where(below, low, 0), np.where(above, high, 0)


def _to_box(objective: Objective, free: Vector) -> Vector:
    """Returns the coordinates that unbounded numbers map to."""
    below, above, low, high = _edges(objective)
    distance = jnp.exp(jnp.where(below ^ above, free, 0))
    one_sided = jnp.where(below, low + distance, jnp.where(above, high - distance, free))
    return jnp.where(below & above, low + (high - low) * jax.nn.sigmoid(free), one_sided)


def _from_box(objective: Objective, coordinates: Vector) -> Vector:
    """Returns the unbounded numbers that map to these coordinates, or to just within a bound."""
    below, above, low, high = _edges(objective)
    from_low = jnp.log(jnp.maximum(coordinates - low, 1e-6))
    from_high = jnp.log(jnp.maximum(high - coordinates, 1e-6))
    one_sided = jnp.where(below, from_low, jnp.where(above, from_high, coordinates))
    return jnp.where(below & above, from_low - from_high, one_sided)


def begin(objective: Objective, optimizer: Optimizer, coordinates: Vector) -> Descent:
    """Returns the state before the first step."""
    free, guess = _from_box(objective, coordinates), objective.cold(coordinates).unknowns
    state = Descent(
        free,
        free,
        coordinates,
        jnp.full((), -jnp.inf),
        jnp.full((), jnp.inf),
        optimizer.init(free),
        guess,
        jnp.int32(0),
        jnp.bool_(False),
    )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)


def descend(
    objective: Objective,
    counts: Counts,
    optimizer: Optimizer,
    state: Descent,
    until: AnyArray | int,
) -> Descent:
    """Minimises minus the mean of the criterion, up to the step `until`.

    A step to where the criterion fails is halved.
    """
    import optax

    update = optax.with_extra_args_support(optimizer).update
    scale = counts.sum()

    def advance(state: Descent) -> Descent:
        def loss(free: Vector) -> tuple[Array, tuple[Vector, Array | None]]:
            coordinates = _to_box(objective, free)
            value, guess = objective.value(coordinates, counts, state.guess)
            return jnp.where(jnp.isfinite(value), -value / scale, jnp.inf), (coordinates, guess)

        (value, (coordinates, guess)), gradient = jax.value_and_grad(loss, has_aux=True)(state.free)
        change, optimizer_state = update(
            gradient,
            state.optimizer_state,
            state.free,
            value=value,
            grad=gradient,
            value_fn=lambda x: loss(x)[0],
        )
        steps, flat = state.steps + 1, jnp.abs(gradient).max() <= epsilon() ** 0.6
        forward = Descent(
            state.free + change,
            state.free,
            coordinates,
            -value * scale,
            jnp.linalg.norm(gradient) * scale,
            optimizer_state,
            guess,
            steps,
            flat | (change == 0).all() & (steps > 1),
        )
        back = state._replace(
            free=(state.free + state.accepted) / 2, steps=steps, done=state.steps == 0
        )
        return select(jnp.isfinite(value + change.sum()), forward, back)

    return jax.lax.while_loop(lambda state: ~state.done & (state.steps < until), advance, state)
