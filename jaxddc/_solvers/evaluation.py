"""A solution's values and probabilities at any list of states."""

import math
from collections.abc import Callable, Sequence
from typing import Literal

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jaxtyping import Array, Float, Int

from jaxddc._approximation.axes import Grid, Listed, Points, Space
from jaxddc._bellman.payoffs import Payoffs, payoffs
from jaxddc._bellman.problem import Problem
from jaxddc._bellman.transition.expectation import expectation, interpolation, interpolation_on
from jaxddc._bellman.transition.rows import flat_index
from jaxddc._errors import Status, code_unless
from jaxddc._jax.chunks import map_chunks, map_rows
from jaxddc._jax.lengths import is_known
from jaxddc._model import calls
from jaxddc._model.model import domains
from jaxddc._model.seen_shocks import NOTHING_SEEN, Seen
from jaxddc._model.shock_columns import seen_in, shock_columns, shock_shapes
from jaxddc._model.states import PERIOD, admit_all
from jaxddc._solvers.tables import Tables

Quantity = Literal[
    "value", "expected_value", "choice_probabilities", "log_choice_probabilities", "controls"
]
Codes = Int[Array, " points"]
Lookup = Int[Array, " points"] | slice


def interpolate(space: Space, table: Float[Array, "... design"], points: Points) -> Array:
    at_points = interpolation(space, points)
    coefficients = space.projection()(table)
    return (
        at_points(coefficients)
        if table.ndim == 1
        else jax.vmap(lambda c: at_points(c))(coefficients)
    )


