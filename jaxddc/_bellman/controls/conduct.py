"""What agents at some states do, and where that takes them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxddc._bellman.controls.continuation import Summed
from jaxddc._bellman.controls.decisions import Decisions, Situations
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.nan_safe import shielded
from jaxddc._model.states import CHOICE, State
from jaxddc._numerics.maximise.surface import Peak, offsets


class Conduct(NamedTuple):
    """`rows` hold a state, shocks, a choice and its controls; `shares`, the chance of those."""

    rows: dict[str, Array]
    shares: Float[Array, "choices points nodes"]

    @classmethod
    def of(cls, own: Situations, decided: Decisions, chances: Array | None = None) -> "Conduct":
        shares, weights = decided.chances() if chances is None else chances, own.drawn.weights
        shares = shares.reshape(*own.shape[:2], -1)
        shares *= 1 if weights is None else jnp.broadcast_to(weights, shares.shape)
        return cls(own.rows | {n: x.ravel() for n, x in decided.options.controls.items()}, shares)

    def _weighted(self, by_row: Array) -> Float[Array, "points ..."]:
        shares = self.shares.reshape(self.shares.shape + (1,) * (by_row.ndim - 1))
        by_row = by_row.reshape(self.shares.shape + by_row.shape[1:])
        return (shares * jnp.where(shares != 0, by_row, 0)).sum(axis=(0, 2))

    def mean(self, function: Callable[[State, Array], Array]) -> Float[Array, "points ..."]:
        """Of a function of `(state, choice)` that sees the shocks and the controls."""

        def of_row(row: State) -> Array:
            state = {name: x for name, x in row.items() if name != CHOICE}
            return shielded(lambda: function(state, row[CHOICE]))

        return self._weighted(map_rows(of_row, self.rows))

    def onward(self, summed: Summed, values: Float[Array, " design"]) -> Float[Array, " points"]:
        """The mean next period of a function on the design. It is linear in that."""
        coefficients = summed.interpolant.fitted(values, linear=True)

        def of_row(row: State) -> Array:
            nodes = summed.nodes(row)[0]
            return summed.mean(coefficients, 0, nodes.values, nodes.weights)

        return self._weighted(map_rows(of_row, self.rows))

    def carried(self, summed: Summed, mass: Float[Array, " points"]) -> Float[Array, " design"]:
        """Next period's weights on the design."""
        zeros = jnp.zeros(summed.problem.space.count)
        return jax.vjp(lambda values: self.onward(summed, values), zeros)[1](mass)[0]

    def leaving(self, own: Situations, peaks: Peak) -> Float[Array, " points"]:
        """The chance that a bound stops the move, or holds back a control that would pass it."""
        planner = own.planner

        def of_row(pair: tuple[State, Peak]) -> Array:
            row, peak = pair

            def beside(sign: Array) -> Array:
                steps = zip(peak.settled(peak.place), offsets(peak.kinds), strict=True)
                shares = tuple(x + sign * step for x, step in steps)
                return planner.summed.nodes(planner.today(row, shares).origin)[1]

            return jnp.maximum(beside(jnp.ones(())), beside(-jnp.ones(())))

        return self._weighted(map_rows(of_row, (own.rows, peaks)))
