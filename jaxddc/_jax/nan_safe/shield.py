"""A call whose derivatives, of every order, are taken with zero absorbing NaN.

`custom_jvp` will not do: differentiating a scan strips such rules before the next order needs them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad
from jaxtyping import Array, PyTree

from jaxddc._jax import programs
from jaxddc._jax.nan_safe.linear_maps import Arrays
from jaxddc._jax.nan_safe.tangents import Tangents, is_inexact
from jaxddc._jax.operations.defining import (
    call_jaxpr,
    define,
    vmap_in_place,
)
from jaxddc._jax.programs.equations import mutates_arrays
from jaxddc._jax.programs.evaluation import evaluate


def shielded(function: Callable[[], PyTree]) -> PyTree:
    """Returns `function()`, with derivatives that its non-finite parts cannot spoil."""
    program = programs.trace(function)
    if mutates_arrays(program):  # JAX lets only its own primitives hold those.
        return program()

    def of_constants(*constants: Any) -> Arrays:
        return [jnp.asarray(x) for x in evaluate(program.with_constants(constants), [])]

    inputs = list(program.constants.values())
    results = _call.bind(*inputs, jaxpr=jax.make_jaxpr(of_constants)(*inputs))
    return program.structure.unflatten(results)


def _evaluate(*inputs: Any, jaxpr: Any) -> Arrays:
    return call_jaxpr(jaxpr, inputs)


def _with_others_fixed(jaxpr: Any, inputs: Sequence[Any]) -> Callable[[dict[int, Array]], Arrays]:
    return lambda given: _evaluate(*(given.get(i, x) for i, x in enumerate(inputs)), jaxpr=jaxpr)


def _derivative(inputs: Arrays, tangents: list[Any], jaxpr: Any) -> tuple[Arrays, list[Any]]:
    """Returns the results and their tangents, from JAX's linearisation with zero absorbing NaN."""
    moving = {
        place: tangent
        for place, tangent in enumerate(tangents)
        if is_inexact(inputs[place]) and not isinstance(tangent, ad.Zero)
    }

    def of_moving(moved: dict[int, Array]) -> tuple[dict[int, Array], Arrays]:
        results = _with_others_fixed(jaxpr, inputs)(moved)
        return {place: x for place, x in enumerate(results) if is_inexact(x)}, results

    # The linear function is a pytree of its coefficients, which the next order differentiates.
    linear, results = shielded(
        lambda: jax.linearize(of_moving, {i: inputs[i] for i in moving}, has_aux=True)[1:]
    )
    slopes, vary = Tangents(shielded).apply(linear, moving)
    return results, [
        slopes[place] if vary.get(place) else ad.Zero(jax.typeof(result).to_tangent_aval())
        for place, result in enumerate(results)
    ]


def _transpose(cotangents: list[Any], *inputs: Any, jaxpr: Any) -> list[Array | None]:
    """Returns the cotangents of the inputs in which the call is linear, shielded in their turn."""
    linear = {place: x.aval for place, x in enumerate(inputs) if ad.is_undefined_primal(x)}
    pull_back = jax.linear_transpose(_with_others_fixed(jaxpr, inputs), linear)
    images = shielded(lambda: pull_back([ad.instantiate_zeros(x) for x in cotangents])[0])
    return [images.get(place) for place in range(len(inputs))]


def _batch(inputs: Arrays, axes: Sequence[int | None], jaxpr: Any) -> tuple[Arrays, list[Any]]:
    """Returns a batch of results from one shielded call of the batched function."""
    found: list[int | None] = []

    def batched(*arrays: Array) -> Arrays:
        results, found[:] = vmap_in_place(functools.partial(_evaluate, jaxpr=jaxpr), arrays, axes)
        return results

    return _call.bind(*inputs, jaxpr=jax.make_jaxpr(batched)(*inputs)), found


_call = define("shielded", _evaluate, derivative=_derivative, transpose=_transpose, batch=_batch)
_call.def_effectful_abstract_eval(lambda *_, jaxpr: (jaxpr.out_avals, jaxpr.effects))
