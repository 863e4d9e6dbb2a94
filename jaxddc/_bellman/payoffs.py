"""This period's side of the Bellman equation: payoffs by choice, point and any shock node.

Given each choice's continuation value V, they yield the integrated value

    v(x) = E max over d of { u(x, d, shocks) + b(x, d) V(x, d) + taste shock },

and the choice probabilities. The mean over the taste shocks has a closed form. That over any other
shocks is a weighted sum over nodes.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from jaxddc._approximation.axes import Points
from jaxddc._approximation.integration import Integration, MonteCarlo
from jaxddc._approximation.nodes import shock_nodes
from jaxddc._bellman.discounting import Discount
from jaxddc._bellman.faults import Faults, where_open
from jaxddc._bellman.problem import Problem
from jaxddc._errors import Status, code_unless
from jaxddc._jax import programs
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.trees import Record, epsilon
from jaxddc._model import calls
from jaxddc._model.composite import log_sum
from jaxddc._model.seen_shocks import NOTHING_SEEN, Seen
from jaxddc._model.states import State
from jaxddc._model.taste import Blocks, Maximum, any_choice, best_of, in_blocks
from jaxddc._numerics.linalg import einsum, matmul

Continuation = Float[Array, "choices points"]
"""Next period's expected value after each choice, E[v' | x, d], not discounted."""

# The smooth max is a logistic kernel on the gap between two payoffs. Its bias is of the order of
# the scale squared, and it cuts the variance of a probability by the order of the scale over N.
# So the best scale for independent draws falls as N^(-1/3). Even points have less noise to cut.
# A normal gap would ask for 0.7 times that; less leaves room for the bias that values pass on.
_RANDOM, _EVEN = (0.6, -1 / 3), (0.6, -1 / 2)


def _average(weights: Array, values: Array) -> Array:
    """Returns the weighted mean over the last axis, which runs over the shocks' nodes."""
    # With the weights on the left, XLA would transpose a batch of derivatives, ten times slower.
    if weights.ndim == 1:
        return matmul(values, weights)
    return einsum("mj,...mj->...m", weights, values)


@jax.custom_jvp
def _average_with_infinities(weights: Array, values: Array) -> Array:
    """Returns the same mean, ignoring infinite values at nodes that have no weight."""
    return _average(weights, jnp.where(jnp.broadcast_to(weights > 0, values.shape), values, 0))


def _average_derivative(
    primals: tuple[Array, Array], tangents: tuple[Any, Any]
) -> tuple[Array, Array]:
    (weights, values), mean = primals, _average_with_infinities(*primals)
    change = jnp.zeros_like(mean)
    if not isinstance(tangents[0], SymbolicZero):
        change += _average(tangents[0], jnp.where(jnp.isfinite(values), values, 0))
    if not isinstance(tangents[1], SymbolicZero):
        change += _average(weights, tangents[1])
    return mean, change


_average_with_infinities.defjvp(_average_derivative, symbolic_zeros=True)


