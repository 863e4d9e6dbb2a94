"""A call that works in float64 within a user's `jit`, `vmap` or `grad` in float32.

Enabling float64 while the call is traced is not enough, since JAX batches, differentiates and
lowers it later, in the user's precision. So the call is one primitive, whose rules enable it again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxddc._support import programs
from jaxddc._support.precision import has_float64, in_float64, is_plain_call

P = ParamSpec("P")
T = TypeVar("T")


def _narrowed(array: Array) -> Array:
    narrow = {"f": jnp.float32, "i": jnp.int32}.get(array.dtype.kind, array.dtype)
    return array.astype(narrow)


def _staged(function: Callable[[], T]) -> T:
    """`function()` as one operation, from the tracers that it reads to results of 32 bits."""
    rest: list[Any] = []

    def arrays() -> Any:
        own, other = eqx.partition(function(), lambda leaf: isinstance(leaf, jax.Array))
        rest.append(other)
        return jax.tree.map(_narrowed, own)

    with jax.enable_x64(True):
        program = programs.trace(arrays)
        traced = {v: x for v, x in program.constants.items() if isinstance(x, jax.core.Tracer)}

        def evaluate(*inputs: Array) -> list[Array]:
            known = program.constants | dict(zip(traced, inputs, strict=True))
            return jax.tree.leaves(program.with_constants(known.values())())

        jaxpr = jax.make_jaxpr(evaluate)(*traced.values())
    results = _call.bind(*traced.values(), jaxpr=jaxpr)
    return eqx.combine(program.structure.unflatten(results), rest[0])


def _evaluate(*inputs: Any, jaxpr: Any) -> list[Array]:
    with jax.enable_x64(True):
        typed = [jnp.asarray(x, aval.dtype) for x, aval in zip(inputs, jaxpr.in_avals, strict=True)]
        return [jnp.asarray(x) for x in programs.opened(jaxpr)(*typed)]


def _of_some(jaxpr: Any, inputs: Sequence[Any]) -> Callable[[dict[int, Array]], dict[int, Array]]:
    """The results that are floats, as a function of some inputs, all by their position."""

    def function(given: dict[int, Array]) -> dict[int, Array]:
        results = _evaluate(*(given.get(i, x) for i, x in enumerate(inputs)), jaxpr=jaxpr)
        return {place: x for place, x in enumerate(results) if x.dtype.kind == "f"}

    return function


def _derivative(inputs: list[Array], tangents: list[Any], jaxpr: Any) -> tuple[Any, list[Any]]:
    moving = {
        place: tangent
        for place, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero) and jaxpr.in_avals[place].dtype.kind == "f"
    }

    def slopes() -> dict[int, Array]:
        pair = {place: inputs[place] for place in moving}, moving
        at, along = jax.tree.map(lambda x: jnp.asarray(x, jnp.float32), pair)
        return jax.jvp(_of_some(jaxpr, inputs), [at], [along])[1]

    found, zeros = _staged(slopes), (ad.Zero(x.to_tangent_aval()) for x in jaxpr.out_avals)
    return _call.bind(*inputs, jaxpr=jaxpr), [found.get(i, zero) for i, zero in enumerate(zeros)]


def _transpose(cotangents: list[Any], *inputs: Any, jaxpr: Any) -> list[Array | None]:
    def images() -> dict[int, Array]:
        linear = {i: x.aval for i, x in enumerate(inputs) if ad.is_undefined_primal(x)}
        origin = {place: jnp.zeros(aval.shape, aval.dtype) for place, aval in linear.items()}
        results, pull_back = jax.vjp(_of_some(jaxpr, inputs), origin)
        given = {i: jnp.asarray(ad.instantiate_zeros(cotangents[i]), jnp.float32) for i in results}
        return pull_back(given)[0]

    return list(map(_staged(images).get, range(len(inputs))))


def _batch(inputs: list[Array], axes: Sequence[int | None], jaxpr: Any) -> tuple[Any, list[int]]:
    results = _staged(
        lambda: jax.vmap(functools.partial(_evaluate, jaxpr=jaxpr), tuple(axes))(*inputs)
    )
    return results, [0] * len(results)


def _lower(context: Any, *inputs: Any, jaxpr: Any) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(_evaluate, multiple_results=True)(context, *inputs, jaxpr=jaxpr)


_call = Primitive("in_float64")
_call.multiple_results = True
_call.def_impl(_evaluate)
_call.def_effectful_abstract_eval(lambda *_, jaxpr: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_call, _lower)
ad.primitive_jvps[_call] = _derivative
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _batch


def always_in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """As `in_float64`, but for a transformed call too, whose results are rounded to 32 bits."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if has_float64() or is_plain_call():
            return in_float64(function)(*args, **kwargs)
        return _staged(lambda: function(*args, **kwargs))

    return call
