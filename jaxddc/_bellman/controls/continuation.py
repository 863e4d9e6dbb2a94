"""Next period's expected value E[v'(x') | x, d, c], as a function of the controls c.

A search asks for it at many values of c. `Summed` integrates over x' each time. `Tabulated` serves
models in which x and c matter only through a post-decision state, such as savings: it integrates
once on a grid of that state, and interpolates.
"""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._approximation import post_decision
from jaxddc._approximation.axes import Grid, IndicatorAxis, Points, flat_index, indicator_axis
from jaxddc._approximation.cubics import CubicAxis, cubic_axis, is_cubic, rulers_and_sizes
from jaxddc._approximation.interpolant import Coefficients, Interpolant
from jaxddc._approximation.nodes import Nodes, next_states
from jaxddc._approximation.post_decision import PostDecision
from jaxddc._approximation.state_scales import Ruler
from jaxddc._bellman.problem import Problem
from jaxddc._errors import Status, code_unless
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.nan_safe import shielded
from jaxddc._jax.trees import epsilon
from jaxddc._model import calls
from jaxddc._model.model import continuous_states, domains
from jaxddc._model.states import CHOICE, PERIOD, Continuous, State
from jaxddc._numerics.indexing import IN_BOUNDS
from jaxddc._numerics.linalg import matmul

# An expected value, and the status of the move behind it.
Valued = tuple[Float[Array, ""], Int[Array, ""]]
# Gives rows that try each state and choice with controls across their bounds, and says which of
# those rows are feasible.
Survey = Callable[[], tuple[Points, Bool[Array, " rows"]]]


class Expectations(Protocol):
    """A way to find E[v' | x, d, controls] for one value of the controls at a time."""

    def prepare(self, values: Array, dead: Array, period: Array | None, survey: Survey) -> PyTree:
        """Returns what `expected` reads, made once from next period's `values` on the design.

        `dead` marks next period's discrete states that have no open choice. Each array has a
        leading axis with one slot, along which those of several periods may be joined.
        """

    def expected(self, ahead: PyTree, slot: Array | int, row: State) -> Valued:
        """Returns E[v'] and the move's status, for a row with a state, a choice and controls."""


class _Fitted(NamedTuple):
    """The fit to next period's values, and the discrete states that have no open choice then."""

    coefficients: Coefficients
    dead: Bool[Array, "slots discrete"]


class Summed:
    """Finds E[v'] as a weighted sum over next period's nodes, for each value of the controls.

    The sums are taken at all design points of the `kept` states at once; see `Interpolant`.
    """

    def __init__(self, problem: Problem, kept: Collection[str] = ()) -> None:
        self.problem, self.interpolant = problem, Interpolant(problem.space.axes, kept)
        self.discrete = [axis for axis in problem.space.axes if isinstance(axis, IndicatorAxis)]
        self.keys = [key for key in problem.transition_keys() if key[0] in problem.model.states]

    def prepare(self, values: Array, dead: Array, *_: object) -> _Fitted:
        return _Fitted(self.interpolant.fitted(values), dead[None])

    def nodes(self, row: State) -> tuple[Nodes, Float[Array, ""]]:
        """Returns the next states from a row, and the probability that a bound stops the move."""
        problem = self.problem
        state = {name: row[name] for name in (*domains(problem.model), *problem.model.controls)}
        stream = problem.scheme.states
        return next_states(problem.model, problem.theta, stream, state, row[CHOICE], self.keys)

    def mean(self, coefficients: Coefficients, slot: Array | int, at: Points, by: Array) -> Array:
        """Returns the mean of a fitted function `at` some points, weighted `by` their chances."""
        values = jax.vmap(lambda point: self.interpolant.at(coefficients, slot, point))(dict(at))
        return matmul(by, values)

    def over(self, ahead: _Fitted, slot: Array | int, at: Points, weights: Array) -> Valued:
        """Returns the mean of v' over given nodes, with a fault if one has no open choice."""
        dead = ahead.dead.at[slot, flat_index(self.discrete, at)].get(**IN_BOUNDS)
        status = code_unless(~(dead & (weights > 0)).any(), Status.NO_OPEN_CHOICE)
        return self.mean(ahead.coefficients, slot, at, weights), status

    def expected(self, ahead: _Fitted, slot: Array | int, row: State) -> Valued:
        nodes = self.nodes(row)[0]
        value, status = self.over(ahead, slot, nodes.values, nodes.weights)
        return value, calls.worst(status, nodes.status)


class _PostDecisionTable(NamedTuple):
    """A spline of E[v'] in the post-decision state, for each choice and discrete state.

    Each such combination is a case. `ranges` holds the lowest value and the width of each
    coordinate that is no state, and so has no bounds of its own. `status` holds the worst fault of
    the moves.
    """

    coefficients: Coefficients
    ranges: dict[int, tuple[Float[Array, "slots cases"], Float[Array, "slots cases"]]]
    status: Int[Array, "slots cases"]


def _table_axes(problem: Problem, found: PostDecision) -> list[CubicAxis]:
    """Returns a spline's axis for each post-decision coordinate, like that of a related state."""
    assert problem.scheme.basis is not None
    like = rulers_and_sizes(problem.scheme.basis, continuous_states(problem.model))
    even = Ruler(Continuous(0, 1)), 6 + math.isqrt(max(size for _, size in like.values()))
    return [
        cubic_axis(f"#{number}", *(like[own.like] if own.like else even))
        for number, own in enumerate(found.coordinates)
    ]


