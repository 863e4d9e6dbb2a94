"""Keeping NaN in the unused outputs of a user's function out of the derivatives of the rest.

A closed choice may have a utility of NaN. Masking it afterwards mends the value but not the
gradient: reverse mode multiplies the mask's zero by a NaN inside the user's own code. So that
code is differentiated with every non-finite intermediate held constant. Values are untouched.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import JaxprEqn
from jaxtyping import PyTree

from jaxddc._support import programs
from jaxddc._support.trees import is_float_array

_ROOTS = {"sqrt", "cbrt", "pow"}
_ELEMENTWISE = _ROOTS | {
    *("mul", "div", "rem", "max", "min", "abs", "square", "integer_pow", "rsqrt"),
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "lgamma", "digamma"),
    *("erf", "erfc", "erf_inv", "sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
}
# These have derivative rules of their own; with one number out, they act like the above.
_OPAQUE = {"custom_jvp_call", "custom_vjp_call", "reduce_max", "reduce_min", "reduce_prod"}


def _replace(keep: Any, operand: Any, harmless: float) -> Any:
    return jnp.where(keep, operand, harmless) if is_float_array(operand) else operand


def _shielded_step(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name == "jit":
        closed = equation.params["jaxpr"]
        inner = closed.jaxpr
        variables = [*inner.constvars, *inner.invars]
        known = dict(zip(variables, [*closed.consts, *operands], strict=True))
        return programs.read(inner.outvars, programs.run(inner.eqns, known, _shielded_step))

    out: Any = equation.outvars[0].aval if len(equation.outvars) == 1 else None
    pointwise = name in _ELEMENTWISE or (name in _OPAQUE and out is not None and not out.shape)
    if not (pointwise or name == "dot_general") or not jnp.issubdtype(out.dtype, jnp.floating):
        return programs.bind(equation, operands)

    (raw,) = programs.bind(equation, jax.lax.stop_gradient(operands))
    finite = jnp.isfinite(raw)
    if pointwise:
        safe = [_replace(finite, x, 0.5) if isinstance(x, jax.Array) else x for x in operands]
    else:
        safe = [_replace(jnp.isfinite(x), x, 0.0) for x in operands]
    if name in _ROOTS:
        # A root's slope at zero is infinite; a huge finite one lets a zero weight cancel it.
        safe[0] = safe[0] + jnp.where(safe[0] == 0, float(jnp.finfo(out.dtype).tiny) ** 0.5, 0)
    return [jnp.where(finite, programs.bind(equation, safe)[0], raw)]


def shielded(function: Callable[[], PyTree]) -> PyTree:
    """`function()`, with derivatives that its non-finite intermediates cannot spoil."""
    program = programs.trace(function)
    traced = {v: c for v, c in program.constants.items() if isinstance(c, jax.core.Tracer)}
    fixed = {v: c for v, c in program.constants.items() if v not in traced}
    variables = list(traced)

    def evaluate(inputs: list[Any], rule: programs.Rule) -> list[Any]:
        known = fixed | dict(zip(variables, inputs, strict=True))
        values = programs.run(program.equations, known, rule)
        return [jnp.asarray(x) for x in programs.read(program.outputs, values)]

    @jax.custom_jvp
    def call(*inputs: Any) -> list[Any]:
        return evaluate(list(inputs), programs.bind)

    def derivative(inputs: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        reached = programs.downstream(program.equations, [variables[i] for i in moving])
        varies = [programs.is_among(output, reached) for output in program.outputs]

        def rule(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
            step = programs.bind if reached.isdisjoint(equation.outvars) else _shielded_step
            return step(equation, operands)

        def of_moving(*moved: Any) -> list[Any]:
            changed = dict(zip(moving, moved, strict=True))
            return evaluate([changed.get(i, x) for i, x in enumerate(inputs)], rule)

        outputs = call(*inputs)
        _, slopes = jax.jvp(of_moving, [inputs[i] for i in moving], [tangents[i] for i in moving])
        return outputs, [
            slope if moves and is_float_array(output) else zero_from_primal(output, True)
            for output, slope, moves in zip(outputs, slopes, varies, strict=True)
        ]

    call.defjvp(derivative, symbolic_zeros=True)
    return program.structure.unflatten(call(*traced.values()))
