"""The forward filter. Its terms are the rows' log likelihoods, given the rows before them."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._estimation.criteria.base import Criterion, OfCells, Terms
from jaxddc._estimation.criteria.hidden.lattice import Lattice
from jaxddc._estimation.criteria.hidden.statement import Hidden
from jaxddc._estimation.data.records import Lanes, Records
from jaxddc._fixed_point.implicit import Guess
from jaxddc._model.composite import safe_log
from jaxddc._model.model import domains
from jaxddc._model.states import PERIOD, Discrete, State
from jaxddc._support.chunks import map_chunks, map_rows, rows_per_chunk
from jaxddc._support.errors import ModelError
from jaxddc._support.linalg import einsum
from jaxddc._support.trees import compiled

Laws = Float[Array, "lanes points"]
# The moves are tabulated up to so many numbers, and up to so many tables are all multiplied by.
_MOST_TABULATED, _FEW_TABLES = 2**23, 4


class AtHidden(OfCells):
    """Another criterion's terms at every hidden value, along a further axis."""

    inner: OfCells
    hidden: Hidden

    @classmethod
    def of(cls, inner: OfCells, hidden: Hidden) -> Self:
        return cls(inner.columns, inner.on({}), hidden)

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        lattice, count = self.hidden.lattice, len(self.columns["choice"])
        columns = {name: jnp.repeat(x, lattice.size, axis=0) for name, x in self.columns.items()}
        columns |= {name: jnp.tile(x, count) for name, x in lattice.points().items()}
        values, unknowns = self.inner.on(columns).terms(theta, guess)[:2]
        return Terms(values.reshape(count, lattice.size), unknowns)

    def unknowns(self) -> tuple[int, ...] | None:
        return self.inner.unknowns()

    def review(self, theta: PyTree, failed: bool) -> None:
        self.inner.review(theta, failed)


class Run(NamedTuple):
    """By row: the log chances of the row and of what followed it, and the law given the row."""

    of_row: Float[Array, " rows"]
    of_move: Float[Array, " rows"]
    of_gap: Float[Array, " rows"]
    filtered: Float[Array, "rows points"]


def _normalised(weights: Laws, otherwise: Laws) -> tuple[Laws, Float[Array, " lanes"]]:
    total = weights.sum(axis=1, keepdims=True)
    return jnp.where(total > 0, weights / jnp.where(total > 0, total, 1), otherwise), safe_log(
        total[:, 0]
    )


def _updated(laws: Laws, logs: Laws, counts: Bool[Array, " lanes"]) -> tuple[Laws, Array]:
    """Bayes's rule. A row that is impossible leaves the law as it was, so it fails alone."""
    logs = jnp.where(counts[:, None], logs, 0)
    spoilt = (jnp.isnan(logs) & (laws != 0)).any(axis=1)
    usable = logs > -jnp.inf
    top = jax.lax.stop_gradient(
        jnp.where(usable & (laws != 0), logs, -jnp.inf).max(axis=1, keepdims=True)
    )
    top = jnp.where(jnp.isfinite(top), top, 0)
    # The cap is for values of no weight, whose slopes it keeps finite.
    ratios = jnp.exp(jnp.minimum(jnp.where(usable, logs, top) - top, 30))
    laws, log_total = _normalised(jnp.where(usable, laws * ratios, 0), laws)
    return laws, jnp.where(counts, log_total + top[:, 0] + jnp.where(spoilt, jnp.nan, 0), 0)


