"""Which arguments a traced function has kinks, jumps or singularities in."""

import enum
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var, jaxprs_in_params

from jaxddc._support import programs
from jaxddc._support.programs import Program
from jaxddc._support.trees import is_traced


class Roughness(enum.IntEnum):
    SMOOTH = 0
    KINK = 1
    JUMP = 2


_KINKS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort", "cummax", "cummin"}
_JUMPS = {"lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to", "sign", "floor", "ceil", "round"}
_JUMPS |= {"rem", "argmax", "argmin"}
_SINGULAR = {"log", "log1p", "sqrt", "rsqrt", "cbrt", "pow"}
# JAX's own, which compare and take maxima only to avoid overflow.
_SMOOTH_FUNCTIONS = {"logaddexp", "logsumexp", "softmax", "_softmax", "_softmax_deprecated"}
_SMOOTH_FUNCTIONS |= {"log_softmax", "softplus", "ndtr", "log_ndtr", "isnan", "isinf"}


class Reading(NamedTuple):
    """The marked inputs that a variable is computed from, by how it depends on them."""

    read: frozenset[str] = frozenset()
    kinks: frozenset[str] = frozenset()
    jumps: frozenset[str] = frozenset()
    singular: frozenset[str] = frozenset()

    def roughness(self, name: str) -> Roughness:
        return Roughness(2 if name in self.jumps else name in self.kinks)


def merged(readings: Iterable[Reading]) -> Reading:
    return Reading(*(frozenset().union(*each) for each in zip(Reading(), *readings, strict=True)))


def _is_within_smooth_function(equation: JaxprEqn) -> bool:
    frames = getattr(equation.source_info.traceback, "frames", ())
    return any(f.function_name in _SMOOTH_FUNCTIONS and "jax" in f.file_name for f in frames)


def _roughness(equation: JaxprEqn) -> Roughness:
    name, operands = equation.primitive.name, equation.invars
    rounds = name == "convert_element_type" and not programs.is_float(equation.outvars[0])
    if name in _KINKS or name in _JUMPS or (rounds and programs.is_float(operands[0])):
        smooth = _is_within_smooth_function(equation)
        return Roughness.SMOOTH if smooth else Roughness.KINK if name in _KINKS else Roughness.JUMP
    inner = [each for jaxpr in jaxprs_in_params(equation.params) for each in jaxpr.eqns]
    return max(map(_roughness, inner), default=Roughness.SMOOTH)


def _singular_operands(equation: JaxprEqn) -> list[Any]:
    name = equation.primitive.name
    if name in _SINGULAR or (name == "integer_pow" and equation.params["y"] < 0):
        return [] if _is_within_smooth_function(equation) else equation.invars[:1]
    return equation.invars[1:] if name == "div" and not _is_within_smooth_function(equation) else []


def readings(program: Program, marks: Mapping[Var, str]) -> list[Reading]:
    """One for each output of a program whose calls are inlined."""
    found = {variable: Reading(frozenset([mark])) for variable, mark in marks.items()}

    def of(atoms: Iterable[Any]) -> Reading:
        return merged(found[x] for x in atoms if not isinstance(x, Literal) and x in found)

    for equation in program.equations:
        if (given := of(equation.invars)).read:
            level, nothing = _roughness(equation), frozenset[str]()
            own = Reading(
                kinks=given.read if level == Roughness.KINK else nothing,
                jumps=given.read if level == Roughness.JUMP else nothing,
                singular=of(_singular_operands(equation)).read,
            )
            found.update(dict.fromkeys(equation.outvars, merged([given, own])))
    return [of([output]) for output in program.outputs]


def holds_infinity(program: Program) -> bool:
    """Whether an infinite constant is used, other than by JAX's smooth functions."""

    def is_infinite(atom: Any) -> bool:
        value = atom.val if isinstance(atom, Literal) else program.constants.get(atom, 0.0)
        return programs.is_float(atom) and not is_traced(value) and bool(np.isinf(value).any())

    return any(
        any(map(is_infinite, equation.invars)) and not _is_within_smooth_function(equation)
        for equation in program.equations
    )
