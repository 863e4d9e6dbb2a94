"""The place of a maximum as a differentiable function of all that its surface closes over.

Each coordinate keeps to one equation: a slope of zero, the equality of the two sides of a kink, or
the threshold of a jump. The implicit function theorem does the rest, to any order.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxddc._support.peaks.surface import (
    Kind,
    Peak,
    Place,
    Surface,
    offsets,
)
from jaxddc._support.shielding import shielded
from jaxddc._support.trees import is_float_array, select

T = TypeVar("T")

Kinds = tuple[Array, ...]


def _with_slopes(function: Callable[[Place], T], place: Place) -> tuple[T, T]:
    """The slopes gain a first axis. Each further copy of a function would be compiled anew."""
    directions = tuple(jnp.eye(len(place)))
    return jax.vmap(lambda own: jax.jvp(function, (place,), (own,)), out_axes=(None, 0))(directions)


def _equations(surface: Surface, kinds: Kinds, place: Place) -> Place:
    count, steps = len(place), offsets(kinds)
    # The first point is on one side of every kink, and each of the others across one of them.
    signs = jnp.asarray(1 - 2 * np.eye(count + 1)[1:], float)
    points = tuple(x + step * sign for x, step, sign in zip(place, steps, signs, strict=True))
    values, slopes = jax.vmap(lambda at: _with_slopes(surface.value, at))(points)

    def parting(axis: int) -> tuple[Array, Array]:
        """What is zero along this coordinate's kink or jump, and its slopes."""
        kink = values[0] - values[axis + 1], slopes[0] - slopes[axis + 1]
        if not surface.jumps:
            return kink
        margin = surface.threshold(*(tuple(x[own] for x in points) for own in (0, axis + 1)))
        return select(kinds[axis] > Kind.KINK, _with_slopes(margin, place), kink)

    partings, level = list(map(parting, range(count))), list(slopes[0])
    if count == 2:
        # The first coordinate moves along any ridge that the second keeps to.
        across, along = partings[1][1]
        level[0] -= jnp.where(kinds[1] >= Kind.KINK, level[1] * across / along, 0)
    return tuple(
        jnp.where(kind == Kind.FIXED, x, jnp.where(kind == Kind.SMOOTH, own, gap))
        for kind, x, own, (gap, _) in zip(kinds, place, level, partings, strict=True)
    )


def _inverse(surface: Surface, kinds: Kinds, place: Place) -> list[list[Array]]:
    """Of the equations' Jacobian."""
    rows = _with_slopes(lambda at: _equations(surface, kinds, at), place)[1]
    if len(place) == 1:
        return [[1 / rows[0][0]]]
    (a, b), (c, d) = rows
    determinant = a * d - b * c
    return [[d / determinant, -b / determinant], [-c / determinant, a / determinant]]


def following(surface: Surface, peak: Peak) -> Place:
    @jax.custom_jvp
    def follow(place: Place, kinds: Kinds, constants: list[Array]) -> Place:
        return place

    def derivative(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Place, Place]:
        (_, kinds, constants), place = primals, follow(*primals)
        moving = {
            number: tangent
            for number, tangent in enumerate(tangents[2])
            if is_float_array(constants[number]) and not isinstance(tangent, SymbolicZero)
        }

        def equations(changed: dict[int, Array]) -> Place:
            own = surface.given([changed.get(i, x) for i, x in enumerate(constants)])
            return shielded(lambda: _equations(own, kinds, place))

        changes = jax.jvp(equations, ({i: constants[i] for i in moving},), (moving,))[1]
        inverse = shielded(lambda: _inverse(surface.given(constants), kinds, place))
        return place, tuple(-sum(map(jnp.multiply, row, changes), jnp.zeros(())) for row in inverse)

    follow.defjvp(derivative, symbolic_zeros=True)
    place = follow(peak.place, peak.kinds, list(surface.program.constants.values()))
    return peak.settled(place)
