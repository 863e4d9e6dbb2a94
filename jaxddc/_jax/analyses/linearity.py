"""Whether a traced function is linear in its arguments, or the exponential of a linear function.

A wage of either form in normal shocks has a known density, so its likelihood needs no quadrature.
"""

import enum
from collections.abc import Iterable

from jax.extend.core import JaxprEqn

from jaxddc._jax.programs import primitives
from jaxddc._jax.programs.equations import Body, is_call, is_float, name_of
from jaxddc._jax.programs.propagation import Analysis, propagate, through


class Form(enum.Enum):
    """How a value depends on x: as a, as a + b'x, as a exp(b'x), or in some way that is unknown."""

    CONSTANT = enum.auto()
    LINEAR = enum.auto()
    EXPONENTIAL = enum.auto()
    OTHER = enum.auto()


class _FormInInputs(Analysis[Form]):
    """The form of each variable in all the inputs together."""

    def join(self, facts: Iterable[Form]) -> Form:
        varying = set(facts) - {Form.CONSTANT}
        return Form.OTHER if len(varying) > 1 else next(iter(varying), Form.CONSTANT)

    def of_results(self, equation: JaxprEqn, operands: list[Form]) -> list[Form]:
        if is_call(equation):
            return through(equation, self, operands)
        return super().of_results(equation, operands)

    def of_operation(self, equation: JaxprEqn, operands: list[Form]) -> Form:
        name, form = name_of(equation), self.join(operands)
        if form is Form.CONSTANT:
            return form
        if not all(map(is_float, equation.outvars)):
            return Form.OTHER
        # Indices and conditions are no floats, so one that varies has made the form OTHER.
        if name in primitives.SELECTING:
            return form
        only_one = len(operands) - operands.count(Form.CONSTANT) == 1
        only_first = only_one and operands[0] is form
        if form is Form.LINEAR:
            scales = only_one if name in primitives.PRODUCTS else name == "div" and only_first
            if name in primitives.SUMS or scales:
                return form
            return Form.EXPONENTIAL if name == "exp" else Form.OTHER
        if form is Form.EXPONENTIAL:
            if name in primitives.POWERS or (name == "pow" and only_first):
                return form
            return Form.LINEAR if name == "log" else Form.OTHER
        return Form.OTHER


def forms(body: Body) -> list[Form]:
    """Returns the form of each output, in all the inputs together."""
    return list(
        map(propagate(body, _FormInInputs(), [Form.LINEAR] * len(body.inputs)), body.outputs)
    )
