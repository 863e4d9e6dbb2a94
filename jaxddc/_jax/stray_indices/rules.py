"""How marks pass through one operation. By default a mark on any operand marks every result."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Int

from jaxddc._jax.programs import primitives
from jaxddc._jax.programs.equations import is_float, name_of, shape_of
from jaxddc._jax.programs.evaluation import bind


class Marked(NamedTuple):
    """A value and its marks, which are None if it can have none.

    `settled` is the value where constants, integers and conditions alone decide it, and NaN
    elsewhere; None means nowhere. Only it is ever compared with a number: a comparison of the value
    would look like a jump in the model to those who read the trace.
    """

    value: Any
    marks: Int[Array, "..."] | None
    settled: Any

    def all_marks(self) -> Int[Array, "..."]:
        return jnp.zeros(jnp.shape(self.value), jnp.int32) if self.marks is None else self.marks


def unmarked(value: Any) -> Marked:
    varies = isinstance(value, jax.core.Tracer) and jnp.issubdtype(value.dtype, jnp.inexact)
    return Marked(value, None, None if varies else value)


def largest(marks: Iterable[Array | None], shape: tuple[int, ...]) -> Int[Array, "..."]:
    present = [each for each in marks if each is not None]
    return functools.reduce(jnp.maximum, present, jnp.zeros(shape, jnp.int32))


def _anywhere(operands: Iterable[Marked]) -> Int[Array, ""]:
    return largest((x.marks.max(initial=0) for x in operands if x.marks is not None), ())


def settled_results(equation: JaxprEqn, operands: list[Marked], values: list[Any]) -> list[Any]:
    """Returns each result's value where it is settled, as `Marked` defines that."""
    name = name_of(equation)
    if all(x.settled is x.value for x in operands):
        return values
    passes_on = name in primitives.REARRANGING or name in ("select_n", primitives.CONVERT, "neg")
    if not (passes_on and is_float(equation.outvars[0])):
        pairs = zip(equation.outvars, values, strict=True)
        return [None if is_float(variable) else x for variable, x in pairs]
    if all(x.settled is None for x in operands):
        return [None] * len(values)
    known = [jnp.full_like(x.value, jnp.nan) if x.settled is None else x.settled for x in operands]
    return bind(equation, known)


def _decides_alone(name: str, operand: Marked) -> Any:
    """Returns where an operand fixes the result whatever the other is, as in 0 * x or -inf + x."""
    if (settled := operand.settled) is None:
        return False
    settled = jnp.asarray(settled)
    if name in ("mul", "dot_general", "and"):
        decides = jnp.abs(settled) <= 0
    elif name == "or" and settled.dtype == bool:
        decides = settled
    elif name in ("add", "sub") and jnp.issubdtype(settled.dtype, jnp.floating):
        decides = jnp.abs(settled) > jnp.finfo(settled.dtype).max
    else:
        return False
    return decides if operand.marks is None else decides & (operand.marks == 0)


def _elementwise(name: str, operands: list[Marked], shape: tuple[int, ...]) -> Array:
    """Returns the largest of the operands' marks, except where the other operand decides alone."""
    if len(operands) != 2:
        return largest((x.marks for x in operands), shape)
    pairs = [(x.marks, other) for x, other in (operands, operands[::-1]) if x.marks is not None]
    return largest((jnp.where(_decides_alone(name, other), 0, x) for x, other in pairs), shape)


def _product(equation: JaxprEqn, operands: list[Marked]) -> Array:
    """Returns the marks of a matrix product, in which a term with a settled zero does not count."""

    def counts(x: Marked) -> Array:
        return ~jnp.broadcast_to(_decides_alone("dot_general", x), jnp.shape(x.value))

    left, right = operands
    pairs = [] if left.marks is None else [(left.marks > 0, counts(right))]
    pairs += [] if right.marks is None else [(counts(left), right.marks > 0)]
    numbers = equation.params["dimension_numbers"]
    reach = sum(jax.lax.dot_general(a.astype(float), b.astype(float), numbers) for a, b in pairs)
    return jnp.where(reach > 0, _anywhere(operands), 0)


def _gather(equation: JaxprEqn, table: Marked, index: Marked, shape: tuple[int, ...]) -> Array:
    """Returns the marks of the entries that are read, and of the indices that read them."""
    marks, offsets = [], equation.params["dimension_numbers"].offset_dims
    if table.marks is not None:
        same = equation.replace(params=equation.params | {"fill_value": 0})
        marks += bind(same, [table.marks, index.value])
    if index.marks is not None:
        axes = [axis for axis in range(len(shape)) if axis not in offsets]
        marks.append(jax.lax.broadcast_in_dim(index.marks.max(axis=-1), shape, axes))
    return largest(marks, shape)


def _scatter(equation: JaxprEqn, table: Marked, index: Marked, update: Marked) -> Array:
    """Returns a table's marks after an update. A marked index marks the whole table."""
    scatter = jax.lax.scatter if name_of(equation) == "scatter" else jax.lax.scatter_max
    numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
    marks = scatter(table.all_marks(), index.value, update.all_marks(), numbers, mode=mode)
    return jnp.maximum(marks, _anywhere([index]))


def marks_of_results(equation: JaxprEqn, operands: list[Marked]) -> list[Array]:
    """Returns the results' marks, for an operation that has a marked operand and is not opened."""
    name, params, first = name_of(equation), equation.params, operands[0]
    shapes = [shape_of(variable) for variable in equation.outvars]
    if name in primitives.ELEMENTWISE:
        return [_elementwise(name, operands, shapes[0])]
    if name in primitives.REARRANGING:
        return bind(equation, [x.all_marks() for x in operands])
    if name == "select_n":
        taken = jax.lax.select_n(first.value, *(x.all_marks() for x in operands[1:]))
        return [largest([taken, first.marks], shapes[0])]
    if name in ("dynamic_slice", "dynamic_update_slice"):
        count = 1 + (name == "dynamic_update_slice")
        moved = [x.all_marks() for x in operands[:count]] + [x.value for x in operands[count:]]
        marked = any(x.marks is not None for x in operands[:count])
        marks = bind(equation, moved) if marked else []
        return [largest([*marks, _anywhere(operands[count:])], shapes[0])]
    if name == "gather":
        return [_gather(equation, first, operands[1], shapes[0])]
    if name in primitives.SCATTERS:
        return [_scatter(equation, *operands)]
    if name == "dot_general":
        return [_product(equation, operands)]
    if name in primitives.REDUCTIONS:
        return [first.all_marks().max(axis=tuple(params["axes"]), initial=0)]
    if name in primitives.CUMULATIONS:
        return [jax.lax.cummax(first.all_marks(), params["axis"], params["reverse"])]
    return [jnp.broadcast_to(_anywhere(operands), shape) for shape in shapes]
