"""Estimating the transition from the moves first, and then the other parameters from the choices.

The first stage maximises sum_i log f(x'_i | x_i, d_i; a) in a. The second maximises sum_i log P(d_i
| x_i; a, b) in b, with a held at its estimate.
"""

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
    """Returns the coordinates that a stage holds, although its criterion changes with them.

    They are found by moving each a little and evaluating the criterion.
    """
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
    """Returns the plan in two stages, and a remark if further parameters had to join the first.

    `early` marks the coordinates that the user named. Any other that the moves depend on joins
    them, since the first step's estimates would otherwise rest on where it happened to start.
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
