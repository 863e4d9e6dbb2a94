"""What each individual adds to the gaps between the moments and their predictions."""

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
    """What is `expected` of each row. If it rests on `rates` of staying that were estimated from
    the panel, `slopes` are those of the predicted means in the rates' logs."""

    expected: ByIndividual
    rates: Rates | None = None
    slopes: Float[np.ndarray, "choices periods entries"] | None = None

    @classmethod
    def at(cls, distance: Distance, moments: Moments, theta: PyTree) -> "Prediction":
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
        """For a panel or a copy of it. An individual moves the rates too, by the `plain` rows."""
        parts = shares[:, :, None] * (values - self.expected)
        if self.rates is None or self.slopes is None or not plain.any():
            return parts
        influence = influence_on_rates(attendance, plain, self.rates)
        return parts - np.tensordot(influence, self.slopes, 1)

    def surprises(self, moments: Moments) -> ByIndividual:
        """The parts in the panel itself."""
        return self.parts(moments.values, moments.shares, moments.attendance, moments.leaving.plain)


ByPanel = Float[np.ndarray, "panels individuals periods"]
Masks = Bool[np.ndarray, "panels individuals periods"]

_FEWEST_FOR_A_RATE = 100


def _until_first_failure(passes: Masks) -> Masks:
    """True up to and including the first period that does not pass."""
    return (~passes).cumsum(axis=-1) - ~passes == 0


def draw_presence(
    leaving: Leaving, recorded: ByPanel, staying: ByPanel, random: np.random.Generator
) -> Masks:
    """`recorded` and `staying` are the chances of `Exits` along each simulated life."""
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
    parts = Prediction.at(distance, moments, theta).surprises(moments)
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


class _Lives(NamedTuple):
    """By agent and period. The last two are the chances of `Exits`, if there are any."""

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
    paths = simulate_arrays(solution, key, initial, periods)
    values, choices = jax.vmap(jax.vmap(lambda row: of_row(statistic, row)))(paths), paths["choice"]
    if exits is None:
        return _Lives(values, choices)
    return _Lives(values, choices, exits.records(paths, choices), exits.stays(paths, choices))


def _lived_again(distance: Distance, moments: Moments, theta: PyTree) -> Iterator[_Lives]:
    """Ever more lives of the panel's individuals, arranged by its periods."""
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
    """With measurements missing as often. A life that failed has the values `otherwise`."""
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
    """For each copy. With exits its rows are its own, and weigh as much in all as the panel's."""
    if moments.leaving.exits is None:
        return np.broadcast_to(moments.shares, (len(lives), *moments.shares.shape))
    recorded, staying = np.array([x.recorded for x in lives]), np.array([x.staying for x in lives])
    present = draw_presence(moments.leaving, recorded, staying, random)
    weights = present * moments.attendance.weights[:, None]
    squares = (weights**2).sum(axis=1).mean(axis=0)
    return weights * np.sqrt((moments.shares**2).sum(axis=0) / np.where(squares > 0, squares, 1))


def _from_model(distance: Distance, moments: Moments, theta: PyTree, short: float) -> Deviations:
    """The panel itself and copies of it, each with the same first states and such missing rows."""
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
    if short > 1:
        return _from_model(distance, moments, theta, short)
    return _from_panel(distance, moments, theta)


def covariance(deviations: Deviations) -> Float[np.ndarray, "moments moments"]:
    flat = deviations.reshape(-1, deviations.shape[-1])
    return flat.T @ flat / len(deviations)
