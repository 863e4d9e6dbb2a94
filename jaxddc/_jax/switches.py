"""The comparisons and roundings at which a traced function of one number may jump.

Automatic differentiation gives a jump no slope, so it cannot tell how the place of a jump moves
with the parameters. The margin of the comparison that causes the jump can: it stays constant there.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from jaxddc._jax import programs
from jaxddc._jax.programs import Program
from jaxddc._jax.roughness import rough_equations

_COMPARISONS = {"lt", "le", "gt", "ge", "lt_to", "le_to"}
_ROUNDINGS = {"floor", "ceil", "round", "sign"}
_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt"),
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc", "erf_inv"),
    *("tanh", "sinh", "asinh", "atanh", "atan", "convert_element_type", "copy"),
    # JAX's own smooth functions, such as softplus, use these to avoid overflow.
    *("abs", "max", "min", "select_n", "eq", "ne", *_COMPARISONS),
}
# A search in a sorted table is a loop of about the logarithm of its length.
_LONGEST_LOOP = 32


class Switches(NamedTuple):
    """For each comparison or rounding, the smooth quantity that decides it, and its outcome."""

    margins: Float[Array, " switches"]
    outcomes: Float[Array, " switches"]


def is_smooth(program: Program) -> bool:
    """Whether it has neither a kink nor a jump in its argument."""
    program = programs.inlined(program)
    return not rough_equations(program, dict.fromkeys(program.inputs, "argument"))


def is_elementwise(program: Program) -> bool:
    """Whether each entry of its result reads only the same entry of its argument."""
    program = programs.inlined(program)
    reached = programs.downstream(program.equations, program.inputs)
    return all(
        equation.primitive.name in _ELEMENTWISE
        for equation in program.equations
        if not reached.isdisjoint(equation.outvars)
    ) and [programs.shape_of(x) for x in program.outputs] == [programs.shape_of(*program.inputs)]


def _switch(equation: JaxprEqn, operands: list[Any], result: Any) -> tuple[Any, Any] | None:
    name = equation.primitive.name
    if not (operands and programs.is_float(equation.invars[0])):
        return None
    if name in _COMPARISONS:
        return jnp.subtract(*operands), result
    if name in _ROUNDINGS or (
        name == "convert_element_type" and not programs.is_float(equation.outvars[0])
    ):
        return operands[0], result
    if name == "rem":
        return jnp.divide(*operands), jnp.round((operands[0] - result) / operands[1])
    if name in ("argmin", "argmax") and jnp.ndim(operands[0]) == 1:
        entries = jnp.asarray(operands[0])
        return entries - entries[result], jnp.arange(len(entries)) == result
    return None


def switches(program: Program, x: Float[Array, ""]) -> Switches:
    """Those of a program at `x`, in the order in which it meets them."""
    found: list[tuple[Any, Any]] = [(jnp.zeros(0), jnp.zeros(0))]

    def visit_loop(equation: JaxprEqn, operands: list[Any]) -> None:
        body, carry = programs.opened(equation.params["jaxpr"]), programs.carry_of_scan(equation)
        carried = operands[carry]
        for step in range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]:
            rows = [each[step] for each in operands[carry.stop :]]
            carried = body(operands[: carry.start], carried, rows, rule=visit)[: len(carried)]

    def visit(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        name, results = equation.primitive.name, programs.bind(equation, operands)
        if inner := programs.called(equation):
            inner(operands, rule=visit)
        elif name == "cond":
            for branch in equation.params["branches"]:
                programs.opened(branch)(operands[1:], rule=visit)
        elif name == "scan" and equation.params["length"] <= _LONGEST_LOOP:
            visit_loop(equation, operands)
        elif results and (switch := _switch(equation, operands, results[0])):
            found.append(switch)
        return results

    program(x, rule=visit)
    sides = zip(*found, strict=True)
    return Switches(*(jnp.concatenate([jnp.ravel(x).astype(float) for x in s]) for s in sides))