class Payoffs(Record):
    """All that a choice depends on at some states, apart from next period's values.

    Attributes:
        utility: By choice, point and any shock node. It may be anything where the choice is closed.
        is_open: Where the choice is available and its utility is not -inf.
        available: What the model's `available` says, which no shock affects.
        weights: The probabilities of the shocks' nodes, or None if there are no shocks.
        shocks: The shocks' values, by point and node.
        shock_status: The status of the shocks' laws.
        maximum: The expected maximum over the taste shocks.
        valid_taste: Where its parameters are valid, if they differ between states.
        discount: The discount factor.
    """

    utility: Blocks
    is_open: Blocks
    available: Bool[Array, "choices points"]
    weights: Float[Array, "*points nodes"] | None
    shocks: dict[str, Array]
    shock_status: Int[Array, " points"]
    maximum: Maximum
    valid_taste: Bool[Array, " points"] | None
    discount: Discount

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of choices and points."""
        return self.available.shape

    def _always(self, holds: Array) -> Array:
        """Returns where a condition holds at every shock node that has some weight."""
        if self.weights is None:
            return holds
        return (holds | jnp.broadcast_to(self.weights <= 0, holds.shape)).all(axis=-1)

    def alive(self) -> Bool[Array, " points"]:
        """Returns the points at which some choice is open, whatever the shocks."""
        return self._always(any_choice(self.is_open))

    def ever_open(self) -> Bool[Array, "choices points"]:
        """Returns the choices that are open for some shocks, at points that are alive."""
        return (
            ~jnp.concatenate([self._always(~block) for block in self.is_open]) & self.alive()[None]
        )

    def taste_faults(self) -> Faults:
        if self.valid_taste is None:
            return {}
        codes = code_unless(self.valid_taste | ~self.alive(), Status.BAD_TASTE)
        return {"the taste shocks": jnp.broadcast_to(codes, self.shape)}

    def faults(self) -> Faults:
        """Returns all that is wrong with the utility, the shocks and the discount."""
        pairs = zip(self.utility, self.is_open, strict=True)
        finite = jnp.concatenate([self._always(jnp.isfinite(u) | ~o) for u, o in pairs])
        return {
            "the utility": code_unless(finite, Status.BAD_UTILITY),
            "the shocks": jnp.broadcast_to(self.shock_status, self.shape),
            **self.taste_faults(),
            **self.discount_faults(),
        }

    def discount_faults(self) -> Faults:
        if self.discount.valid is None:
            return {}
        return where_open(self.ever_open(), {"the discount": self.discount.status()})

    def largest_discount(self) -> Float[Array, ""]:
        return self.discount.largest(self.ever_open())

    def best(self) -> Float[Array, " points"]:
        """Returns the highest utility at each point, at the first node of any shocks."""
        best = best_of(self.utility, self.is_open)
        return best if self.weights is None else best[:, 0]

    def choice_values(self, continuation: Continuation) -> Blocks:
        """Returns u + b E[v'] for each choice, point and any shock node."""
        future = self.discount(continuation)
        future = future if self.weights is None else future[..., None]
        return tuple(map(jnp.add, self.utility, in_blocks(future)))

    def mean(self, by_shock: Array) -> Array:
        """Returns the mean over the shocks' nodes, if there are any."""
        return by_shock if self.weights is None else _average(self.weights, by_shock)

    def value(self, continuation: Continuation) -> Float[Array, " points"]:
        """Returns the expected maximum given each choice's continuation; -inf if none is open."""
        values = self.maximum.value(self.choice_values(continuation), self.is_open)
        return values if self.weights is None else _average_with_infinities(self.weights, values)

    def finite_value(self, continuation: Continuation) -> Float[Array, " points"]:
        """Returns the same with zero where no choice is open, as a system of equations needs."""
        values = self.value(continuation)
        return jnp.where(values == -jnp.inf, 0, values)

    def log_probabilities_by_shock(
        self, continuation: Continuation
    ) -> Float[Array, "choices points *nodes"]:
        """Returns the log probability of each choice, given each node of any shocks."""
        return self.maximum.log_probabilities(self.choice_values(continuation), self.is_open)

    def log_probabilities(self, continuation: Continuation) -> Float[Array, "choices points"]:
        """Returns the log probability of each choice, with any shocks integrated out."""
        logs = self.log_probabilities_by_shock(continuation)
        return logs if self.weights is None else log_sum(logs, self.mean, axis=-1)


class Drawn(NamedTuple):
    """The shocks' nodes at some points. Unless they are `shared`, each point has its own."""

    shocks: dict[str, Array]
    weights: Float[Array, "*points nodes"] | None
    status: Int[Array, " points"]
    shared: bool

    def by_point(self) -> dict[str, Array]:
        """Returns the shocks' values with a leading axis for the points, shared or not."""
        count = (len(self.status),) * self.shared
        return {name: jnp.broadcast_to(x, (*count, *x.shape)) for name, x in self.shocks.items()}


def shocks_at(problem: Problem, points: Points, seen: Seen = NOTHING_SEEN) -> Drawn:
    """Returns the nodes of the shocks at a list of states, given those that are `seen`."""
    model, count = problem.model, len(next(iter(points.values())))
    if model.shocks is None:
        return Drawn({}, None, jnp.zeros(count, jnp.int32), True)
    nodes = programs.trace(
        lambda state, own: shock_nodes(model, problem.theta, problem.scheme.shocks, state, own),
        *jax.tree.map(lambda values: values[0], (dict(points), seen)),
    )
    shared = nodes.needed.isdisjoint(nodes.inputs)
    shocks, weights, _, status = jax.vmap(nodes, out_axes=None if shared else 0)(dict(points), seen)
    problem.scheme.require_memory(
        4 * problem.choices * count * weights.shape[-1],
        f"Payoffs at {count:,} states and {weights.shape[-1]:,} shock nodes",
        "Use fewer nodes (Sobol points, for many shocks) or a smaller basis",
    )
    return Drawn(shocks, weights, jnp.broadcast_to(status, count), shared)


def _bandwidth(
    rule: Integration, utility: Blocks, is_open: Blocks, weights: Float[Array, "*points nodes"]
) -> Float[Array, " points"]:
    """Returns the scale of the smooth max at each point, for `smoothing="auto"`.

    It is a share of the standard deviation, over the shocks, of the gap between two open payoffs.
    """
    payoffs, weights = jnp.concatenate(utility), jnp.atleast_2d(weights)[None]
    counted = (jnp.concatenate(is_open) & jnp.isfinite(payoffs)).all(axis=-1, keepdims=True)
    payoffs, count = (
        jnp.where(counted, payoffs, 0),
        jnp.maximum(counted.sum(axis=0), 2).astype(float),
    )
    surprises = payoffs - (weights * payoffs).sum(axis=-1, keepdims=True)
    spread = (surprises**2).sum(axis=0) - surprises.sum(axis=0) ** 2 / count
    variance = 2 * (weights[0] * spread).sum(axis=-1) / (count[:, 0] - 1)
    share, rate = _RANDOM if isinstance(rule, MonteCarlo) else _EVEN
    return share * weights.shape[-1] ** rate * jnp.sqrt(jnp.maximum(variance, epsilon() ** 2))


def with_utility(
    problem: Problem, points: Points, blocks: Blocks, drawn: Drawn, discount: Discount
) -> Payoffs:
    """Completes the payoffs, given the utility of each choice at each point and shock node."""
    model, theta, weights = problem.model, problem.theta, drawn.weights
    available = jax.vmap(lambda s: calls.available(model, theta, s), out_axes=1)(dict(points))
    allowed = in_blocks(available)
    if weights is not None:
        allowed = tuple(block[..., None] for block in allowed)
    is_open = tuple(a & (u != -jnp.inf) for a, u in zip(allowed, blocks, strict=True))
    maximum, valid = problem.maximum_at(points)
    if problem.scheme.smoothing == "auto" and model.taste is None and weights is not None:
        scale = _bandwidth(problem.scheme.shocks.rule, blocks, is_open, weights)
        maximum = Maximum(scale[:, None])
    shocks = drawn.by_point()
    return Payoffs(
        blocks, is_open, available, weights, shocks, drawn.status, maximum, valid, discount
    )


def payoffs(problem: Problem, points: Points, seen: Seen = NOTHING_SEEN) -> Payoffs:
    """Returns the payoffs of a model without controls, given the shocks that are `seen`."""

    def utility(state: State, shocks: State) -> Blocks:
        return in_blocks(calls.utility(problem.model, problem.theta, {**state, **shocks}))

    drawn = shocks_at(problem, points, seen)
    by_node = utility if drawn.weights is None else jax.vmap(utility, (None, 0), 1)
    blocks = jax.vmap(by_node, (0, None if drawn.shared else 0), 1)(dict(points), drawn.shocks)
    axis = None if problem.constant_discount is not None else 1
    discount = jax.vmap(problem.discounts, out_axes=axis)(dict(points))
    return with_utility(problem, points, blocks, drawn, discount)


def terminal_values(problem: Problem, points: Points) -> Float[Array, " points"]:
    """Returns the model's terminal value at each point, or zeros if it has none."""
    return map_rows(functools.partial(calls.terminal, problem.model, problem.theta), dict(points))
