"""The propagator, which carries facts about a traced function's inputs to all of its variables.

An `Analysis` says what the facts are, how several of them join into one that covers them all, and
what one operation does to them. No value is computed. Unless the analysis knows better, each result
of an operation gets the join of all its operands' facts, which is safe for any operation.
"""

import abc
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, TypeVar

from jax.extend.core import JaxprEqn

from jaxddc._jax.programs import primitives
from jaxddc._jax.programs.equations import (
    Body,
    Operand,
    Variable,
    bodies_in,
    branches_of,
    callee,
    is_call,
    is_mutable,
    name_of,
    scan_parts,
    size_of,
    solve_parts,
    while_parts,
)
from jaxddc._jax.programs.evaluation import values_in

F = TypeVar("F")


class Analysis(abc.ABC, Generic[F]):
    """A kind of fact about variables. Joining facts again and again must come to an end."""

    @abc.abstractmethod
    def join(self, facts: Iterable[F]) -> F:
        """Returns the fact that covers all of these. For none, that is a constant's fact."""

    def of_constant(self, operand: Operand, value: Any) -> F:
        """Returns the fact about a literal, or about a value that the function closes over."""
        return self.join([])

    def of_operation(self, equation: JaxprEqn, operands: list[F]) -> F:
        """Returns one fact for all the results of an operation."""
        return self.join(operands)

    def of_results(self, equation: JaxprEqn, operands: list[F]) -> list[F]:
        """Returns a fact for each result. To look into a call or a loop, return `through` it."""
        return [self.of_operation(equation, operands)] * len(equation.outvars)


def propagate(body: Body, analysis: Analysis[F], inputs: Iterable[F]) -> Callable[[Operand], F]:
    """Returns a function that gives the fact about any operand, from the facts about the inputs."""
    stored = analysis.join([])

    def rule(equation: JaxprEqn, operands: list[F]) -> list[F]:
        nonlocal stored
        if equation.effects and any(mutable := list(map(is_mutable, equation.invars))):
            # A mutable array may hold whatever has been written to any of them.
            stored = analysis.join([stored, *operands])
            operands = [stored if own else x for own, x in zip(mutable, operands, strict=True)]
        return analysis.of_results(equation, operands)

    return values_in(body, inputs, rule, analysis.of_constant)


def through(equation: JaxprEqn, analysis: Analysis[F], operands: list[F]) -> list[F]:
    """Returns the facts about an equation's results, by analysing the functions that it holds."""
    name, everything = name_of(equation), analysis.join(operands)

    def outputs(body: Body, inputs: Sequence[F]) -> list[F]:
        return list(map(propagate(body, analysis, inputs), body.outputs))

    def settled(turn: Callable[[list[F]], list[F]], count: int) -> list[F]:
        """Repeats a loop's turn until the facts about its carry, which come first, stay put."""
        # Any operand may reach the carry, and starting there makes one turn enough as a rule.
        carried = [everything] * count
        while True:
            found = turn(carried)
            wider = list(map(analysis.join, zip(carried, found, strict=False)))
            if wider == carried:
                return carried + found[count:]
            carried = wider

    if is_call(equation) or name == primitives.CUSTOM_VJP:
        return outputs(callee(equation), operands)
    if name == primitives.COND:
        cases = (outputs(branch, operands[1:]) for branch in branches_of(equation))
        return [analysis.join([operands[0], *each]) for each in zip(*cases, strict=True)]
    if name == primitives.SCAN:
        scan = scan_parts(equation)
        fixed, rows = operands[: scan.carry.start], operands[scan.carry.stop :]
        return settled(lambda x: outputs(scan.step, fixed + x + rows), len(operands[scan.carry]))
    if name == primitives.WHILE:
        loop = while_parts(equation)

        def turn(carried: list[F]) -> list[F]:
            goes_on = outputs(loop.test, operands[loop.of_test] + carried)
            found = outputs(loop.step, operands[loop.of_step] + carried)
            return [analysis.join([each, *goes_on]) for each in found]

        return settled(turn, len(equation.outvars))
    if name == primitives.LINEAR_SOLVE:
        calls = [(body, [operands[k] for k in places]) for body, places in solve_parts(equation)]
    elif name in (primitives.CUSTOM_VMAP, primitives.SEALED):
        calls = [(body, operands) for body in bodies_in(equation)]
    else:
        calls = [(body, [everything] * len(body.inputs)) for body in bodies_in(equation)]
    found = [fact for body, inputs in calls for fact in outputs(body, inputs)]
    return [analysis.join([everything, *found])] * len(equation.outvars)


class _Dependence(Analysis[bool]):
    """Whether a variable is among the sources or computed from them. It collects those that are."""

    def __init__(self, sources: Iterable[Variable]) -> None:
        self.reached = set(sources)

    def join(self, facts: Iterable[bool]) -> bool:
        return any(facts)

    def of_results(self, equation: JaxprEqn, operands: list[bool]) -> list[bool]:
        if equation.effects or any(operands):
            self.reached.update(equation.outvars)
        return [variable in self.reached for variable in equation.outvars]


def downstream(body: Body, sources: Iterable[Variable]) -> set[Variable]:
    """Returns the sources, all that is computed from them, and the results of side effects."""
    analysis = _Dependence(sources)
    propagate(body, analysis, [variable in analysis.reached for variable in body.inputs])
    return analysis.reached


class _Footprint(Analysis[bool]):
    """Whether a variable depends on the inputs. It notes the size of the largest that does."""

    def __init__(self, as_directions: bool) -> None:
        self.as_directions, self.largest = as_directions, 1

    def join(self, facts: Iterable[bool]) -> bool:
        return any(facts)

    def of_operation(self, equation: JaxprEqn, operands: list[bool]) -> bool:
        if not (equation.effects or any(operands)):
            return False
        varying = (
            operand for operand, varies in zip(equation.invars, operands, strict=True) if varies
        )
        sizes = [*map(size_of, varying), *map(size_of, equation.outvars)]
        # An operation of ours may need a multiple of its operands' room.
        if room := equation.params.get("room"):
            sizes.append(room * max(map(size_of, equation.invars)))
        elif not (self.as_directions and name_of(equation) == primitives.CUSTOM_VMAP):
            through(equation, self, operands)
        self.largest = max([self.largest, *sizes])
        return True


def footprint(body: Body, as_directions: bool) -> int:
    """Returns the size of the largest array that depends on the inputs, at any depth."""
    analysis = _Footprint(as_directions)
    propagate(body, analysis, [True] * len(body.inputs))
    return max([analysis.largest, *map(size_of, body.inputs)])
