"""The covariance of the gaps between the data's moments and the model's, to weigh them by.

The gaps are a sum over individuals, g = sum_i u_i, where u_i is the individual's share times the
difference between the statistic and its expectation given the first state. Their covariance is
estimated by sum_i u_i u_i'.

Weights that are estimated from the same few people as the moments bias the estimates (Altonji and
Segal, 1996), and make Hansen's test reject too often. So if the panel is too small, that sum is
averaged over simulated copies of the panel, with the same first states and as many missing rows.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray, PyTree

from jaxddc._api.simulate import simulate_arrays
from jaxddc._api.solution import Solution
from jaxddc._api.solve import solve
from jaxddc._data.attendance import Attendance, Mask, has_later
from jaxddc._data.attrition import Rates, influence_on_rates
from jaxddc._data.exits import Exits, Leaving
from jaxddc._data.moments import ByIndividual, Moments, Statistic, complete, of_row
from jaxddc._data.rows import Columns
from jaxddc._estimation.criteria.moments import Distance, expectations
from jaxddc._jax.trees import compiled, epsilon
from jaxddc._numerics.padding import capacity, pad

_STEP = 1e-6


class Prediction(NamedTuple):
    """What the model expects of each individual's statistic in each period.

    If that rests on `rates` of staying in the panel that were themselves estimated, `slopes` holds
    the derivatives of the predicted means in the rates' logs.
    """

    expected: ByIndividual
    rates: Rates | None = None
    slopes: Float[np.ndarray, "choices periods entries"] | None = None

    @classmethod
    def at(cls, distance: Distance, moments: Moments, theta: PyTree) -> "Prediction":
        """Returns the prediction at `theta`. The slopes are finite differences."""
        expected, exits = expectations(distance, moments, theta), moments.leaving.exits
        if exits is None or not moments.leaving.has_rates:
            return cls(expected)
        slopes = []
        for step in _STEP * np.eye(len(moments.model.choices)):
            moved = expectations(distance.with_exits(exits.with_rates(1 + step)), moments, theta)
            slopes.append(np.einsum("it,ite->te", moments.shares, moved - expected) / _STEP)
        return cls(expected, exits.staying["choice"], np.array(slopes))

    def parts(
        self, values: ByIndividual, shares: np.ndarray, attendance: Attendance, plain: Mask
    ) -> ByIndividual:
        """Returns what each individual adds to the gaps, in the panel or in a copy of it.

        An individual also moves the estimated rates of staying, through the `plain` rows, which are
        those that no exit ends.
        """
        parts = shares[:, :, None] * (values - self.expected)
        if self.rates is None or self.slopes is None or not plain.any():
            return parts
        influence = influence_on_rates(attendance, plain, self.rates)
        return parts - np.tensordot(influence, self.slopes, 1)

    def surprises(self, moments: Moments) -> ByIndividual:
        """Returns what each individual of the panel itself adds to the gaps."""
        return self.parts(moments.values, moments.shares, moments.attendance, moments.leaving.plain)


ByPanel = Float[np.ndarray, "panels individuals periods"]
Masks = Bool[np.ndarray, "panels individuals periods"]

_FEWEST_FOR_A_RATE = 100


def _until_first_failure(passes: Masks) -> Masks:
    """Returns true up to and including the first period that does not pass."""
    return (~passes).cumsum(axis=-1) - ~passes == 0


def draw_presence(
    leaving: Leaving, recorded: ByPanel, staying: ByPanel, random: np.random.Generator
) -> Masks:
    """Returns which rows each simulated copy of a panel has, when some lives end at an exit.

    `recorded` and `staying` are the chances of `Exits` along each simulated life. The data do not
    show which rows would have been missing had an individual stayed. So gaps and censoring are
    drawn afresh, at the rates of those with the same first state and period.
    """
    data, strata = leaving.attendance, leaving.attendance.strata(_FEWEST_FOR_A_RATE)

    def share(events: np.ndarray, among: np.ndarray) -> Float[np.ndarray, "individuals periods"]:
        where = np.broadcast_to(strata, among.shape)
        hits, all_ = (
            np.bincount(where[x], minlength=strata.max() + 1) for x in (events & among, among)
        )
        return (hits / np.maximum(all_, 1))[strata]

    def happens(chances: np.ndarray) -> Masks:
        return random.random(staying.shape) < chances

    gaps = share(~data.present, data.has_started & data.is_followed)
    present = _until_first_failure(happens(staying) | ~data.has_started)
    present &= data.has_started & (recorded > 0) & ~happens(gaps)
    # Censoring is whatever share of last rows the simulated lives do not account for.
    ends = share(~data.is_followed, leaving.staying > 0)
    explained = share(~has_later(present), present & (staying > 0))
    censoring = 1 - (1 - ends) / np.maximum(1 - explained, 1e-9)
    return present & _until_first_failure(~happens(censoring))


Deviations = Float[np.ndarray, "panels individuals moments"]
"""Scaled so that the mean over panels of each one's outer product is the gaps' covariance."""

# The moments' skewness bounds the bias that their own variances cause, in standard errors.
_HARMLESS_SKEW = 0.25
# A variance rests on at least this many individuals, and a covariance matrix on this many a moment.
_ENOUGH_FOR_VARIANCE, _ENOUGH_FOR_MATRIX = 20, 100
_FEWEST_PANELS, _MOST_NUMBERS, _AGENTS_AT_ONCE = 20, 2**24, 2048
# This is far from the seeds that users simulate their data with, so the copies are independent.
_SEED = 1_618_033_988


def load(moments: Moments) -> float:
    """Returns the number of moments for each individual, as a sum over the periods."""
    return float(((moments.shares**2).sum(axis=0)[:, None] * (moments.variances > 0)).sum())


def shortage(moments: Moments, whole_matrix: bool) -> float:
    """Returns how many times the panel's size the weights need. Up to 1, the panel alone will do.

    It is the largest of the needs from the moments' skewness, from their kurtosis and, for a
    `whole_matrix`, from their number.
    """
    used = moments.variances > 0
    standard = moments.parts(moments.means[None])[:, used] / np.sqrt(moments.variances[used])
    return max(
        float(np.linalg.norm((standard**3).sum(axis=0))) / _HARMLESS_SKEW,
        float((standard**4).sum(axis=0).max()) * _ENOUGH_FOR_VARIANCE,
        load(moments) * _ENOUGH_FOR_MATRIX * whole_matrix,
    )


def _from_panel(distance: Distance, moments: Moments, theta: PyTree) -> Deviations:
    """Returns the centred parts of the panel's own individuals in the gaps."""
    parts = Prediction.at(distance, moments, theta).surprises(moments)
    parts -= moments.shares[:, :, None] * parts.sum(axis=0, keepdims=True)
    # What the first states fix, such as their own mean, has no sampling error left.
    left = (parts**2).sum(axis=0) > epsilon() ** 0.5 * moments.variances
    return (parts * (left & (moments.variances > 0))[None]).reshape(1, len(parts), -1)


