"""Ever finer methods of several families, in the order that `refine` tries them."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

from jaxtyping import PyTree

from jaxddc._approximation.bases import Basis, Bounds, BSpline, Chebyshev, Smolyak
from jaxddc._approximation.bases.settings import one_or_each
from jaxddc._approximation.integration import Quadrature, Stratified
from jaxddc._approximation.ladder.defaults import (
    TENSOR_STATES,
    default_method,
    is_rough,
    spline_method,
)
from jaxddc._approximation.ladder.finer import as_method, grown, widest, with_finer_rules
from jaxddc._approximation.ladder.finer_with_controls import finer_with_controls
from jaxddc._approximation.methods import Exact, Sieve, as_scheme
from jaxddc._jax.roughness import Roughness
from jaxddc._model.analysis import traits
from jaxddc._model.model import Model, continuous_states

Ladder = Iterator[Sieve | Exact]

_MOST_FUNCTIONS, _MOST_SPLINES, _MOST_KNOTS = 1600, 3300, 2**21
_MOST_GAUSS_NODES, _MOST_NODES = 128, 2**15
_MOST_SEARCHED = 2**12


def _largest(basis: Basis | None) -> int:
    size = getattr(basis, "size", 0)
    return size if isinstance(size, int) else max(size.values())


def largest_size(method: Sieve | Exact) -> int:
    return _largest(getattr(method, "basis", None))


def _larger(basis: Basis, bounds: Bounds) -> Basis | None:
    growth = 1 + 1 / len(bounds)
    if not isinstance(basis, BSpline):
        return None if growth * _largest(basis) > _MOST_FUNCTIONS else grown(basis, bounds, growth)
    sizes = {name: size for name, (size, _) in basis._settings(bounds).items()}
    if not (linear := [name for name, degree in basis._degrees(bounds).items() if degree == 1]):
        return None if growth * _largest(basis) > _MOST_SPLINES else grown(basis, bounds, growth)
    # Linear splines are there for jumps. Dividing their spans keeps knots on round numbers.
    sizes |= {name: (2 if linear[1:] else 4) * (sizes[name] - 1) + 1 for name in linear}
    if math.prod(sizes.values()) > _MOST_KNOTS:
        return None
    return dataclasses.replace(basis, size=one_or_each(sizes))


def next_rung(model: Model, theta: PyTree, method: Sieve | Exact) -> Sieve | Exact | None:
    """A larger basis and finer rules."""
    bounds, scheme = continuous_states(model), as_scheme(model, method)
    if model.controls:
        finest = scheme.search ** len(model.controls) > _MOST_SEARCHED
        return None if finest else as_method(model, finer_with_controls(model, theta, scheme))
    if scheme.basis is not None and bounds:
        if (basis := _larger(scheme.basis, bounds)) is None:
            return None
        scheme = dataclasses.replace(scheme, basis=basis)
    scheme = with_finer_rules(model, theta, scheme)
    if (
        isinstance(rule := scheme.states.rule, Stratified)
        and getattr(scheme.basis, "degree", 3) == 3
    ):
        # The nodes must stay closer together than the functions' own wiggles.
        rule = Stratified(min(_MOST_NODES, max(3 * (rule.n or 0) // 2, 4 * largest_size(method))))
        scheme = dataclasses.replace(scheme, states=dataclasses.replace(scheme.states, rule=rule))
    return as_method(model, scheme)


def rungs(model: Model, theta: PyTree, first: Sieve | Exact | None) -> Ladder:
    while first is not None:
        yield first
        first = next_rung(model, theta, first)


def _gauss(dimensions: int) -> Ladder:
    size = 12 if dimensions < 3 else 5
    for level in itertools.count(2):
        basis = Chebyshev(size) if dimensions <= TENSOR_STATES else Smolyak(level)
        yield Sieve(basis, Quadrature(min(size // 2 + 4, _MOST_GAUSS_NODES)))
        if (size := 2 * size if dimensions == 1 else math.ceil(1.5 * size)) > _MOST_FUNCTIONS:
            return


def _stratified(dimensions: int) -> Ladder:
    """For a kink where a bound stops a move, which Gauss rules are slow to resolve."""
    size, nodes = 96 // dimensions, 1024
    while size <= _MOST_FUNCTIONS:
        yield Sieve(Chebyshev(size), Stratified(nodes))
        size, nodes = math.ceil((1 + 1 / dimensions) * size), min(3 * nodes, _MOST_NODES)


def ladders(model: Model, theta: PyTree) -> Iterator[Ladder]:
    dimensions = len(continuous_states(model))
    if model.controls:
        yield rungs(model, theta, default_method(model, theta))
        return
    if not dimensions:
        yield rungs(model, theta, Sieve(Chebyshev(1), default_method(model, theta).integration))
        return
    tensor = dimensions <= TENSOR_STATES
    if not (tensor and is_rough(model, theta, model.taste is None)):
        yield (
            _gauss(dimensions)
            if model.shocks is None
            else _with_shocks(model, theta, _gauss(dimensions))
        )
        if tensor and widest(traits(model, theta).moves) == 1:
            yield _with_shocks(model, theta, _stratified(dimensions))
    if tensor:
        yield rungs(model, theta, spline_method(model, theta, Roughness.KINK))


def _with_shocks(model: Model, theta: PyTree, ladder: Ladder) -> Ladder:
    """The default rule for any shocks, made finer at each rung."""
    shocks = as_scheme(model, default_method(model, theta)).shocks
    for method in ladder:
        scheme = dataclasses.replace(as_scheme(model, method), shocks=shocks)
        yield as_method(model, scheme)
        shocks = with_finer_rules(model, theta, scheme).shocks
