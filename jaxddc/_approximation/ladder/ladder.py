"""Which method a model gets by default, and which is finer than a given one."""

import dataclasses

from jaxtyping import PyTree

from jaxddc._approximation.bases import Basis, BSpline
from jaxddc._approximation.cubics import is_cubic
from jaxddc._approximation.integration import Quadrature, Stratified, Stream
from jaxddc._approximation.ladder.family import MOST_WORK, TENSOR_STATES, operations, shock_rule
from jaxddc._approximation.ladder.polynomials import polynomials, sparse_polynomials
from jaxddc._approximation.ladder.searched import searched, searched_shock_rule
from jaxddc._approximation.ladder.splines import splines
from jaxddc._approximation.ladder.steps import (
    doubled,
    finer_stream,
    grown,
    is_tensor,
    joint_dimensions,
    largest_size,
    more_draws,
    strict_stream,
)
from jaxddc._approximation.methods import (
    Exact,
    Method,
    Scheme,
    Sieve,
    as_method,
    as_scheme,
    usual_search,
)
from jaxddc._jax.analyses.roughness import Roughness
from jaxddc._jax.caches import WeakCache
from jaxddc._jax.memory import limit_in_force
from jaxddc._model.analysis import Traits, by_form, is_rough, shock_dimensions, shock_points, traits
from jaxddc._model.model import Model, continuous_states, discrete_count, is_approximated

_DEFAULTS: WeakCache[Sieve | Exact] = WeakCache()
MOST_NODES = 2**15
_MOST_SEARCHED = 2**12
# For a bound, the most that the product of the numbers of test states, choices and nodes may be.
_MOST_FOR_A_BOUND = 2**23
# By the number of continuous states, the knots of a chain that shows where moves can lead.
_KNOTS = {1: 160, 2: 40, 3: 16, 4: 10}


