"""A panel's likelihood: which arrays it needs, and the tree of criteria that makes it up.

Without latent variables a row adds log P(d | x), with the density of any measurements, and of the
move and the seen shocks if those count. Hidden states, missing choices and gaps put the filter
around those parts. Types put a mixture around the whole.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxddc._api.solve import solve
from jaxddc._approximation.methods import Smoothing
from jaxddc._bellman.problem import design_count
from jaxddc._data.cells import Cells, Histories, Needs
from jaxddc._data.column_names import is_of_next_row
from jaxddc._data.rows import Kinds, columns_read
from jaxddc._data.shocks import Observed
from jaxddc._errors import DataError, ModelError
from jaxddc._estimation.criteria.agents import Agents
from jaxddc._estimation.criteria.base import Criterion, OfCells, added
from jaxddc._estimation.criteria.choices import Choices, Observation, OwnChoices
from jaxddc._estimation.criteria.counting import Counting
from jaxddc._estimation.criteria.covariates import by_covariates
from jaxddc._estimation.criteria.hidden.filter import AtHidden, Filter
from jaxddc._estimation.criteria.hidden.gaps import GapTransitions
from jaxddc._estimation.criteria.hidden.settings import Hidden
from jaxddc._estimation.criteria.laws import ObservedMoves, OfMove, OwnMoves, SeenShocks
from jaxddc._estimation.criteria.measurements.criterion import Measured
from jaxddc._estimation.criteria.ties import TYPE, Ties
from jaxddc._estimation.criteria.types import TypeMixture
from jaxddc._jax.caches import WeakCache
from jaxddc._jax.trees import Packed, Record
from jaxddc._model import calls
from jaxddc._model.conditioning import situated
from jaxddc._model.types import Types, of_one_type, type_count
from jaxddc._model.user_functions import call_user

Transitions = bool | OfMove

_COLUMNS_READ: WeakCache[set[str]] = WeakCache()
# Types are solved one after another if their tables would hold more numbers than this together.
_MOST_TOGETHER = 2**25


class PanelLikelihood(Record):
    """The form of a likelihood, which holds no data and builds the criterion for any cells.

    Attributes:
        agents: How behaviour follows from the parameters.
        transitions: As in `estimate`.
        observation: As in `estimate`.
        types: As in `estimate`.
        hidden: The hidden states, and the filter's settings.
        ties: What each of the model's laws reads.
        observed: The shocks that the data hold.
        counting: Which moves and shocks count.
        by_row: Whether each row takes an integral of its own over the shocks.
        smoothing: As in `estimate`.
        lacks_choices: Whether some choices are missing.
    """

    agents: Agents
    transitions: Transitions
    observation: Observation | None
    types: Types | None
    hidden: Hidden
    ties: Ties = eqx.field(static=True)
    observed: Observed = eqx.field(static=True)
    counting: Counting = eqx.field(static=True)
    by_row: bool = eqx.field(static=True)
    smoothing: Smoothing | None = eqx.field(static=True)
    lacks_choices: bool = eqx.field(static=True)

    @property
    def all_moves(self) -> bool:
        """Whether every move counts, with the likelihood that the model's transition gives it."""
        return bool(self.transitions) and not callable(self.transitions)

    @property
    def latent(self) -> bool:
        """Whether there are types or hidden states."""
        return self.types is not None or bool(self.hidden.names)

    @property
    def sums_gaps(self) -> bool:
        """Whether the paths through a gap tell of something latent, and so are summed over."""
        return self.latent and self.ties.gaps_matter(self.agents.model)

    def moved_states(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Returns the states whose moves count always, and only at a missing choice.

        There are none if the user gives a function of the moves.
        """
        if callable(self.transitions):
            return (), ()
        return self.counting.moves, self.counting.if_summed if self.lacks_choices else ()

    def needs(self, columns: set[str]) -> Needs:
        """Returns what the data must supply, given the `columns` that the user's functions read."""
        model, counting = self.agents.model, self.counting
        controls = model.controls if self.all_moves and not counting.steered else ()
        beside_choice = model.measurements, self.observation, counting.telling_shocks
        skips = not (self.latent or self.transitions or any(beside_choice))
        return Needs(
            columns=frozenset([*columns, *model.measurements, *controls]),
            shocks=self.observed,
            staying=tuple(tie.names[0] for tie in self.ties.hidden if tie.stays),
            moves=self.all_moves or any(self.moved_states()) or bool(counting.steered),
            by_individual=self.types is not None,
            apart=self.agents.scheme.rows is not None,
            sums_gaps=self.sums_gaps,
            sums_choices=self.lacks_choices and not skips,
            skips_choices=skips,
        )

    def needs_of_table(self, column_kinds: Callable[[], Kinds], theta: PyTree) -> Needs:
        """Returns what a table must supply. `column_kinds` lists its numeric columns.

        `theta` is needed only to ask the user's own functions which columns they read.
        """
        wanted: set[str] = set()
        shares = self.types and self.types.shares
        if self.hidden.names or any(map(callable, (self.transitions, self.observation, shares))):
            packed = Packed.of((self, theta))
            shapes = packed.shapes()
            (owners, settings), kinds = packed.cache_key(), column_kinds()
            wanted = _COLUMNS_READ.get(
                owners,
                (settings, shapes, kinds),
                lambda: _columns_of_users_terms(packed.static, shapes, kinds),
            )
        return self.needs(wanted)

    def _of_choices(self, cells: Cells) -> OfCells:
        """Returns the criterion for each cell's choice, together with any measurements."""
        columns, observed = self.observed.assembled(cells.columns), self.observed
        if not self.counting.steered:
            # Without the next row, a second step shares code with a fit of the choices alone.
            columns = {name: x for name, x in columns.items() if not is_of_next_row(name)}
        if self.observation is not None:
            return OwnChoices(columns, self.agents, self.observation)
        if self.by_row:
            seen = observed.always, observed.sometimes
            return Measured.of(self.agents, columns, self.smoothing, *seen, self.counting.steered)
        return Choices(columns, self.agents)

    def _of_shocks(self, cells: Cells, names: tuple[str, ...]) -> list[OfCells]:
        """Returns a list that holds the criterion for these seen shocks, if there are any."""
        columns = self.observed.assembled(cells.columns)
        return [SeenShocks(columns, self.agents.model, self.observed, names)] if names else []

    def _of_moves(self, cells: Cells) -> list[OfCells]:
        """Returns the criteria for the moves that count, or that inform the filter."""
        if callable(self.transitions):
            return [OwnMoves(self.observed.assembled(cells.columns), self.transitions)]
        moves = [ObservedMoves(cells.columns, self.agents.model, *self.moved_states())]
        return moves * any(self.moved_states()) + self._of_shocks(cells, self.counting.other_shocks)

    def _filter(self, cells: Histories, with_moves: bool) -> Filter:
        """Returns the filter, with each part of a row's likelihood taken at every hidden value."""
        agents, hidden, shared, gaps = self.agents, self.hidden, cells.distinct, cells.records.gaps
        choices = added(
            by_covariates(agents, AtHidden.of(self._of_choices(shared), hidden), shared.blocks),
            *(
                AtHidden.of(x, hidden)
                for x in self._of_shocks(shared, self.counting.telling_shocks)
            ),
        )
        moves = [AtHidden.of(x, hidden) for x in self._of_moves(shared) if with_moves]
        gap_moves = None
        if gaps is not None:
            paths = GapTransitions(gaps.columns, agents, hidden, self.ties, len(gaps.steps) + 1)
            gap_moves = by_covariates(agents, paths, gaps.blocks)
        parts = choices, added(*moves) if moves else None, gap_moves
        # The filter can condition on a move without counting its likelihood. With types, moves must
        # count, and so they must if a row's integral holds one that reads a control.
        whole = self.types is not None or bool(self.counting.steered)
        counted = bool(self.transitions) or whole, self.all_moves or whole
        read = tuple(sorted(self.ties.read_by_hidden))
        return Filter(hidden, cells.columns, cells.records, cells.kind, *parts, read, *counted)

    def of_one_type(self, cells: Cells, with_moves: bool = True) -> Criterion:
        """Returns the log likelihood of the cells for agents of a single type."""
        if isinstance(cells, Histories):
            return self._filter(cells, with_moves)
        return added(
            by_covariates(self.agents, self._of_choices(cells), cells.blocks),
            *self._of_shocks(cells, self.counting.telling_shocks),
            *(self._of_moves(cells) if with_moves else ()),
        )

    def choices(self, cells: Cells) -> Criterion:
        """Returns one type's log likelihood without the moves, for a second step."""
        return self.of_one_type(cells, with_moves=False)

    def moves(self, cells: Cells) -> Criterion:
        """Returns the log likelihood of the moves alone, for a first step.

        It is refused if the moves tell of anything latent, which only the full likelihood allows
        for.
        """
        model, ties = self.agents.model, self.ties
        telling = ties.moved_by(TYPE, *self.hidden.names, *(model.controls if self.latent else ()))
        if self.lacks_choices and self.latent:
            telling += ties.moved_by("choice")
        if telling or (self.hidden.names and callable(self.transitions)):
            raise ModelError(
                "`first_step` estimates from the moves alone, but they may tell of the types or "
                "hidden states, which takes the choices too. Use transitions=True instead."
            )
        if self.counting.steered:
            raise DataError(
                f"`first_step` takes the controls {list(model.controls)} from the data, which lack "
                "such a column. Add it, or use transitions=True instead."
            )
        if not (parts := self._of_moves(cells)):
            raise ModelError("`first_step` estimates from the moves, but every state is hidden.")
        return added(*parts)

    def over_types(self, criterion: Criterion, cells: Cells, theta: PyTree) -> Criterion:
        """Returns the mixture of one type's criterion over the types, if there are any."""
        if self.types is None or cells.members is None:
            return criterion
        model, count, first = self.agents.model, type_count(self.types, theta), cells.members.first
        firsts = {}
        if callable(self.types.shares):
            firsts = {
                n: (jnp.asarray(x) if isinstance(first, jax.Array) else x)[first]
                for n, x in cells.columns.items()
            }
        numbers = count * design_count(model, self.agents.scheme) * (model.horizon or 1)
        return TypeMixture(
            criterion, self.types, cells.members, firsts, count, numbers <= _MOST_TOGETHER
        )

    def whole(self, cells: Cells, theta: PyTree) -> Criterion:
        """Returns the full log likelihood of the cells. Only the shapes in `theta` are read."""
        return self.over_types(self.of_one_type(cells), cells, theta)


def _columns_of_users_terms(
    static: tuple, shapes: tuple[jax.ShapeDtypeStruct, ...], kinds: Kinds
) -> set[str]:
    """Returns the columns that `transitions`, `observation`, `shares` and `hidden` read.

    They are found by tracing those functions, so nothing is solved.
    """
    seen: set[str] = set()

    def probe(arrays: list[Array]) -> None:
        likelihood, whole = Packed(arrays, static).unpack()
        agents, moves, observation = (
            likelihood.agents,
            likelihood.transitions,
            likelihood.observation,
        )
        types, hidden, model = likelihood.types, likelihood.hidden, agents.model
        theta = of_one_type(types, whole)
        of_any, of_first = [], []
        if callable(moves):
            of_any.append(lambda row: call_user("transitions", moves, row, theta))
        if observation is not None:
            solution = solve(model, situated(theta, agents.example), agents.scheme, agents.solver)
            of_any.append(lambda row: call_user("observation", observation, solution, row, theta))
        if types is not None:
            of_first.append(lambda row: calls.type_shares(types, whole, row))
        if hidden.names:
            of_first.append(lambda row: hidden.first(theta, row))
        seen.update(columns_read(lambda row: [f(row) for f in of_any], model, kinds))
        unseen = hidden.names
        seen.update(columns_read(lambda row: [f(row) for f in of_first], model, kinds, unseen))

    jax.eval_shape(probe, list(shapes))
    return seen
