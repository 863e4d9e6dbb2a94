"""The fewest numbers that some of a traced function's inputs act through."""

import contextlib
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
from jax.extend.core import Literal, Var

from jaxddc._jax import programs
from jaxddc._jax.programs import Program

_UNCUT = 64


def without_repeats(program: Program) -> Program:
    """What is computed twice from the same operands is computed once."""
    seen: dict[Hashable, list[Var]] = {}
    names: dict[Var, Var] = {}

    def renamed(atom: Any) -> Any:
        return atom if isinstance(atom, Literal) else names.get(atom, atom)

    def identity(atom: Any) -> Hashable:
        return (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, Literal) else atom

    equations = []
    for equation in program.equations:
        operands, first = list(map(renamed, equation.invars)), equation.outvars
        key = equation.primitive, *map(identity, operands), *sorted(equation.params.items())
        with contextlib.suppress(TypeError):  # Some parameters have no hash.
            first = first if equation.effects else seen.setdefault(key, first)
        names.update(zip(equation.outvars, first, strict=True))
        equations.append(equation.replace(invars=operands))
    outputs = list(map(renamed, program.outputs))
    return programs.pruned(equations, program.constants, program.inputs, outputs, program.structure)


def narrowest(program: Program, sources: Collection[Var], barred: set[Var]) -> list[Var] | None:
    """The earliest smallest set of float scalars, none `barred`, between sources and outputs."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order, maximum_flow

    reached = programs.downstream(program.equations, sources)
    made = [variable for equation in program.equations for variable in equation.outvars]
    # Each variable is a pipe from an even node to the next. The start is 0, and the end 1.
    entry: dict[Any, int] = {
        v: 2 * i for i, v in enumerate((v for v in (*sources, *made) if v in reached), 1)
    }
    single = {*sources, *(e.outvars[0] for e in program.equations if len(e.outvars) == 1)}
    pipes = {(0, entry[source]): _UNCUT for source in sources}
    for variable, node in entry.items():
        is_number = programs.is_float(variable) and not variable.aval.shape
        pipes[node, node + 1] = 1 if is_number and variable in single - barred else _UNCUT
    for equation in program.equations:
        for operand in (atom for atom in equation.invars if programs.is_among(atom, reached)):
            pipes |= {(entry[operand] + 1, entry[own]): _UNCUT for own in equation.outvars}
    pipes |= {(entry[x] + 1, 1): _UNCUT for x in program.outputs if programs.is_among(x, reached)}
    ends, size = np.array(list(pipes), np.int32).reshape(-1, 2), 2 * len(entry) + 2
    graph = csr_array((np.array(list(pipes.values()), np.int32), ends.T), (size, size))
    flow = maximum_flow(graph, 0, 1)
    if flow.flow_value >= _UNCUT:
        return None
    near = set(breadth_first_order((graph - flow.flow) > 0, 0, return_predecessors=False))
    return [v for v, node in entry.items() if node in near and node + 1 not in near]


def beyond(program: Program, cut: list[Var], kept: list[Var]) -> Program:
    """The program as a function of the `kept` inputs and then the cut."""
    rest = [e for e in program.equations if set(cut).isdisjoint(e.outvars)]
    inputs = [*kept, *cut]
    return programs.pruned(rest, program.constants, inputs, program.outputs, program.structure)
