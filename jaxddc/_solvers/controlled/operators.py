"""Traced functions as maps whose fixed points the solvers can find."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxddc._jax import programs
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.trees import Record, epsilon
from jaxddc._numerics.fixed_point.krylov import gmres
from jaxddc._numerics.fixed_point.maps import Vector
from jaxddc._numerics.maximise.surface import Peak
from jaxddc._numerics.sparse_lu.base import Inverse

_DENSE_SIZE = 256
_ROUGH_STEPS = 100


class Closure(Record):
    """A function as a pytree, whose leaves are the arrays that it closes over."""

    program: programs.Program = eqx.field(static=True)
    constants: list[Array]

    @classmethod
    def of(cls, function: Callable[..., PyTree], *examples: PyTree) -> "Closure":
        program = programs.hoisted(programs.trace(function, *examples))
        constants = list(program.constants.values())
        return cls(program.with_constants([None] * len(constants)), constants)

    def __call__(self, *args: PyTree) -> PyTree:
        return self.program.with_constants(self.constants)(*args)


class Operator(Record):
    """A map of values that are net of their level, as in `System`."""

    apply: Closure
    reference: Int[Array, ""]
    size: int = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[[Vector], Vector], reference: Array, size: int) -> "Operator":
        return cls(Closure.of(function, jnp.zeros(size)), reference, size)

    def relative(self, x: Vector) -> Vector:
        return x - x[self.reference]

    def __call__(self, x: Vector) -> Vector:
        return self.apply(self.relative(x))

    @property
    def newton_is_safe(self) -> bool:
        return False

    @property
    def is_dense(self) -> bool:
        return self.size <= _DENSE_SIZE

    @property
    def is_structured(self) -> bool:
        return not self.is_dense

    @property
    def has_factors(self) -> bool:
        return False

    def scale(self, x: Vector) -> Float[Array, ""]:
        return jnp.abs(x[self.reference]) + jnp.median(jnp.abs(x))

    def with_slopes(self, x: Vector) -> tuple[Vector, PyTree]:
        return self(x), x

    def _linear(self, slopes: PyTree) -> Callable[[Vector], Vector]:
        return jax.linearize(self.__call__, slopes)[1]

    def dense_jacobian(self) -> Callable[[Array], Array]:
        return lambda slopes: map_rows(self._linear(slopes), jnp.eye(self.size)).T

    @property
    def has_quick_products(self) -> bool:
        return False

    def sparse_jacobian(self, x: Vector) -> None:
        return None

    def structured_inverse(self, slopes: PyTree) -> Inverse:
        forward = self._linear(slopes)

        def inverse(right: Vector, transposed: bool) -> Vector:
            def apply(v: Vector) -> Vector:
                return v - (jax.linear_transpose(forward, v)(v)[0] if transposed else forward(v))

            return gmres(apply, right, epsilon() ** 0.55, None)[0]

        return inverse


class _Bellman(Operator):
    """`apply` keeps to given peaks. By the envelope theorem, that leaves the Jacobian as it is."""

    def _linear(self, slopes: tuple[Vector, Peak]) -> Callable[[Vector], Vector]:
        x, peaks = slopes
        return jax.linearize(lambda x: self.apply(self.relative(x), peaks), x)[1]


class Searching(_Bellman):
    search: Closure

    def __call__(self, x: Vector) -> Vector:
        return self.with_slopes(x)[0]

    def with_slopes(self, x: Vector) -> tuple[Vector, PyTree]:
        peaks = self.search(self.relative(x))
        return self.apply(self.relative(x), peaks), (x, peaks)


class Following(_Bellman):
    """Derivatives are all taken at the fixed point, so its peaks need only be followed."""

    follow: Closure
    peaks: Peak

    def __call__(self, x: Vector) -> Vector:
        return self.follow(self.relative(x))

    def with_slopes(self, x: Vector) -> tuple[Vector, PyTree]:
        return self.apply(self.relative(x), self.peaks), (x, self.peaks)


def roughly_settled(step: Callable[[Vector], Vector], start: Vector) -> Vector:
    """For reports, which need two digits: a linear solve would take far longer to compile."""
    program = programs.hoisted(programs.trace(step, start).without_slopes())

    def once(carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        x = program(carry[0])
        return x, jnp.abs(x - carry[0]).sum() > 1e-3 * jnp.abs(x).sum(), carry[2] + 1

    first = jax.lax.stop_gradient(start), jnp.abs(start).max() > 1e-6, jnp.zeros((), int)
    return jax.lax.while_loop(lambda carry: carry[1] & (carry[2] < _ROUGH_STEPS), once, first)[0]
