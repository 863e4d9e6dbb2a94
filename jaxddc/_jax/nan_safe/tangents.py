"""Running a function that is linear in its tangents, so that zero times anything is zero.

The function is JAX's linearisation of a user's code. Each of its values is either a tangent or a
coefficient. It is run on the evaluator, with a rule that replaces each product of a tangent and a
coefficient by one in which zero absorbs NaN.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from jaxddc._jax import programs
from jaxddc._jax.nan_safe.absorbing import over, times
from jaxddc._jax.nan_safe.linear_maps import Arrays, Direction, LinearMap, transposed
from jaxddc._jax.programs import Program, primitives
from jaxddc._jax.programs.equations import (
    Body,
    branches_of,
    callee,
    is_call,
    is_literal,
    name_of,
    scan_parts,
    while_parts,
)
from jaxddc._jax.programs.evaluation import bind, evaluate
from jaxddc._jax.programs.simplification import pruned


def is_inexact(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact)


class _LinearValue(NamedTuple):
    """An array that is linear in the tangents. The evaluator sees coefficients as bare arrays."""

    array: Any


class _Operands(NamedTuple):
    """Arrays, and which of them are tangents. The others are coefficients."""

    arrays: list[Any]
    linear: list[bool]

    @classmethod
    def of(cls, values: Sequence[Any]) -> "_Operands":
        linear = [isinstance(x, _LinearValue) for x in values]
        return cls([x.array if isinstance(x, _LinearValue) else x for x in values], linear)

    def tagged(self) -> list[Any]:
        return [_LinearValue(x) if linear else x for x, linear in zip(*self, strict=True)]

    def part(self, start: int, stop: int | None = None) -> "_Operands":
        return _Operands(self.arrays[start:stop], self.linear[start:stop])

    def coefficients(self) -> Arrays:
        return [x for x, linear in zip(*self, strict=True) if not linear]

    def tangents(self) -> Arrays:
        return list(itertools.compress(*self))


def _merged(linear: Sequence[bool], coefficients: Arrays, tangents: Arrays) -> Arrays:
    sources = iter(coefficients), iter(tangents)
    return [next(sources[flag]) for flag in linear]


def _zeros(variables: Sequence[Any]) -> Arrays:
    return [jnp.zeros(variable.aval.shape, variable.aval.dtype) for variable in variables]


def _types(arrays: Arrays) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)) for x in arrays]


def _result_types(equation: JaxprEqn) -> list[Any]:
    return [variable.aval for variable in equation.outvars]


def _are_real(equation: JaxprEqn) -> list[bool]:
    """Returns which results hold numbers, as the tangent of an integer does not."""
    return [x.dtype != jax.dtypes.float0 for x in _result_types(equation)]


def _of_tangents(equation: JaxprEqn, linear: list[bool]) -> tuple[Direction, Direction]:
    """Returns an equation as a linear map of its tangents, and that map's transpose."""

    def forward(coefficients: Arrays, vector: Arrays) -> Arrays:
        # A user's reverse rule may branch on a residual that was a constant.
        pairs = zip(equation.invars, _merged(linear, coefficients, vector), strict=True)
        images = bind(equation, [a.val if is_literal(a) else x for a, x in pairs])
        return list(itertools.compress(images, _are_real(equation)))

    def backward(coefficients: Arrays, vector: Arrays) -> Arrays:
        inputs = _zeros(list(itertools.compress(equation.invars, linear)))
        return jax.linear_transpose(functools.partial(forward, coefficients), inputs)(vector)[0]

    return forward, backward


def _while_each(
    goes_on: Callable[[Arrays], Array], body: Callable[[Arrays], Arrays], start: Arrays
) -> Arrays:
    """Runs a while loop that may, after `vmap`, have a condition for each member of a batch."""

    def step(carried: Arrays) -> Arrays:
        if not jnp.ndim(going := goes_on(carried)):
            return body(carried)
        return [
            jax.lax.select(jax.lax.broadcast_in_dim(going, new.shape, range(going.ndim)), new, old)
            for new, old in zip(body(carried), carried, strict=True)
        ]

    return jax.lax.while_loop(lambda carried: jnp.any(goes_on(carried)), step, start)


