"""Successive approximation, Newton-Kantorovich, and the hybrid of the two.

A successive step goes from x to f(x), and Newton's to x + (I - f'(x))^-1 (f(x) - x). All three
solvers are one loop, and differ only in the schedule that says which kind of step comes next.
"""

import abc
import dataclasses
import numbers
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxddc._errors import ModelError, require_count
from jaxddc._jax.trees import Record, epsilon, select
from jaxddc._numerics import loops
from jaxddc._numerics.fixed_point.linear import LinearSolver
from jaxddc._numerics.fixed_point.maps import Map, Vector


class Guess(NamedTuple):
    """Where a search starts.

    With `slack`, the derivative of `x` is a guess of the fixed point's, whose error need only
    shrink by that factor. Along a sequence of solves that converges, each started from the last,
    the derivatives then converge to the exact ones. Only first derivatives in forward mode exist.
    They will be taken in so many `directions`.

    A search also ends once its error is down to the share `enough` of the start's.
    """

    x: Any
    slack: Float[Array, ""] | None = None
    directions: int = 0
    enough: float | None = None


class Progress(NamedTuple):
    """A point of a search, and how close it is.

    Attributes:
        x: The point.
        residual: f(x) - x.
        error: The largest residual, relative to the size of its entry.
        best: The smallest of the largest residuals so far.
        stale: The steps since that last improved.
        steps: The steps so far.
        converged: Whether the point is accepted.
    """

    x: Vector
    residual: Vector
    error: Float[Array, ""]
    best: Float[Array, ""]
    stale: Int[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


class _Schedule(Record):
    """A rule for which kind of step comes next. Its state is carried with the iterate."""

    # Whether any step can be Newton's, and so needs compiling.
    uses_newton: ClassVar[bool] = True

    @abc.abstractmethod
    def wants_newton(self, state: Progress) -> Array:
        """Returns whether the step from this point is Newton's."""

    def review(self, state: Progress, limit: Array) -> tuple[Progress, "_Schedule"]:
        """Returns the point to go on from after a step has led to `state`, and the new schedule.

        If that is an earlier point, the next step must not be Newton's, since the slopes at hand
        are those of `state`.
        """
        return state, self

    def gives_up(self, state: Progress) -> Array | bool:
        """Returns whether the search should end without an answer."""
        return False


class _Successive(_Schedule):
    """Every step is one of successive approximation."""

    uses_newton: ClassVar[bool] = False

    def wants_newton(self, state: Progress) -> Array:
        return jnp.zeros((), bool)


class _AlwaysNewton(_Schedule):
    """Every step is Newton's. It gives up after `patience` in a row that come no closer."""

    patience: int = eqx.field(static=True)

    def wants_newton(self, state: Progress) -> Array:
        return state.steps >= 0

    def gives_up(self, state: Progress) -> Array:
        return state.stale >= self.patience


class _Restarts(_Schedule):
    """Newton's steps, with a return to successive approximation whenever they fail.

    Attributes:
        patience: The steps without progress after which an attempt by Newton has failed.
        safe: The last point that successive approximation reached, to which a failure returns.
        until: The step at which Newton's method takes over again.
        burst: The number of successive steps after the next failure. It grows each time.
    """

    patience: int = eqx.field(static=True)
    safe: Progress
    until: Int[Array, ""]
    burst: Int[Array, ""]

    def wants_newton(self, state: Progress) -> Array:
        return state.steps >= self.until

    def review(self, state: Progress, limit: Array) -> tuple[Progress, "_Schedule"]:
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
    x: Vector, residual: Vector, scale: Array, previous: Progress, newton: Array, tol: Array | float
) -> Progress:
    """Returns the progress at a new point, which `newton` says how the search reached.

    The point is accepted if its error is within the tolerance. It is also accepted if the residual
    is as small as rounding allows and steps of this kind have stopped gaining.
    """
    gain, wait = jnp.where(newton, 0.7, 1.0), jnp.where(newton, 1, 100)
    sizes = jnp.maximum(jnp.abs(x) + scale, jnp.finfo(x.dtype).tiny)
    # A reduction may drop NaN, so it is made infinite first.
    errors = jnp.where(jnp.isfinite(residual), jnp.minimum(jnp.abs(residual) / sizes, 1.0), jnp.inf)
    error, largest, size = loops.largest(errors, jnp.abs(residual), sizes)
    stale = jnp.where(largest < gain * previous.best, 0, previous.stale + 1)
    rounding = (stale >= wait) & (largest <= 2 * epsilon() ** 0.75 * size)
    converged = (error <= tol) | (rounding & jnp.isfinite(error))
    best = jnp.minimum(largest, previous.best)
    return Progress(x, residual, error, best, stale, previous.steps + 1, converged)


