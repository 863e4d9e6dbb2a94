"""The fixed point with controls, by the same Newton steps and implicit rule as without them."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxddc._bellman.assembly import locate
from jaxddc._bellman.controls.dead_ends import mended
from jaxddc._bellman.controls.planner import Planner
from jaxddc._fixed_point.implicit import Guess, Settled, fixed_point
from jaxddc._fixed_point.krylov import gmres
from jaxddc._fixed_point.linear import solve_linearised
from jaxddc._fixed_point.maps import Vector
from jaxddc._fixed_point.solvers import Hybrid, Solver
from jaxddc._model.calls import worst
from jaxddc._solution.controlled.finite import holes, on_design
from jaxddc._solution.tables import Outcome, Tables, model_status
from jaxddc._support.chunks import map_rows
from jaxddc._support.direct.base import Inverse
from jaxddc._support.errors import Status, code_unless
from jaxddc._support.peaks.surface import Peak
from jaxddc._support.trees import Record, epsilon

_DENSE_SIZE = 256
# Each step is a whole search, so the usual limit would be days.
_MOST_STEPS = 2000


class Operator(Record):
    """A map of values that are net of their level, as in `System`. Its functions are pytrees."""

    apply: Callable[[Vector], Vector]
    reference: Int[Array, ""]
    size: int = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[[Vector], Vector], reference: Array, size: int) -> "Operator":
        return cls(eqx.filter_closure_convert(function, jnp.zeros(size)), reference, size)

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

    def with_slopes(self, x: Vector) -> tuple[Vector, Array]:
        return self(x), x

    def _linear(self, slopes: Array) -> Callable[[Vector], Vector]:
        return jax.linearize(self.__call__, slopes)[1]

    def dense_jacobian(self) -> Callable[[Array], Array]:
        return lambda slopes: map_rows(self._linear(slopes), jnp.eye(self.size)).T

    def sparse_jacobian(self, x: Vector) -> None:
        return None

    def structured_inverse(self, slopes: Array) -> Inverse:
        forward = self._linear(slopes)

        def inverse(right: Vector, transposed: bool) -> Vector:
            def apply(v: Vector) -> Vector:
                return v - (jax.linear_transpose(forward, v)(v)[0] if transposed else forward(v))

            return gmres(apply, right, epsilon() ** 0.55, None)[0]

        return inverse


class _Searching(Operator):
    """By the envelope theorem, its Jacobian is that of keeping to the controls that it found."""

    search: Callable[[Vector], Peak]

    def __call__(self, x: Vector) -> Vector:
        return self.with_slopes(x)[0]

    def with_slopes(self, x: Vector) -> tuple[Vector, tuple[Vector, Peak]]:  # type: ignore[override]
        peaks = self.search(self.relative(x))
        return self.apply(self.relative(x), peaks), (x, peaks)  # type: ignore[call-arg]

    def _linear(self, slopes: tuple[Vector, Peak]) -> Callable[[Vector], Vector]:  # type: ignore[override]
        x, peaks = slopes
        return jax.linearize(lambda x: self.apply(self.relative(x), peaks), x)[1]  # type: ignore[call-arg]


def solve_infinite_with_controls(planner: Planner, solver: Solver, guess: Guess | None) -> Outcome:
    problem, own = planner.problem, on_design(planner, None)
    space, discount, zeros = problem.space, problem.discount, jnp.zeros(problem.space.count)
    utility = jax.lax.stop_gradient(own.survey(problem.scheme.search).utility)
    utility = jnp.where(jnp.isnan(utility), 0, utility).reshape(*own.shape[:2], -1).max(axis=(0, 2))
    dead, reference = mended(space, utility).dead, utility.argmax()

    def bellman(values: Vector, peaks: Peak, frozen: bool = True) -> Vector:
        ahead = own.prepare(values, dead, None)
        return mended(space, own.decisions(ahead, peaks, frozen).value()).values

    def search(values: Vector) -> Peak:
        return own.peaks(own.prepare(values, dead, None))

    start = (
        Guess(zeros)
        if guess is None
        else guess._replace(x=jnp.nan_to_num(guess.x, posinf=0, neginf=0))
    )
    searcher = eqx.filter_closure_convert(search, zeros)
    keeper = eqx.filter_closure_convert(bellman, zeros, jax.eval_shape(searcher, zeros))
    searching = jax.lax.stop_gradient(_Searching(keeper, reference, space.count, searcher))
    if isinstance(solver, Hybrid) and solver.max_steps == Hybrid().max_steps:
        solver = dataclasses.replace(solver, max_steps=_MOST_STEPS)
    found = fixed_point(searching, jax.lax.stop_gradient(start), solver, problem.status == 0)

    # Derivatives are all taken at the fixed point, so its peaks are found once, and then followed.
    peaks = searching.search(searching.relative(found.x))
    settled = Operator.of(lambda values: bellman(values, peaks, False), reference, space.count)
    x = fixed_point(settled, Settled(found.x), solver, found.converged).x
    relative, level = settled.relative(x), x[reference] / (1 - discount)
    ahead = own.prepare(relative, dead, None)
    decided = jax.lax.stop_gradient(own.decisions(ahead, peaks, frozen=True))
    living = code_unless(~dead.all(), Status.NO_OPEN_CHOICE).reshape(1, 1)
    faults = decided.faults() | holes(mended(space, decided.value())) | {"every state": living}
    coefficients = space.projection()(relative + level)
    finite = jnp.isfinite(found.error) & jnp.isfinite(coefficients).all()
    status = worst(
        model_status(problem, (codes.max() for codes in faults.values())),
        code_unless(found.converged, Status.MAX_STEPS),
        code_unless(finite, Status.DIVERGED),
    )
    residual = jnp.abs(found.residual).max()
    tables = Tables(
        relative, None, None, level, coefficients, found.steps, residual, status, ahead=ahead
    )
    if space.finite:
        return Outcome(tables, locate(faults), jnp.zeros(()), x)
    chain = Operator.of(
        lambda v: discount * own.onward(decided, decided.chances(), v), reference, space.count
    )
    total = solve_linearised(*jax.lax.stop_gradient((chain, zeros, own.leaving(decided))))
    leaving = total[reference] + (1 - discount) * chain.relative(total).mean()
    return Outcome(tables, locate(faults), jax.lax.stop_gradient(jnp.clip(leaving, 0, 1)), x)
