"""Reading JAX's equations: their names, their variables and the functions that they hold.

Versions of JAX record calls and loops in different ways. This file hides those differences.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Container, Iterable, Iterator
from typing import Any, NamedTuple, TypeGuard

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from jaxddc._jax.programs import primitives

Variable = Var
Operand = Any
"""What an equation reads or a function outputs: a `Variable`, or a number written in place."""


# JAX names what it transforms by its `repr`, which would print every equation.
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Body:
    """A traced function from a list of arrays to a list of arrays.

    `constants` holds the values that it closes over, which may be tracers.
    """

    equations: list[JaxprEqn]
    constants: dict[Variable, Any]
    inputs: list[Variable]
    outputs: list[Operand]

    @functools.cached_property
    def needed(self) -> set[Variable]:
        """The variables that an equation or an output reads."""
        return variables_in(itertools.chain(self.outputs, *(e.invars for e in self.equations)))


def body_of(traced: Any) -> Body:
    """Returns the body of a jaxpr, whether or not that comes with the values of its constants."""
    jaxpr = getattr(traced, "jaxpr", traced)
    constants = dict(itertools.zip_longest(jaxpr.constvars, getattr(traced, "consts", ())))
    return Body(list(jaxpr.eqns), constants, list(jaxpr.invars), list(jaxpr.outvars))


def is_literal(operand: Operand) -> TypeGuard[Literal]:
    return isinstance(operand, Literal)


def variables_in(operands: Iterable[Operand]) -> set[Variable]:
    return {operand for operand in operands if not isinstance(operand, Literal)}


def is_among(operand: Operand, variables: Container[Variable]) -> bool:
    """Returns `operand in variables`, which would raise an error for a literal."""
    return not isinstance(operand, Literal) and operand in variables


def shape_of(operand: Operand) -> tuple[int, ...]:
    return getattr(operand.aval, "shape", ())


def size_of(operand: Operand) -> int:
    return math.prod(shape_of(operand))


def is_float(operand: Operand) -> bool:
    return jax.dtypes.issubdtype(getattr(operand.aval, "dtype", bool), np.inexact)


def is_mutable(operand: Operand) -> bool:
    """Returns whether it is an array that can be written to, as `jax.new_ref` makes."""
    return hasattr(operand.aval, "inner_aval")


def name_of(equation: JaxprEqn) -> str:
    """Returns the name of its operation in `primitives`, however this JAX records it."""
    name = equation.primitive.name
    if name != primitives.HIGH_LEVEL:
        return primitives.OTHER_NAMES.get(name, name)
    kind = type(equation.params["_prim"]).__name__
    return primitives.HIGH_LEVEL_CLASSES.get(kind, primitives.CUSTOM_JVP)


def acts(equation: JaxprEqn) -> bool:
    """Returns whether it prints, writes or calls back into Python, and so must not be run early."""
    return bool(equation.effects) or name_of(equation) in primitives.CALLBACKS


def is_call(equation: JaxprEqn) -> bool:
    """Returns whether it only calls a function, which may have its own forward derivative."""
    name = name_of(equation)
    return name in primitives.PLAIN_CALLS or name == primitives.CUSTOM_JVP


def callee(equation: JaxprEqn) -> Body:
    """Returns the function that a call or a `custom_vjp` applies to its operands."""
    params = equation.params
    if equation.primitive.name != primitives.HIGH_LEVEL:
        return body_of(params.get("jaxpr") or params["call_jaxpr"])
    with equation.ctx.manager:
        expand = jax.make_jaxpr(lambda *operands: equation.primitive.to_lojax(*operands, **params))
        return body_of(expand(*(operand.aval for operand in equation.invars)))


def bodies_in(equation: JaxprEqn) -> list[Body]:
    """Returns all the functions that an equation holds, such as a loop's test and its step."""
    if equation.primitive.name == primitives.HIGH_LEVEL:
        return [callee(equation)]
    groups = (x if isinstance(x, tuple) else [x] for x in equation.params.values())
    return [body_of(x) for group in groups for x in group if hasattr(x, "eqns")]


def at_any_depth(equations: Iterable[JaxprEqn]) -> Iterator[JaxprEqn]:
    """Yields the equations, and those of the functions that they hold."""
    for equation in equations:
        yield equation
        for inner in bodies_in(equation):
            yield from at_any_depth(inner.equations)


def mutates_arrays(body: Body) -> bool:
    """Returns whether a `jax.new_ref` is made anywhere within."""
    inner = at_any_depth(equation for equation in body.equations if equation.effects)
    return any(name_of(equation) in primitives.NEW_REFERENCES for equation in inner)


def branches_of(cond: JaxprEqn) -> list[Body]:
    """Returns the branches, which take all operands but the first. That one picks the branch."""
    return list(map(body_of, cond.params["branches"]))


class ScanParts(NamedTuple):
    """A loop over rows. Its operands are constants, then those in `carry`, and then the rows.

    `step` takes the same with one row, and gives the next carry and one row of further results.
    """

    step: Body
    carry: slice
    length: int
    reverse: bool
    unroll: int


def scan_parts(scan: JaxprEqn) -> ScanParts:
    """Returns a scan's parts. What is not carried shows by having one more axis than in a step."""
    step, params = body_of(scan.params["jaxpr"]), scan.params

    def stacked(whole: Iterable[Operand], parts: Iterable[Operand]) -> int:
        return sum(len(shape_of(a)) > len(shape_of(b)) for a, b in zip(whole, parts, strict=True))

    stop = len(step.inputs) - stacked(scan.invars, step.inputs)
    carry = slice(stop - len(step.outputs) + stacked(scan.outvars, step.outputs), stop)
    return ScanParts(step, carry, params["length"], params["reverse"], params["unroll"])


class WhileParts(NamedTuple):
    """A while loop. `test` and `step` each take their own slice of operands, and then the carry."""

    test: Body
    step: Body
    of_test: slice
    of_step: slice
    carry: slice


def while_parts(loop: JaxprEqn) -> WhileParts:
    params = loop.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    bodies = body_of(params["cond_jaxpr"]), body_of(params["body_jaxpr"])
    return WhileParts(*bodies, slice(0, first), slice(first, second), slice(second, None))


def solve_parts(solve: JaxprEqn) -> list[tuple[Body, list[int]]]:
    """Returns each function of a `custom_linear_solve`, with the places of its operands."""
    ends = [0, *itertools.accumulate(solve.params["const_lengths"])]
    right_side = range(ends[-1], len(solve.invars))
    return [
        (body_of(traced), [*range(*own), *right_side])
        for traced, own in zip(solve.params["jaxprs"], itertools.pairwise(ends), strict=True)
        if traced is not None
    ]