class Evaluator:
    """Its methods take vectors of valid states, and give results net of the level."""

    def __init__(self, problem: Problem, tables: Tables) -> None:
        self.problem, self.tables = problem, tables
        self.space = problem.space_over_time(with_end=tables.values is not None)

    @property
    def gain(self) -> Float[Array, ""]:
        """The flow whose present value is the level."""
        return (1 - self.problem.discount) * self.tables.level

    @property
    def interpolates_values(self) -> bool:
        """A fit to a subgrid blurs jumps, which one step of the Bellman operator has exactly."""
        space = self.space
        return self.tables.values is not None and space.interpolates and not space.has_subgrid

    def continuation(self, points: Points) -> tuple[Float[Array, "choices points"], Array]:
        """The expected value, and the status of each choice's move."""
        problem, tables = self.problem, self.tables
        if tables.continuation is not None and tables.undefined is not None:
            undefined = interpolate(self.space, tables.undefined.astype(float), points) > 0.5
            codes = code_unless(~undefined, Status.BAD_NEXT_STATE)
            return interpolate(self.space, tables.continuation, points), codes
        assert tables.values is not None
        moves = expectation(problem, self.space, Grid([points]))
        matters = jnp.reshape(problem.move_matters(points.get(PERIOD)), (1, -1))
        codes = jnp.where(matters, calls.worst(*moves.faults.values()), jnp.int32(0))
        return moves.contraction(self.space.projection()(tables.values)), codes

    def continuation_by_point(self, points: Points) -> tuple[Float[Array, "points choices"], Array]:
        """The same, in bounded memory."""
        return self.in_chunks(
            lambda some: jax.tree.map(jnp.transpose, self.continuation(some)), points
        )

    def today(
        self, points: Points, seen: Seen = NOTHING_SEEN
    ) -> tuple[Payoffs, Float[Array, "choices points"], Codes]:
        """Payoffs, each choice's discounted future, and each point's status."""
        today = payoffs(self.problem, points, seen)
        # Points that differ only in their shocks have the same future.
        states, index = self.distinct(points) if seen.values else (points, slice(None))
        continuation, codes = (each[:, index] for each in self.continuation(states))
        codes = calls.worst(
            jnp.where(today.ever_open(), codes, jnp.int32(0)), *today.faults().values()
        )
        return today, self.problem.discount * continuation, codes.max(axis=0)

    def bellman_value(self, today: Payoffs, future: Array) -> Float[Array, " points"]:
        return today.value(future) - self.gain

    def on_grid(
        self, axes: Sequence[Listed], period: Array | None
    ) -> tuple[Float[Array, "choices points"], Float[Array, " points"] | None]:
        """V, and v if that is interpolated, at all combinations of each state's listed values."""
        problem, space, tables = self.problem, self.problem.space, self.tables

        def coefficients(table: Array, ahead: int = 0) -> Array:
            by_period = table.reshape(*table.shape[:-1], -1, space.count)
            return space.projection()(by_period[..., 0 if period is None else period + ahead, :])

        if tables.continuation is not None:
            at_points = interpolation_on(space, Grid(axes))
            expected = jax.vmap(lambda each: at_points(each))(coefficients(tables.continuation))
        else:
            assert tables.values is not None
            grid = Grid([*([] if period is None else [{PERIOD: period[None]}]), *axes])
            expected = expectation(problem, space, grid).contraction(coefficients(tables.values, 1))
        values = None
        if tables.values is not None and self.interpolates_values:
            values = interpolation_on(space, Grid(axes))(coefficients(tables.values)).ravel()
        return expected.reshape(problem.choices, -1), values

    def value(
        self, points: Points, seen: Seen = NOTHING_SEEN
    ) -> tuple[Float[Array, " points"], Codes]:
        """The integrated value; -inf where no choice is open."""
        if self.tables.values is not None and self.interpolates_values and not seen.values:
            today = payoffs(self.problem, points)
            values = interpolate(self.space, self.tables.values, points)
            codes = calls.worst(*today.faults().values()).max(axis=0)
        else:
            today, future, codes = self.today(points, seen)
            values = self.bellman_value(today, future)
        return jnp.where(today.alive(), values, -jnp.inf), codes

    def log_probabilities(
        self, points: Points, seen: Seen = NOTHING_SEEN
    ) -> tuple[Float[Array, "points choices"], Codes]:
        today, future, codes = self.today(points, seen)
        return today.log_probabilities(future).T, codes

    def effective_draws(self, points: Points) -> Float[Array, "points moves"]:
        """NaN for a move that is closed."""
        problem = self.problem
        moves = expectation(problem, problem.space, Grid([points]))
        return jnp.where(payoffs(problem, points).ever_open(), moves.effective_draws, jnp.nan).T

    def _quantity(self, quantity: Quantity, points: Points, seen: Seen) -> tuple[Array, Codes]:
        if quantity == "value":
            values, codes = self.value(points, seen)
            return values + self.tables.level, codes
        if quantity == "expected_value":
            continuation, moves = self.continuation(points)
            marks = jnp.where(moves == 0, 0, jnp.nan)
            return (continuation + self.tables.level + marks).T, self.today(points, seen)[2]
        logs, codes = self.log_probabilities(points, seen)
        return (jnp.exp(logs) if quantity == "choice_probabilities" else logs), codes

    def distinct(self, points: Points) -> tuple[Points, Lookup]:
        """With more points than there are states, each state once, and where to look them up."""
        space = self.problem.space_over_time(with_end=False)
        if not space.finite or len(next(iter(points.values()))) <= space.count:
            return points, slice(None)
        return space.grid().flat(), flat_index(space.axes, points)

    def log_probability_table(
        self, states: Points, all_seen: bool = False
    ) -> tuple[Float[Array, "choices _"], Lookup]:
        """For the `distinct` among some states or, if they come with shocks, for each."""
        points, index = (states, slice(None)) if self.shocks_in(states) else self.distinct(states)
        return self.query("log_choice_probabilities", points, all_seen)[0].T, index

    def in_chunks(
        self, function: Callable[[Points], tuple[Array, Codes]], points: Points
    ) -> tuple[Array, Codes]:
        points, index = self.distinct(points)
        results, codes = map_chunks(function, dict(points))
        return results[index], codes[index]

    def shocks_in(self, state: Points) -> dict[str, Array]:
        """The columns of the model's shocks among some states."""
        model = self.problem.model
        if state.keys() <= domains(model).keys():
            return {}
        return shock_columns(shock_shapes(model, self.problem.theta), state)

    def _given_shocks(
        self, quantity: Quantity, points: Points, shocks: Points, all_seen: bool
    ) -> tuple[Array, Codes]:
        def answer(complete: bool) -> tuple[Array, Codes]:
            seen, valid = seen_in(self.problem.model, self.problem.theta, shocks, complete)
            rows = dict(points), seen
            results, codes = map_chunks(lambda some: self._quantity(quantity, *some), rows)
            return results, calls.worst(codes, code_unless(valid, Status.BAD_STATE))

        if all_seen:
            return answer(True)
        # A missing value needs nodes for its shock, which cost far more than one value does. Under
        # `vmap` all rows take the same branch, and the other keeps nothing for reverse mode.
        any_missing = unvmap_any(jnp.stack([jnp.isnan(x).any() for x in shocks.values()]).any())
        return jax.lax.cond(
            any_missing, jax.checkpoint(lambda: answer(False)), lambda: answer(True)
        )

    def query(
        self, quantity: Quantity, state: Points, all_seen: bool = False
    ) -> tuple[Array, Int[Array, "..."]]:
        """A public quantity at states of any shape: NaN in value and slope where it has none.

        It is conditional on any shocks that `state` names. Where one is NaN it is integrated
        over; `all_seen` promises that none is, which saves compiling that case.
        """
        kinds, shocks = domains(self.problem.model), self.shocks_in(state)
        given = {name: state[name] for name in kinds} | shocks
        shape = jnp.broadcast_shapes(*map(jnp.shape, given.values()))
        flat = {name: jnp.broadcast_to(x, shape).ravel() for name, x in given.items()}
        if not is_known(math.prod(shape)):
            # How states are best grouped depends on their number.
            each = map_rows(lambda one: self.query(quantity, one, all_seen), flat)
            return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), each)
        points, valid = admit_all(kinds, flat)
        if not valid.size:
            tail: tuple[int, ...] = () if quantity == "value" else (self.problem.choices,)
            tail += (len(self.problem.model.controls),) * (quantity == "controls")
            return jnp.zeros((*shape, *tail)), jnp.zeros(shape, jnp.int32)
        if shocks:
            shocks = {name: flat[name] for name in shocks}
            results, codes = self._given_shocks(quantity, points, shocks, all_seen)
        else:
            results, codes = self.in_chunks(
                lambda chunk: self._quantity(quantity, chunk, NOTHING_SEEN), points
            )
        codes = calls.worst(codes, code_unless(valid, Status.BAD_STATE))
        factor = jnp.where(codes == 0, 1, jnp.nan).reshape(-1, *[1] * (results.ndim - 1))
        results = (results + self.tables.taint) * factor
        return results.reshape(shape + results.shape[1:]), codes.reshape(shape)


class WithPayoffs(Evaluator):
    """Within the program of a solve, whose payoffs at every state need not be worked out again."""

    def __init__(self, problem: Problem, tables: Tables, everywhere: Payoffs) -> None:
        super().__init__(problem, tables)
        self.everywhere = everywhere

    def log_probability_table(
        self, states: Points, all_seen: bool = False
    ) -> tuple[Float[Array, "choices _"], Lookup]:
        if self.shocks_in(states):
            return super().log_probability_table(states, all_seen)
        assert self.tables.continuation is not None
        future = self.problem.discount * self.tables.continuation
        logs = self.everywhere.log_probabilities(future) + self.tables.taint
        points, valid = admit_all(domains(self.problem.model), states)
        index = flat_index(self.space.axes, points)
        if len(index) > self.space.count:
            return logs, index
        return logs[:, index] * jnp.where(valid, 1, jnp.nan)[None], slice(None)
