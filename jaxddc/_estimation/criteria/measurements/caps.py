"""Reading a cap or a floor off the trace of a function, as in `minimum(wage, top_code)`.

Such a function is a smooth one, clipped between two levels. Each of the three stretches can then be
integrated on its own, with no kink and no flat part to mislead the points.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxddc._estimation.criteria.measurements.normals import Normals, Vector, scattered
from jaxddc._jax import programs
from jaxddc._jax.analyses.clipping import Clip, clipped
from jaxddc._jax.nan_safe import shielded
from jaxddc._jax.programs import Variable
from jaxddc._jax.trees import epsilon

Scalar = Float[Array, ""]


class Caps(NamedTuple):
    """The function is `free`, except beyond `thresholds` of that, where it takes the `levels`.

    The first of each pair is for a floor and the second for a cap, if that `exists`.
    """

    free: Callable[[Normals], Scalar]
    thresholds: Float[Array, " 2"]
    levels: Float[Array, " 2"]
    exists: Bool[Array, " 2"]


def caps_of(function: Callable[[Vector], Scalar], size: int) -> Caps | None:
    """Returns the floor and the cap of a function of `size` normals, or None if it has no such
    form.
    """
    if (found := clipped(programs.trace(function, jnp.zeros(size)))) is None:
        return None
    removed = {result: clip.within for result, clip in found.clips.items()}
    probe = scattered(1, size)[0]

    def evaluate(z: Normals, replaced: dict[Variable, Any]) -> Scalar:
        return shielded(lambda: found.evaluate(jnp.asarray(z), replaced))

    def of_clip(result: Variable, clip: Clip) -> Float[Array, " 3"]:
        """Returns the free function at the clip's threshold, the level beyond, and a test value.

        That last is the function at the probe with this clip alone, which tells a cap from a floor.
        """
        others = {other: within for other, within in removed.items() if other is not result}
        variants = removed | {clip.compared: clip.threshold}, {result: clip.beyond}, others
        return jnp.stack([evaluate(probe, replaced) for replaced in variants])

    free = evaluate(probe, removed)
    thresholds, levels, alone = jnp.stack([of_clip(*each) for each in found.clips.items()], axis=1)
    rounding = 64 * epsilon() * jnp.abs(free)
    is_cap = (jnp.abs(alone - free) <= rounding) == (free < thresholds)
    # A clip in another choice's entry changes nothing.
    applies = jnp.isfinite(thresholds) & (jnp.abs(thresholds - free) > rounding)
    sides = jnp.stack([applies & ~is_cap, applies & is_cap])
    inward = jax.lax.stop_gradient(jnp.stack([thresholds, -thresholds]))
    tightest, exists = jnp.where(sides, inward, -jnp.inf).argmax(axis=1), sides.any(axis=1)
    thresholds, levels = (jnp.where(exists, x[tightest], free) for x in (thresholds, levels))
    return Caps(lambda z: evaluate(z, removed), thresholds, levels, exists)
