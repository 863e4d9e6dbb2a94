"""Running a function that is linear in its tangents, so that zero times anything is zero."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, PyTree

from jaxddc._jax import programs
from jaxddc._jax.nan_safe.absorbing import over, times
from jaxddc._jax.nan_safe.linear_maps import Arrays, Direction, LinearMap, transposed
from jaxddc._jax.programs import Program


def is_inexact(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jnp.inexact)


class Values(NamedTuple):
    """Arrays, and which of them are tangents. The others are coefficients."""

    arrays: list[Any]
    linear: list[bool]

    def part(self, start: int, stop: int | None = None) -> "Values":
        return Values(self.arrays[start:stop], self.linear[start:stop])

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
    """Which results hold numbers: the tangent of an integer does not."""
    return [x.dtype != jax.dtypes.float0 for x in _result_types(equation)]


def _of_tangents(equation: JaxprEqn, linear: list[bool]) -> tuple[Direction, Direction]:
    """An equation and its transpose, as JAX has them."""

    def forward(coefficients: Arrays, vector: Arrays) -> Arrays:
        # A user's reverse rule may branch on a residual that was a constant.
        pairs = zip(equation.invars, _merged(linear, coefficients, vector), strict=True)
        images = programs.bind(equation, [a.val if isinstance(a, Literal) else x for a, x in pairs])
        return list(itertools.compress(images, _are_real(equation)))

    def backward(coefficients: Arrays, vector: Arrays) -> Arrays:
        inputs = _zeros(list(itertools.compress(equation.invars, linear)))
        return jax.linear_transpose(functools.partial(forward, coefficients), inputs)(vector)[0]

    return forward, backward


def _while_each(
    goes_on: Callable[[Arrays], Array], body: Callable[[Arrays], Arrays], start: Arrays
) -> Arrays:
    """After `vmap`, a loop has a condition for each member of the batch, along leading axes."""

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
    """The interpreter. `shield` protects what the next order of derivative will pass through."""

    shield: Callable[[Callable[[], PyTree]], PyTree]

    def apply(self, function: Callable[[PyTree], PyTree], vector: PyTree) -> tuple[PyTree, PyTree]:
        """`function(vector)`, and which of its leaves depend on the vector."""
        program, leaves = programs.trace(function, vector), jax.tree.leaves(vector)
        arrays, linear = self._run(program, Values(leaves, [True] * len(leaves)))
        return program.structure.unflatten(arrays), program.structure.unflatten(linear)

    def _run(self, program: Program, given: Values) -> Values:
        values = program.constants | dict(zip(program.inputs, given.arrays, strict=True))
        linear = set(itertools.compress(program.inputs, given.linear))

        def read(atoms: Sequence[Any]) -> Values:
            flags = [programs.is_among(atom, linear) for atom in atoms]
            return Values(programs.read(atoms, values), flags)

        for equation in program.equations:
            results = self._step(equation, read(equation.invars))
            values.update(zip(equation.outvars, results.arrays, strict=True))
            linear.update(itertools.compress(equation.outvars, results.linear))
        return read(program.outputs)

    def _step(self, equation: JaxprEqn, given: Values) -> Values:
        if not any(given.linear):
            # Checkpoints, while loops and users' own rules work out their coefficients here.
            bind = functools.partial(programs.bind, equation, given.arrays)
            varies = any(isinstance(x, jax.core.Tracer) and is_inexact(x) for x in given.arrays)
            return Values(self.shield(bind) if varies else bind(), [False] * len(equation.outvars))
        if inner := programs.called(equation):
            return self._run(inner, given)
        name = equation.primitive.name
        if control := _CONTROL_FLOW.get(name):
            return control(self, equation, given)
        rule = _RULES.get(name) if all(map(is_inexact, given.tangents())) else None
        arrays = rule(self, equation, given) if rule else programs.bind(equation, given.arrays)
        return Values(arrays, [True] * len(arrays))

    def _arithmetic(self, equation: JaxprEqn, given: Values) -> Arrays:
        constants = [atom.val for atom in equation.invars if isinstance(atom, Literal)]
        harmless = any(0 < abs(constant) < float("inf") for constant in constants)
        if harmless or equation.params.get("out_dtype") is not None:
            return programs.bind(equation, given.arrays)
        return [(times if equation.primitive.name == "mul" else over)(*given.arrays)]

    def _contraction(self, equation: JaxprEqn, given: Values) -> Arrays:
        """Drops coefficients that are not finite: nor is any value that they went into."""
        operands = [
            jnp.where(jnp.isfinite(x), x, 0) if is_inexact(x) and not linear else x
            for x, linear in zip(*given, strict=True)
        ]
        return self.shield(lambda: programs.bind(equation, operands))

    def _solve(self, equation: JaxprEqn, given: Values) -> Arrays:
        """A singular system gives zero wherever no entry of its right side reaches."""

        def absorbing(direction: Direction) -> Direction:
            def guarded(coefficients: Arrays, vector: Arrays) -> Arrays:
                ones = [jnp.ones_like(x) if is_inexact(x) else x for x in coefficients]
                marks = [jnp.where(x == 0, jnp.zeros_like(x), jnp.nan) for x in vector]
                pairs = zip(direction(coefficients, vector), direction(ones, marks), strict=True)
                return [jnp.where(jnp.isfinite(x) | jnp.isnan(mark), x, 0) for x, mark in pairs]

            return self._shielded(guarded)

        both = map(absorbing, _of_tangents(equation, given.linear))
        return LinearMap(*both)(given.coefficients(), given.tangents())

    def _reverse_rule(self, equation: JaxprEqn, given: Values) -> Arrays:
        """A `custom_vjp`, which gains a forward mode."""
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

    def _cond(self, equation: JaxprEqn, given: Values) -> Values:
        """Runs every branch, as `vmap` would, in a form that JAX can transpose after batching."""
        branches = [
            self._run(programs.opened(branch), given.part(1))
            for branch in equation.params["branches"]
        ]
        index = given.arrays[0]
        arrays = [
            jax.lax.select_n(index, *cases)
            for cases in zip(*(branch.arrays for branch in branches), strict=True)
        ]
        return Values(arrays, list(map(any, zip(*(b.linear for b in branches), strict=True))))

    def _loop_body(
        self, closed: Any, linear: list[bool], carry: slice
    ) -> tuple[Program, list[bool]]:
        """A loop's body with its rules applied, and which of its outputs are tangents."""
        body, linear = programs.opened(closed), list(linear)
        found: list[bool] = []

        def step(*arrays: Array) -> Arrays:
            results, found[:] = self._run(body, Values(list(arrays), linear))
            return results

        while True:
            program = programs.trace(step, *(variable.aval for variable in body.inputs))
            carried = [a or b for a, b in zip(linear[carry], found, strict=False)]
            if carried == linear[carry]:
                return program, carried + found[len(carried) :]
            linear[carry] = carried

    def _scan(self, equation: JaxprEqn, given: Values) -> Values:
        parameters, carry = equation.params, programs.carry_of_scan(equation)
        body, linear = self._loop_body(parameters["jaxpr"], given.linear, carry)

        def step(carried: Arrays, row: Arrays) -> tuple[Arrays, Arrays]:
            results = body(*given.arrays[: carry.start], *carried, *row)
            return results[: len(carried)], results[len(carried) :]

        options = {name: parameters[name] for name in ("length", "reverse", "unroll")}
        last, rows = jax.lax.scan(step, given.arrays[carry], given.arrays[carry.stop :], **options)
        return Values([*last, *rows], linear)

    def _while(self, equation: JaxprEqn, given: Values) -> Values:
        """A while loop, which gains a reverse mode."""
        parameters, flags = equation.params, given.linear
        first, count = parameters["cond_nconsts"], parameters["body_nconsts"]
        body, linear = self._loop_body(parameters["body_jaxpr"], flags[first:], slice(count, None))
        goes_on = programs.opened(parameters["cond_jaxpr"])

        def loop(coefficients: Arrays, vector: Arrays) -> Values:
            arrays = _merged(flags, coefficients, vector)
            results = _while_each(
                lambda carried: goes_on(*arrays[:first], *carried)[0],
                lambda carried: body(*arrays[first : first + count], *carried),
                arrays[first + count :],
            )
            return Values(results, linear)

        coefficients, vector = given.coefficients(), given.tangents()
        forward = self._shielded(lambda *operands: loop(*operands).tangents())
        both = LinearMap(forward, transposed(forward, _types(vector)))
        still = [jnp.zeros(x.shape, x.dtype) for x in _types(vector)]
        others = self.shield(lambda: loop(coefficients, still).coefficients())
        return Values(_merged(linear, others, both(coefficients, vector)), linear)


# Other primitives only move and add tangents. One that is missed lets NaN through, as JAX does.
_RULES = {
    "mul": Tangents._arithmetic,
    "div": Tangents._arithmetic,
    "dot_general": Tangents._contraction,
    "conv_general_dilated": Tangents._contraction,
    "polynomial": Tangents._contraction,
    "scatter-mul": Tangents._contraction,
    "triangular_solve": Tangents._solve,
    "custom_linear_solve": Tangents._solve,
    "custom_lin": Tangents._reverse_rule,
}
_CONTROL_FLOW = {"cond": Tangents._cond, "scan": Tangents._scan, "while": Tangents._while}
