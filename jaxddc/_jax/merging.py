"""Dropping the equations of a program that repeat earlier ones.

XLA does so too, but it cannot tell that two of a program's arguments are always equal.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from jaxddc._jax import programs
from jaxddc._jax.constant_folding import digest
from jaxddc._jax.programs import Program

_IDLE = {"stop_gradient", "copy"}
# Larger tables are told apart by their identity, which spares reading them.
_MOST_COMPARED = 2**16


def _constant_key(variable: Var, value: Any) -> Hashable:
    small = isinstance(value, np.ndarray) and value.size <= _MOST_COMPARED
    return digest(value) if small else id(value), variable.aval


def _equation_key(equation: JaxprEqn) -> Hashable:
    operands = (
        (digest(atom.val), atom.aval) if isinstance(atom, Literal) else atom
        for atom in equation.invars
    )
    results = (variable.aval for variable in equation.outvars)
    return equation.primitive, *equation.params.items(), *operands, *results


def merged(program: Program) -> Program:
    """The same values from fewer equations. Their derivatives may differ."""
    firsts: dict[Hashable, Var] = {}
    names: dict[Var, Any] = {
        variable: firsts.setdefault(_constant_key(variable, value), variable)
        for variable, value in program.constants.items()
    }
    seen: dict[Hashable, JaxprEqn] = {}
    equations = []
    for given in program.equations:
        equation = given.replace(invars=programs.renamed(given.invars, names))
        if equation.primitive.name in _IDLE:
            names.update(zip(equation.outvars, equation.invars, strict=True))
            continue
        try:
            first = seen.setdefault(_equation_key(equation), equation)
        except TypeError:
            first = equation
        if first is equation or programs.acts(equation):
            equations.append(equation)
        else:
            names.update(zip(equation.outvars, first.outvars, strict=True))
    outputs = programs.renamed(program.outputs, names)
    return programs.pruned(equations, program.constants, program.inputs, outputs, program.structure)
