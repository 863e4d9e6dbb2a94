"""Reading a cap or a floor off the trace of a function, as in `minimum(wage, top_code)`.

Such a function is a smooth one, clipped between two levels. Each of the three stretches can then be
integrated on its own, with no kink and no flat part to mislead the points.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import Array, Bool, Float

from jaxddc._estimation.criteria.selection.normals import Normals, Vector, scattered
from jaxddc._support import programs
from jaxddc._support.cuts import without_repeats
from jaxddc._support.linearity import _MOVES
from jaxddc._support.programs import Program
from jaxddc._support.shielding import shielded
from jaxddc._support.trees import epsilon

Scalar = Float[Array, ""]
# By the result of each kink, the places of its varying and its constant operand.
Kinks = dict[Var, tuple[int, int]]

_COMPARISONS = {"lt", "le", "gt", "ge"}
# These are monotone in one operand, when any other is constant.
_MONOTONE = {"add", "sub", "mul", "div", "exp", "expm1", "log", "log1p", "sqrt", *_COMPARISONS}


class Caps(NamedTuple):
    """The function is `free` clipped to `levels`: a floor and a cap, where each `exists`."""

    free: Callable[[Normals], Scalar]
    levels: Float[Array, " 2"]
    exists: Bool[Array, " 2"]


def _kinks(program: Program, varying: set[Var]) -> Kinks:
    """Each `minimum` and `maximum` with a constant, and each `where` that spells one out."""
    makers = {result: equation for equation in program.equations for result in equation.outvars}

    def origin(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return float(atom.val)
        copies = atom in makers and makers[atom].primitive.name in (
            "broadcast_in_dim",
            "convert_element_type",
        )
        return origin(makers[atom].invars[0]) if copies else atom

    def compares_its_cases(select: JaxprEqn) -> bool:
        test = makers.get(origin(select.invars[0]))
        return (
            test is not None
            and test.primitive.name in _COMPARISONS
            and set(map(origin, test.invars)) == set(map(origin, select.invars[1:]))
        )

    found: Kinks = {}
    for equation in program.equations:
        name, last = equation.primitive.name, len(equation.invars) - 1
        if name in ("min", "max") or (name == "select_n" and compares_its_cases(equation)):
            first, second = (programs.is_among(x, varying) for x in equation.invars[-2:])
            if first != second and programs.is_float(equation.outvars[0]):
                found[equation.outvars[0]] = (last - 1, last) if first else (last, last - 1)
    return found


def _passes_on(equation: JaxprEqn, varying: set[Var]) -> bool:
    """Whether each entry of its result is monotone in one varying entry of its operands."""
    name = equation.primitive.name
    own = [k for k, x in enumerate(equation.invars) if programs.is_among(x, varying)]
    if name in _MOVES:
        return all(
            programs.is_float(x) for x in [*equation.outvars, *(equation.invars[k] for k in own)]
        )
    return name in _MONOTONE and len(own) == 1 and (name != "div" or own == [0])


def _clipping(program: Program) -> Kinks:
    """The kinks, if all that follows them keeps a flat stretch flat and at one end."""
    varying = programs.downstream(program.equations, program.inputs)
    kinks = _kinks(program, varying)
    after = programs.downstream(program.equations, kinks)
    rest = [e for e in program.equations if after & set(e.outvars) and e.outvars[0] not in kinks]
    return kinks if all(_passes_on(equation, varying) for equation in rest) else {}


def caps_of(function: Callable[[Vector], Scalar], size: int) -> Caps | None:
    """None unless the function is of that form."""
    traced = programs.trace(function, jnp.zeros(size))
    # A function with its own derivative is opened only if the cap lies within, as in `relu`.
    opened = (without_repeats(programs.inlined(traced, keep)) for keep in (True, False))
    if not (found := next(((x, own) for x in opened if (own := _clipping(x))), None)):
        return None
    program, kinks = found

    def evaluate(z: Normals, taken: Var | None = None, kept: Var | None = None) -> Scalar:
        """Without its kinks, except one that is `kept`, or whose constant is `taken`."""

        def rule(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
            if (result := next(iter(equation.outvars), None)) not in kinks or result is kept:
                return programs.bind(equation, operands)
            operand = jnp.asarray(operands[kinks[result][result is taken]], float)
            return [jnp.broadcast_to(operand, programs.shape_of(result))]

        return shielded(lambda: program(jnp.asarray(z), rule=rule))

    probe = scattered(1, size)[0]
    free = evaluate(probe)
    levels = jnp.stack([evaluate(probe, taken=kink) for kink in kinks])
    clipped = jnp.stack([evaluate(probe, kept=kink) for kink in kinks])
    is_cap = (jnp.abs(clipped - free) < jnp.abs(clipped - levels)) == (free < levels)
    # A kink in another choice's entry changes nothing.
    applies = jnp.isfinite(levels) & (jnp.abs(levels - free) > 64 * epsilon() * jnp.abs(free))
    sides = jnp.stack([applies & ~is_cap, applies & is_cap])
    inward = jax.lax.stop_gradient(jnp.stack([levels, -levels]))
    tightest, exists = jnp.where(sides, inward, -jnp.inf).argmax(axis=1), sides.any(axis=1)
    return Caps(evaluate, jnp.where(exists, levels[tightest], free), exists)
