"""How far each row strains the filter's settings. Up to 1, they lose nothing that matters."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxddc._estimation.criteria.hidden.scaled import Scaled, log_range
from jaxddc._estimation.criteria.hidden.statement import Hidden

Logs = Float[Array, "lanes choices points"]
Precision = Float[Array, "lanes axes"]

# A normal law of precision p, in steps of the grid, is summed with a relative error of
# 2 exp(-2 pi^2 / p). That is 5e-7 at this precision, and 5e-3 at the most slack.
_PRECISION = 1.3
# Under a transformation no finer setting can be tried, so terms are NaN only beyond this strain.
MOST_SLACK = 2.5


class Strain(NamedTuple):
    """`of_grid` grows with the square of the grid's step, and `of_tails` with a row's surprise."""

    of_grid: Float[Array, "..."]
    of_tails: Float[Array, "..."]


def precision_after(
    hidden: Hidden, earlier: Precision, before: Scaled, laws: Scaled, logs: Logs
) -> Precision:
    """The precision that the rows so far give each continuous state, in steps of the grid.

    A row adds the curvature of its log likelihood. What earlier rows gave lasts only as far as the
    law `before` this row is still that sharp. An atom of the model's own is no strain.
    """
    if not hidden.smooth:
        return earlier
    shape, found = hidden.lattice.shape, []
    before, laws, logs = jax.lax.stop_gradient((before, laws, logs))
    prior = jnp.abs(before.relative(1)[0]).reshape(-1, *shape)
    weights, logs = (x.reshape(*x.shape[:2], *shape) for x in (jnp.abs(laws.weights()), logs))
    for number, name in enumerate(hidden.smooth):
        axis = hidden.names.index(name)
        marginal = jnp.moveaxis(prior, 1 + axis, 1).reshape(len(prior), shape[axis], -1).sum(axis=2)
        peak = marginal.max(axis=1) / jnp.where(marginal.any(axis=1), marginal.sum(axis=1), 1)
        curvature = jnp.abs(jnp.diff(logs, 2, axis=2 + axis))
        ends = [(int(other == 2 + axis),) * 2 for other in range(logs.ndim)]
        curvature = jnp.pad(jnp.where(jnp.isfinite(curvature), curvature, 0), ends, "edge")
        added = (weights * curvature).reshape(len(weights), -1).sum(axis=1)
        found.append(added + jnp.minimum(earlier[:, number], 2 * math.pi * peak**2))
    return jnp.stack(found, axis=1)


def strain_of(
    hidden: Hidden, precision: Precision, logs: Logs, log_chance: Float[Array, " lanes"]
) -> Strain:
    """A row is a surprise if it is far likelier at some hidden value than under their law.

    Then weights that were lost below the range of floats may have mattered.
    """
    of_grid = precision.max(axis=1, initial=0) / _PRECISION * hidden.adapts
    best = jnp.where(jnp.isnan(logs), -jnp.inf, logs).max(axis=(1, 2))
    surprise = jax.lax.stop_gradient(best - log_chance)
    lost = jnp.isfinite(surprise) & (not hidden.keeps_tails)
    return Strain(of_grid, jnp.where(lost, surprise * MOST_SLACK / log_range(), 0))
