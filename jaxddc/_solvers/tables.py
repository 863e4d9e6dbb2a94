"""The numbers that a solve produces, and how a failure is stamped on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from jaxddc._bellman.decisions import Decisions
from jaxddc._bellman.faults import Fault
from jaxddc._bellman.period import Future
from jaxddc._bellman.problem import Problem
from jaxddc._errors import Status
from jaxddc._jax.trees import is_float_array


class Tables(NamedTuple):
    """What a solution keeps: its `future`, which is net of `level`, and how the solve went.

    Where the discount varies, `discount` is a constant one that looks at least as far ahead.
    `stamp` fills in the last two. `taint` is zero, or NaN in value and slope after a failure.
    """

    future: Future
    level: Float[Array, ""]
    discount: Float[Array, ""] | None
    coefficients: Array
    steps: Int[Array, ""]
    residual: Float[Array, ""]
    status: Int[Array, ""]
    converged: Any = None
    taint: Any = None


class Outcome(NamedTuple):
    """Tables not yet stamped, with findings that cost nothing unless a caller reads them.

    Attributes:
        tables: What the solution keeps.
        faults: The place of each kind of fault.
        leaving: Gives the discounted share of periods in which a bound stops a move.
        unknowns: With no horizon, the fixed point as the solver holds it.
        decisions: Those at every state, if the states are finitely many and were all held at once.
    """

    tables: Tables
    faults: dict[str, Fault]
    leaving: Callable[[], Float[Array, ""]]
    unknowns: Float[Array, " unknowns"] | None = None
    decisions: Decisions | None = None


def bounding_discount(problem: Problem, tables: Tables) -> Float[Array, ""]:
    """Returns the constant discount factor by which errors may be bounded."""
    found = tables.discount if problem.constant_discount is None else problem.constant_discount
    assert found is not None
    return found


def annuity(problem: Problem, tables: Tables, persistence: Array | float = 1.0) -> Array:
    """Returns a bound on the present value of a flow of 1 that decays by this factor a period."""
    ratio, horizon = bounding_discount(problem, tables) * persistence, problem.model.horizon
    return 1 / (1 - ratio) if horizon is None else (ratio ** jnp.arange(horizon, dtype=float)).sum()


@jax.custom_jvp
def taint(value_ok: Array, slope_ok: Array, *sources: Array) -> Float[Array, ""]:
    """Returns zero or NaN, to be added to results so that a failure shows in them.

    The value is NaN unless `value_ok`. Its derivatives of every order, in every source, are NaN
    unless `slope_ok`, and zero otherwise.
    """
    return jnp.where(value_ok, jnp.zeros(()), jnp.nan)


def _taint_derivative(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    moving = [tangent.sum() for tangent in tangents[2:] if not isinstance(tangent, SymbolicZero)]
    return taint(*primals), taint(primals[1], *primals[1:]) * sum(moving, jnp.zeros(()))


taint.defjvp(_taint_derivative, symbolic_zeros=True)


def stamp(problem: Problem, outcome: Outcome, strict: bool) -> Tables:
    """Makes the results of a failed solve NaN. Unless `strict`, an unfinished search is shown."""
    tables = outcome.tables
    converged = tables.status == Status.CONVERGED
    shown = converged if strict else tables.status <= Status.DIVERGED
    parameters = [leaf for leaf in jax.tree.leaves(problem.theta) if is_float_array(leaf)]
    mark = taint(shown, converged, tables.coefficients, *parameters)
    results = tables.future.values, tables.future.continuation, tables.level, tables.coefficients
    values, continuation, level, coefficients = jax.tree.map(lambda array: array + mark, results)
    return tables._replace(
        future=tables.future._replace(values=values, continuation=continuation),
        level=level,
        coefficients=coefficients,
        converged=converged,
        taint=mark,
    )
