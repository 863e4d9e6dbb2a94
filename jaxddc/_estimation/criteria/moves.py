"""The likelihood of the moves between consecutive rows, which needs no solution."""

from collections.abc import Callable, Iterable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxddc._estimation.criteria.base import OfCells, Terms
from jaxddc._estimation.data.cells import Cells, Columns
from jaxddc._estimation.data.records import after
from jaxddc._fixed_point.implicit import Guess
from jaxddc._model import calls
from jaxddc._model.model import Model, domains
from jaxddc._model.states import State
from jaxddc._support.chunks import map_rows
from jaxddc._support.errors import DataError
from jaxddc._support.shielding import shielded

OfMove = Callable[[State, PyTree], ArrayLike]

_IMPOSSIBLE = (
    "the observed transition has probability zero, or none is defined. Check the data and how "
    "their time was read (print the panel), or widen the law's support."
)


_SEEN = "#seen"


class Moves(OfCells):
    """The log density of the next values of some states, under the model's transition."""

    failure: ClassVar[str] = _IMPOSSIBLE

    model: Model
    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, cells: Cells, names: Iterable[str]) -> "Moves":
        assert cells.following is not None
        if missing := [name for name in model.controls if name not in cells.columns]:
            raise DataError(
                f"The likelihood of the moves takes the control {missing[0]!r} from the data, "
                "which have no such column. Add it, or give `transitions` a function of the row."
            )
        ahead = {after(name): x for name, x in cells.following.states.items()}
        columns: Columns = {**cells.columns, **ahead, _SEEN: cells.following.seen}
        return cls(columns, model, tuple(names))

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        model = self.model

        def of_move(row: State) -> Array:
            known = *domains(model), *model.covariates, *model.controls
            state = {name: row[name] for name in known if name in row}
            state, total = calls.example_state(model) | state, jnp.zeros(())
            for names, law in calls.transition(model, theta, state, row["choice"]).items():
                if names[0] in self.names:
                    reached = calls.joined(names, {name: row[after(name)] for name in names})
                    total += law.log_density(reached) + jnp.where(law.status() == 0, 0, jnp.nan)
            return total

        terms = map_rows(lambda row: shielded(lambda: of_move(row)), self.columns)
        return Terms(jnp.where(self.columns[_SEEN], terms, 0))


class OwnMoves(OfCells):
    """The user's function of a row."""

    failure: ClassVar[str] = _IMPOSSIBLE

    function: OfMove

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        terms = map_rows(
            lambda row: calls.scalar("transitions", self.function, row, theta), self.columns
        )
        return Terms(terms)