@dataclasses.dataclass(frozen=True)
class Solver(abc.ABC):
    """A way to search for a fixed point."""

    tol: float | None = None
    max_steps: int = 500_000

    def __post_init__(self) -> None:
        require_count(self.max_steps, "max_steps", 0)
        if self.tol is not None and not (isinstance(self.tol, numbers.Real) and self.tol >= 0):
            raise ModelError(f"tol must be None or a plain number, 0 or more, not {self.tol!r}.")

    @abc.abstractmethod
    def _schedule(self, function: Map, linear: LinearSolver, start: Progress) -> _Schedule:
        """Returns this solver's rule for the kind of each step."""


@dataclasses.dataclass(frozen=True)
class SuccessiveApproximation(Solver):
    """Applies the Bellman operator until nothing changes. Arguments as for `Hybrid`."""

    def _schedule(self, function: Map, linear: LinearSolver, start: Progress) -> _Schedule:
        return _Successive()


@dataclasses.dataclass(frozen=True)
class Newton(Solver):
    """Newton-Kantorovich steps with no safeguard. Arguments as for `Hybrid`."""

    max_steps: int = 100

    def _schedule(self, function: Map, linear: LinearSolver, start: Progress) -> _Schedule:
        return _AlwaysNewton(self.max_steps + 1)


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

    def _schedule(self, function: Map, linear: LinearSolver, start: Progress) -> _Schedule:
        if function.is_monotone and linear.has_exact_steps:
            # Newton's method is then policy iteration, which needs no safeguard. Under a hard max a
            # step may correct the choice at only one state, so it is given many steps.
            return _AlwaysNewton(50 + len(start.x))
        zero = jnp.zeros((), int)
        return _Restarts(30 if function.is_monotone else 10, start, zero, zero + 20)


def search(
    function: Map, linear: LinearSolver, start: Guess, solver: Solver, worthwhile: ArrayLike
) -> Progress:
    """Runs a solver, unless the search is known not to be worthwhile. Not differentiable.

    It is one loop, so that the map is compiled once: each turn measures a point and finds the next.
    """
    function, origin = jax.lax.stop_gradient((function, start.x))
    wanted = max(1e-13, 2 * epsilon()) if solver.tol is None else solver.tol
    limit, scalars = jnp.where(worthwhile, solver.max_steps, 0), (1.0, np.inf, 0, -1, False)
    before: Any = Progress(origin, jnp.zeros_like(origin), *scalars)  # type: ignore[arg-type]
    first = solver._schedule(function, linear, before)
    newton = linear.stepper(function) if first.uses_newton else None

    def going(state: Progress, schedule: _Schedule) -> Array:
        ended = state.converged | ~jnp.isfinite(state.error) | schedule.gives_up(state)
        return ~ended & (state.steps < limit)

    def step(carry: tuple[Progress, _Schedule, Vector, Array | None]) -> tuple:
        last, schedule, x, goal = carry
        image, slopes = function.with_slopes(x)
        tol = wanted if goal is None else jnp.maximum(wanted, goal)
        found = _measure(x, image - x, function.scale(x), last, schedule.wants_newton(last), tol)
        if goal is not None:
            goal = jnp.where(found.steps == 0, (start.enough or 0) * found.error, goal)
            tol = jnp.maximum(wanted, goal)
        state, following = schedule.review(found, limit)
        move = state.residual
        if newton is not None:
            # An iterative solve need only keep up with the quadratic convergence around it.
            forcing = jnp.maximum(jnp.minimum(state.error, 1e-3), 0.01 * tol / state.error)
            # Under `vmap` this also runs for rows that have ended, which need no linear solve.
            bold = following.wants_newton(state) & going(state, following) & going(last, schedule)
            move = loops.only_if(bold, lambda right: newton(x, slopes, right, forcing), move)
        return state, following, state.x + move, goal

    goal = None if start.enough is None else jnp.zeros(())
    return loops.while_loop(lambda carry: going(*carry[:2]), step, (before, first, origin, goal))[0]
