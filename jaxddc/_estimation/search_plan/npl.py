"""Nested pseudo-likelihood: maximising again, with the choices that the last estimate implies.

Let Psi(theta, P) be the choice probabilities of agents who expect to follow P from tomorrow on.
Aguirregabiria and Mira (2002) iterate

    theta_k = argmax sum_i w_i log Psi(theta, P_{k-1})(d_i | x_i),
    P_k = Psi(theta_k, P_{k-1}).

The first step is Hotz and Miller's estimator, and the fixed point is the maximum of the full
likelihood. The public functions here are rules for when to stop, each fit to be a plan's `revise`.
"""

from collections.abc import Iterator

import numpy as np

from jaxddc._estimation.optimisation.search import MaximumSearch
from jaxddc._estimation.optimisation.whitening import whiten
from jaxddc._estimation.search_plan.plan import Path, Plan, extend

_MOST_REVISIONS = 200
# A bias of this many standard errors takes a 95% interval down to 94.3%, and twice that to 92%.
_HARMLESS = 0.25


def _revisions(plan: Plan, search: MaximumSearch, path: Path) -> Iterator[tuple[Path, bool]]:
    """Yields the path after each revision, and whether the probabilities have stopped changing."""
    for _ in range(_MOST_REVISIONS):
        *earlier, (stage, last, _) = path.legs
        if not np.isfinite(last.point.value):
            return
        revision = stage.criterion.revised(plan.theta_at(path.coordinates))
        assert revision is not None
        before, stage = path._replace(legs=tuple(earlier)), stage._replace(criterion=revision[0])
        (path,) = extend(plan, search, [before], stage, last)
        path = path.with_last(steps=last.steps + path.legs[-1].end.steps)
        yield path, revision[1]


def _shift(plan: Plan, before: Path, after: Path, sampled: bool) -> float:
    """Returns the most that any coordinate moved between two paths, in its standard errors."""
    old, new = before.legs[-1].end, after.legs[-1].end
    z, total = np.asarray(new.coordinates), np.asarray(plan.counts.sum())
    basis = whiten(np, new.point.information, np.ones(len(z), bool), z, total).basis
    errors = np.sqrt((basis**2).sum(axis=1) * (plan.unit if sampled else 1))
    return float((abs(z - old.coordinates) / np.where(errors > 0, errors, np.inf)).max())


def until_settled(plan: Plan, search: MaximumSearch, path: Path) -> Path:
    """Iterates to the fixed point. The path has not converged if that is never reached."""
    for path, settled in _revisions(plan, search, path):  # noqa: B020
        if settled:
            return path
    return path.with_last(converged=np.array(False))


def while_it_matters(plan: Plan, search: MaximumSearch, path: Path, *, sampled: bool) -> Path:
    """Iterates only until a further revision would hardly move the estimate.

    Noise in the first probabilities lowers the value of the future, and so biases Hotz and Miller's
    estimate. If the first revision shows no such bias, that estimate is kept. `sampled` says that
    the weights are sampling weights.
    """
    for count, (revised, settled) in enumerate(_revisions(plan, search, path)):
        if settled or not _shift(plan, path, revised, sampled) > _HARMLESS:
            remark = (
                "The choice frequencies were noisy enough to bias the estimates, so they were "
                f"replaced by the model's own probabilities, in {count + 1} further steps."
            )
            return revised._replace(remarks=(remark,)) if count else path
        path = revised
    return path.with_last(converged=np.array(False))


def only_checked(plan: Plan, search: MaximumSearch, path: Path, *, sampled: bool) -> Path:
    """Keeps the estimate from the user's probabilities, and warns if a revision moves it far."""
    revised, _ = next(_revisions(plan, search, path), (path, True))
    if not (shift := _shift(plan, path, revised, sampled)) > 2 * _HARMLESS:
        return path
    caution = (
        f"With the model's own choice probabilities in place of `probabilities`, an estimate moves "
        f"by {shift:.1f} standard errors, so the intervals may not hold their level. Use better "
        "probabilities, or estimator='npl'."
    )
    return path._replace(cautions=(caution,))
