"""Laws on finitely many values, and laws built from other laws."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxddc._errors import ModelError, Status, code_unless
from jaxddc._jax import programs
from jaxddc._jax.analyses.switches import is_elementwise, is_smooth
from jaxddc._jax.promotion import with_standard_promotion
from jaxddc._jax.trees import constant, epsilon
from jaxddc._model.distributions import (
    Distribution,
    LocationScale,
    MultivariateNormal,
    as_floats,
    log_mass_between,
    log_tail,
)
from jaxddc._model.gauss_rules import Rule
from jaxddc._model.monotone import DATA_ROUNDING, Monotone, Preimage, probe_levels

# Among more values than this, a draw is found by bisection.
_LONGEST_SCANNED = 256


def _as_probabilities(values: Any, what: str) -> Float[Array, " n"]:
    probabilities = as_floats(values)
    if probabilities.ndim != 1 or not probabilities.size:
        raise ModelError(f"{what} must be a non-empty vector, not of shape {probabilities.shape}.")
    return probabilities


def _probability_status(probabilities: Array) -> Array:
    """Returns the status of some probabilities, which must sum to 1 and not be negative."""
    # The slack admits `1 - p.sum()` and finite differences, but not four-digit rounding.
    adds_up = jnp.abs(probabilities.sum() - 1) <= 2e-5
    return code_unless(adds_up & (probabilities >= -8 * epsilon()).all(), Status.BAD_PROBABILITIES)


def _pick(probabilities: Array, u: Array) -> Array:
    """Returns the index at which a finite law's CDF reaches `u`.

    Rounding never picks an entry of probability zero.
    """
    totals = constant(probabilities.cumsum())
    if len(totals) > _LONGEST_SCANNED:
        return jnp.searchsorted(totals[:-1], u * totals[-1])
    return jnp.sum(totals[:-1] < u * totals[-1])


def safe_log(value: Array) -> Array:
    """Returns the log, with -inf at zero and below, where its derivative is zero and not NaN."""
    absent = value <= 0
    return jnp.where(absent, -jnp.inf, jnp.log(jnp.where(absent, 1.0, value)))


def log_sum(logs: Array, total: Callable[[Array], Array] | None = None, axis: int = 0) -> Array:
    """Returns log(sum(exp(logs))) along an axis, with a finite derivative where all are -inf.

    `total` may stand in for the sum, to weigh the terms.
    """
    top = jax.lax.stop_gradient(logs.max(axis=axis))
    top = jnp.where(jnp.isneginf(top), 0, top)
    terms = jnp.exp(logs - jnp.expand_dims(top, axis))
    return top + safe_log(terms.sum(axis=axis) if total is None else total(terms))


def matches(values: Array, x: ArrayLike) -> Bool[Array, " values"]:
    """Returns which of some values equal `x`: the nearest ones, if within the rounding of data."""
    x = jnp.asarray(x)[None]
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return (values == x).reshape(len(values), -1).all(axis=1)
    gaps = jnp.where(values == x, 0, jnp.abs(values - x) / jnp.abs(x))
    gaps = jax.lax.stop_gradient(gaps).reshape(len(values), -1).max(axis=1)
    return gaps <= jnp.fmin(jnp.nanmin(gaps), DATA_ROUNDING) + 16 * epsilon()


def _mass_at(law: Distribution, x: ArrayLike) -> Array:
    """Returns P(X = x) for a discrete law."""
    values, weights = law.quadrature(1)
    return jnp.where(matches(values, x), weights, 0).sum()


class Likelihood(NamedTuple):
    """A log density or log probability, and the number of coordinates that it is a density in."""

    log: Float[Array, ""]
    densities: Any


def likelihood_of(law: Distribution, x: ArrayLike) -> Likelihood:
    """Returns the log probability or log density of `x`, under a law that is no mixture."""
    if law.discrete:
        return Likelihood(safe_log(_mass_at(law, x)), 0)
    if isinstance(law, Transformed):
        return law._likelihood(as_floats(x))
    return Likelihood(law.log_density(x), jnp.size(as_floats(x)))


def mixed_terms(parts: Sequence[tuple[Any, Likelihood]]) -> tuple[Float[Array, " parts"], Array]:
    """Returns the terms of a mixture's likelihood over a common factor, and that factor's log.

        sum over parts of share * likelihood = exp(log factor) * sum of terms

    A probability outweighs any density, so only the parts with the fewest densities count.
    """
    shares = jnp.asarray([share for share, _ in parts])
    logs, densities = (jnp.asarray(x) for x in zip(*(each for _, each in parts), strict=True))
    fewest = jnp.where((shares > 0) & (logs > -jnp.inf), densities, densities.max()).min()
    logs = jnp.where(densities == fewest, logs, -jnp.inf)
    top = jax.lax.stop_gradient(jnp.where(jnp.isneginf(logs.max()), 0, logs.max()))
    return shares * jnp.exp(logs - top), top


def log_mixed(parts: Sequence[tuple[Any, Likelihood]]) -> Float[Array, ""]:
    """Returns log(sum of share * likelihood) over the parts of a mixture."""
    if len(parts) == 1:
        return parts[0][1].log
    terms, top = mixed_terms(parts)
    return top + safe_log(terms.sum())


class Categorical(Distribution):
    """Takes `values[i]` (by default `i`) with probability `probs[i]`. Values may repeat.

    For a joint law of several states, `values` has one column for each.
    """

    probs: Float[Array, " n"]
    values: Array

    def __init__(self, probs: Any, values: Any = None) -> None:
        self.probs = _as_probabilities(probs, "The probabilities of a Categorical")
        self.values = jnp.arange(len(self.probs)) if values is None else _as_numbers(values)
        if self.values.shape[:1] != self.probs.shape:
            raise ModelError(
                f"Categorical has {len(self.probs)} probabilities but values of shape "
                f"{self.values.shape}: it needs one value for each."
            )

    @property
    def discrete(self) -> bool:
        return True

    def from_uniform(self, u: Array) -> Array:
        return constant(self.values)[_pick(self.probs, u)]

    def quadrature(self, n: int) -> Rule:
        return constant(self.values), constant(self.probs / self.probs.sum())

    @with_standard_promotion
    def log_density(self, x: ArrayLike) -> Array:
        return safe_log(_mass_at(self, x))

    def status(self) -> Array:
        return _probability_status(self.probs)


def _as_numbers(value: Any) -> Array:
    array = jnp.asarray(value)
    return array.astype(int) if array.dtype == bool else array


def as_law(value: Any) -> Distribution:
    """Returns a distribution as it is, and a plain value as the law that always gives it."""
    if isinstance(value, Distribution):
        return value
    try:
        return Categorical(jnp.ones(1), _as_numbers(value)[None])
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"Expected a jaxddc distribution or a number, not a {type(value).__name__}."
        ) from error


def draw(law: Distribution, uniforms: Float[Array, " enough"]) -> Array:
    """Returns one draw from a law, made from the leading entries of a flat vector of uniforms."""
    return law.from_uniform(uniforms[: dimension(law)].reshape(law.uniform_shape))


def dimension(law: Distribution) -> int:
    """Returns how many uniforms one draw from a law takes."""
    return math.prod(law.uniform_shape)


class Mixture(Distribution):
    """Draws from `components[i]` with probability `weights[i]`. A plain value is an atom.

    p(x) = sum over i of weights[i] * p_i(x)
    """

    weights: Float[Array, " n"]
    components: tuple[Distribution, ...]

    def __init__(self, weights: Any, components: Sequence[Any]) -> None:
        self.weights = _as_probabilities(weights, "The weights of a Mixture")
        self.components = tuple(as_law(component) for component in components)
        if len(self.components) != len(self.weights):
            raise ModelError(
                f"Mixture has {len(self.weights)} weights for {len(self.components)} components."
            )

    @property
    def discrete(self) -> bool:
        return all(component.discrete for component in self.components)

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        return max((component.uniform_shape for component in self.components), key=math.prod)

    @with_standard_promotion
    def from_uniform(self, u: Array) -> Array:
        # Where the first uniform falls within its component's share is uniform again.
        u, shares = u.ravel(), self.weights / self.weights.sum()
        index = _pick(shares, u[0])
        within = 1 + (u[0] - jnp.cumsum(shares)[index]) / shares[index]
        u = u.at[0].set(jnp.clip(within, epsilon(), 1 - epsilon()))
        return jnp.stack([draw(component, u) for component in self.components])[index]

    @with_standard_promotion
    def quadrature(self, n: int) -> Rule:
        rules = [(share, *piece.quadrature(n)) for share, piece in pieces(self)]
        return (
            jnp.concatenate([nodes for _, nodes, _ in rules]),
            jnp.concatenate([share * weights for share, _, weights in rules]),
        )

    @with_standard_promotion
    def log_density(self, x: ArrayLike) -> Array:
        """Returns the log of an atom's probability on that atom, and elsewhere the log density."""
        return log_mixed([(share, likelihood_of(piece, x)) for share, piece in pieces(self)])

    def status(self) -> Array:
        codes = [
            jnp.where(self.weights[i] > 0, c.status(), 0) for i, c in enumerate(self.components)
        ]
        return functools.reduce(jnp.maximum, codes, _probability_status(self.weights))


