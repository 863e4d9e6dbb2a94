"""Finer questions of dependence than whether a traced function reads an input at all.

The programs that are passed here have had their calls opened.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Bool

from jaxddc._jax.programs import Program, Variable, is_float, primitives
from jaxddc._jax.programs.equations import Operand, is_among, name_of
from jaxddc._jax.programs.propagation import Analysis, propagate


def only_copies(program: Program) -> bool:
    """Returns whether it does no more than give its inputs another shape or type."""
    return all(name_of(equation) in primitives.COPIES for equation in program.equations)


class _Summaries(Analysis[bool]):
    """Whether a variable is simple: an input, or a summary of simple variables alone.

    It collects the simple variables that some other kind of operation reads.
    """

    def __init__(
        self, varies: Callable[[Operand], bool], is_summary: Callable[[Operand], bool]
    ) -> None:
        self.varies, self.is_summary = varies, is_summary
        self.last: list[Operand] = []

    def join(self, facts: Iterable[bool]) -> bool:
        return all(facts)

    def of_operation(self, equation: JaxprEqn, operands: list[bool]) -> bool:
        read = [
            pair for pair in zip(equation.invars, operands, strict=True) if self.varies(pair[0])
        ]
        if all(simple for _, simple in read) and all(map(self.is_summary, equation.outvars)):
            return True
        self.last += [operand for operand, simple in read if simple]
        return False


def summaries(
    program: Program, varies: Callable[[Operand], bool], is_summary: Callable[[Operand], bool]
) -> list[Variable]:
    """Returns the last variables s(x) such that the program is g(s(x)), where x is what `varies`.

    Every step from x to s gives a value that `is_summary`. An input may be its own summary.
    """
    analysis = _Summaries(varies, is_summary)
    is_simple = propagate(program, analysis, [True] * len(program.inputs))
    outputs = [operand for operand in program.outputs if varies(operand) and is_simple(operand)]
    return list(dict.fromkeys(outputs + analysis.last))


def _gates_of(equation: JaxprEqn) -> list[Operand]:
    """Returns the operands whose value can make the result ignore the other operands."""
    return {"select_n": equation.invars[:1], "mul": equation.invars}.get(name_of(equation), [])


def gates(program: Program, is_wanted: Callable[[Operand, Operand], bool]) -> list[Variable]:
    """Returns the conditions of a `where`, and the factors of a product, that are wanted.

    `is_wanted` takes such an operand and the result of its operation.
    """
    return [x for e in program.equations for x in _gates_of(e) if is_wanted(x, e.outvars[0])]


class _Reach(NamedTuple):
    """The cases in which the sources reach a variable, and whether they may make it infinite."""

    cases: frozenset[int] = frozenset()
    may_be_infinite: bool = False


class _GatedReach(Analysis[_Reach]):
    """The reach of the sources, given the entries of some gates in each case."""

    def __init__(self, settings: Mapping[Variable, np.ndarray]) -> None:
        self.settings = settings

    def join(self, facts: Iterable[_Reach]) -> _Reach:
        cases, infinite = zip(_Reach(), *facts, strict=True)
        return _Reach(frozenset().union(*cases), any(infinite))

    def of_operation(self, equation: JaxprEqn, operands: list[_Reach]) -> _Reach:
        name, (cases, may_be_infinite) = name_of(equation), self.join(operands)
        # Zero times infinity is not zero.
        is_finite = name in primitives.FINITE and not may_be_infinite
        for gate in (self.settings[x] for x in _gates_of(equation) if is_among(x, self.settings)):
            if name == "select_n":
                picked = [[operands[1 + int(k)] for k in set(entries)] for entries in gate]
                cases = frozenset(c for c, own in enumerate(picked) if c in self.join(own).cases)
            elif is_finite:
                cases = frozenset(case for case in cases if gate[case].any())
        return _Reach(cases, bool(cases) and not is_finite and any(map(is_float, equation.outvars)))


def cases_that_read(
    program: Program, is_source: Iterable[bool], settings: Mapping[Variable, np.ndarray], count: int
) -> Bool[np.ndarray, " count"]:
    """Returns, for each of `count` cases, whether the outputs depend on any source.

    `settings` has the entries of some `gates`, with a row for each case. In `where(replace, 0, x)`
    or `(1 - replace) * x`, for instance, x is not read in the cases where `replace` is 1.
    """
    analysis = _GatedReach(settings)
    inputs = [_Reach(frozenset(range(count) if source else ())) for source in is_source]
    found = analysis.join(map(propagate(program, analysis, inputs), program.outputs))
    return np.array([case in found.cases for case in range(count)])
