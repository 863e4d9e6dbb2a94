"""Splitting a function into what is done once and what depends on its argument, across calls."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import Array, PyTree

from jaxddc._support import programs
from jaxddc._support.programs import Program

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
# Doing these again costs less than reading their results, as XLA folds them into their users.
_FREE = {"broadcast_in_dim", "convert_element_type", "iota", "reshape", "squeeze"}
_MOST_NUMBERS_KEPT = 2**24


@jax.tree_util.register_pytree_node_class
class Staged:
    """A function with its unchanging work done. It is a pytree of that work's results, so it can
    leave one compiled program and be called in another. It cannot be differentiated."""

    def __init__(self, rest: Program, names: tuple[Var, ...], results: Sequence[Array]) -> None:
        self.rest, self.names, self.results = rest, names, results

    def __call__(self, argument: PyTree) -> PyTree:
        known = dict(zip(self.names, self.results, strict=True))
        return dataclasses.replace(self.rest, constants=known)(argument)

    def tree_flatten(self) -> tuple[Sequence[Array], tuple[Program, tuple[Var, ...]]]:
        return self.results, (self.rest, self.names)

    @classmethod
    def tree_unflatten(cls, static: tuple, results: Sequence[Array]) -> "Staged":
        return cls(static[0], static[1], results)


def _inlined(program: Program) -> Program:
    """Opens calls, since a user's function mixes work that changes with work that does not."""
    equations: list[JaxprEqn] = []
    constants = dict(program.constants)

    def renamed(atoms: Sequence[Any], names: dict[Var, Any]) -> list[Any]:
        return [atom if isinstance(atom, Literal) else names.get(atom, atom) for atom in atoms]

    def walk(body: Sequence[JaxprEqn], names: dict[Var, Any], outputs: Sequence[Any]) -> list[Any]:
        for equation in body:
            operands = renamed(equation.invars, names)
            if equation.primitive.name in _CALLS:
                closed = equation.params[_CALLS[equation.primitive.name]]
                inner = closed.jaxpr
                constants.update(zip(inner.constvars, closed.consts, strict=True))
                results = walk(
                    inner.eqns, dict(zip(inner.invars, operands, strict=True)), inner.outvars
                )
            else:
                # A function that is called twice shares its variables between the calls.
                results = [Var(variable.aval) for variable in equation.outvars]
                equations.append(equation.replace(invars=operands, outvars=results))
            names.update(zip(equation.outvars, results, strict=True))
        return renamed(outputs, names)

    outputs = walk(program.equations, {}, program.outputs)
    return programs.pruned(equations, constants, program.inputs, outputs, program.structure)


def _is_worth_keeping(equation: JaxprEqn) -> bool:
    size = sum(math.prod(getattr(variable.aval, "shape", ())) for variable in equation.outvars)
    return equation.primitive.name not in _FREE and size <= _MOST_NUMBERS_KEPT


def stage(function: Callable[[PyTree], PyTree], example: PyTree) -> Staged:
    """Does now the work of `function` that does not depend on its argument."""
    program = _inlined(programs.trace(function, example))
    varying = programs.downstream(program.equations, program.inputs)
    once = [e for e in program.equations if not e.effects and varying.isdisjoint(e.outvars)]
    kept = {variable for e in once if _is_worth_keeping(e) for variable in e.outvars}
    values = programs.run(once, program.constants)
    rest = programs.pruned(
        [e for e in program.equations if kept.isdisjoint(e.outvars)],
        {
            name: value
            for name, value in values.items()
            if name in kept or name in program.constants
        },
        program.inputs,
        program.outputs,
        program.structure,
    )
    results = list(rest.constants.values())
    return Staged(dataclasses.replace(rest, constants={}), tuple(rest.constants), results)
