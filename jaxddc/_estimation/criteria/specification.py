"""Deciding the form of a likelihood, from the user's options and a few facts about the data.

No parameter's value is used, so the form stays the same during a search.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

from jaxtyping import PyTree

from jaxddc._approximation.integration import Sobol
from jaxddc._approximation.methods import Method, Smoothing
from jaxddc._data.cells import Columns
from jaxddc._data.shocks import Forms, Observed
from jaxddc._errors import DataError, ModelError, suggestion
from jaxddc._estimation.criteria.agents import agents_of, example_in
from jaxddc._estimation.criteria.choices import Observation
from jaxddc._estimation.criteria.counting import counting_of
from jaxddc._estimation.criteria.hidden.gaps import require_summable_gaps
from jaxddc._estimation.criteria.hidden.settings import Hidden
from jaxddc._estimation.criteria.likelihood import PanelLikelihood, Transitions
from jaxddc._estimation.criteria.measurements.criterion import with_row_draws
from jaxddc._estimation.criteria.ties import Ties, ties_of
from jaxddc._model.analysis import traits
from jaxddc._model.conditioning import situated
from jaxddc._model.model import Model
from jaxddc._model.types import Types, of_one_type
from jaxddc._numerics.fixed_point.solvers import Solver

RowDraws = int | Sobol | None


class LikelihoodOptions(NamedTuple):
    """The checked options that define a likelihood. They are the arguments of `estimate`."""

    model: Model
    method: Method | None
    solver: Solver
    transitions: Transitions
    observation: Observation | None
    types: Types | None
    hidden: Hidden
    draws: RowDraws
    smoothing: Smoothing | None
    observed: Collection[str] | None


class DataFacts(NamedTuple):
    """What must be known of the data before the form of their likelihood can be decided.

    Attributes:
        covariates: Columns among which are the covariates.
        rows: The number of rows.
        has_controls: Whether every control has a column.
        has_gaps: Whether some individual skips a period.
        lacks_choices: Whether some choices are missing.
        shocks: Takes the shapes of the model's shocks to those that the data hold.
    """

    covariates: Columns
    rows: int
    has_controls: bool
    has_gaps: bool
    lacks_choices: bool
    shocks: Callable[[Forms], Observed]


def _seen_shocks(options: LikelihoodOptions, theta: PyTree, facts: DataFacts) -> Observed:
    """Returns the shocks to condition on, after checking the names in `observed`."""
    example = example_in(options.model, facts.covariates)
    forms = traits(options.model, situated(theta, example)).draws if options.model.shocks else {}
    for name in options.observed or ():
        if name not in (known := (*forms, *options.hidden.names)):
            raise ModelError(
                f"`observed` names {name!r}, which is no shock or hidden state"
                + (f"; {suggestion(name, known)}" if known else ".")
            )
    return facts.shocks(forms)


def specify_likelihood(
    options: LikelihoodOptions, theta: PyTree, facts: DataFacts
) -> PanelLikelihood:
    """Returns the form of the likelihood.

    It decides which moves and shocks count, whether gaps are summed over, and whether each row
    needs an integral of its own over the shocks.
    """
    model, own, hidden = options.model, of_one_type(options.types, theta), options.hidden
    agents = agents_of(model, own, options.method, options.solver, facts.covariates)
    observed, ties = _seen_shocks(options, own, facts), Ties((), (), ())
    latent = options.types is not None or bool(hidden.names)
    all_moves = bool(options.transitions) and not callable(options.transitions)
    if latent or all_moves or observed.shocks:
        ties = ties_of(model, hidden.names, options.types, own, agents.example)
    if latent and facts.has_gaps and ties.gaps_matter(model):
        require_summable_gaps(agents, ties)
        hidden = hidden.across_gaps()
    solved = options.observation is None and (latent or (all_moves and not facts.has_controls))
    counting = counting_of(model, ties, observed, all_moves, latent, solved)
    if not facts.has_controls and set(counting.moves) & set(ties.moved_by(*model.controls)):
        raise DataError(
            f"Beside `observation`, the moves take the controls {list(model.controls)} from "
            "the data, which lack such a column. Add it, or give `transitions` a function."
        )
    is_hard = model.taste is None and model.shocks is not None and not agents.scheme.smoothing
    asked = model.measurements, options.draws, options.smoothing, observed.shocks, counting.steered
    if by_row := options.observation is None and (is_hard or any(asked)):
        seen = observed.always, facts.rows, options.smoothing, observed.sometimes
        agents = with_row_draws(agents, own, options.draws, *seen, counting.steered)
    return PanelLikelihood(
        agents=agents,
        transitions=options.transitions,
        observation=options.observation,
        types=options.types,
        hidden=hidden,
        ties=ties,
        observed=observed,
        counting=counting,
        by_row=by_row,
        smoothing=options.smoothing,
        lacks_choices=facts.lacks_choices,
    )
