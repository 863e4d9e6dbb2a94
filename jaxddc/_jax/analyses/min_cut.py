"""The fewest numbers through which some of a traced function's inputs act on its outputs.

Wealth and consumption, say, may act on next period's law only through savings. Such numbers are a
minimum cut in the graph of the function's variables, which is found as a maximum flow.
"""

import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np

from jaxddc._jax.programs import Program, Variable, is_float
from jaxddc._jax.programs.equations import is_among, shape_of
from jaxddc._jax.programs.propagation import downstream
from jaxddc._jax.programs.simplification import pruned

# The capacity of whatever must not be cut.
_UNCUT = 64


def narrowest(
    program: Program, sources: Collection[Variable], barred: set[Variable]
) -> list[Variable] | None:
    """Returns the earliest smallest set of float scalars that parts the sources from the outputs.

    None of them is `barred`. The result is None if there is no such set.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order, maximum_flow

    reached, equations = downstream(program, sources), program.equations
    ordered = [*sources, *(v for e in equations for v in e.outvars if v in reached)]
    # Each variable is a pipe from an even node to the next. The start is 0, and the end 1.
    entry: dict[Any, int] = {variable: 2 * i for i, variable in enumerate(ordered, 1)}
    single = {*sources, *(e.outvars[0] for e in equations if len(e.outvars) == 1)}
    numbers = {
        variable for variable in single - barred if is_float(variable) and not shape_of(variable)
    }
    links = [(x, v) for e in equations for x in e.invars if is_among(x, reached) for v in e.outvars]
    pipes = {(0, entry[source]): _UNCUT for source in sources}
    pipes |= {(node, node + 1): 1 if v in numbers else _UNCUT for v, node in entry.items()}
    pipes |= {(entry[operand] + 1, entry[result]): _UNCUT for operand, result in links}
    pipes |= {(entry[x] + 1, 1): _UNCUT for x in program.outputs if is_among(x, reached)}
    ends, size = np.array(list(pipes), np.int32).reshape(-1, 2), 2 * len(entry) + 2
    graph = csr_array((np.array(list(pipes.values()), np.int32), ends.T), (size, size))
    flow = maximum_flow(graph, 0, 1)
    if flow.flow_value >= _UNCUT:
        return None
    near = set(breadth_first_order((graph - flow.flow) > 0, 0, return_predecessors=False))
    return [v for v, node in entry.items() if node in near and node + 1 not in near]


def beyond(program: Program, cut: list[Variable], kept: list[Variable], structure: Any) -> Program:
    """Returns the program as a function of the `kept` inputs and then of the cut.

    Its outputs come as a pytree of this `structure`.
    """
    return dataclasses.replace(pruned(program, [*kept, *cut]), structure=structure)