class Transformed(Distribution):
    """The law of `fn(x)` for `x` drawn from `base`.

    It has a log density if `base` is discrete, or scalar with `fn` monotone. Where `fn` is flat, as
    it is beyond a cap or within a bracket, its value is an atom with the mass of that stretch.
    On a joint normal or independent vector, `fn` must be smooth and act on each entry alone.
    """

    base: Distribution
    fn: Callable[[Array], Any]

    def __check_init__(self) -> None:
        if not isinstance(self.base, Distribution) or not callable(self.fn):
            raise ModelError("Transformed takes a distribution and then a function.")

    @property
    def discrete(self) -> bool:
        return self.base.discrete

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        return self.base.uniform_shape

    def _apply(self, x: Array) -> Array:
        return _as_numbers(self.fn(x))

    @with_standard_promotion
    def from_uniform(self, u: Array) -> Array:
        return self._apply(self.base.from_uniform(u))

    @with_standard_promotion
    def quadrature(self, n: int) -> Rule:
        nodes, weights = self.base.quadrature(n)
        return jax.vmap(lambda x: self._apply(x))(nodes), weights

    @with_standard_promotion
    def log_density(self, x: ArrayLike) -> Array:
        """Returns the log of an atom's probability on that atom, and elsewhere the log density."""
        return log_mixed([(share, likelihood_of(piece, x)) for share, piece in pieces(self)])

    def flattened(self) -> "Transformed":
        """Returns the same law, as one function of a base that is not itself transformed."""
        if not isinstance(self.base, Transformed):
            return self
        inner = self.base.flattened()
        return Transformed(inner.base, lambda x: self.fn(inner._apply(x)))

    def acts_by_entry(self) -> bool:
        """Returns whether it smoothly maps each entry of a normal or independent vector alone."""
        law = self.flattened()
        if not isinstance(law.base, LocationScale | MultivariateNormal):
            return False
        if len(law.uniform_shape) != 1:
            return False
        program = programs.trace(law._apply, jnp.zeros(law.uniform_shape))
        return is_elementwise(program) and is_smooth(program)

    def entries(self, index: Any) -> "Transformed":
        """Returns the law of one entry, or of a vector of them, if it `acts_by_entry`."""
        law = self.flattened()
        assert isinstance(law.base, LocationScale | MultivariateNormal)

        def of_part(x: Array) -> Array:
            return law._apply(jnp.full(law.uniform_shape, x.ravel()[0]).at[index].set(x))[index]

        return Transformed(law.base.entries(index), of_part)

    def _inverse(self) -> tuple[Distribution, Monotone]:
        """Returns the base of a scalar law, and its function in a form that can be inverted."""
        law = self.flattened()
        if law.uniform_shape or jax.eval_shape(lambda: law.from_uniform(jnp.full((), 0.5))).shape:
            raise ModelError(
                "A Transformed law of several dimensions has no log density, unless its function "
                "is smooth and acts on each entry alone, as jnp.exp does. Write a Distribution of "
                "your own that gives it."
            )
        quantiles = jax.vmap(lambda u: as_floats(law.base.from_uniform(u)))(probe_levels())
        return law.base, Monotone(lambda x: as_floats(law.fn(x)), quantiles, law.base._ends())

    def direction(self) -> Float[Array, ""]:
        """Returns 1 if a scalar law rises with its base, and -1 if it falls."""
        return self._inverse()[1].sign

    def preimage(self, y: ArrayLike) -> Preimage:
        """Returns the values of the `flattened` law's base that give `y`.

        That base must be no mixture. If the law `acts_by_entry`, each field has one entry for each
        of `y`'s.
        """
        if self.acts_by_entry():
            each = [self.entries(k).preimage(x) for k, x in enumerate(as_floats(y))]
            return jax.tree.map(lambda *parts: jnp.stack(parts), *each)
        inverse = self._inverse()[1]
        found = inverse.preimage(as_floats(y))
        return found._replace(log_slope=jnp.where(inverse.is_valid, found.log_slope, jnp.nan))

    def _likelihood(self, y: Array) -> Likelihood:
        """Returns the likelihood of y = fn(x), by a change of variables.

        p(y) = p_base(x) / |fn'(x)|           where fn has a slope
        P(y) = P_base(low <= x <= high)       where fn is flat from low to high
        """
        if self.acts_by_entry():
            roots = self.preimage(y)
            log = jnp.where(
                roots.possible.all(), self.flattened().base.log_density(roots.low), -jnp.inf
            )
            return Likelihood(log - roots.log_slope.sum(), y.size)
        base, inverse = self._inverse()
        found = inverse.preimage(y)
        median = jax.lax.stop_gradient(base.from_uniform(jnp.full((), 0.5)))
        log = base.log_density(jnp.where(found.on_atom, median, found.low)) - found.log_slope
        # A smooth function is flat everywhere or nowhere.
        mass = 0.0 if inverse.is_smooth else log_mass_between(base, found.low, found.high)
        log = jnp.where(found.possible, jnp.where(found.on_atom, mass, log), -jnp.inf)
        return Likelihood(jnp.where(inverse.is_valid, log, jnp.nan), 1 - found.on_atom)

    def _log_tail(self, x: Array, upper: Array) -> Array:
        base, inverse = self._inverse()
        return jnp.where(inverse.is_valid, log_tail(base, *inverse.tail(x, upper)), jnp.nan)

    def status(self) -> Array:
        return self.base.status()