class Filter(Criterion):
    """`choices` and `moves` have terms by kind of row and hidden value, and `bridges` by gap."""

    failure: ClassVar[str] = (
        "the row or the move after it is impossible at every value that the hidden states can "
        "have, given the rows before it; or the model is NaN there."
    )

    hidden: Hidden
    columns: State
    records: Records
    kind: Int[Array | np.ndarray, " rows"]
    choices: Criterion
    moves: Criterion | None
    bridges: Criterion | None
    # The columns that the hidden states' own moves read.
    read: tuple[str, ...] = eqx.field(static=True)
    counts_moves: bool = eqx.field(static=True)
    counts_gaps: bool = eqx.field(static=True)

    def first_laws(self, theta: PyTree) -> Float[Array, "individuals points"]:
        firsts = {name: jnp.asarray(x)[self.records.first] for name, x in self.columns.items()}
        return map_rows(lambda row: self.hidden.first(theta, row), firsts)

    def _carrier(self, theta: PyTree) -> tuple[Callable[[Laws, State], Laws], int]:
        """From laws and their rows to the laws a period later; and the numbers it takes a lane."""
        model, lattice = self.hidden.model, self.hidden.lattice
        kinds = {**domains(model), "choice": Discrete(len(model.choices))}
        constants = {
            name: jnp.asarray(self.columns[name])[0] for name in ("choice", *model.covariates)
        }

        def kernel(row: State) -> Array:
            return self.hidden.moved(theta, {**constants, **row}, lattice)

        listed = Lattice({n: kinds[n] for n in self.read if isinstance(kinds.get(n), Discrete)}, 0)
        numbers = lattice.size**2
        if len(listed.domains) < len(self.read) or listed.size * numbers > _MOST_TABULATED:
            return lambda laws, rows: einsum("lh,lhk->lk", laws, jax.vmap(kernel)(rows)), numbers
        tables = map_rows(kernel, listed.points()) if self.read else kernel({})[None]
        if listed.size > _FEW_TABLES:
            return lambda laws, rows: einsum(
                "lh,lhk->lk", laws, tables[listed.index(rows)]
            ), numbers

        def carried(laws: Laws, rows: State) -> Laws:
            own = jnp.reshape(listed.index(rows), (-1, 1)) == jnp.arange(listed.size)[None]
            return einsum("lnh,nhk->lk", jnp.where(own[:, :, None], laws[:, None], 0), tables)

        return carried, listed.size * lattice.size

    def run(
        self, theta: PyTree, guess: Guess | None, tilt: Float[Array, "rows points"] | None = None
    ) -> tuple[Run, Array | None]:
        """`tilt` is added to the rows' log likelihoods: the slope in it is the smoothed law."""
        choices, unknowns = self.choices.terms(theta, guess)[:2]
        moves, bridges = (
            None if x is None else x.terms(theta, None).values for x in (self.moves, self.bridges)
        )
        first, (carried, numbers) = self.first_laws(theta), self._carrier(theta)
        columns, kind, records = jax.tree.map(jnp.asarray, (self.columns, self.kind, self.records))
        horizon = self.hidden.model.horizon

        def step(laws: Laws, now: Lanes) -> tuple[Laws, Run]:
            laws = jnp.where(now.begins[:, None] >= 0, first[now.begins], laws)
            seen, own = now.since == 0, kind[now.row]
            logs = choices[own] if tilt is None else choices[own] + tilt[now.row]
            filtered, of_row = _updated(laws, logs, seen)
            laws, of_move, of_gap = filtered, jnp.zeros_like(of_row), jnp.zeros_like(of_row)
            if moves is not None:
                laws, of_move = _updated(laws, moves[own], seen)
            rows = {name: columns[name][now.row] for name in self.read}
            if horizon is not None and PERIOD in rows:
                rows[PERIOD] = jnp.minimum(rows[PERIOD] + now.since, horizon - 1)
            following = carried(laws, rows)
            if bridges is not None and records.gaps is not None:
                gap = jnp.where(seen, records.gaps.of_row[now.row], -1)
                across, chance = _normalised(einsum("lh,lhk->lk", laws, bridges[gap]), laws)
                following = jnp.where(gap[:, None] >= 0, across, following)
                of_gap = jnp.where(gap >= 0, chance, 0)
            return following, Run(of_row, of_move, of_gap, filtered)

        def along(lanes: Lanes) -> Run:
            start = jnp.broadcast_to(first[0], (len(lanes.row), first.shape[1]))
            by_step = jax.tree.map(jnp.transpose, lanes)
            found = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), start, by_step)[1]
            return jax.tree.map(lambda x: x.swapaxes(0, 1), found)

        size = rows_per_chunk(numbers if bridges is None else first.shape[1] ** 2)
        found = map_chunks(along, records.lanes, size)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[records.slot], found), unknowns

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        run, unknowns = self.run(theta, guess)
        counted = run.of_row + run.of_move if self.counts_moves else run.of_row
        counted += run.of_gap if self.counts_gaps else 0
        given = jax.lax.stop_gradient(run.of_gap + run.of_move)
        return Terms(counted + jnp.where(jnp.isfinite(given), 0, given), unknowns)

    def unknowns(self) -> tuple[int, ...] | None:
        return self.choices.unknowns()

    def review(self, theta: PyTree, failed: bool) -> None:
        self.choices.review(theta, failed)
        if failed and np.isnan(_first_laws(self, theta)).any():
            raise ModelError(
                f"`hidden` gives {', '.join(self.hidden.names)} an invalid law at some first row: "
                "a value is NaN or out of the state's range, a scale is negative, or probabilities "
                "do not sum to 1."
            )


_first_laws = compiled(Filter.first_laws)
