"""Laws on finitely many values, and laws built from other laws."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxddc._model.distributions import Distribution, Rule, as_floats
from jaxddc._support.errors import ModelError, Status, code_unless
from jaxddc._support.trees import epsilon


def _as_probabilities(values: Any, what: str) -> Float[Array, " n"]:
    probabilities = as_floats(values)
    if probabilities.ndim != 1 or not probabilities.size:
        raise ModelError(f"{what} must be a non-empty vector, not of shape {probabilities.shape}.")
    return probabilities


def _probability_status(probabilities: Array) -> Array:
    # The slack admits `1 - p.sum()` and finite differences, but not four-digit rounding.
    adds_up = jnp.abs(probabilities.sum() - 1) <= 2e-5
    return code_unless(adds_up & (probabilities >= -8 * epsilon()).all(), Status.BAD_PROBABILITIES)


def _pick(probabilities: Array, u: Array) -> Array:
    """The inverse CDF of a finite law; rounding never picks an entry of probability zero."""
    totals = jnp.cumsum(probabilities)
    return jnp.sum(totals[:-1] < u * totals[-1])


def safe_log(value: Array) -> Array:
    """A log whose derivative at zero is zero rather than NaN."""
    absent = value <= 0
    return jnp.where(absent, -jnp.inf, jnp.log(jnp.where(absent, 1.0, value)))


def log_sum(logs: Array, total: Callable[[Array], Array] | None = None, axis: int = 0) -> Array:
    """The log of the `total`, by default the sum, of exponentials along an axis. Its derivative
    is finite where all are -inf."""
    top = jax.lax.stop_gradient(logs.max(axis=axis))
    top = jnp.where(jnp.isneginf(top), 0, top)
    terms = jnp.exp(logs - jnp.expand_dims(top, axis))
    return top + safe_log(terms.sum(axis=axis) if total is None else total(terms))


def _mass_at(law: Distribution, x: ArrayLike) -> Array:
    values, weights = law.quadrature(1)
    x = jnp.asarray(x)[None]
    slack = 16 * epsilon() * jnp.abs(x) if jnp.issubdtype(values.dtype, jnp.floating) else 0
    matches = (jnp.abs(values - x) <= slack).reshape(len(weights), -1).all(axis=1)
    return jnp.where(matches, weights, 0).sum()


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
        return self.values[_pick(self.probs, u)]

    def quadrature(self, n: int) -> Rule:
        return self.values, self.probs / self.probs.sum()

    def log_density(self, x: ArrayLike) -> Array:
        return safe_log(_mass_at(self, x))

    def status(self) -> Array:
        return _probability_status(self.probs)


def _as_numbers(value: Any) -> Array:
    array = jnp.asarray(value)
    return array.astype(int) if array.dtype == bool else array


def as_law(value: Any) -> Distribution:
    """A distribution as it is, and a plain value as the law that always gives it."""
    if isinstance(value, Distribution):
        return value
    try:
        return Categorical(jnp.ones(1), _as_numbers(value)[None])
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"Expected a jaxddc distribution or a number, not a {type(value).__name__}."
        ) from error


def draw(law: Distribution, uniforms: Float[Array, " enough"]) -> Array:
    """One draw from the leading entries of a flat vector of uniforms."""
    return law.from_uniform(uniforms[: dimension(law)].reshape(law.uniform_shape))


def dimension(law: Distribution) -> int:
    return math.prod(law.uniform_shape)


class Mixture(Distribution):
    """Draws from `components[i]` with probability `weights[i]`. A plain value is an atom."""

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

    def from_uniform(self, u: Array) -> Array:
        # Where the first uniform falls within its component's share is uniform again.
        u, shares = u.ravel(), self.weights / self.weights.sum()
        index = _pick(shares, u[0])
        within = 1 + (u[0] - jnp.cumsum(shares)[index]) / shares[index]
        u = u.at[0].set(jnp.clip(within, epsilon(), 1 - epsilon()))
        return jnp.stack([draw(component, u) for component in self.components])[index]

    def quadrature(self, n: int) -> Rule:
        rules = [(share, *piece.quadrature(n)) for share, piece in pieces(self)]
        return (
            jnp.concatenate([nodes for _, nodes, _ in rules]),
            jnp.concatenate([share * weights for share, _, weights in rules]),
        )

    def log_density(self, x: ArrayLike) -> Array:
        """On an atom, the log of its probability; elsewhere, the log density."""
        mass = sum((w * _mass_at(p, x) for w, p in pieces(self) if p.discrete), jnp.zeros(()))
        return jnp.where(mass > 0, safe_log(mass), continuous_log_density(self, x))

    def status(self) -> Array:
        codes = [
            jnp.where(self.weights[i] > 0, c.status(), 0) for i, c in enumerate(self.components)
        ]
        return functools.reduce(jnp.maximum, codes, _probability_status(self.weights))


class Transformed(Distribution):
    """The law of `fn(x)` for `x` drawn from `base`.

    It has a log density if `base` is discrete, or scalar with `fn` strictly monotone.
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

    def from_uniform(self, u: Array) -> Array:
        return self._apply(self.base.from_uniform(u))

    def quadrature(self, n: int) -> Rule:
        nodes, weights = self.base.quadrature(n)
        return jax.vmap(lambda x: self._apply(x))(nodes), weights

    def log_density(self, x: ArrayLike) -> Array:
        if self.discrete:
            return safe_log(_mass_at(self, x))
        parts = pieces(self)
        if len(parts) > 1:
            return Mixture([w for w, _ in parts], [p for _, p in parts]).log_density(x)
        if self.uniform_shape or jnp.shape(x):
            raise ModelError(
                "A Transformed law of several dimensions has no log density. Write a "
                "Distribution of your own that gives it."
            )
        return self._scalar_log_density(as_floats(x))

    def _scalar_log_density(self, y: Array) -> Array:
        def forward(x: Array) -> Array:
            return as_floats(self.fn(x))

        def slope(x: Array) -> Array:
            return jax.jvp(forward, (x,), (jnp.ones_like(x),))[1]

        levels = jnp.linspace(0, 1, 33).at[0].set(epsilon()).at[-1].set(1 - epsilon())
        probes = jax.lax.stop_gradient(jax.vmap(lambda u: self.base.from_uniform(u))(levels))
        images = jax.vmap(forward)(probes)
        sign = jnp.sign(images[-1] - images[0])
        monotone = (sign * jnp.diff(images) > 0).all()
        inside = (sign * (y - images[0]) >= 0) & (sign * (images[-1] - y) >= 0)
        y = jnp.where(inside, y, images[16])

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            short = sign * (forward(middle) - y) < 0
            return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

        x = jax.lax.stop_gradient(jax.lax.fori_loop(0, 64, halve, (probes[0], probes[-1]))[0])
        for _ in range(2):  # Each Newton step from the root makes one more derivative exact.
            x = x - (forward(x) - y) / slope(x)
        log_density = self.base.log_density(x) - jnp.log(jnp.abs(slope(x)))
        return jnp.where(monotone, jnp.where(inside, log_density, -jnp.inf), jnp.nan)

    def status(self) -> Array:
        return self.base.status()


def pieces(law: Distribution) -> list[tuple[Any, Distribution]]:
    """A law as weighted parts, each of them wholly discrete or wholly continuous."""
    if isinstance(law, Mixture):
        shares = law.weights / law.weights.sum()
        return [(shares[i] * w, p) for i, c in enumerate(law.components) for w, p in pieces(c)]
    if isinstance(law, Transformed):
        return [(share, Transformed(piece, law.fn)) for share, piece in pieces(law.base)]
    return [(1.0, law)]


def continuous_log_density(law: Distribution, x: ArrayLike) -> Array:
    """The log density of the part of a law that is not on atoms."""
    parts = [(share, piece) for share, piece in pieces(law) if not piece.discrete]
    if not parts:
        return jnp.asarray(-jnp.inf)
    logs = jnp.stack([piece.log_density(x) for _, piece in parts])
    top = jax.lax.stop_gradient(jnp.where(jnp.isneginf(logs.max()), 0, logs.max()))
    return top + safe_log((jnp.asarray([share for share, _ in parts]) * jnp.exp(logs - top)).sum())
