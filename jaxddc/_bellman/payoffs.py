"""This period's side of the Bellman equation: payoffs at each point, shock and choice."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxddc._bellman.axes import Points
from jaxddc._bellman.nodes import shock_nodes
from jaxddc._bellman.problem import Problem
from jaxddc._model import calls
from jaxddc._model.composite import safe_log
from jaxddc._model.states import State
from jaxddc._model.taste import Maximum, any_choice
from jaxddc._support.errors import Status, code_unless


def _over_shocks(operation: str, array: Array) -> Array:
    return array[..., 0] if array.shape[-1] == 1 else getattr(array, operation)(axis=-1)


class Payoffs(eqx.Module):
    """Utility, with zeros in place of whatever closed choices gave."""

    utility: Float[Array, "choices points shocks"]
    is_open: Bool[Array, "choices points shocks"]
    weights: Float[Array, "points shocks"]
    shocks: dict[str, Array]
    shock_status: Int[Array, " points"]

    def alive(self) -> Bool[Array, " points"]:
        """Whether some choice is open whatever the shock."""
        return _over_shocks("all", any_choice(self.is_open) | (self.weights <= 0))

    def ever_open(self) -> Bool[Array, "choices points"]:
        return _over_shocks("any", self.is_open) & self.alive()[None]

    def faults(self) -> dict[str, Int[Array, "choices points"]]:
        finite = _over_shocks("all", jnp.isfinite(self.utility) | (self.weights <= 0)[None])
        return {
            "the utility": code_unless(finite, Status.BAD_UTILITY),
            "the shocks": jnp.broadcast_to(self.shock_status, finite.shape),
        }

    def choice_values(self, future: Float[Array, "choices points"]) -> Array:
        return self.utility + future[..., None]

    def mean(self, by_shock: Array) -> Array:
        """Integrates over the last axis."""
        if self.weights.shape[1] == 1:
            return by_shock[..., 0]
        return (jnp.broadcast_to(self.weights, by_shock.shape) * by_shock).sum(axis=-1)

    def value(
        self, maximum: Maximum, future: Float[Array, "choices points"]
    ) -> Float[Array, " points"]:
        """The expected maximum, given each choice's discounted future. Zero if none is open."""
        return self.mean(maximum.value(self.choice_values(future), self.is_open))

    def log_probabilities(self, maximum: Maximum, future: Array) -> Float[Array, "choices points"]:
        logs = maximum.log_probabilities(self.choice_values(future), self.is_open)
        if self.weights.shape[1] == 1:
            return logs[..., 0]
        top = jax.lax.stop_gradient(logs.max(axis=-1))
        top = jnp.where(jnp.isneginf(top), 0, top)
        return top + safe_log(self.mean(jnp.exp(logs - top[..., None])))


def payoffs(problem: Problem, points: Points) -> Payoffs:
    model, theta = problem.model, problem.theta

    def at(state: State) -> tuple[Array, Array, Array, dict[str, Array], Array]:
        nodes = shock_nodes(model, theta, problem.scheme.shocks, state)
        if nodes.values:
            utility = jax.vmap(lambda e: calls.utility(model, theta, {**state, **e}))(nodes.values)
        else:
            utility = calls.utility(model, theta, state)[None]
        return utility, calls.available(model, state), nodes.weights, nodes.values, nodes.status

    utility, available, weights, shocks, status = jax.vmap(at)(dict(points))
    problem.scheme.require_memory(
        4 * utility.size,
        f"Payoffs at {len(weights):,} states and {weights.shape[1]:,} shock nodes",
        "Use fewer nodes (Sobol points, for many shocks) or a smaller basis",
    )
    utility = jnp.moveaxis(utility, -1, 0)
    is_open = available.T[..., None] & (utility != -jnp.inf)
    return Payoffs(jnp.where(is_open, utility, 0), is_open, weights, shocks, status)
