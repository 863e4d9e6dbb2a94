"""Which states are hidden, their laws, and how finely the filter holds them.

Each row reports its strain on the settings. Up to a strain of 1 they lose nothing that matters.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxddc._data.column_names import after, known
from jaxddc._errors import ModelError, require_count, suggestion
from jaxddc._estimation.criteria.hidden.lattice import Lattice
from jaxddc._estimation.criteria.hidden.scaled import Scaled, log_range
from jaxddc._jax.nan_safe import shielded
from jaxddc._jax.trees import Record
from jaxddc._model import calls
from jaxddc._model.calls import Names
from jaxddc._model.distributions import Distribution
from jaxddc._model.model import Model, continuous_states
from jaxddc._model.states import State
from jaxddc._model.user_functions import call_user

FirstLaw = Callable[[State, PyTree], Distribution | ArrayLike] | Distribution
FirstLaws = Mapping[str, FirstLaw] | Mapping[str | Names, FirstLaw]

# The first grid that is tried, by the number of continuous states on it.
_GRIDS = {0: 0, 1: 129, 2: 33, 3: 13}
MOST_POINTS = 8193
# Up to so many hidden values, products of weights are always taken without underflow.
_FEW_POINTS = 32


def _finer(grid: int, states: int) -> int:
    """Returns the next size of grid, for so many continuous states."""
    return {0: 0, 1: 2 * grid - 1}.get(states, grid + grid // 3)


class Hidden(Record):
    """The hidden states, of which there may be none, and the filter's settings.

    Attributes:
        grid: The points for each continuous hidden state.
        gap_grid: The points for each continuous seen state within a gap, if gaps are summed over.
        adapts: Whether the grids are ours to refine, or the user's own.
        keeps_tails: Whether weights keep a scale of their own in each move. That is slower, and
            only far outliers need it.
        slack: The strain on these settings at which a row's term becomes NaN.
    """

    model: Model
    keys: tuple[Names, ...] = eqx.field(static=True)
    laws: tuple[FirstLaw, ...]
    grid: int = eqx.field(static=True)
    gap_grid: int = eqx.field(static=True, default=0)
    adapts: bool = eqx.field(static=True, default=True)
    keeps_tails: bool = eqx.field(static=True, default=False)
    slack: float = eqx.field(static=True, default=math.inf)

    @classmethod
    def of(cls, model: Model, given: FirstLaws, grid: int | None) -> "Hidden":
        """Returns the checked hidden states, with the user's grid or the first default."""
        if not isinstance(given, Mapping):
            raise ModelError(
                "`hidden` maps each hidden state's name to a function (row, theta) that gives its "
                f"law at an individual's first row, not {given!r:.60}."
            )
        keys = tuple(key if isinstance(key, tuple) else (key,) for key in given)
        names = [name for key in keys for name in key]
        for name in names:
            if name not in model.states:
                raise ModelError(
                    f"`hidden` names {name!r}, no state; {suggestion(name, model.states)}"
                )
            if names.count(name) > 1:
                raise ModelError(f"`hidden` gives more than one law for {name!r}.")
        smooth = len(set(names) & set(continuous_states(model)))
        if grid is not None and not continuous_states(model):
            raise ModelError("`grid` is for continuous hidden states, and there is none.")
        points = _GRIDS.get(smooth, 9) if grid is None else require_count(grid, "grid", 4)
        hidden = cls(model, keys, tuple(given.values()), points, adapts=grid is None)
        if (size := hidden.lattice.size) > MOST_POINTS:
            raise ModelError(
                f"The hidden states take {size:,} values together, and the filter's work grows "
                f"with the square of that. The most is {MOST_POINTS:,}. Lower `grid`."
            )
        return dataclasses.replace(hidden, keeps_tails=size <= _FEW_POINTS)

    @property
    def names(self) -> Names:
        """The hidden states, in the model's order."""
        return tuple(name for name in self.model.states if any(name in key for key in self.keys))

    @property
    def smooth(self) -> Names:
        """The hidden states that are continuous."""
        return tuple(name for name in self.names if name in continuous_states(self.model))

    @property
    def lattice(self) -> Lattice:
        return Lattice({name: self.model.states[name] for name in self.names}, self.grid)

    @property
    def seen_lattice(self) -> Lattice:
        """The points of the other states, which are unseen only within a gap."""
        states = self.model.states
        return Lattice({n: states[n] for n in states if n not in self.names}, self.gap_grid)

    @property
    def _smooth_seen(self) -> int:
        return len(continuous_states(self.model)) - len(self.smooth)

    @property
    def has_grid(self) -> bool:
        return bool(self.smooth or self.gap_grid)

    @property
    def can_be_strained(self) -> bool:
        """Whether some data could make these settings inaccurate."""
        return self.has_grid or not self.keeps_tails

    @property
    def settings(self) -> tuple[int, int, bool]:
        return self.grid, self.gap_grid, self.keeps_tails

    def across_gaps(self) -> "Hidden":
        """Returns the settings with a grid for the continuous states that a gap hides."""
        points = _GRIDS.get(self._smooth_seen, 9) if self.adapts else self.grid
        return dataclasses.replace(self, gap_grid=points if self._smooth_seen else 0)

    def finer(self) -> "Hidden":
        """Returns the settings with the next finer grids."""
        grid = _finer(self.grid, len(self.smooth))
        gap_grid = self.gap_grid and _finer(self.gap_grid, self._smooth_seen)
        return dataclasses.replace(self, grid=grid, gap_grid=gap_grid)

    def known_in(self, row: State, column: Callable[[str], str] = known) -> State:
        """Returns the columns of those continuous hidden states that the data have in some rows."""
        return {name: row[column(name)] for name in self.smooth if column(name) in row}

    def points_in(self, row: State) -> State:
        """Returns the hidden values that a row's law is held on."""
        lattice, given = self.lattice, self.known_in(row)
        return {name: lattice.values(name, x, given) for name, x in lattice.points().items()}

    def first(self, theta: PyTree, row: State) -> Scaled:
        """Returns the law at an individual's first row."""

        def evaluate() -> Scaled:
            laws = [
                call_user("hidden", law, dict(row), theta) if callable(law) else law
                for law in self.laws
            ]
            factors = calls.as_factors("hidden", dict(zip(self.keys, laws, strict=True)))
            return self.lattice.weights(factors, self.known_in(row))

        return shielded(evaluate)

    def moved(self, theta: PyTree, row: State) -> Scaled:
        """Returns the transition matrix of the hidden values, after this row's states and choice.

        A faulty move leads nowhere, and is left for the solve to report.
        """
        if not self.names:
            return Scaled.of(jnp.ones((1, 1)))
        origin = calls.example_origin(self.model)
        origin |= {name: row[name] for name in (*origin, *self.model.covariates) if name in row}
        ahead = self.known_in(row, lambda name: after(known(name)))

        def from_point(point: State) -> Scaled:
            factors = calls.transition(self.model, theta, origin | dict(point), row["choice"])
            found = self.lattice.weights(factors, ahead)
            faulty = jnp.isnan(found.factor + found.log_scale)
            return jax.tree.map(lambda x: jnp.where(faulty, 0, x), found)

        return jax.vmap(lambda point: shielded(lambda: from_point(point)))(self.points_in(row))


