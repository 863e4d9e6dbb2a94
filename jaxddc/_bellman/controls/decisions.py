"""The best controls at many states, for every choice and shock node."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float, PyTree

from jaxddc._approximation.axes import Points
from jaxddc._bellman.controls.planner import STAGGER, Option, Planner, Today
from jaxddc._bellman.decisions import Chances, Decisions, Entries, Policy
from jaxddc._bellman.discounting import Discount
from jaxddc._bellman.faults import Faults
from jaxddc._bellman.payoffs import Continuation, shocks_at, with_utility
from jaxddc._errors import Status
from jaxddc._jax import programs
from jaxddc._jax.chunks import map_chunks, map_rows, rows_in_step
from jaxddc._jax.nan_safe import shielded
from jaxddc._model.model import domains
from jaxddc._model.seen_shocks import NOTHING_SEEN, Seen
from jaxddc._model.states import CHOICE, State
from jaxddc._model.taste import in_blocks
from jaxddc._numerics.maximise.search import inside, lattice
from jaxddc._numerics.maximise.surface import Peak, PeakKind

_PEAKS = "peaks"
# A checkpoint policy: reverse mode keeps the best controls, and works out all else again.
ONLY_PEAKS = jax.checkpoint_policies.save_only_these_names(_PEAKS)
_GOLDEN = (5**0.5 - 1) / 2
_MOST_ROWS = 1024


class ControlledDecisions(Decisions):
    """The decisions at some states of a model with controls.

    The best controls tie today's utility to the future. So `payoffs` hold the whole worth of each
    choice, u + b E[v'], and `continuation` is zero.

    Attributes:
        options: The best controls and their worth, by choice, point and any shock node.
        peaks: Where the search ended, for each of the `rows`.
        rows: The state, shocks and choice of each search, in the same order but flat.
        ahead: What the search read of next period's values.
        names: The controls, in the model's order.
    """

    options: Option
    peaks: Peak
    rows: dict[str, Array]
    ahead: PyTree
    names: tuple[str, ...] = eqx.field(static=True)

    def _given_choice(self, by_shock: Array) -> Float[Array, "choices points"]:
        """Returns the mean over the shocks among the agents who make each choice.

        If nobody makes it, the mean is among those to whom it is open. If it is open to nobody, the
        result is NaN.
        """
        today, is_open = self.payoffs, jnp.concatenate(self.payoffs.is_open)
        weights = is_open.astype(float)
        if today.weights is not None:
            chances = self.chances()
            weights = jnp.where((today.mean(chances) > 1e-20)[..., None], chances, weights)
        total = today.mean(weights)
        mean = today.mean(weights * jnp.where(is_open, by_shock, 0))
        return jnp.where(total > 0, mean / jnp.where(total > 0, total, 1), jnp.nan)

    def faults(self) -> Faults:
        """Returns the searches' faults, each under the part of the model that it points to."""
        codes = self.options.status.reshape(*self.payoffs.shape, -1).max(axis=-1)
        places = {"the utility": codes == Status.BAD_UTILITY}
        places["the controls"] = codes >= Status.ISOLATED_CONTROL
        places["the discount"] = codes == Status.BAD_DISCOUNT
        places["the transition"] = ~functools.reduce(jnp.logical_or, places.values())
        found = {what: jnp.where(there, codes, jnp.int32(0)) for what, there in places.items()}
        return self.payoffs.faults() | found

    def expected_value(self) -> Continuation:
        return self._given_choice(self.options.expected)

    def controls(self) -> dict[str, Float[Array, "choices points"]]:
        return {name: self._given_choice(x) for name, x in self.options.controls.items()}

    def matters(self, control: str) -> Bool[Array, "choices points"]:
        kinds = self.peaks.kinds[self.names.index(control)]
        return (kinds != PeakKind.FIXED).reshape(*self.payoffs.shape, -1).any(axis=-1)

    def policy(self, chances: Chances) -> Policy:
        shape, weights = (*self.payoffs.shape, -1), self.payoffs.weights
        shares = chances.reshape(shape)
        shares *= 1 if weights is None else jnp.broadcast_to(weights, shares.shape)
        controls = {name: x.reshape(shape) for name, x in self.options.controls.items()}
        return Policy(shares, controls, listed=self.points)

    def mean(self, statistic: Entries, chances: Chances) -> Float[Array, "entries points"]:
        def of_row(row: State) -> Array:
            state = {name: x for name, x in row.items() if name != CHOICE}
            return shielded(lambda: statistic(state, row[CHOICE]))

        rows = self.rows | {name: x.ravel() for name, x in self.options.controls.items()}
        return over_rows(self.policy(chances), map_rows(of_row, rows)).T


def over_rows(policy: Policy, by_row: Array) -> Float[Array, "points ..."]:
    """Returns each point's mean of something that is listed by choice, point and shock node."""
    shares = policy.shares.reshape(policy.shares.shape + (1,) * (by_row.ndim - 1))
    by_row = by_row.reshape(policy.shares.shape + by_row.shape[1:])
    return (shares * jnp.where(shares != 0, by_row, 0)).sum(axis=(0, 2))


class SearchRows:
    """Some states as rows for the planner, with one row for each choice and shock node."""

    def __init__(self, planner: Planner, points: Points, seen: Seen = NOTHING_SEEN) -> None:
        problem = planner.problem
        self.planner, self.points = planner, {name: points[name] for name in domains(problem.model)}
        self.drawn = shocks_at(problem, self.points, seen)
        nodes = () if self.drawn.weights is None else self.drawn.weights.shape[-1:]
        self.shape = (problem.choices, len(self.drawn.status), *nodes)

        def flat(array: Array, axes: tuple[int, ...]) -> Array:
            event = array.shape[len(axes) :]
            places = (*axes, *range(len(self.shape), len(self.shape) + len(event)))
            return jax.lax.broadcast_in_dim(array, self.shape + event, places).reshape(-1, *event)

        self.rows = {name: flat(x, (1,)) for name, x in self.points.items()}
        self.rows |= {name: flat(x, (1, 2)) for name, x in self.drawn.by_point().items()}
        self.rows[CHOICE] = flat(jnp.arange(problem.choices), (0,))

    def _shaped(self, by_row: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf.reshape(self.shape + leaf.shape[1:]), by_row)

    def survey(self, points: int) -> Today:
        """Returns this period's results for each row, on an even grid of the controls."""
        shares = inside(lattice(points, len(self.planner.model.controls)))
        return map_rows(
            lambda row: jax.vmap(lambda own: self.planner.today(row, own))(shares), self.rows
        )

    def prepare(self, values: Array, dead: Array, period: Array | None) -> PyTree:
        """Returns what the planner reads of next period, for these states and all between them."""
        planner = self.planner

        def survey() -> tuple[Points, Bool[Array, " rows"]]:
            # Only a fine grid finds the edge of what is feasible.
            few = 1 + 8 // len(planner.model.controls)
            today = self.survey(planner.problem.scheme.search if planner.jumps else few)
            return jax.tree.map(jnp.ravel, (today.origin, today.utility > -jnp.inf))

        return planner.expectations.prepare(values, dead, period, survey)

    def peaks(self, ahead: PyTree) -> Peak:
        """Searches for the best controls in every row. The results have no derivatives."""
        rows, count = jax.lax.stop_gradient(self.rows), len(self.rows[CHOICE])
        if self.planner.problem.scheme.staggered:
            # Multiples of the golden ratio spread the shifts evenly over a cell.
            rows[STAGGER] = jnp.arange(count, dtype=float) * _GOLDEN % 1 - 0.5
        one = jax.tree.map(lambda leaf: leaf[0], rows)
        program = programs.trace(functools.partial(self.planner.peak, ahead), one).without_slopes()
        found = map_chunks(jax.vmap(program), rows, rows_in_step(program.footprint(), _MOST_ROWS))
        return jax.tree.map(lambda leaf: checkpoint_name(leaf, _PEAKS), found)

    def decisions(
        self, ahead: PyTree, peaks: Peak | None = None, frozen: bool = False
    ) -> ControlledDecisions:
        """Searches for the best controls unless `peaks` gives them. See `Planner.option`."""
        planner, peaks = self.planner, self.peaks(ahead) if peaks is None else peaks
        options = self._shaped(
            map_rows(lambda own: planner.option(ahead, own[0], own[1], frozen), (self.rows, peaks))
        )
        blocks, none = in_blocks(options.value), jnp.zeros(self.shape[:2])
        today = with_utility(planner.problem, self.points, blocks, self.drawn, Discount(none))
        names = tuple(planner.model.controls)
        return ControlledDecisions(
            self.points, today, none, None, options, peaks, self.rows, ahead, names
        )
