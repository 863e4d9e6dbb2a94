"""The third step: reading the data into checked arrays, and the facts that a report needs.

Only this step takes a `Panel`. Which columns are read depends on the form of the likelihood, and
that depends on a few facts, such as whether there are gaps. So the rows are checked, the facts
decide the form, and the rows are then tabulated for it. Later steps work on the arrays, and use the
rows only to name one in an error or to label a result.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxddc._data.arrays import check_arrays, has_gaps, lacks_choices
from jaxddc._data.cells import Sample, tabulate
from jaxddc._data.choices import MISSING
from jaxddc._data.moments import Moments, observe
from jaxddc._data.panel import Panel
from jaxddc._data.rows import Individuals, Rows, columns_read
from jaxddc._data.shocks import Observed
from jaxddc._errors import DataError, ModelError
from jaxddc._estimation.criteria.agents import Agents, agents_of
from jaxddc._estimation.criteria.likelihood import PanelLikelihood
from jaxddc._estimation.criteria.specification import (
    DataFacts,
    LikelihoodOptions,
    specify_likelihood,
)
from jaxddc._estimation.inference.fit import Used
from jaxddc._estimation.options import CovarianceOptions, MomentOptions
from jaxddc._jax.trees import is_traced
from jaxddc._model import calls
from jaxddc._model.types import Types, of_one_type


class Census(NamedTuple):
    """What a `Fit` says of its data.

    Attributes:
        observations: The panel's rows.
        individuals: The panel's individuals.
        used: How many individuals, choices and moves enter the criterion.
        weights: The weight of each choice that enters it.
        tally: How often each choice was made, from the rarest up.
    """

    observations: int
    individuals: int
    used: Used
    weights: Float[np.ndarray, " choices"]
    tally: tuple[int, ...]


class PanelData(NamedTuple):
    """All that `estimate` takes from a panel.

    Attributes:
        likelihood: The form of the likelihood that these data call for.
        sample: The distinct observations and their counts. They are padded to a round size, so that
            similar panels share compiled code.
        census: The counts for the report.
        clusters: Each row's cluster, if the covariance needs it.
        row_weights: Each row's weight.
        individuals: The ids, if there are types whose probabilities must be labelled.
    """

    likelihood: PanelLikelihood
    sample: Sample
    census: Census
    clusters: Int[np.ndarray, " rows"] | None
    row_weights: Float[np.ndarray, " rows"]
    individuals: Individuals | None


class MomentData(NamedTuple):
    """The moments of a panel, and the agents who have its covariates."""

    agents: Agents
    observed: Moments
    census: Census


class ArrayData(NamedTuple):
    """Arrays of shape (individuals, periods), and the form of likelihood that they call for."""

    likelihood: PanelLikelihood
    arrays: dict[str, Array]
    weights: Array


def check_rows(panel: Panel, options: LikelihoodOptions) -> Rows:
    """Returns the panel's rows, after every check of them that needs no parameters."""
    rows = Rows(panel, options.model, options.hidden.names)
    if options.transitions and not callable(options.transitions):
        rows.require_moves()
    if options.types is not None or options.hidden.names:
        rows.individual_weights("With hidden states" if options.hidden.names else "With types")
    rows.require_open_choices()
    rows.columns(options.model.measurements)
    rows.known_states()
    return rows


def tabulate_rows(
    rows: Rows, options: LikelihoodOptions, theta: PyTree
) -> tuple[PanelLikelihood, Sample]:
    """Returns the form of the likelihood, and the arrays that it reads.

    `theta` serves only to trace the user's functions, so its values do not matter.
    """
    facts = DataFacts(
        covariates=rows.covariates,
        rows=len(rows),
        has_controls=all(map(rows.has, options.model.controls)),
        has_gaps=bool(rows.before_gaps().any()),
        lacks_choices=rows.lacks_choices,
        shocks=lambda forms: Observed.in_rows(rows, forms, options.observed),
    )
    likelihood = specify_likelihood(options, theta, facts)
    return likelihood, tabulate(rows, likelihood.needs_of_table(rows.kinds, theta))