Logs = Float[Array, "lanes choices points"]
Precision = Float[Array, "lanes axes"]

# A normal law of precision p, in steps of the grid, is summed with a relative error of
# 2 exp(-2 pi^2 / p). That is 5e-7 at this precision, and 5e-3 at the most slack.
_PRECISION = 1.3
# Under a transformation no finer setting can be tried, so terms are NaN only beyond this strain.
MOST_SLACK = 2.5


class Strain(NamedTuple):
    """How far rows strain the settings.

    `of_grid` grows with the square of the grid's step, and `of_tails` with how unexpected a row is.
    """

    of_grid: Float[Array, "..."]
    of_tails: Float[Array, "..."]


def precision_after(
    hidden: Hidden, earlier: Precision, before: Scaled, laws: Scaled, logs: Logs
) -> Precision:
    """Returns the precision that the rows so far give each continuous state, in steps of the grid.

    A row adds the curvature of its log likelihood. What earlier rows gave lasts only as far as the
    law `before` this row is still that sharp. An atom of the model's own is no strain.
    """
    if not hidden.smooth:
        return earlier
    shape, found = hidden.lattice.shape, []
    before, laws, logs = jax.lax.stop_gradient((before, laws, logs))
    prior = jnp.abs(before.relative(1)[0]).reshape(-1, *shape)
    weights, logs = (x.reshape(*x.shape[:2], *shape) for x in (jnp.abs(laws.weights()), logs))
    for number, name in enumerate(hidden.smooth):
        axis = hidden.names.index(name)
        marginal = jnp.moveaxis(prior, 1 + axis, 1).reshape(len(prior), shape[axis], -1).sum(axis=2)
        peak = marginal.max(axis=1) / jnp.where(marginal.any(axis=1), marginal.sum(axis=1), 1)
        curvature = jnp.abs(jnp.diff(logs, 2, axis=2 + axis))
        ends = [(int(other == 2 + axis),) * 2 for other in range(logs.ndim)]
        curvature = jnp.pad(jnp.where(jnp.isfinite(curvature), curvature, 0), ends, "edge")
        added = (weights * curvature).reshape(len(weights), -1).sum(axis=1)
        found.append(added + jnp.minimum(earlier[:, number], 2 * math.pi * peak**2))
    return jnp.stack(found, axis=1)


def strain_of(
    hidden: Hidden, precision: Precision, logs: Logs, log_chance: Float[Array, " lanes"]
) -> Strain:
    """Returns each row's strain on the grid and on the range of floats.

    If a row is far likelier at some hidden value than under their law, then weights that were lost
    to underflow may have mattered.
    """
    of_grid = precision.max(axis=1, initial=0) / _PRECISION * hidden.adapts
    best = jnp.where(jnp.isnan(logs), -jnp.inf, logs).max(axis=(1, 2))
    surprise = jax.lax.stop_gradient(best - log_chance)
    lost = jnp.isfinite(surprise) & (not hidden.keeps_tails)
    return Strain(of_grid, jnp.where(lost, surprise * MOST_SLACK / log_range(), 0))
