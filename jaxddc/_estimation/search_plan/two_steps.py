"""Estimating from the moves first, and then from the choices."""

import numpy as np

from jaxddc._data.cells import Cells
from jaxddc._estimation.criteria.likelihood import PanelLikelihood
from jaxddc._estimation.optimisation.coordinates import Vector, off_the_bounds
from jaxddc._estimation.optimisation.search import MaximumSearch
from jaxddc._estimation.optimisation.whitening import Mask
from jaxddc._estimation.search_plan.plan import EstimationStage, Plan
from jaxddc._jax.trees import epsilon


def _places(mask: Mask) -> tuple[int, ...]:
    return tuple(np.flatnonzero(mask).tolist())


def _also_read(plan: Plan, search: MaximumSearch, stage: EstimationStage, start: Vector) -> Mask:
    """The coordinates that a stage holds, although its criterion changes with them."""
    low, high = plan.layout.box
    random, held = np.random.default_rng(0), ~stage.mask(len(start))

    def near(point: Vector) -> Vector:
        shifts = np.minimum(1 + np.abs(point), high - low) * random.uniform(0.005, 0.01, len(point))
        return (point + np.where(point + shifts < high, shifts, -shifts)).astype(point.dtype)

    def value(point: Vector) -> float:
        return float(search.point(plan.task(stage, point)).value)

    # The start may be special: a factor of zero hides what it multiplies.
    inner = off_the_bounds(plan.layout, start)
    for base in (near(inner), inner) if held.any() else ():
        if np.isfinite(here := value(base)):
            break
    else:
        return np.zeros(len(start), bool)
    other = near(base)

    def matters(mask: Mask) -> bool:
        return not abs(value(np.where(mask, other, base)) - here) <= epsilon() ** 0.85 * abs(here)

    if not matters(held):
        return np.zeros(len(start), bool)
    return np.array([each.any() and matters(each) for each in np.diag(held)])


def split(
    plan: Plan,
    search: MaximumSearch,
    likelihood: PanelLikelihood,
    cells: Cells,
    early: Mask,
    start: Vector,
) -> tuple[Plan, tuple[str, ...]]:
    """The plan in two stages, and a remark if further parameters had to join the first.

    Otherwise the first step's estimates would rest on where those others happened to start.
    """
    moves, choices = (
        likelihood.over_types(part(cells), cells, plan.theta)
        for part in (likelihood.moves, likelihood.choices)
    )
    joining = _also_read(plan, search, EstimationStage(moves, _places(early)), start)
    stages = (
        EstimationStage(moves, _places(early | joining)),
        EstimationStage(choices, _places(~(early | joining))),
    )
    names = ", ".join(np.array(plan.layout.coordinate_labels)[joining])
    remark = f"The moves also depend on {names}, so the first step estimates that too."
    return plan._replace(stages=stages), (remark,) if names else ()
