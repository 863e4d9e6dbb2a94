"""The likelihood of the moves between consecutive rows, which needs no solution."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxddc._estimation.criteria.base import Criterion, Terms
from jaxddc._estimation.data.cells import Following
from jaxddc._fixed_point.implicit import Guess
from jaxddc._model import calls
from jaxddc._model.model import Model, domains
from jaxddc._model.states import State
from jaxddc._support.chunks import map_rows
from jaxddc._support.shielding import shielded

OfMove = Callable[[State, PyTree], ArrayLike]

_IMPOSSIBLE = (
    "the observed transition has probability zero, or none is defined. Check the data and how "
    "their time was read (print the panel), or widen the law's support."
)


class Moves(Criterion):
    """The log density of the next state under the model's transition."""

    failure: ClassVar[str] = _IMPOSSIBLE

    model: Model
    columns: State
    following: Following

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        def of_move(row: State, after: State) -> Array:
            state = {name: row[name] for name in domains(self.model)}
            total = jnp.zeros(())
            for names, law in calls.transition(self.model, theta, state, row["choice"]).items():
                log_density = law.log_density(calls.joined(names, after))
                total += log_density + jnp.where(law.status() == 0, 0, jnp.nan)
            return total

        pairs = self.columns, self.following.states
        terms = map_rows(lambda pair: shielded(lambda: of_move(*pair)), pairs)
        return Terms(jnp.where(self.following.seen, terms, 0))


class OwnMoves(Criterion):
    """The user's function of a row."""

    failure: ClassVar[str] = _IMPOSSIBLE

    function: OfMove
    columns: State

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        terms = map_rows(
            lambda row: calls.scalar("transitions", self.function, row, theta), self.columns
        )
        return Terms(terms)
