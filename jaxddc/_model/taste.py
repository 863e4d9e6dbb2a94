"""Additive taste shocks, and the expected maximum that each kind gives in closed form."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxddc._support.errors import ModelError, suggestion

Number = float | Callable[[PyTree], Any]

# exp(-_NEGLIGIBLE) is zero in every precision.
_NEGLIGIBLE = 800.0


@dataclasses.dataclass(frozen=True, eq=False)
class Logit:
    """Independent extreme-value shocks of mean zero. `scale` is a number or a function of theta."""

    scale: Number = 1.0


@dataclasses.dataclass(frozen=True, eq=False)
class NestedLogit:
    """Extreme-value shocks of mean zero that are correlated within nests.

    Args:
        nests: One sequence of choice names for each nest. A choice left out is a nest of its own.
        dissimilarity: The nest parameters: one for all nests or one for each, as numbers or
            functions of theta. 1 gives logit; towards 0 a nest's shocks become one. Values above
            1 are accepted, though no random-utility model has them.
        scale: As for `Logit`.
    """

    nests: Sequence[Sequence[str]]
    dissimilarity: Number | Sequence[Number]
    scale: Number = 1.0


def nest_indices(taste: NestedLogit, choices: tuple[str, ...]) -> tuple[tuple[int, ...], ...]:
    """The choices' indices by nest, the stated nests first."""
    if any(isinstance(nest, str) or not len(nest) for nest in taste.nests):
        raise ModelError("Each nest is a non-empty sequence of choice names: nests=[('a', 'b')].")
    named = [name for nest in taste.nests for name in nest]
    for name in named:
        if name not in choices:
            raise ModelError(
                f"A nest names the unknown choice {name!r}; {suggestion(name, choices)}"
            )
        if named.count(name) > 1:
            raise ModelError(f"The choice {name!r} is in more than one nest.")
    nests = [*taste.nests, *((name,) for name in choices if name not in named)]
    return tuple(tuple(choices.index(name) for name in nest) for nest in nests)


def _fold(operation: Callable[[Array, Array], Array], reduction: Any, values: Array) -> Array:
    """Reduces over choices. A few are unrolled, which XLA fuses far better than a reduction."""
    if len(values) > 8:
        return reduction(values, axis=0)
    total = values[0]
    for index in range(1, len(values)):
        total = operation(total, values[index])
    return total


def any_choice(mask: Bool[Array, "choices ..."]) -> Bool[Array, "..."]:
    return _fold(jnp.logical_or, jnp.any, mask)


def best_of(values: Array, is_open: Array) -> Array:
    """The largest open value, or zero where nothing is open."""
    best = _fold(jnp.maximum, jnp.max, jnp.where(is_open, values, -jnp.inf))
    return jnp.where(any_choice(is_open), best, 0)


def _logit(values: Array, is_open: Array, scale: Array) -> tuple[Array, Array]:
    """The expected maximum and the log probabilities, with no infinity in any derivative."""
    best = jax.lax.stop_gradient(best_of(values, is_open))
    gaps = jnp.where(is_open, values - best[None], 0)
    counts = is_open & ~(gaps < -_NEGLIGIBLE * scale)
    terms = jnp.where(counts, jnp.exp(jnp.where(counts, gaps, 0) / scale), 0)
    log_sum = jnp.log(jnp.where(any_choice(is_open), _fold(jnp.add, jnp.sum, terms), 1))
    return best + scale * log_sum, gaps / scale - log_sum[None]


class Maximum(eqx.Module):
    """The (expected) maximum over choices, which run along the first axis. No scale: a hard max."""

    scale: Float[Array, ""] | None
    dissimilarity: Float[Array, " nests"] | None = None
    nests: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())

    def valid(self) -> Bool[Array, ""]:
        valid = jnp.asarray(True)
        for parameter in jax.tree.leaves(self):
            valid &= ((parameter > 0) & jnp.isfinite(parameter)).all()
        return valid

    def _smooth(self, values: Array, is_open: Array, scale: Array) -> tuple[Array, Array]:
        if self.dissimilarity is None:
            return _logit(values, is_open, scale)
        masks = [jnp.stack([is_open[i] for i in nest]) for nest in self.nests]
        inner = [
            _logit(jnp.stack([values[i] for i in nest]), masks[k], scale * self.dissimilarity[k])
            for k, nest in enumerate(self.nests)
        ]
        nest_open = jnp.stack([any_choice(mask) for mask in masks])
        value, of_nest = _logit(jnp.stack([each[0] for each in inner]), nest_open, scale)
        logs = {
            choice: of_nest[k] + inner[k][1][place]
            for k, nest in enumerate(self.nests)
            for place, choice in enumerate(nest)
        }
        return value, jnp.stack([logs[choice] for choice in range(len(values))])

    def value(self, values: Array, is_open: Array) -> Array:
        if self.scale is None:
            return best_of(values, is_open)
        return self._smooth(values, is_open, self.scale)[0]

    def log_probabilities(self, values: Array, is_open: Array) -> Array:
        """Closed choices get -inf. Under a hard max, ties share the probability equally."""
        if self.scale is None:
            wins = is_open & (values == best_of(values, is_open)[None])
            ties = wins.sum(axis=0, keepdims=True).astype(values.dtype)
            return jnp.where(wins, -jnp.log(ties), -jnp.inf)
        return jnp.where(is_open, self._smooth(values, is_open, self.scale)[1], -jnp.inf)