class Tabulated:
    """Finds E[v'] from a spline in the post-decision state, at whose points it is summed once."""

    def __init__(self, problem: Problem, found: PostDecision) -> None:
        # A state that moves for certain to one of its own design points needs no interpolation.
        aligned = is_cubic(problem.scheme.basis, continuous_states(problem.model))
        self.kept = len(found.certain) * aligned
        self.problem, self.found = problem, found
        self.summed = Summed(problem, found.certain[: self.kept])
        self.cases = [indicator_axis(CHOICE, problem.choices), *self.summed.discrete]
        self.count = math.prod(axis.count for axis in self.cases)
        self.axes = _table_axes(self.problem, found)
        self.interpolant = Interpolant([*self.cases, *self.axes])
        size, periods = self.interpolant.space.count, self.problem.model.horizon or 1
        self.problem.scheme.require_memory(
            size * (8 + 2 * periods),
            f"Expected values at {size:,} post-decision states",
            "Use a smaller basis",
        )

    def _locate(self, row: State) -> tuple[list[Array], Array]:
        """Returns the post-decision coordinates of a row, and whether they are valid."""
        return shielded(lambda: self.found.locate(self.problem.model, self.problem.theta, row))

    def _ranges(self, survey: Survey) -> dict[int, tuple[Array, Array]]:
        """Returns each free coordinate's lowest value and width, over the feasible controls."""
        free = [number for number, own in enumerate(self.found.coordinates) if not own.is_state]
        if not free:
            return {}
        rows, feasible = survey()
        case, ranges = flat_index(self.cases, rows), {}
        everywhere = jax.lax.stop_gradient(map_rows(lambda row: self._locate(row)[0], dict(rows)))
        by_case = jnp.argsort(case, stable=True).reshape(self.count, -1)

        def extreme(number: int, sign: int) -> Array:
            """Returns each case's extreme, found again at its own row to get its derivative."""
            usable = (feasible & jnp.isfinite(everywhere[number]))[by_case]
            place = jnp.where(usable, sign * everywhere[number][by_case], -jnp.inf).argmax(axis=1)
            index = by_case[jnp.arange(self.count), place]
            own = jax.vmap(self._locate)({name: x[index] for name, x in rows.items()})[0][number]
            return jnp.where(usable.any(axis=1), own, 1)

        for number in free:
            low, high = extreme(number, -1), extreme(number, 1)
            least = epsilon() ** 0.5 * (jnp.abs(low) + epsilon())
            ranges[number] = low[None], jnp.where(high - low > least, high - low, least)[None]
        return ranges

    def prepare(
        self, values: Array, dead: Array, period: Array | None, survey: Survey
    ) -> _PostDecisionTable:
        """Takes the mean of next period's values from each knot, and fits the spline to those."""
        later, ranges = self.summed.prepare(values, dead), self._ranges(survey)
        fixed, certain = {} if period is None else {PERIOD: period}, self.found.certain

        def at(knot: State) -> Valued:
            case = flat_index(self.cases, knot)
            place = {n: knot[axis.names[0]] for n, axis in enumerate(self.axes) if n >= self.kept}
            for number, (low, width) in ranges.items():
                domain = self.axes[number].ruler.domain
                share = (place[number] - domain.low) / (domain.high - domain.low)
                place[number] = low[0, case] + share * width[0, case]
            given = {axis.names[0]: knot[axis.names[0]] for axis in self.cases} | fixed
            cut = [x for number, x in place.items() if number >= len(certain)]
            nodes, weights, status = shielded(lambda: self.found.after(given, cut))
            nodes |= {
                certain[n]: jnp.full_like(weights, x) for n, x in place.items() if n < len(certain)
            }
            value, reached = self.summed.over(later, 0, nodes, weights)
            return value, calls.worst(status, reached)

        knots = Grid([axis.points() for axis in (*self.cases, *self.axes[self.kept :])])
        table, status = map_rows(at, knots.flat())
        table = table.reshape(self.count, knots.size // self.count, -1).swapaxes(1, 2).ravel()
        status = status.reshape(1, self.count, -1).max(axis=-1)
        return _PostDecisionTable(self.interpolant.fitted(table), ranges, status)

    def expected(self, ahead: _PostDecisionTable, slot: Array | int, row: State) -> Valued:
        """Reads the spline at the row's post-decision state."""
        (place, valid), case = self._locate(row), flat_index(self.cases, row)
        for number, ends in ahead.ranges.items():
            low, width = (x.at[slot, case].get(**IN_BOUNDS) for x in ends)
            x = self.axes[number].design
            # Controls between those surveyed may go a little further, and the spline with them.
            least, most = x[0] - min(x[1] - x[0], abs(x[0]) or x[1]) / 2, 2 * x[-1] - x[-2]
            own = float(x[0]) + (place[number] - low) * (float(x[-1] - x[0]) / width)
            place[number] = jnp.where(own > most, most, jnp.where(own >= least, own, least))
        point = {**row, **{axis.names[0]: x for axis, x in zip(self.axes, place, strict=True)}}
        status = ahead.status.at[slot, case].get(**IN_BOUNDS)
        return (
            self.interpolant.at(ahead.coefficients, slot, point),
            calls.worst(status, code_unless(valid, Status.BAD_NEXT_STATE)),
        )


def expectations_of(summed: Summed) -> Expectations:
    """Returns a table over the post-decision state if the model has one, or else the plain sums."""
    problem = summed.problem
    found = post_decision.find(problem.model, problem.theta, problem.scheme.states)
    return summed if found is None else Tabulated(problem, found)
