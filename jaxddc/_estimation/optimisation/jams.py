"""Going on where a search has jammed against a limit that is no constraint.

Beyond a discount factor of 1, or correlations that form no matrix, the criterion is NaN. If the
best direction leads there, every step along it fails, though other directions would still rise. So
each coordinate that cannot move one way gets a bound on that side, for the length of one climb.
"""

import numpy as np

from jaxddc._estimation.optimisation.search import Maximum, Search, Task
from jaxddc._estimation.optimisation.steps import CLOSE_ENOUGH

# A climb counts as jammed once so many of its trials have failed.
JAMMED = 25
# In standard errors: a limit that is nearer than this counts as reached.
_NEAR = 0.5


def _limits_found(search: Search, task: Task, end: Maximum) -> np.ndarray | None:
    """The box, closed in on every side where a short move of one coordinate fails."""
    z, box = end.coordinates, task.objective.box
    variances = end.point.information.diagonal()
    short = _NEAR * np.sqrt(task.unit / np.where(variances > 0, variances, np.inf))
    points = np.concatenate([z - np.diag(short), z + np.diag(short)]).clip(*box).astype(z.dtype)
    wanted = (points != z).any(axis=1)
    failed = wanted & ~np.isfinite(search.values(task, points, wanted))
    return np.where(failed.reshape(box.shape), z, box) if failed.any() else None


def unjammed(search: Search, task: Task, end: Maximum) -> Maximum:
    """`end`, or a higher one if it gave up early. All climbs share the steps' limit."""

    def onward(last: Maximum, box: np.ndarray | None) -> Maximum:
        if last.steps >= search.limit:
            return last._replace(converged=np.array(False))
        again = task._replace(start=last.coordinates, near=None, box=box)
        (new,) = search.climb([again], search.limit - int(last.steps))
        return new._replace(steps=new.steps + last.steps)

    while not end.converged and end.steps < search.limit and np.isfinite(end.point.value):
        box = _limits_found(search, task, end)
        further = onward(end if box is None else onward(end, box), None)
        rise = (further.point.value - end.point.value) / task.unit
        if not rise > (-CLOSE_ENOUGH if further.converged else CLOSE_ENOUGH):
            break
        end = further
    return end
