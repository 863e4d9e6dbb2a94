"""The forward filter, whose terms are the rows' log likelihoods given the rows before them.

Let p_t(h) be the law of the hidden state before row t, and L_t(h) the likelihood of that row and of
the seen states' move at the hidden value h. Then

    c_t = sum_h p_t(h) L_t(h),
    p_{t+1}(h') = sum_h p_t(h) L_t(h) K_t(h, h') / c_t,

where K_t is the hidden state's transition, and the row's term is log c_t. A missing choice is
summed over together with h, and `gaps` supplies the transition across missing periods. With no
hidden state the filter runs on a single hidden value.

The rows are laid out in lanes, each of which holds several individuals end to end, so that one scan
over time serves all of them.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._data.column_names import after, known
from jaxddc._data.records import Lanes, Records
from jaxddc._errors import ModelError
from jaxddc._estimation.criteria.base import Criterion, OfCells, Terms
from jaxddc._estimation.criteria.hidden.lattice import Lattice
from jaxddc._estimation.criteria.hidden.scaled import Scaled
from jaxddc._estimation.criteria.hidden.settings import Hidden, Strain, precision_after, strain_of
from jaxddc._jax.chunks import map_chunks, map_rows, rows_per_chunk
from jaxddc._jax.trees import compiled, select
from jaxddc._model.composite import safe_log
from jaxddc._model.model import domains
from jaxddc._model.states import PERIOD, Discrete, State
from jaxddc._numerics.fixed_point.solvers import Guess
from jaxddc._numerics.linalg import einsum

# Transition matrices are tabulated if they hold no more numbers than the first of these. With no
# more tables than the second, one product with all of them replaces picking a table for each lane.
_MOST_TABULATED, _FEW_TABLES = 2**23, 4

# From laws by lane, and the lanes' rows, to the laws a period later.
MoveLaws = Callable[[Scaled, State], Scaled]


class AtHidden(OfCells):
    """Another criterion's terms at every hidden value, along a further axis."""

    inner: OfCells
    hidden: Hidden

    @classmethod
    def of(cls, inner: OfCells, hidden: Hidden) -> Self:
        return cls(inner.columns, inner.on({}), hidden)

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        """Returns the terms by cell and hidden value."""
        size, count = self.hidden.lattice.size, len(self.columns["choice"])
        columns = {name: jnp.repeat(x, size, axis=0) for name, x in self.columns.items()}
        points = jax.vmap(self.hidden.points_in)(dict(self.columns))
        columns |= {name: x.ravel() for name, x in points.items()}
        values, unknowns = self._sharing(self.inner.on(columns)).terms(theta, guess)[:2]
        return Terms(values.reshape(count, size), unknowns)

    def _sharing(self, inner: OfCells) -> OfCells:
        """Returns the inner criterion, told of its distinct states if they are few.

        Cells with measurements all differ, but may have few states between them.
        """
        hidden, count = self.hidden, len(self.columns["choice"])
        seen = {n: x for n, x in domains(hidden.model).items() if n not in hidden.names}
        if hidden.known_in(self.columns) or not all(isinstance(x, Discrete) for x in seen.values()):
            return inner
        if (listed := Lattice(seen, 0)).size >= count:
            return inner
        size = hidden.lattice.size
        first = jnp.broadcast_to(listed.index(self.columns), (count,)) * size
        states = Lattice({**seen, **hidden.lattice.domains}, hidden.grid).points()
        return inner.among(states, (first[:, None] + jnp.arange(size)[None]).ravel())

    def unknowns(self) -> tuple[int, ...] | None:
        return self.inner.unknowns()

    def revised(self, theta: PyTree) -> tuple[Criterion, bool] | None:
        found = self.inner.revised(theta)
        return found and (dataclasses.replace(self, inner=cast(OfCells, found[0])), found[1])

    def review(self, theta: PyTree, failed: bool) -> None:
        self.inner.review(theta, failed)


class FilterPass(NamedTuple):
    """What the filter finds for each row.

    Attributes:
        of_row: The log likelihood of its choice and measurements, given the rows before it.
        of_move: That of the seen states' move to the next row.
        of_gap: That of the states after a gap that follows it.
        filtered: The hidden states' law, given the rows up to this one.
        strain: How far it strains the filter's settings.
    """

    of_row: Float[Array, " rows"]
    of_move: Float[Array, " rows"]
    of_gap: Float[Array, " rows"]
    filtered: Float[Array, "rows points"]
    strain: Strain


