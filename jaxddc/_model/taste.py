"""Additive taste shocks, and the expected maximum that each kind gives in closed form.

For the values q(d) of the open choices, and logit shocks of scale s and mean zero,

    E max = s log(sum over d of exp(q(d) / s)),    P(d) = exp((q(d) - E max) / s).

A nested logit applies this twice. Within the nest k, at the scale s * dissimilarity[k], it gives
the inclusive value I(k) and P(d | k). Over the I(k), at the scale s, it gives E max and P(k). Then
P(d) = P(k) P(d | k).
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxddc._errors import ModelError, suggestion
from jaxddc._jax.trees import Record
from jaxddc._model.states import State
from jaxddc._numerics import linalg

NumberByState = float | Callable[[PyTree], Any] | Callable[[State, PyTree], Any]

# Arrays whose first axes together run over the choices. XLA fuses a few separate choices into one
# vectorised pass, which it does not do for a reduction over a short axis.
Blocks = tuple[Array, ...]
_FEW_CHOICES = 8

# exp(-_NEGLIGIBLE) is zero in every precision.
_NEGLIGIBLE = 800.0


def frozen(setting: Any) -> Any:
    """Returns lists and NumPy arrays as tuples and numbers, which cannot be changed later."""
    if isinstance(setting, np.ndarray):
        setting = setting.tolist()
    return tuple(map(frozen, setting)) if isinstance(setting, list | tuple | set) else setting


class _Taste:
    """The base of the taste shocks, which freezes their settings."""

    def __post_init__(self) -> None:
        for name, setting in vars(self).items():
            object.__setattr__(self, name, frozen(setting))


@dataclasses.dataclass(frozen=True, eq=False)
class Logit(_Taste):
    """Independent extreme-value shocks of mean zero.

    Args:
        scale: A number, a function of `theta`, or a function of `(state, theta)`.
    """

    scale: NumberByState = 1.0


@dataclasses.dataclass(frozen=True, eq=False)
class NestedLogit(_Taste):
    """Extreme-value shocks of mean zero that are correlated within nests.

    Args:
        nests: One sequence of choice names for each nest. A choice left out is a nest of its own.
        dissimilarity: The nest parameters: one for all nests or one for each, in any form that
            `scale` takes. 1 gives logit; towards 0 a nest's shocks become one. Values above
            1 are accepted, though no random-utility model has them.
        scale: As for `Logit`.
    """

    nests: Sequence[Sequence[str]]
    dissimilarity: NumberByState | Sequence[NumberByState]
    scale: NumberByState = 1.0


def nest_indices(taste: NestedLogit, choices: tuple[str, ...]) -> tuple[tuple[int, ...], ...]:
    """Returns the choices' indices by nest: the stated nests, then each other choice alone."""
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


def in_blocks(array: Array, axis: int = 0) -> Blocks:
    """Returns an array with the choices on its first axis, split by choice if they are few."""
    count = array.shape[axis]
    parts = jnp.split(array, count, axis) if 1 < count <= _FEW_CHOICES else [array]
    return tuple(jnp.moveaxis(part, axis, 0) for part in parts)


def _fold(reduction: Any, operation: Any, blocks: Iterable[Array]) -> Array:
    """Reduces over all choices: by `reduction` within a block, and by `operation` across blocks."""
    return functools.reduce(operation, [b[0] if len(b) == 1 else reduction(b, 0) for b in blocks])


def any_choice(is_open: Blocks) -> Bool[Array, "..."]:
    """Returns where at least one choice is open."""
    return _fold(jnp.any, jnp.logical_or, is_open)


def best_of(values: Blocks, is_open: Blocks) -> Array:
    """Returns the largest open value, or -inf. It has no derivative."""
    tops = (
        jnp.where(mask, block, -jnp.inf)
        for block, mask in zip(jax.lax.stop_gradient(values), is_open, strict=True)
    )
    return _fold(jnp.max, jnp.maximum, tops)


def _hard_max(values: Blocks, is_open: Blocks) -> tuple[Array, Array]:
    """Returns the largest open value and the first choice that has it.

    `jnp.max` will not do. Its derivative looks for the entries that equal the maximum, and XLA may
    compute them again with other rounding, after which none does.
    """
    best, winner, offset = jnp.asarray(-jnp.inf), jnp.zeros((), int), 0
    for block, mask in zip(values, is_open, strict=True):
        block = jnp.where(mask, block, -jnp.inf)
        index = jnp.argmax(block, axis=0) if len(block) > 1 else jnp.zeros((), int)
        top = jnp.take_along_axis(block, index[None], axis=0)[0] if len(block) > 1 else block[0]
        better = (top > best) | jnp.isnan(top) if offset else True
        best, winner = jnp.where(better, top, best), jnp.where(better, offset + index, winner)
        offset += len(block)
    return best, jnp.broadcast_to(winner, best.shape)


