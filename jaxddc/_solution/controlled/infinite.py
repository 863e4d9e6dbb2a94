"""The fixed point with controls, by the same Newton steps and implicit rule as without them."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxddc._bellman.assembly import locate
from jaxddc._bellman.controls.conduct import Conduct
from jaxddc._bellman.controls.dead_ends import mended
from jaxddc._bellman.controls.planner import Planner
from jaxddc._fixed_point.implicit import Guess, Settled, fixed_point
from jaxddc._fixed_point.krylov import gmres
from jaxddc._fixed_point.maps import Vector
from jaxddc._fixed_point.solvers import Hybrid, Iterate, Solver
from jaxddc._model.calls import worst
from jaxddc._solution.controlled.finite import Stage, on_design
from jaxddc._solution.tables import Outcome, Tables, model_status
from jaxddc._support import programs
from jaxddc._support.chunks import map_rows
from jaxddc._support.direct.base import Inverse
from jaxddc._support.errors import Status, code_unless
from jaxddc._support.peaks.surface import Peak
from jaxddc._support.trees import Record, epsilon

_DENSE_SIZE = 256
# Each step is a whole search, so the usual limit would be days.
_MOST_STEPS = 2000
_ROUGH_STEPS = 100


class _Closure(Record):
    """A function as a pytree, whose leaves are the arrays that it closes over."""

    program: programs.Program = eqx.field(static=True)
    constants: list[Array]

    @classmethod
    def of(cls, function: Callable[..., PyTree], *examples: PyTree) -> "_Closure":
        program = programs.hoisted(programs.trace(function, *examples))
        constants = list(program.constants.values())
        return cls(program.with_constants([None] * len(constants)), constants)

    def __call__(self, *args: PyTree) -> PyTree:
        return self.program.with_constants(self.constants)(*args)


class Operator(Record):
    """A map of values that are net of their level, as in `System`."""

    apply: _Closure
    reference: Int[Array, ""]
    size: int = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[[Vector], Vector], reference: Array, size: int) -> "Operator":
        return cls(_Closure.of(function, jnp.zeros(size)), reference, size)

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

    def scale(self, x: Vector) -> Float[Array, ""]:
        return jnp.abs(x[self.reference]) + jnp.median(jnp.abs(x))

    def with_slopes(self, x: Vector) -> tuple[Vector, PyTree]:
        return self(x), x

    def _linear(self, slopes: PyTree) -> Callable[[Vector], Vector]:
        return jax.linearize(self.__call__, slopes)[1]

    def dense_jacobian(self) -> Callable[[Array], Array]:
        return lambda slopes: map_rows(self._linear(slopes), jnp.eye(self.size)).T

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


class _Searching(_Bellman):
    search: _Closure

    def __call__(self, x: Vector) -> Vector:
        return self.with_slopes(x)[0]

    def with_slopes(self, x: Vector) -> tuple[Vector, PyTree]:
        peaks = self.search(self.relative(x))
        return self.apply(self.relative(x), peaks), (x, peaks)


class _Following(_Bellman):
    """Derivatives are all taken at the fixed point, so its peaks need only be followed."""

    follow: _Closure
    peaks: Peak

    def __call__(self, x: Vector) -> Vector:
        return self.follow(self.relative(x))

    def with_slopes(self, x: Vector) -> tuple[Vector, PyTree]:
        return self.apply(self.relative(x), self.peaks), (x, self.peaks)


class Settlement(NamedTuple):
    """`x` and `stage.ahead` have derivatives; the rest of the `stage` is for reports."""

    found: Iterate
    x: Vector
    reference: Int[Array, ""]
    level: Float[Array, ""]
    stage: Stage


def settle(planner: Planner, solver: Solver, guess: Guess | None) -> Settlement:
    problem, own = planner.problem, on_design(planner, None)
    space, zeros = problem.space, jnp.zeros(problem.space.count)
    utility = jax.lax.stop_gradient(own.survey(problem.scheme.search).utility)
    utility = jnp.where(utility < jnp.inf, utility, 0).reshape(*own.shape[:2], -1).max(axis=(0, 2))
    dead, reference = mended(space, utility).dead, utility.argmax()

    def bellman(values: Vector, peaks: Peak, frozen: bool = True) -> Vector:
        ahead = own.prepare(values, dead, None)
        return mended(space, own.decisions(ahead, peaks, frozen).value()).values

    searcher = _Closure.of(lambda v: own.peaks(own.prepare(v, dead, None)), zeros)
    keeper = _Closure.of(bellman, zeros, jax.eval_shape(searcher, zeros))
    searching = jax.lax.stop_gradient(_Searching(keeper, reference, space.count, searcher))
    start = Guess(zeros) if guess is None else guess
    start = start._replace(x=jax.lax.stop_gradient(jnp.where(jnp.isfinite(start.x), start.x, 0)))
    found = fixed_point(searching, start._replace(slack=None), solver, problem.status == 0)

    peaks = searching.search(searching.relative(found.x))
    follower = _Closure.of(lambda values: bellman(values, peaks, frozen=False), zeros)
    settled = _Following(searching.apply, reference, space.count, follower, peaks)
    x = fixed_point(settled, Settled(found.x), solver, found.converged).x
    ahead = own.prepare(settled.relative(x), dead, None)
    decided = jax.lax.stop_gradient(own.decisions(ahead, peaks, frozen=True))
    stage = Stage(own, ahead, decided, mended(space, decided.value()))
    return Settlement(found, x, reference, x[reference] / (1 - problem.discount), stage)


def roughly_settled(step: Callable[[Vector], Vector], start: Vector) -> Vector:
    """For reports, which need two digits: a linear solve would take far longer to compile."""
    program = programs.hoisted(programs.trace(step, start).without_slopes())

    def once(carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        x = program(carry[0])
        return x, jnp.abs(x - carry[0]).sum() > 1e-3 * jnp.abs(x).sum(), carry[2] + 1

    first = jax.lax.stop_gradient(start), jnp.abs(start).max() > 1e-6, jnp.zeros((), int)
    return jax.lax.while_loop(lambda carry: carry[1] & (carry[2] < _ROUGH_STEPS), once, first)[0]


def _leaving_share(planner: Planner, settled: Settlement) -> Float[Array, ""]:
    """The discounted share of periods with a move beyond the bounds, over the states' bounds."""
    (own, _, decided, now), discount = settled.stage, planner.problem.discount
    conduct = Conduct.of(own, decided)
    flow = conduct.leaving(own, decided.peaks)
    share = roughly_settled(
        lambda later: (1 - discount) * flow + discount * conduct.onward(planner.summed, later), flow
    )
    return jnp.clip(share.mean(where=now.alive), 0, 1)


def solve_infinite_with_controls(planner: Planner, solver: Solver, guess: Guess | None) -> Outcome:
    if isinstance(solver, Hybrid) and solver.max_steps == Hybrid().max_steps:
        solver = dataclasses.replace(solver, max_steps=_MOST_STEPS)
    found, x, reference, level, stage = settled = settle(planner, solver, guess)
    space, relative = planner.problem.space, x - x[reference]
    living = code_unless(~stage.now.dead.all(), Status.NO_OPEN_CHOICE).reshape(1, 1)
    faults, coefficients = (
        stage.faults() | {"every state": living},
        space.projection()(relative + level),
    )
    finite = jnp.isfinite(found.error) & jnp.isfinite(coefficients).all()
    status = worst(
        model_status(planner.problem, (codes.max() for codes in faults.values())),
        code_unless(found.converged, Status.MAX_STEPS),
        code_unless(finite, Status.DIVERGED),
    )
    ending = found.steps, jnp.abs(found.residual).max(), status
    tables = Tables(relative, None, None, level, coefficients, *ending, ahead=stage.ahead)
    leaving = jnp.zeros(()) if space.finite else _leaving_share(planner, settled)
    return Outcome(tables, locate(faults), leaving, x)
