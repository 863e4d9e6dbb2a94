"""The functions whose fixed points are sought, and the wrapper that takes out their level."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxddc._jax import programs
from jaxddc._jax.trees import Record

Vector = Float[Array, " n"]
Operator = Callable[[Vector], Vector]


class Map(Record):
    """A function f from vectors to vectors. The fixed point is differentiated in its leaves.

    Only `__call__` is required. The other methods are for maps that know a quicker way.
    """

    @abc.abstractmethod
    def __call__(self, x: Vector) -> Vector: ...

    def with_slopes(self, x: Vector) -> tuple[Vector, PyTree]:
        """Returns f(x), and any by-product from which the Jacobian there is quickly made."""
        return self(x), None

    def derivative(self, x: Vector, slopes: PyTree) -> Operator:
        """Returns the function that multiplies a vector by the Jacobian at `x`."""
        return jax.linearize(self.__call__, x)[1]

    def near(self, x: Vector) -> "Map":
        """Returns a map that agrees with this one around `x`, and that can be differentiated."""
        return self

    def scale(self, x: Vector) -> Float[Array, ""]:
        """Returns the size below which an entry of `x` counts as small."""
        return jnp.median(jnp.abs(x))

    @property
    def is_monotone(self) -> bool:
        """Whether f is increasing and convex, so that Newton's method converges from anywhere."""
        return False


class TracedFunction(Record):
    """A Python function as a pytree, whose leaves are the arrays that it closes over."""

    program: programs.Program = eqx.field(static=True)
    constants: list[Array]

    @classmethod
    def of(cls, function: Callable[..., PyTree], *examples: PyTree) -> "TracedFunction":
        """Traces the function at the examples. Work that no argument affects is done now."""
        program = programs.hoisted(programs.trace(function, *examples))
        constants = list(program.constants.values())
        return cls(program.with_constants([None] * len(constants)), constants)

    def __call__(self, *args: PyTree) -> PyTree:
        return self.program.with_constants(self.constants)(*args)


class TracedMap(Map):
    """Any Python function of a vector, as a `Map`."""

    function: TracedFunction

    @classmethod
    def of(cls, function: Operator, example: Vector) -> "TracedMap":
        return cls(TracedFunction.of(function, example))

    def __call__(self, x: Vector) -> Vector:
        return self.function(x)


class WithoutLevel(Map):
    """The map x -> f(x - x[reference]), for an f that satisfies f(v + c) = f(v) + beta c.

    If x is its fixed point, that of f is v = x - x[reference] + x[reference] / (1 - beta). As beta
    nears 1, v grows without bound while x does not, and the eigenvalue 1 - beta of I - f' is gone.
    With beta = 1, as for a Markov chain, I - f' is singular while this map's system is not.
    """

    inner: Map
    reference: Int[Array, ""]

    def gain(self, x: Vector) -> Float[Array, ""]:
        """Returns x[reference], the flow whose present value is the level."""
        return x.at[self.reference].get(mode="promise_in_bounds")

    def __call__(self, x: Vector) -> Vector:
        return self.inner(x - self.gain(x))

    def with_slopes(self, x: Vector) -> tuple[Vector, PyTree]:
        return self.inner.with_slopes(x - self.gain(x))

    def derivative(self, x: Vector, slopes: PyTree) -> Operator:
        inner = self.inner.derivative(x - self.gain(x), slopes)
        return lambda change: inner(change - self.gain(change))

    def near(self, x: Vector) -> "WithoutLevel":
        return WithoutLevel(self.inner.near(x - self.gain(x)), self.reference)

    def scale(self, x: Vector) -> Float[Array, ""]:
        return jnp.abs(self.gain(x)) + self.inner.scale(x)

    @property
    def is_monotone(self) -> bool:
        return self.inner.is_monotone


def unwrapped(function: Map) -> tuple[Map, Int[Array, ""] | None]:
    """Returns the map with its level left in, and the reference if it had been taken out."""
    if isinstance(function, WithoutLevel):
        return function.inner, function.reference
    return function, None


def identity_minus(derivative: Operator, transposed: bool) -> Operator:
    """Returns v -> (I - J) v, or the same with J transposed, given the product with J."""
    if transposed:
        return lambda vector: vector - jax.linear_transpose(derivative, vector)(vector)[0]
    return lambda vector: vector - derivative(vector)


def linearised(function: Map, x: Vector, transposed: bool) -> Operator:
    """Returns v -> (I - f'(x)) v, or its transpose, as automatic differentiation gives it."""
    return identity_minus(jax.linearize(function.__call__, x)[1], transposed)