def _normalised(weights: Scaled, otherwise: Scaled) -> tuple[Scaled, Float[Array, " lanes"]]:
    """Returns each lane's weights as a law, and the log of their total.

    A lane whose total is zero gets the law `otherwise`.
    """
    axes = tuple(range(1, weights.factor.ndim))
    total = weights.sum(axes)
    spread = total[(slice(None), *[None] * len(axes))]
    possible = spread.factor > 0
    inverse = Scaled(1 / jnp.where(possible, spread.factor, 1), -spread.log_scale)
    laws = select(possible, weights.times(inverse), otherwise)
    return laws, safe_log(total.factor) + total.log_scale


def _updated(
    laws: Scaled, logs: Float[Array, "lanes choices points"], counts: Bool[Array, " lanes"]
) -> tuple[Scaled, Float[Array, " lanes"]]:
    """Returns the laws after Bayes's rule, and the log chance of what was seen.

    Only the lanes that `counts` marks are updated. A row that is impossible leaves the law as it
    was, so that the later rows do not fail with it.
    """
    logs = jnp.where(counts[:, None, None], logs, 0)
    spoilt = (jnp.isnan(logs) & (laws.factor != 0)).any(axis=(1, 2))
    likelihood = Scaled.from_logs(jnp.where(jnp.isnan(logs), -jnp.inf, logs))
    laws, log_total = _normalised(laws.times(likelihood), laws)
    return laws, jnp.where(counts, log_total + jnp.where(spoilt, jnp.nan, 0), 0)


def _by_kernel(laws: Scaled, kernels: Scaled | Float[Array, "#lanes from to"]) -> Scaled:
    """Returns the products of laws and their transition matrices.

    Plain matrices take one scale for each law, so what is far below its largest weight is lost.
    """
    if isinstance(kernels, Scaled):
        return laws[:, :, None].times(kernels).sum(1)
    weights, top = laws.relative(1)
    moved = einsum("lh,lhk->lk", weights, kernels)
    return Scaled(moved, jnp.broadcast_to(top, moved.shape)).balanced()