def _logit(
    values: Blocks, is_open: Blocks, scale: Array, fixed: bool = False
) -> tuple[Array, Blocks]:
    """Returns the logit's expected maximum and log probabilities, with finite derivatives.

    The best value is taken out first, so that no exponential overflows:

        E max = best + scale * log(sum over open d of exp((q(d) - best) / scale)).
    """
    best = best_of(values, is_open)
    unit = scale[None] if scale.ndim else scale
    gaps = [jnp.where(o, v - best[None], 0) for v, o in zip(values, is_open, strict=True)]
    floor = -_NEGLIGIBLE * unit
    # The slope in the scale grows with the gap, and would overflow where it should vanish.
    bounded = gaps if fixed else [jnp.maximum(gap, floor) for gap in gaps]
    terms = [jnp.exp(jnp.where(o, g, floor) / unit) for g, o in zip(bounded, is_open, strict=True)]
    total = _fold(linalg.total, jnp.add, terms)
    log_sum = jnp.log(jnp.where(total == 0, 1, total))
    return best + scale * log_sum, tuple(gap / unit - log_sum[None] for gap in gaps)


class Maximum(Record):
    """The expected maximum over choices. With no scale it is the hard max.

    Its parameters are the same everywhere, or have one axis for each of a choice's values.
    """

    scale: Float[Array, "*points"] | None
    dissimilarity: Float[Array, "nests *points"] | None = None
    nests: tuple[tuple[int, ...], ...] = eqx.field(static=True, default=())
    # A scale that is known to be no parameter needs no guard for its derivative.
    fixed_scale: bool = eqx.field(static=True, default=False)

    def valid(self) -> Bool[Array, ""]:
        """Returns whether the scale and the nest parameters are positive and finite."""
        valid = jnp.asarray(True)
        for parameter in jax.tree.leaves(self):
            valid &= ((parameter > 0) & jnp.isfinite(parameter)).all()
        return valid

    def mended(self) -> "Maximum":
        """Returns it with 1 for invalid parameters, so that an unused state spreads no NaN."""
        return jax.tree.map(lambda x: jnp.where((x > 0) & jnp.isfinite(x), x, 1), self)

    def _smooth(self, values: Blocks, is_open: Blocks, scale: Array) -> tuple[Array, Blocks]:
        """Returns the expected maximum and the log probabilities of a logit or a nested logit."""
        if self.dissimilarity is None:
            return _logit(values, is_open, scale, self.fixed_scale)
        value_of, open_of = (
            [row[None] for b in blocks for row in b] for blocks in (values, is_open)
        )
        inner, nest_open = [], []
        for k, nest in enumerate(self.nests):
            masks = tuple(open_of[i] for i in nest)
            inner.append(
                _logit(tuple(value_of[i] for i in nest), masks, scale * self.dissimilarity[k])
            )
            nest_open.append(any_choice(masks)[None])
        value, of_nest = _logit(tuple(best[None] for best, _ in inner), tuple(nest_open), scale)
        logs = {
            choice: of_nest[k] + inner[k][1][place]
            for k, nest in enumerate(self.nests)
            for place, choice in enumerate(nest)
        }
        return value, tuple(logs[choice] for choice in sorted(logs))

    def value(self, values: Blocks, is_open: Blocks) -> Array:
        """Returns the expected maximum, which is -inf where no choice is open."""
        if self.scale is None:
            return _hard_max(values, is_open)[0]
        return self._smooth(values, is_open, self.scale)[0]

    def log_probability(self, values: Blocks, is_open: Blocks, chosen: Blocks) -> Array:
        """Returns log P(d) for the one choice that `chosen` marks, under a smooth max.

        It takes a single pass, and stores no array of all choices' probabilities.
        """
        assert self.scale is not None
        logs = self._smooth(values, is_open, self.scale)[1]
        if self.dissimilarity is not None:
            is_open, chosen = (tuple(r[None] for b in x for r in b) for x in (is_open, chosen))
        parts = zip(logs, is_open, chosen, strict=True)
        return _fold(
            jnp.sum, jnp.add, (jnp.where(c, jnp.where(o, x, -jnp.inf), 0) for x, o, c in parts)
        )

    def log_probabilities(self, values: Blocks, is_open: Blocks) -> Float[Array, "choices ..."]:
        """Returns log P(d) for every choice, which is -inf for a closed one.

        Under a hard max, ties share the probability equally.
        """
        mask = jnp.concatenate(is_open)
        if self.scale is None:
            best, winner = _hard_max(values, is_open)
            first = jax.nn.one_hot(winner, len(mask), dtype=bool, axis=0)
            wins = mask & (first | (jnp.concatenate(values) == best[None]))
            return jnp.where(wins, -jnp.log(wins.sum(axis=0, keepdims=True, dtype=float)), -jnp.inf)
        return jnp.where(
            mask, jnp.concatenate(self._smooth(values, is_open, self.scale)[1]), -jnp.inf
        )
