"""Carrying a distribution forward when agents choose controls."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxddc._approximation.axes import Points
from jaxddc._approximation.integration import Quadrature
from jaxddc._approximation.ladder.defaults import resolve
from jaxddc._approximation.ladder.finer_with_controls import at_least_usual
from jaxddc._bellman.cell_shares import cell_maximum, cell_shares, is_hard
from jaxddc._bellman.controls.conduct import Conduct
from jaxddc._bellman.controls.continuation import Summed
from jaxddc._bellman.controls.decisions import ONLY_PEAKS
from jaxddc._bellman.problem import Problem
from jaxddc._dynamics.statistics import Entries, Staying
from jaxddc._model.analysis import traits
from jaxddc._model.states import CHOICE, PERIOD
from jaxddc._numerics.linalg import matmul
from jaxddc._solvers.controlled.evaluation import ControlledEvaluator


class OnCarrier(NamedTuple):
    """One period's behaviour at the points that carry the distribution."""

    points: Points
    conduct: Conduct
    values: Float[Array, " points"]


def carrier_of(evaluator: ControlledEvaluator) -> Summed:
    """Behaviour is rougher than the value, so a coarse solution's points and nodes will not do."""
    model, theta = evaluator.problem.model, evaluator.problem.theta
    scheme, usual = (
        at_least_usual(model, theta, evaluator.problem.scheme),
        resolve(model, theta, None),
    )
    dimensions = sum(law.dimensions for law in traits(model, theta).moves)
    few = scheme.states.node_count(dimensions) < usual.states.node_count(dimensions)
    if few and isinstance(scheme.states.rule, Quadrature):
        scheme = dataclasses.replace(scheme, states=usual.states)
    return Summed(Problem(model, theta, scheme))


def on_carrier(evaluator: ControlledEvaluator, carrier: Summed, period: Array | None) -> OnCarrier:
    space = carrier.problem.space
    points = space.grid(None if period is None else {PERIOD: period}).flat()
    situations, decided = evaluator.decide(points)
    chances, today, none = None, decided.payoffs, decided.no_future
    if is_hard(today) and not space.finite:
        chances = cell_shares(
            today, none, cell_maximum(today, none, space.axes, space.grid().shape)
        )
    return OnCarrier(points, Conduct.of(situations, decided, chances), decided.value())


def propagate_with_controls(
    evaluator: ControlledEvaluator,
    entries: Entries,
    staying: Staying | None,
    initial: Points,
    weights: Float[Array, " agents"],
    periods: Array,
) -> Float[Array, "periods entries"]:
    """Those who join choose and move from exactly where they are."""
    horizon, carrier = evaluator.problem.model.horizon, carrier_of(evaluator)
    situations, decided = evaluator.decide(initial)
    first = Conduct.of(situations, decided)
    stranded: Bool[Array, ""] = ((weights != 0) & ~decided.payoffs.alive()).any()
    first_means = first.mean(entries) * jnp.where(stranded, jnp.nan, 1)
    joins = initial[PERIOD] if horizon else jnp.zeros(len(weights), int)
    always = None if horizon else on_carrier(evaluator, carrier, None).conduct

    def carried(conduct: Conduct, mass: Array) -> Array:
        if staying is not None:
            chances = jax.vmap(staying)(conduct.rows, conduct.rows[CHOICE])
            conduct = conduct._replace(
                shares=conduct.shares * chances.reshape(conduct.shares.shape)
            )
        return conduct.carried(carrier, mass)

    def step(mass: Array, period: Array) -> tuple[Array, Array]:
        conduct = always or on_carrier(evaluator, carrier, jnp.minimum(period, horizon - 1)).conduct  # type: ignore[operator]
        joining = jnp.where(joins == period, weights, 0)
        joined = jax.lax.cond(
            (joins == period).any(), lambda: carried(first, joining), lambda: 0 * mass
        )
        sums = matmul(mass, conduct.mean(entries)) + matmul(joining, first_means)
        return carried(conduct, mass) + joined, sums

    zeros = jnp.zeros(carrier.problem.space.count)
    body = jax.checkpoint(step, prevent_cse=False, policy=ONLY_PEAKS)
    return jax.lax.scan(body, zeros, periods)[1] + evaluator.tables.taint
