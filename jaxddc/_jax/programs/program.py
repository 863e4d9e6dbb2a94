"""A traced function of pytrees, which can be called, cut down and measured."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
from jaxtyping import PyTree

from jaxddc._jax.programs.equations import Body, Operand, body_of
from jaxddc._jax.programs.evaluation import evaluate
from jaxddc._jax.programs.propagation import footprint
from jaxddc._jax.programs.simplification import hoisted, pruned


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program(Body):
    """A traced function without the equations and constants that its outputs do not need.

    Its inputs are the leaves of its arguments, so those of a dict come in the order of their sorted
    keys. `structure` is the pytree of its outputs.
    """

    structure: Any

    def __call__(self, *args: PyTree) -> PyTree:
        return self.structure.unflatten(evaluate(self, jax.tree.leaves(args)))

    def giving(self, outputs: Sequence[Operand]) -> "Program":
        """Returns the part that works out these variables, which it gives as a list."""
        structure = jax.tree.structure([0] * len(outputs))
        return pruned(dataclasses.replace(self, structure=structure), outputs=outputs)

    def with_constants(self, values: Iterable[Any]) -> "Program":
        """Returns the program with other values for what it closes over."""
        return dataclasses.replace(self, constants=dict(zip(self.constants, values, strict=True)))

    def without_slopes(self) -> "Program":
        """Returns the program with no derivative in what it closes over."""
        return self.with_constants(jax.lax.stop_gradient(list(self.constants.values())))

    def footprint(self, as_directions: bool = False) -> int:
        """Returns the size of the largest array that depends on the arguments, within loops too.

        That is the memory which one more row of a batch takes. A batch `as_directions` of one
        derivative shares its linear solves, so those are left out.
        """
        return footprint(self, as_directions)


def trace(function: Callable[..., PyTree], *args: PyTree) -> Program:
    """Returns the function as a program, for arguments with the shapes and types of these."""
    # A fresh function, since JAX caches traces by function and closures differ between calls.
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    body, structure = body_of(closed), jax.tree.structure(shapes)
    return pruned(Program(body.equations, body.constants, body.inputs, body.outputs, structure))


def keys_read(function: Callable[[dict[str, Any]], PyTree], example: dict[str, Any]) -> set[str]:
    """Returns the entries of a dict of arrays that a function's result depends on."""
    program = trace(function, example)
    return {n for n, v in zip(sorted(example), program.inputs, strict=True) if v in program.needed}


def hoist(function: Callable[[PyTree], PyTree], example: PyTree) -> Callable[[PyTree], PyTree]:
    """Does the work that does not depend on the argument, and returns the rest as a function."""
    return hoisted(trace(function, example))
