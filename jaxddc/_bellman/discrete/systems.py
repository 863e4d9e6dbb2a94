"""The Bellman operator on finitely many unknowns, for the integrated value v or the expected V.

G stands for the expected maximum over the choices, and E for the mean over next period's states.
"""

import abc

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxddc._approximation.axes import Projection
from jaxddc._bellman.discrete.moves import Moves
from jaxddc._bellman.payoffs import Continuation, Payoffs
from jaxddc._bellman.transition.contraction import Contraction
from jaxddc._numerics.fixed_point.maps import Map, Vector


def _taste_scale(today: Payoffs) -> Float[Array, ""]:
    """Returns the taste shocks' scale, below which a difference in values hardly matters."""
    return jnp.zeros(()) if today.maximum.scale is None else today.maximum.scale.max()


class ThroughMoves(Map):
    """A map v -> fit(today(E v)), in which each point reads only its own continuation values.

    Its slopes are the derivatives of `today`: the discounted probabilities of the choices.
    """

    moves: Moves

    @abc.abstractmethod
    def today(self, continuation: Continuation) -> Float[Array, " points"]:
        """Returns the value at each point, given the continuation value of each choice there."""

    def __call__(self, x: Vector) -> Vector:
        return self.moves.fitted(self.today(self.moves(x)))

    def with_slopes(self, x: Vector) -> tuple[Vector, Float[Array, "choices points"]]:
        values, pull_back = jax.vjp(lambda each: self.today(each), self.moves(x))
        return self.moves.fitted(values), pull_back(jnp.ones_like(values))[0]

    @property
    def is_monotone(self) -> bool:
        return self.moves.is_monotone


class Integrated(ThroughMoves):
    """The operator v -> G(u + b E v)."""

    payoffs: Payoffs

    def today(self, continuation: Continuation) -> Float[Array, " points"]:
        return self.payoffs.finite_value(continuation)

    def scale(self, x: Vector) -> Float[Array, ""]:
        return _taste_scale(self.payoffs)


class OfPolicy(Integrated):
    """The value of choosing with given probabilities P under logit shocks of scale s.

    v -> sum over d of P(d) (u(d) + b E v - s log P(d))
    """

    probabilities: Float[Array, "choices points"]

    def today(self, continuation: Continuation) -> Float[Array, " points"]:
        today, shares = self.payoffs, self.probabilities
        values = jnp.concatenate(today.choice_values(continuation))
        values = today.mean(jnp.where(jnp.concatenate(today.is_open), values, 0))
        if (taste := today.maximum.scale) is not None:
            values -= taste.reshape(1, -1) * jnp.log(jnp.where(shares > 0, shares, 1))
        return (shares * values).sum(axis=0)


class Chain(ThroughMoves):
    """The linear map v -> sum over d of shares(d) E v, which has no payoffs."""

    shares: Float[Array, "choices points"]

    def today(self, continuation: Continuation) -> Float[Array, " points"]:
        return (self.shares * continuation).sum(axis=0)


class Expected(Map):
    """The operator V -> E G(u + b V), whose payoffs are held at next period's states."""

    payoffs: Payoffs
    projection: Projection

    @abc.abstractmethod
    def integrated(self, x: Vector) -> Float[Array, " next"]:
        """Returns v = G(u + b V) at next period's states."""

    @abc.abstractmethod
    def average(self, values: Float[Array, " next"]) -> Vector:
        """Returns the mean of such values after each choice at each design point."""

    def __call__(self, x: Vector) -> Vector:
        return self.average(self.integrated(x))

    def scale(self, x: Vector) -> Float[Array, ""]:
        return _taste_scale(self.payoffs)

    @property
    def is_monotone(self) -> bool:
        return self.projection.is_identity


class ExpectedOnDraws(Expected):
    """The operator of the self-approximating method, whose moves end on the design points."""

    expectation: Contraction

    def integrated(self, x: Vector) -> Float[Array, " next"]:
        return self.payoffs.finite_value(x.reshape(self.payoffs.shape[0], -1))

    def average(self, values: Float[Array, " next"]) -> Vector:
        return self.expectation(self.projection(values)).ravel()


class ExpectedAtNodes(Expected):
    """The operator of a sieve, which interpolates V at every node of every move."""

    interpolation: Contraction
    weights: Float[Array, "unknowns nodes"]

    def integrated(self, x: Vector) -> Float[Array, " next"]:
        coefficients = self.projection(x.reshape(self.payoffs.shape[0], -1))
        return self.payoffs.finite_value(jax.vmap(lambda c: self.interpolation(c))(coefficients))

    def average(self, values: Float[Array, " next"]) -> Vector:
        return (self.weights * values.reshape(self.weights.shape)).sum(axis=1)