def _moves_used(rows: Rows, likelihood: PanelLikelihood) -> int:
    """Returns how many moves the likelihood counts. A user's function counts in every row."""
    counted, (moves, if_summed) = rows.weights > 0, likelihood.moved_states()
    if callable(likelihood.transitions):
        return int(counted.sum())
    typed = likelihood.types is not None
    if likelihood.all_moves or likelihood.counting.steered or (typed and moves):
        return int((counted & rows.has_next).sum())
    if typed and if_summed:
        return int((counted & rows.has_next & (rows.choices == MISSING)).sum())
    return 0


def _census(rows: Rows, moves: int) -> Census:
    """Counts what enters a fit. Rows of weight zero and missing choices do not."""
    counted = rows.weights > 0
    individuals = np.count_nonzero(np.bincount(rows.individual, counted))
    chosen = counted & (rows.choices >= 0)
    used = Used(int(individuals), int(chosen.sum()), moves, float(rows.weights[chosen].sum()))
    tally = tuple(sorted(filter(None, np.bincount(rows.choices[chosen]).tolist())))
    return Census(len(rows), len(rows.firsts), used, rows.weights[chosen], tally)


def read_panel(
    panel: Panel, options: LikelihoodOptions, theta: PyTree, covariance: CovarianceOptions
) -> PanelData:
    """Returns all that a fit by maximum likelihood needs from the panel."""
    rows = check_rows(panel, options)
    likelihood, sample = tabulate_rows(rows, options, theta)
    return PanelData(
        likelihood=likelihood,
        sample=sample.padded(),
        census=_census(rows, _moves_used(rows, likelihood)),
        clusters=sample.clusters(covariance.cluster) if covariance.has_clusters else None,
        row_weights=rows.weights,
        individuals=None if options.types is None else rows.individuals(),
    )


def _read_by_shares(rows: Rows, types: Types | None, theta: PyTree) -> set[str]:
    """Returns the columns that the types' shares depend on, which may not be outcomes."""
    if types is None or not callable(types.shares):
        return set()
    read = columns_read(lambda row: calls.type_shares(types, theta, row), rows.model, rows.kinds())
    if outcomes := read & {"choice", *rows.model.measurements}:
        raise ModelError(
            f"`shares` reads {outcomes.pop()!r}, which moments predict from the types."
        )
    return read


def read_moments(panel: Panel, options: MomentOptions, theta: PyTree) -> MomentData:
    """Returns the data's moments, and all else that a fit to them needs from the panel."""
    rows, one = Rows(panel, options.model), of_one_type(options.types, theta)
    agents = agents_of(options.model, one, options.method, options.solver, rows.covariates)
    observed = observe(rows, one, options.statistic, _read_by_shares(rows, options.types, theta))
    return MomentData(agents, observed, _census(rows, moves=0))


def read_arrays(
    data: Mapping[str, ArrayLike], weights: ArrayLike, options: LikelihoodOptions, theta: PyTree
) -> ArrayData:
    """Returns the checked arrays for `estimate_arrays`. They may be traced."""
    model, named = options.model, options.observed or ()
    arrays, counts = check_arrays(model, data, weights, options.hidden.names, named)
    facts = DataFacts(
        covariates=arrays,
        rows=counts.size,
        has_controls=set(model.controls) <= set(arrays),
        has_gaps=False,
        lacks_choices=lacks_choices(arrays, counts),
        shocks=lambda forms: Observed.in_arrays(arrays, forms, named, counts > 0),
    )
    likelihood = specify_likelihood(options, theta, facts)
    if likelihood.sums_gaps and not is_traced(counts) and has_gaps(counts):
        raise DataError(
            "The weights leave gaps, and the states after a gap tell of the types or hidden "
            "states. Only `estimate` and `log_likelihood` sum over the paths through them."
        )
    return ArrayData(likelihood, arrays, counts)
