"""Choosing between a factorisation that uses the pattern, and the general methods."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxddc._support.caches import WeakCache
from jaxddc._support.direct.bands import best_band, plan_band
from jaxddc._support.direct.base import Factorisation
from jaxddc._support.direct.borders import plan_border, without_border
from jaxddc._support.direct.elimination import plan_elimination
from jaxddc._support.folding import digest
from jaxddc._support.linalg import ELIMINATION_SIZE

# Planning is done in Python, at some tens of microseconds for each unknown.
_MOST_UNKNOWNS = 2**17
_MOST_ENTRIES = 2**22
_MOST_PRODUCTS = 2**21
_MOST_NUMBERS = 2**25
_NANOSECONDS_A_PRODUCT = 4

_PLANS: WeakCache[list[Factorisation | None]] = WeakCache()


class Patterns(NamedTuple):
    """The columns of a matrix on a grid of this `shape`, and of one with further unknowns.

    Eliminating those from the `extended` matrix gives the `plain` one.
    """

    plain: Int[np.ndarray, "width n"]
    extended: Int[np.ndarray, "width all"]
    shape: tuple[int, ...]


class DenseLU:
    """A general method, which a plan has to beat."""

    def slowdown(self, directions: int) -> float:
        """How much more than a plan it is slowed by a fit's scores in so many `directions`."""
        return 1

    def nanoseconds(self, patterns: Patterns) -> float:
        size = patterns.plain.shape[1]
        return 10_000 + 6 * size**2 + size**3 / 60 + 2 * patterns.plain.size


@dataclasses.dataclass(frozen=True)
class Krylov:
    """The other general method. Each step reads so many `numbers`."""

    numbers: int
    discount: float

    def slowdown(self, directions: int) -> float:
        return 3 + directions // 48 if directions else 1

    def nanoseconds(self, patterns: Patterns) -> float:
        # A step carries news one link along a state, until discounting has drowned it.
        steps = min(10 + max(patterns.shape), 6 / (1 - self.discount) ** 0.5, 200)
        return steps * (20_000 + 8 * patterns.plain.shape[1] + 1.2 * self.numbers)


class KrylovByLaws(Krylov):
    """For independent laws with many successors together, which spread news more quickly."""

    def nanoseconds(self, patterns: Patterns) -> float:
        return super().nanoseconds(patterns) / 2


General = DenseLU | Krylov


def _by_band(columns: Int[np.ndarray, "width n"], shape: tuple[int, ...], border: int) -> float:
    """The nanoseconds that a band takes, with so many further unknowns."""
    band = best_band(columns, shape)[0]
    if band.numbers + 3 * border * columns.shape[1] > _MOST_NUMBERS:
        return np.inf
    of_border = border * (band.numbers / 6 + (6 + border / 10) * columns.shape[1]) + border**3 / 7
    return band.nanoseconds + of_border + (8 if border else 4) * columns.size


def _choose(patterns: Patterns, general: float) -> Factorisation | None:
    """Times are rough, in nanoseconds: they need only tell very unequal methods apart."""
    columns, extended, shape = patterns
    size = columns.shape[1]
    by_band, bordered = _by_band(columns, shape, 0), np.inf
    if border := extended.shape[1] - size:
        bordered = _by_band(without_border(extended, size), shape, border)
    least = min(general, by_band, bordered)
    budget = (least - 4 * columns.size) / _NANOSECONDS_A_PRODUCT
    if found := plan_elimination(extended, min(budget, _MOST_PRODUCTS)):
        return found
    if least == general:
        return None
    return plan_band(columns, shape) if least == by_band else plan_border(extended, shape)


def worth_a_look(width: int, size: int) -> bool:
    # The smallest systems are as quick by a dense LU, and a batch of them quicker.
    suits = ELIMINATION_SIZE < size <= _MOST_UNKNOWNS and width * size <= _MOST_ENTRIES
    # These plans are long chains of small steps, which only a CPU runs well.
    return suits and jax.default_backend() == "cpu"


def factorisation(
    patterns: Patterns, otherwise: General, directions: int, owner: Any
) -> Factorisation | None:
    """The best plan, if it beats the general method."""
    key = digest(patterns.plain), digest(patterns.extended), patterns.shape

    def within(general: float) -> Factorisation | None:
        return _PLANS.get([owner], (key, general), lambda: [_choose(patterns, general)])[0]

    # A plan that suits a plain solve is not made a second time.
    plan = within(general := otherwise.nanoseconds(patterns))
    return plan or within(otherwise.slowdown(directions) * general)
