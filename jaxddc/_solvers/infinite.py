"""Solving an infinite-horizon problem: its system's fixed point."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxddc._bellman.assembly import Built, build_integrated, build_system, locate
from jaxddc._bellman.problem import Problem
from jaxddc._bellman.systems import ExpectedOnDraws, Integrated
from jaxddc._errors import Status, code_unless
from jaxddc._model.calls import worst
from jaxddc._numerics.fixed_point.implicit import Guess, fixed_point
from jaxddc._numerics.fixed_point.linear import newton_direction
from jaxddc._numerics.fixed_point.solvers import Iterate, Solver
from jaxddc._solvers.tables import Outcome, Tables, model_status


def _leaving_share(built: Built, x: Array) -> Float[Array, ""]:
    """The discounted share of periods with a move beyond the bounds, over all design points."""
    system = built.system
    flow = system.per_equation(x, jnp.where(built.undefined, 0, built.leaving))
    total = newton_direction(system)(x, system.with_slopes(x)[1], flow, jnp.asarray(1e-3))
    gain = system.gain(total)
    return jnp.clip(gain + (1 - system.discount) * (total - gain).mean(), 0, 1)


def ending(found: Iterate, coefficients: Array, status: Array) -> tuple[Array, Array, Array]:
    """The steps, the residual and the status of a solve, given the model's own `status`."""
    finite = jnp.isfinite(found.error) & jnp.isfinite(coefficients).all()
    own = code_unless(found.converged, Status.MAX_STEPS), code_unless(finite, Status.DIVERGED)
    return found.steps, jnp.abs(found.residual).max(), worst(status, *own)


def solve_infinite(
    problem: Problem, solver: Solver, guess: Guess | None, policy: Array | None = None
) -> Outcome:
    """`guess` holds values at the design points. With a `policy`, evaluates it instead."""
    built = build_system(problem) if policy is None else build_integrated(problem)
    directions = 0 if guess is None else guess.directions
    built = built._replace(system=built.system.with_structure(problem.model, directions))
    system, discount = built.system, problem.discount
    if policy is not None:
        assert isinstance(system, Integrated)
        system = dataclasses.replace(system, policy=policy)
    faults = locate(built.faults)
    status = model_status(problem, built.faults.values())

    start = Guess(jnp.zeros(system.size))
    if guess is not None:
        given = jnp.tile(guess.x.ravel(), system.size // guess.x.size)
        start = guess._replace(x=jnp.where(jnp.isfinite(given), given, 0))
    found = fixed_point(system, start, solver, status == 0)
    gain = system.gain(found.x)
    relative, level = found.x - gain, gain / (1 - discount)

    values = continuation = None
    if isinstance(system, Integrated):
        values, coefficients = relative, system.projection(relative + level)
        # On discrete states, keeping V as well turns every later query into a lookup.
        if problem.space.finite or problem.spreads:
            continuation = system.by_origin(relative)
        if continuation is not None and problem.spreads:
            coefficients = jnp.moveaxis(system.projection(continuation + level), 0, -1)
    else:
        by_choice = relative.reshape(problem.choices, -1)
        coefficients = jnp.moveaxis(system.projection(by_choice + level), 0, -1)
        if isinstance(system, ExpectedOnDraws):
            values = system.integrated(relative) - gain
        else:
            continuation = by_choice

    tables = Tables(
        values,
        continuation,
        None if continuation is None else built.undefined,
        level,
        coefficients,
        *ending(found, coefficients, status),
    )
    if problem.space.finite:
        payoffs = system.payoffs if isinstance(system, Integrated) else None
        return Outcome(tables, faults, jnp.zeros(()), found.x, payoffs)
    return Outcome(
        tables, faults, _leaving_share(*jax.lax.stop_gradient((built, found.x))), found.x
    )
