"""Linear maps that are given in both directions, for those that JAX has in only one."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad
from jaxtyping import Array

from jaxddc._jax.nan_safe.absorbing import times
from jaxddc._jax.operations.defining import batch_first, batch_size, define

Arrays = list[Array]
Direction = Callable[[Arrays, Arrays], Arrays]
"""From a map's coefficients and a vector to the vector's image. It closes over no tracer."""


@dataclasses.dataclass(frozen=True, eq=False)
class LinearMap:
    """A map that evaluates as `forward` and transposes as `backward`.

    JAX's own such map cannot be batched.
    """

    forward: Direction
    backward: Direction

    def __call__(self, coefficients: Arrays, vector: Arrays) -> Arrays:
        return _apply.bind(*coefficients, *vector, linear=self, split=len(coefficients))

    def slopes(self, operands: Arrays, moving: dict[int, Array], split: int) -> Arrays:
        """Returns its derivative along tangents of the coefficients and the vector, by position."""

        def of_moving(moved: dict[int, Array]) -> Arrays:
            changed = (moved.get(place, x) for place, x in enumerate(operands))
            return _evaluate(*changed, linear=self, split=split)

        return jax.jvp(of_moving, [{place: operands[place] for place in moving}], [moving])[1]


def transposed(direction: Direction, inputs: Sequence[Any]) -> Direction:
    """Returns the other direction of a map, which costs a call for each number in its `inputs`."""

    def other(coefficients: Arrays, vector: Arrays) -> Arrays:
        zero, unravel = ravel_pytree([jnp.zeros(x.shape, x.dtype) for x in inputs])

        def entry(place: Array) -> Array:
            unit = (jnp.arange(zero.size) == place).astype(zero.dtype)
            images = direction(coefficients, unravel(unit))
            return jnp.stack(
                [times(*pair).sum() for pair in zip(images, vector, strict=True)]
            ).sum()

        return unravel(jax.lax.map(entry, jnp.arange(zero.size)).astype(zero.dtype))

    return other


def _evaluate(*operands: Array, linear: LinearMap, split: int) -> Arrays:
    return linear.forward(list(operands[:split]), list(operands[split:]))


def _shapes(*operands: Any, **parameters: Any) -> list[Any]:
    return jax.make_jaxpr(functools.partial(_evaluate, **parameters))(*operands).out_avals


def _derivative(
    operands: Arrays, tangents: list[Any], linear: LinearMap, split: int
) -> tuple[Arrays, Arrays]:
    moving = {place: x for place, x in enumerate(tangents) if not isinstance(x, ad.Zero)}
    images = _apply.bind(*operands, linear=linear, split=split)
    return images, linear.slopes(operands, moving, split)


def _transpose(cotangents: list[Any], *operands: Any, linear: LinearMap, split: int) -> list[Any]:
    backward = type(linear)(linear.backward, linear.forward)
    images = backward(list(operands[:split]), [ad.instantiate_zeros(x) for x in cotangents])
    pairs = zip(operands[split:], images, strict=True)
    return [None] * split + [image if ad.is_undefined_primal(x) else None for x, image in pairs]


def _batch(
    operands: Arrays, axes: Sequence[int | None], linear: LinearMap, split: int
) -> tuple[Arrays, list[int]]:
    """Returns the images of a batch, under the map whose two directions are batched."""
    vector = batch_first(operands[split:], axes[split:], batch_size(operands, axes))
    directions = (jax.vmap(d, (list(axes[:split]), 0)) for d in (linear.forward, linear.backward))
    images = type(linear)(*directions)(list(operands[:split]), vector)
    return images, [0] * len(images)


_apply = define("linear_map", _evaluate, derivative=_derivative, transpose=_transpose, batch=_batch)
_apply.def_abstract_eval(_shapes)
