"""The place of a maximum as a differentiable function of all that its surface closes over.

Each coordinate keeps to one equation: a slope of zero, the equality of the two sides of a kink, or
the threshold of a jump. The implicit function theorem does the rest, to any order.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxddc._support.peaks.surface import (
    Kind,
    Peak,
    Place,
    Surface,
    moved,
    offsets,
    slope,
)
from jaxddc._support.shielding import shielded
from jaxddc._support.trees import is_float_array

Kinds = tuple[Array, ...]


def _equations(surface: Surface, kinds: Kinds, place: Place) -> Place:
    steps = offsets(kinds)

    def beside(place: Place) -> Place:
        return tuple(map(jnp.add, place, steps))

    def parting(axis: int, place: Place) -> Array:
        """Zero along this coordinate's kink or jump."""
        near = beside(place)
        far = moved(near, axis, -2 * steps[axis])
        gap = surface.value(near) - surface.value(far)
        if not surface.jumps:
            return gap
        return jnp.where(kinds[axis] > Kind.KINK, surface.threshold(near, far)(place), gap)

    slopes = [slope(surface.value, beside(place), axis)[1] for axis in range(len(place))]
    if len(place) == 2:
        # The first coordinate moves along any ridge that the second keeps to.
        across, along = (slope(lambda at: parting(1, at), place, axis)[1] for axis in (0, 1))
        slopes[0] -= jnp.where(kinds[1] >= Kind.KINK, slopes[1] * across / along, 0)
    return tuple(
        jnp.where(kind == Kind.FIXED, x, jnp.where(kind == Kind.SMOOTH, own, parting(axis, place)))
        for axis, (kind, x, own) in enumerate(zip(kinds, place, slopes, strict=True))
    )


def _inverse(surface: Surface, kinds: Kinds, place: Place) -> list[list[Array]]:
    """Of the equations' Jacobian."""
    columns = [
        slope(lambda at: _equations(surface, kinds, at), place, axis)[1]
        for axis in range(len(place))
    ]
    if len(place) == 1:
        return [[1 / columns[0][0]]]
    (a, c), (b, d) = columns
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
