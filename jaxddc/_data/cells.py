"""Arranges a panel's rows as a likelihood reads them: distinct observations, with their counts.

Rows that agree in all that the likelihood reads are one cell, which is evaluated once:

    log likelihood = sum over terms of count * log p(term).

A term is a cell or, where types or hidden states tie an individual's rows together, an individual.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxddc._data.blocks import CovariateBlocks, in_blocks
from jaxddc._data.choices import MISSING
from jaxddc._data.column_names import FOLLOWED, SUMMED, after
from jaxddc._data.records import PossibleChoices, Records, pad_options, records_of
from jaxddc._data.rows import Rows
from jaxddc._data.shocks import Observed
from jaxddc._data.table import Selection
from jaxddc._errors import DataError
from jaxddc._jax.trees import Record, float_dtype
from jaxddc._model.model import Model, continuous_states
from jaxddc._numerics.distinct import distinct
from jaxddc._numerics.padding import capacity, pad

Vector = Array | np.ndarray
# NumPy arrays on the host, which criteria see only once they are traced.
Columns = Mapping[str, Any]


class Members(NamedTuple):
    """Each row's cell and individual, and each individual's first cell.

    A row of an individual past the last is left out.
    """

    cell: Int[Vector, " rows"]
    individual: Int[Vector, " rows"]
    first: Int[Vector, " individuals"]


class Cells(Record):
    """Distinct observations: the states, "choice", and any other columns that are read.

    `counts` weighs the likelihood's terms, which are the cells or, given `members`, the
    individuals. `unit` is the weight of a typical row.
    """

    columns: Columns
    members: Members | None
    counts: Float[Vector, " terms"]
    unit: Float[Vector, ""]
    blocks: CovariateBlocks | None

    def padded(self, model: Model) -> "Cells":
        """Returns the same with spare cells, rows and individuals, which count for nothing.

        Panels of similar sizes then have equal shapes, and so share compiled code.
        """
        size = terms = capacity(model, "cells", len(self.columns["choice"]))
        columns = pad(self.columns, size)
        if (members := self.members) is not None:
            terms = capacity(model, "individuals", len(self.counts))
            length = capacity(model, "rows", len(members.cell))
            members = Members(
                pad(members.cell, length),
                pad(members.individual, length, terms),
                pad(members.first, terms),
            )
        blocks = self.blocks and self.blocks.padded(model, size)
        return Cells(columns, members, pad(self.counts, terms, 0), self.unit, blocks)


class Histories(Cells):
    """Cells for a likelihood that follows each individual through time, with a filter.

    Every row is a cell of its own, and `records` has their order. What equal rows share is computed
    once, on the cells in `distinct`. `kind` has each row's place among those, for each choice that
    it may have had, or -1.
    """

    records: Records
    distinct: Cells
    kind: Int[Vector, "rows #choices"]

    def padded(self, model: Model) -> "Histories":
        own = super().padded(model)
        size = len(own.columns["choice"])
        return Histories(
            **vars(own),
            records=self.records.padded(model, size),
            distinct=self.distinct.padded(model),
            kind=pad_options(self.kind, size),
        )


class Needs(NamedTuple):
    """What a likelihood asks of the data.

    Attributes:
        columns: Those that it reads, beside the states, covariates and choice.
        shocks: The shocks that are seen.
        staying: The hidden states that never move.
        moves: Whether each row needs the states of the next.
        by_individual: Whether its terms are individuals.
        apart: Whether equal rows must be kept apart.
        sums_gaps: Whether the paths through any gaps must be summed over.
        sums_choices: Whether some choices are missing, and must be summed over.
        skips_choices: Whether a row with no choice would tell of nothing, and can be left out.
    """

    columns: frozenset[str]
    shocks: Observed
    staying: tuple[str, ...]
    moves: bool
    by_individual: bool
    apart: bool
    sums_gaps: bool
    sums_choices: bool
    skips_choices: bool


@dataclasses.dataclass(frozen=True)
class Sample:
    """A panel's cells, and the way back from them to its rows."""

    rows: Rows
    cells: Cells
    cell_of_row: Int[np.ndarray, " rows"]
    term_of_row: Int[np.ndarray, " rows"]
    # Each row's part of its term's count: its weight, or a share of its individual's.
    row_counts: Float[np.ndarray, " rows"]

    def counts(self, factors: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " terms"]:
        """Returns the terms' counts if each row's weight is multiplied by a factor, to resample."""
        weights = self.row_counts * factors
        return np.bincount(self.term_of_row, weights, len(self.cells.counts)).astype(float_dtype())

    def clusters(self, column: Selection) -> Int[np.ndarray, " rows"]:
        """Returns each row's cluster. Rows that the likelihood ties together must share one."""
        clusters, same = self.rows.clusters(column), np.diff(self.rows.individual) == 0
        tie = "hidden states" if self.rows.hidden else self.cells.members and "types"
        if tie and np.diff(clusters)[same].any():
            named = f" of {column!r}" if isinstance(column, str) else ""
            raise DataError(f"With {tie}, each individual must lie within one cluster{named}.")
        return clusters

    def sum_by_cluster(
        self, clusters: Int[np.ndarray, " rows"], values: Float[np.ndarray, "terms width"]
    ) -> Float[np.ndarray, "clusters width"]:
        """Returns the weighted sums, within each cluster, of values by term, such as scores."""
        from scipy.sparse import csr_array

        shape = clusters.max() + 1, len(values)
        return csr_array((self.row_counts, (clusters, self.term_of_row)), shape) @ values

    def padded(self) -> "Sample":
        return dataclasses.replace(self, cells=self.cells.padded(self.rows.model))


