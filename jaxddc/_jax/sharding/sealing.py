"""A call that the user's mesh, promotion of dtypes and precision do not reach into.

Changing those while the call is traced is not enough, since JAX batches, differentiates and lowers
it later, under the user's own. So the call is one primitive, whose rules change them again. What it
holds is traced as if for one device, and only its operands and results have a mesh in their types.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.interpreters import ad, mlir
from jax.sharding import PartitionSpec
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jaxddc._errors import ModelError
from jaxddc._jax import programs
from jaxddc._jax.operations.defining import (
    call_jaxpr,
    define,
    vmap_in_place,
)
from jaxddc._jax.precision import has_float64, in_float64, is_plain_call
from jaxddc._jax.programs.equations import body_of, mutates_arrays
from jaxddc._jax.programs.evaluation import evaluate
from jaxddc._jax.programs.simplification import pruned
from jaxddc._jax.promotion import standard_promotion
from jaxddc._jax.sharding import meshes
from jaxddc._jax.sharding.meshes import MeshSplit
from jaxddc._jax.sharding.stand_ins import standing_in

P = ParamSpec("P")
T = TypeVar("T")

ByPlace = dict[int, Array]


@contextlib.contextmanager
def _own_settings(widen: bool) -> Iterator[None]:
    precision = jax.enable_x64(True) if widen else contextlib.nullcontext()
    with precision, standard_promotion(), jax.sharding.use_abstract_mesh(meshes.NO_MESH):
        yield


def _narrowed(array: Array) -> Array:
    narrow = {"f": jnp.float32, "i": jnp.int32}.get(getattr(array.dtype, "kind", ""))
    return array if narrow is None else array.astype(narrow)


def _is_tracer(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def _holds_no_tracer(tree: PyTree) -> bool:
    return not any(map(_is_tracer, jax.tree.leaves(tree)))


def _require_sound_sums(jaxpr: Any, inputs: Iterable[Any], closed_over: Iterable[Array]) -> None:
    """Refuses whatever would have a gradient summed over the devices in the wrong place."""
    if any(map(meshes.defers_a_sum, inputs)):
        raise ModelError(
            "An array is marked as `reduced` or `unreduced` over an axis of the mesh. Pass one "
            "that is simply replicated or split."
        )
    named = {getattr(effect, "name", None) for effect in jaxpr.effects}
    if not named.isdisjoint(jax.sharding.get_abstract_mesh().manual_axes):
        raise ModelError(
            "A model's function names an axis of `shard_map`, as `axis_index` and `psum` do. "
            "Work out that value before the call, and put it in theta."
        )
    if any(map(meshes.varying_axes, closed_over)):
        raise ModelError(
            "A value that varies within `shard_map` is read by code that cannot be copied, such "
            "as a method of a Distribution. Put the value in theta."
        )


class _Sealed(NamedTuple):
    """A traced function with its operands, and the parts of its result that are not arrays."""

    jaxpr: Any
    inputs: list[Any]
    widen: bool
    structure: Any
    others: PyTree

    def __call__(self, splits: Sequence[MeshSplit] = ()) -> PyTree:
        """Makes the call. The first results have these `splits`, and the rest are replicated."""
        whole = [PartitionSpec()] * (len(self.jaxpr.out_avals) - len(splits))
        inputs = meshes.varying_alike(self.inputs)
        results = _call.bind(*inputs, jaxpr=self.jaxpr, widen=self.widen, splits=(*splits, *whole))
        return eqx.combine(self.structure.unflatten(results), self.others)


def _seal(function: Callable[..., PyTree], *args: PyTree, widen: bool) -> _Sealed:
    """Traces a function as if for one device, with what it closes over as further operands.

    With `widen` the work is in float64, from operands and to results of 32 bits.
    """
    kept: list[Any] = []

    def arrays(*given: PyTree) -> tuple[list[Array], list[Array]]:
        with standing_in() as stand_ins:
            own, others = eqx.partition(function(*given), lambda x: isinstance(x, jax.Array))
        leaves, structure = jax.tree.flatten(own)
        kept.extend([structure, others, stand_ins.originals])
        return stand_ins.made, list(map(_narrowed, leaves)) if widen else leaves

    types = jax.tree.map(meshes.without_mesh, args)
    with _own_settings(widen):
        program = programs.trace(arrays, *types)
        structure, others, originals = kept
        stand_ins, outputs = program.structure.unflatten(program.outputs)
        traced = {name: x for name, x in program.constants.items() if _is_tracer(x)}
        closed_over = traced | dict(zip(stand_ins, originals, strict=True))
        body = pruned(program, [*program.inputs, *closed_over], outputs)
        more = map(meshes.without_mesh, closed_over.values())
        jaxpr = jax.make_jaxpr(lambda *given: evaluate(body, given))(*jax.tree.leaves(types), *more)
    inputs = [*jax.tree.leaves(args), *closed_over.values()]
    _require_sound_sums(jaxpr, inputs, traced.values())
    return _Sealed(jaxpr, inputs, widen, structure, others)


def sealed(function: Callable[..., T], *args: PyTree) -> T:
    """Returns `function(*args)` as one operation, for pytrees of arrays."""
    call = _seal(function, *args, widen=False)
    # JAX lets only its own primitives hold a `jax.new_ref`.
    return function(*args) if mutates_arrays(body_of(call.jaxpr)) else call()


def _evaluate(jaxpr: Any, *inputs: Any) -> list[Array]:
    typed = [jnp.asarray(x, aval.dtype) for x, aval in zip(inputs, jaxpr.in_avals, strict=True)]
    return call_jaxpr(jaxpr, typed)


def _run(*inputs: Any, **parameters: Any) -> list[Array]:
    """Runs the call outside any trace. Arrays on a mesh need it to be compiled."""
    if meshes.is_typed_by_mesh(inputs):
        with jax.disable_jit(False):
            return jax.jit(functools.partial(_call.bind, **parameters))(*inputs)
    with _own_settings(parameters["widen"]):
        return _evaluate(parameters["jaxpr"], *inputs)


def _types(*inputs: Any, jaxpr: Any, widen: bool, splits: Sequence[MeshSplit]) -> Any:
    pairs = zip(jaxpr.out_avals, splits, strict=True)
    return [meshes.result_type(result, split, inputs) for result, split in pairs], jaxpr.effects


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _with_others_fixed(jaxpr: Any, fixed: ByPlace) -> Callable[[ByPlace], tuple[ByPlace, Any]]:
    """Returns a function of the inputs that are not `fixed`, which takes them by position.

    It gives the results that are floats, by position, and then all the results.
    """

    def function(given: ByPlace) -> tuple[ByPlace, list[Array]]:
        results = _evaluate(jaxpr, *map((fixed | given).get, range(len(jaxpr.in_avals))))
        return {place: x for place, x in enumerate(results) if _is_float(x)}, results

    return function


def _derivative(
    inputs: list[Array], tangents: list[Any], jaxpr: Any, widen: bool, splits: Sequence[MeshSplit]
) -> tuple[list[Array], list[Any]]:
    """Returns the results and their tangents, each from a sealed call."""
    moving = {
        place: tangent
        for place, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero) and _is_float(jaxpr.in_avals[place])
    }

    def linearised(*given: Array) -> tuple[list[Array], Callable[[ByPlace], ByPlace]]:
        function = _with_others_fixed(jaxpr, dict(enumerate(given)))
        _, linear, results = jax.linearize(function, {i: given[i] for i in moving}, has_aux=True)
        return results, linear

    if widen:
        # The linear map's coefficients cannot leave in 32 bits, so it works them out again.
        results = _call.bind(*inputs, jaxpr=jaxpr, widen=widen, splits=splits)
        linear = Partial(lambda given, along: linearised(*given)[1](along), inputs)
    else:
        results, linear = _seal(linearised, *inputs, widen=widen)(splits)
    of_floats = [split for split, x in zip(splits, results, strict=True) if _is_float(x)]
    slopes = _seal(lambda linear, along: linear(along), linear, moving, widen=widen)(of_floats)
    zeros = (ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results)
    return results, [slopes.get(place, zero) for place, zero in enumerate(zeros)]


def _transpose(
    cotangents: list[Any], *inputs: Any, jaxpr: Any, widen: bool, splits: Sequence[MeshSplit]
) -> list[Array | None]:
    """Returns the cotangents of the inputs in which the call is linear, from a sealed call."""
    linear = [place for place, x in enumerate(inputs) if ad.is_undefined_primal(x)]
    fixed = {place: x for place, x in enumerate(inputs) if place not in linear}
    seeds = {
        place: x
        for place, x in enumerate(cotangents)
        if not isinstance(x, ad.Zero) and _is_float(jaxpr.out_avals[place])
    }
    if not seeds:
        return [None] * len(inputs)

    def images(fixed: ByPlace, seeds: ByPlace) -> ByPlace:
        def seeded(given: ByPlace) -> ByPlace:
            results = _with_others_fixed(jaxpr, fixed)(given)[0]
            return {place: results[place] for place in seeds}

        return jax.linear_transpose(seeded, {i: jaxpr.in_avals[i] for i in linear})(seeds)[0]

    own = [meshes.split_of(inputs[place].aval) for place in linear]
    return list(map(_seal(images, fixed, seeds, widen=widen)(own).get, range(len(inputs))))


def _batch(
    inputs: list[Array],
    axes: Sequence[int | None],
    jaxpr: Any,
    widen: bool,
    splits: Sequence[MeshSplit],
) -> tuple[list[Array], list[int | None]]:
    """Returns a batch of results from one sealed call of the batched function."""
    found: list[int | None] = []

    def batched(*arrays: Array) -> list[Array]:
        results, found[:] = vmap_in_place(functools.partial(_evaluate, jaxpr), arrays, axes)
        return results

    call = _seal(batched, *inputs, widen=widen)
    return call(meshes.with_batch(splits, found, inputs, axes)), found


def _lower(context: Any, *inputs: Any, jaxpr: Any, widen: bool, splits: Sequence[MeshSplit]) -> Any:
    """Compiles the call as for one device. XLA spreads it as suits its operands and results."""
    inner = context.replace(avals_in=jaxpr.in_avals, avals_out=jaxpr.out_avals)
    with _own_settings(widen):
        results = mlir.lower_fun(functools.partial(_evaluate, jaxpr))(inner, *inputs)
    if inner.tokens_out is not None:
        context.set_tokens_out(inner.tokens_out)
    return results


_call = define("sealed", _run, derivative=_derivative, transpose=_transpose, batch=_batch)
_call.def_effectful_abstract_eval(_types)
mlir.register_lowering(_call, _lower)


def always_in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Makes a function work in float64, as `in_float64` does, but in a transformed call too.

    The results of such a call are rounded to 32 bits.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if has_float64() or is_plain_call():
            return in_float64(function)(*args, **kwargs)
        parts, structure = jax.tree.flatten((args, kwargs), is_leaf=_holds_no_tracer)

        def of_tracers(tracers: ByPlace) -> T:
            whole = [tracers.get(place, x) for place, x in enumerate(parts)]
            args, kwargs = jax.tree.unflatten(structure, whole)
            return function(*args, **kwargs)

        return _seal(of_tracers, {i: x for i, x in enumerate(parts) if _is_tracer(x)}, widen=True)()

    return call
