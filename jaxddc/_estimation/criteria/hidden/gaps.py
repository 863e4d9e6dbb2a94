"""The transition across a gap, as a sum over every path of choices and states that was not seen.

Within a gap all states are unseen. Their joint law q moves on each period by

    q'(x', h') = sum_{x, h, d} q(x, h) P(d | x, h) f(x' | x, h, d) K(h' | x, h, d),

where x holds the states that rows have and h the hidden ones. The first period starts from the row
before the gap, whose choice is given. The last ends on the row after it, by the density f.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxddc._data.column_names import FOLLOWED, LENGTH, after, known
from jaxddc._errors import ModelError
from jaxddc._estimation.criteria.agents import Agents
from jaxddc._estimation.criteria.base import OfCells, Terms
from jaxddc._estimation.criteria.hidden.settings import Hidden
from jaxddc._estimation.criteria.laws import move_log_density
from jaxddc._estimation.criteria.ties import Ties
from jaxddc._jax import programs
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.nan_safe import shielded
from jaxddc._model import calls
from jaxddc._model.model import continuous_states
from jaxddc._model.states import PERIOD, State
from jaxddc._numerics.fixed_point.solvers import Guess
from jaxddc._numerics.linalg import einsum
from jaxddc._solvers.evaluation import Evaluator

# By the states within the gap, and by the hidden value before it.
JointLaw = Float[Array, "seen hidden start"]

REMEDY = "Keep each individual's rows up to the first gap, or use `estimate_moments`"


def require_summable_gaps(agents: Agents, ties: Ties) -> None:
    """Refuses a model whose paths through a gap cannot be summed over."""
    model, cause = agents.model, ""
    for tie in ties.seen:
        if tie.has_atoms and not set(tie.names).isdisjoint(continuous_states(model)):
            cause = (
                f"the continuous state {tie.names[0]!r} moves without noise, at least at times. "
                "Make it Discrete, or a covariate if it never changes"
            )
    if model.shocks and ties.moved_by(*model.controls):
        cause = "a control moves a state and depends on the shocks"
    if model.taste is None and not agents.scheme.smoothing and len(model.choices) > 1:
        cause = "with taste=None the choices within it have no gradient. Give the method smoothing"
    if cause:
        raise ModelError(
            "The panel has gaps, and the state after a gap tells of the types or hidden states. "
            f"But the paths through a gap cannot be summed over, since {cause}. {REMEDY}."
        )


def _or_zero(weights: Array) -> Array:
    """Returns the weights with zero for NaN.

    A closed choice's move may be NaN, and the solve reports any other that is.
    """
    return jnp.where(jnp.isnan(weights), 0, weights)


def _along(values: State, function: Callable[[State], PyTree], matters: bool = True) -> PyTree:
    """Maps a function over some points. If they do not matter, the new axis has one entry."""
    if values and matters:
        return jax.vmap(function)(values)
    return jax.tree.map(lambda x: x[None], function({name: x[0] for name, x in values.items()}))


class GapTransitions(OfCells):
    """For each gap, the chance P(x', h' | x, choice, h) of the states after it.

    The seen states x and x' are those of the rows around the gap. The terms have further axes for
    the hidden values h and h'.
    """

    agents: Agents
    hidden: Hidden
    ties: Ties = eqx.field(static=True)
    longest: int = eqx.field(static=True)

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        """Returns the matrix for each gap, under the model's solution at `theta`."""
        paths = _GapPaths(self, theta, self.agents.behaviour(theta, None)[0])
        columns = jax.tree.map(jnp.asarray, dict(self.columns))
        controls = paths.controls_of(columns)
        return Terms(map_rows(lambda pair: paths.through(*pair), (columns, controls)))


