"""Finding the places where a traced function is clipped, as in `minimum(wage, top_code)`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from jaxddc._jax.programs import (
    Program,
    Variable,
    hoisted,
    inlined,
    is_float,
    primitives,
    without_repeats,
)
from jaxddc._jax.programs.equations import Operand, is_among, is_literal, name_of, shape_of
from jaxddc._jax.programs.evaluation import bind, evaluate
from jaxddc._jax.programs.propagation import downstream


class Clip(NamedTuple):
    """An operation that gives `within` until `compared` passes `threshold`, and then `beyond`."""

    within: Variable
    beyond: Operand
    compared: Variable
    threshold: Operand


class Clipped(NamedTuple):
    """A function of one array, and its clips by the variables that hold their results."""

    program: Program
    clips: dict[Variable, Clip]

    def evaluate(self, x: Array, replaced: Mapping[Variable, Operand]) -> Array:
        """Returns the value at `x`, with some variables replaced by constants or earlier ones."""
        program = hoisted(self.program)
        known = program.constants | {program.inputs[0]: x}

        def substitute(variable: Variable) -> Array:
            other = replaced[variable]
            value = other.val if is_literal(other) else known[other]
            return jnp.broadcast_to(jnp.asarray(value, float), shape_of(variable))

        def rule(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
            known.update(zip(equation.outvars, bind(equation, operands), strict=True))
            known.update({v: substitute(v) for v in equation.outvars if v in replaced})
            return [known[variable] for variable in equation.outvars]

        return evaluate(program, [x], rule)[0]


def _clips(program: Program, varying: set[Variable]) -> dict[Variable, Clip]:
    """Returns each `minimum`, `maximum` or `where` between a variable and a constant."""
    makers = {result: equation for equation in program.equations for result in equation.outvars}

    def maker(operand: Operand) -> JaxprEqn | None:
        found = makers.get(operand) if is_among(operand, varying) else None
        return (
            maker(found.invars[0]) if found and name_of(found) in primitives.BROADCASTS else found
        )

    def varying_first(pair: list[Operand]) -> list[Operand] | None:
        if len(pair) != 2:
            return None
        first, second = (is_among(x, varying) for x in pair)
        return None if first == second else pair if first else pair[::-1]

    def clip_of(equation: JaxprEqn) -> Clip | None:
        name, cases, compared = name_of(equation), None, None
        if name in ("min", "max"):
            cases = compared = varying_first(equation.invars)
        test = maker(equation.invars[0]) if name == "select_n" else None
        if test and name_of(test) in primitives.COMPARISONS:
            cases, compared = varying_first(equation.invars[1:]), varying_first(test.invars)
        return Clip(*cases, *compared) if cases and compared and is_float(cases[0]) else None

    return {result: clip for result, equation in makers.items() if (clip := clip_of(equation))}


def _is_monotone(equation: JaxprEqn, varying: set[Variable]) -> bool:
    """Returns whether each entry of the result is monotone in one varying entry of the operands."""
    name = name_of(equation)
    own = [k for k, operand in enumerate(equation.invars) if is_among(operand, varying)]
    if name in primitives.SELECTING:
        floats = [is_float(x) for x in (*equation.outvars, *(equation.invars[k] for k in own))]
        return all(floats) or not any(floats)
    return name in primitives.MONOTONE and len(own) == 1 and (name != "div" or own == [0])


def _monotone_clips(program: Program) -> dict[Variable, Clip]:
    """Returns the clips if the function is monotone in what they compare, and otherwise none."""
    varying = downstream(program, program.inputs)
    clips = _clips(program, varying)
    after = downstream(program, [clip.compared for clip in clips.values()])
    rest = (e for e in program.equations if any(is_among(x, after) for x in e.invars))
    is_monotone = all(
        not clips.keys().isdisjoint(e.outvars) or _is_monotone(e, varying) for e in rest
    )
    is_single = all(clip.within in downstream(program, [clip.compared]) for clip in clips.values())
    return clips if is_monotone and is_single else {}


def clipped(program: Program) -> Clipped | None:
    """Returns a function with its clips, or None unless it is a smooth one that is only clipped."""
    # A function with its own derivative is opened only if the clip lies within, as in `relu`.
    for keep_rules in (True, False):
        opened = without_repeats(inlined(program, keep_rules))
        if clips := _monotone_clips(opened):
            return Clipped(opened, clips)
    return None
