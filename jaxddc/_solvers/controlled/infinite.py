"""The fixed point with controls, by the same Newton steps and implicit rule as without them."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxddc._bellman.assembly import all_dead, locate
from jaxddc._bellman.controls.conduct import Conduct
from jaxddc._bellman.controls.dead_ends import mended
from jaxddc._bellman.controls.planner import Planner
from jaxddc._numerics.fixed_point.implicit import Guess, Settled, fixed_point
from jaxddc._numerics.fixed_point.maps import Vector
from jaxddc._numerics.fixed_point.solvers import Hybrid, Iterate, Solver
from jaxddc._numerics.maximise.surface import Peak
from jaxddc._solvers.controlled.finite import Stage, on_design
from jaxddc._solvers.controlled.operators import Closure, Following, Searching, roughly_settled
from jaxddc._solvers.infinite import ending
from jaxddc._solvers.tables import Outcome, Tables, model_status

# Each step is a whole search, so the usual limit would be days.
_MOST_STEPS = 2000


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

    searcher = Closure.of(lambda v: own.peaks(own.prepare(v, dead, None)), zeros)
    keeper = Closure.of(bellman, zeros, jax.eval_shape(searcher, zeros))
    searching = jax.lax.stop_gradient(Searching(keeper, reference, space.count, searcher))
    start = Guess(zeros) if guess is None else guess
    start = start._replace(x=jax.lax.stop_gradient(jnp.where(jnp.isfinite(start.x), start.x, 0)))
    found = fixed_point(searching, start._replace(slack=None), solver, problem.status == 0)

    peaks = searching.search(searching.relative(found.x))
    follower = Closure.of(lambda values: bellman(values, peaks, frozen=False), zeros)
    settled = Following(searching.apply, reference, space.count, follower, peaks)
    x = fixed_point(settled, Settled(found.x), solver, found.converged).x
    ahead = own.prepare(settled.relative(x), dead, None)
    decided = jax.lax.stop_gradient(own.decisions(ahead, peaks, frozen=True))
    stage = Stage(own, ahead, decided, mended(space, decided.value()))
    return Settlement(found, x, reference, x[reference] / (1 - problem.discount), stage)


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
    faults = stage.faults() | all_dead(~stage.now.dead)
    coefficients = space.projection()(relative + level)
    status = model_status(planner.problem, (codes.max() for codes in faults.values()))
    ended = ending(found, coefficients, status)
    tables = Tables(relative, None, None, level, coefficients, *ended, ahead=stage.ahead)
    leaving = jnp.zeros(()) if space.finite else _leaving_share(planner, settled)
    return Outcome(tables, locate(faults), leaving, x)
