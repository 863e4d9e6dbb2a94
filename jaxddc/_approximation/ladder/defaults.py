"""The method for a model that is given none, from what its trace shows and what it would cost."""

import dataclasses
import math
from collections.abc import Iterator, Mapping

from jaxtyping import PyTree

from jaxddc._approximation.bases import BSpline, Chebyshev, Smolyak, TensorBasis
from jaxddc._approximation.bases.settings import one_or_each
from jaxddc._approximation.integration import Integration, Quadrature, Sobol, Stratified, Stream
from jaxddc._approximation.ladder.with_controls import default_with_controls
from jaxddc._approximation.methods import FIXED_KEY, Exact, Method, Scheme, Sieve, as_scheme
from jaxddc._jax.roughness import Roughness
from jaxddc._model.analysis import Law, Traits, shock_dimensions, shock_points, traits
from jaxddc._model.analysis import value_roughness as roughness_of
from jaxddc._model.model import Model, continuous_states, discrete_count, domains
from jaxddc._model.states import PERIOD, Continuous, Discrete

TENSOR_STATES = 4

# By the number of continuous states. Polynomials: the most and the fewest for each.
_POLYNOMIALS = {1: (64, 48), 2: (36, 22), 3: (22, 12), 4: (14, 8)}
# Splines' spans and subgrid, for each kind of roughness in a state.
_SPLINES = {
    1: ((192, 1), (192, 4), (192, 4), (192, 48)),
    2: ((40, 1), (64, 3), (64, 3), (64, 24)),
    3: ((22, 1), (30, 2), (30, 2), (36, 16)),
    4: ((12, 1), (14, 2), (16, 2), (16, 8)),
}
# The spans of linear splines, by how many of the states get them.
_LINEAR_SPANS = {1: (4000,), 2: (1000, 400), 3: (400, 100, 60), 4: (100, 60, 40, 32)}
_MOST_SMOLYAK = 4000
# Operations of a solve, of which a core does about 10**9 a second, and entries of one table.
_MOST_WORK = 4e9
_MOST_ENTRIES = 2**24
# States, choices and shock nodes of one period together.
_MOST_PAYOFFS = 2**22


def _node_count(rule: Integration | None, dimensions: int) -> int:
    return Stream(rule or Quadrature(), 0).node_count(dimensions)


def _shock_rule(model: Model, found: Traits, states: int) -> Integration | None:
    """As many nodes as probabilities need, if there is room for them at so many states."""
    if not (dimensions := shock_dimensions(found)):
        return None
    room = _MOST_PAYOFFS // (states * len(model.choices) * shock_points(found))
    shocks = {name for law in found.shocks for name in law.names}
    jumps = model.taste is None or bool(shocks & found.payoffs.jumps)
    if dimensions > 2 or jumps:
        most = {1: 2048, 2: 2**14}.get(dimensions, 2**15)
        return Sobol(min(most, max(2048, 2 ** (room.bit_length() - 1) if room else 0)), FIXED_KEY)
    wanted = 128 if dimensions == 1 else 48**2
    return Stratified(wanted) if wanted <= room else Quadrature()


def _work(model: Model, found: Traits, method: Sieve) -> float:
    """A rough count of a solve's operations; infinite if a table would be too large."""
    basis, bounds = method.basis, continuous_states(model)
    assert isinstance(basis, TensorBasis)
    sizes = {name: size for name, (size, _) in basis._settings(bounds).items()}
    steps = basis._steps(bounds) if isinstance(basis, BSpline) else dict.fromkeys(bounds, 1)
    rows = {
        n: size * (steps[n] if method.target == "integrated" else 1) for n, size in sizes.items()
    }
    rows |= {name: d.n for name, d in domains(model).items() if isinstance(d, Discrete)}
    copies, building, entangled = len(model.choices) * discrete_count(model), 0.0, 1.0
    for law in found.moves:
        width = math.prod(sizes.get(name, 1) for name in law.names)
        nodes = law.atoms + law.densities * _node_count(method.integration, law.dimensions)
        count = len(model.choices) * math.prod(rows[name] for name in law.reading.read)
        if len(law.names) == 1 and isinstance(basis, BSpline):
            width = min(width, 8 * nodes * (basis._degrees(bounds).get(law.names[0], 0) + 1))
        if count * width / (rows[PERIOD] if PERIOD in law.reading.read else 1) > _MOST_ENTRIES:
            return math.inf
        building += count * nodes * (width / 4 if len(law.names) > 1 else 40) * (width > 1)
        entangled *= width if len(law.reading.read & set(bounds) | set(law.names)) > 1 else 1
    shocks = shock_points(found) * _node_count(method.shock_integration, shock_dimensions(found))
    choosing = 10 * shocks * math.prod(size * steps[name] for name, size in sizes.items())
    moving = math.prod(rows[name] for name in bounds) * (entangled + sum(sizes.values())) / 8
    return building + (2 * (model.horizon or 50)) * copies * (choosing + moving)


