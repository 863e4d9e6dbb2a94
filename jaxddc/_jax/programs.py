"""Reading a traced function: what its outputs depend on, and which part can be done once."""

import dataclasses
import math
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import PyTree

Rule = Callable[[JaxprEqn, list[Any]], list[Any]]

_CALLS = {"jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "shielded"}


# JAX names what it transforms by its `repr`, which would print every equation.
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A traced function without the equations and constants that its outputs do not need."""

    equations: list[JaxprEqn]
    constants: dict[Var, Any]
    inputs: list[Var]
    outputs: list[Any]
    needed: set[Var]
    structure: Any

    def __call__(self, *args: PyTree, rule: Rule | None = None) -> PyTree:
        inputs = dict(zip(self.inputs, jax.tree.leaves(args), strict=True))
        values = run(self.equations, self.constants | inputs, rule or bind)
        return self.structure.unflatten(read(self.outputs, values))

    def giving(self, outputs: Sequence[Any]) -> "Program":
        """The part that works out these variables, as a list."""
        structure = jax.tree.structure([0] * len(outputs))
        return pruned(self.equations, self.constants, self.inputs, outputs, structure)

    def with_constants(self, values: Iterable[Any]) -> "Program":
        """With other values for what the function closes over."""
        return dataclasses.replace(self, constants=dict(zip(self.constants, values, strict=True)))

    def without_slopes(self) -> "Program":
        return self.with_constants(jax.lax.stop_gradient(list(self.constants.values())))

    def footprint(self, as_directions: bool = False) -> int:
        """The size of the largest array that depends on the arguments, within loops too.

        A batch `as_directions` of one derivative shares its linear solves, so those are left out.
        """
        return _footprint(self.equations, self.inputs, as_directions)


def callee(equation: JaxprEqn) -> Any:
    """The traced function that an equation merely calls, if it is such a call."""
    if equation.primitive.name not in _CALLS:
        return None
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def opened(traced: Any) -> Program:
    """A traced function out of an equation's parameters, from arrays to a list of arrays."""
    jaxpr = getattr(traced, "jaxpr", traced)
    constants = dict(zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True))
    structure = jax.tree.structure([0] * len(jaxpr.outvars))
    return pruned(jaxpr.eqns, constants, jaxpr.invars, jaxpr.outvars, structure)


def called(equation: JaxprEqn) -> Program | None:
    """What an equation calls, if it is a call or a checkpoint."""
    inner = equation.params["jaxpr"] if equation.primitive.name == "remat2" else callee(equation)
    return opened(inner) if inner else None


def acts(equation: JaxprEqn) -> bool:
    """Whether it prints, writes or calls back into Python: it is not merged, nor run early."""
    return bool(equation.effects) or "callback" in equation.primitive.name


def mutates_arrays(equations: Iterable[JaxprEqn]) -> bool:
    """Whether a `jax.new_ref` is made anywhere within."""
    return any(
        equation.primitive.name in ("new_ref", "empty_ref")
        or any(mutates_arrays(inner.eqns) for inner in jaxprs_in_params(equation.params))
        for equation in equations
        if equation.effects
    )


def has_more_axes(whole: Any, part: Any) -> bool:
    return len(shape_of(whole)) > len(shape_of(part))


def carry_of_scan(equation: JaxprEqn) -> slice:
    """The operands that a scan carries. Versions of JAX record that in different ways."""
    body = equation.params["jaxpr"].jaxpr
    stop = len(body.invars) - sum(map(has_more_axes, equation.invars, body.invars))
    carried = len(body.outvars) - sum(map(has_more_axes, equation.outvars, body.outvars))
    return slice(stop - carried, stop)


def shape_of(variable: Any) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def size_of(variable: Any) -> int:
    return math.prod(shape_of(variable))


def is_float(variable: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(variable.aval, "dtype", bool), np.inexact)


def _passed_on(equation: JaxprEqn, inner: Any, varying: Container[Var]) -> list[Var]:
    """The inputs of an inner function that vary. Whatever a loop carries may come to."""
    # Operands that are not passed on, such as the one that picks a branch, come first.
    pairs = zip(inner.invars[::-1], equation.invars[::-1], strict=False)
    passed = [variable for variable, atom in pairs if is_among(atom, varying)]
    if equation.primitive.name == "scan":
        return passed + inner.invars[carry_of_scan(equation)]
    if equation.primitive.name in ("while", "custom_linear_solve"):
        return passed + inner.invars[-len(equation.outvars) :]
    return passed


