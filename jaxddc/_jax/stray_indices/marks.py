"""Running a traced function with marks, through its calls, branches and loops."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Int, PyTree

from jaxddc._jax import programs
from jaxddc._jax.programs import primitives
from jaxddc._jax.programs.equations import (
    Body,
    branches_of,
    callee,
    is_call,
    mutates_arrays,
    name_of,
    scan_parts,
    shape_of,
    while_parts,
)
from jaxddc._jax.programs.evaluation import bind, evaluate
from jaxddc._jax.programs.simplification import pruned
from jaxddc._jax.stray_indices import rules
from jaxddc._jax.stray_indices.reads import Label, has_unguarded_read, marks_of_indices, read_by
from jaxddc._jax.stray_indices.rules import Marked, largest, unmarked

Marks = dict[Any, Int[Array, "..."]]
"""By the keys of a function's arguments or results. Those that can have none are left out."""

_ValuesAndMarks = list[tuple[Any, Array]]

# A mark has 32 bits, and holds an index with its sign.
_FARTHEST = 2**30 - 1


def _as_pairs(operands: Sequence[Marked]) -> _ValuesAndMarks:
    return [(x.value, x.all_marks()) for x in operands]


def _from_pairs(pairs: _ValuesAndMarks) -> list[Marked]:
    return [unmarked(value)._replace(marks=marks) for value, marks in pairs]


def _also_marked(results: list[Marked], marks: Array | None) -> list[Marked]:
    return [x._replace(marks=largest([x.marks, marks], jnp.shape(x.value))) for x in results]


@dataclasses.dataclass(frozen=True)
class _Marking:
    """The evaluator's rule. Within a call of `jnp.take`, `take` is the read to be checked."""

    label: Label
    take: JaxprEqn | None = None

    def run(self, body: Body, operands: Sequence[Marked]) -> list[Marked]:
        return evaluate(pruned(body), operands, self._step, lambda _, value: unmarked(value))

    def _is_worth_opening(self, equation: JaxprEqn) -> bool:
        """Returns whether a call or a loop can matter although none of its operands is marked.

        A `where` can, since it may settle a result.
        """
        is_where = equation.params.get("name") == primitives.WHERE
        return bool(is_where or equation.effects or has_unguarded_read([equation]))

    def _step(self, equation: JaxprEqn, operands: list[Marked]) -> list[Marked]:
        name, read = name_of(equation), read_by(equation)
        if not equation.outvars:  # A print, which must not be repeated.
            return []
        if equation is read or equation is self.take:
            own = marks_of_indices(equation, [x.value for x in operands[1:]], self.label)
            operands[1:] = [
                x._replace(marks=largest([x.marks, marks], marks.shape))
                for x, marks in zip(operands[1:], own, strict=True)
            ]
        is_marked = any(x.marks is not None for x in operands)
        calls = is_call(equation) or name == primitives.CUSTOM_VJP
        flow = {
            primitives.COND: self._cond,
            primitives.SCAN: self._scan,
            primitives.WHILE: self._while,
        }
        if (calls or name in flow) and (is_marked or self._is_worth_opening(equation)):
            if calls:
                return _Marking(self.label, read).run(callee(equation), operands)
            return flow[name](equation, operands)
        values = bind(equation, [x.value for x in operands])
        marks = rules.marks_of_results(equation, operands) if is_marked else [None] * len(values)
        return list(map(Marked, values, marks, rules.settled_results(equation, operands, values)))

    def _cond(self, equation: JaxprEqn, operands: list[Marked]) -> list[Marked]:
        """Runs the branch that is taken. A mark on the condition marks all its results."""

        def branch(body: Body) -> _ValuesAndMarks:
            return _as_pairs(self.run(body, operands[1:]))

        branches = [functools.partial(branch, each) for each in branches_of(equation)]
        results = _from_pairs(jax.lax.switch(operands[0].value, branches))
        return _also_marked(results, operands[0].marks)

    def _scan(self, equation: JaxprEqn, operands: list[Marked]) -> list[Marked]:
        """Runs a scan that carries marks beside its values."""
        body, carry, length, reverse, _ = scan_parts(equation)

        def step(
            carried: _ValuesAndMarks, row: _ValuesAndMarks
        ) -> tuple[_ValuesAndMarks, _ValuesAndMarks]:
            given = operands[: carry.start] + _from_pairs(carried + row)
            results = _as_pairs(self.run(body, given))
            return results[: len(carried)], results[len(carried) :]

        first, rows = _as_pairs(operands[carry]), _as_pairs(operands[carry.stop :])
        last, stacked = jax.lax.scan(step, first, rows, length, reverse)
        return _from_pairs(last + stacked)

    def _while(self, equation: JaxprEqn, operands: list[Marked]) -> list[Marked]:
        """Runs a while loop. A mark on its test marks all that it carries."""
        test, body, of_test, of_step, carry = while_parts(equation)

        def tested(carried: list[Marked]) -> tuple[Array, _ValuesAndMarks]:
            (goes_on,) = self.run(test, operands[of_test] + carried)
            return goes_on.value, _as_pairs(_also_marked(carried, goes_on.marks))

        def step(state: tuple[Array, _ValuesAndMarks]) -> tuple[Array, _ValuesAndMarks]:
            return tested(self.run(body, operands[of_step] + _from_pairs(state[1])))

        if shape_of(test.outputs[0]):  # A batch of loops, which end at different times.
            values = bind(equation, [x.value for x in operands])
            marks = [x.marks.max(initial=0) for x in operands if x.marks is not None]
            return _also_marked(list(map(unmarked, values)), largest(marks, ()))
        return _from_pairs(jax.lax.while_loop(lambda x: x[0], step, tested(operands[carry]))[1])


def stray_marks(
    function: Callable[[dict[Any, Array]], dict[Any, Array]],
    arguments: dict[Any, Array],
    given: Marks,
    label: Label,
) -> Marks:
    """Returns the marks of a function's results. `given` has those that its arguments come with."""
    program = programs.trace(function, arguments)
    if not (given or has_unguarded_read(program.equations)) or mutates_arrays(program):
        return {}

    def marks() -> Marks:
        operands = [unmarked(arguments[x])._replace(marks=given.get(x)) for x in sorted(arguments)]
        results = _Marking(label).run(program, operands)
        found = program.structure.unflatten(x.marks for x in results)
        return {key: each for key, each in found.items() if each is not None}

    # Traced apart, so that the values which no mark needs are not worked out twice.
    found: Marks = programs.trace(marks)()
    return found


def describe_stray_index(what: str, marks_by: Callable[[Label], PyTree]) -> str | None:
    """Returns a sentence that names a stray index and its table's length, or None if none strays.

    `marks_by` gives the marks under any label. The largest mark always wins, so one run finds a
    length, and a second its index.
    """

    def highest(label: Label) -> int:
        if not jax.tree.leaves(jax.eval_shape(lambda: marks_by(label))):
            return 0
        return max(int(np.max(x)) for x in jax.tree.leaves(jax.jit(lambda: marks_by(label))()))

    if not (length := highest(lambda index, length: length)):
        return None

    def nearest_first(index: Array, own: int) -> Array:
        distance = jnp.minimum(jnp.abs(index), _FARTHEST - 1)
        return jnp.where(own == length, 2 * (_FARTHEST - distance) + (index >= 0), 1)

    nearness, is_positive = divmod(highest(nearest_first), 2)
    index = (_FARTHEST - nearness) * (1 if is_positive else -1)
    return (
        f"`{what}` reads the index {index} of a table whose length is {length}. Lengthen the "
        "table, cap the index with jnp.minimum, or close the choice."
    )
