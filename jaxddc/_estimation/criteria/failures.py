"""Saying why a likelihood is not finite, by naming the row and the cause.

This runs only after a failure, so it may evaluate the criterion's parts many times.
"""

from collections.abc import Collection, Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxddc._data.cells import Sample
from jaxddc._data.rows import Rows
from jaxddc._errors import DataError, ModelError, SolveError
from jaxddc._estimation.criteria.base import Criterion, terms_at
from jaxddc._estimation.criteria.types import TypeMixture, shares_at
from jaxddc._model.user_functions import stray_read_in
from jaxddc._solvers.stray_reads import stray_read_at_row


def _by_row(part: Criterion, theta: PyTree, sample: Sample) -> Float[np.ndarray, " rows"]:
    """Returns each row's term in one part of a criterion, and zero for a row with no weight."""
    return np.where(sample.row_counts > 0, np.asarray(terms_at(part, theta))[sample.cell_of_row], 0)


def _for_every_type(
    terms: Float[np.ndarray, "types parts rows"], sample: Sample
) -> Bool[np.ndarray, " rows"]:
    """Returns the rows to blame in a mixture, where some types may be impossible for a person.

    They are the rows that are NaN or impossible for every type. Failing those, they are the rows of
    individuals for whom each type is ruled out by some row.
    """
    by_type, individual = terms.sum(axis=1), sample.rows.individual
    if (wrong := np.isnan(by_type).any(axis=0) | np.isinf(by_type).all(axis=0)).any():
        return wrong
    return np.all([np.bincount(individual, np.isinf(own)) > 0 for own in by_type], 0)[individual]


def _without(part: Criterion, names: Collection[str]) -> Criterion:
    """Returns a criterion as it would be if these measurements had been seen in no row."""

    def blank(path: tuple[Any, ...], leaf: Any) -> Any:
        return leaf * np.nan if path and getattr(path[-1], "key", None) in names else leaf

    return jax.tree_util.tree_map_with_path(blank, part)


def _of_measurement(
    part: Criterion, theta: PyTree, sample: Sample, wrong: Bool[np.ndarray, " rows"]
) -> DataError | None:
    """Returns an error that names the measurement which spoils the first wrong row, if one does."""
    rows, row, names = sample.rows, int(wrong.argmax()), set(sample.rows.model.measurements)
    values = {name: rows.measured(name) for name in rows.model.measurements}
    seen = [name for name, x in values.items() if not np.isnan(x[row])]
    if not seen or not np.isfinite(_by_row(_without(part, names), theta, sample)[row]):
        return None
    for name in seen:
        alone = _by_row(_without(part, names - {name}), theta, sample)
        if np.isfinite(alone[row]):
            continue
        cause = "which is impossible under its law, given the row's states and choice."
        if np.isnan(alone[row]):
            cause = (
                "and its law is NaN there. A scale must be positive, and a transformation "
                "monotone. A value that has no noise must rise or fall with one shock, or with one "
                "sum of normal shocks; if it does not, state Normal(value, sd). With little noise, "
                "brackets must come after it, as in Transformed(Normal(value, sd), jnp.round)."
            )
        alike = wrong & ~np.isfinite(alone) & ~np.isnan(values[name])
        return rows.error(alike, f"the column {name!r} holds {values[name][row]}, {cause}")
    held = " and ".join(f"{name!r} holds {values[name][row]}" for name in seen)
    return rows.error(wrong, f"the column {held}, which are impossible together.")


def _of_stray_read(theta: PyTree, rows: Rows, row: int) -> ModelError | None:
    """Returns an error if one of the user's functions reads beyond a table at this row."""
    columns = rows.states | rows.covariates | {"choice": rows.choices}
    stray = stray_read_at_row(rows.model, theta, {name: x[row] for name, x in columns.items()})
    return ModelError(f"In {rows.name(row)}: {stray}") if stray else None


def explain_failure(criterion: Criterion, sample: Sample, theta: PyTree) -> Exception:
    """Returns the error that says why the likelihood is not finite at `theta`.

    A fault of the model is raised at once.
    """
    if isinstance(criterion, TypeMixture):
        invalid = np.isnan(np.sum(shares_at(criterion, theta), axis=0))
        if callable(criterion.types.shares) and invalid.any():
            wrong = invalid[sample.rows.individual] & np.isin(
                range(len(sample.rows)), sample.rows.firsts
            )
            first = sample.rows.individual[wrong.argmax()]
            row = {name: x[first] for name, x in criterion.firsts.items()}
            cause = stray_read_in("shares", criterion.types.shares, row, theta)
            return sample.rows.error(
                wrong,
                f"`shares` gives no probabilities that sum to 1. {cause or 'Is a value missing?'}",
            )
    parts = list(criterion.parts(theta))
    for part, own in parts:
        part.review(own, failed=True)
    terms = np.stack([_by_row(part, own, sample) for part, own in parts])
    failed = ~np.isfinite(terms)
    if isinstance(criterion, TypeMixture):
        failed &= _for_every_type(terms.reshape(criterion.type_count, -1, len(sample.rows)), sample)
    for (part, own), wrong in zip(parts, failed, strict=True):
        if wrong.any():
            return (
                _of_stray_read(own, sample.rows, int(wrong.argmax()))
                or _of_measurement(part, own, sample, wrong)
                or sample.rows.error(wrong, part.failure)
            )
    return ModelError(
        "The log likelihood or its derivatives are not finite at these parameters. Check that any "
        "type shares sum to 1, and start away from points such as sqrt(0) that have no derivative."
    )


def at_the_start(error: Exception) -> Exception:
    """Returns the same kind of error, saying that it arose at the start."""
    return type(error)(f"The estimation cannot begin at this start. {error}")


def explain_start(
    criterion: Criterion, sample: Sample, theta: PyTree, others: Iterable[PyTree]
) -> Exception:
    """Returns the error for a search that could not begin at `theta`.

    It blames the start, and not the data, if the likelihood is finite at any of the `others`.
    """
    try:
        error = explain_failure(criterion, sample, theta)
    except (ModelError, SolveError) as fault:
        return at_the_start(fault)
    if not isinstance(error, DataError):
        return at_the_start(error)
    counted = np.asarray(sample.cells.counts) > 0
    if any(np.isfinite(np.asarray(terms_at(criterion, other))[counted]).all() for other in others):
        wrong = ~np.isfinite(terms_at(criterion, theta))[sample.term_of_row] & (
            sample.row_counts > 0
        )
        return sample.rows.error(
            wrong,
            "the likelihood is zero or NaN at the start, but not at other values. So the start is "
            "bad, and not the data: move it away from probabilities of 0 and spreads too narrow.",
        )
    return DataError(
        f"{error} If the row is right, then a fixed parameter or the start rules it out."
    )
