"""The error that random draws put into anything computed from a solution.

A statistic is given as a function of the scheme. Under independent draws, its variance is the sum
of the squared influence of each draw, as in the delta method. Under Sobol points, it is the
variance over fresh scrambles of them.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxddc._approximation.integration import MonteCarlo, Sobol, Stream
from jaxddc._approximation.methods import Scheme
from jaxddc._errors import ModelError
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.memory import require_memory
from jaxddc._numerics.linalg import matmul

# The scrambles of Sobol points, the groups of a jackknife, and the draws behind a uniform band.
_SCRAMBLES = 16
_GROUPS = 20
_MULTIPLIER_DRAWS = 4000


class Band(NamedTuple):
    """Estimates with their standard errors and confidence limits, all of one shape."""

    estimate: Array
    standard_error: Array
    lower: Array
    upper: Array


def _with_streams(scheme: Scheme, kind: type, change: Callable[[str, Stream], Stream]) -> Scheme:
    """Returns the scheme with a change made to each stream whose rule is of this kind."""
    streams = {name: change(name, stream) for name, stream in _streams(scheme, kind).items()}
    return dataclasses.replace(scheme, **streams)  # type: ignore[arg-type]


def _streams(scheme: Scheme, kind: type) -> dict[str, Stream]:
    """Returns the scheme's streams whose rule is of this kind, by name."""
    streams = {"states": scheme.states, "shocks": scheme.shocks, "rows": scheme.rows}
    return {name: x for name, x in streams.items() if x is not None and isinstance(x.rule, kind)}


def is_simulated(scheme: Scheme) -> bool:
    """Whether any of the scheme's integrals rests on random draws."""
    return bool(_streams(scheme, MonteCarlo) or _streams(scheme, Sobol))


def _influence(
    statistic: Callable[[Scheme], Array], scheme: Scheme
) -> Float[Array, "draws outputs"]:
    """Returns the influence of each draw: the statistic's derivative in that draw's weight.

    The fixed point's implicit rule carries it through (I - T')^-1, so no solve is repeated.
    """
    counts = {name: stream.rule.n or 0 for name, stream in _streams(scheme, MonteCarlo).items()}
    total = sum(counts.values())

    def weighted(emphasis: Array) -> Array:
        parts = {
            "states": emphasis[: counts.get("states", 0)],
            "shocks": emphasis[counts.get("states", 0) :],
        }
        return statistic(
            _with_streams(
                scheme, MonteCarlo, lambda n, s: dataclasses.replace(s, emphasis=parts[n])
            )
        )

    ones = jnp.ones(total)
    result, forward = jax.linearize(weighted, ones)
    if total < result.size:
        slopes = map_rows(
            lambda i: forward(jax.nn.one_hot(i, total, dtype=float)), jnp.arange(total)
        )
    else:
        backward = jax.linear_transpose(forward, ones)
        slopes = map_rows(
            lambda i: backward(jax.nn.one_hot(i, result.size, dtype=float))[0],
            jnp.arange(result.size),
        ).T
    fewest = min(counts.values())
    return slopes * (math.sqrt(fewest / (fewest - 1)) if fewest > 1 else math.nan)


def _scrambles(
    statistic: Callable[[Scheme], Array], scheme: Scheme
) -> Float[Array, "scrambles outputs"]:
    """Returns the statistic's scaled deviations from its mean, over fresh scrambles.

    Sobol points are not independent of each other, but whole scrambles of them are.
    """

    def rescrambled(number: Array) -> Array:
        def change(_: str, stream: Stream) -> Stream:
            assert isinstance(stream.rule, Sobol)
            rule = dataclasses.replace(stream.rule, key=jax.random.fold_in(stream.rule.key, number))
            return dataclasses.replace(stream, rule=rule)

        return statistic(_with_streams(scheme, Sobol, change))

    results = jax.lax.map(rescrambled, jnp.arange(2, 2 + _SCRAMBLES))
    return (results - results.mean(axis=0, keepdims=True)) / math.sqrt(_SCRAMBLES - 1)


