"""Which arguments a traced function has kinks, jumps or singularities in."""

import enum
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import Array, Float, PyTree

from jaxddc._jax import programs
from jaxddc._jax.programs import Program
from jaxddc._jax.trees import is_traced


class Roughness(enum.IntEnum):
    SMOOTH = 0
    KINK = 1
    # A jump where one side of a comparison passes the other, and any other jump.
    THRESHOLD = 2
    JUMP = 3


_KINKS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort", "cummax", "cummin"}
_COMPARISONS = {"lt", "le", "gt", "ge"}
_EQUALITIES = {"eq", "ne"}
_JUMPS = _EQUALITIES | {
    "lt_to",
    "le_to",
    "sign",
    "floor",
    "ceil",
    "round",
    "rem",
    "argmax",
    "argmin",
}
_SINGULAR = {"log", "log1p", "sqrt", "rsqrt", "cbrt", "pow"}
# JAX's own, which compare and take maxima only to avoid overflow.
# A traceback may reach no further than the function's private implementation.
_SMOOTH_FUNCTION = re.compile(
    r"_?(logaddexp|logsumexp|(log_)?softmax|softplus|(log_)?ndtr|isnan|isinf)(_impl|_deprecated)?"
)
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
# A comparison with a long table is not followed.
_MOST_ENTRIES = 64


class Reading(NamedTuple):
    """The marked inputs that a variable is computed from, by how it depends on them."""

    read: frozenset[str] = frozenset()
    kinks: frozenset[str] = frozenset()
    jumps: frozenset[str] = frozenset()
    # Of those, the ones that are not plain thresholds.
    hidden_jumps: frozenset[str] = frozenset()
    singular: frozenset[str] = frozenset()

    def roughness(self, name: str) -> Roughness:
        return Roughness(
            2 + (name in self.hidden_jumps) if name in self.jumps else name in self.kinks
        )


def merged(readings: Iterable[Reading]) -> Reading:
    return Reading(*(frozenset().union(*each) for each in zip(Reading(), *readings, strict=True)))


def _is_within_smooth_function(equation: JaxprEqn) -> bool:
    frames = getattr(equation.source_info.traceback, "frames", ())
    return any(
        f.file_name.startswith(_JAX_FOLDER) and _SMOOTH_FUNCTION.fullmatch(f.function_name)
        for f in frames
    )


def _roughness(equation: JaxprEqn) -> Roughness:
    name = equation.primitive.name
    if inner := [each for jaxpr in jaxprs_in_params(equation.params) for each in jaxpr.eqns]:
        level = max(map(_roughness, inner))
        return Roughness.JUMP if level == Roughness.THRESHOLD else level
    rounds = name == "convert_element_type" and not programs.is_float(equation.outvars[0])
    listed = rounds or name in _KINKS | _COMPARISONS | _JUMPS
    if not (listed and programs.is_float(equation.invars[0])) or _is_within_smooth_function(
        equation
    ):
        return Roughness.SMOOTH
    return Roughness.KINK if name in _KINKS else Roughness(2 + (name not in _COMPARISONS))


def _singular_operands(equation: JaxprEqn) -> list[Any]:
    name = equation.primitive.name
    if name in _SINGULAR or (name == "integer_pow" and equation.params["y"] < 0):
        return [] if _is_within_smooth_function(equation) else equation.invars[:1]
    return equation.invars[1:] if name == "div" and not _is_within_smooth_function(equation) else []


def _reader(program: Program, marks: Mapping[Var, str]) -> Callable[[Iterable[Any]], Reading]:
    found = {variable: Reading(frozenset([mark])) for variable, mark in marks.items()}

    def of(atoms: Iterable[Any]) -> Reading:
        return merged(found[x] for x in atoms if not isinstance(x, Literal) and x in found)

    for equation in program.equations:
        if (given := of(equation.invars)).read:
            level, nothing = _roughness(equation), frozenset[str]()
            own = Reading(
                kinks=given.read if level == Roughness.KINK else nothing,
                jumps=given.read if level >= Roughness.THRESHOLD else nothing,
                hidden_jumps=given.read if level == Roughness.JUMP else nothing,
                singular=of(_singular_operands(equation)).read,
            )
            found.update(dict.fromkeys(equation.outvars, merged([given, own])))
    return of


def readings(program: Program, marks: Mapping[Var, str]) -> list[Reading]:
    """One for each output of a program whose calls are inlined."""
    of = _reader(program, marks)
    return [of([output]) for output in program.outputs]


class Comparison(NamedTuple):
    """The marks that it reads, and one side less the other, entry by entry."""

    read: frozenset[str]
    margins: Float[Array, " entries"]


def comparisons(
    program: Program, marks: Mapping[Var, str], argument: PyTree, of_equality: bool = False
) -> list[Comparison]:
    """Those of order, or else of equality, in a marked input; at the program's one argument."""
    of, names = _reader(program, marks), _EQUALITIES if of_equality else _COMPARISONS
    pairs = [
        equation.invars
        for equation in rough_equations(program, marks)
        if equation.primitive.name in names
        and max(map(programs.size_of, equation.invars)) <= _MOST_ENTRIES
    ]
    sides = program.giving([side for pair in pairs for side in pair])(argument)
    return [
        Comparison(of(pair).read, jnp.subtract(*jnp.broadcast_arrays(left, right)).ravel())
        for pair, left, right in zip(pairs, sides[::2], sides[1::2], strict=True)
    ]


def rough_equations(program: Program, marks: Mapping[Var, str]) -> list[JaxprEqn]:
    """Those with a kink or a jump in a marked input."""
    of = _reader(program, marks)
    return [e for e in program.equations if of(e.invars).read and _roughness(e)]


def holds_infinity(program: Program) -> bool:
    """Whether an infinite constant is used, other than by JAX's smooth functions."""

    def is_infinite(atom: Any) -> bool:
        value = atom.val if isinstance(atom, Literal) else program.constants.get(atom, 0.0)
        return programs.is_float(atom) and not is_traced(value) and bool(np.isinf(value).any())

    return any(
        any(map(is_infinite, equation.invars)) and not _is_within_smooth_function(equation)
        for equation in program.equations
    )
