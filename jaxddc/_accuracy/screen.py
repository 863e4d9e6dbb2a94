"""A quick test of a solution's accuracy, from its own coefficients.

If the highest-order coefficients are tiny and the rule of integration is fine enough, the error is
too small to matter and no further check runs. Where the test does not apply, it answers `UNKNOWN`.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxddc._accuracy.verdict import PROBABILITY_LIMIT
from jaxddc._approximation.bases import BSpline, Chebyshev
from jaxddc._approximation.integration import Quadrature, Stratified
from jaxddc._bellman.kinds import period_of
from jaxddc._bellman.problem import Problem
from jaxddc._model.analysis import LawTraits, is_rough, traits
from jaxddc._model.model import continuous_states
from jaxddc._solvers.tables import Tables, annuity

UNKNOWN = math.inf
# Under a hard max, this share of the values' range stands in for the taste shocks' scale.
_HARD_SCALE = 0.05


def _laws(problem: Problem) -> dict[str, LawTraits]:
    """Returns the law that moves each continuous state."""
    moves, bounds = traits(problem.model, problem.theta).moves, continuous_states(problem.model)
    return {name: law for law in moves for name in law.names if name in bounds}


def _degrees_integrated(problem: Problem, basis: Chebyshev, name: str, law: LawTraits) -> float:
    """Returns how many of a state's polynomials the rule integrates accurately under its law."""
    stream = problem.scheme.states
    if not law.dimensions:
        return math.inf
    if isinstance(stream.rule, Stratified):
        return stream.nodes_per_dimension(law.dimensions) / 2
    even = continuous_states(problem.model)[name].scale == "linear" and name not in (
        basis.focus or {}
    )
    return 2 * stream.nodes_per_dimension(law.dimensions) * (law.has_gauss_rule and even)


def _polynomial_tail(
    problem: Problem, basis: Chebyshev, tables: Tables, leaving: Array
) -> Array | float:
    """Returns an estimate of the Bellman residual under a Chebyshev basis.

    It sums the coefficients of the highest degrees, and of those that the rule cannot integrate.
    """
    model, axes = problem.model, problem.space.axes
    if (
        tables.future.values is None
        or basis.complete
        or is_rough(model, problem.theta, model.taste is None)
    ):
        return UNKNOWN
    cuts = {
        name: _degrees_integrated(problem, basis, name, law) for name, law in _laws(problem).items()
    }
    low = [
        np.arange(a.size)
        < (min(cuts[a.names[0]], a.size - max(2, a.size // 8)) if a.names[0] in cuts else a.size)
        for a in axes
    ]
    high = ~functools.reduce(np.multiply.outer, low)
    sizes = jnp.where(high[None], jnp.abs(tables.coefficients).reshape(-1, *high.shape), 0)
    tail = sizes.sum(axis=[place for place, a in enumerate(axes, 1) if a.names[0] in cuts]).max()
    # A bound that stops a move puts a kink in the integrand, which no coefficient need show.
    nodes = min(
        problem.scheme.states.nodes_per_dimension(x.dimensions) for x in _laws(problem).values()
    )
    return tail + leaving * jnp.ptp(tables.future.values) / (8 * nodes)


def _spline_tail(problem: Problem, basis: BSpline, tables: Tables) -> Array | float:
    """Returns an estimate of the Bellman residual under cubic splines.

    It rests on the fourth differences of V, in which a coarse basis and a coarse rule both show.
    """
    found, stream, axes = (
        traits(problem.model, problem.theta),
        problem.scheme.states,
        problem.space.axes,
    )
    laws = _laws(problem)
    dense = isinstance(stream.rule, Stratified) and all(
        stream.nodes_per_dimension(laws[a.names[0]].dimensions) >= a.size
        for a in axes
        if a.names[0] in laws
    )
    # If the law were the same at every state, so would the rule's error be, and no difference would
    # show it.
    varied = all(name in law.reading.read and not law.atoms for name, law in laws.items())
    usual = (
        basis.degree == 3
        and problem.spreads
        and min(a.size for a in axes if a.names[0] in laws) > 8
    )
    thresholds = all(
        a.subgrid for a in axes if a.names[0] in found.payoffs.jumps | found.payoffs.kinks
    )
    if not (dense and varied and usual and thresholds) or found.payoffs.hidden_jumps:
        return UNKNOWN
    assert tables.future.continuation is not None
    expected, tail = (
        tables.future.continuation.reshape(-1, *(a.count for a in axes)),
        jnp.zeros(()),
    )
    for place, axis in enumerate(axes, 1):
        if axis.names[0] in laws:
            # All but the outer two points at each end are evenly spaced.
            inner = jnp.moveaxis(expected, place, 0)[3:-3]
            tail += jnp.abs(jnp.diff(inner, 4, axis=0)).max() / 128
            if axis.subgrid:
                # The subgrid's midpoint rule misses a kink by about this. That error mostly shifts
                # all values alike, so only a little of it counts.
                bend = (
                    jnp.abs(jnp.diff(inner, 2, axis=0)).max() / axis.subgrid.splines.shape[1] ** 2
                )
                tail += bend / 100
    return tail


def quick_error_ratio(problem: Problem, tables: Tables, leaving: Array) -> Float[Array, ""] | float:
    """Returns a generous estimate of the error of choice probabilities, relative to its limit.

    Below 1, the solution needs no further check.
    """
    model, basis, maximum = problem.model, problem.scheme.basis, problem.shared_maximum
    if not period_of(problem).interpolates_values:
        return UNKNOWN
    if model.shocks is not None or problem.space.finite:
        return 0.0 if model.shocks is None else UNKNOWN
    if maximum is None or not isinstance(problem.scheme.states.rule, Quadrature):
        return UNKNOWN
    tail: Array | float = UNKNOWN
    if isinstance(basis, Chebyshev):
        tail = _polynomial_tail(problem, basis, tables, leaving)
    elif isinstance(basis, BSpline):
        tail = _spline_tail(problem, basis, tables)
    if tail is UNKNOWN:
        return UNKNOWN
    if maximum.scale is None:
        assert tables.future.continuation is not None
        scale = _HARD_SCALE * jnp.ptp(tables.future.continuation[:, : problem.space.count])
    else:
        scale = maximum.scale * (
            1 if maximum.dissimilarity is None else maximum.dissimilarity.min()
        )
    return tail * annuity(problem, tables) / (2 * PROBABILITY_LIMIT * scale)
