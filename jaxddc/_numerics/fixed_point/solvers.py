"""Successive approximation, Newton-Kantorovich, and the hybrid of the two."""

import abc
import dataclasses
import numbers
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxddc._errors import ModelError, require_count
from jaxddc._jax.trees import Record, epsilon, select
from jaxddc._numerics import loops
from jaxddc._numerics.fixed_point.linear import is_factorised, newton_direction
from jaxddc._numerics.fixed_point.maps import Map, Vector
from jaxddc._numerics.fixed_point.reuse import LastFactors


class Iterate(NamedTuple):
    x: Vector
    residual: Vector
    error: Float[Array, ""]
    best: Float[Array, ""]
    stale: Int[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


class _Schedule(Record):
    """Which kind of step comes next. It is carried along with the iterate."""

    # Whether any step can be Newton's, and so needs compiling.
    uses_newton: ClassVar[bool] = True

    @abc.abstractmethod
    def wants_newton(self, state: Iterate) -> Array: ...

    def review(self, state: Iterate, limit: Array) -> tuple[Iterate, "_Schedule"]:
        """Where to go on from, after a step has led to `state`; by Newton only from that itself."""
        return state, self

    def gives_up(self, state: Iterate) -> Array | bool:
        return False


class _Successive(_Schedule):
    uses_newton: ClassVar[bool] = False

    def wants_newton(self, state: Iterate) -> Array:
        return jnp.zeros((), bool)


class _Newton(_Schedule):
    """Gives up after `patience` steps in a row that come no closer."""

    patience: int = eqx.field(static=True)

    def wants_newton(self, state: Iterate) -> Array:
        return state.steps >= 0

    def gives_up(self, state: Iterate) -> Array:
        return state.stale >= self.patience


class _Restarts(_Schedule):
    """Newton's steps from the `safe` iterate, which successive ones move on `until` a step."""

    patience: int = eqx.field(static=True)
    safe: Iterate
    until: Int[Array, ""]
    burst: Int[Array, ""]

    def wants_newton(self, state: Iterate) -> Array:
        return state.steps >= self.until

    def review(self, state: Iterate, limit: Array) -> tuple[Iterate, "_Schedule"]:
        bold = state.steps > self.until
        lost = (state.stale >= self.patience) | ~jnp.isfinite(state.error)
        failed = bold & lost & ~state.converged & (state.steps < limit)
        safe = select(bold, self.safe, state)._replace(steps=state.steps)
        state = state._replace(stale=jnp.where(state.steps == self.until, 0, state.stale))
        until, burst = select(
            failed, (state.steps + self.burst, 4 * self.burst + 20), (self.until, self.burst)
        )
        return select(failed, safe, state), _Restarts(self.patience, safe, until, burst)


def _measure(
    x: Vector, residual: Vector, scale: Array, previous: Iterate, newton: Array, tol: float
) -> Iterate:
    """Stops at the tolerance, or at rounding level once steps of this kind no longer gain."""
    gain, wait = jnp.where(newton, 0.7, 1.0), jnp.where(newton, 1, 100)
    sizes = jnp.maximum(jnp.abs(x) + scale, jnp.finfo(x.dtype).tiny)
    # A reduction may drop NaN, so it is made infinite first.
    errors = jnp.where(jnp.isfinite(residual), jnp.minimum(jnp.abs(residual) / sizes, 1.0), jnp.inf)
    error, largest, size = loops.largest(errors, jnp.abs(residual), sizes)
    stale = jnp.where(largest < gain * previous.best, 0, previous.stale + 1)
    rounding = (stale >= wait) & (largest <= 2 * epsilon() ** 0.75 * size)
    converged = (error <= tol) | (rounding & jnp.isfinite(error))
    best = jnp.minimum(largest, previous.best)
    return Iterate(x, residual, error, best, stale, previous.steps + 1, converged)


@dataclasses.dataclass(frozen=True)
class Solver(abc.ABC):
    tol: float | None = None
    max_steps: int = 500_000

    def __post_init__(self) -> None:
        require_count(self.max_steps, "max_steps", 0)
        if self.tol is not None and not (isinstance(self.tol, numbers.Real) and self.tol >= 0):
            raise ModelError(f"tol must be None or a plain number, 0 or more, not {self.tol!r}.")

    @abc.abstractmethod
    def _schedule(self, function: Map, start: Iterate) -> _Schedule: ...


@dataclasses.dataclass(frozen=True)
class SuccessiveApproximation(Solver):
    """Applies the Bellman operator until nothing changes. Arguments as for `Hybrid`."""

    def _schedule(self, function: Map, start: Iterate) -> _Schedule:
        return _Successive()


@dataclasses.dataclass(frozen=True)
class Newton(Solver):
    """Newton-Kantorovich steps with no safeguard. Arguments as for `Hybrid`."""

    max_steps: int = 100

    def _schedule(self, function: Map, start: Iterate) -> _Schedule:
        return _Newton(self.max_steps + 1)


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

    def _schedule(self, function: Map, start: Iterate) -> _Schedule:
        if function.newton_is_safe and is_factorised(function):
            # Under a hard max, a step may mend only one unknown.
            return _Newton(50 + len(start.x))
        zero = jnp.zeros((), int)
        return _Restarts(30 if function.newton_is_safe else 10, start, zero, zero + 20)


_Turn = tuple[Iterate, _Schedule, Vector, LastFactors | None]


def search(
    function: Map, start: Vector, solver: Solver, worthwhile: Bool[Array, ""], keeps_factors: bool
) -> tuple[Iterate, LastFactors | None]:
    """Runs a solver, unless the search is known not to be worthwhile. Not differentiable.

    It is one loop, so that the map is compiled once: each turn measures a point and finds the next.
    """
    tol = max(1e-13, 2 * epsilon()) if solver.tol is None else solver.tol
    limit, scalars = jnp.where(worthwhile, solver.max_steps, 0), (1.0, np.inf, 0, -1, False)
    before: Any = Iterate(start, jnp.zeros_like(start), *scalars)  # type: ignore[arg-type]
    first = solver._schedule(function, before)
    direction = newton_direction(function) if first.uses_newton else None
    keeps_factors &= first.uses_newton and function.has_factors

    def going(state: Iterate, schedule: _Schedule) -> Array:
        ended = state.converged | ~jnp.isfinite(state.error) | schedule.gives_up(state)
        return ~ended & (state.steps < limit)

    def step(carry: _Turn) -> _Turn:
        last, schedule, x, kept = carry
        image, slopes = function.with_slopes(x)
        found = _measure(x, image - x, function.scale(x), last, schedule.wants_newton(last), tol)
        state, following = schedule.review(found, limit)
        move = state.residual
        if direction is not None:
            # An iterative solve need only keep up with the quadratic convergence around it.
            forcing = jnp.maximum(jnp.minimum(state.error, 1e-3), 0.01 * tol / state.error)
            # Under vmap, rows that have ended come here too.
            wanted = following.wants_newton(state) & going(state, following) & going(last, schedule)

            def newton(given: tuple[Vector, LastFactors | None]) -> tuple:
                if not keeps_factors:
                    return direction(x, slopes, given[0], forcing), None
                factors = LastFactors.at(function, slopes)
                return factors.inverse(given[0], False), factors

            move, kept = loops.only_if(wanted, newton, (move, kept))
        return state, following, state.x + move, kept

    kept = LastFactors.none_yet(function, start) if keeps_factors else None
    end = loops.while_loop(lambda carry: going(*carry[:2]), step, (before, first, start, kept))
    return end[0], end[3]
