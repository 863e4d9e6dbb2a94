"""A number for each row, or their sum, whose derivatives in many directions cost one gradient.

This is for speed. A fit wants the derivative of each row's likelihood in every parameter, and
forward mode would repeat the row's work for each. Here its gradient is taken once, in reverse mode,
and each direction costs only an inner product with that.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from jaxddc._jax import programs
from jaxddc._jax.chunks import in_chunks, map_rows, rows_that_fit
from jaxddc._jax.trees import is_float_array
from jaxddc._numerics.linalg import einsum

# The rows' gradients are kept while they have no more entries than these, each and together.
_MOST_EACH, _MOST_TOGETHER = 1024, 2**25

# What JAX raises for a model that has only forward derivatives: the shield mends most.
NO_REVERSE_MODE = ValueError, NotImplementedError


def _moving(primals: Sequence[Any], tangents: Sequence[Any]) -> dict[int, Array]:
    """Returns, by position, the tangents of floats that are not known to be zero."""
    return {
        place: tangent
        for place, tangent in enumerate(tangents)
        if is_float_array(primals[place]) and not isinstance(tangent, SymbolicZero)
    }


def _varying(
    apply: Callable[[list[Any]], Array], values: Sequence[Any], places: Iterable[int]
) -> tuple[Callable[[dict[int, Array]], Array], dict[int, Array]]:
    """Returns `apply` as a function of only the values at some places, and those values."""
    return (
        lambda moved: apply([moved.get(i, x) for i, x in enumerate(values)]),
        {place: values[place] for place in places},
    )


def map_by_gradient(function: Callable[[PyTree], Array], rows: PyTree) -> Float[Array, " rows"]:
    """Returns `map_rows` of a function that does much work on few of the values it closes over."""
    program = programs.trace(function, jax.tree.map(lambda leaf: leaf[0], rows))
    shared = len(program.constants)

    def of_row(values: Sequence[Any]) -> Array:
        return jnp.asarray(program.with_constants(values[:shared])(*values[shared:]))

    def evaluate(*values: Any) -> Array:
        return map_rows(lambda row: of_row([*values[:shared], *row]), values[shared:])

    def derivative(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Array, Array]:
        moving = _moving(primals, tangents)
        count = len(primals[-1])
        each = sum(x.size // (1 if place < shared else count) for place, x in moving.items())
        if each > _MOST_EACH or count * each > _MOST_TOGETHER:
            whole, at = _varying(lambda values: evaluate(*values), primals, moving)
            return jax.jvp(whole, (at,), (moving,))

        def with_gradient(row: Sequence[Any]) -> tuple[Array, dict[int, Array]]:
            own, at = _varying(of_row, [*primals[:shared], *row], moving)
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


def weighted_sum(terms: Array, weights: Array) -> Float[Array, ""]:
    """Returns the weighted sum, in which a term of no weight may be anything, even NaN."""
    return jnp.sum(weights * jnp.where(weights == 0, 0, terms))


def sum_by_gradient(
    function: Callable[[PyTree], Array], rows: PyTree, weights: Float[Array, " rows"]
) -> Float[Array, ""]:
    """Returns the weighted sum of `map_chunks`, for rows and weights that are data.

    Each chunk's gradient is taken with its value, where reverse mode would go over them twice.
    """
    if len(weights) <= (size := rows_that_fit(function, rows)):
        return weighted_sum(function(rows), weights)
    stacked = in_chunks(rows, size)
    shape = jax.tree.leaves(stacked)[0].shape[:2]
    chunks = stacked, jnp.pad(weights, (0, shape[0] * shape[1] - len(weights))).reshape(shape)
    first = jax.tree.map(lambda leaf: leaf[0], chunks)
    program = programs.hoisted(
        programs.trace(lambda chunk: weighted_sum(function(chunk[0]), chunk[1]), first)
    )

    def over(chunks: PyTree, step: Callable[[PyTree], PyTree], zero: PyTree) -> PyTree:
        step = jax.checkpoint(step, prevent_cse=False)
        return jax.lax.scan(
            lambda total, chunk: (jax.tree.map(jnp.add, total, step(chunk)), None), zero, chunks
        )[0]

    def of_chunk(chunk: PyTree, constants: Sequence[Any]) -> Array:
        return program.with_constants(constants)(chunk)

    def evaluate(chunks: PyTree, constants: Sequence[Any]) -> Array:
        return over(chunks, lambda chunk: of_chunk(chunk, constants), jnp.zeros(()))

    def derivative(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Array, Array]:
        (chunks, constants), moving = primals, _moving(primals[1], tangents[1])

        def with_gradient(chunk: PyTree) -> tuple[Array, dict[int, Array]]:
            own, at = _varying(functools.partial(of_chunk, chunk), constants, moving)
            return jax.value_and_grad(own)(at)

        zero = jnp.zeros(()), {place: jnp.zeros_like(constants[place]) for place in moving}
        try:
            value, slopes = over(chunks, with_gradient, zero)
        except NO_REVERSE_MODE:
            whole, at = _varying(functools.partial(evaluate, chunks), constants, moving)
            return jax.jvp(whole, (at,), (moving,))
        return value, sum(((slopes[place] * x).sum() for place, x in moving.items()), zero[0])

    call = jax.custom_jvp(evaluate)
    call.defjvp(derivative, symbolic_zeros=True)
    return call(chunks, list(program.constants.values()))
