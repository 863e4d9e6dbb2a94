"""The arrays that a likelihood reads: distinct observations, and how often each counts."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxddc._estimation.data.blocks import Blocks, in_blocks
from jaxddc._estimation.data.records import Records, records_of
from jaxddc._estimation.data.rows import Rows
from jaxddc._estimation.data.table import Selection
from jaxddc._model.model import Model, continuous_states
from jaxddc._support.distinct import distinct
from jaxddc._support.errors import DataError
from jaxddc._support.padding import capacity, pad
from jaxddc._support.trees import Record, float_dtype

Vector = Array | np.ndarray
# NumPy arrays on the host, which criteria see only once they are traced.
Columns = Mapping[str, Any]


class Following(NamedTuple):
    """The next period's states, where they were seen."""

    states: Columns
    seen: Bool[Vector, " cells"]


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
    following: Following | None
    members: Members | None
    counts: Float[Vector, " terms"]
    unit: Float[Vector, ""]
    blocks: Blocks | None

    def padded(self, model: Model) -> "Cells":
        """The same with spare cells, rows and individuals, which count for nothing."""
        size = terms = capacity(model, "cells", len(self.columns["choice"]))
        columns, following = pad((self.columns, self.following), size)
        if (members := self.members) is not None:
            terms = capacity(model, "individuals", len(self.counts))
            length = capacity(model, "rows", len(members.cell))
            members = Members(
                pad(members.cell, length),
                pad(members.individual, length, terms),
                pad(members.first, terms),
            )
        blocks = self.blocks and self.blocks.padded(model, size)
        return Cells(columns, following, members, pad(self.counts, terms, 0), self.unit, blocks)


class Histories(Cells):
    """With hidden states every row is a cell of its own, and what rows share is in `distinct`."""

    records: Records
    distinct: Cells
    kind: Int[Vector, " cells"]

    def padded(self, model: Model) -> "Histories":
        own = super().padded(model)
        size = len(own.columns["choice"])
        return Histories(
            **vars(own),
            records=self.records.padded(model, size),
            distinct=self.distinct.padded(model),
            kind=pad(self.kind, size),
        )


class Needs(NamedTuple):
    """What a likelihood asks of the data.

    `apart` keeps equal rows apart. `bridged` is as for `records_of`, if any state is hidden.
    """

    columns: frozenset[str]
    moves: bool
    by_individual: bool
    apart: bool
    bridged: bool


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
        """The terms' counts, if each row's weight is multiplied by its factor."""
        weights = self.row_counts * factors
        return np.bincount(self.term_of_row, weights, len(self.cells.counts)).astype(float_dtype())

    def clusters(self, column: Selection) -> Int[np.ndarray, " rows"]:
        clusters, same = self.rows.clusters(column), np.diff(self.rows.individual) == 0
        tie = "hidden states" if self.rows.hidden else self.cells.members and "types"
        if tie and np.diff(clusters)[same].any():
            named = f" of {column!r}" if isinstance(column, str) else ""
            raise DataError(f"With {tie}, each individual must lie within one cluster{named}.")
        return clusters

    def sum_by_cluster(
        self, clusters: Int[np.ndarray, " rows"], values: Float[np.ndarray, "terms width"]
    ) -> Float[np.ndarray, "clusters width"]:
        from scipy.sparse import csr_array

        shape = clusters.max() + 1, len(values)
        return csr_array((self.row_counts, (clusters, self.term_of_row)), shape) @ values

    def padded(self) -> "Sample":
        return dataclasses.replace(self, cells=self.cells.padded(self.rows.model))


def _merged(rows: Rows, needs: Needs, merge: bool) -> tuple[Columns, Following | None, np.ndarray]:
    """Rows that agree in every column and any move become one cell."""
    columns, following, cell_of_row = rows.columns(needs.columns), None, np.arange(len(rows))
    if needs.moves:
        after = cell_of_row + rows.has_next
        following = Following({name: x[after] for name, x in rows.states.items()}, rows.has_next)
    if merge and not needs.apart and set(continuous_states(rows.model)) <= set(rows.hidden):
        keys = jax.tree.leaves(
            ({n: x for n, x in columns.items() if n not in rows.covariates}, following)
        )
        if rows.covariates:
            traits = distinct(x[rows.firsts] for x in rows.covariates.values())[1]
            keys.insert(0, traits[rows.individual])
        examples, cell_of_row = distinct(keys)
        columns, following = jax.tree.map(lambda column: column[examples], (columns, following))
    return columns, following, cell_of_row


def tabulate(rows: Rows, needs: Needs) -> Sample:
    columns, following, cell_of_row = _merged(rows, needs, merge=not rows.hidden)
    term_of_row, row_counts, members = cell_of_row, rows.weights, None
    if needs.by_individual:
        term_of_row = rows.individual
        members = Members(cell_of_row, rows.individual, cell_of_row[rows.firsts])
        row_counts = (rows.individual_weights("With types") / np.bincount(term_of_row))[term_of_row]
    counts = np.bincount(term_of_row, row_counts).astype(float_dtype())
    unit = np.array(rows.weights.mean(), float_dtype())
    if rows.hidden:
        own, moves, kind = _merged(rows, needs, merge=True)
        shared = Cells(own, moves, None, np.ones(kind.max() + 1), unit, in_blocks(rows.model, own))
        records = records_of(rows, needs.bridged)
        cells: Cells = Histories(
            columns, following, members, counts, unit, None, records, shared, kind
        )
    else:
        cells = Cells(columns, following, members, counts, unit, in_blocks(rows.model, columns))
    return Sample(rows, cells, cell_of_row, term_of_row, row_counts)
