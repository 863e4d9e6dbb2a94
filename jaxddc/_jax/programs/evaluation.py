"""The evaluator, which runs a traced function's equations in order under a rule.

A rule takes an equation and the values of its operands, and returns the values of its results. The
plain rule, `bind`, does the operation. Other rules compute with other things in place of arrays:
arrays with marks, facts about arrays, or the variables of a new program.
"""

from collections.abc import Callable, Iterable
from typing import Any

from jax.extend.core import JaxprEqn

from jaxddc._jax.programs.equations import Body, Operand, is_literal

Rule = Callable[[JaxprEqn, list[Any]], list[Any]]
Lift = Callable[[Operand, Any], Any]
"""From a constant or a literal, and its value, to what the rule should see in its place."""


def bind(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    """Returns the results of an equation's operation on these operands, which may be tracers."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def _as_it_is(_: Operand, value: Any) -> Any:
    return value


def values_in(
    body: Body, inputs: Iterable[Any], rule: Rule = bind, lift: Lift = _as_it_is
) -> Callable[[Operand], Any]:
    """Runs the equations, and returns a function that gives the value of any operand."""
    values = {variable: lift(variable, value) for variable, value in body.constants.items()}
    values.update(zip(body.inputs, inputs, strict=True))

    def value_of(operand: Operand) -> Any:
        return lift(operand, operand.val) if is_literal(operand) else values[operand]

    for equation in body.equations:
        results = rule(equation, list(map(value_of, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return value_of


def evaluate(
    body: Body, inputs: Iterable[Any], rule: Rule = bind, lift: Lift = _as_it_is
) -> list[Any]:
    """Returns the outputs of a traced function under a rule."""
    return list(map(values_in(body, inputs, rule, lift), body.outputs))
