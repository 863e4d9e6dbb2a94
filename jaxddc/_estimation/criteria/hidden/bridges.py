"""Across a gap: the sum over every path of choices and states that was not seen."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxddc._estimation.criteria.agents import Agents
from jaxddc._estimation.criteria.base import OfCells, Terms
from jaxddc._estimation.criteria.hidden.lattice import Lattice
from jaxddc._estimation.criteria.hidden.statement import Hidden
from jaxddc._estimation.data.records import LENGTH, after
from jaxddc._fixed_point.implicit import Guess
from jaxddc._model.states import PERIOD, State
from jaxddc._support import programs
from jaxddc._support.chunks import map_rows
from jaxddc._support.linalg import einsum

Joint = Float[Array, "start seen hidden"]


class Bridges(OfCells):
    """For each gap, by the hidden value before it: the chance of each after it, and of the row."""

    agents: Agents
    hidden: Hidden
    longest: int = eqx.field(static=True)
    # Whether a seen state's move reads a hidden one.
    informative: bool = eqx.field(static=True)

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        model, hidden, lattice = self.agents.model, self.hidden, self.hidden.lattice
        seen = Lattice({n: d for n, d in model.states.items() if n not in hidden.names}, 0)
        self.agents.scheme.require_memory(
            4 * len(model.choices) * seen.size * lattice.size * (seen.size + lattice.size),
            "Summing over the paths through the panel's gaps",
            "Give each unbroken spell an id of its own",
        )
        evaluator, choices = self.agents.behaviour(theta, None)[0], jnp.arange(len(model.choices))

        def moves(row: State) -> tuple[Array, Array]:
            of_hidden, of_seen = (hidden.moved(theta, row, onto) for onto in (lattice, seen))
            return of_hidden, of_seen if self.informative else of_seen[0]

        def one_period(pair: tuple[Joint, Array]) -> Joint:
            joint, period = pair
            now = {} if model.horizon is None else {PERIOD: jnp.minimum(period, model.horizon - 1)}
            states = {n: x[:, None] for n, x in seen.points().items()} | now
            states |= {
                n: jnp.broadcast_to(x[None], joint.shape[1:]) for n, x in lattice.points().items()
            }
            policy = evaluator.query("choice_probabilities", states)[0]
            of_hidden, of_seen = jax.vmap(
                lambda state, _: jax.vmap(lambda d: moves({**state, **now, "choice": d}))(choices)
            )(seen.points(), jnp.arange(seen.size))
            chosen = einsum("sxh,xhd->sxdh", joint, jnp.where(jnp.isnan(policy), 0, policy))
            if self.informative:
                return einsum("sxdh,xdhk,xdhy->syk", chosen, of_hidden, of_seen)
            return einsum("sxdk,xdy->syk", einsum("sxdh,xdhk->sxdk", chosen, of_hidden), of_seen)

        empty = jnp.zeros((lattice.size, seen.size, lattice.size))
        advance = programs.hoist(one_period, (empty, jnp.zeros((), int)))

        def of_gap(row: State) -> Float[Array, "start hidden"]:
            def step(joint: Joint, number: Array) -> tuple[Joint, None]:
                period = row[PERIOD] + number if model.horizon else number
                return jnp.where(number < row[LENGTH], advance((joint, period)), joint), None

            of_hidden, of_seen = moves(row)
            first = jnp.atleast_2d(of_seen)[:, :, None] * of_hidden[:, None]
            joint = jax.lax.scan(jax.checkpoint(step), first, jnp.arange(1, self.longest))[0]
            return joint[:, seen.index({name: row[after(name)] for name in seen.domains})]

        return Terms(map_rows(of_gap, self.columns))
