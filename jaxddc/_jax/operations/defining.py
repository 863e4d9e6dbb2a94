"""What the definitions of all our primitives share."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxddc._jax.programs.equations import body_of
from jaxddc._jax.programs.evaluation import evaluate
from jaxddc._jax.programs.simplification import pruned


def define(
    name: str,
    compute: Callable[..., Any],
    *,
    batch: Callable[..., Any],
    derivative: Callable[..., Any] | None = None,
    transpose: Callable[..., Any] | None = None,
    multiple_results: bool = True,
) -> Primitive:
    """Returns a primitive that runs and compiles as `compute`, with these rules.

    The caller adds the rule for its results' types. Its name belongs in `programs.primitives`.
    """
    primitive = Primitive(name)
    primitive.multiple_results = multiple_results
    primitive.def_impl(compute)
    # JAX would ask a primitive that holds high-level operations to expand itself. There is no need,
    # since those are expanded when `compute` is run or compiled.
    primitive.is_high = lambda *_, **__: False  # type: ignore[method-assign]
    mlir.register_lowering(primitive, mlir.lower_fun(compute, multiple_results=multiple_results))
    batching.primitive_batchers[primitive] = batch
    if derivative:
        ad.primitive_jvps[primitive] = derivative
    if transpose:
        ad.primitive_transposes[primitive] = transpose
    return primitive


def call_jaxpr(jaxpr: Any, inputs: Sequence[Any]) -> list[Array]:
    """Returns the results of a traced function that a primitive holds."""
    return [jnp.asarray(x) for x in evaluate(pruned(body_of(jaxpr)), inputs)]


def batch_first(arrays: Sequence[Array], axes: Sequence[int | None], size: int) -> list[Array]:
    """Returns the arrays with a batch's axis in front. One that had none is repeated along it."""
    return [
        jnp.broadcast_to(x, (size, *jnp.shape(x))) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(arrays, axes, strict=True)
    ]


def batch_size(arrays: Sequence[Array], axes: Sequence[int | None]) -> int:
    return next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)


def vmap_in_place(
    function: Callable[..., list[Array]], arrays: Sequence[Array], axes: Sequence[int | None]
) -> tuple[list[Array], list[int | None]]:
    """Returns the results of `vmap`, and the axis on which each has the batch, or None.

    Results keep the batch where their operations put it, so nothing is transposed or repeated.
    """
    found: list[int | None] = []

    def one(*row: Array) -> tuple[list[Array], list[Array]]:
        results = function(*row)
        found.extend(getattr(x, "batch_dim", None) for x in results)
        pairs = list(zip(results, found, strict=True))
        return [x for x, a in pairs if a is not None], [x for x, a in pairs if a is None]

    own, shared = map(iter, jax.vmap(one, tuple(axes), out_axes=(0, None))(*arrays))
    return [next(shared) if a is None else jnp.moveaxis(next(own), 0, a) for a in found], found
