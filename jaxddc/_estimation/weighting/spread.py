"""The covariance of the moments, to weigh them by.

Weights that are estimated from the same few people as the moments bias the estimates (Altonji and
Segal, 1996), and make Hansen's test reject too often. So the model lives their lives again.
"""

import math
from operator import attrgetter

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxddc._dynamics.simulation import simulate_arrays
from jaxddc._estimation.criteria.moments import Distance, surprises
from jaxddc._estimation.data.missing import complete
from jaxddc._estimation.data.moments import Moments, Statistic, of_row
from jaxddc._estimation.data.rows import Columns
from jaxddc._solution.solution import Solution
from jaxddc._solution.solve import solve
from jaxddc._support.padding import capacity, pad
from jaxddc._support.trees import compiled, epsilon

Deviations = Float[np.ndarray, "panels individuals moments"]
"""Scaled so that the mean over panels of each one's outer product is the gaps' covariance."""

# The moments' skewness bounds the bias that their own variances cause, in standard errors.
_HARMLESS_SKEW = 0.25
# A variance rests on at least this many individuals, and a covariance matrix on this many a moment.
_ENOUGH_FOR_VARIANCE, _ENOUGH_FOR_MATRIX = 20, 100
_FEWEST_PANELS, _MOST_NUMBERS, _AGENTS_AT_ONCE = 20, 2**24, 2048
# Far from the seeds that users simulate their data with.
_SEED = 1_618_033_988


def load(moments: Moments) -> float:
    """The number of moments over the number of individuals, where each period has its own."""
    return float(((moments.shares**2).sum(axis=0)[:, None] * (moments.variances > 0)).sum())


def shortage(moments: Moments, whole_matrix: bool) -> float:
    """How many times the panel's size the weights need. Up to 1, the panel alone will do."""
    used = moments.variances > 0
    standard = moments.parts(moments.means[None])[:, used] / np.sqrt(moments.variances[used])
    return max(
        float(np.linalg.norm((standard**3).sum(axis=0))) / _HARMLESS_SKEW,
        float((standard**4).sum(axis=0).max()) * _ENOUGH_FOR_VARIANCE,
        load(moments) * _ENOUGH_FOR_MATRIX * whole_matrix,
    )


def _from_panel(distance: Distance, moments: Moments, theta: PyTree) -> Deviations:
    parts = surprises(distance, moments, theta)
    parts -= moments.shares[:, :, None] * parts.sum(axis=0, keepdims=True)
    # What the first states fix, such as their own mean, has no sampling error left.
    left = (parts**2).sum(axis=0) > epsilon() ** 0.5 * moments.variances
    return (parts * (left & (moments.variances > 0))[None]).reshape(1, len(parts), -1)


@compiled
def _solution(distance: Distance, theta: PyTree) -> Solution:
    (model, scheme, solver), targets = (
        attrgetter("model", "scheme", "solver")(distance.agents),
        distance.targets,
    )
    rows = targets.blocks and {
        name: targets.initial[name][targets.blocks.cells[:, 0]] for name in model.covariates
    }
    return solve(model, theta, scheme, solver, covariates=rows, types=distance.types)


@compiled
def _lives(
    solution: Solution, statistic: Statistic, key: PRNGKeyArray, initial: Columns, periods: int
) -> tuple[Float[Array, "agents periods entries"], Array]:
    paths = simulate_arrays(solution, key, initial, periods)
    return jax.vmap(jax.vmap(lambda row: of_row(statistic, row)))(paths), paths["choice"]


def _like_the_data(
    moments: Moments, values: np.ndarray, choices: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """With measurements missing as often. A life that failed is the observed one."""
    alive = (choices >= 0)[:, :, None]
    if not moments.model.measurements:
        return np.where(alive & np.isfinite(values), values, moments.values)
    rates = moments.completed.rates
    chances = rates[choices.clip(0, len(rates) - 1), np.arange(choices.shape[1])[None]]
    missing = random.random((*choices.shape, 1)) >= chances
    found = complete(
        np.where(alive, values, moments.values), missing, choices.clip(0), moments.shares
    )
    usable = found.known & moments.completed.known
    filled = np.where(np.isnan(values) & ~missing, moments.completed.fill, found.values)
    return np.where(usable, filled, moments.values)


def _from_model(distance: Distance, moments: Moments, theta: PyTree, short: float) -> Deviations:
    """The panel itself and copies of it, each with the same first states and missing rows."""
    people, periods, _ = moments.values.shape
    count = max(2, min(max(_FEWEST_PANELS, math.ceil(short)), _MOST_NUMBERS // moments.values.size))
    room = capacity(moments.model, "individuals", people)
    together = max(1, _AGENTS_AT_ONCE // room)
    initial = {name: np.tile(x, together) for name, x in pad(moments.initial, room).items()}
    solution, panels = _solution(distance, theta), [np.zeros_like(moments.values)]
    own = np.arange(people)[:, None], np.maximum(np.arange(periods) - moments.joins[:, None], 0)
    random = np.random.default_rng(_SEED)
    while len(panels) <= count:
        key = jax.random.key(_SEED + len(panels))
        lives = jax.device_get(_lives(solution, distance.statistic, key, initial, periods))
        for values, choices in zip(*(np.split(x, together) for x in lives), strict=True):
            copy = _like_the_data(moments, values[own], choices[own], random)
            panels.append(moments.parts(copy))
    parts = np.array(panels[: count + 1])
    parts -= parts.mean(axis=0, keepdims=True)
    # Rounding is no variance, and an entry that the data never move was left out from the start.
    floor = (100 * epsilon() * moments.means) ** 2 + epsilon() ** 0.5 * moments.variances
    parts *= ((parts**2).sum(axis=(0, 1)) / count > floor) & (moments.pooled_variances > 0)
    return parts.reshape(count + 1, people, -1) * math.sqrt(1 + 1 / count)


def deviations(distance: Distance, moments: Moments, theta: PyTree, short: float) -> Deviations:
    if short > 1:
        return _from_model(distance, moments, theta, short)
    return _from_panel(distance, moments, theta)


def covariance(deviations: Deviations) -> Float[np.ndarray, "moments moments"]:
    flat = deviations.reshape(-1, deviations.shape[-1])
    return flat.T @ flat / len(deviations)