class Ladder:
    """The methods that suit a model, from coarse to fine. It reads no parameter's value."""

    def __init__(self, model: Model, theta: PyTree) -> None:
        self.model, self.theta, self.bounds = model, theta, continuous_states(model)

    @property
    def traits(self) -> Traits:
        return traits(self.model, self.theta)

    def is_rough(self, scheme: Scheme | None = None) -> bool:
        """Whether the value has kinks or jumps, allowing for any smoothing in the scheme."""
        hard_max = self.model.taste is None and not (scheme and scheme.smoothing)
        return is_rough(self.model, self.theta, hard_max)

    def default(self) -> Sieve | Exact:
        """Returns the finest method of the family that suits the model, within a budget of work."""
        if not is_approximated(self.model):
            return Exact()
        return by_form(_DEFAULTS, self.model, self.theta, lambda _: self._choose())

    def _choose(self) -> Sieve | Exact:
        """Picks the family from the form of the model, and returns its default."""
        model, found = self.model, self.traits
        if model.controls and self.bounds:
            return searched(model, self.theta).affordable()
        if model.controls:
            return Exact(searched_shock_rule(model, found, 1), search=2 * usual_search(model))
        if not self.bounds:
            return Exact(shock_rule(model, found, discrete_count(model)))
        if len(self.bounds) > TENSOR_STATES:
            return sparse_polynomials(model, found)
        if self.is_rough() and operations(model, found, method := self.splines()) <= 30 * MOST_WORK:
            return method
        return polynomials(model, found).affordable()

    def splines(self, least: Roughness = Roughness.SMOOTH) -> Sieve:
        """Returns the default among splines, for a value at least so rough in every state."""
        return splines(self.model, self.traits, least).affordable()

    def _usual(self) -> Scheme:
        """Returns the default method's scheme."""
        return as_scheme(self.model, self.default())

    def finer_rules(self, scheme: Scheme) -> Scheme:
        """Returns the scheme with its basis as it is, and finer rules and search."""
        model, found, thrifty = self.model, self.traits, bool(self.model.controls)
        of_shocks, own = shock_dimensions(found), scheme.shocks
        shocks = finer_stream(own, of_shocks, of_shocks > 1, thrifty)
        if of_shocks and model.taste is None and not (scheme.smoothing or thrifty):
            shocks = more_draws(shocks, max(8192, 4 * own.node_count(of_shocks)))
        if scheme.sampler is not None:
            # Each value is itself a sum over all the draws.
            return dataclasses.replace(scheme, states=more_draws(scheme.states, 64), shocks=shocks)
        dimensions = joint_dimensions(found, scheme)
        states = finer_stream(scheme.states, dimensions, self.is_rough(scheme), thrifty)
        search = round((2 if len(model.controls) == 1 else 1.5) * scheme.search) - 1
        search = max(search, self._usual().search)
        return dataclasses.replace(scheme, states=states, shocks=shocks, search=search)

    def _to_refine(self, scheme: Scheme, at_least_default: bool) -> Scheme:
        """Returns the scheme to go up from: this one, unless the default suits the model better."""
        basis = scheme.basis
        if scheme.search or not 0 < len(self.bounds) <= TENSOR_STATES:
            return scheme
        kept = {"smoothing": scheme.smoothing, "memory_limit": scheme.memory_limit}
        kept |= {"shocks": scheme.shocks} if scheme.shocks.proposal else {}  # type: ignore[dict-item]
        usual = dataclasses.replace(self._usual(), **kept)  # type: ignore[arg-type]
        if basis is None or not is_tensor(basis):
            return usual if basis is None or len(self.bounds) <= 2 else scheme
        if getattr(basis, "subgrid", 1) != 1:
            return scheme
        if self._is_coarser(basis) and (at_least_default or self.is_rough()):
            return usual
        return dataclasses.replace(scheme, target="integrated")

    def _is_coarser(self, basis: Basis) -> bool:
        """Whether the basis has fewer points than the default's."""
        usual = self._usual().basis or basis
        return basis._payoff_count(self.bounds) < usual._payoff_count(self.bounds)

    def _fit_for_a_search(self, scheme: Scheme) -> Scheme:
        """Returns a scheme with controls on cubic splines that are at least as fine as the default.

        No other basis follows the kinks that controls leave. A scheme without controls is left as
        it is.
        """
        if not (scheme.search and scheme.basis and self.bounds):
            return scheme
        keeps = is_cubic(scheme.basis, self.bounds) and not self._is_coarser(scheme.basis)
        return scheme if keeps else dataclasses.replace(scheme, basis=self._usual().basis)

    def finer(self, scheme: Scheme, at_least_default: bool = False) -> Scheme:
        """Returns the next rung: a larger basis, where there is one, and finer rules."""
        if (start := self._to_refine(scheme, at_least_default)).sampler is not None:
            return start
        if start.basis and self.bounds:
            start = dataclasses.replace(start, basis=grown(start.basis, self.bounds))
        return self.finer_rules(self._fit_for_a_search(start))

    def reference(self, scheme: Scheme) -> Scheme | None:
        """Returns the scheme to compare a solution with, or None if no finer grid can be had.

        Its grid of controls shifts from state to state, so that some state hits even a narrow hill.
        """
        if scheme.search:
            room = 4 * limit_in_force(scheme.memory_limit)
            return dataclasses.replace(self.finer(scheme), memory_limit=room, staggered=True)
        if not 0 < len(self.bounds) <= TENSOR_STATES:
            return None
        return finer if is_tensor((finer := self.finer(scheme)).basis) else None

    def next_method(self, method: Sieve | Exact) -> Sieve | Exact | None:
        """Returns a method that takes about twice the work, or None at the top of the ladder."""
        scheme = as_scheme(self.model, method)
        if scheme.search:
            is_top = scheme.search ** len(self.model.controls) > _MOST_SEARCHED
            return None if is_top else as_method(self.model, self.finer(scheme))
        size = largest_size(scheme.basis)
        if scheme.basis is not None and self.bounds:
            if (basis := doubled(scheme.basis, self.bounds)) is None:
                return None
            scheme = dataclasses.replace(scheme, basis=basis)
        scheme = self.finer_rules(scheme)
        rule = scheme.states.rule
        if isinstance(rule, Stratified) and getattr(scheme.basis, "degree", 3) == 3:
            # The nodes must stay closer together than the functions' own wiggles.
            rule = Stratified(min(MOST_NODES, max(3 * (rule.n or 0) // 2, 4 * size)))
            scheme = dataclasses.replace(
                scheme, states=dataclasses.replace(scheme.states, rule=rule)
            )
        return as_method(self.model, scheme)

    def for_a_bound(self, scheme: Scheme, states: int) -> tuple[list[Scheme], float]:
        """Returns schemes for the Bellman residual at so many states, and a margin on that.

        If there are two, their difference shows how far they are themselves to be trusted. The
        margin is for a peak that a search has not quite reached, and for what they still miss.
        """
        model, plain = self.model, dataclasses.replace(scheme, smoothing=0.0)
        if scheme.search:
            return [self.reference(plain) or plain], 2.0
        if not is_approximated(model):
            return [scheme], 1.0
        found, room = self.traits, _MOST_FOR_A_BOUND // (states * len(model.choices))
        rough, spline, on_draws = (
            self.is_rough(),
            scheme.has_subgrid(model),
            scheme.sampler is not None,
        )
        of_moves, of_shocks = joint_dimensions(found, scheme), shock_dimensions(found)
        # Each node of a move then has all the nodes of the shocks.
        nested = of_shocks and scheme.target == "expected" and not spline

        def strict(second: bool) -> Scheme:
            moves = strict_stream(scheme.states, of_moves, rough, min(room, 2048), second)
            if on_draws or nested:
                is_gauss = isinstance(scheme.states.rule, Quadrature)
                own = scheme.states if is_gauss else Stream(Quadrature(), 0)
                moves = dataclasses.replace(own, refinement=1.5 if second else 2)
            shocks = strict_stream(
                scheme.shocks, of_shocks, True, room // shock_points(found), second
            )
            basis = scheme.basis
            if spline and basis is not None:
                basis = grown(basis, self.bounds, 1 + (0.6 if second else 1.2) / len(self.bounds))
            return dataclasses.replace(plain, basis=basis, states=moves, shocks=shocks)

        doubtful = rough or spline or of_shocks or of_moves > 1 or on_draws
        return [strict(False), strict(True)] if doubtful else [strict(False)], 1.2

    def carrier(self, scheme: Scheme) -> Scheme | None:
        """Returns a scheme whose points can carry a distribution across jumps in behaviour.

        It is None if behaviour is as smooth as the value, or if no such scheme can be had.
        """
        if scheme.search:
            usual, dimensions = self._usual().states, joint_dimensions(self.traits, scheme)
            few = scheme.states.node_count(dimensions) < usual.node_count(dimensions)
            if few and isinstance(scheme.states.rule, Quadrature):
                scheme = dataclasses.replace(scheme, states=usual)
            return self._fit_for_a_search(scheme)
        if scheme.has_subgrid(self.model):
            return scheme
        if (
            scheme.sampler is not None
            or len(self.bounds) > TENSOR_STATES
            or not self.is_rough(scheme)
        ):
            return None
        if (splines := as_scheme(self.model, self.splines())).basis == scheme.basis:
            return scheme
        kept = {name: getattr(scheme, name) for name in ("shocks", "smoothing", "memory_limit")}
        return dataclasses.replace(splines, **kept)

    def local(self, scheme: Scheme) -> Scheme | None:
        """Returns a scheme of a few linear splines, whose weights stay near where a move ends."""
        if len(self.bounds) not in _KNOTS:
            return None
        local = as_scheme(self.model, Sieve(BSpline(_KNOTS[len(self.bounds)], 1), memory_limit=1))
        states = scheme.states if scheme.sampler is None else local.states
        return dataclasses.replace(
            local, states=states, shocks=scheme.shocks, smoothing=scheme.smoothing
        )


def resolve(model: Model, theta: PyTree, method: Method | Scheme | None) -> Scheme:
    """Returns the scheme of a method, or of the model's default if none is given."""
    return as_scheme(model, Ladder(model, theta).default() if method is None else method)
