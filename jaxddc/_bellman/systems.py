"""Finite systems of Bellman equations, for the integrated value v and the expected value V."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxddc._approximation.axes import Projection
from jaxddc._approximation.subgrids import Transfer
from jaxddc._bellman.payoffs import Payoffs
from jaxddc._bellman.transition.contraction import Contraction
from jaxddc._bellman.transition.structure import Structure, find_structure, likely_discount
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.trees import Record
from jaxddc._model.model import Model
from jaxddc._numerics.linalg import einsum, total
from jaxddc._numerics.sparse import NARROW, Sparse, written_out
from jaxddc._numerics.sparse_lu.base import Factors
from jaxddc._numerics.sparse_lu.choice import DenseLU, General, Krylov, KrylovByLaws

Vector = Float[Array, " unknowns"]

# Systems up to this size are factorised. So are larger ones that are stored densely anyway.
_DENSE_SIZE = 512
_DENSE_SIZE_UNSTRUCTURED = 2048
_MOST_SUBGRID_ENTRIES = 2**23
_MOST_SUCCESSORS = 256
_PATIENT = 0.995
_MOST_UNROLLED = 64
_FEW_SUCCESSORS = 8
_MOST_SUCCESSOR_ENTRIES = 2**26


class System(Record):
    """A Bellman operator T on values at the design points, with the level solved for apart.

    Calling it gives `T(x - x[reference])`. At its fixed point, `x - x[reference]` are the values
    net of their level, and `x[reference]` is `(1 - beta) * level`. Both stay the size of the
    payoffs as beta nears 1, and the eigenvalue `1 - beta` of the constant direction is gone.
    """

    payoffs: Payoffs
    projection: Projection
    discount: Float[Array, ""]
    reference: Int[Array, ""]
    structure: Structure | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @abc.abstractmethod
    def bellman(self, values: Vector) -> Vector: ...

    def gain(self, x: Vector) -> Float[Array, ""]:
        return x.at[self.reference].get(mode="promise_in_bounds")

    def __call__(self, x: Vector) -> Vector:
        return self.bellman(x - self.gain(x))

    @property
    def newton_is_safe(self) -> bool:
        # With no projection the operator is monotone, and Newton's method is policy iteration.
        return all(matrix is None for matrix in self.projection.matrices)

    @property
    def is_dense(self) -> bool:
        return self.size <= _DENSE_SIZE

    def scale(self, x: Vector) -> Float[Array, ""]:
        taste = self.payoffs.maximum.scale
        return jnp.abs(self.gain(x)) + (0 if taste is None else taste.max())

    def with_slopes(self, x: Vector) -> tuple[Vector, Array]:
        """The operator's value, and what its Jacobian is made from: by default `x` itself."""
        return self(x), x

    def dense_jacobian(self) -> Callable[[Array], Array]:
        return lambda x: map_rows(jax.linearize(self.__call__, x)[1], jnp.eye(self.size)).T

    @property
    def has_quick_products(self) -> bool:
        return False

    def sparse_jacobian(self, x: Vector) -> Sparse | None:
        return None

    @property
    def is_structured(self) -> bool:
        return self.structure is not None

    @property
    def has_factors(self) -> bool:
        return self.is_structured

    def structured_inverse(self, slopes: Array) -> Factors:
        raise NotImplementedError

    def with_structure(self, model: Model, directions: int = 0) -> "System":
        """With a factorisation that suits the Jacobian's pattern, if that can be known now."""
        return self

    def per_equation(self, x: Vector, by_choice: Float[Array, "choices points"]) -> Vector:
        """The discounted mean, in each equation, of something that comes with each move."""
        return self.discount * by_choice.ravel()


