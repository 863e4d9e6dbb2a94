"""The simplifier, which rewrites a traced function into another with the same values.

It drops unused work (`pruned`), opens calls (`inlined`), does repeated work once
(`without_repeats`), and parts the work that depends on some inputs from the rest (`split`).

Splitting is also a matter of speed: `hoisted` lets a loop over periods or rows skip the work that
is the same in every turn.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

import numpy as np
from jax.extend.core import JaxprEqn

from jaxddc._jax.programs import primitives
from jaxddc._jax.programs.equations import (
    Body,
    Operand,
    Variable,
    callee,
    is_call,
    is_literal,
    name_of,
    variables_in,
)
from jaxddc._jax.programs.evaluation import evaluate
from jaxddc._jax.programs.propagation import downstream

B = TypeVar("B", bound=Body)


def pruned(
    body: B, inputs: Sequence[Variable] | None = None, outputs: Sequence[Operand] | None = None
) -> B:
    """Returns the part of a function that its outputs and its side effects need.

    Any of its variables can be made the `inputs` or the `outputs`. What served only to compute the
    new inputs is then dropped.
    """
    inputs = body.inputs if inputs is None else list(inputs)
    outputs = body.outputs if outputs is None else list(outputs)
    given, kept = set(inputs), []
    wanted = variables_in(outputs) - given
    for equation in reversed(body.equations):
        if equation.effects or not wanted.isdisjoint(equation.outvars):
            kept.append(equation)
            wanted |= variables_in(equation.invars) - given
    constants = {variable: x for variable, x in body.constants.items() if variable in wanted}
    return dataclasses.replace(
        body, equations=kept[::-1], constants=constants, inputs=inputs, outputs=outputs
    )


class _Rewriter:
    """Builds a new function by evaluating an old one on variables in place of arrays."""

    def __init__(self) -> None:
        self.equations: list[JaxprEqn] = []
        self.constants: dict[Variable, object] = {}

    def copy(self, equation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        """Adds the equation with new results, since two calls of one function share variables."""
        results = [Variable(variable.aval) for variable in equation.outvars]
        self.equations.append(equation.replace(invars=operands, outvars=results))
        return results

    def step(self, equation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        """Returns the operands that hold an equation's results in the new function."""
        return self.copy(equation, operands)

    def add(self, body: Body, operands: Sequence[Operand]) -> list[Operand]:
        self.constants |= body.constants
        return evaluate(body, operands, self.step, lambda operand, _: operand)

    def __call__(self, body: B) -> B:
        outputs = self.add(body, body.inputs)
        new = dataclasses.replace(body, equations=self.equations, constants=self.constants)
        return pruned(new, outputs=outputs)


class _Inliner(_Rewriter):
    """Puts the equations of each function that is called in the place of the call."""

    def __init__(self, keep_rules: bool) -> None:
        super().__init__()
        self.keep_rules = keep_rules

    def step(self, equation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        stays_whole = self.keep_rules and name_of(equation) == primitives.CUSTOM_JVP
        if is_call(equation) and not stays_whole:
            return self.add(callee(equation), operands)
        return self.copy(equation, operands)


class _Merger(_Rewriter):
    """Reuses the results of an earlier equation with the same operation and operands."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: dict[Hashable, list[Operand]] = {}

    def step(self, equation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        results = self.copy(equation, operands)
        names = ((x.aval, np.asarray(x.val).tobytes()) if is_literal(x) else x for x in operands)
        key = equation.primitive, *names, *sorted(equation.params.items())
        with contextlib.suppress(TypeError):  # Some parameters have no hash.
            return results if equation.effects else self.seen.setdefault(key, results)
        return results


def inlined(body: B, keep_rules: bool = False) -> B:
    """Returns the function with its calls opened, so that each result shows what it truly reads.

    With `keep_rules`, a call that has its own derivative stays whole, as that may read any operand.
    """
    return _Inliner(keep_rules)(body)


def without_repeats(body: B) -> B:
    """Returns the function with whatever it computes twice from the same operands computed once."""
    return _Merger()(body)


def split(
    body: B, sources: Iterable[Variable], redone: Callable[[JaxprEqn], bool] = lambda _: False
) -> tuple[Body, B]:
    """Returns g and h such that f(x) = h(x, g(x)), where g reads none of the sources among x.

    g has no side effects, and does all the work that it can. But the results of an equation that is
    to be `redone` are not handed over, so h works them out again if it needs them.
    """
    varying = downstream(body, sources)
    fixed = [e for e in body.equations if not e.effects and varying.isdisjoint(e.outvars)]
    offered = [variable for e in fixed if not redone(e) for variable in e.outvars]
    rest = pruned(body, [*body.inputs, *offered])
    handed = [variable for variable in offered if variable in rest.needed]
    first = pruned(Body(fixed, body.constants, body.inputs, handed))
    return first, dataclasses.replace(rest, inputs=[*body.inputs, *handed])


def hoisted(body: B) -> B:
    """Does the work that depends on no input, and returns the rest, which closes over that work."""
    first, rest = split(body, body.inputs)
    found = dict(zip(first.outputs, evaluate(first, [None] * len(body.inputs)), strict=True))
    return dataclasses.replace(rest, inputs=body.inputs, constants=rest.constants | found)
