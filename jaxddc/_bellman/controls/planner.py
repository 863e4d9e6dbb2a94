"""The best controls for one state and choice, given next period's values."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._approximation.post_decision import bounds_read
from jaxddc._bellman.controls.continuation import Summed, expectations_of
from jaxddc._bellman.discounting import Discount
from jaxddc._errors import Status, code_unless
from jaxddc._jax.nan_safe import shielded
from jaxddc._jax.operations.roots import Place
from jaxddc._jax.trees import epsilon
from jaxddc._model import calls
from jaxddc._model.analysis import traits
from jaxddc._model.model import domains
from jaxddc._model.states import CHOICE, PERIOD, State
from jaxddc._model.taste import in_blocks
from jaxddc._numerics.maximise.following import following
from jaxddc._numerics.maximise.search import search
from jaxddc._numerics.maximise.surface import Peak, Surface

# The key in a row of how far its first grid is shifted, in cells.
STAGGER = "(stagger)"


class Option(NamedTuple):
    """A choice with its controls. `value` is u + b E[v'], or -inf if the choice is closed."""

    value: Float[Array, "..."]
    expected: Float[Array, "..."]
    controls: dict[str, Float[Array, "..."]]
    status: Int[Array, "..."]
    discount: Float[Array, "..."]


class Today(NamedTuple):
    """What given controls yield in this period.

    `utility` is -inf if the choice is closed. `origin` holds the state, the controls and the
    choice, from which the transition starts.
    """

    utility: Float[Array, ""]
    discount: Discount
    origin: dict[str, Array]
    status: Int[Array, ""]


def _chosen(by_choice: Array, choice: Array) -> Array:
    """Returns one choice's entry of an array.

    With few choices it selects among the entries, so that XLA never has to build the array.
    """
    blocks = in_blocks(by_choice)
    if len(blocks) < len(by_choice):
        return by_choice[choice]
    entries = [block[0] for block in blocks]
    return functools.reduce(
        lambda found, pair: jnp.where(choice == pair[0], pair[1], found),
        enumerate(entries[1:], 1),
        entries[0],
    )


class Planner:
    """Maximises u + b E[v'] over the controls, for one row: a state, any shocks and a choice.

    Each control is searched for as a share s of the way between its bounds, c = (1 - s) low + s
    high. A control on a bound therefore has that bound's derivative. `jumps` says whether the
    objective may be discontinuous in the controls.
    """

    def __init__(self, summed: Summed) -> None:
        problem = summed.problem
        self.problem, self.model, self.theta = problem, problem.model, problem.theta
        self.expectations = expectations_of(summed)
        found, tied = traits(self.model, self.theta), bounds_read(self.model, self.theta)
        read = (found.payoffs.jumps | found.transition.jumps).union(*tied.values())
        self.jumps = not read.isdisjoint(self.model.controls)

    def today(self, row: State, shares: Place) -> Today:
        """Returns the utility and the discount when the controls are at these shares."""
        model, theta, choice = self.model, self.theta, row[CHOICE]
        state = {name: row[name] for name in domains(model)}
        seen = {name: x for name, x in row.items() if name != CHOICE}
        controls: dict[str, Array] = {}
        is_open = _chosen(calls.available(model, theta, state), choice)
        bounded, pinned = jnp.ones((), bool), jnp.zeros((), bool)
        for name, share in zip(model.controls, shares, strict=True):
            low, high = calls.control_bounds(model, name, theta, seen | controls, choice)
            controls[name] = (1 - share) * low + share * high
            bounded &= jnp.isfinite(high - low) | ~is_open
            is_open &= high >= low - 4 * epsilon() * jnp.abs(low)
            pinned |= high <= low
        utility = _chosen(calls.utility(model, theta, seen | controls), choice)
        # Bounds that meet leave nothing between them, and on them the utility may be NaN.
        is_open &= ~(pinned & jnp.isnan(utility))
        discount = self.problem.discount(state | controls, choice)
        status = calls.worst(
            jnp.where(is_open & (utility > -jnp.inf), discount.status(), jnp.int32(0)),
            code_unless(bounded, Status.BAD_CONTROL),
            code_unless(~is_open | (utility < jnp.inf), Status.BAD_UTILITY),
        )
        origin = {**state, **controls, CHOICE: choice}
        return Today(jnp.where(is_open, utility, -jnp.inf), discount, origin, status)

    def _option(self, ahead: PyTree, row: State, shares: Place) -> Option:
        """Returns u + b E[v'] when the controls are at these shares."""
        today, period = self.today(row, shares), row.get(PERIOD) if self.model.horizon else None
        slot = 0 if period is None or len(ahead.coefficients) == 1 else period
        expected, move = self.expectations.expected(ahead, slot, today.origin)
        matters: Bool[Array, ""] = self.problem.move_matters(period) & (today.utility > -jnp.inf)
        expected = jnp.where(matters, expected, 0)
        return Option(
            today.utility + today.discount(expected),
            expected,
            {name: today.origin[name] for name in self.model.controls},
            calls.worst(today.status, jnp.where(matters, move, jnp.int32(0))),
            today.discount.factor,
        )

    def _surface(self, ahead: PyTree, row: State) -> Surface:
        """Returns the row's objective as a function of the shares."""

        def function(shares: Place) -> tuple[Array, Array]:
            option = self._option(ahead, row, shares)
            return option.value, option.status

        return Surface.of(function, len(self.model.controls), self.jumps)

    def peak(self, ahead: PyTree, row: State) -> Peak:
        """Searches for the best shares. They have no derivatives until `option` gives them some."""
        surface = self._surface(ahead, {n: x for n, x in row.items() if n != STAGGER})
        peak, passed_over = search(surface, self.problem.scheme.search, row.get(STAGGER))
        status = calls.worst(peak.status, code_unless(~passed_over, Status.ISOLATED_CONTROL))
        return peak._replace(status=status)

    def option(self, ahead: PyTree, row: State, peak: Peak, frozen: bool = False) -> Option:
        """Returns the worth of the row's choice at the best controls, with its derivatives.

        If `frozen`, the shares are held fixed. By the envelope theorem, first derivatives of the
        worth in next period's values are still right.
        """
        shares = peak.settled(peak.place) if frozen else following(self._surface(ahead, row), peak)
        option = shielded(lambda: self._option(ahead, row, shares))
        return option._replace(status=calls.worst(option.status, peak.status))

    def best(self, ahead: PyTree, row: State) -> Option:
        """Returns the best option for each choice, from a row that holds a state and shocks."""

        def of_choice(choice: Array) -> Option:
            own = {**row, CHOICE: choice}
            return self.option(ahead, own, self.peak(ahead, own))

        return jax.vmap(of_choice)(jnp.arange(self.problem.choices))
