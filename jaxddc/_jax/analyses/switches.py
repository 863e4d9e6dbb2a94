"""The comparisons and roundings at which a traced function may jump.

Automatic differentiation gives a jump no slope, so it cannot tell how the place of a jump moves
with the parameters. The margin of the comparison that causes the jump can: it stays constant there.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from jaxddc._jax.analyses.roughness import rough_equations, rounds_to_integer
from jaxddc._jax.programs import Program, inlined, is_float, primitives
from jaxddc._jax.programs.equations import (
    branches_of,
    callee,
    is_call,
    name_of,
    scan_parts,
    shape_of,
)
from jaxddc._jax.programs.evaluation import bind, evaluate
from jaxddc._jax.programs.propagation import downstream
from jaxddc._jax.programs.simplification import pruned

# A search in a sorted table is a loop of about the logarithm of its length.
_LONGEST_LOOP = 32


class Switches(NamedTuple):
    """For each comparison or rounding, the smooth quantity that decides it, and its outcome."""

    margins: Float[Array, " switches"]
    outcomes: Float[Array, " switches"]


def is_smooth(program: Program) -> bool:
    """Returns whether a function is known to have neither a kink nor a jump in its argument."""
    return not rough_equations(inlined(program), program.inputs)


def is_elementwise(program: Program) -> bool:
    """Returns whether each entry of the result is known to read only that entry of the argument."""
    program = inlined(program)
    reached = downstream(program, program.inputs)
    used = {name_of(e) for e in program.equations if not reached.isdisjoint(e.outvars)}
    same_shape = list(map(shape_of, program.outputs)) == [shape_of(*program.inputs)]
    return same_shape and used <= primitives.IN_MONOTONE_MAPS


def _switch(equation: JaxprEqn, operands: list[Any], result: Any) -> tuple[Any, Any] | None:
    """Returns the margins and the outcomes of an operation, if it compares or rounds floats."""
    name = name_of(equation)
    if not (operands and is_float(equation.invars[0])):
        return None
    if name in primitives.COMPARISONS or name in primitives.TOTAL_COMPARISONS:
        return jnp.subtract(*operands), result
    if name in primitives.ROUNDINGS or rounds_to_integer(equation):
        return operands[0], result
    if name == "rem":
        return jnp.divide(*operands), jnp.round((operands[0] - result) / operands[1])
    if name in primitives.ARG_EXTREMA and jnp.ndim(operands[0]) == 1:
        entries = jnp.asarray(operands[0])
        return entries - entries[result], jnp.arange(len(entries)) == result
    return None


def switches(program: Program, x: Float[Array, "..."]) -> Switches:
    """Returns the switches of a program at `x`, in the order in which it meets them.

    All branches of a condition are visited, and every turn of a short loop.
    """
    found: list[tuple[Any, Any]] = [(jnp.zeros(0), jnp.zeros(0))]

    def visit_loop(equation: JaxprEqn, operands: list[Any]) -> None:
        step, carry, length, reverse, _ = scan_parts(equation)
        carried, step = operands[carry], pruned(step)
        for turn in range(length)[:: -1 if reverse else 1]:
            row = [each[turn] for each in operands[carry.stop :]]
            carried = evaluate(step, operands[: carry.start] + carried + row, visit)[: len(carried)]

    def visit(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        name, results = name_of(equation), bind(equation, operands)
        if is_call(equation):
            evaluate(pruned(callee(equation)), operands, visit)
        elif name == primitives.COND:
            for branch in branches_of(equation):
                evaluate(pruned(branch), operands[1:], visit)
        elif name == primitives.SCAN and scan_parts(equation).length <= _LONGEST_LOOP:
            visit_loop(equation, operands)
        elif results and (switch := _switch(equation, operands, results[0])):
            found.append(switch)
        return results

    evaluate(program, [x], visit)
    sides = zip(*found, strict=True)
    return Switches(*(jnp.concatenate([jnp.ravel(x).astype(float) for x in s]) for s in sides))
