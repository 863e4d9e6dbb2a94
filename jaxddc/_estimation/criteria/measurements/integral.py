"""The integral of densities and a smooth factor over standard normals, within limits.

Measurements that are linear in the normals are conditioned on exactly, as in a Kalman filter. The
rest is integrated by importance sampling from the conditional law, which is shifted towards any
other sharp measurement.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxddc._estimation.criteria.measurements import normals
from jaxddc._estimation.criteria.measurements.densities import (
    Fixed,
    Guiding,
    Linear,
    Scalar,
    Weighing,
)
from jaxddc._estimation.criteria.measurements.normals import (
    Gaussian,
    Normals,
    Surprises,
    Vector,
    affine,
    log_standard,
)
from jaxddc._estimation.criteria.measurements.points import RowPoints
from jaxddc._estimation.criteria.measurements.region import Region
from jaxddc._model.composite import log_sum

# Where a measurement is not linear, four laws are drawn from: about the modes that two searches
# find, about the first with wider noise, and the shocks' own. The last two count only where the
# first have next to no density, so they guard the tails and add little noise.
_WIDENING, _PRIORITIES = (1.0, 1.0, 4.0), (1.0, 1.0, 3e-2, 1e-4)


def _surprises(densities: Sequence[Guiding], z: Vector) -> tuple[Array, Array]:
    """Returns the surprise and the noise of each measurement, at one value of the normals."""
    gaps, noises = zip(*(each.surprise(z) for each in densities), strict=True)
    return jnp.stack(gaps), jnp.stack(noises)


def _proposals(surprises: Surprises, size: int) -> Gaussian:
    """Returns the four normal laws that points are drawn from, stacked along a first axis."""
    # Far enough apart to lie on either side of a turning point that has any weight.
    start = (2.1 + jnp.arange(size) / size) / size**0.5
    modes = jax.vmap(functools.partial(normals.most_likely, surprises))(jnp.stack([start, -start]))
    laws = jax.vmap(lambda mode, widening: normals.conditioned(surprises, mode, widening)[0])(
        modes[np.array([0, 1, 0])], jnp.array(_WIDENING)
    )
    return jax.tree.map(
        lambda x, own: jnp.concatenate([x, own[None]]), laws, Gaussian.standard(size)
    )


def weighs_points(density: Weighing) -> bool:
    """Returns whether a density must be evaluated at each point, having no closed form."""
    return not isinstance(density, Fixed | Linear)


@dataclasses.dataclass(frozen=True)
class Integral:
    """The integral of exp(`constant` + `log_factor`) times the `densities`, over the `region`."""

    region: Region
    densities: list[Weighing]
    log_factor: Callable[[Normals], Scalar]
    constant: Scalar

    def logs(self, points: RowPoints) -> Float[Array, " sets"]:
        """Returns the log of the integral, as each independent set of the points estimates it."""
        size, zero = self.region.size, jnp.zeros(self.region.size)
        fixed = (each.log_density(zero) for each in self.densities if isinstance(each, Fixed))
        total = sum(fixed, self.constant)
        if not size:
            return (total + self.log_factor(zero))[None]
        given = Gaussian.standard(size)
        if linear := [each for each in self.densities if isinstance(each, Linear)]:
            given, density = normals.conditioned(functools.partial(_surprises, linear), zero)
            total += density + sum(each.rest(zero) for each in linear)
        others = list(filter(weighs_points, self.densities))

        def weighted(law: Gaussian) -> tuple[Array, Array]:
            """Returns points in the standard normals that generate `law`, and their log terms."""
            shift, axes, coordinates, log_weights = self.region.draws(law, points)
            mean, root = law.moved(shift, axes)[:2]

            def at(*point: Scalar) -> Scalar:
                z = affine(mean, root, point)
                return sum((each.log_density(z) for each in others), self.log_factor(z))

            drawn = shift[:, None] + normals.times(axes, coordinates)
            return drawn, jax.vmap(at)(*coordinates) + log_weights

        if not (guides := [each for each in others if isinstance(each, Guiding)]):
            return total + points.log_sums(weighted(given)[1])
        laws = _proposals(lambda u: _surprises(guides, given.at(u)), size)
        priorities = jnp.log(jnp.array(_PRIORITIES))[:, None]

        def from_proposal(law: Gaussian) -> Array:
            """Returns one proposal's part, with its points weighted by the mixture of all four."""
            drawn, logs = weighted(given.of(law))
            u = law.at(drawn)
            mixed = log_sum(priorities + jax.vmap(lambda each: each.log_density(u))(laws))
            return points.log_sums(logs + log_standard(u) - mixed)

        return total + log_sum(priorities + jax.vmap(from_proposal)(laws))
