"""Ever finer methods of several families, in the order that `refine` tries them for a bound."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

from jaxddc._approximation.bases import Chebyshev
from jaxddc._approximation.bases.polynomials import Smolyak
from jaxddc._approximation.integration import Quadrature, Stratified
from jaxddc._approximation.ladder.family import TENSOR_STATES
from jaxddc._approximation.ladder.ladder import MOST_NODES, Ladder
from jaxddc._approximation.ladder.steps import MOST_FUNCTIONS, widest
from jaxddc._approximation.methods import Exact, Sieve, as_method, as_scheme
from jaxddc._jax.analyses.roughness import Roughness

Methods = Iterator[Sieve | Exact]
_MOST_GAUSS_NODES = 128


def _upwards(ladder: Ladder, first: Sieve | Exact | None) -> Methods:
    """Yields a method and each finer one, to the top of the ladder."""
    while first is not None:
        yield first
        first = ladder.next_method(first)


def _gauss(dimensions: int) -> Methods:
    """Yields polynomials with Gauss rules, which converge fastest if the value is smooth."""
    size = 12 if dimensions < 3 else 5
    for level in itertools.count(2):
        basis = Chebyshev(size) if dimensions <= TENSOR_STATES else Smolyak(level)
        yield Sieve(basis, Quadrature(min(size // 2 + 4, _MOST_GAUSS_NODES)))
        if (size := 2 * size if dimensions == 1 else math.ceil(1.5 * size)) > MOST_FUNCTIONS:
            return


def _stratified(dimensions: int) -> Methods:
    """Yields polynomials with stratified rules, for the kink where a bound stops a move.

    Gauss rules are slow to resolve such a kink.
    """
    size, nodes = 96 // dimensions, 1024
    while size <= MOST_FUNCTIONS:
        yield Sieve(Chebyshev(size), Stratified(nodes))
        size, nodes = math.ceil((1 + 1 / dimensions) * size), min(3 * nodes, MOST_NODES)


def _with_shocks(ladder: Ladder, methods: Methods) -> Methods:
    """Gives each method the default rule for any shocks, made finer at each rung."""
    shocks = as_scheme(ladder.model, ladder.default()).shocks
    for method in methods:
        scheme = dataclasses.replace(as_scheme(ladder.model, method), shocks=shocks)
        yield as_method(ladder.model, scheme)
        shocks = ladder.finer_rules(scheme).shocks


def sequences(ladder: Ladder) -> Iterator[Methods]:
    """Yields each family that may suit the model, from the one that is quickest if it does."""
    model, dimensions = ladder.model, len(ladder.bounds)
    if model.controls:
        yield _upwards(ladder, ladder.default())
        return
    if not dimensions:
        yield _upwards(ladder, Sieve(Chebyshev(1), ladder.default().integration))
        return
    tensor = dimensions <= TENSOR_STATES
    if not (tensor and ladder.is_rough()):
        yield _with_shocks(ladder, _gauss(dimensions)) if model.shocks else _gauss(dimensions)
        if tensor and widest(ladder.traits.moves) == 1:
            yield _with_shocks(ladder, _stratified(dimensions))
    if tensor:
        yield _upwards(ladder, ladder.splines(Roughness.KINK))
