"""Which arguments a traced function has kinks, jumps or singularities in.

This decides the default method: polynomials suit a smooth value function, and splines a rough one.
Only the operations in `primitives.SMOOTH` count as smooth, so an unknown one may jump.

The programs that are passed here have had their calls opened. A branch or a loop is read as a
whole: if anything within it is rough, it counts as rough in all that it reads.
"""

import enum
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float, PyTree

from jaxddc._jax.programs import Program, Variable, is_float, primitives, size_of
from jaxddc._jax.programs.equations import Operand, at_any_depth, is_literal, name_of
from jaxddc._jax.programs.propagation import Analysis, downstream, propagate
from jaxddc._jax.trees import is_traced

# JAX's own smooth functions, which compare and take maxima only to avoid overflow.
# A traceback may reach no further than the function's private implementation.
_SMOOTH_FUNCTION = re.compile(
    r"_?(logaddexp|logsumexp|(log_)?softmax|softplus|(log_)?ndtr|isnan|isinf)(_impl|_deprecated)?"
)
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
# A comparison with a long table is not followed.
_MOST_ENTRIES = 64


class Roughness(enum.IntEnum):
    """How rough a function is. A `THRESHOLD` is a jump whose place a comparison shows."""

    SMOOTH = 0
    KINK = 1
    THRESHOLD = 2
    JUMP = 3


class Reading(NamedTuple):
    """The names of the inputs that a value is computed from, by how it depends on them.

    `hidden_jumps` are those `jumps` that are not plain thresholds. An input is `singular` if it
    reaches a logarithm, a root or a divisor.
    """

    read: frozenset[str] = frozenset()
    kinks: frozenset[str] = frozenset()
    jumps: frozenset[str] = frozenset()
    hidden_jumps: frozenset[str] = frozenset()
    singular: frozenset[str] = frozenset()

    def roughness(self, name: str) -> Roughness:
        if name in self.jumps:
            return Roughness.JUMP if name in self.hidden_jumps else Roughness.THRESHOLD
        return Roughness.KINK if name in self.kinks else Roughness.SMOOTH


def merged(readings: Iterable[Reading]) -> Reading:
    """Returns the reading of several values together."""
    return Reading(*(frozenset().union(*each) for each in zip(Reading(), *readings, strict=True)))


def _is_within_smooth_function(equation: JaxprEqn) -> bool:
    frames = getattr(equation.source_info.traceback, "frames", ())
    return any(
        f.file_name.startswith(_JAX_FOLDER) and _SMOOTH_FUNCTION.fullmatch(f.function_name)
        for f in frames
    )


def rounds_to_integer(equation: JaxprEqn) -> bool:
    """Returns whether it converts to a type that is no float."""
    return name_of(equation) == primitives.CONVERT and not is_float(equation.outvars[0])


def _own_roughness(equation: JaxprEqn) -> Roughness:
    """Returns an operation's roughness in its float operands, apart from functions that it holds.

    An integer that depends on a float has come through a jump already.
    """
    name, rounds = name_of(equation), rounds_to_integer(equation)
    if name in primitives.SMOOTH and not rounds:
        return Roughness.SMOOTH
    # Only the first operand of these can be rough: the others share its type or follow its order.
    is_known = name in primitives.KINKS or name in primitives.JUMPS
    operands = equation.invars[:1] if is_known else equation.invars
    if not any(map(is_float, operands)) or _is_within_smooth_function(equation):
        return Roughness.SMOOTH
    if name in primitives.KINKS:
        return Roughness.KINK
    return Roughness.THRESHOLD if name in primitives.COMPARISONS else Roughness.JUMP


def _roughness(equation: JaxprEqn) -> Roughness:
    """Returns its roughness as a whole. A threshold within a branch or a loop cannot be placed."""
    own, *inner = map(_own_roughness, at_any_depth([equation]))
    return Roughness.JUMP if Roughness.THRESHOLD in inner else max([own, *inner])


def _singular_operands(equation: JaxprEqn) -> slice:
    """Returns the places of the operands in which the value or its slope has a pole."""
    name = name_of(equation)
    at_first = name in primitives.SINGULAR or (name == "integer_pow" and equation.params["y"] < 0)
    if not (at_first or name == "div") or _is_within_smooth_function(equation):
        return slice(0)
    return slice(1) if at_first else slice(1, None)


