"""Whether a traced function is linear in its arguments, or the exponential of a linear one."""

import enum
from collections.abc import Sequence

from jax.extend.core import JaxprEqn, Literal, Var

from jaxddc._jax import programs
from jaxddc._jax.programs import Program


class Form(enum.Enum):
    CONSTANT = enum.auto()
    LINEAR = enum.auto()
    # A constant times the exponential of something linear.
    EXPONENTIAL = enum.auto()
    OTHER = enum.auto()


# These only move entries about. Their indices and conditions are no floats, so never linear.
REARRANGING = {
    *("broadcast_in_dim", "concatenate", "copy", "copy_p", "dynamic_slice", "expand_dims"),
    *("dynamic_update_slice", "gather", "pad", "reshape", "rev", "scatter", "select_n", "slice"),
    *("split", "squeeze", "stack", "transpose", "unstack", "convert_element_type", "neg"),
}
_SUMS = {"add", "add_any", "sub", "reduce_sum", "cumsum", "scatter-add"}


def _of_result(equation: JaxprEqn, operands: Sequence[Form]) -> Form:
    name, varying = equation.primitive.name, [x for x in operands if x is not Form.CONSTANT]
    if not varying:
        return Form.CONSTANT
    if len(set(varying)) > 1 or not all(map(programs.is_float, equation.outvars)):
        return Form.OTHER
    form, only_first = varying[0], len(varying) == 1 and operands[0] is varying[0]
    if name in REARRANGING:
        return form
    if form is Form.LINEAR:
        scales = (
            len(varying) == 1 if name in ("mul", "dot_general") else name == "div" and only_first
        )
        if name in _SUMS or scales:
            return form
        return Form.EXPONENTIAL if name == "exp" else Form.OTHER
    if form is Form.EXPONENTIAL:
        if name in ("mul", "div", "sqrt", "integer_pow", "square") or (
            name == "pow" and only_first
        ):
            return form
        return Form.LINEAR if name == "log" else Form.OTHER
    return Form.OTHER


def forms(program: Program) -> list[Form]:
    """Of each output, in all the inputs together. `OTHER` may also mean that it cannot be told."""
    program = programs.inlined(program)
    found: dict[Var, Form] = dict.fromkeys(program.inputs, Form.LINEAR)

    def of(atom: Var | Literal) -> Form:
        return Form.CONSTANT if isinstance(atom, Literal) else found.get(atom, Form.CONSTANT)

    for equation in program.equations:
        result = _of_result(equation, [of(atom) for atom in equation.invars])
        found.update(dict.fromkeys(equation.outvars, result))
    return [of(output) for output in program.outputs]
