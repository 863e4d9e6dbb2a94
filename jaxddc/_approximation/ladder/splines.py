"""Splines with a subgrid, the default where the value function has kinks or jumps."""

import math
from collections.abc import Iterator, Mapping

from jaxddc._approximation.bases import BSpline
from jaxddc._approximation.bases.settings import one_or_each
from jaxddc._approximation.integration import Sobol, Stratified
from jaxddc._approximation.ladder.family import (
    MOST_WORK,
    Family,
    family_of,
    focus_near_zero,
    steps_across,
)
from jaxddc._approximation.methods import FIXED_KEY, Sieve
from jaxddc._jax.analyses.roughness import Roughness
from jaxddc._model.analysis import Traits, value_roughness
from jaxddc._model.model import Model, continuous_states
from jaxddc._model.states import Continuous

# By the number of continuous states, and then by a state's `Roughness`: its spans, and the subgrid
# points in each.
_SPLINES = {
    1: ((192, 1), (192, 4), (192, 4), (192, 48)),
    2: ((40, 1), (64, 3), (64, 3), (64, 24)),
    3: ((22, 1), (30, 2), (30, 2), (36, 16)),
    4: ((12, 1), (14, 2), (16, 2), (16, 8)),
}
# The spans of linear splines, by how many of the states get them.
_LINEAR_SPANS = {1: (4000,), 2: (1000, 400), 3: (400, 100, 60), 4: (100, 60, 40, 32)}


def _round_spans(domain: Continuous, wanted: float) -> int:
    """Returns about the `wanted` number of spans, of a round length if that divides the bounds.

    Moves of a round size then land on knots.
    """
    width = domain.high - domain.low
    power = 10.0 ** math.floor(math.log10(width / wanted))
    counts = [width / (length * power) for length in (1, 2.5, 5, 10)]
    nearest = min(counts, key=lambda count: abs(math.log(count / wanted)))
    return round(nearest if math.isclose(nearest, round(nearest)) else wanted)


def _rungs(model: Model, found: Traits, levels: Mapping[str, Roughness]) -> Iterator[Sieve]:
    """Yields the methods from the finest down, given how rough the value is in each state."""
    focus, across = focus_near_zero(model, found) or None, steps_across(model, found)
    laws = [law for law in found.moves if not set(law.names).isdisjoint(levels)]
    # No density smooths the value in these states, so nothing but many knots will follow it.
    drifting = [name for law in laws if not law.densities for name in law.names if name in levels]
    linear = [n for n in drifting if len(levels) == 1 or levels[n] >= Roughness.THRESHOLD]
    # V cannot be interpolated across a jump, nor where a closed choice's move may be nonsense.
    direct = linear or found.closes or not found.transition.jumps.isdisjoint(levels)
    dimensions = max(law.dimensions for law in laws)
    with_edges = {name for law in laws if law.has_edges for name in law.names}
    for rung in range(16):
        sizes, steps = {}, {}
        for name, level in levels.items():
            spans, fine = _SPLINES[len(levels)][level]
            # A law's edge turns a jump in v into a kink in V.
            kinked = level >= Roughness.THRESHOLD and name in with_edges
            spans = min(3 * spans, max(spans * (1 + kinked), round(across[name])))
            sizes[name] = 3 + 2 * max(3, round(spans * 0.92**rung / 2))
            steps[name] = max(min(fine, 2), round(fine * 0.8**rung))
        for name in linear:
            wanted = _LINEAR_SPANS[len(levels)][len(linear) - 1] * 0.8**rung
            sizes[name], steps[name] = (
                _round_spans(continuous_states(model)[name], max(wanted, 32)) + 1,
                1,
            )
        degrees = {name: 1 if name in linear else 3 for name in levels}
        nodes = round((512 if dimensions < 2 else 2304) * 0.85**rung)
        # A rule's errors average out over the states, unless the law is the same at all of them.
        nodes *= (
            8 if any(law.densities and law.reading.read.isdisjoint(levels) for law in laws) else 1
        )
        rule = Stratified(nodes) if dimensions < 3 else Sobol(1024, FIXED_KEY)
        basis = BSpline(
            one_or_each(sizes),
            one_or_each(degrees),
            subgrid=one_or_each(steps),
            focus=focus,
            rounded=bool(linear),
        )
        yield Sieve(basis, rule if dimensions else None, "integrated" if direct else "expected")


def splines(model: Model, found: Traits, least: Roughness = Roughness.SMOOTH) -> Family:
    """Returns the splines for a value that is at least so rough in every state."""
    own = value_roughness(model, found, model.taste is None)
    levels = {name: max(level, least) for name, level in own.items()}
    return family_of(model, found, _rungs(model, found, levels), MOST_WORK)