def error_terms(
    statistic: Callable[[Scheme], Array], scheme: Scheme, size: int
) -> Float[Array, "terms outputs"]:
    """Returns rows whose outer products add up to the covariance of a vector-valued statistic."""
    draws = sum(stream.rule.n or 0 for stream in _streams(scheme, MonteCarlo).values())
    draws += _SCRAMBLES * bool(_streams(scheme, Sobol))
    what = f"The influence of {draws:,} draws on {size:,} results"
    require_memory(2 * draws * size, what, "Ask about fewer states at a time")
    terms = [jnp.zeros((1, size))]
    if _streams(scheme, MonteCarlo):
        terms.append(_influence(statistic, scheme))
    if _streams(scheme, Sobol):
        terms.append(_scrambles(statistic, scheme))
    return jnp.concatenate(terms)


def _left_out(
    statistic: Callable[[Scheme], Array], scheme: Scheme
) -> Float[Array, "groups outputs"]:
    """Returns the statistic without each group of the draws in turn, for a jackknife."""
    groups = min(_GROUPS, scheme.states.rule.n or 0)

    def without(group: Array) -> Array:
        def change(_: str, stream: Stream) -> Stream:
            kept = jnp.arange(stream.rule.n or 0) % groups != group
            return dataclasses.replace(stream, emphasis=kept.astype(float))

        return statistic(_with_streams(scheme, MonteCarlo, change))

    return jax.lax.map(without, jnp.arange(groups))


def _moved_limits(found: Band, left_out: Float[Array, "groups outputs"], critical: Array) -> Band:
    """Returns the band with its limits moved by the jackknife's estimate of the bias.

    Self-normalised weights are biased. If the jackknife's spread far exceeds the standard error,
    single draws decide the answer. Then neither the estimate nor its correction can be preferred,
    and the limits hold both.
    """
    groups, (estimate, error, *_) = len(left_out), found
    corrected = estimate - (groups - 1) * (left_out.mean(axis=0).reshape(estimate.shape) - estimate)
    spread = root((groups - 1) * left_out.var(axis=0)).reshape(estimate.shape)
    erratic = spread > 2 * error
    other, margin = (
        jnp.where(erratic, estimate, corrected),
        critical * jnp.where(erratic, spread, error),
    )
    return Band(
        estimate,
        error,
        jnp.minimum(corrected, other) - margin,
        jnp.maximum(corrected, other) + margin,
    )


def root(variance: Array) -> Array:
    """Returns the square root, with a derivative of zero at zero."""
    return jnp.where(variance <= 0, 0, jnp.sqrt(jnp.where(variance <= 0, 1, variance)))


def critical_value(level: float, freedom: float = math.inf) -> float:
    """Returns the two-sided critical value of Student's t, by default that of the normal law."""
    from scipy.special import stdtrit

    if not 0 < level < 1:
        raise ModelError(f"A confidence level lies between 0 and 1, as 0.95 does, not {level!r}.")
    return float(stdtrit(min(freedom, 1e15), (1 + level) / 2))


def band(
    estimate: Array,
    statistic: Callable[[Scheme], Array],
    scheme: Scheme,
    level: float,
    uniform: bool,
) -> Band:
    """Returns the standard errors and confidence limits of an estimate.

    `statistic` works out the same estimate, as a vector, under any scheme. With `uniform`, the
    limits hold for all its entries at once.
    """
    terms = error_terms(statistic, scheme, estimate.size)
    errors = root((terms**2).sum(axis=0))
    freedom = _SCRAMBLES - 1 if _streams(scheme, Sobol) else math.inf
    critical = jnp.asarray(critical_value(level, freedom))
    if uniform:
        # Normal multipliers on the terms simulate the errors' joint law. A quantile of the largest
        # standardised error sets the width.
        normal_key, chi_key = jax.random.split(jax.random.key(0))
        multipliers = jax.random.normal(normal_key, (_MULTIPLIER_DRAWS, len(terms)), float)
        scaled = jnp.where(errors[None] > 0, terms / jnp.where(errors > 0, errors, 1)[None], 0)
        largest = map_rows(lambda row: jnp.abs(matmul(row, scaled)).max(), multipliers)
        if freedom < math.inf:
            noise = jax.random.normal(chi_key, (_MULTIPLIER_DRAWS, int(freedom)), float)
            largest /= jnp.sqrt((noise**2).mean(axis=1))
        critical = jnp.maximum(critical, jnp.quantile(largest, level))
    errors = errors.reshape(estimate.shape) + jnp.where(jnp.isnan(estimate), jnp.nan, 0)
    found = Band(estimate, errors, estimate - critical * errors, estimate + critical * errors)
    if scheme.sampler is None or scheme.states.node_count(1) < 2:
        return found
    return _moved_limits(found, _left_out(statistic, scheme), critical)
