"""A known root of one or two equations, as a differentiable function of their other arguments.

It is a primitive, as a `custom_jvp` in a loop would lose its rule before the second derivative.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxddc._jax.nan_safe import shielded
from jaxddc._jax.trees import is_float_array
from jaxddc._numerics.maximise.surface import Place

T = TypeVar("T")

# Entry by entry in the place, which may be a batch. It closes over no traced value.
Equations = Callable[[Place, Sequence[Array]], Place]


def as_root(equations: Equations, place: Place, given: Sequence[Array]) -> Place:
    return tuple(_root.bind(*place, *given, equations=equations, count=len(place)))


def with_slopes(function: Callable[[Place], T], place: Place) -> tuple[T, T]:
    """The slopes gain a first axis. Each further copy of a function would be compiled anew."""

    def along(direction: Array) -> tuple[T, T]:
        steps = (jnp.full_like(x, step) for x, step in zip(place, direction, strict=True))
        return jax.jvp(function, (place,), (tuple(steps),))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(place)))


def _inverse(rows: Place) -> list[list[Array]]:
    if len(rows) == 1:
        return [[1 / rows[0][0]]]
    (a, b), (c, d) = rows
    determinant = a * d - b * c
    return [[d / determinant, -b / determinant], [-c / determinant, a / determinant]]


def _derivative(
    inputs: Sequence[Array], tangents: Sequence[Any], equations: Equations, count: int
) -> tuple[Place, list[Array]]:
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
    inputs: Sequence[Array], axes: Sequence[int | None], equations: Equations, count: int
) -> tuple[Place, list[int]]:
    size = next(x.shape[axis] for x, axis in zip(inputs, axes, strict=True) if axis is not None)
    place = tuple(
        jnp.broadcast_to(x, (size, *jnp.shape(x))) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(inputs[:count], axes, strict=False)
    )
    of_given = list(axes[count:])

    def batched(place: Place, given: Sequence[Array]) -> Place:
        return jax.vmap(equations, (0, of_given))(place, list(given))

    return as_root(batched, place, inputs[count:]), [0] * count


def _first(*inputs: T, equations: Equations, count: int) -> list[T]:
    return list(inputs[:count])


_root = Primitive("root")
_root.multiple_results = True
_root.def_impl(_first)
_root.def_abstract_eval(_first)
mlir.register_lowering(_root, mlir.lower_fun(_first, multiple_results=True))
ad.primitive_jvps[_root] = _derivative
batching.primitive_batchers[_root] = _batch
