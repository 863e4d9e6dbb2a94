"""Splitting a function into what is done once and what depends on its argument, across calls."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Var
from jaxtyping import Array, PyTree

from jaxddc._jax import programs
from jaxddc._jax.compiling import run_compiled
from jaxddc._jax.merging import merged
from jaxddc._jax.programs import Program

# Doing these again costs less than reading their results, as XLA folds them into their users.
_FREE = {"broadcast_in_dim", "convert_element_type", "iota", "reshape", "squeeze"}
_MOST_BYTES_KEPT = 900 * 2**20


@jax.tree_util.register_pytree_node_class
class Staged:
    """A function with its unchanging work done. It is a pytree of that work's results, so it can
    leave one compiled program and be called in another. It cannot be differentiated."""

    def __init__(self, rest: Program, results: Sequence[Array]) -> None:
        self.rest, self.results = rest, results

    def __call__(self, argument: PyTree) -> PyTree:
        return self.rest(self.results, argument)

    def run(self, argument: PyTree) -> PyTree:
        """The call as a compiled program, which is freed with the one that did the staging."""
        arrays = [self.results, argument]
        return run_compiled("staged", lambda given: self.rest(*given), arrays, [self.rest], None)

    def tree_flatten(self) -> tuple[Sequence[Array], Program]:
        return self.results, self.rest

    @classmethod
    def tree_unflatten(cls, rest: Program, results: Sequence[Array]) -> "Staged":
        return cls(rest, results)


def _bytes(variable: Var) -> int:
    return programs.size_of(variable) * getattr(
        getattr(variable.aval, "dtype", None), "itemsize", 0
    )


def _remainder(program: Program, varying: set[Var], budget: float) -> tuple[Program, list[Var]]:
    """The program without its unchanging work, and the results of that work which it then needs.

    If they exceed the budget of bytes, the largest are worked out again each time.
    """
    once = [e for e in program.equations if not e.effects and varying.isdisjoint(e.outvars)]
    skipped = [e for e in once if e.primitive.name not in _FREE]
    while True:
        kept = {variable for equation in skipped for variable in equation.outvars}
        equations = [e for e in program.equations if kept.isdisjoint(e.outvars)]
        rest = programs.pruned(
            equations, program.constants, program.inputs, program.outputs, program.structure
        )
        results = [v for equation in skipped for v in equation.outvars if v in rest.needed]
        if sum(map(_bytes, results)) <= budget:
            return rest, results
        largest = max(results, key=_bytes)
        skipped = [e for e in skipped if largest not in e.outvars]


def _leading_to(results: list[Var], program: Program) -> Program:
    pure = [equation for equation in program.equations if not equation.effects]
    return programs.pruned(pure, program.constants, program.inputs, results, None)


def _body(scan: JaxprEqn) -> Program:
    return merged(programs.inlined(programs.opened(scan.params["jaxpr"])))


def _is_map(equation: JaxprEqn) -> bool:
    """Whether it is a loop that carries nothing, or only totals, as reverse mode's does."""
    if equation.primitive.name != "scan" or equation.effects:
        return False
    if (carry := programs.carry_of_scan(equation)).start == carry.stop:
        return True
    body = _body(equation)
    totals = set(body.inputs[carry])
    readers = [e for e in body.equations if any(programs.is_among(v, totals) for v in e.invars)]
    return len(readers) == len(totals) and all(e.primitive.name == "add_any" for e in readers)


def _split_map(
    equation: JaxprEqn, operands: list[Any], changes: list[bool], budget: float
) -> list[Any]:
    """One loop over rows as two, the first of which does not depend on the operands that change."""
    body, length, reverse = _body(equation), equation.params["length"], equation.params["reverse"]
    carry = programs.carry_of_scan(equation)
    sources = [*itertools.compress(body.inputs, changes), *body.inputs[carry]]
    varying = programs.downstream(body.equations, sources)
    rest, results = _remainder(body, varying, budget / length)
    if not results:
        return programs.bind(equation, operands)
    given = dict(zip(body.inputs, operands, strict=True))
    by_row = set(body.inputs[carry.stop :])

    def loop(part: Program, known: dict[Var, Any], by_row: set[Var], sums: list[Var]) -> list[Any]:
        names = [name for name in known if name in by_row and name in part.needed]

        def step(totals: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            values = part.constants | known | dict(zip(sums + names, totals + row, strict=True))
            outputs = programs.read(part.outputs, programs.run(part.equations, values))
            return outputs[: len(sums)], outputs[len(sums) :]

        start, rows = ([known[name] for name in each] for each in (sums, names))
        return list(itertools.chain(*jax.lax.scan(step, start, rows, length, reverse)))

    first = _leading_to(results, body)
    found = dict(zip(results, loop(first, given, by_row, []), strict=True))
    return loop(rest, given | found, by_row | set(results), list(body.inputs[carry]))


def _with_maps_split(program: Program, example: PyTree, budget: float) -> Program:
    varying = programs.downstream(program.equations, program.inputs)

    def is_mixed(equation: JaxprEqn) -> bool:
        return not varying.isdisjoint(equation.outvars) and _is_map(equation)

    def rule(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        if not is_mixed(equation):
            return programs.bind(equation, operands)
        changes = [programs.is_among(atom, varying) for atom in equation.invars]
        return _split_map(equation, operands, changes, budget)

    if not any(map(is_mixed, program.equations)):
        return program
    return programs.trace(functools.partial(program, rule=rule), example)


def stage(
    function: Callable[[PyTree], PyTree], example: PyTree, budget: float = _MOST_BYTES_KEPT
) -> Staged:
    """Does now the work of `function` that does not depend on its argument, within some bytes."""
    whole = merged(programs.inlined(programs.trace(function, example)))
    program = _with_maps_split(whole, example, budget)
    varying = programs.downstream(program.equations, program.inputs)
    rest, results = _remainder(program, varying, budget)
    first = _leading_to(results, program)
    values = programs.run(first.equations, first.constants)
    known = rest.constants | {name: values[name] for name in results}
    rest = dataclasses.replace(rest, constants={}, inputs=[*known, *rest.inputs])
    return Staged(rest, list(known.values()))
