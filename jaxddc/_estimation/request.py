"""A likelihood as the user asks for it, checked as far as can be without parameters or data."""

import numbers
from collections.abc import Callable, Collection
from typing import NamedTuple

from jaxtyping import PyTree

from jaxddc._approximation.integration import Sobol
from jaxddc._approximation.methods import Method, Smoothing
from jaxddc._data.cells import Columns, Sample
from jaxddc._data.panel import Panel
from jaxddc._data.rows import Rows
from jaxddc._data.shocks import Forms, Observed
from jaxddc._errors import DataError, ModelError, require_count, suggestion
from jaxddc._estimation.criteria.agents import agents_of, check_agents, example_in
from jaxddc._estimation.criteria.choices import Observation
from jaxddc._estimation.criteria.counting import counting_of
from jaxddc._estimation.criteria.hidden.gaps import require_bridges
from jaxddc._estimation.criteria.hidden.statement import FirstLaws, Hidden
from jaxddc._estimation.criteria.likelihood import Likelihood, Transitions
from jaxddc._estimation.criteria.measurements.criterion import with_row_draws
from jaxddc._estimation.criteria.ties import Ties, ties_of
from jaxddc._estimation.optimisation.parameters import Names, listed
from jaxddc._jax.memory import require_memory
from jaxddc._model.analysis import traits
from jaxddc._model.conditioning import situated
from jaxddc._model.model import Model
from jaxddc._model.types import Types, of_one_type
from jaxddc._numerics.fixed_point.solvers import Solver

Draws = int | Sobol | None


def _check_row_draws(model: Model, draws: Draws, smoothing: Smoothing | None) -> None:
    if (draws is not None or smoothing is not None) and model.shocks is None:
        raise ModelError(
            "`draws` and `smoothing` are for each row's integral over the model's `shocks`, and it "
            "has none."
        )
    if not isinstance(draws, Sobol | None):
        require_count(draws, "`draws`, unless it is Sobol(n, key),", 4)
    # A row's points are held with their payoffs and derivatives.
    count = draws.n if isinstance(draws, Sobol) else draws or 0
    require_memory(64 * count, f"An integral with {count:,} draws for each row", "Use fewer")
    if smoothing is not None and model.taste is not None:
        raise ModelError("`smoothing` is for a model with taste=None: taste shocks smooth already.")
    is_scale = isinstance(smoothing, numbers.Real) and 0 < float(smoothing) < float("inf")
    if not (is_scale or smoothing is None or (isinstance(smoothing, str) and smoothing == "auto")):
        raise ModelError(f"`smoothing` is a plain number above 0, or 'auto', not {smoothing!r}.")


class Contents(NamedTuple):
    """What a likelihood must know of the data before it reads them."""

    covariates: Columns
    rows: int
    has_controls: bool
    has_gaps: bool
    lacks_choices: bool
    shocks: Callable[[Forms], Observed]


class Request(NamedTuple):
    model: Model
    method: Method | None
    solver: Solver
    transitions: Transitions
    observation: Observation | None
    types: Types | None
    hidden: Hidden
    draws: Draws
    smoothing: Smoothing | None
    observed: Collection[str] | None

    @classmethod
    def checked(
        cls,
        model: Model,
        method: Method | None,
        solver: Solver | None,
        transitions: Transitions,
        observation: Observation | None,
        types: Types | None,
        hidden: FirstLaws | None,
        grid: int | None,
        draws: Draws,
        smoothing: Smoothing | None,
        observed: Names | None,
    ) -> "Request":
        # Each row's integral over the shocks needs no smoothing.
        need_smooth = observation is None and getattr(model, "shocks", None) is None
        solver = check_agents(model, method, solver, need_smooth and smoothing is None)
        if isinstance(transitions, str):
            raise ModelError(f"`transitions` is a bool or a function, not {transitions!r}.")
        _check_row_draws(model, draws, smoothing)
        if observation is not None and (model.measurements or draws or smoothing):
            raise ModelError(
                "`observation` replaces the likelihood of a row's choice and measurements, so it "
                "cannot go with the model's `measurements`, nor with `draws` or `smoothing`."
            )
        if not hidden and types is None and grid is not None:
            raise ModelError("`grid` is for continuous hidden states, and there is none.")
        stated = Hidden.of(model, hidden or {}, grid)
        names = None if observed is None else listed(observed, "observed")
        return cls(
            model, method, solver, transitions, observation, types, stated, draws, smoothing, names
        )

    def rows(self, panel: Panel) -> Rows:
        """Makes every check of the data that needs no parameters."""
        rows = Rows(panel, self.model, self.hidden.names)
        if self.transitions and not callable(self.transitions):
            rows.require_moves()
        if self.types is not None or self.hidden.names:
            rows.individual_weights("With hidden states" if self.hidden.names else "With types")
        rows.require_open_choices()
        rows.columns(self.model.measurements)
        rows.known_states()
        return rows

    def _shocks(self, theta: PyTree, contents: Contents) -> Observed:
        example = example_in(self.model, contents.covariates)
        forms = traits(self.model, situated(theta, example)).draws if self.model.shocks else {}
        for name in self.observed or ():
            if name not in (known := (*forms, *self.hidden.names)):
                raise ModelError(
                    f"`observed` names {name!r}, which is no shock or hidden state"
                    + (f"; {suggestion(name, known)}" if known else ".")
                )
        return contents.shocks(forms)

    def likelihood(self, theta: PyTree, contents: Contents) -> Likelihood:
        model, own, hidden = self.model, of_one_type(self.types, theta), self.hidden
        agents = agents_of(model, own, self.method, self.solver, contents.covariates)
        observed, ties = self._shocks(own, contents), Ties((), (), ())
        latent = self.types is not None or bool(hidden.names)
        all_moves = bool(self.transitions) and not callable(self.transitions)
        if latent or all_moves or observed.shocks:
            ties = ties_of(model, hidden.names, self.types, own, agents.example)
        if latent and contents.has_gaps and ties.gaps_matter(model):
            require_bridges(agents, ties)
            hidden = hidden.across_gaps()
        solved = self.observation is None and (latent or (all_moves and not contents.has_controls))
        counting = counting_of(model, ties, observed, all_moves, latent, solved)
        if not contents.has_controls and set(counting.moves) & set(ties.moved_by(*model.controls)):
            raise DataError(
                f"Beside `observation`, the moves take the controls {list(model.controls)} from "
                "the data, which lack such a column. Add it, or give `transitions` a function."
            )
        is_hard = model.taste is None and model.shocks is not None and not agents.scheme.smoothing
        asked = model.measurements, self.draws, self.smoothing, observed.shocks, counting.steered
        if by_row := self.observation is None and (is_hard or any(asked)):
            seen = observed.always, contents.rows, self.smoothing, observed.sometimes
            agents = with_row_draws(agents, own, self.draws, *seen, counting.steered)
        return Likelihood(
            agents=agents,
            transitions=self.transitions,
            observation=self.observation,
            types=self.types,
            hidden=hidden,
            ties=ties,
            observed=observed,
            counting=counting,
            by_row=by_row,
            smoothing=self.smoothing,
            lacks_choices=contents.lacks_choices,
        )

    def of_rows(self, rows: Rows, theta: PyTree) -> tuple[Likelihood, Sample]:
        contents = Contents(
            rows.covariates,
            len(rows),
            all(map(rows.has, self.model.controls)),
            bool(rows.before_gaps().any()),
            rows.lacks_choices,
            lambda forms: Observed.in_rows(rows, forms, self.observed),
        )
        likelihood = self.likelihood(theta, contents)
        return likelihood, likelihood.tabulate(rows, theta)
