"""Successive approximation, Newton-Kantorovich, and the hybrid of the two."""

import abc
import dataclasses
import numbers
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxddc._fixed_point.linear import newton_direction
from jaxddc._fixed_point.maps import Map, Vector
from jaxddc._support.errors import ModelError, require_count
from jaxddc._support.trees import epsilon, select


class Iterate(NamedTuple):
    x: Vector
    residual: Vector
    error: Float[Array, ""]
    best: Float[Array, ""]
    stale: Int[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


class _Search:
    """Steps towards a fixed point, and the one rule for when to stop."""

    def __init__(self, function: Map, tol: float | None, limit: Array) -> None:
        self.function, self.limit = function, limit
        self.tol = max(1e-13, 2 * epsilon()) if tol is None else tol

    def measure(
        self, x: Vector, previous: Iterate | None, gain: float = 1.0, wait: int = 1
    ) -> Iterate:
        """Stops at the tolerance, or at rounding level after `wait` steps without a `gain`."""
        residual, scale = self.function(x) - x, self.function.scale(x)
        sizes = jnp.maximum(jnp.abs(x) + scale, jnp.finfo(x.dtype).tiny)
        # A reduction may drop NaN, so it is made infinite first.
        errors = jnp.minimum(jnp.abs(residual) / sizes, 1.0)
        error = jnp.where(jnp.isfinite(residual), errors, jnp.inf).max()
        largest, zero = jnp.abs(residual).max(), jnp.zeros((), int)
        if previous is None:
            return Iterate(x, residual, error, largest, zero, zero, error <= self.tol)
        stale = jnp.where(largest < gain * previous.best, 0, previous.stale + 1)
        rounding = (stale >= wait) & (largest <= 2 * epsilon() ** 0.75 * sizes.max())
        converged = (error <= self.tol) | (rounding & jnp.isfinite(error))
        best = jnp.minimum(largest, previous.best)
        return Iterate(x, residual, error, best, stale, previous.steps + 1, converged)

    def going(self, state: Iterate) -> Array:
        return ~state.converged & jnp.isfinite(state.error) & (state.steps < self.limit)

    def _repeat(
        self, step: Callable[[Iterate], Iterate], also: Callable[[Iterate], Array], start: Iterate
    ) -> Iterate:
        return jax.lax.while_loop(lambda state: self.going(state) & also(state), step, start)

    def successive(self, start: Iterate, until: Array) -> Iterate:
        def step(state: Iterate) -> Iterate:
            return self.measure(state.x + state.residual, state, wait=100)

        return self._repeat(step, lambda state: state.steps < until, start)

    def newton(self, start: Iterate, patience: Array | int) -> Iterate:
        """Gives up after `patience` steps in a row that come no closer."""
        direction = newton_direction(self.function)

        def step(state: Iterate) -> Iterate:
            # An iterative solve need only keep up with the quadratic convergence around it.
            forcing = jnp.maximum(jnp.minimum(state.error, 1e-3), 0.01 * self.tol / state.error)
            return self.measure(state.x + direction(state.x, state.residual, forcing), state, 0.7)

        return self._repeat(
            step, lambda s: s.stale < patience, start._replace(stale=0 * start.stale)
        )


@dataclasses.dataclass(frozen=True)
class Solver(abc.ABC):
    tol: float | None = None
    max_steps: int = 500_000

    def __post_init__(self) -> None:
        require_count(self.max_steps, "max_steps", 0)
        if self.tol is not None and not (isinstance(self.tol, numbers.Real) and self.tol >= 0):
            raise ModelError(f"tol must be None or a plain number, 0 or more, not {self.tol!r}.")

    @abc.abstractmethod
    def _run(self, search: _Search, start: Iterate) -> Iterate: ...


@dataclasses.dataclass(frozen=True)
class SuccessiveApproximation(Solver):
    """Applies the Bellman operator until nothing changes. Arguments as for `Hybrid`."""

    def _run(self, search: _Search, start: Iterate) -> Iterate:
        return search.successive(start, search.limit)


@dataclasses.dataclass(frozen=True)
class Newton(Solver):
    """Newton-Kantorovich steps with no safeguard. Arguments as for `Hybrid`."""

    max_steps: int = 100

    def _run(self, search: _Search, start: Iterate) -> Iterate:
        return search.newton(start, search.limit)


@dataclasses.dataclass(frozen=True)
class Hybrid(Solver):
    """Newton's method, restarted from ever longer runs of successive approximation if it stalls.

    A failed Newton attempt is thrown away, so this converges wherever successive approximation
    does.

    Args:
        tol: The largest residual to accept, relative to the size of the values net of their
            level. By default 1e-13, or 2.4e-7 in float32. The search also ends once rounding
            allows no better.
        max_steps: The most steps of both kinds together.
    """

    def _run(self, search: _Search, start: Iterate) -> Iterate:
        function = search.function
        if function.newton_is_safe and function.is_dense:
            # Under a hard max, a step may mend only one unknown.
            return search.newton(start, 50 + len(start.x))

        def attempt(carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
            safe, burst = carry
            safe = search.successive(safe, safe.steps + burst)
            bold = search.newton(safe, 30 if function.newton_is_safe else 10)
            last = bold.converged | (bold.steps >= search.limit)
            return select(last, bold, safe._replace(steps=bold.steps)), 4 * burst + 20

        first = start, jnp.zeros((), int)
        return jax.lax.while_loop(lambda carry: search.going(carry[0]), attempt, first)[0]


def search(function: Map, start: Vector, solver: Solver, worthwhile: Bool[Array, ""]) -> Iterate:
    """Runs a solver, unless the search is known not to be worthwhile. Not differentiable."""
    steps = _Search(function, solver.tol, jnp.where(worthwhile, solver.max_steps, 0))
    return solver._run(steps, steps.measure(start, None))