def pieces(law: Distribution) -> list[tuple[Any, Distribution]]:
    """Returns a law as weighted parts, each of them discrete or drawn from one density."""
    if isinstance(law, Mixture):
        shares = law.weights / law.weights.sum()
        return [(shares[i] * w, p) for i, c in enumerate(law.components) for w, p in pieces(c)]
    if isinstance(law, Transformed):
        return [(share, Transformed(piece, law.fn)) for share, piece in pieces(law.base)]
    return [(1.0, law)]


def continuous_log_density(law: Distribution, x: ArrayLike) -> Array:
    """Returns the log density of the pieces of a law that are not discrete.

    It is NaN if a transformation gives one of them atoms, since no density can stand for those.
    """

    def density(piece: Distribution) -> Likelihood:
        found = likelihood_of(piece, x)
        log = jnp.where(found.densities > 0, found.log, -jnp.inf)
        if isinstance(piece, Transformed) and not piece.uniform_shape:
            log = jnp.where(piece._inverse()[1].has_flat_stretch(), jnp.nan, log)
        return Likelihood(log, 1)

    parts = [(share, density(piece)) for share, piece in pieces(law) if not piece.discrete]
    if not parts:
        return jnp.asarray(-jnp.inf)
    terms, top = mixed_terms(parts)
    return top + safe_log(terms.sum())