def _focus(model: Model, found: Traits) -> dict[str, tuple[float, float]]:
    """A log or a power of a state that comes near zero bends most there."""
    singular = found.payoffs.singular | found.transition.singular
    return {
        name: (d.low, max(3 * d.low, 1e-6 * d.high) if d.low else d.high / 200)
        for name, d in continuous_states(model).items()
        if name in singular and d.scale == "linear" and 0 <= 30 * d.low < d.high
    }


def _steps_across(model: Model, found: Traits) -> dict[str, float]:
    """How many typical moves span each state's bounds, where the law's scale is a plain number."""
    bounds, steps = continuous_states(model), dict.fromkeys(continuous_states(model), 0.0)
    for law in found.moves:
        if law.spread and (d := bounds.get(law.names[0])) and d.scale == "linear":
            steps[law.names[0]] = (d.high - d.low) / law.spread
    return steps


def _is_wide(law: Law) -> bool:
    return law.dimensions > 3


def _polynomials(model: Model, found: Traits) -> Iterator[Sieve]:
    """From the finest down."""
    focus, across = _focus(model, found), _steps_across(model, found)
    most, fewest = _POLYNOMIALS[len(across)]
    laws = [law for law in found.moves if law.names[0] in across]
    if len(across) == 1 and all(law.spread is None and not law.has_edges for law in laws):
        # Such a state may keep to the middle of its bounds, where polynomials are coarsest.
        most = min(2 * most, max(most, 3 * most // discrete_count(model)))
    wanted = {
        n: min(4 * most, max(most * (1.5 if n in focus else 1), 0.75 * x))
        for n, x in across.items()
    }
    rule: Integration | None = Sobol(1024, FIXED_KEY) if any(map(_is_wide, found.moves)) else None
    in_logs = any(d.scale == "log" for d in continuous_states(model).values())
    odd = focus or in_logs or not all(law.has_gauss_rule for law in found.moves)
    if odd and max(law.dimensions for law in found.moves) == 1:
        rule = Stratified(192)
    for rung in range(20):
        sizes = {name: max(fewest, round(size * 0.9**rung)) for name, size in wanted.items()}
        yield Sieve(Chebyshev(one_or_each(sizes), focus=focus or None), rule)


def _round_spans(domain: Continuous, wanted: float) -> int:
    """Spans of a round length if those fit, so that steps of a round size land on knots."""
    width = domain.high - domain.low
    power = 10.0 ** math.floor(math.log10(width / wanted))
    counts = [width / (length * power) for length in (1, 2.5, 5, 10)]
    nearest = min(counts, key=lambda count: abs(math.log(count / wanted)))
    return round(nearest if math.isclose(nearest, round(nearest)) else wanted)


def _splines(model: Model, found: Traits, levels: Mapping[str, Roughness]) -> Iterator[Sieve]:
    focus, across = _focus(model, found) or None, _steps_across(model, found)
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


def _with_shock_rule(model: Model, found: Traits, method: Sieve) -> Sieve:
    states = method.basis._payoff_count(continuous_states(model)) * discrete_count(model)
    return dataclasses.replace(method, shock_integration=_shock_rule(model, found, states))


def _affordable(model: Model, found: Traits, ladder: Iterator[Sieve], budget: float) -> Sieve:
    for method in ladder:
        method = _with_shock_rule(model, found, method)
        if _work(model, found, method) <= budget:
            break
    return method


def spline_method(model: Model, theta: PyTree, least: Roughness = Roughness.SMOOTH) -> Sieve:
    """The default for a model whose value is at least so rough in every state."""
    found = traits(model, theta)
    levels = {n: max(x, least) for n, x in roughness_of(model, found, model.taste is None).items()}
    return _affordable(model, found, _splines(model, found, levels), _MOST_WORK)


def is_rough(model: Model, theta: PyTree, hard_max: bool) -> bool:
    """Whether the value has kinks or jumps in a continuous state."""
    return bool(continuous_states(model)) and any(
        roughness_of(model, traits(model, theta), hard_max).values()
    )


def default_method(model: Model, theta: PyTree) -> Sieve | Exact:
    bounds = continuous_states(model)
    if model.controls:
        return default_with_controls(model, theta)
    if not bounds and model.shocks is None:
        return Exact()
    found = traits(model, theta)
    if not bounds:
        return Exact(_shock_rule(model, found, discrete_count(model)))
    if len(bounds) > TENSOR_STATES:
        basis = Smolyak(3 if Smolyak(3)._payoff_count(bounds) <= _MOST_SMOLYAK else 2)
        rule = Sobol(1024, FIXED_KEY) if any(map(_is_wide, found.moves)) else None
        return _with_shock_rule(model, found, Sieve(basis, rule))
    if is_rough(model, theta, model.taste is None):
        method = spline_method(model, theta)
        if _work(model, found, method) <= 30 * _MOST_WORK:
            return method
    return _affordable(model, found, _polynomials(model, found), _MOST_WORK / 2)


def resolve(model: Model, theta: PyTree, method: Method | Scheme | None) -> Scheme:
    return as_scheme(model, default_method(model, theta) if method is None else method)
