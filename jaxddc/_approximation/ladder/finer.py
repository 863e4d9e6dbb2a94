"""Schemes that are more accurate than a given one, to judge it by."""

import dataclasses
import math

import jax
from jaxtyping import PyTree

from jaxddc._approximation.bases import (
    Basis,
    Bounds,
    BSpline,
    Chebyshev,
    CustomBasis,
    Smolyak,
    TensorBasis,
)
from jaxddc._approximation.bases.settings import one_or_each
from jaxddc._approximation.integration import Draws, Quadrature, Sobol, Stratified, Stream
from jaxddc._approximation.ladder.defaults import TENSOR_STATES, is_rough, resolve
from jaxddc._approximation.methods import FIXED_KEY, Exact, Scheme, Sieve
from jaxddc._model.analysis import Law, Traits, shock_dimensions, traits
from jaxddc._model.model import Model, continuous_states

# By the number of continuous states: a finer basis's size, as a multiple and at least a sum.
_GROWTH = {1: (1.5, 8), 2: (1.4, 6), 3: (1.3, 3), 4: (1.25, 2)}
_MOST_SMOLYAK = 3000


def is_tensor(basis: Basis | None) -> bool:
    return isinstance(basis, TensorBasis) and not getattr(basis, "complete", False)


def is_for_jumps(basis: Basis | None) -> bool:
    return isinstance(basis, BSpline) and basis.rounded


def grown(basis: Basis, bounds: Bounds, growth: float | None = None) -> Basis:
    """Of the same family, or the same basis if none that is larger can be had."""
    if isinstance(basis, Smolyak):
        levels = dict(zip(bounds, (level + 1 for level in basis._levels(bounds)), strict=True))
        larger = Smolyak(one_or_each(levels))
        return larger if larger._payoff_count(bounds) <= _MOST_SMOLYAK else basis
    if not isinstance(basis, Chebyshev | BSpline):
        return basis
    usual, least = _GROWTH.get(len(bounds), (1.2, 1))
    own = {name: size for name, (size, _) in basis._settings(bounds).items()}
    sizes = {n: max(size + least, math.ceil((growth or usual) * size)) for n, size in own.items()}
    if isinstance(basis, BSpline):
        # Spans in twice an odd number: few knots are shared, and the middle is one of them.
        degrees = basis._degrees(bounds)
        sizes = {name: size + (2 - size + degrees[name]) % 4 for name, size in sizes.items()}
        if basis.rounded:
            # Steps that land on knots must go on doing so, or they would blur every jump.
            sizes |= {name: 2 * size - 1 for name, size in own.items() if degrees[name] == 1}
    return dataclasses.replace(basis, size=one_or_each(sizes), points=None)


def more_draws(stream: Stream, count: int, number: int = 99) -> Stream:
    """Sobol points that are independent of the stream's own draws."""
    key = stream.rule.key if isinstance(stream.rule, Draws) else FIXED_KEY
    proposals = {name: getattr(stream.rule, name, None) for name in ("proposal", "shock_proposal")}
    rule = Sobol(count, jax.random.fold_in(key, number), **proposals)
    return Stream(rule, stream.number, stream.proposal)


def _finer_stream(stream: Stream, dimensions: int, rough: bool) -> Stream:
    if not dimensions:
        return stream
    count = stream.node_count(dimensions)
    if isinstance(stream.rule, Draws) and (dimensions > 1 or stream.proposal):
        return more_draws(stream, max(2048, 4 * count))
    if dimensions == 1:
        return Stream(Stratified(max(512 if rough else 96, 3 * count // 2 + 1)), stream.number)
    if rough or isinstance(stream.rule, Stratified):
        if dimensions > 2:
            return more_draws(stream, max(8192, 2 * count))
        return Stream(Stratified(max(48**2, 2 * count)), stream.number)
    usual = Stream(Quadrature(), stream.number).nodes_per_dimension(dimensions)
    own = stream.nodes_per_dimension(dimensions)
    return Stream(Quadrature(max(usual, own + max(1, own // dimensions))), stream.number)


def widest(laws: tuple[Law, ...]) -> int:
    return max((law.dimensions for law in laws), default=0)


def joint_dimensions(found: Traits, scheme: Scheme) -> int:
    """Of the largest integral over next states. Only products of functions split it by law."""
    by_nodes = scheme.target == "expected" and getattr(scheme.basis, "subgrid", 1) == 1
    together = by_nodes or scheme.sampler is not None or isinstance(scheme.basis, CustomBasis)
    return sum(law.dimensions for law in found.moves) if together else widest(found.moves)


def with_finer_rules(model: Model, theta: PyTree, scheme: Scheme) -> Scheme:
    found = traits(model, theta)
    hard_max = model.taste is None and not scheme.smoothing
    shocks = _finer_stream(scheme.shocks, shock_dimensions(found), True)
    if hard_max and shock_dimensions(found):
        shocks = more_draws(
            shocks, max(8192, 4 * scheme.shocks.node_count(shock_dimensions(found)))
        )
    elif shock_dimensions(found) == 1:
        shocks = _finer_stream(scheme.shocks, 1, False)
    if scheme.sampler is not None:
        # Each value is itself a sum over all the draws.
        return dataclasses.replace(scheme, states=more_draws(scheme.states, 64), shocks=shocks)
    states = _finer_stream(
        scheme.states, joint_dimensions(found, scheme), is_rough(model, theta, hard_max)
    )
    return dataclasses.replace(scheme, states=states, shocks=shocks)


def _to_refine(model: Model, theta: PyTree, scheme: Scheme, at_least_default: bool) -> Scheme:
    """The scheme itself, unless the default is of a family that suits the model better."""
    bounds, basis = continuous_states(model), scheme.basis
    if not 0 < len(bounds) <= TENSOR_STATES:
        return scheme
    usual = resolve(model, theta, None)
    usual = dataclasses.replace(usual, smoothing=scheme.smoothing, memory_limit=scheme.memory_limit)
    if scheme.shocks.proposal:
        usual = dataclasses.replace(usual, shocks=scheme.shocks)
    assert usual.basis is not None
    if basis is None or not is_tensor(basis):
        return usual if basis is None or len(bounds) <= 2 else scheme
    coarser = basis._payoff_count(bounds) < usual.basis._payoff_count(bounds)
    if getattr(basis, "subgrid", 1) != 1:
        return scheme
    if coarser and (at_least_default or is_rough(model, theta, model.taste is None)):
        return usual
    return dataclasses.replace(scheme, target="integrated")


def reference(
    model: Model, theta: PyTree, scheme: Scheme, at_least_default: bool = False
) -> Scheme:
    """With a larger basis, where there is one, and finer rules."""
    if (start := _to_refine(model, theta, scheme, at_least_default)).sampler is not None:
        return start
    bounds = continuous_states(model)
    basis = grown(start.basis, bounds) if start.basis and bounds else start.basis
    return with_finer_rules(model, theta, dataclasses.replace(start, basis=basis))


def as_method(model: Model, scheme: Scheme) -> Sieve | Exact:
    """For a scheme that is not self-approximating."""
    shocks = scheme.shocks.rule if model.shocks else None
    search = scheme.search or None
    if scheme.basis is None:
        return Exact(shocks, scheme.smoothing, memory_limit=scheme.memory_limit, search=search)
    return Sieve(
        scheme.basis,
        scheme.states.rule,
        scheme.target,
        scheme.smoothing,
        shock_integration=shocks,
        memory_limit=scheme.memory_limit,
        search=search,
    )