@compiled
def _solution(distance: Distance, theta: PyTree) -> Solution:
    """Returns the solution at `theta`, for every type and every row of covariates in the data."""
    (model, scheme, solver), targets = (
        attrgetter("model", "scheme", "solver")(distance.agents),
        distance.targets,
    )
    rows = targets.blocks and {
        name: targets.initial[name][targets.blocks.cells[:, 0]] for name in model.covariates
    }
    return solve(model, theta, scheme, solver, covariates=rows, types=distance.types)


class _Lives(NamedTuple):
    """Simulated rows by agent and period. The last two fields are the chances of any `Exits`."""

    values: Any
    choices: Any
    recorded: Any = None
    staying: Any = None


@compiled
def _lives(
    solution: Solution,
    statistic: Statistic,
    exits: Exits | None,
    key: PRNGKeyArray,
    initial: Columns,
    periods: int,
) -> _Lives:
    """Simulates agents from their first states, and returns the statistic in each of their rows."""
    paths = simulate_arrays(solution, key, initial, periods)
    values, choices = jax.vmap(jax.vmap(lambda row: of_row(statistic, row)))(paths), paths["choice"]
    if exits is None:
        return _Lives(values, choices)
    return _Lives(values, choices, exits.records(paths, choices), exits.stays(paths, choices))


