"""The likelihood of what the model's own laws generate: the moves, and the shocks that are seen.

A move adds log f(x' | x, d; theta) and a seen shock adds log g(e | x; theta). Neither needs the
model's solution.
"""

import itertools
from collections.abc import Callable, Collection
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxddc._data.column_names import FOLLOWED, SUMMED, after
from jaxddc._data.shocks import Observed
from jaxddc._estimation.criteria.base import OfCells, Terms
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.nan_safe import shielded
from jaxddc._model import calls
from jaxddc._model.calls import Names
from jaxddc._model.composite import pieces
from jaxddc._model.distributions import Distribution
from jaxddc._model.model import Model, domains
from jaxddc._model.seen_shocks import log_density_of_seen
from jaxddc._model.states import Continuous, State
from jaxddc._model.tails import clipped_log_density
from jaxddc._numerics.fixed_point.solvers import Guess

OfMove = Callable[[State, PyTree], ArrayLike]

_IMPOSSIBLE = (
    "the observed transition has probability zero, or none is defined. Check the data and how "
    "their time was read (print the panel), or widen the law's support."
)


def _reached(names: Names, row: State) -> Array:
    """Returns the next row's values of the states that one law moves."""
    return calls.joined(names, {name: row[after(name)] for name in names})


def _of_factor(model: Model, names: Names, law: Distribution, row: State) -> Float[Array, ""]:
    """Returns the log density of the next values under one of the transition's independent laws.

    A move beyond a bound ends on it, so a state on a bound has the mass of the tail.
    """
    kinds = [model.states[name] for name in names]
    if any(isinstance(kind, Continuous) for kind in kinds):
        ends = [(x.low, x.high) if isinstance(x, Continuous) else (-np.inf, np.inf) for x in kinds]
        low, high = ends[0] if len(ends) == 1 else np.transpose(ends)
        found = clipped_log_density(law, _reached(names, row), low, high)
    else:
        found = law.log_density(_reached(names, row))
    return found + jnp.where(law.status() == 0, 0, jnp.nan)


def move_log_density(
    model: Model, theta: PyTree, origin: State, row: State, names: Collection[str]
) -> Float[Array, ""]:
    """Returns log f(x' | origin, choice) for the named states, or 0 if no next row was seen.

    `origin` holds the states and controls. `row` holds the choice and the next states.
    """

    def evaluate() -> Array:
        factors = calls.transition(model, theta, origin, row["choice"])
        logs = (_of_factor(model, key, x, row) for key, x in factors.items() if key[0] in names)
        return jnp.where(row[FOLLOWED], sum(logs, jnp.zeros(())), 0)

    return shielded(evaluate)


def _outweighed(
    model: Model, theta: PyTree, origin: State, row: State, names: Collection[str]
) -> Bool[Array, ""]:
    """Returns whether another choice reaches the next state by an atom, and this one by a density.

    An atom is infinitely more likely, as when mileage is exactly zero after a new engine.
    """

    def atoms_hit(choice: Array) -> Array:
        count = jnp.zeros((), int)
        for key, law in calls.transition(model, theta, origin, choice).items():
            if key[0] in names and not law.discrete:
                atoms = [(share, piece) for share, piece in pieces(law) if piece.discrete]
                count += sum(w * jnp.exp(p.log_density(_reached(key, row))) for w, p in atoms) > 0
        return count

    counts = jax.vmap(atoms_hit)(jnp.arange(len(model.choices)))
    is_open = calls.available(model, theta, origin)
    return row[FOLLOWED] & (counts[row["choice"]] < jnp.where(is_open, counts, 0).max())


class ObservedMoves(OfCells):
    """The log density of the next values of some states, under the model's transition.

    The states `if_summed` count only where the choice is missing, since there they tell of it.
    """

    failure: ClassVar[str] = _IMPOSSIBLE

    model: Model
    names: tuple[str, ...] = eqx.field(static=True)
    if_summed: tuple[str, ...] = eqx.field(static=True, default=())

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        """Returns each cell's log density. Where its choice is missing, atoms outweigh it."""
        model = self.model

        def of_move(row: State) -> Array:
            known = *domains(model), *model.covariates, *model.controls
            origin = calls.example_origin(model) | {n: row[n] for n in known if n in row}
            total = move_log_density(model, theta, origin, row, self.names)
            if SUMMED not in row:
                return total
            total += jnp.where(
                row[SUMMED], move_log_density(model, theta, origin, row, self.if_summed), 0
            )
            ruled_out = _outweighed(model, theta, origin, row, self.names + self.if_summed)
            return jnp.where(row[SUMMED] & ruled_out, -jnp.inf, total)

        return Terms(map_rows(of_move, self.columns))


class OwnMoves(OfCells):
    """The user's function of a row, in place of the likelihood of the moves."""

    failure: ClassVar[str] = f"{_IMPOSSIBLE} Or is an index beyond its table?"

    function: OfMove

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        terms = map_rows(
            lambda row: calls.scalar("transitions", self.function, row, theta), self.columns
        )
        return Terms(terms)


class SeenShocks(OfCells):
    """The log density of what each row has of the shocks `names`, given its states."""

    failure: ClassVar[str] = "a shock that is seen there is impossible under its law."

    model: Model
    observed: Observed = eqx.field(static=True)
    names: Names = eqx.field(static=True)

    def _of_law(self, key: Names, law: Distribution, row: State) -> Array:
        """Returns the log density of the shocks that a row has, under one joint law.

        Each pattern of missing values has a marginal density of its own.
        """
        always = {name: row[name] for name in key if name in self.observed.always}
        optional = [name for name in key if name in self.observed.sometimes]
        total = jnp.zeros(())
        for pattern in itertools.product((False, True), repeat=len(optional)):
            seen = always | {name: row[name] for name in itertools.compress(optional, pattern)}
            pairs = zip(optional, pattern, strict=True)
            fits = jnp.array([jnp.isnan(row[name]).any() != is_seen for name, is_seen in pairs])
            total += jnp.where(fits.all(), log_density_of_seen({key: law}, seen), 0)
        return total

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        """Returns each cell's log density, summed over the shocks' independent laws."""

        def of_row(row: State) -> Array:
            known = *domains(self.model), *self.model.covariates
            laws = calls.shocks(
                self.model, theta, {name: row[name] for name in known if name in row}
            )
            logs = (self._of_law(key, x, row) for key, x in laws.items() if key[0] in self.names)
            return sum(logs, jnp.zeros(()))

        return Terms(map_rows(lambda row: shielded(lambda: of_row(row)), self.columns))
