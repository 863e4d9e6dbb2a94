"""A likelihood as the user asks for it, checked as far as can be without parameters or data."""

import numbers
from typing import NamedTuple

from jaxtyping import PyTree

from jaxddc._bellman.methods import Method, Smoothing
from jaxddc._bellman.rules import Sobol
from jaxddc._estimation.criteria.agents import agents_of, check_agents
from jaxddc._estimation.criteria.choices import Observation
from jaxddc._estimation.criteria.hidden.statement import FirstLaws, Hidden, Ties, ties_of
from jaxddc._estimation.criteria.likelihood import Likelihood, Transitions
from jaxddc._estimation.criteria.selection.criterion import with_row_draws
from jaxddc._estimation.data.cells import Columns
from jaxddc._estimation.data.panel import Panel
from jaxddc._estimation.data.rows import Rows
from jaxddc._fixed_point.solvers import Solver
from jaxddc._model.model import Model
from jaxddc._model.types import Types, of_one_type
from jaxddc._support.errors import ModelError, require_count

Draws = int | Sobol | None


def _check_row_draws(model: Model, draws: Draws, smoothing: Smoothing | None) -> None:
    if (draws is not None or smoothing is not None) and model.shocks is None:
        raise ModelError(
            "`draws` and `smoothing` are for each row's integral over the model's `shocks`, and it "
            "has none."
        )
    if not isinstance(draws, Sobol | None):
        require_count(draws, "`draws`, unless it is Sobol(n, key),", 4)
    if smoothing is not None and model.taste is not None:
        raise ModelError("`smoothing` is for a model with taste=None: taste shocks smooth already.")
    is_scale = isinstance(smoothing, numbers.Real) and 0 < float(smoothing) < float("inf")
    if not (is_scale or smoothing is None or (isinstance(smoothing, str) and smoothing == "auto")):
        raise ModelError(f"`smoothing` is a plain number above 0, or 'auto', not {smoothing!r}.")


class Request(NamedTuple):
    model: Model
    method: Method | None
    solver: Solver
    transitions: Transitions
    observation: Observation | None
    types: Types | None
    hidden: Hidden | None
    draws: Draws
    smoothing: Smoothing | None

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
    ) -> "Request":
        solver = check_agents(model, method, solver, observation is None and smoothing is None)
        if isinstance(transitions, str):
            raise ModelError(f"`transitions` is a bool or a function, not {transitions!r}.")
        _check_row_draws(model, draws, smoothing)
        if observation is not None and (model.measurements or draws or smoothing):
            raise ModelError(
                "`observation` replaces the likelihood of a row's choice and measurements, so it "
                "cannot go with the model's `measurements`, nor with `draws` or `smoothing`."
            )
        if not hidden and grid is not None:
            raise ModelError("`grid` is for continuous hidden states, and there is none.")
        stated = Hidden.of(model, hidden, grid) if hidden else None
        return cls(model, method, solver, transitions, observation, types, stated, draws, smoothing)

    @property
    def hidden_names(self) -> tuple[str, ...]:
        return self.hidden.names if self.hidden else ()

    def rows(self, panel: Panel) -> Rows:
        """Makes every check of the data that needs no parameters."""
        rows = Rows(panel, self.model, self.hidden_names)
        if self.transitions and not callable(self.transitions):
            rows.require_moves()
        if self.types is not None or self.hidden:
            rows.individual_weights("With hidden states" if self.hidden else "With types")
        rows.require_open_choices()
        rows.columns(self.model.measurements)
        return rows

    def likelihood(self, theta: PyTree, covariates: Columns) -> Likelihood:
        own = of_one_type(self.types, theta)
        agents = agents_of(self.model, own, self.method, self.solver, covariates)
        by_row = bool(self.model.measurements or self.draws or self.smoothing)
        if by_row:
            agents = with_row_draws(agents, own, self.draws)
        ties = Ties(frozenset(), (), ())
        if self.hidden:
            ties = ties_of(self.model, self.hidden.names, own, agents.example)
        if ties.informative and self.types is not None and not self.transitions:
            raise ModelError(
                f"How {ties.informative[0]!r} moves depends on a hidden state, so it tells the "
                "types apart too, and must be part of the likelihood: pass transitions=True."
            )
        return Likelihood(
            agents,
            self.transitions,
            self.observation,
            self.types,
            self.hidden,
            ties,
            by_row,
            self.smoothing,
        )
