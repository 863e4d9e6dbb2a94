"""The points that a distribution is carried on, and what agents do at them."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxddc._approximation.axes import Grid, Points
from jaxddc._approximation.bases import BSpline
from jaxddc._approximation.ladder.defaults import TENSOR_STATES, is_rough, spline_method
from jaxddc._bellman.assembly import operator
from jaxddc._bellman.cell_shares import cell_maximum, cell_shares, is_hard
from jaxddc._bellman.payoffs import Payoffs
from jaxddc._bellman.problem import Problem
from jaxddc._bellman.systems import Integrated
from jaxddc._dynamics.statistics import Entries, Staying
from jaxddc._errors import TooLarge
from jaxddc._jax import programs
from jaxddc._model.model import continuous_states
from jaxddc._model.states import PERIOD, State
from jaxddc._solvers.evaluation import Evaluator


def _statistics(statistic: Entries, choices: int, points: Points, shocks: Points) -> Array:
    """By entry, choice, point and any shock node."""

    def one(state: State, shock: State, choice: Array) -> Array:
        return statistic({**state, **shock}, choice)

    by_node = jax.vmap(one, (None, 0, None), 1) if shocks else one
    by_point = jax.vmap(by_node, (0, 0, None), 1)
    return jax.vmap(by_point, (None, None, 0), 1)(dict(points), dict(shocks), jnp.arange(choices))


def _without_shocks(statistic: Entries, points: Points, shocks: Points) -> Entries | None:
    """The statistic as a function of the states alone, if it reads no shock."""
    unread = {name: jnp.zeros(x.shape[2:], x.dtype) for name, x in shocks.items()}
    example = {name: x[0] for name, x in points.items()} | unread
    read = programs.keys_read(lambda state: statistic(state, jnp.zeros((), int)), example)
    if not read.isdisjoint(shocks):
        return None
    return lambda state, choice: statistic({**state, **unread}, choice)


def statistic_means(
    statistic: Entries, today: Payoffs, points: Points, chances: Array
) -> Float[Array, "entries points"]:
    """`chances` are by choice, point and any shock node."""
    if today.shocks and (plain := _without_shocks(statistic, points, today.shocks)):
        values = _statistics(plain, len(chances), points, {})
        is_open = jnp.concatenate([block.any(axis=-1) for block in today.is_open])
        return (today.mean(chances)[None] * jnp.where(is_open[None], values, 0)).sum(axis=1)
    values = _statistics(statistic, len(chances), points, today.shocks)
    values = jnp.where(jnp.concatenate(today.is_open)[None], values, 0)
    return today.mean(chances[None] * values).sum(axis=1)


def behaviour(
    evaluator: Evaluator, statistic: Entries, points: Points
) -> tuple[Float[Array, "points choices"], Float[Array, "points entries"], Bool[Array, " points"]]:
    """At exactly these states: the policy, the statistic's mean, and whether a choice is open."""
    today, future, _ = evaluator.today(points)
    chances = jnp.exp(today.log_probabilities_by_shock(future))
    means = statistic_means(statistic, today, points, chances)
    return today.mean(chances).T, means.T, today.alive()


def of_stayers(
    policy: Float[Array, "choices points"], staying: Staying | None, grid: Grid
) -> Float[Array, "choices points"]:
    """The chance of making each choice and of being followed after it."""
    if staying is None:
        return policy
    by_choice = jax.vmap(jax.vmap(staying, (0, None)), (None, 0))
    return policy * by_choice(grid.flat(), jnp.arange(len(policy)))


def fine_carrier(evaluator: Evaluator) -> Problem | None:
    """Splines fine enough to carry a distribution across jumps in behaviour, if there are any."""
    problem = evaluator.problem
    model, theta, scheme = problem.model, problem.theta, problem.scheme
    if problem.space.has_subgrid:
        return problem
    rough = is_rough(model, theta, model.taste is None and not scheme.smoothing)
    if not rough or len(continuous_states(model)) > TENSOR_STATES:
        return None
    usual = Problem(model, theta, spline_method(model, theta)).scheme
    if isinstance(usual.basis, BSpline) and usual.basis == scheme.basis:
        return problem
    kept = {name: getattr(scheme, name) for name in ("shocks", "smoothing", "memory_limit")}
    try:
        carrier = Problem(model, theta, dataclasses.replace(usual, **kept))
        jax.eval_shape(lambda: operator(carrier, None if model.horizon is None else jnp.int32(0)))
    except TooLarge:
        return None
    return carrier


@dataclasses.dataclass(frozen=True)
class Cells:
    """One period on a fine carrier. Each point stands for its cell, which a cutoff may divide."""

    system: Integrated
    points: Points
    future: Float[Array, "choices points"]
    chances: Float[Array, "choices points *nodes"]

    @classmethod
    def of(cls, evaluator: Evaluator, carrier: Problem, period: Array | None) -> "Cells":
        system, space = operator(carrier, period), carrier.space
        future = carrier.discount * system.at_points(
            evaluator.on_grid(carrier.origins().axes, period)[0]
        )
        if is_hard(today := system.payoffs):
            maximum = cell_maximum(today, future, space.axes, space.payoff_grid().shape)
            chances = cell_shares(today, future, maximum)
        else:
            chances = jnp.exp(today.log_probabilities_by_shock(future))
        points = space.payoff_grid(None if period is None else {PERIOD: period}).flat()
        return cls(system, points, future, chances)

    @property
    def policy(self) -> Float[Array, "choices points"]:
        return self.system.payoffs.mean(self.chances)

    def weights(self, mass: Float[Array, " design"]) -> Float[Array, " points"]:
        """On the points, from weights on the design."""
        return jax.linear_transpose(lambda x: self.system.fitted(x), self.future[0])(mass)[0]
