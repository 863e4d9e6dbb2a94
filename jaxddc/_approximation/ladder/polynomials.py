"""Chebyshev and Smolyak polynomials, the default where the value function is smooth."""

from collections.abc import Iterator

from jaxddc._approximation.bases import Chebyshev
from jaxddc._approximation.bases.polynomials import Smolyak
from jaxddc._approximation.bases.settings import one_or_each
from jaxddc._approximation.integration import Integration, Sobol, Stratified
from jaxddc._approximation.ladder.family import (
    MOST_WORK,
    Family,
    family_of,
    focus_near_zero,
    steps_across,
    with_shock_rule,
)
from jaxddc._approximation.methods import FIXED_KEY, Sieve
from jaxddc._model.analysis import Traits
from jaxddc._model.model import Model, continuous_states, discrete_count

# By the number of continuous states, the most and the fewest polynomials for each.
_POLYNOMIALS = {1: (64, 48), 2: (36, 22), 3: (22, 12), 4: (14, 8)}
_MOST_SMOLYAK = 4000


def _wide_rule(found: Traits) -> Integration | None:
    """Returns Sobol points if a law has over three dimensions, too many for a Gauss rule."""
    return Sobol(1024, FIXED_KEY) if any(law.dimensions > 3 for law in found.moves) else None


def _rungs(model: Model, found: Traits) -> Iterator[Sieve]:
    """Yields the methods from the finest down."""
    focus, across = focus_near_zero(model, found), steps_across(model, found)
    most, fewest = _POLYNOMIALS[len(across)]
    laws = [law for law in found.moves if law.names[0] in across]
    if len(across) == 1 and all(law.spread is None and not law.has_edges for law in laws):
        # Such a state may keep to the middle of its bounds, where polynomials are coarsest.
        most = min(2 * most, max(most, 3 * most // discrete_count(model)))
    wanted = {
        n: min(4 * most, max(most * (1.5 if n in focus else 1), 0.75 * x))
        for n, x in across.items()
    }
    rule = _wide_rule(found)
    in_logs = any(d.scale == "log" for d in continuous_states(model).values())
    odd = focus or in_logs or not all(law.has_gauss_rule for law in found.moves)
    if odd and max(law.dimensions for law in found.moves) == 1:
        rule = Stratified(192)
    for rung in range(20):
        sizes = {name: max(fewest, round(size * 0.9**rung)) for name, size in wanted.items()}
        yield Sieve(Chebyshev(one_or_each(sizes), focus=focus or None), rule)


def polynomials(model: Model, found: Traits) -> Family:
    """Returns the products of Chebyshev polynomials, for a few continuous states."""
    return family_of(model, found, _rungs(model, found), MOST_WORK / 2)


def sparse_polynomials(model: Model, found: Traits) -> Sieve:
    """Returns Smolyak's basis, for many continuous states."""
    fits = Smolyak(3)._payoff_count(continuous_states(model)) <= _MOST_SMOLYAK
    return with_shock_rule(model, found, Sieve(Smolyak(3 if fits else 2), _wide_rule(found)))
