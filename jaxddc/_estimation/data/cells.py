"""The arrays that a likelihood reads: distinct observations, and how often each counts."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxddc._estimation.data.rows import Rows
from jaxddc._estimation.data.table import Selection
from jaxddc._model.model import continuous_states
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
    """Each row's cell and individual. A row of an individual past the last is left out."""

    cell: Int[Vector, " rows"]
    individual: Int[Vector, " rows"]


class Cells(Record):
    """Distinct observations: the states, "choice", and any columns that users' functions read.

    `counts` weighs the likelihood's terms, which are the cells or, given `members`, the
    individuals. `unit` is the weight of a typical row.
    """

    columns: Columns
    following: Following | None
    members: Members | None
    counts: Float[Vector, " terms"]
    unit: Float[Vector, ""]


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
        if self.cells.members is not None and np.diff(clusters)[same].any():
            named = f" of {column!r}" if isinstance(column, str) else ""
            raise DataError(f"With types, each individual must lie within one cluster{named}.")
        return clusters

    def sum_by_cluster(
        self, clusters: Int[np.ndarray, " rows"], values: Float[np.ndarray, "terms width"]
    ) -> Float[np.ndarray, "clusters width"]:
        from scipy.sparse import csr_array

        shape = clusters.max() + 1, len(values)
        return csr_array((self.row_counts, (clusters, self.term_of_row)), shape) @ values

    def padded(self) -> "Sample":
        """The same with spare cells, rows and individuals, which count for nothing."""
        model, cells = self.rows.model, self.cells
        size = capacity(model, "cells", len(cells.columns["choice"]))
        columns, following = pad((cells.columns, cells.following), size)
        members = cells.members
        if members is not None:
            size = capacity(model, "individuals", len(cells.counts))
            length = capacity(model, "rows", len(self.rows))
            members = Members(pad(members.cell, length), pad(members.individual, length, size))
        cells = Cells(columns, following, members, pad(cells.counts, size, 0), cells.unit)
        return dataclasses.replace(self, cells=cells)


def _codes(column: np.ndarray) -> tuple[np.ndarray, int]:
    """Equal numbers for equal entries, and a bound on them. Small integers need no sorting."""
    if column.dtype.kind in "bi" and column.min() >= 0 and column.max() < 4 * len(column):
        return column.astype(np.int64), int(column.max()) + 1
    values, codes = np.unique(column, return_inverse=True)
    return codes, len(values)


def distinct(columns: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """One row of each distinct kind, and each row's kind."""
    kinds, count = np.zeros((), np.int64), 1
    for codes, width in map(_codes, columns):
        if count * width >= 2**62:
            kinds, count = _codes(kinds)
        kinds, count = kinds * width + codes, count * width
    kinds, count = _codes(kinds)
    examples = np.full(count, -1)
    examples[kinds] = np.arange(len(kinds))
    return examples[examples >= 0], (np.cumsum(examples >= 0) - 1)[kinds]


def tabulate(rows: Rows, wanted: Iterable[str], moves: bool, by_individual: bool) -> Sample:
    """Rows that agree in the states, the choice, the `wanted` columns and any move are merged."""
    columns, following, cell_of_row = rows.columns(wanted), None, np.arange(len(rows))
    if moves:
        after = cell_of_row + rows.has_next
        following = Following({name: x[after] for name, x in rows.states.items()}, rows.has_next)
    if not continuous_states(rows.model):
        examples, cell_of_row = distinct(jax.tree.leaves((columns, following)))
        columns, following = jax.tree.map(lambda column: column[examples], (columns, following))

    term_of_row, row_counts, members = cell_of_row, rows.weights, None
    if by_individual:
        term_of_row, members = rows.individual, Members(cell_of_row, rows.individual)
        row_counts = (rows.individual_weights("With types") / np.bincount(term_of_row))[term_of_row]
    counts = np.bincount(term_of_row, row_counts).astype(float_dtype())
    cells = Cells(columns, following, members, counts, np.array(rows.weights.mean(), float_dtype()))
    return Sample(rows, cells, cell_of_row, term_of_row, row_counts)