def _footprint(equations: Sequence[JaxprEqn], sources: Iterable[Var], as_directions: bool) -> int:
    varying = downstream(equations, sources)
    largest = max(map(size_of, varying), default=1)
    for equation in equations:
        if varying.isdisjoint(equation.outvars):
            continue
        # A primitive of ours may need a multiple of its operands' room.
        if room := equation.params.get("room"):
            largest = max(largest, room * max(map(size_of, equation.invars)))
        elif not (as_directions and equation.primitive.name == "custom_vmap_call"):
            for inner in jaxprs_in_params(equation.params):
                passed = _passed_on(equation, inner, varying)
                largest = max(largest, _footprint(inner.eqns, passed, as_directions))
    return largest


def _variables(atoms: Iterable[Any]) -> set[Var]:
    return {atom for atom in atoms if not isinstance(atom, Literal)}


def trace(function: Callable[..., PyTree], *args: PyTree) -> Program:
    # A fresh function, since JAX caches traces by function and closures differ between calls.
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    jaxpr = closed.jaxpr
    constants = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    return pruned(jaxpr.eqns, constants, jaxpr.invars, jaxpr.outvars, jax.tree.structure(shapes))


def keys_read(function: Callable[[dict[str, Any]], PyTree], example: dict[str, Any]) -> set[str]:
    """The entries of a dict of arrays that a function's result depends on."""
    program = trace(function, example)
    return {n for n, v in zip(sorted(example), program.inputs, strict=True) if v in program.needed}


def pruned(
    equations: Sequence[JaxprEqn],
    constants: dict[Var, Any],
    inputs: Sequence[Var],
    outputs: Sequence[Any],
    structure: Any,
) -> Program:
    needed, kept = _variables(outputs), []
    for equation in reversed(equations):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            kept.append(equation)
            needed |= _variables(equation.invars)
    constants = {variable: value for variable, value in constants.items() if variable in needed}
    return Program(kept[::-1], constants, list(inputs), list(outputs), needed, structure)


def renamed(atoms: Sequence[Any], names: dict[Var, Any]) -> list[Any]:
    return [atom if isinstance(atom, Literal) else names.get(atom, atom) for atom in atoms]


def inlined(program: Program, keep_rules: bool = False) -> Program:
    """Opens calls, since a user's function mixes work that changes with work that does not.

    With `keep_rules` a call with a derivative of its own stays whole, as that may read any operand.
    """
    equations: list[JaxprEqn] = []
    constants = dict(program.constants)

    def walk(body: Sequence[JaxprEqn], names: dict[Var, Any], outputs: Sequence[Any]) -> list[Any]:
        for equation in body:
            operands = renamed(equation.invars, names)
            whole = keep_rules and equation.primitive.name == "custom_jvp_call"
            if not whole and (inner := called(equation)):
                constants.update(inner.constants)
                passed = dict(zip(inner.inputs, operands, strict=True))
                results = walk(inner.equations, passed, inner.outputs)
            else:
                # A function that is called twice shares its variables between the calls.
                results = [Var(variable.aval) for variable in equation.outvars]
                equations.append(equation.replace(invars=operands, outvars=results))
            names.update(zip(equation.outvars, results, strict=True))
        return renamed(outputs, names)

    outputs = walk(program.equations, {}, program.outputs)
    return pruned(equations, constants, program.inputs, outputs, program.structure)


def bind(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def read(atoms: Iterable[Any], values: dict[Var, Any]) -> list[Any]:
    return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]


def run(equations: Sequence[JaxprEqn], known: dict[Var, Any], rule: Rule = bind) -> dict[Var, Any]:
    """Evaluates equations by `rule`, and returns every value, old and new."""
    values = dict(known)
    for equation in equations:
        results = rule(equation, read(equation.invars, values))
        values.update(zip(equation.outvars, results, strict=True))
    return values


def is_among(atom: Any, variables: Container[Var]) -> bool:
    return not isinstance(atom, Literal) and atom in variables


def downstream(equations: Sequence[JaxprEqn], sources: Iterable[Var]) -> set[Var]:
    """The sources and everything computed from them."""
    reached = set(sources)
    for equation in equations:
        if equation.effects or any(is_among(atom, reached) for atom in equation.invars):
            reached.update(equation.outvars)
    return reached


def hoist(function: Callable[[PyTree], PyTree], example: PyTree) -> Callable[[PyTree], PyTree]:
    """Does now the work that does not depend on the argument, and returns the rest to do."""
    return hoisted(trace(function, example))


def hoisted(program: Program) -> Program:
    varying = downstream(program.equations, program.inputs)
    once: list[JaxprEqn] = []
    each_time: list[JaxprEqn] = []
    for equation in program.equations:
        invariant = not equation.effects and varying.isdisjoint(equation.outvars)
        (once if invariant else each_time).append(equation)
    return dataclasses.replace(program, equations=each_time, constants=run(once, program.constants))
