"""From the options of a likelihood to the data that it needs and the criteria that make it up."""

import jax
from jaxtyping import Array, PyTree

from jaxddc._estimation.criteria.agents import Agents
from jaxddc._estimation.criteria.base import Criterion
from jaxddc._estimation.criteria.choices import Choices, Observation, OwnChoices
from jaxddc._estimation.criteria.joint import Joint
from jaxddc._estimation.criteria.moves import Moves, OfMove, OwnMoves
from jaxddc._estimation.criteria.types import Mixture, Types, of_one_type, split_types
from jaxddc._estimation.data.cells import Cells, Sample, tabulate
from jaxddc._estimation.data.panel import Panel
from jaxddc._estimation.data.rows import Kinds, Rows, columns_read
from jaxddc._model import calls
from jaxddc._model.model import Model
from jaxddc._solution.solve import solve
from jaxddc._support.caches import WeakCache
from jaxddc._support.errors import ModelError
from jaxddc._support.trees import Packed, Record

Transitions = bool | OfMove

_COLUMNS_READ: WeakCache[set[str]] = WeakCache()


def _reads_next_states(transitions: Transitions) -> bool:
    if isinstance(transitions, str):
        raise ModelError(f"`transitions` is a bool or a function, not {transitions!r}.")
    return bool(transitions) and not callable(transitions)


def read_rows(model: Model, panel: Panel, transitions: Transitions, types: Types | None) -> Rows:
    """Makes every check of the data that needs no parameters."""
    needs_moves, rows = _reads_next_states(transitions), Rows(panel, model)
    if needs_moves:
        rows.require_moves()
    if types is not None:
        rows.individual_weights("With types")
    rows.require_open_choices()
    return rows


class Likelihood(Record):
    """What the user asked for, before there are data."""

    agents: Agents
    transitions: Transitions
    observation: Observation | None
    types: Types | None

    def __check_init__(self) -> None:
        _reads_next_states(self.transitions)

    @property
    def reads_next_states(self) -> bool:
        return _reads_next_states(self.transitions)

    def moves_used(self, rows: Rows) -> int:
        """The user's own function of the moves is applied to every row."""
        counted = rows.weights > 0
        return int(
            (counted & (rows.has_next if self.reads_next_states else bool(self.transitions))).sum()
        )

    def tabulate(self, rows: Rows, theta: PyTree) -> Sample:
        """`theta` is needed only to ask the user's own functions which columns they read."""
        wanted: set[str] = set()
        if callable(self.transitions) or self.observation is not None:
            packed = Packed.of((self, theta))
            shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in packed.arrays)
            (owners, settings), kinds = packed.cache_key(), rows.kinds()
            wanted = _COLUMNS_READ.get(
                owners,
                (settings, shapes, kinds),
                lambda: _columns_of_users_terms(packed.static, shapes, kinds),
            )
        return tabulate(rows, wanted, self.reads_next_states, self.types is not None)

    def choices(self, cells: Cells) -> Criterion:
        if self.observation is None:
            return Choices(self.agents, cells.columns)
        return OwnChoices(self.agents, cells.columns, self.observation)

    def moves(self, cells: Cells) -> Criterion:
        if callable(self.transitions):
            return OwnMoves(self.transitions, cells.columns)
        assert cells.following is not None
        return Moves(self.agents.model, cells.columns, cells.following)

    def over_types(self, criterion: Criterion, cells: Cells, theta: PyTree) -> Criterion:
        if self.types is None or cells.members is None:
            return criterion
        count = len(split_types(self.types, theta)[0])
        return Mixture(criterion, self.types, cells.members, len(cells.counts), count)

    def whole(self, cells: Cells, theta: PyTree) -> Criterion:
        choices = self.choices(cells)
        both = Joint(choices, self.moves(cells)) if self.transitions else choices
        return self.over_types(both, cells, theta)


def _columns_of_users_terms(
    static: tuple, shapes: tuple[jax.ShapeDtypeStruct, ...], kinds: Kinds
) -> set[str]:
    seen: set[str] = set()

    def probe(arrays: list[Array]) -> None:
        likelihood, theta = Packed(arrays, static).unpack()
        agents, moves, observation = (
            likelihood.agents,
            likelihood.transitions,
            likelihood.observation,
        )
        theta = of_one_type(likelihood.types, theta)
        functions = []
        if callable(moves):
            functions.append(lambda row: calls.call_user("transitions", moves, row, theta))
        if observation is not None:
            solution = solve(agents.model, theta, agents.scheme, agents.solver)
            functions.append(
                lambda row: calls.call_user("observation", observation, solution, row, theta)
            )
        seen.update(columns_read(lambda row: [f(row) for f in functions], agents.model, kinds))

    jax.eval_shape(probe, list(shapes))
    return seen