def _lived_again(distance: Distance, moments: Moments, theta: PyTree) -> Iterator[_Lives]:
    """Yields simulated copies of the panel's individuals without end, arranged by its periods."""
    (people, periods), data = moments.shares.shape, moments.attendance
    room = capacity(moments.model, "individuals", people)
    together = max(1, _AGENTS_AT_ONCE // room)
    initial = {name: np.tile(x, together) for name, x in pad(data.initial, room).items()}
    solution, exits = _solution(distance, theta), moments.leaving.exits
    times = np.maximum(np.arange(periods) - data.joins[:, None], 0)
    for seed in itertools.count(_SEED + 1, together):
        key = jax.random.key(seed)
        lives = jax.device_get(_lives(solution, distance.statistic, exits, key, initial, periods))
        for first in range(0, together * room, room):
            yield jax.tree.map(itemgetter((first + np.arange(people)[:, None], times)), lives)


def _like_the_data(
    moments: Moments,
    lives: _Lives,
    shares: np.ndarray,
    otherwise: ByIndividual,
    random: np.random.Generator,
) -> ByIndividual:
    """Returns simulated values with measurements missing as often as in the data.

    Where the simulation of a life failed, the values are those in `otherwise`.
    """
    values, choices = lives.values, lives.choices
    alive = (choices >= 0)[:, :, None]
    if not moments.model.measurements:
        return np.where(alive & np.isfinite(values), values, otherwise)
    rates = moments.completed.rates
    chances = rates[choices.clip(0, len(rates) - 1), np.arange(choices.shape[1])[None]]
    missing = random.random((*choices.shape, 1)) >= chances
    found = complete(np.where(alive, values, otherwise), missing, choices.clip(0), shares)
    usable = found.known & moments.completed.known
    filled = np.where(np.isnan(values) & ~missing, moments.completed.fill, found.values)
    return np.where(usable, filled, otherwise)


def _shares(moments: Moments, lives: list[_Lives], random: np.random.Generator) -> np.ndarray:
    """Returns each row's share of its period's mean, in each copy.

    With exits a copy has rows of its own, whose squared shares sum on average to the panel's.
    """
    if moments.leaving.exits is None:
        return np.broadcast_to(moments.shares, (len(lives), *moments.shares.shape))
    recorded, staying = np.array([x.recorded for x in lives]), np.array([x.staying for x in lives])
    present = draw_presence(moments.leaving, recorded, staying, random)
    weights = present * moments.attendance.weights[:, None]
    squares = (weights**2).sum(axis=1).mean(axis=0)
    return weights * np.sqrt((moments.shares**2).sum(axis=0) / np.where(squares > 0, squares, 1))


def _from_model(distance: Distance, moments: Moments, theta: PyTree, short: float) -> Deviations:
    """Returns the centred parts in the gaps, for the panel itself and for simulated copies."""
    count = max(2, min(max(_FEWEST_PANELS, math.ceil(short)), _MOST_NUMBERS // moments.values.size))
    copies = list(itertools.islice(_lived_again(distance, moments, theta), count))
    random, prediction = np.random.default_rng(_SEED), Prediction.at(distance, moments, theta)
    otherwise = np.where(moments.shares[:, :, None] > 0, moments.values, prediction.expected)
    panels = [prediction.surprises(moments)]
    for lives, shares in zip(copies, _shares(moments, copies, random), strict=True):
        values = _like_the_data(moments, lives, shares, otherwise, random)
        own = dataclasses.replace(
            moments.attendance, present=shares > 0, choices=lives.choices.clip(0)
        )
        plain = own.could_go_on & (lives.staying is None or lives.staying > 0)
        panels.append(prediction.parts(values, shares, own, plain))
    parts = np.array(panels)
    parts -= parts.mean(axis=0, keepdims=True)
    # Rounding is no variance, and an entry that the data never move was left out from the start.
    floor = (100 * epsilon() * moments.means) ** 2 + epsilon() ** 0.5 * moments.variances
    parts *= ((parts**2).sum(axis=(0, 1)) / count > floor) & (moments.pooled_variances > 0)
    return parts.reshape(*parts.shape[:2], -1) * math.sqrt(1 + 1 / count)


def deviations(distance: Distance, moments: Moments, theta: PyTree, short: float) -> Deviations:
    """Returns the individuals' parts in the gaps, with simulated copies if the panel is `short`."""
    if short > 1:
        return _from_model(distance, moments, theta, short)
    return _from_panel(distance, moments, theta)


def covariance(deviations: Deviations) -> Float[np.ndarray, "moments moments"]:
    """Returns the gaps' covariance, which is the mean over panels of sum_i u_i u_i'."""
    flat = deviations.reshape(-1, deviations.shape[-1])
    return flat.T @ flat / len(deviations)