def _by_row(rows: Rows, needs: Needs) -> dict[str, np.ndarray]:
    """Returns the columns that a likelihood needs, with one entry for each row."""
    columns = rows.columns(needs.columns) | needs.shocks.columns_of(rows)
    columns |= rows.known_states(needs.staying)
    if needs.moves:
        following = np.arange(len(rows)) + rows.has_next
        columns |= {after(name): x[following] for name, x in rows.states.items()}
        columns[FOLLOWED] = rows.has_next
    return columns


def _merged(
    rows: Rows, needs: Needs, columns: Columns, individual: Int[np.ndarray, " entries"]
) -> tuple[Columns, Int[np.ndarray, " entries"]]:
    """Returns the distinct entries of some columns as cells, and each entry's cell.

    Nothing is merged if a continuous state is seen, since hardly any rows would be equal.
    """
    if needs.apart or not set(continuous_states(rows.model)) <= set(rows.hidden):
        return columns, np.arange(len(individual))
    keys = [columns[name] for name in sorted(columns) if name not in rows.covariates]
    if rows.covariates:
        traits = distinct(x[rows.firsts] for x in rows.covariates.values())[1]
        keys.insert(0, traits[individual])
    examples, cell = distinct(keys)
    return {name: column[examples] for name, column in columns.items()}, cell


def _histories(rows: Rows, needs: Needs, cells: Cells, bridged: bool) -> Histories:
    """Returns the cells with what a filter needs to run along each individual's rows."""
    options, columns, missing = (
        PossibleChoices.of(rows),
        dict(cells.columns),
        rows.choices == MISSING,
    )
    pairs = options.columns(columns | {SUMMED: missing} if rows.lacks_choices else columns)
    own, kind = _merged(rows, needs, pairs, rows.individual[options.row])
    shared = Cells(own, None, np.ones(kind.max() + 1), cells.unit, in_blocks(rows.model, own))
    records = records_of(rows, columns, options, bridged)
    if needs.moves:  # For a first step, which can use only the moves whose choice is seen.
        columns[FOLLOWED] = columns[FOLLOWED] & ~missing
    parts = columns, cells.members, cells.counts, cells.unit, None
    return Histories(*parts, records, shared, options.by_row(kind))


def tabulate(rows: Rows, needs: Needs) -> Sample:
    """Returns the cells of some rows, in the form that a likelihood `needs`."""
    bridged = needs.sums_gaps and bool(rows.before_gaps().any())
    filtered = bool(rows.hidden) or bridged or needs.sums_choices
    columns: Columns = _by_row(rows, needs)
    cell_of_row, row_counts, members = np.arange(len(rows)), rows.weights, None
    if not filtered:
        row_counts = np.where(rows.choices == MISSING, 0, row_counts)
        columns = {**columns, "choice": np.maximum(rows.choices, 0)}
        columns, cell_of_row = _merged(rows, needs, columns, rows.individual)
    term_of_row = cell_of_row
    if needs.by_individual:
        term_of_row = rows.individual
        members = Members(cell_of_row, rows.individual, cell_of_row[rows.firsts])
        row_counts = (rows.individual_weights("With types") / np.bincount(term_of_row))[term_of_row]
    counts = np.bincount(term_of_row, row_counts).astype(float_dtype())
    unit = np.array(rows.weights.mean(), float_dtype())
    blocks = None if filtered else in_blocks(rows.model, columns)
    cells = Cells(columns, members, counts, unit, blocks)
    cells = _histories(rows, needs, cells, bridged) if filtered else cells
    return Sample(rows, cells, cell_of_row, term_of_row, row_counts)
