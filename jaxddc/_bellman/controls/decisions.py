"""The best controls at many states, for every choice and shock node."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float, PyTree

from jaxddc._approximation.axes import Points
from jaxddc._bellman.assembly import Faults
from jaxddc._bellman.controls.planner import STAGGER, Option, Planner, Today
from jaxddc._bellman.payoffs import Payoffs, shocks_at, with_utility
from jaxddc._errors import Status
from jaxddc._jax import programs
from jaxddc._jax.chunks import map_chunks, map_rows, rows_in_step
from jaxddc._model.model import domains
from jaxddc._model.seen_shocks import NOTHING_SEEN, Seen
from jaxddc._model.states import CHOICE
from jaxddc._model.taste import in_blocks
from jaxddc._numerics.maximise.search import inside, lattice
from jaxddc._numerics.maximise.surface import Peak

_PEAKS = "peaks"
# A checkpoint policy: reverse mode keeps the best controls, and works out all else again.
ONLY_PEAKS = jax.checkpoint_policies.save_only_these_names(_PEAKS)
_GOLDEN = (5**0.5 - 1) / 2
_MOST_ROWS = 1024


class Decisions(NamedTuple):
    """Arrays are by choice, point and any shock node. The payoffs include the future."""

    payoffs: Payoffs
    options: Option
    peaks: Peak

    @property
    def no_future(self) -> Float[Array, "choices points"]:
        return jnp.zeros(self.payoffs.shape)

    def value(self) -> Float[Array, " points"]:
        return self.payoffs.value(self.no_future)

    def chances(self) -> Float[Array, "choices points *nodes"]:
        return jnp.exp(self.payoffs.log_probabilities_by_shock(self.no_future))

    def given_choice(self, by_shock: Array) -> Float[Array, "choices points"]:
        """The mean among those who make each choice or, if none does, who could; else NaN."""
        today, is_open = self.payoffs, jnp.concatenate(self.payoffs.is_open)
        weights = is_open.astype(float)
        if today.weights is not None:
            chances = self.chances()
            weights = jnp.where((today.mean(chances) > 1e-20)[..., None], chances, weights)
        total = today.mean(weights)
        mean = today.mean(weights * jnp.where(is_open, by_shock, 0))
        return jnp.where(total > 0, mean / jnp.where(total > 0, total, 1), jnp.nan)

    def faults(self) -> Faults:
        codes = self.options.status.reshape(*self.payoffs.shape, -1).max(axis=-1)
        places = {"the utility": codes == Status.BAD_UTILITY}
        places["the controls"] = codes >= Status.ISOLATED_CONTROL
        places["the transition"] = ~(places["the utility"] | places["the controls"])
        found = {what: jnp.where(there, codes, jnp.int32(0)) for what, there in places.items()}
        return self.payoffs.faults() | found


class Situations:
    """Some states, as rows for the planner."""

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
        """By row, and then by point of an even grid of the controls."""
        shares = inside(lattice(points, len(self.planner.model.controls)))
        return map_rows(
            lambda row: jax.vmap(lambda own: self.planner.today(row, own))(shares), self.rows
        )

    def prepare(self, values: Array, dead: Array, period: Array | None) -> PyTree:
        """What the planner needs of next period, for these states and all between them."""
        planner = self.planner

        def survey() -> tuple[Points, Bool[Array, " rows"]]:
            # Only a fine grid finds the edge of what is feasible.
            few = 1 + 8 // len(planner.model.controls)
            today = self.survey(planner.problem.scheme.search if planner.jumps else few)
            return jax.tree.map(jnp.ravel, (today.origin, today.utility > -jnp.inf))

        return planner.future.prepare(values, dead, period, survey)

    def peaks(self, ahead: PyTree) -> Peak:
        rows, count = jax.lax.stop_gradient(self.rows), len(self.rows[CHOICE])
        if self.planner.staggered:
            rows[STAGGER] = jnp.arange(count, dtype=float) * _GOLDEN % 1 - 0.5
        one = jax.tree.map(lambda leaf: leaf[0], rows)
        program = programs.trace(functools.partial(self.planner.peak, ahead), one).without_slopes()
        found = map_chunks(jax.vmap(program), rows, rows_in_step(program.footprint(), _MOST_ROWS))
        return jax.tree.map(lambda leaf: checkpoint_name(leaf, _PEAKS), found)

    def decisions(
        self, ahead: PyTree, peaks: Peak | None = None, frozen: bool = False
    ) -> Decisions:
        peaks = self.peaks(ahead) if peaks is None else peaks
        options = self._shaped(
            map_rows(
                lambda pair: self.planner.option(ahead, pair[0], pair[1], frozen),
                (self.rows, peaks),
            )
        )
        blocks = in_blocks(options.value)
        return Decisions(
            with_utility(self.planner.problem, self.points, blocks, self.drawn), options, peaks
        )
