"""A known root of one or two equations, as a differentiable function of their other arguments.

If F(x, a) = 0, the implicit function theorem gives

    dx = -(dF/dx)^-1 (dF/da) da.

It is a primitive, as a `custom_jvp` in a loop would lose its rule before the second derivative.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.interpreters import ad
from jaxtyping import Array

from jaxddc._jax.nan_safe import shielded
from jaxddc._jax.operations.defining import batch_first, batch_size, define
from jaxddc._jax.trees import is_float_array

T = TypeVar("T")

# The coordinates are kept apart, since XLA is slow to stack and unstack them at every point.
Place = tuple[Array, ...]
# Entry by entry in the place, which may be a batch. It closes over no traced value.
RootEquations = Callable[[Place, Sequence[Array]], Place]


def as_root(equations: RootEquations, place: Place, given: Sequence[Array]) -> Place:
    """Returns `place`, with the derivatives in `given` that it has as a root of the equations."""
    return tuple(_root.bind(*place, *given, equations=equations, count=len(place)))


def with_slopes(function: Callable[[Place], T], place: Place) -> tuple[T, T]:
    """Returns a function's value, and its slope in each coordinate along a new first axis.

    The slopes are taken as one batch, since each further copy of a function would be compiled anew.
    """

    def along(direction: Array) -> tuple[T, T]:
        steps = (jnp.full_like(x, step) for x, step in zip(place, direction, strict=True))
        return jax.jvp(function, (place,), (tuple(steps),))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(place)))


def _inverse(rows: Place) -> list[list[Array]]:
    """Returns the inverse of a matrix of one or two rows, entry by entry."""
    if len(rows) == 1:
        return [[1 / rows[0][0]]]
    (a, b), (c, d) = rows
    determinant = a * d - b * c
    return [[d / determinant, -b / determinant], [-c / determinant, a / determinant]]


def _derivative(
    inputs: Sequence[Array], tangents: Sequence[Any], equations: RootEquations, count: int
) -> tuple[Place, list[Array]]:
    """Returns the root, and its change by the implicit function theorem."""
    given = inputs[count:]
    place = as_root(equations, tuple(inputs[:count]), given)
    moving = {
        number: tangent
        for number, tangent in enumerate(tangents[count:])
        if is_float_array(given[number]) and not isinstance(tangent, ad.Zero)
    }

    def with_changed(changed: dict[int, Array]) -> Place:
        return shielded(lambda: equations(place, [changed.get(i, x) for i, x in enumerate(given)]))

    changes = jax.jvp(with_changed, ({i: given[i] for i in moving},), (moving,))[1]
    inverse = shielded(lambda: _inverse(with_slopes(lambda at: equations(at, given), place)[1]))
    return place, [-sum(map(jnp.multiply, row, changes), jnp.zeros(())) for row in inverse]


def _batch(
    inputs: Sequence[Array], axes: Sequence[int | None], equations: RootEquations, count: int
) -> tuple[Place, list[int]]:
    """Returns a batch of roots, as one root of the batched equations."""
    place = tuple(batch_first(inputs[:count], axes[:count], batch_size(inputs, axes)))
    of_given = list(axes[count:])

    def batched(place: Place, given: Sequence[Array]) -> Place:
        return jax.vmap(equations, (0, of_given))(place, list(given))

    return as_root(batched, place, inputs[count:]), [0] * count


def _first(*inputs: T, equations: RootEquations, count: int) -> list[T]:
    return list(inputs[:count])


_root = define("root", _first, derivative=_derivative, batch=_batch)
_root.def_abstract_eval(_first)
