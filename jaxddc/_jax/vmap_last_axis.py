"""`vmap` that keeps the batch along the last axis, where a CPU works on it in vectors.

JAX moves it to the front, so that kernels over short axes of states take one number at a time.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.extend.core import JaxprEqn, Var
from jaxtyping import Array, PyTree

from jaxddc._jax import programs
from jaxddc._jax.devices import is_wide
from jaxddc._jax.programs import Program

# A smaller batch does not fill the vectors.
_MANY = 16

Values = dict[Var, Any]


@dataclasses.dataclass(frozen=True)
class _Step:
    """An equation whose `batched` operands have a further, last axis of length `count`."""

    equation: JaxprEqn
    operands: list[Any]
    batched: list[bool]
    count: int

    @property
    def shape(self) -> tuple[int, ...]:
        return *programs.shape_of(self.equation.outvars[0]), self.count

    @property
    def last(self) -> int:
        return len(self.shape) - 1

    def applied(self, operands: list[Any], **changes: Any) -> Array:
        changed = self.equation.replace(params=self.equation.params | changes)
        return programs.bind(changed, operands)[0]

    def with_batch(self) -> list[Array]:
        return [
            x
            if has
            else jax.lax.broadcast_in_dim(x, (*jnp.shape(x), self.count), range(jnp.ndim(x)))
            for x, has in zip(self.operands, self.batched, strict=True)
        ]


def _elementwise(step: _Step) -> Array:
    def spread(x: Array) -> Array:
        return jax.lax.broadcast_in_dim(x, step.shape, (*range(x.ndim - 1), step.last))

    return step.applied(list(map(spread, step.with_batch())))


def _concatenate(step: _Step) -> Array:
    return step.applied(step.with_batch())


def _reshape(step: _Step) -> Array | None:
    permutes = step.equation.primitive.name == "reshape" and step.equation.params["dimensions"]
    return None if permutes else step.operands[0].reshape(step.shape)


def _transpose(step: _Step) -> Array:
    return step.operands[0].transpose(*step.equation.params["permutation"], step.last)


def _broadcast(step: _Step) -> Array:
    axes = *step.equation.params["broadcast_dimensions"], step.last
    return jax.lax.broadcast_in_dim(step.operands[0], step.shape, axes)


def _gather(step: _Step) -> Array | None:
    if step.batched[1]:
        return None
    numbers, sizes = (step.equation.params[name] for name in ("dimension_numbers", "slice_sizes"))
    numbers = numbers._replace(offset_dims=(*numbers.offset_dims, step.last))
    return step.applied(step.operands, dimension_numbers=numbers, slice_sizes=(*sizes, step.count))


def _product(step: _Step) -> Array | None:
    """The free axes of the right side come last, so the batch must be on that side."""
    if step.batched[1]:
        return None
    summed, shared = step.equation.params["dimension_numbers"]
    swapped = step.applied(step.operands[::-1], dimension_numbers=(summed[::-1], shared[::-1]))
    first, middle = len(shared[0]), jnp.ndim(step.operands[1]) - len(summed[1])
    return swapped.transpose(
        *range(first), *range(middle, step.last), *range(first, middle), step.last
    )


# What derivatives are mostly made of. JAX's own rules serve for the rest, and in place of None.
_RULES: dict[str, Callable[[_Step], Array | None]] = {
    **dict.fromkeys(("add", "add_any", "sub", "neg", "mul", "div", "select_n"), _elementwise),
    "concatenate": _concatenate,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": _transpose,
    "broadcast_in_dim": _broadcast,
    "gather": _gather,
    "dot_general": _product,
}


def _are_batched(arrays: list[Array]) -> list[bool]:
    """Under `vmap`. A loop or a branch that is given the batch may leave results without it."""
    found = [False] * len(arrays)
    probe = custom_vmap(lambda *_: ())

    @probe.def_vmap
    def note(size: int, batched: list[bool], *_: Array) -> tuple[tuple, tuple]:
        found[:] = batched
        return (), ()

    probe(*arrays)
    return found


def _results(step: _Step) -> tuple[Values, Values]:
    """Those without the batch, and those with it."""
    names, rule = step.equation.outvars, _RULES.get(step.equation.primitive.name)
    if rule is not None and (result := rule(step)) is not None:
        return {}, {names[0]: result}

    def apply(*operands: Any) -> tuple[dict[int, Any], dict[int, Any]]:
        results = programs.bind(step.equation, list(operands))
        varies = _are_batched(results)
        return (
            {n: x for n, x in enumerate(results) if not varies[n]},
            {n: x for n, x in enumerate(results) if varies[n]},
        )

    axes = tuple(-1 if has else None for has in step.batched)
    same, each = jax.vmap(apply, axes, (None, -1))(*step.operands)
    return {names[n]: x for n, x in same.items()}, {names[n]: x for n, x in each.items()}


def _in_lanes(program: Program, rows: PyTree) -> tuple[PyTree, PyTree]:
    leaves = jax.tree.leaves(rows)
    batch = {v: jnp.moveaxis(x, 0, -1) for v, x in zip(program.inputs, leaves, strict=True)}
    values, count = program.constants | batch, len(leaves[0])
    for equation in program.equations:
        operands = programs.read(equation.invars, values)
        batched = [programs.is_among(atom, batch) for atom in equation.invars]
        if any(batched):
            same, each = _results(_Step(equation, operands, batched, count))
            values |= same | each
            batch |= each
        else:
            values.update(zip(equation.outvars, programs.bind(equation, operands), strict=True))

    def plain(atom: Any) -> Array:
        assert not programs.is_among(atom, batch)
        return programs.read([atom], values)[0]

    def by_row(atom: Any) -> Array:
        if programs.is_among(atom, batch):
            return jnp.moveaxis(batch[atom], -1, 0)
        return jax.lax.broadcast(plain(atom), (count,))

    shared, own = program.structure.unflatten(program.outputs)
    return jax.tree.map(plain, shared), jax.tree.map(by_row, own)


def _loops(program: Program) -> bool:
    """Within a loop over rows or periods the batch is in front, and moving it would only cost."""
    varying = programs.downstream(program.equations, program.inputs)
    return any(
        equation.primitive.name == "scan" and not varying.isdisjoint(equation.outvars)
        for equation in program.equations
    )


def side_by_side(program: Program, count: int) -> Callable[[PyTree], tuple[PyTree, PyTree]]:
    """`vmap(program, out_axes=(None, 0))` for about `count` rows. It cannot be differentiated."""
    fills = count >= _MANY and not is_wide()
    if fills and not _loops(flat := programs.inlined(program)):
        return functools.partial(_in_lanes, flat)
    return jax.vmap(program, out_axes=(None, 0))