class _Readings(Analysis[Reading]):
    """The reading of each variable."""

    def join(self, facts: Iterable[Reading]) -> Reading:
        return merged(facts)

    def of_operation(self, equation: JaxprEqn, operands: list[Reading]) -> Reading:
        if not (given := merged(operands)).read:
            return given
        level, nothing = _roughness(equation), frozenset[str]()
        own = Reading(
            kinks=given.read if level == Roughness.KINK else nothing,
            jumps=given.read if level >= Roughness.THRESHOLD else nothing,
            hidden_jumps=given.read if level == Roughness.JUMP else nothing,
            singular=merged(operands[_singular_operands(equation)]).read,
        )
        return merged([given, own])


def _reader(
    program: Program, names: Mapping[Variable, str]
) -> Callable[[Iterable[Operand]], Reading]:
    """Returns a function that gives the reading of some operands together."""
    inputs = [Reading(frozenset([names[v]] if v in names else [])) for v in program.inputs]
    reading_of = propagate(program, _Readings(), inputs)
    return lambda operands: merged(map(reading_of, operands))


def readings(program: Program, names: Mapping[Variable, str]) -> list[Reading]:
    """Returns the reading of each output, in the inputs that have `names`."""
    reading_of = _reader(program, names)
    return [reading_of([output]) for output in program.outputs]


def rough_equations(program: Program, sources: Iterable[Variable]) -> list[JaxprEqn]:
    """Returns the equations that have a kink or a jump in any of these inputs."""
    reading_of = _reader(program, dict.fromkeys(sources, "source"))
    return [e for e in program.equations if reading_of(e.invars).read and _roughness(e)]


class Comparison(NamedTuple):
    """The named inputs that a comparison reads, and one side less the other, entry by entry."""

    read: frozenset[str]
    margins: Float[Array, " entries"]


def comparisons(
    program: Program, names: Mapping[Variable, str], argument: PyTree, of_equality: bool = False
) -> list[Comparison]:
    """Returns the comparisons of order, or else of equality, that read a named input.

    Their margins are taken at the program's one `argument`.
    """
    kinds = primitives.EQUALITIES if of_equality else primitives.COMPARISONS
    reading_of = _reader(program, names)
    pairs = [
        e.invars
        for e in program.equations
        if name_of(e) in kinds and max(map(size_of, e.invars)) <= _MOST_ENTRIES
        if reading_of(e.invars).read and _roughness(e)
    ]
    sides = program.giving([side for pair in pairs for side in pair])(argument)
    return [
        Comparison(reading_of(pair).read, jnp.subtract(*jnp.broadcast_arrays(left, right)).ravel())
        for pair, left, right in zip(pairs, sides[::2], sides[1::2], strict=True)
    ]


class JumpTests(NamedTuple):
    """Whether an input is compared or rounded at all, and whether it is tested for equality."""

    exist: bool
    of_equality: bool


def jump_tests(program: Program, source: Variable, ignored: Iterable[Variable]) -> JumpTests:
    """Returns how the input `source` is tested, apart from tests that read an `ignored` input."""
    skipped = downstream(program, ignored)
    names = {
        name_of(e)
        for e in rough_equations(program, [source])
        if skipped.isdisjoint(e.outvars)
        if name_of(e) not in primitives.KNOWN or not all(map(is_float, e.outvars[:1]))
    }
    return JumpTests(bool(names), "eq" in names)


def before_roughness(
    program: Program, sources: Iterable[Variable], only_numbers: bool
) -> set[Variable]:
    """Returns the variables that lead to a kink or a jump in the sources.

    With `only_numbers`, a kink or a jump counts only if its result is a single number.
    """
    rough = rough_equations(program, sources)
    counted = [e for e in rough if not only_numbers or any(size_of(v) == 1 for v in e.outvars[:1])]
    return program.giving([operand for equation in counted for operand in equation.invars]).needed


def holds_infinity(program: Program) -> bool:
    """Returns whether an infinite constant is used, other than by JAX's smooth functions."""

    def is_infinite(operand: Operand) -> bool:
        value = operand.val if is_literal(operand) else program.constants.get(operand, 0.0)
        return is_float(operand) and not is_traced(value) and bool(np.isinf(value).any())

    return any(
        any(map(is_infinite, equation.invars)) and not _is_within_smooth_function(equation)
        for equation in program.equations
    )
