"""The place of a maximum as a differentiable function of all that its surface closes over.

Each coordinate keeps to one equation: a slope of zero, the equality of the two sides of a kink, or
the threshold of a jump. The implicit function theorem does the rest, to any order.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxddc._jax.operations.roots import Place, as_root, with_slopes
from jaxddc._jax.trees import select
from jaxddc._numerics.maximise.surface import Peak, PeakKind, Surface, offsets

PeakKinds = tuple[Array, ...]


def _equations(surface: Surface, kinds: PeakKinds, place: Place) -> Place:
    """Returns, for each coordinate, the quantity that is zero at a maximum of its kind."""
    count, steps = len(place), offsets(kinds)
    # The first point is on one side of every kink, and each of the others across one of them.
    signs = jnp.asarray(1 - 2 * np.eye(count + 1)[1:], float)
    points = tuple(x + step * sign for x, step, sign in zip(place, steps, signs, strict=True))
    values, slopes = jax.vmap(lambda at: with_slopes(surface.value, at))(points)

    def parting(axis: int) -> tuple[Array, Array]:
        """What is zero along this coordinate's kink or jump, and its slopes."""
        kink = values[0] - values[axis + 1], slopes[0] - slopes[axis + 1]
        if not surface.jumps:
            return kink
        margin = surface.threshold(*(tuple(x[own] for x in points) for own in (0, axis + 1)))
        return select(kinds[axis] > PeakKind.KINK, with_slopes(margin, place), kink)

    partings, level = list(map(parting, range(count))), list(slopes[0])
    if count == 2:
        # The first coordinate moves along any ridge that the second keeps to.
        across, along = partings[1][1]
        level[0] -= jnp.where(kinds[1] >= PeakKind.KINK, level[1] * across / along, 0)
    return tuple(
        jnp.where(kind == PeakKind.FIXED, x, jnp.where(kind == PeakKind.SMOOTH, own, gap))
        for kind, x, own, (gap, _) in zip(kinds, place, level, partings, strict=True)
    )


def following(surface: Surface, peak: Peak) -> Place:
    """Returns the peak's place, with its derivatives in all that the surface closes over."""
    constants = list(surface.program.constants.values())
    bare, count = surface.given([None] * len(constants)), surface.dimensions

    def equations(place: Place, given: Sequence[Array]) -> Place:
        return _equations(bare.given(given[count:]), tuple(given[:count]), place)

    return peak.settled(as_root(equations, peak.place, [*peak.kinds, *constants]))