class Filter(Criterion):
    """The log likelihood of each row, given the individual's earlier rows.

    Attributes:
        hidden: The hidden states, and the settings.
        columns: The data, with a cell for every row.
        records: Where each row lies in the lanes.
        kind: Each row's place among the distinct rows. If any choice is missing there is one for
            each choice, with -1 for those that the row cannot have had.
        choices: Gives the log likelihood of each distinct row at each hidden value.
        moves: Likewise for the seen states' moves, if they count or tell of anything.
        gap_moves: Gives the transition across each gap, if gaps are summed over.
        counts_moves: Whether the moves' likelihood enters the terms, or only updates the law.
        counts_gaps: Likewise for the states after a gap.
    """

    failure: ClassVar[str] = (
        "the row, or the way from it to the individual's next, is impossible given the rows "
        "before it, whatever the hidden states and unseen choices were; or the model is NaN there."
    )

    hidden: Hidden
    columns: State
    records: Records
    kind: Int[Array | np.ndarray, "rows #choices"]
    choices: Criterion
    moves: Criterion | None
    gap_moves: Criterion | None
    # The columns that the hidden states' own moves read.
    read: tuple[str, ...] = eqx.field(static=True)
    counts_moves: bool = eqx.field(static=True)
    counts_gaps: bool = eqx.field(static=True)

    def first_laws(self, theta: PyTree) -> Scaled:
        """Returns the hidden states' law at each individual's first row."""
        firsts = {name: jnp.asarray(x)[self.records.first] for name, x in self.columns.items()}
        return map_rows(lambda row: self.hidden.first(theta, row).balanced(), firsts)

    def _carrier(self, theta: PyTree) -> tuple[MoveLaws, int]:
        """Returns the function that moves laws on by a period, and the numbers it holds for a lane.

        If the hidden states' moves read only a few discrete columns, their matrices are tabulated
        once. Otherwise each row builds its own.
        """
        hidden, model, size = self.hidden, self.hidden.model, self.hidden.lattice.size
        kinds = {**domains(model), "choice": Discrete(len(model.choices))}
        constants = {name: jnp.asarray(self.columns[name])[0] for name in model.covariates}

        def kernel(row: State) -> Scaled | Array:
            found = hidden.moved(theta, {"choice": jnp.zeros((), int), **constants, **row})
            return found.balanced() if hidden.keeps_tails else found.weights()

        listed = Lattice({n: kinds[n] for n in self.read if isinstance(kinds.get(n), Discrete)}, 0)
        too_many = self.read and listed.size * size**2 > _MOST_TABULATED
        if len(listed.domains) < len(self.read) or hidden.known_in(self.columns) or too_many:
            return lambda laws, rows: _by_kernel(laws, jax.vmap(kernel)(rows)), size**2
        tables = map_rows(kernel, listed.points()) if self.read else kernel({})[None]
        if isinstance(tables, Scaled) or listed.size > _FEW_TABLES:
            return lambda laws, rows: _by_kernel(laws, tables[listed.index(rows).ravel()]), size**2

        def carried(laws: Scaled, rows: State) -> Scaled:
            own = (
                jnp.reshape(listed.index(rows), (-1, 1, 1))
                == jnp.arange(listed.size)[None, :, None]
            )
            spread = jax.tree.map(lambda x: jnp.where(own, x[:, None], 0).reshape(len(x), -1), laws)
            return _by_kernel(spread, tables.reshape(1, -1, size))

        return carried, listed.size * size

    def _read_in(self, columns: State, now: Lanes, ahead: Lanes) -> State:
        """Returns what the hidden states' moves read in each lane, apart from the choice."""
        rows = {name: columns[name][now.row] for name in self.read if name != "choice"}
        if (horizon := self.hidden.model.horizon) is not None and PERIOD in rows:
            rows[PERIOD] = jnp.minimum(rows[PERIOD] + now.since, horizon - 1)
        for name, values in self.hidden.known_in(columns).items():
            goes_on = (ahead.since == 0) & (ahead.begins < 0)
            rows[known(name)] = jnp.where(now.since == 0, values[now.row], jnp.nan)
            rows[after(known(name))] = jnp.where(goes_on, values[ahead.row], jnp.nan)
        return rows

    def _ruled_out(self, columns: State, now: Lanes) -> Bool[Array, "lanes points"]:
        """Returns the points that contradict a discrete hidden state which a row has."""
        wrong = jnp.zeros((len(now.row), self.hidden.lattice.size), bool)
        for name, points in self.hidden.lattice.points().items():
            if known(name) in columns and name not in self.hidden.smooth:
                values = columns[known(name)][now.row, None]
                wrong |= ~jnp.isnan(values) & (values != points[None])
        return wrong

    def run(
        self, theta: PyTree, guess: Guess | None, tilt: Float[Array, "rows points"] | None = None
    ) -> tuple[FilterPass, Array | None]:
        """Runs the recursion, and returns its results by row with the solver's unknowns.

        `tilt` is added to the rows' log likelihoods at each hidden value. The derivative of the
        total in it is the smoothed law.
        """
        choices, unknowns = self.choices.terms(theta, guess)[:2]
        moves, gap_moves = (
            None if x is None else x.terms(theta, None).values for x in (self.moves, self.gap_moves)
        )
        first, (carried, numbers) = self.first_laws(theta), self._carrier(theta)
        columns, kind, records = jax.tree.map(jnp.asarray, (self.columns, self.kind, self.records))
        hidden, width = self.hidden, self.kind.shape[1]

        def onward(laws: Scaled, now: Lanes, ahead: Lanes) -> tuple[Scaled, Array]:
            """Returns the laws at the next step, and the log chance of the states after any gap."""
            rows = self._read_in(columns, now, ahead)
            if "choice" not in self.read:
                following = carried(laws.sum(1), rows)
            else:
                made = columns["choice"][now.row, None]
                made = made if width == 1 else jnp.zeros_like(made) + jnp.arange(width)[None]
                by_choice = jax.vmap(lambda own, d: carried(own, {**rows, "choice": d}), 1, 1)
                following = by_choice(laws, made).sum(1)
            if gap_moves is None or records.gaps is None:
                return following, jnp.zeros(len(now.row))
            gap = jnp.where(now.since[:, None] == 0, records.gaps.of_row[now.row], -1)
            flat = jax.tree.map(lambda x: x.reshape(len(gap), -1), laws)
            across = _by_kernel(flat, gap_moves[gap].reshape(len(gap), -1, hidden.lattice.size))
            (across, chance), is_gap = _normalised(across, following), (gap >= 0).any(axis=1)
            return select(is_gap[:, None], across, following), jnp.where(is_gap, chance, 0)

        def step(
            carry: tuple[Scaled, Array], places: tuple[Lanes, Lanes]
        ) -> tuple[tuple[Scaled, Array], FilterPass]:
            """Takes every lane through one period: its row, and then all states' moves."""
            now, begins = places[0], places[0].begins[:, None] >= 0
            before = select(begins, first[now.begins], carry[0])
            seen, own = now.since == 0, kind[now.row]
            offered = jnp.where(seen[:, None], own >= 0, jnp.arange(width)[None] == 0)
            laws = before[:, None].times(Scaled.of(offered[:, :, None].astype(float)))
            logs = choices[own] if tilt is None else choices[own] + tilt[now.row][:, None]
            logs = jnp.where(self._ruled_out(columns, now)[:, None], -jnp.inf, logs)
            laws, of_row = _updated(laws, logs, seen)
            filtered, of_move = laws.weights().sum(axis=1), jnp.zeros_like(of_row)
            if moves is not None:
                (laws, of_move), logs = _updated(laws, moves[own], seen), logs + moves[own]
            logs = jnp.where(seen[:, None, None] & offered[:, :, None], logs, -jnp.inf)
            precision = precision_after(hidden, jnp.where(begins, 0, carry[1]), before, laws, logs)
            following, of_gap = onward(laws, *places)
            strain = strain_of(hidden, precision, logs, of_row + of_move)
            return (following, precision), FilterPass(of_row, of_move, of_gap, filtered, strain)

        def along(lanes: Lanes) -> FilterPass:
            count, by_step = len(lanes.row), jax.tree.map(jnp.transpose, lanes)
            start = first[jnp.zeros(count, int)], jnp.zeros((count, len(hidden.smooth)))
            places = by_step, jax.tree.map(lambda x: jnp.roll(x, -1, axis=0), by_step)
            found = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), start, places)[1]
            return jax.tree.map(lambda x: x.swapaxes(0, 1), found)

        size = rows_per_chunk(width * (numbers if gap_moves is None else hidden.lattice.size**2))
        found = map_chunks(along, records.lanes, size)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[records.slot], found), unknowns

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        """Returns each row's log likelihood, which is NaN if the row strains the settings too far.

        A move that does not count still makes its row fail if it is impossible.
        """
        run, unknowns = self.run(theta, guess)
        counted = run.of_row + run.of_move if self.counts_moves else run.of_row
        counted += run.of_gap if self.counts_gaps else 0
        given = jax.lax.stop_gradient(run.of_gap + run.of_move)
        if self.hidden.can_be_strained and math.isfinite(self.hidden.slack):
            counted *= jnp.where(jnp.maximum(*run.strain) > self.hidden.slack, jnp.nan, 1)
        return Terms(counted + jnp.where(jnp.isfinite(given), 0, given), unknowns)

    def unknowns(self) -> tuple[int, ...] | None:
        return self.choices.unknowns()

    def revised(self, theta: PyTree) -> tuple[Criterion, bool] | None:
        found = self.choices.revised(theta)
        return found and (dataclasses.replace(self, choices=found[0]), found[1])

    def review(self, theta: PyTree, failed: bool) -> None:
        """Reviews the model and, after a failure, the laws at the first rows."""
        self.choices.review(theta, failed)
        if failed and np.isnan(_first_laws(self, theta).factor).any():
            raise ModelError(
                f"`hidden` gives {', '.join(self.hidden.names)} an invalid law at some first row: "
                "a value is NaN or out of the state's range, a scale is negative, or probabilities "
                "do not sum to 1."
            )


_first_laws = compiled(Filter.first_laws)
