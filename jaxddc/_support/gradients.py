"""A number whose derivatives in many directions cost one gradient."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxddc._support import programs
from jaxddc._support.trees import is_float_array


def by_gradient(function: Callable[[], Array]) -> Float[Array, ""]:
    """`function()`, for much work on few of the values that it closes over."""
    program = programs.trace(function)

    def evaluate(*constants: Any) -> Array:
        known = dict(zip(program.constants, constants, strict=True))
        return jnp.asarray(
            programs.read(program.outputs, programs.run(program.equations, known))[0]
        )

    def derivative(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Array, Array]:
        moving = {
            place: tangent
            for place, tangent in enumerate(tangents)
            if is_float_array(primals[place]) and not isinstance(tangent, SymbolicZero)
        }
        value, slopes = jax.value_and_grad(
            lambda moved: evaluate(*(moved.get(i, x) for i, x in enumerate(primals)))
        )({place: primals[place] for place in moving})
        return value, sum(((slopes[i] * x).sum() for i, x in moving.items()), jnp.zeros_like(value))

    call = jax.custom_jvp(evaluate)
    call.defjvp(derivative, symbolic_zeros=True)
    return call(*program.constants.values())
