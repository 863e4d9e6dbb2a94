"""A number for each row, whose derivatives in many directions cost one gradient."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from jaxddc._support import programs
from jaxddc._support.chunks import map_rows
from jaxddc._support.linalg import einsum
from jaxddc._support.trees import is_float_array

# The rows' gradients are kept while they have no more entries than these, each and together.
_MOST_EACH, _MOST_TOGETHER = 1024, 2**25


def map_by_gradient(function: Callable[[PyTree], Array], rows: PyTree) -> Float[Array, " rows"]:
    """`map_rows`, for much work on a row and on few of the values that `function` closes over."""
    program = programs.trace(function, jax.tree.map(lambda leaf: leaf[0], rows))
    shared, variables = len(program.constants), (*program.constants, *program.inputs)

    def of_row(values: Sequence[Any]) -> Array:
        known = programs.run(program.equations, dict(zip(variables, values, strict=True)))
        return jnp.asarray(programs.read(program.outputs, known)[0])

    def evaluate(*values: Any) -> Array:
        return map_rows(lambda row: of_row([*values[:shared], *row]), values[shared:])

    def derivative(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Array, Array]:
        moving = {
            place: tangent
            for place, tangent in enumerate(tangents)
            if is_float_array(primals[place]) and not isinstance(tangent, SymbolicZero)
        }

        def varying(apply: Callable[[list[Any]], Array], values: Sequence[Any]) -> tuple:
            return (
                lambda moved: apply([moved.get(i, x) for i, x in enumerate(values)]),
                {place: values[place] for place in moving},
            )

        count = len(primals[-1])
        each = sum(x.size // (1 if place < shared else count) for place, x in moving.items())
        if each > _MOST_EACH or count * each > _MOST_TOGETHER:
            whole, at = varying(lambda values: evaluate(*values), primals)
            return jax.jvp(whole, (at,), (moving,))

        def with_gradient(row: Sequence[Any]) -> tuple[Array, dict[int, Array]]:
            own, at = varying(of_row, [*primals[:shared], *row])
            return jax.value_and_grad(own)(at)

        values, slopes = map_rows(with_gradient, tuple(primals[shared:]))
        changes = (
            einsum("rk,k->r", slopes[place].reshape(count, -1), x.ravel())
            if place < shared
            else (slopes[place] * x).reshape(count, -1).sum(axis=1)
            for place, x in moving.items()
        )
        return values, sum(changes, jnp.zeros_like(values))

    call = jax.custom_jvp(evaluate)
    call.defjvp(derivative, symbolic_zeros=True)
    return call(*program.constants.values(), *jax.tree.leaves(rows))
