"""From the options of a likelihood to the data that it needs and the criteria that make it up."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxddc._bellman.methods import Smoothing
from jaxddc._bellman.problem import design_count
from jaxddc._estimation.criteria.agents import Agents
from jaxddc._estimation.criteria.base import Criterion, OfCells
from jaxddc._estimation.criteria.choices import Choices, Observation, OwnChoices
from jaxddc._estimation.criteria.covariates import by_covariates
from jaxddc._estimation.criteria.hidden.bridges import Bridges
from jaxddc._estimation.criteria.hidden.filter import AtHidden, Filter
from jaxddc._estimation.criteria.hidden.statement import Hidden, Ties
from jaxddc._estimation.criteria.joint import Joint
from jaxddc._estimation.criteria.moves import Moves, OfMove, OwnMoves
from jaxddc._estimation.criteria.selection.criterion import Measured
from jaxddc._estimation.criteria.types import Mixture
from jaxddc._estimation.data.cells import Cells, Histories, Needs, Sample, tabulate
from jaxddc._estimation.data.rows import Kinds, Rows, columns_read
from jaxddc._model import calls
from jaxddc._model.model import continuous_states
from jaxddc._model.situation import situated
from jaxddc._model.types import Types, of_one_type, type_count
from jaxddc._solution.solve import solve
from jaxddc._support.caches import WeakCache
from jaxddc._support.errors import ModelError
from jaxddc._support.trees import Packed, Record

Transitions = bool | OfMove

_COLUMNS_READ: WeakCache[set[str]] = WeakCache()
# Types are solved one after another if their tables would hold more numbers than this together.
_MOST_TOGETHER = 2**25


class Likelihood(Record):
    """What the user asked for, before there are data. `by_row` gives each row its own integral."""

    agents: Agents
    transitions: Transitions
    observation: Observation | None
    types: Types | None
    hidden: Hidden | None
    ties: Ties = eqx.field(static=True)
    by_row: bool = eqx.field(static=True)
    smoothing: Smoothing | None = eqx.field(static=True)

    @property
    def counts_moves(self) -> bool:
        """Whether the model's own transition gives their likelihood."""
        return bool(self.transitions) and not callable(self.transitions)

    @property
    def bridged(self) -> bool:
        """Whether the filter sums over the paths through gaps."""
        if self.hidden is None:
            return False
        model = self.agents.model
        countable = set(continuous_states(model)) <= set(self.hidden.names)
        asked = self.counts_moves and countable and bool(self.ties.telling)
        return asked or self.ties.bridged(model)

    def moves_used(self, rows: Rows) -> int:
        """The user's own function of the moves is applied to every row."""
        counted = rows.weights > 0
        return int(
            (counted & (rows.has_next if self.counts_moves else bool(self.transitions))).sum()
        )

    def needs(self, columns: set[str]) -> Needs:
        model = self.agents.model
        return Needs(
            frozenset(
                [*columns, *model.measurements, *(model.controls if self.counts_moves else ())]
            ),
            self.counts_moves or bool(self.ties.informative),
            self.types is not None,
            self.agents.scheme.rows is not None,
            self.bridged,
        )

    def tabulate(self, rows: Rows, theta: PyTree) -> Sample:
        """`theta` is needed only to ask the user's own functions which columns they read."""
        wanted: set[str] = set()
        shares = self.types and self.types.shares
        if self.hidden or any(map(callable, (self.transitions, self.observation, shares))):
            packed = Packed.of((self, theta))
            shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in packed.arrays)
            (owners, settings), kinds = packed.cache_key(), rows.kinds()
            wanted = _COLUMNS_READ.get(
                owners,
                (settings, shapes, kinds),
                lambda: _columns_of_users_terms(packed.static, shapes, kinds),
            )
        return tabulate(rows, self.needs(wanted))

    def _of_choices(self, cells: Cells) -> OfCells:
        if self.observation is not None:
            return OwnChoices(cells.columns, self.agents, self.observation)
        if self.by_row:
            return Measured.of(self.agents, cells.columns, self.smoothing)
        return Choices(cells.columns, self.agents)

    def _of_moves(self, cells: Cells) -> OfCells:
        """Those that are counted, or else those that tell of the hidden states."""
        if callable(self.transitions):
            return OwnMoves(cells.columns, self.transitions)
        model, hidden = self.agents.model, self.hidden.names if self.hidden else ()
        seen = [name for name in model.states if name not in hidden]
        return Moves.of(model, cells, seen if self.transitions else self.ties.informative)

    def filter(self, cells: Histories, with_moves: bool) -> Filter:
        agents, hidden, shared, gaps = self.agents, self.hidden, cells.distinct, cells.records.gaps
        assert hidden is not None
        choices = by_covariates(
            agents, AtHidden.of(self._of_choices(shared), hidden), shared.blocks
        )
        moves = AtHidden.of(self._of_moves(shared), hidden) if with_moves else None
        bridges = None
        if gaps is not None:
            paths = Bridges(
                gaps.columns, agents, hidden, len(gaps.steps) + 1, bool(self.ties.informative)
            )
            bridges = by_covariates(agents, paths, gaps.blocks)
        parts = choices, moves, bridges, tuple(sorted(self.ties.read))
        # What follows a gap tells the types apart, even if single moves do not.
        counted = bool(self.transitions), self.counts_moves or self.types is not None
        return Filter(hidden, cells.columns, cells.records, cells.kind, *parts, *counted)

    def choices(self, cells: Cells) -> Criterion:
        if isinstance(cells, Histories):
            return self.filter(cells, with_moves=False)
        return by_covariates(self.agents, self._of_choices(cells), cells.blocks)

    def moves(self, cells: Cells) -> Criterion:
        """On their own, for a first step."""
        if self.hidden and (self.ties.informative or callable(self.transitions)):
            raise ModelError(
                "`first_step` estimates from the moves alone, but their likelihood may depend on "
                "the hidden states, which takes the choices too. Use transitions=True instead."
            )
        return self._of_moves(cells)

    def over_types(self, criterion: Criterion, cells: Cells, theta: PyTree) -> Criterion:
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
        return Mixture(
            criterion, self.types, cells.members, firsts, count, numbers <= _MOST_TOGETHER
        )

    def of_one_type(self, cells: Cells) -> Criterion:
        if isinstance(cells, Histories):
            return self.filter(cells, with_moves=bool(self.transitions or self.ties.informative))
        choices = self.choices(cells)
        return Joint(choices, self._of_moves(cells)) if self.transitions else choices

    def whole(self, cells: Cells, theta: PyTree) -> Criterion:
        return self.over_types(self.of_one_type(cells), cells, theta)


def _columns_of_users_terms(
    static: tuple, shapes: tuple[jax.ShapeDtypeStruct, ...], kinds: Kinds
) -> set[str]:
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
            of_any.append(lambda row: calls.call_user("transitions", moves, row, theta))
        if observation is not None:
            solution = solve(model, situated(theta, agents.example), agents.scheme, agents.solver)
            of_any.append(
                lambda row: calls.call_user("observation", observation, solution, row, theta)
            )
        if types is not None:
            of_first.append(lambda row: calls.type_shares(types, whole, row))
        if hidden is not None:
            of_first.append(lambda row: hidden.first(theta, row))
        seen.update(columns_read(lambda row: [f(row) for f in of_any], model, kinds))
        unseen = hidden.names if hidden else ()
        seen.update(columns_read(lambda row: [f(row) for f in of_first], model, kinds, unseen))

    jax.eval_shape(probe, list(shapes))
    return seen
