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
from jaxddc._jax.programs import Program
from jaxddc._jax.stray_indices import rules
from jaxddc._jax.stray_indices.reads import Label, marks_of_indices, unguarded_reads
from jaxddc._jax.stray_indices.rules import Marked, largest, unmarked

Marks = dict[Any, Int[Array, "..."]]
"""By the keys of a function's arguments or results. Those that can have none are left out."""

_Pairs = list[tuple[Any, Array]]

# A mark has 32 bits, and holds an index with its sign.
_FARTHEST = 2**30 - 1


def _as_pairs(operands: Sequence[Marked]) -> _Pairs:
    return [(x.value, x.all_marks()) for x in operands]


def _from_pairs(pairs: _Pairs) -> list[Marked]:
    return [unmarked(value)._replace(marks=marks) for value, marks in pairs]


def _also_marked(results: list[Marked], marks: Array | None) -> list[Marked]:
    return [x._replace(marks=largest([x.marks, marks], jnp.shape(x.value))) for x in results]


def _as_marked(value: Any) -> Marked:
    return value if isinstance(value, Marked) else unmarked(value)


@dataclasses.dataclass(frozen=True)
class _Marking:
    """`reads` holds the identities of the equations whose indices are checked."""

    reads: set[int]
    label: Label

    def run(self, program: Program, operands: Sequence[Marked]) -> list[Marked]:
        known = program.constants | dict(zip(program.inputs, operands, strict=True))
        values = programs.run(program.equations, known, self._step)
        return list(map(_as_marked, programs.read(program.outputs, values)))

    def _is_worth_opening(self, equation: JaxprEqn) -> bool:
        """With no marked operand. A `where` is, since it may settle a result."""
        is_where = equation.params.get("name") == "_where"
        return bool(is_where or equation.effects or unguarded_reads([equation]))

    def _step(self, equation: JaxprEqn, given: list[Any]) -> list[Marked]:
        operands, name = list(map(_as_marked, given)), equation.primitive.name
        if not equation.outvars:  # A print, which must not be repeated.
            return []
        if id(equation) in self.reads:
            own = marks_of_indices(equation, [x.value for x in operands[1:]], self.label)
            operands[1:] = [
                x._replace(marks=largest([x.marks, marks], marks.shape))
                for x, marks in zip(operands[1:], own, strict=True)
            ]
        is_marked = any(x.marks is not None for x in operands)
        inner = programs.called(equation)
        if name == "custom_vjp_call":
            inner = programs.opened(equation.params["call_jaxpr"])
        loop = {"cond": self._cond, "scan": self._scan, "while": self._while}.get(name)
        if (inner or loop) and (is_marked or self._is_worth_opening(equation)):
            return self.run(inner, operands) if inner else loop(equation, operands)  # type: ignore[misc]
        values = programs.bind(equation, [x.value for x in operands])
        marks = rules.marks_of_results(equation, operands) if is_marked else [None] * len(values)
        return list(map(Marked, values, marks, rules.settled_results(equation, operands, values)))

    def _cond(self, equation: JaxprEqn, operands: list[Marked]) -> list[Marked]:
        def branch(traced: Any) -> _Pairs:
            return _as_pairs(self.run(programs.opened(traced), operands[1:]))

        branches = [functools.partial(branch, each) for each in equation.params["branches"]]
        results = _from_pairs(jax.lax.switch(operands[0].value, branches))
        return _also_marked(results, operands[0].marks)

    def _scan(self, equation: JaxprEqn, operands: list[Marked]) -> list[Marked]:
        params, carry = equation.params, programs.carry_of_scan(equation)
        body = programs.opened(params["jaxpr"])

        def step(carried: _Pairs, row: _Pairs) -> tuple[_Pairs, _Pairs]:
            given = operands[: carry.start] + _from_pairs(carried + row)
            results = _as_pairs(self.run(body, given))
            return results[: len(carried)], results[len(carried) :]

        first, rows = _as_pairs(operands[carry]), _as_pairs(operands[carry.stop :])
        last, stacked = jax.lax.scan(step, first, rows, params["length"], params["reverse"])
        return _from_pairs(last + stacked)

    def _while(self, equation: JaxprEqn, operands: list[Marked]) -> list[Marked]:
        params = equation.params
        test, body = programs.opened(params["cond_jaxpr"]), programs.opened(params["body_jaxpr"])
        of_test, of_both = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def tested(carried: list[Marked]) -> tuple[Array, _Pairs]:
            (goes_on,) = self.run(test, operands[:of_test] + carried)
            return goes_on.value, _as_pairs(_also_marked(carried, goes_on.marks))

        def step(state: tuple[Array, _Pairs]) -> tuple[Array, _Pairs]:
            return tested(self.run(body, operands[of_test:of_both] + _from_pairs(state[1])))

        if programs.shape_of(test.outputs[0]):  # A batch of loops, which end at different times.
            values = programs.bind(equation, [x.value for x in operands])
            marks = [x.marks.max(initial=0) for x in operands if x.marks is not None]
            return _also_marked(list(map(unmarked, values)), largest(marks, ()))
        return _from_pairs(jax.lax.while_loop(lambda x: x[0], step, tested(operands[of_both:]))[1])


def stray_marks(
    function: Callable[[dict[Any, Array]], dict[Any, Array]],
    arguments: dict[Any, Array],
    given: Marks,
    label: Label,
) -> Marks:
    """The marks of a function's results. `given` has those that its arguments come with."""
    program = programs.trace(function, arguments)
    reads = unguarded_reads(program.equations)
    if not (reads or given) or programs.mutates_arrays(program.equations):
        return {}

    def marks() -> Marks:
        operands = [unmarked(arguments[x])._replace(marks=given.get(x)) for x in sorted(arguments)]
        results = _Marking(reads, label).run(program, operands)
        found = program.structure.unflatten(x.marks for x in results)
        return {key: each for key, each in found.items() if each is not None}

    # Traced apart, so that the values which no mark needs are not worked out twice.
    found: Marks = programs.trace(marks)()
    return found


def describe_stray_index(what: str, marks_by: Callable[[Label], PyTree]) -> str | None:
    """A sentence that names a stray index and its table's length, from the marks under any label.

    The largest mark always wins, so one run finds a length, and a second its index.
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
