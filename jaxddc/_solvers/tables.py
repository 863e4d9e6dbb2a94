"""The numbers that a solve produces, and how a failure is stamped on them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._bellman.assembly import Fault
from jaxddc._bellman.payoffs import Payoffs
from jaxddc._bellman.problem import Problem
from jaxddc._errors import Status
from jaxddc._jax.trees import is_float_array
from jaxddc._model.calls import worst


class Tables(NamedTuple):
    """What a solution keeps: v, V or both at the design points, net of `level`, and how it went.

    `stamp` fills in the last two. `taint` is zero, or NaN in value and slope after a failure.
    """

    values: Float[Array, " points"] | None
    continuation: Float[Array, "choices points"] | None
    undefined: Bool[Array, "choices points"] | None
    level: Float[Array, ""]
    coefficients: Array
    steps: Int[Array, ""]
    residual: Float[Array, ""]
    status: Int[Array, ""]
    converged: Any = None
    taint: Any = None
    # With controls, what a search reads of each period's future.
    ahead: PyTree = None


class Outcome(NamedTuple):
    """Tables not yet stamped, with findings that only plain calls pay for."""

    tables: Tables
    faults: dict[str, Fault]
    leaving: Float[Array, ""]
    # With no horizon, the fixed point as the solver holds it.
    unknowns: Float[Array, " unknowns"] | None = None
    # Those of every state, if the states are finitely many and the solve has held them all.
    payoffs: Payoffs | None = None


def model_status(problem: Problem, codes: Iterable[Array]) -> Int[Array, ""]:
    """The worst of the problem's own status and of some arrays of codes that broadcast."""
    return worst(problem.status, worst(*codes).max())


@jax.custom_jvp
def taint(value_ok: Array, slope_ok: Array, *sources: Array) -> Float[Array, ""]:
    """Zero or NaN, with derivatives of every order, in every source, that are zero or NaN."""
    return jnp.where(value_ok, jnp.zeros(()), jnp.nan)


def _taint_derivative(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    moving = [tangent.sum() for tangent in tangents[2:] if not isinstance(tangent, SymbolicZero)]
    return taint(*primals), taint(primals[1], *primals[1:]) * sum(moving, jnp.zeros(()))


taint.defjvp(_taint_derivative, symbolic_zeros=True)


def stamp(problem: Problem, outcome: Outcome, strict: bool) -> Tables:
    tables = outcome.tables
    converged = tables.status == Status.CONVERGED
    shown = converged if strict else tables.status <= Status.DIVERGED
    parameters = [leaf for leaf in jax.tree.leaves(problem.theta) if is_float_array(leaf)]
    mark = taint(shown, converged, tables.coefficients, *parameters)
    results = {x: getattr(tables, x) for x in ("values", "continuation", "level", "coefficients")}
    marked = jax.tree.map(lambda array: array + mark, results)
    return tables._replace(converged=converged, taint=mark, **marked)
