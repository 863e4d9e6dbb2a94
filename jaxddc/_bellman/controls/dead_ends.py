"""Handling values of -inf, at states with no open choice, which no spline can pass through.

Such a value is harmless on a bound, as at zero wealth, and at a discrete state that is never
reached. Anywhere else it is a fault of the model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxddc._approximation.axes import IndicatorAxis, Space
from jaxddc._bellman.faults import Faults
from jaxddc._errors import Status, code_unless


class FiniteValues(NamedTuple):
    """Finite `values` on the design, with zero where the state is not `alive`.

    `holes` are points with no open choice that share their discrete states with points that have
    one. They are a fault, since a spline would have to pass through them.
    """

    values: Float[Array, " design"]
    alive: Bool[Array, " design"]
    holes: Bool[Array, " design"]

    def faults(self) -> Faults:
        return {"the states' bounds": code_unless(~self.holes, Status.NO_OPEN_CHOICE)[None]}


def _extrapolated_to_ends(values: Array, alive: Array) -> tuple[Array, Array]:
    """Returns the values and their flags, with a dead point at either end of axis 0 filled in.

    The parabola through the three nearest values is continued to the bound.
    """
    place = jax.lax.broadcasted_iota(int, values.shape, 0)
    ends = {0: (1, 2, 3), len(values) - 1: (-2, -3, -4)}
    filled, living = values, alive
    for end, (near, middle, far) in ends.items():
        wanted = (place == end) & ~alive & (alive[near] & alive[middle] & alive[far])[None]
        continued = 3 * (values[near] - values[middle]) + values[far]
        filled, living = jnp.where(wanted, continued[None], filled), living | wanted
    return filled, living


def dead_states(space: Space, alive: Bool[Array, " design"]) -> Bool[Array, " discrete"]:
    """Returns the combinations of the discrete states that have no open choice anywhere."""
    smooth = [place for place, axis in enumerate(space.axes) if not isinstance(axis, IndicatorAxis)]
    return ~alive.reshape([axis.count for axis in space.axes]).any(axis=smooth).ravel()


def made_finite(space: Space, values: Float[Array, " design"]) -> FiniteValues:
    """Replaces values of -inf by finite ones, and says where that leaves a fault."""
    alive = jnp.isfinite(values).reshape([axis.count for axis in space.axes])
    values, smooth = jnp.where(alive, values.reshape(alive.shape), 0), []
    for place, axis in enumerate(space.axes):
        smooth += [] if isinstance(axis, IndicatorAxis) else [place]
        if place in smooth and len(axis.names) == 1 and axis.count > 4:
            along = _extrapolated_to_ends(
                jnp.moveaxis(values, place, 0), jnp.moveaxis(alive, place, 0)
            )
            values, alive = (jnp.moveaxis(x, 0, place) for x in along)
    somewhere = alive.any(axis=smooth, keepdims=True)
    return FiniteValues(values.ravel(), alive.ravel(), (somewhere & ~alive).ravel())
