"""How far a finer method would move an estimate."""

import dataclasses

import jax
import numpy as np
from jaxtyping import PyTree

from jaxddc._bellman.bases import Chebyshev
from jaxddc._bellman.defaults import is_rough
from jaxddc._bellman.descriptions import describe
from jaxddc._bellman.finer import as_method, reference
from jaxddc._bellman.methods import Scheme
from jaxddc._estimation.criteria.agents import Agents
from jaxddc._estimation.criteria.base import Criterion
from jaxddc._estimation.inference.shifts import Shift
from jaxddc._estimation.optimisation.coordinates import Vector
from jaxddc._estimation.optimisation.search import Search
from jaxddc._estimation.optimisation.whitening import Matrix
from jaxddc._estimation.plan import Path, Plan
from jaxddc._model.model import Model, continuous_states, discrete_count
from jaxddc._solution.solve import solve
from jaxddc._support.errors import TooLarge

_ROWS_FOR_EACH_POINT = 300


def _is_agents(node: PyTree) -> bool:
    return isinstance(node, Agents)


def _with_agents(criterion: Criterion, agents: Agents) -> Criterion:
    return jax.tree.map(lambda x: agents if _is_agents(x) else x, criterion, is_leaf=_is_agents)


def _for_rows(model: Model, theta: PyTree, scheme: Scheme, rows: int) -> Scheme:
    """Solving for V takes no integral at each row, which pays if they are many."""
    bounds = continuous_states(model)
    if len(bounds) != 1 or model.shocks or not isinstance(scheme.basis, Chebyshev):
        return scheme
    design = scheme.basis._payoff_count(bounds) * discrete_count(model) * (model.horizon or 1)
    if rows < _ROWS_FOR_EACH_POINT * design or is_rough(model, theta, model.taste is None):
        return scheme
    return dataclasses.replace(scheme, target="expected")


def finer_shift(plan: Plan, search: Search, path: Path, bread: Matrix) -> Shift | None:
    """One Newton step from the estimate, on the same data. None if there is nothing to compare."""
    (stage, end, _), z = path.legs[-1], path.coordinates
    parts = [
        (node, theta)
        for part, theta in stage.criterion.parts(plan.theta_at(z))
        for node in jax.tree.leaves(part, _is_agents)
        if _is_agents(node)
    ]
    (agents, theta), moving = parts[0], list(plan.objective(stage, z).moving)
    model, scheme, bounds = agents.model, agents.scheme, continuous_states(agents.model)
    if not bounds and model.shocks is None:
        return Shift(np.zeros(len(z)), "")
    # Hotz and Miller's agents hold a policy for their own design, so both sides solve in full.
    solving = Agents(model, scheme, agents.solver, agents.method)

    def gradient(agents: Agents) -> Vector:
        changed = stage._replace(criterion=_with_agents(stage.criterion, agents))
        return np.asarray(search.point(plan.task(changed, z)).gradient)

    finer = reference(model, theta, scheme, at_least_default=True)
    finer = _for_rows(model, theta, finer, np.size(plan.counts))
    try:
        if bounds and finer.basis == scheme.basis:
            raise TooLarge
        change = gradient(dataclasses.replace(solving, scheme=finer))
    except TooLarge:
        for _, own in parts:
            solve(model, own, agents.method, agents.solver)
        return None
    change = change - (end.point.gradient if type(agents) is Agents else gradient(solving))
    return Shift(bread[:, moving] @ change, describe(as_method(model, finer), as_code=True))
