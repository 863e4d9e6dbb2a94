"""A solution's values and probabilities at any list of states."""

import math
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jaxtyping import Array, Float, Int

from jaxddc._approximation.axes import Points, flat_index
from jaxddc._bellman.decisions import Decisions
from jaxddc._bellman.kinds import period_of
from jaxddc._bellman.payoffs import payoffs
from jaxddc._bellman.problem import Lookup, Problem
from jaxddc._bellman.transition.interpolation import interpolate
from jaxddc._errors import Status, code_unless
from jaxddc._jax.chunks import map_chunks, map_rows
from jaxddc._jax.lengths import is_known
from jaxddc._model import calls
from jaxddc._model.model import domains
from jaxddc._model.seen_shocks import NOTHING_SEEN, Seen
from jaxddc._model.shock_columns import seen_in, shock_columns, shock_shapes
from jaxddc._model.states import admit_all
from jaxddc._solvers.tables import Tables

Quantity = Literal[
    "value", "expected_value", "choice_probabilities", "log_choice_probabilities", "controls"
]
Codes = Int[Array, " points"]


class Evaluator:
    """A solved problem. Apart from `query`, methods take vectors of valid states.

    Within the program of a solve, the decisions at every state may be known already. Given as
    `everywhere`, they need not be worked out again.
    """

    def __init__(
        self, problem: Problem, tables: Tables, everywhere: Decisions | None = None
    ) -> None:
        self.problem, self.tables, self.everywhere = problem, tables, everywhere
        self.period, self.future = period_of(problem), tables.future

    @property
    def gain(self) -> Float[Array, ""]:
        """The flow whose present value is the level."""
        return self.problem.level.gain(self.tables.level)

    def with_level(self, worth: Array) -> Array:
        """Returns u + b E[v'], or its maximum, in full. `Decisions` leave beta L out of those."""
        return worth - self.gain + self.tables.level

    @property
    def interpolates_values(self) -> bool:
        """Whether v is read from its fit, instead of from one step of the Bellman operator.

        A fit to a subgrid blurs jumps, which that step has exactly.
        """
        space, is_kept = self.problem.space, self.future.values is not None
        smooth = space.interpolates and not space.has_subgrid
        return is_kept and smooth and self.period.interpolates_values

    def decide(self, points: Points, seen: Seen = NOTHING_SEEN) -> Decisions:
        """Returns the decisions at a list of states. Their future is net of the level."""
        return self.period.decide(self.future, points, seen)

    def decide_on(self, other: Problem, period: Array | None) -> Decisions:
        """Returns the decisions at the points of the same model under another scheme."""
        return self.period.decide_on(self.future, other, period)

    def interpolated_value(self, points: Points) -> Float[Array, " points"]:
        """Returns the fit to v, net of the level. Under a horizon it has the terminal value too."""
        assert self.future.values is not None
        return interpolate(self.problem.space_over_time(with_end=True), self.future.values, points)

    def value(
        self, points: Points, seen: Seen = NOTHING_SEEN
    ) -> tuple[Float[Array, " points"], Codes]:
        """Returns v net of the level, or -inf where no choice is open, and each state's status."""
        if self.interpolates_values and not seen.values:
            today, values = payoffs(self.problem, points), self.interpolated_value(points)
            codes = calls.worst(*today.faults().values()).max(axis=0)
        else:
            decided = self.decide(points, seen)
            today, values, codes = decided.payoffs, decided.value() - self.gain, decided.status()
        return jnp.where(today.alive(), values, -jnp.inf), codes

    def _quantity(self, quantity: Quantity, points: Points, seen: Seen) -> tuple[Array, Codes]:
        """Returns a public quantity, with the level added back, and each point's status."""
        if quantity == "value":
            values, codes = self.value(points, seen)
            return values + self.tables.level, codes
        decided = self.decide(points, seen)
        if quantity == "expected_value":
            found = decided.expected_value().T + self.tables.level
        elif quantity == "controls":
            controls = decided.controls()
            found = jnp.stack([controls[name].T for name in self.problem.model.controls], axis=-1)
        else:
            found = decided.log_probabilities().T
            found = jnp.exp(found) if quantity == "choice_probabilities" else found
        return found, decided.status()

    def log_probability_table(
        self, states: Points, all_seen: bool = False
    ) -> tuple[Float[Array, "choices _"], Lookup]:
        """Returns log probabilities by choice, and the column that each of the states has."""
        if self.everywhere is not None and not self.shocks_in(states):
            return self._looked_up(self.everywhere, states)
        points, index = (
            (states, slice(None)) if self.shocks_in(states) else self.problem.distinct(states)
        )
        return self.query("log_choice_probabilities", points, all_seen)[0].T, index

    def _looked_up(
        self, everywhere: Decisions, states: Points
    ) -> tuple[Float[Array, "choices _"], Lookup]:
        """Returns the same table from the decisions that are known at every state."""
        logs, space = everywhere.log_probabilities() + self.tables.taint, self.problem.space
        points, valid = admit_all(domains(self.problem.model), states)
        index = flat_index(space.axes, points)
        if len(index) > space.count:
            return logs, index
        return logs[:, index] * jnp.where(valid, 1, jnp.nan)[None], slice(None)

    def in_chunks(
        self, function: Callable[[Points], tuple[Array, Codes]], points: Points
    ) -> tuple[Array, Codes]:
        """Applies a function to a list of states in bounded memory, skipping repeated work."""
        points, index = self.problem.distinct(points)
        results, codes = map_chunks(function, dict(points))
        return results[index], codes[index]

    def shocks_in(self, state: Points) -> dict[str, Array]:
        """Returns those columns of the states that hold the model's shocks."""
        model = self.problem.model
        if state.keys() <= domains(model).keys():
            return {}
        return shock_columns(shock_shapes(model, self.problem.theta), state)

    def _given_shocks(
        self, quantity: Quantity, points: Points, shocks: Points, all_seen: bool
    ) -> tuple[Array, Codes]:
        """Returns a quantity conditional on some shocks, integrating over any that are NaN."""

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
        """Returns a public quantity and its status at states of any shape.

        Where the status is not zero, the quantity and its derivatives are NaN.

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
