"""The seventh step: finding how far a finer method would move the estimates.

If g is the criterion's gradient under the fit's own method and g' that under a finer one, both at
the estimate and on the same data, one Newton step moves the estimate by B (g' - g). B is the
inverse of the information. That costs one more solve, where a second fit would cost many.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxddc._api.solve import solve
from jaxddc._approximation.bases import Chebyshev
from jaxddc._approximation.ladder.ladder import Ladder
from jaxddc._approximation.ladder.steps import more_draws
from jaxddc._approximation.methods import Scheme, as_method, describe
from jaxddc._errors import TooLarge
from jaxddc._estimation.criteria.agents import Agents
from jaxddc._estimation.criteria.base import Criterion
from jaxddc._estimation.criteria.hidden.settings import Hidden
from jaxddc._estimation.criteria.measurements.criterion import Measured
from jaxddc._estimation.criteria.measurements.prospects import future_matters
from jaxddc._estimation.optimisation.coordinates import Vector
from jaxddc._estimation.optimisation.host_loop import WatchedSearch
from jaxddc._estimation.optimisation.whitening import Matrix
from jaxddc._estimation.search_plan.attempts import Best
from jaxddc._estimation.search_plan.plan import Path, Plan
from jaxddc._estimation.uncertainty import Uncertainty
from jaxddc._model.analysis import is_rough
from jaxddc._model.conditioning import situated
from jaxddc._model.model import Model, continuous_states, discrete_count, is_approximated

T = TypeVar("T")

# From so many rows for each design point, solving for V is quicker than integrating at each row.
_ROWS_FOR_EACH_POINT = 300


class MethodShift(NamedTuple):
    """How far the coordinates would move, and the finer method as the user would write it."""

    coordinates: Vector
    method: str


def _all_of(kind: type[T], tree: PyTree) -> list[T]:
    """Returns the nodes of one class within a tree."""
    return [x for x in jax.tree.leaves(tree, lambda x: isinstance(x, kind)) if isinstance(x, kind)]


def _with_each(criterion: Criterion, kind: type[T], change: Callable[[T], T]) -> Criterion:
    """Returns the criterion with each node of one class changed."""
    return jax.tree.map(
        lambda x: change(x) if isinstance(x, kind) else x,
        criterion,
        is_leaf=lambda x: isinstance(x, kind),
    )


def _for_rows(model: Model, theta: PyTree, scheme: Scheme, rows: int) -> Scheme:
    """Returns the scheme, changed to solve for the expected value V if that is quicker.

    Solving for V takes no integral at each row, which pays if the rows are many and V is smooth.
    """
    bounds = continuous_states(model)
    if len(bounds) != 1 or model.shocks or not isinstance(scheme.basis, Chebyshev):
        return scheme
    design = scheme.basis._payoff_count(bounds) * discrete_count(model) * (model.horizon or 1)
    if rows < _ROWS_FOR_EACH_POINT * design or is_rough(model, theta, model.taste is None):
        return scheme
    return dataclasses.replace(scheme, target="expected")


def _is_exact_unsolved(criterion: Criterion, agents: Agents, theta: PyTree) -> bool:
    """Returns whether the rows need neither the solution nor any points, as in a static probit."""
    if agents.scheme.rows is not None or _all_of(Hidden, criterion):
        return False
    return bool(_all_of(Measured, criterion)) and not future_matters(agents.model, theta)


def finer_shift(plan: Plan, search: WatchedSearch, path: Path, bread: Matrix) -> MethodShift | None:
    """Returns the Newton step under a finer method, a finer filter and more draws for each row.

    If no finer method can be afforded, it runs the checks of a plain `solve` and returns None.
    """
    (stage, end, _), z = path.legs[-1], path.coordinates
    parts = [
        (found[0], situated(theta, found[0].example))
        for part, theta in stage.criterion.parts(plan.theta_at(z))
        if (found := _all_of(Agents, part))
    ]
    (agents, theta), moving = parts[0], list(plan.objective(stage, z).moving)
    model, scheme, bounds = agents.model, agents.scheme, continuous_states(agents.model)
    if not is_approximated(model) or _is_exact_unsolved(stage.criterion, agents, theta):
        return MethodShift(np.zeros(len(z)), "")

    def gradient(criterion: Criterion, scheme: Scheme) -> Vector:
        # Hotz and Miller's agents hold a policy for their own design, so both sides solve in full.
        solving = Agents(model, scheme, agents.solver, agents.method, agents.example)
        changed = stage._replace(criterion=_with_each(criterion, Agents, lambda _: solving))
        return search.gradient(plan.task(changed, z))

    finer = Ladder(model, theta).finer(scheme, at_least_default=True)
    finer = _for_rows(model, theta, finer, np.size(plan.counts))
    criterion = _with_each(stage.criterion, Hidden, Hidden.finer)
    settings = [f"grid={each.grid}" for each in _all_of(Hidden, criterion)[:1] if each.grid]
    if scheme.rows is not None:
        finer = dataclasses.replace(
            finer, rows=more_draws(scheme.rows, 4 * (scheme.rows.rule.n or 0))
        )
        settings.append(f"draws={4 * (scheme.rows.rule.n or 0)}")
    try:
        if bounds and finer.basis == scheme.basis:
            raise TooLarge
        change = gradient(criterion, finer)
    except TooLarge:
        for _, own in parts:
            solve(model, own, agents.method, agents.solver)
        return None
    usual = end.point.gradient if type(agents) is Agents else gradient(stage.criterion, scheme)
    method = describe(as_method(model, finer), as_code=True)
    return MethodShift(bread[:, moving] @ (change - usual), ", ".join([method, *settings]))


def check_approximation(
    best: Best, search: WatchedSearch, uncertainty: Uncertainty, check: bool
) -> MethodShift | None:
    """Warns of bounds that are too narrow at the estimates, and returns their shift.

    The shift is None if the user wants no `check`, or if the search did not converge.
    """
    for part, theta in best.path.legs[-1].stage.criterion.parts(best.theta):
        part.review(theta, failed=False)
    if not (check and best.path.converged):
        return None
    return finer_shift(best.plan, search, best.path, uncertainty.last_bread)
