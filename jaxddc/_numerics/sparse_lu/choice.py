"""Choosing between a factorisation that uses the pattern, and the general methods."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxddc._jax.caches import WeakCache
from jaxddc._jax.constant_folding import digest
from jaxddc._jax.devices import chunk_numbers, is_wide
from jaxddc._numerics.sparse_lu.bands import best_band, plan_band
from jaxddc._numerics.sparse_lu.base import Factorisation
from jaxddc._numerics.sparse_lu.borders import plan_border, without_border
from jaxddc._numerics.sparse_lu.dense import ELIMINATION_SIZE
from jaxddc._numerics.sparse_lu.elimination import plan_elimination
from jaxddc._numerics.sparse_lu.reduction import Reduction, plan_reduction

# Planning is done in Python, at some tens of microseconds for each unknown.
_MOST_UNKNOWNS = 2**17
_MOST_ENTRIES = 2**22
_MOST_PRODUCTS = 2**21
_MOST_NUMBERS = 2**25
_NANOSECONDS_A_PRODUCT = 4

# On a GPU. With fewer blocks than these, cyclic reduction does as much work as a dense LU.
_FEWEST_BLOCKS = 6
_MOST_WIDE_ENTRIES = 2**24
_NANOSECONDS_A_STEP = 6_000
_OPERATIONS_A_NANOSECOND = 10_000

_PLANS: WeakCache[list[Factorisation | None]] = WeakCache()


class Patterns(NamedTuple):
    """The columns of a matrix on a grid of this `shape`, and of one with further unknowns.

    Eliminating those from the `extended` matrix gives the `plain` one.
    """

    plain: Int[np.ndarray, "width n"]
    extended: Int[np.ndarray, "width all"]
    shape: tuple[int, ...]


class DenseLU:
    """The general method for a small system, which a plan has to beat."""

    def slowdown(self, directions: int) -> float:
        """Returns how much more than a plan it is slowed by scores in so many `directions`."""
        return 1

    def nanoseconds(self, patterns: Patterns) -> float:
        if is_wide():
            # Alone it is about as quick as cyclic reduction, but in a batch far slower.
            return np.finfo(float).max
        size = patterns.plain.shape[1]
        return 10_000 + 6 * size**2 + size**3 / 60 + 2 * patterns.plain.size


@dataclasses.dataclass(frozen=True)
class Krylov:
    """The general method for a large system. Each of its steps reads so many `numbers`."""

    numbers: int
    discount: float

    def slowdown(self, directions: int) -> float:
        return 3 + directions // 48 if directions else 1

    def nanoseconds(self, patterns: Patterns) -> float:
        # A step carries news one link along a state, until discounting has drowned it.
        if is_wide():
            # Unlike those of Gauss and Seidel, Jacobi's sweeps carry it no further than that.
            steps = min(10 + 2 * max(patterns.shape), 10 / (1 - self.discount))
            return steps * (10 * _NANOSECONDS_A_STEP + patterns.plain.shape[1] + self.numbers / 100)
        steps = min(10 + max(patterns.shape), 6 / (1 - self.discount) ** 0.5, 200)
        return steps * (20_000 + 8 * patterns.plain.shape[1] + 1.2 * self.numbers)


class KrylovByLaws(Krylov):
    """The same for independent laws with many successors together, which need fewer steps."""

    def nanoseconds(self, patterns: Patterns) -> float:
        return super().nanoseconds(patterns) / 2


General = DenseLU | Krylov


def _by_band(columns: Int[np.ndarray, "width n"], shape: tuple[int, ...], border: int) -> float:
    """Returns the nanoseconds that a band takes, with a `border` of so many further unknowns."""
    band = best_band(columns, shape)[0]
    if band.numbers + 3 * border * columns.shape[1] > _MOST_NUMBERS:
        return np.inf
    of_border = border * (band.numbers / 6 + (6 + border / 10) * columns.shape[1]) + border**3 / 7
    return band.nanoseconds + of_border + (8 if border else 4) * columns.size


def _choose(patterns: Patterns, general: float) -> Factorisation | None:
    """Returns the quickest plan for a CPU, or None if none takes under `general` nanoseconds.

    The times are rough, as they need only tell very unequal methods apart.
    """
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
    if least == by_band:
        return plan_band(columns, shape)
    return plan_border(extended, plan_band(without_border(extended, size), shape))


def _by_reduction(plan: Reduction, border: int) -> float:
    """Returns the nanoseconds that a GPU takes, with a `border` of so many further unknowns."""
    size, side = plan.size, plan.side
    if _FEWEST_BLOCKS * (side + border) > size or size * (3 * side + 2 * border) > chunk_numbers():
        return np.inf
    # Each row of a block that is inverted is a step of its own.
    steps = (side + 12) * np.log2(2 * size / side) + border
    operations = size * (14 * side**2 + 10 * side * border + 2 * border**2)
    return steps * _NANOSECONDS_A_STEP + operations / _OPERATIONS_A_NANOSECOND


def _choose_wide(patterns: Patterns, general: float) -> Factorisation | None:
    """Returns the quickest plan for a GPU, or None if the general method is quicker.

    Only cyclic reduction is tried. The other plans are long chains of small steps, which suit a
    CPU.
    """
    columns, extended, shape = patterns
    size, plain = columns.shape[1], plan_reduction(columns, shape)
    options: list[tuple[float, Factorisation | None]] = [(general, None)]
    options.append((_by_reduction(plain, 0), plain))
    if border := extended.shape[1] - size:
        inner = plan_reduction(without_border(extended, size), shape)
        options.append((_by_reduction(inner, border), plan_border(extended, inner)))
    return min(options, key=lambda option: option[0])[1]


def worth_a_look(width: int, size: int) -> bool:
    """Returns whether a plan could pay, for `size` rows of `width` entries."""
    # The smallest systems are as quick by a dense LU, and a batch of them quicker.
    if is_wide():
        return size > ELIMINATION_SIZE and width * size <= _MOST_WIDE_ENTRIES
    return ELIMINATION_SIZE < size <= _MOST_UNKNOWNS and width * size <= _MOST_ENTRIES


def factorisation(
    patterns: Patterns, otherwise: General, directions: int, owner: Any
) -> Factorisation | None:
    """Returns the best plan for these patterns, or None unless it beats the general method."""
    key = digest(patterns.plain), digest(patterns.extended), patterns.shape, chunk_numbers()
    choose = _choose_wide if is_wide() else _choose

    def within(general: float) -> Factorisation | None:
        return _PLANS.get([owner], (key, general), lambda: [choose(patterns, general)])[0]

    # A plan that suits a plain solve is not made a second time.
    plan = within(general := otherwise.nanoseconds(patterns))
    return plan or within(otherwise.slowdown(directions) * general)