@dataclasses.dataclass
class _GapPaths:
    """The steps through a gap, at one theta.

    Tables run over the seen states, the choices and the hidden values. An axis that a table does
    not depend on has one entry.
    """

    gap_moves: GapTransitions
    theta: PyTree
    evaluator: Evaluator

    def __post_init__(self) -> None:
        self.hidden, ties = self.gap_moves.hidden, self.gap_moves.ties
        self.model, self.seen = self.hidden.model, self.hidden.seen_lattice
        self.steered = bool(ties.moved_by(*self.model.controls))
        self.seen_reads_hidden = self.steered or bool(ties.moved_by(*self.hidden.names))
        self.hidden_reads_seen = not ties.read_by_hidden.isdisjoint(self.seen.domains)
        self.require_memory()
        self.policy = self._everywhere("choice_probabilities")
        self.controls = self._everywhere("controls") if self.steered else None
        # Work that no gap affects is done here, once.
        size = self.hidden.lattice.size
        example = jnp.zeros((self.seen.size, size, size)), jnp.zeros((), int)
        if self.gap_moves.longest > 2:
            self.advance = programs.hoist(lambda pair: self._within(*pair), example)

    def require_memory(self, each: int = 1) -> None:
        """Refuses tables that are too large to hold.

        `each` is the number of values for a seen state, a choice and a pair of hidden values.
        """
        size, choices = self.hidden.lattice.size, len(self.model.choices)
        self.gap_moves.agents.scheme.require_memory(
            4 * choices * self.seen.size * size * (each * size + (self.model.horizon or 1)),
            "Summing over the paths through the panel's gaps",
            REMEDY,
        )

    def _everywhere(self, quantity: Any) -> Float[Array, "periods seen choices hidden ..."]:
        """Returns a quantity of the solution, such as choice probabilities, at every point."""
        axes = {PERIOD: jnp.arange(self.model.horizon or 1)}, self.seen.points()
        states = {name: x[:, None, None] for name, x in axes[0].items() if self.model.horizon}
        states |= {name: x[None, :, None] for name, x in axes[1].items()}
        states |= {name: x[None, None] for name, x in self.hidden.lattice.points().items()}
        return _or_zero(self.evaluator.query(quantity, states)[0]).swapaxes(2, 3)

    def controls_of(self, columns: State) -> Float[Array, "gaps hidden controls"] | None:
        """Returns the controls that go with the choice before each gap, if a move reads them."""
        if not self.steered:
            return None
        states = {name: x[:, None] for name, x in columns.items()}
        states |= jax.vmap(self.hidden.points_in)(columns)
        own = {name: states[name] for name in calls.example_state(self.model)}
        found = _or_zero(self.evaluator.query("controls", own)[0])
        return jax.vmap(lambda x, choice: x[:, choice])(found, columns["choice"])

    def _origin(self, row: State, controls: Array | None) -> State:
        """Returns the states and controls that a move starts from."""
        origin = calls.example_origin(self.model)
        origin |= {name: row[name] for name in origin if name in row}
        if controls is not None:
            origin |= dict(zip(self.model.controls, controls, strict=True))
        return origin

    def _laws(self, row: State, controls: Array | None) -> calls.Factors:
        origin = self._origin(row, controls)
        return calls.transition(self.model, self.theta, origin, row["choice"])

    def _by_hidden(
        self, row: State, controls: Array | None, of_seen: Callable[[State, Array | None], PyTree]
    ) -> PyTree:
        """Returns a function of the seen states' move, at each hidden value that it depends on."""
        points = dict(self.hidden.points_in(row))
        if controls is not None:
            points["#controls"] = controls

        def at(point: State) -> PyTree:
            return shielded(lambda: of_seen({**row, **point}, point.get("#controls")))

        return _along(points, at, self.seen_reads_hidden)

    def _table(
        self, period: Array, entry: Callable[[State, Array | None], PyTree], by_seen: bool = True
    ) -> PyTree:
        """Returns `entry` for each point of the seen states and each choice."""
        now, points = {PERIOD: period} if self.model.horizon else {}, self.seen.points()
        if self.controls is not None:
            points["#controls"] = self.controls[period]

        def at(point: State) -> PyTree:
            def of_choice(choice: Array) -> PyTree:
                controls = None if self.controls is None else point["#controls"][choice]
                state = {name: point[name] for name in self.seen.domains}
                return entry({**now, **state, "choice": choice}, controls)

            return jax.vmap(of_choice)(jnp.arange(len(self.model.choices)))

        return _along(points, at, by_seen)

    def _hidden_moves(self, period: Array, ahead: State) -> Float[Array, "#seen choices from to"]:
        """Returns the hidden states' transition matrices.

        `ahead` has any known values after them.
        """
        return self._table(
            period,
            lambda row, _: self.hidden.moved(self.theta, {**row, **ahead}).weights(),
            self.hidden_reads_seen,
        )

    def _scattered(self, row: State, controls: Array | None) -> tuple[Array, Array]:
        """Returns the points that the seen states move to, and their chances."""
        index, shares = self.seen.scattered(self._laws(row, controls))
        return index, _or_zero(shares)

    def _first(self, row: State, controls: Array | None) -> JointLaw:
        """Returns the joint law in the period after a row, from each hidden value in that row."""
        index, shares = self._by_hidden(row, controls, self._scattered)
        starts = jnp.arange(len(index))[:, None]
        of_seen = jnp.zeros((self.seen.size, len(index))).at[index, starts].add(shares)
        unknown = {after(known(name)) for name in self.hidden.names}
        before = {name: x for name, x in row.items() if name not in unknown}
        return of_seen[:, None] * self.hidden.moved(self.theta, before).weights().T[None]

    def _within(self, joint: JointLaw, period: Int[Array, ""]) -> JointLaw:
        """Moves the joint law from one unseen period to the next."""
        period = period if self.model.horizon else jnp.zeros((), int)
        index, shares = self._table(
            period, lambda row, controls: self._by_hidden(row, controls, self._scattered)
        )
        of_hidden, chosen = (
            self._hidden_moves(period, {}),
            joint[:, None] * self.policy[period][..., None],
        )
        # The seen states move first, unless the hidden ones read them and they do not read back.
        hidden_first = self.hidden_reads_seen and not self.seen_reads_hidden
        if hidden_first:
            chosen = einsum("xdhs,xdhk->xdks", chosen, of_hidden)
        origins = 1 if hidden_first else len(of_hidden)
        self.require_memory(index.shape[-1] + origins)
        x, d, h = (axis[..., None] for axis in jnp.indices(chosen.shape[:3], sparse=True))
        arrived = jnp.zeros((self.seen.size, origins, *chosen.shape[1:]))
        arrived = arrived.at[index, x % origins, d, h].add(
            chosen[:, :, :, None] * shares[..., None]
        )
        if hidden_first:
            return arrived.sum(axis=(1, 2))
        return einsum("yxdhs,xdhk->yks", arrived, of_hidden)

    def _last(self, joint: JointLaw, period: Array, row: State) -> Float[Array, "start hidden"]:
        """Returns the density of the states after the gap, by the hidden values at its two ends."""
        ahead = {name: x for name, x in row.items() if name.startswith(after(""))}

        def density(state: State, controls: Array | None) -> Array:
            origin, move = (
                self._origin(state, controls),
                {**state, **ahead, FOLLOWED: jnp.array(True)},
            )
            logs = move_log_density(self.model, self.theta, origin, move, self.seen.domains)
            return _or_zero(jnp.exp(logs))

        chances = self.policy[period] * self._table(
            period, lambda state, controls: self._by_hidden(state, controls, density)
        )
        of_hidden = self._hidden_moves(period, ahead)
        if self.hidden_reads_seen:
            return einsum("xdhs,xdhk->sk", joint[:, None] * chances[..., None], of_hidden)
        return einsum("dhs,dhk->sk", einsum("xhs,xdh->dhs", joint, chances), of_hidden[0])

    def through(self, row: State, controls: Array | None) -> Float[Array, "start hidden"]:
        """Returns the transition across the gap that follows one row."""

        def period(steps: Array) -> Array:
            horizon = self.model.horizon
            return jnp.minimum(row[PERIOD] + steps, horizon - 1) if horizon else jnp.zeros((), int)

        def step(joint: JointLaw, steps: Array) -> tuple[JointLaw, None]:
            return jnp.where(
                steps < row[LENGTH] - 1, self.advance((joint, period(steps))), joint
            ), None

        joint = self._first(row, controls)
        if (longest := self.gap_moves.longest) > 2:
            joint = jax.lax.scan(jax.checkpoint(step), joint, jnp.arange(1, longest - 1))[0]
        return self._last(joint, period(row[LENGTH] - 1), row)
