"""Splitting a function into what is done once and what depends on its argument, across calls.

This is for speed. A fit evaluates its objective many times, and much of that work reads only the
data. `hoist` saves such work within one compiled program, and `stage` keeps its results between
calls of one.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from jaxddc._jax.compiling import run_compiled
from jaxddc._jax.programs import Program, Variable, inlined, primitives, size_of, trace
from jaxddc._jax.programs.equations import Body, is_among, name_of, scan_parts
from jaxddc._jax.programs.evaluation import bind, evaluate
from jaxddc._jax.programs.propagation import downstream
from jaxddc._jax.programs.simplification import B, split

_MOST_BYTES_KEPT = 900 * 2**20


@jax.tree_util.register_pytree_node_class
class Staged:
    """A function whose unchanging work has been done. It cannot be differentiated.

    It is a pytree of that work's results, so it can leave one compiled program and enter another.
    """

    def __init__(self, rest: Program, results: Sequence[Array]) -> None:
        self.rest, self.results = rest, results

    def __call__(self, argument: PyTree) -> PyTree:
        return self.rest(self.results, argument)

    def run(self, argument: PyTree) -> PyTree:
        """Returns the result from a compiled program, which is freed with the one that staged."""
        arrays = [self.results, argument]
        return run_compiled("staged", lambda given: self.rest(*given), arrays, [self.rest], None)

    def tree_flatten(self) -> tuple[Sequence[Array], Program]:
        return self.results, self.rest

    @classmethod
    def tree_unflatten(cls, rest: Program, results: Sequence[Array]) -> "Staged":
        return cls(rest, results)


def _bytes(variable: Variable) -> int:
    return size_of(variable) * getattr(getattr(variable.aval, "dtype", None), "itemsize", 0)


def _split_within(body: B, sources: Sequence[Variable], budget: float) -> tuple[Body, B]:
    """Returns `split`'s two parts, of which the first hands over no more than `budget` bytes.

    The largest of its results are left for the second part to work out each time.
    """
    too_large: set[Variable] = set()

    def is_redone(equation: JaxprEqn) -> bool:
        return name_of(equation) in primitives.FREE or not too_large.isdisjoint(equation.outvars)

    while True:
        first, rest = split(body, sources, is_redone)
        if sum(map(_bytes, first.outputs)) <= budget:
            return first, rest
        too_large.add(max(first.outputs, key=_bytes))


def _is_map(equation: JaxprEqn) -> bool:
    """Returns whether it is a loop that carries nothing, or only totals as reverse mode's does."""
    if name_of(equation) != primitives.SCAN or equation.effects:
        return False
    scan = scan_parts(equation)
    if not (totals := set(scan.step.inputs[scan.carry])):
        return True
    readers = [
        e for e in inlined(scan.step).equations if any(is_among(x, totals) for x in e.invars)
    ]
    return len(readers) == len(totals) and all(name_of(e) == "add_any" for e in readers)


def _split_map(
    equation: JaxprEqn, operands: list[Any], changes: Iterable[bool], budget: float
) -> list[Any]:
    """Runs one loop over rows as two, of which the first reads no operand that changes."""
    scan = scan_parts(equation)
    step, totals = inlined(scan.step), scan.step.inputs[scan.carry]
    sources = [*itertools.compress(step.inputs, changes), *totals]
    first, rest = _split_within(step, sources, budget / scan.length)
    if not first.outputs:
        return bind(equation, operands)
    known = dict(zip(step.inputs, operands, strict=True))
    by_row = {*step.inputs[scan.carry.stop :], *first.outputs}

    def loop(part: Body, sums: list[Variable]) -> list[Any]:
        names = [name for name in part.inputs if name in by_row and name in part.needed]

        def turn(carried: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            values = known | dict(zip(sums + names, carried + row, strict=True))
            outputs = evaluate(part, map(values.get, part.inputs))
            return outputs[: len(sums)], outputs[len(sums) :]

        start, rows = ([known[name] for name in each] for each in (sums, names))
        return list(itertools.chain(*jax.lax.scan(turn, start, rows, scan.length, scan.reverse)))

    known.update(zip(first.outputs, loop(first, []), strict=True))
    return loop(rest, totals)


def _with_maps_split(program: Program, example: PyTree, budget: float) -> Program:
    """Returns the program with the unchanging work of each loop over rows in a loop of its own."""
    varying = downstream(program, program.inputs)

    def is_mixed(equation: JaxprEqn) -> bool:
        return not varying.isdisjoint(equation.outvars) and _is_map(equation)

    def rule(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        if not is_mixed(equation):
            return bind(equation, operands)
        changes = [is_among(operand, varying) for operand in equation.invars]
        return _split_map(equation, operands, changes, budget)

    def rewritten(argument: PyTree) -> PyTree:
        return program.structure.unflatten(evaluate(program, jax.tree.leaves(argument), rule))

    return trace(rewritten, example) if any(map(is_mixed, program.equations)) else program


def stage(
    function: Callable[[PyTree], PyTree], example: PyTree, budget: float = _MOST_BYTES_KEPT
) -> Staged:
    """Does the work that does not depend on the argument, and keeps up to `budget` bytes of it."""
    program = _with_maps_split(inlined(trace(function, example)), example, budget)
    first, rest = _split_within(program, program.inputs, budget)
    results = evaluate(first, [None] * len(first.inputs))
    known = rest.constants | dict(zip(first.outputs, results, strict=True))
    rest = dataclasses.replace(rest, constants={}, inputs=[*known, *program.inputs])
    return Staged(rest, list(known.values()))
