"""Reading a cap or a floor off the trace of a function, as in `minimum(wage, top_code)`.

Such a function is a smooth one, clipped between two levels. Each of the three stretches can then be
integrated on its own, with no kink and no flat part to mislead the points.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Var
from jaxtyping import Array, Bool, Float

from jaxddc._estimation.criteria.measurements.normals import Normals, Vector, scattered
from jaxddc._jax import programs
from jaxddc._jax.linearity import REARRANGING
from jaxddc._jax.min_cut import without_repeats
from jaxddc._jax.nan_safe import shielded
from jaxddc._jax.programs import Program
from jaxddc._jax.trees import epsilon

Scalar = Float[Array, ""]

_COMPARISONS = {"lt", "le", "gt", "ge"}
_COPIES = {"broadcast_in_dim", "convert_element_type"}
# These are monotone in one operand, when any other is constant.
_MONOTONE = {"add", "sub", "mul", "div", "exp", "expm1", "log", "log1p", "sqrt", *_COMPARISONS}


class Caps(NamedTuple):
    """The function is `free`, except beyond `thresholds` of that, where it takes the `levels`.

    The first of each pair is for a floor and the second for a cap, if that `exists`.
    """

    free: Callable[[Normals], Scalar]
    thresholds: Float[Array, " 2"]
    levels: Float[Array, " 2"]
    exists: Bool[Array, " 2"]


class _Kink(NamedTuple):
    """The operands that it takes within and beyond; and what it compares with which threshold."""

    within: Var
    beyond: Any
    compared: Var
    threshold: Any


def _kinks(program: Program, varying: set[Var]) -> dict[Var, _Kink]:
    """By its result, each `minimum`, `maximum` or `where` between a variable and a constant."""
    makers = {result: equation for equation in program.equations for result in equation.outvars}

    def maker(atom: Any) -> JaxprEqn | None:
        found = makers.get(atom) if programs.is_among(atom, varying) else None
        return maker(found.invars[0]) if found and found.primitive.name in _COPIES else found

    def varying_first(pair: list[Any]) -> list[Any] | None:
        first, second = (programs.is_among(x, varying) for x in pair)
        return None if first == second else pair if first else pair[::-1]

    found = {}
    for equation in program.equations:
        name, cases, compared = equation.primitive.name, None, None
        if name in ("min", "max"):
            cases = compared = varying_first(equation.invars)
        test = maker(equation.invars[0]) if name == "select_n" else None
        if test and test.primitive.name in _COMPARISONS:
            cases, compared = varying_first(equation.invars[1:]), varying_first(test.invars)
        if cases and compared and programs.is_float(cases[0]):
            found[equation.outvars[0]] = _Kink(*cases, *compared)
    return found


def _passes_on(equation: JaxprEqn, varying: set[Var]) -> bool:
    """Whether each entry of its result is monotone in one varying entry of its operands."""
    name = equation.primitive.name
    own = [k for k, x in enumerate(equation.invars) if programs.is_among(x, varying)]
    if name in REARRANGING:
        floats = [
            programs.is_float(x) for x in (*equation.outvars, *(equation.invars[k] for k in own))
        ]
        return all(floats) or not any(floats)
    return name in _MONOTONE and len(own) == 1 and (name != "div" or own == [0])


def _clipping(program: Program) -> dict[Var, _Kink]:
    """The kinks, if the function is monotone in what they compare."""
    varying = programs.downstream(program.equations, program.inputs)
    kinks = _kinks(program, varying)
    after = programs.downstream(program.equations, [kink.compared for kink in kinks.values()])
    rest = (e for e in program.equations if any(programs.is_among(x, after) for x in e.invars))
    is_monotone = all(e.outvars[0] in kinks or _passes_on(e, varying) for e in rest)
    is_single = all(
        kink.within in programs.downstream(program.equations, [kink.compared])
        for kink in kinks.values()
    )
    return kinks if is_monotone and is_single else {}


def caps_of(function: Callable[[Vector], Scalar], size: int) -> Caps | None:
    """None unless the function is of that form."""
    traced = programs.trace(function, jnp.zeros(size))
    # A function with its own derivative is opened only if the cap lies within, as in `relu`.
    opened = (without_repeats(programs.inlined(traced, keep)) for keep in (True, False))
    if not (found := next(((x, own) for x in opened if (own := _clipping(x))), None)):
        return None
    program, kinks = found
    removed = {result: kink.within for result, kink in kinks.items()}
    probe, varying = scattered(1, size)[0], programs.downstream(program.equations, program.inputs)
    settled = [e for e in program.equations if varying.isdisjoint(e.outvars)]

    def evaluate(z: Normals, replaced: dict[Var, Any]) -> Scalar:
        """With some variables replaced by constants or by earlier ones."""

        def run() -> Scalar:
            values = programs.run(settled, program.constants) | {program.inputs[0]: jnp.asarray(z)}
            for equation in (e for e in program.equations if not varying.isdisjoint(e.outvars)):
                results = programs.bind(equation, programs.read(equation.invars, values))
                values.update(zip(equation.outvars, results, strict=True))
                for result in replaced.keys() & equation.outvars:
                    other = jnp.asarray(programs.read([replaced[result]], values)[0], float)
                    values[result] = jnp.broadcast_to(other, programs.shape_of(result))
            return programs.read(program.outputs, values)[0]

        return shielded(run)

    def of_kink(result: Var, kink: _Kink) -> Float[Array, " 3"]:
        others = {other: within for other, within in removed.items() if other is not result}
        variants = removed | {kink.compared: kink.threshold}, {result: kink.beyond}, others
        return jnp.stack([evaluate(probe, replaced) for replaced in variants])

    free = evaluate(probe, removed)
    thresholds, levels, alone = jnp.stack([of_kink(*each) for each in kinks.items()], axis=1)
    rounding = 64 * epsilon() * jnp.abs(free)
    is_cap = (jnp.abs(alone - free) <= rounding) == (free < thresholds)
    # A kink in another choice's entry changes nothing.
    applies = jnp.isfinite(thresholds) & (jnp.abs(thresholds - free) > rounding)
    sides = jnp.stack([applies & ~is_cap, applies & is_cap])
    inward = jax.lax.stop_gradient(jnp.stack([thresholds, -thresholds]))
    tightest, exists = jnp.where(sides, inward, -jnp.inf).argmax(axis=1), sides.any(axis=1)
    thresholds, levels = (jnp.where(exists, x[tightest], free) for x in (thresholds, levels))
    return Caps(lambda z: evaluate(z, removed), thresholds, levels, exists)