@dataclasses.dataclass(frozen=True)
class Tangents:
    """The rules for a linear function. `shield` protects what the next order will pass through."""

    shield: Callable[[Callable[[], PyTree]], PyTree]

    def apply(self, function: Callable[[PyTree], PyTree], vector: PyTree) -> tuple[PyTree, PyTree]:
        """Returns `function(vector)`, and which of its leaves depend on the vector."""
        program, leaves = programs.trace(function, vector), jax.tree.leaves(vector)
        arrays, linear = self._run(program, _Operands(leaves, [True] * len(leaves)))
        return program.structure.unflatten(arrays), program.structure.unflatten(linear)

    def _run(self, body: Body, given: _Operands) -> _Operands:
        def rule(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
            return self._step(equation, _Operands.of(operands)).tagged()

        return _Operands.of(evaluate(pruned(body), given.tagged(), rule))

    def _step(self, equation: JaxprEqn, given: _Operands) -> _Operands:
        """Returns one equation's results, and which of them are tangents."""
        if not any(given.linear):
            # Checkpoints, while loops and users' own rules work out their coefficients here.
            compute = functools.partial(bind, equation, given.arrays)
            varies = any(isinstance(x, jax.core.Tracer) and is_inexact(x) for x in given.arrays)
            return _Operands(
                self.shield(compute) if varies else compute(), [False] * len(equation.outvars)
            )
        if is_call(equation):
            return self._run(callee(equation), given)
        name = name_of(equation)
        if control := _CONTROL_FLOW.get(name):
            return control(self, equation, given)
        rule = _RULES.get(name) if all(map(is_inexact, given.tangents())) else None
        arrays = rule(self, equation, given) if rule else bind(equation, given.arrays)
        return _Operands(arrays, [True] * len(arrays))

    def _arithmetic(self, equation: JaxprEqn, given: _Operands) -> Arrays:
        """Multiplies or divides so that zero absorbs NaN, unless a plain number makes that
        needless.
        """
        constants = [atom.val for atom in equation.invars if is_literal(atom)]
        harmless = any(0 < abs(constant) < float("inf") for constant in constants)
        if harmless or equation.params.get("out_dtype") is not None:
            return bind(equation, given.arrays)
        return [(times if name_of(equation) == "mul" else over)(*given.arrays)]

    def _contraction(self, equation: JaxprEqn, given: _Operands) -> Arrays:
        """Contracts with zero for each coefficient that is not finite.

        Any value that such a coefficient went into is not finite either, so its derivative is not
        used.
        """
        operands = [
            jnp.where(jnp.isfinite(x), x, 0) if is_inexact(x) and not linear else x
            for x, linear in zip(*given, strict=True)
        ]
        return self.shield(lambda: bind(equation, operands))

    def _solve(self, equation: JaxprEqn, given: _Operands) -> Arrays:
        """Solves a system, which if singular gives zero wherever its right side does not reach."""

        def absorbing(direction: Direction) -> Direction:
            def guarded(coefficients: Arrays, vector: Arrays) -> Arrays:
                ones = [jnp.ones_like(x) if is_inexact(x) else x for x in coefficients]
                marks = [jnp.where(x == 0, jnp.zeros_like(x), jnp.nan) for x in vector]
                pairs = zip(direction(coefficients, vector), direction(ones, marks), strict=True)
                return [jnp.where(jnp.isfinite(x) | jnp.isnan(mark), x, 0) for x, mark in pairs]

            return self._shielded(guarded)

        both = map(absorbing, _of_tangents(equation, given.linear))
        return LinearMap(*both)(given.coefficients(), given.tangents())

    def _reverse_rule(self, equation: JaxprEqn, given: _Operands) -> Arrays:
        """Applies the derivative of a `custom_vjp`, which thereby gains a forward mode."""
        pull_back = _of_tangents(equation, given.linear)[1]

        def backward(coefficients: Arrays, vector: Arrays) -> Arrays:
            images = self.apply(functools.partial(pull_back, coefficients), vector)[0]
            return [jnp.asarray(image) for image in images]

        types, real = _result_types(equation), _are_real(equation)
        forward = transposed(backward, list(itertools.compress(types, real)))
        images = LinearMap(forward, backward)(given.coefficients(), given.tangents())
        empty: list[Any] = [
            np.zeros(x.shape, x.dtype) for x in types if x.dtype == jax.dtypes.float0
        ]
        return _merged(real, empty, images)

    def _shielded(self, direction: Direction) -> Direction:
        return lambda coefficients, vector: self.shield(lambda: direction(coefficients, vector))

    def _cond(self, equation: JaxprEqn, given: _Operands) -> _Operands:
        """Runs every branch, as `vmap` would, in a form that JAX can transpose after batching."""
        branches = [self._run(branch, given.part(1)) for branch in branches_of(equation)]
        index = given.arrays[0]
        arrays = [
            jax.lax.select_n(index, *cases)
            for cases in zip(*(branch.arrays for branch in branches), strict=True)
        ]
        return _Operands(arrays, list(map(any, zip(*(b.linear for b in branches), strict=True))))

    def _loop_body(
        self, body: Body, linear: list[bool], carry: slice
    ) -> tuple[Program, list[bool]]:
        """Returns a loop's body with the rules applied, and which of its outputs are tangents."""
        linear = list(linear)
        found: list[bool] = []

        def step(*arrays: Array) -> Arrays:
            results, found[:] = self._run(body, _Operands(list(arrays), linear))
            return results

        while True:
            program = programs.trace(step, *(variable.aval for variable in body.inputs))
            carried = [a or b for a, b in zip(linear[carry], found, strict=False)]
            if carried == linear[carry]:
                return program, carried + found[len(carried) :]
            linear[carry] = carried

    def _scan(self, equation: JaxprEqn, given: _Operands) -> _Operands:
        """Runs a scan with the rules applied to its body."""
        scan = scan_parts(equation)
        carry = scan.carry
        body, linear = self._loop_body(scan.step, given.linear, carry)

        def step(carried: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
            results = body(*given.arrays[: carry.start], *carried, *row)
            return results[: len(carried)], results[len(carried) :]

        start, rows = given.arrays[carry], given.arrays[carry.stop :]
        last, rows = jax.lax.scan(step, start, rows, scan.length, scan.reverse, scan.unroll)
        return _Operands([*last, *rows], linear)

    def _while(self, equation: JaxprEqn, given: _Operands) -> _Operands:
        """Runs a while loop as a `LinearMap`, so that it gains a reverse mode."""
        parts, flags = while_parts(equation), given.linear
        of_step = flags[parts.of_step]
        carry = slice(len(of_step), None)
        body, linear = self._loop_body(parts.step, of_step + flags[parts.carry], carry)

        def loop(coefficients: Arrays, vector: Arrays) -> _Operands:
            arrays = _merged(flags, coefficients, vector)
            results = _while_each(
                lambda carried: evaluate(parts.test, arrays[parts.of_test] + carried)[0],
                lambda carried: body(*arrays[parts.of_step], *carried),
                arrays[parts.carry],
            )
            return _Operands(results, linear)

        coefficients, vector = given.coefficients(), given.tangents()
        forward = self._shielded(lambda *operands: loop(*operands).tangents())
        both = LinearMap(forward, transposed(forward, _types(vector)))
        still = [jnp.zeros(x.shape, x.dtype) for x in _types(vector)]
        others = self.shield(lambda: loop(coefficients, still).coefficients())
        return _Operands(_merged(linear, others, both(coefficients, vector)), linear)


# Other operations only move and add tangents. An unknown one is run as JAX would run it, so the
# worst that it can do is to let a NaN through, which shows.
_RULES: dict[str, Callable[[Tangents, JaxprEqn, _Operands], Arrays]] = {
    **dict.fromkeys(["mul", "div"], Tangents._arithmetic),
    **dict.fromkeys(primitives.CONTRACTIONS, Tangents._contraction),
    **dict.fromkeys(primitives.SOLVES, Tangents._solve),
    primitives.REVERSE_RULE: Tangents._reverse_rule,
}
_CONTROL_FLOW = {
    primitives.COND: Tangents._cond,
    primitives.SCAN: Tangents._scan,
    primitives.WHILE: Tangents._while,
}
