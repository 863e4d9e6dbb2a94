"""The steps up the ladder: a larger basis of the same family, and a finer rule of integration."""

import dataclasses
import math

import jax

from jaxddc._approximation.bases import Basis, BSpline, Chebyshev, CustomBasis
from jaxddc._approximation.bases.basis import TensorBasis
from jaxddc._approximation.bases.polynomials import Smolyak
from jaxddc._approximation.bases.settings import Bounds, one_or_each
from jaxddc._approximation.integration import Draws, Quadrature, Sobol, Stratified, Stream
from jaxddc._approximation.methods import FIXED_KEY, Scheme
from jaxddc._model.analysis import LawTraits, Traits

# By the number of continuous states: the factor by which a basis grows in each, and the fewest
# functions that it gains.
_GROWTH = {1: (1.5, 8), 2: (1.4, 6), 3: (1.3, 3), 4: (1.25, 2)}
_MOST_SMOLYAK = 3000
# The most Chebyshev polynomials and cubic splines for one state, and linear splines in all.
MOST_FUNCTIONS, _MOST_SPLINES, _MOST_KNOTS = 1600, 3300, 2**21


def is_tensor(basis: Basis | None) -> bool:
    """Whether the basis has all the products of one-state functions."""
    return isinstance(basis, TensorBasis) and not getattr(basis, "complete", False)


def is_for_jumps(basis: Basis | None) -> bool:
    """Whether it is the linear splines that the default gives a state with jumps in its value."""
    return isinstance(basis, BSpline) and basis.rounded


def grown(basis: Basis, bounds: Bounds, growth: float | None = None) -> Basis:
    """Returns a larger basis of the same family, or the same one if there is none."""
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
        # The number of spans is made twice an odd number. Then few knots are shared with the
        # coarser basis, and the middle of the bounds is one of them.
        degrees = basis._degrees(bounds)
        sizes = {name: size + (2 - size + degrees[name]) % 4 for name, size in sizes.items()}
        if basis.rounded:
            # Steps that land on knots must go on doing so, or they would blur every jump.
            sizes |= {name: 2 * size - 1 for name, size in own.items() if degrees[name] == 1}
    return dataclasses.replace(basis, size=one_or_each(sizes), points=None)


def largest_size(basis: Basis | None) -> int:
    """Returns the most functions that the basis has for one state."""
    size = getattr(basis, "size", 0)
    return size if isinstance(size, int) else max(size.values())


def doubled(basis: Basis, bounds: Bounds) -> Basis | None:
    """Returns a basis with about twice the functions in all, or None if that is too large."""
    growth = 1 + 1 / len(bounds)
    if not isinstance(basis, BSpline):
        return (
            None if growth * largest_size(basis) > MOST_FUNCTIONS else grown(basis, bounds, growth)
        )
    sizes = {name: size for name, (size, _) in basis._settings(bounds).items()}
    if not (linear := [name for name, degree in basis._degrees(bounds).items() if degree == 1]):
        return (
            None if growth * largest_size(basis) > _MOST_SPLINES else grown(basis, bounds, growth)
        )
    # Linear splines are there for jumps. Dividing their spans keeps knots on round numbers.
    sizes |= {name: (2 if linear[1:] else 4) * (sizes[name] - 1) + 1 for name in linear}
    if math.prod(sizes.values()) > _MOST_KNOTS:
        return None
    return dataclasses.replace(basis, size=one_or_each(sizes))


def more_draws(stream: Stream, count: int, number: int = 99) -> Stream:
    """Returns a stream of `count` Sobol points that are independent of this one's draws."""
    key = stream.rule.key if isinstance(stream.rule, Draws) else FIXED_KEY
    proposals = {name: getattr(stream.rule, name, None) for name in ("proposal", "shock_proposal")}
    rule = Sobol(count, jax.random.fold_in(key, number), **proposals)
    return Stream(rule, stream.number, stream.proposal)


def finer_stream(stream: Stream, dimensions: int, rough: bool, thrifty: bool = False) -> Stream:
    """Returns a finer rule for a law of so many dimensions, and an integrand that may be `rough`.

    It grows less if it must be `thrifty`, because every node may take a search for controls.
    """
    if not dimensions:
        return stream
    count, is_stratified = stream.node_count(dimensions), isinstance(stream.rule, Stratified)
    if isinstance(stream.rule, Draws) and (dimensions > 1 or stream.proposal):
        return more_draws(stream, max(256, 2 * count) if thrifty else max(2048, 4 * count))
    if dimensions == 1 or (thrifty and is_stratified):
        fewest = 48 if thrifty else 512 if rough else 96
        return Stream(Stratified(max(fewest, 3 * count // 2 + 1)), stream.number)
    if not thrifty and (rough or is_stratified):
        if dimensions > 2:
            return more_draws(stream, max(8192, 2 * count))
        return Stream(Stratified(max(48**2, 2 * count)), stream.number)
    own = stream.nodes_per_dimension(dimensions)
    usual = Stream(Quadrature(), stream.number).nodes_per_dimension(dimensions)
    nodes = max(usual, own + max(1, own // dimensions))
    return Stream(
        Quadrature(own + math.ceil(own / 2 / dimensions) if thrifty else nodes), stream.number
    )


def strict_stream(stream: Stream, dimensions: int, rough: bool, room: int, second: bool) -> Stream:
    """Returns a rule fine enough for a bound, with up to `room` nodes for a rough integrand.

    The `second` is a somewhat coarser one, whose gap to the first shows the error that is left.
    """
    if not dimensions:
        return Stream(Quadrature(), stream.number)
    own = stream.node_count(dimensions)
    count = max(
        (2 if dimensions == 1 and own > 1024 else 4) * own, min(room, 2**17) if rough else 512
    )
    if dimensions == 1 or (rough and dimensions == 2 and stream.number == 0):
        return Stream(Stratified(count * 5 // 8 + 1 if second else count), stream.number)
    if rough or dimensions > 4:
        return more_draws(stream, 2 ** (count - 1).bit_length(), 99 + second)
    gauss = stream if type(stream.rule) is Quadrature else Stream(Quadrature(), stream.number)
    return dataclasses.replace(gauss, refinement=1.5 if second else 2)


def widest(laws: tuple[LawTraits, ...]) -> int:
    """Returns the most dimensions that one of the laws has."""
    return max((law.dimensions for law in laws), default=0)


def joint_dimensions(found: Traits, scheme: Scheme) -> int:
    """Returns the dimensions of the largest integral over next states.

    The integral splits into one for each independent law only if it is of products of one-state
    functions. Otherwise it covers all the laws together.
    """
    by_nodes = scheme.target == "expected" and getattr(scheme.basis, "subgrid", 1) == 1
    together = (
        by_nodes
        or scheme.search
        or scheme.sampler is not None
        or isinstance(scheme.basis, CustomBasis)
    )
    return sum(law.dimensions for law in found.moves) if together else widest(found.moves)
