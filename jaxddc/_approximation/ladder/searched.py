"""Cubic splines through many points, the default where each point takes a search for controls."""

import functools
import math
from collections.abc import Iterator

from jaxtyping import PyTree

from jaxddc._approximation import post_decision
from jaxddc._approximation.bases import BSpline
from jaxddc._approximation.bases.settings import one_or_each
from jaxddc._approximation.integration import Integration, Quadrature, Sobol, Stratified
from jaxddc._approximation.ladder.family import Family, node_count
from jaxddc._approximation.methods import FIXED_KEY, Sieve, usual_search
from jaxddc._approximation.post_decision import PostDecision
from jaxddc._jax.trees import epsilon
from jaxddc._model.analysis import (
    Traits,
    shock_dimensions,
    shock_points,
    steered_states,
    traits,
)
from jaxddc._model.model import Model, continuous_states, discrete_count
from jaxddc._numerics.maximise.search import evaluations

# By the number of continuous states: the most and the fewest points for one that controls move,
# the same for one that they do not, and the values of the objective that a solve may take.
_STEERED = {1: (2048, 192), 2: (384, 40), 3: (48, 16)}
_UNSTEERED = {1: (128, 32), 2: (32, 12), 3: (16, 8)}
_BUDGETS = {1: 8e6, 2: 1e8, 3: 3e8}
# Where neither taste shocks nor noise blur them, later choices leave sharp kinks in the value.
_SHARP_POINTS, _SHARP_BUDGET = 4096, 1e8
# In float32, more points than these would drown a spline's curvature in rounding.
_MOST_IN_FLOAT32 = 128
_NEWTON_STEPS = 10


def searched_shock_rule(model: Model, found: Traits, thrift: float) -> Integration | None:
    """Returns a rule for the shocks with few nodes, since each takes a search of its own.

    `thrift`, at most 1, scales their number down further.
    """
    if not (dimensions := shock_dimensions(found)):
        return None
    hard = model.taste is None and len(model.choices) > 1
    if dimensions > 2:
        return Sobol(2 ** round(math.log2(max(64, 1024 * thrift))), FIXED_KEY)
    count = (512 if hard else 96) * (1 if dimensions == 1 else 6)
    return Stratified(max(count // 4, round(count * thrift)))


def _short(number: float, digits: int) -> float:
    return float(f"{number:.{digits}g}")


def _focus(model: Model, found: Traits, sharp: bool) -> dict[str, tuple[float, float]]:
    """Returns the part of each state's range where the spline's points should gather.

    A log or a power of a control bends the value most where the state leaves least of that control.
    """
    singular, bounds = found.payoffs.singular | found.transition.singular, continuous_states(model)
    if not singular.isdisjoint(model.controls):
        singular |= steered_states(model, found)
    focus = {}
    for name, d in bounds.items():
        if d.scale == "log" and sharp and len(bounds) == 1 and d.high > 30 * d.low:
            focus[name] = _short(d.high / 3, 2), d.high
        elif d.scale == "linear" and name in singular and d.high > 4 * d.low:
            least = (d.high - d.low) / (1e4 if len(bounds) == 1 and d.low >= 0 else 200)
            focus[name] = d.low, _short(d.low + _short(max(2 * d.low, least), 1), 12)
    return focus


def _work(model: Model, found: Traits, table: PostDecision | None, method: Sieve) -> float:
    """Returns a rough count of the values of the objective that a solve takes."""
    assert isinstance(method.basis, BSpline) and method.search
    bounds = continuous_states(model)
    sizes = {name: size for name, (size, _) in method.basis._settings(bounds).items()}
    dimensions = sum(law.dimensions for law in found.moves)
    nodes = node_count(method.integration, dimensions)
    nodes *= math.prod(law.atoms + law.densities for law in found.moves)
    shocks = shock_points(found) * node_count(method.shock_integration, shock_dimensions(found))
    work = math.prod(sizes.values()) * shocks * evaluations(method.search, len(model.controls))
    if table is None:
        work *= nodes
    else:
        even = 6 + math.isqrt(max(sizes.values()))
        # A state that moves for certain is summed over at all its points in one pass.
        nodes //= 8 if table.certain else 1
        work += nodes * math.prod(
            sizes[own.like] if own.like else even for own in table.coordinates
        )
    return work * (model.horizon or _NEWTON_STEPS) * len(model.choices) * discrete_count(model)


def _is_sharp(model: Model, found: Traits) -> bool:
    """Whether later choices leave kinks in the value that nothing blurs."""
    steered = steered_states(model, found)
    blurred = all(law.densities for law in found.moves if not steered.isdisjoint(law.names))
    hard = len(model.choices) > 1 and model.taste is None and model.shocks is None
    return not blurred and (hard or bool(found.payoffs.jumps & {*model.controls, *steered}))


def _rungs(model: Model, found: Traits, table: PostDecision | None) -> Iterator[Sieve]:
    """Yields the methods from the finest down."""
    bounds, sharp = continuous_states(model), _is_sharp(model, found)
    steered, dimensions = steered_states(model, found), sum(law.dimensions for law in found.moves)
    kind, alone = min(len(bounds), 3), len(bounds) == len(model.controls) == 1
    for rung in range(24):
        thrift, sizes = 0.85**rung, {}
        for name in bounds:
            most, fewest = (_STEERED if name in steered else _UNSTEERED)[kind]
            most = _SHARP_POINTS if sharp and alone else most
            size = max(fewest, 4 * round(most * thrift / 4))
            sizes[name] = min(size, _MOST_IN_FLOAT32) if epsilon() > 1e-10 else size
        rule: Integration | None = None
        if dimensions > 2:
            rule = Sobol(512 if table else 64, FIXED_KEY)
        elif dimensions and table and (kind == 1 or dimensions == 1):
            rule = Stratified({1: 128 if kind == 1 else 48, 2: 24**2}[dimensions])
        elif dimensions:
            rule = Quadrature(max(16 // dimensions, round(32 / dimensions * thrift**0.25)))
        yield Sieve(
            BSpline(one_or_each(sizes), 3, focus=_focus(model, found, sharp) or None),
            rule,
            shock_integration=searched_shock_rule(model, found, thrift),
            search=64 if sharp and alone else usual_search(model),
        )


def searched(model: Model, theta: PyTree) -> Family:
    """Returns the splines for a model with controls and continuous states."""
    found, table = traits(model, theta), post_decision.find(model, theta)
    budget = _BUDGETS[min(len(continuous_states(model)), 3)]
    budget *= 4 if len(model.controls) > 1 or model.shocks else 1
    budget = max(budget, _SHARP_BUDGET * _is_sharp(model, found))
    return Family(
        _rungs(model, found, table), functools.partial(_work, model, found, table), budget
    )