class Integrated(System):
    """v = G(u + beta E v). With a `policy`, the value of following it instead of the best."""

    expectation: Contraction
    policy: Float[Array, "choices points"] | None = None

    @property
    def size(self) -> int:
        return self.payoffs.shape[1]

    def by_origin(self, values: Vector) -> Float[Array, "choices origins"]:
        return self.expectation(self.projection(values)).reshape(self.payoffs.shape[0], -1)

    def continuation(self, values: Vector) -> Float[Array, "choices points"]:
        return self.at_points(self.by_origin(values))

    def fitted(self, by_point: Float[Array, "... points"]) -> Vector:
        """From the points of the payoffs to the unknowns."""
        return by_point

    def at_points(self, by_origin: Float[Array, "... origins"]) -> Float[Array, "... points"]:
        """From the states that moves start at to the points of the payoffs."""
        return by_origin

    def today(self, continuation: Array) -> Float[Array, " points"]:
        future = self.discount * continuation
        if self.policy is None:
            return self.payoffs.finite_value(future)
        values = jnp.concatenate(self.payoffs.choice_values(future))
        values = self.payoffs.mean(jnp.where(jnp.concatenate(self.payoffs.is_open), values, 0))
        if (taste := self.payoffs.maximum.scale) is not None:
            values -= taste.reshape(1, -1) * jnp.log(jnp.where(self.policy > 0, self.policy, 1))
        return (self.policy * values).sum(axis=0)

    def bellman(self, values: Vector) -> Vector:
        return self.fitted(self.today(self.continuation(values)))

    def carried(self, mass: Vector, policy: Float[Array, "choices points"]) -> Vector:
        """Weights on the unknowns, one period later."""

        def means(values: Vector) -> Vector:
            return self.fitted((policy * self.continuation(values)).sum(axis=0))

        return jax.linear_transpose(means, mass)(mass)[0]

    def with_slopes(self, x: Vector) -> tuple[Vector, Float[Array, "choices points"]]:
        """Each equation reads only its own point's continuation, so one pass gives all slopes."""
        values, pull_back = jax.vjp(
            lambda each: self.today(each), self.continuation(x - self.gain(x))
        )
        return self.fitted(values), pull_back(jnp.ones_like(values))[0]

    @property
    def is_dense(self) -> bool:
        unstructured = self.expectation.stored_size() >= self.size**2
        return self.size <= (_DENSE_SIZE_UNSTRUCTURED if unstructured else _DENSE_SIZE)

    def _scattered_jacobian(self) -> Callable[[Array], Array]:
        size, (index, weights) = self.size, self.expectation.successors()
        weights, columns = weights.reshape(len(weights), -1, size), index.reshape(-1, size)

        def jacobian(slopes: Array) -> Array:
            matrix = written_out(columns, (weights * slopes[None]).reshape(-1, size), size)
            at_reference = np.arange(size)[:, None] == self.reference
            return (matrix.T - jnp.where(at_reference, total(slopes, 0)[None], 0)).T

        return jacobian

    def dense_jacobian(self) -> Callable[[Array], Array]:
        # A table for each choice would be nearly all zeros.
        if self.newton_is_safe and _FEW_SUCCESSORS * self.expectation.successor_count() < self.size:
            return self._scattered_jacobian()
        by_origin = self.expectation.dense(self.projection.matrices)
        # Columns come first, as LAPACK stores them.
        by_origin = by_origin.reshape(self.payoffs.shape[0], -1, self.size).swapaxes(1, 2)
        weights = self.at_points(by_origin)
        # Each row of weights sums to 1, so subtracting x[reference] takes 1 from its column.
        shift = (jnp.arange(self.size) == self.reference).astype(weights.dtype)[None, :, None]

        def jacobian(slopes: Array) -> Array:
            if len(slopes) > _MOST_UNROLLED:
                return self.fitted(einsum("dn,dmn->mn", slopes, weights - shift)).T
            # XLA's own sum over a leading axis takes many times as long.
            terms = (p[None] * (w - shift[0]) for p, w in zip(slopes, weights, strict=True))
            return self.fitted(functools.reduce(jnp.add, terms)).T

        return jacobian

    @property
    def _width(self) -> int:
        return self.expectation.successor_count() * self.payoffs.shape[0]

    @property
    def _is_sparse(self) -> bool:
        most = min(_MOST_SUCCESSORS, _MOST_SUCCESSOR_ENTRIES // self.size)
        return self.newton_is_safe and self._width <= most

    @property
    def _product_work(self) -> int:
        return self.expectation.work() + math.prod(self.payoffs.shape)

    @property
    def has_quick_products(self) -> bool:
        # Independent moves are applied one after another, and not as all their pairs.
        wide = self.newton_is_safe and self._width > NARROW
        return wide and self._product_work < self._width * self.size

    def _general_method(self, discount: float) -> General:
        if self.is_dense:
            return DenseLU()
        # With patient agents, quick products seldom finish without sweeps.
        if self.has_quick_products and discount < _PATIENT:
            return KrylovByLaws(self._product_work, discount)
        numbers = self._width * self.size if self._is_sparse else self.expectation.stored_size()
        return Krylov(numbers, discount)

    def with_structure(self, model: Model, directions: int = 0) -> System:
        if not self.newton_is_safe:
            return self
        general = self._general_method(likely_discount(model))
        found = find_structure(self.expectation, general, model, directions)
        return dataclasses.replace(self, structure=found)

    def _sparse(self, slopes: Array) -> tuple[Sparse, Float[Array, "successors choices n"]]:
        index, weights = self.expectation.successors()
        weights = weights.reshape(len(weights), -1, self.size)
        entries = (weights * slopes[None]).reshape(-1, self.size)
        return Sparse(jnp.reshape(index, entries.shape), entries, self.reference), weights

    def sparse_jacobian(self, x: Vector) -> Sparse | None:
        return self._sparse(self.with_slopes(x)[1])[0] if self._is_sparse else None

    def structured_inverse(self, slopes: Array) -> Factors:
        assert self.structure is not None
        jacobian, weights = self._sparse(slopes)
        entries = self.structure.with_renewals(jacobian.entries, weights)
        return Factors.of(self.structure.factorisation, entries, self.size, self.reference)

    def per_equation(self, x: Vector, by_choice: Array) -> Vector:
        return self.fitted((self.with_slopes(x)[1] * self.at_points(by_choice)).sum(axis=0))


class OnSubgrid(Integrated):
    """v = fit(G(u + beta E v)), with payoffs on a subgrid. If it `spreads`, moves start from the
    design and their means are interpolated; otherwise they start from every point."""

    transfer: Transfer = eqx.field(kw_only=True)
    sharpened: Callable[[Array], Array] = eqx.field(kw_only=True)
    spreads: bool = eqx.field(static=True, kw_only=True)

    @property
    def size(self) -> int:
        return math.prod(self.transfer.design)

    def fitted(self, by_point: Array) -> Vector:
        return self.transfer.fitted(self.sharpened(by_point))

    def at_points(self, by_origin: Array) -> Array:
        return self.transfer.spread(by_origin) if self.spreads else by_origin

    @property
    def newton_is_safe(self) -> bool:
        return False

    @property
    def is_dense(self) -> bool:
        entries = self.size * math.prod(self.payoffs.shape)
        return self.size <= _DENSE_SIZE and entries <= _MOST_SUBGRID_ENTRIES


class ExpectedOnDraws(System):
    """V = E G(u + beta V), where moves end on the design points themselves."""

    expectation: Contraction

    @property
    def size(self) -> int:
        return math.prod(self.payoffs.shape)

    @property
    def is_dense(self) -> bool:
        return self.size <= _DENSE_SIZE_UNSTRUCTURED

    def integrated(self, values: Vector) -> Float[Array, " points"]:
        future = self.discount * values.reshape(self.payoffs.shape[0], -1)
        return self.payoffs.finite_value(future)

    def bellman(self, values: Vector) -> Vector:
        return self.expectation(self.projection(self.integrated(values))).ravel()


class Expected(System):
    """V = E G(u + beta V), with V interpolated, and payoffs held, at every next state."""

    interpolation: Contraction
    weights: Float[Array, "unknowns nodes"]

    @property
    def size(self) -> int:
        return len(self.weights)

    def integrated(self, values: Vector) -> Float[Array, " next"]:
        coefficients = self.projection(values.reshape(self.payoffs.shape[0], -1))
        future = jax.vmap(lambda each: self.interpolation(each))(coefficients)
        return self.payoffs.finite_value(self.discount * future)

    def average(self, at_next_states: Float[Array, " next"]) -> Vector:
        return (self.weights * at_next_states.reshape(self.weights.shape)).sum(axis=1)

    def bellman(self, values: Vector) -> Vector:
        return self.average(self.integrated(values))
