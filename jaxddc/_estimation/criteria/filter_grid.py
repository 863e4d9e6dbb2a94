"""Choosing the filter's settings for the data and the parameters at hand.

A continuous hidden state is held on a grid, which must be finer the more exactly the rows tell that
state. Each row reports its strain on the settings. The grid is refined until no strain is above 1,
and then until a finer grid hardly changes the log likelihood.
"""

import contextlib
import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxddc._api.population import of_parameters
from jaxddc._data.cells import Cells, Histories
from jaxddc._errors import ModelError, TooLarge, warn
from jaxddc._estimation.criteria.hidden.filter import Filter
from jaxddc._estimation.criteria.hidden.settings import MOST_POINTS, Hidden, Strain
from jaxddc._estimation.criteria.likelihood import PanelLikelihood
from jaxddc._estimation.criteria.types import TypeMixture
from jaxddc._jax.trees import compiled

# A grid is fine enough if the next changes the log likelihood by less: in all, plus for each row.
_IN_ALL, _BY_ROW = 0.1, 1e-5
# No grid is tried on which the rows would hold more numbers, or take more products, than these.
_MOST_NUMBERS, _MOST_PRODUCTS = 2**27, 2**38


def with_filter(
    likelihood: PanelLikelihood, hidden: Hidden, slack: float = math.inf
) -> PanelLikelihood:
    """Returns the likelihood under these settings.

    It is NaN where their strain is above `slack`.
    """
    if not hidden.can_be_strained and not _differ(hidden, likelihood.hidden):
        return likelihood
    return dataclasses.replace(likelihood, hidden=dataclasses.replace(hidden, slack=slack))


@compiled
def total_at(likelihood: PanelLikelihood, cells: Cells, theta: PyTree) -> Float[Array, ""]:
    """Returns the log likelihood, from a compiled program."""
    return likelihood.whole(cells, theta).value(theta, jnp.asarray(cells.counts))


@compiled
def _largest_strain(likelihood: PanelLikelihood, cells: Cells, theta: PyTree) -> Strain:
    """Returns the largest strain of any row, under any type."""
    whole = likelihood.whole(cells, theta)
    inner = whole.inner if isinstance(whole, TypeMixture) else whole
    assert isinstance(inner, Filter)
    population = of_parameters(theta, whole.types if isinstance(whole, TypeMixture) else None)
    by_type = population.map(lambda own: inner.run(own, None)[0].strain, together=1)
    return jax.tree.map(jnp.nanmax, by_type)


@dataclasses.dataclass(frozen=True)
class _GridTrials:
    """The likelihood at one point, under one setting of the filter after another."""

    likelihood: PanelLikelihood
    cells: Histories
    theta: PyTree

    @property
    def rows(self) -> int:
        return len(self.cells.kind)

    def total(self, hidden: Hidden, slack: float = 1.0) -> float:
        """Returns the log likelihood under these settings, with a typical row's weight as 1."""
        found = total_at(with_filter(self.likelihood, hidden, slack), self.cells, self.theta)
        return float(found) / float(self.cells.unit)

    def affords(self, hidden: Hidden) -> bool:
        """Returns whether these settings stay within the limits on memory and work."""
        size = hidden.lattice.size
        fits = self.rows * size <= _MOST_NUMBERS and self.rows * size**2 <= _MOST_PRODUCTS
        return fits and max(size, hidden.gap_grid) <= MOST_POINTS

    def eased(self, hidden: Hidden, tails: bool) -> Hidden:
        """Returns settings that would bear the strain which these are under.

        Strain falls with the square of the grid's step. The slower arithmetic that keeps far tails
        is turned on only if `tails` allows it.
        """
        strain = _largest_strain(with_filter(self.likelihood, hidden), self.cells, self.theta)
        if not strain.of_grid > 1:
            lost = tails and bool(strain.of_tails > 1)
            return dataclasses.replace(hidden, keeps_tails=True) if lost else hidden
        finer = hidden
        while (finer.grid - 1) ** 2 < float(strain.of_grid) * (hidden.grid - 1) ** 2:
            finer = dataclasses.replace(finer, grid=finer.finer().grid)
            if not self.affords(finer):
                break
        return finer

    def possible(self, hidden: Hidden) -> Hidden:
        """Returns settings under which the log likelihood is above -inf, if some can be found.

        A row may seem impossible only because it falls between the points, or far from them.
        """
        finer = hidden.finer().finer() if hidden.adapts and hidden.has_grid else hidden
        for other in finer, dataclasses.replace(hidden, keeps_tails=True):
            with contextlib.suppress(TooLarge):
                if _differ(other, hidden) and self.affords(other) and self.total(other) != -np.inf:
                    return other
        return hidden

    def change(self, hidden: Hidden, total: float) -> float | None:
        """Returns how far the next finer grid moves the total, or None if that is too large."""
        with contextlib.suppress(TooLarge):
            if self.affords(hidden.finer()):
                return abs(self.total(hidden.finer(), math.inf) - total)
        return None


def _differ(first: Hidden, second: Hidden) -> bool:
    return first.settings != second.settings


def _too_fine(hidden: Hidden, cause: str) -> ModelError:
    """Returns the error for a grid that would have to be finer than can be afforded."""
    names = hidden.smooth or tuple(hidden.seen_lattice.domains)
    return ModelError(
        f"At these parameters the filter needs a finer grid for {', '.join(names)} than it can "
        f"afford: {cause}. Narrow the bounds of those states, or keep the noise away from zero. "
        "Data that have a hidden state exactly should hold it in a column of its own name. To go "
        "on with a grid that is too coarse, state `grid`."
    )


def _unstrained(trials: _GridTrials, hidden: Hidden, final: bool) -> tuple[Hidden, float]:
    """Returns settings that no row strains, and the log likelihood under them.

    That is not finite if the fault lies with the model or the data.
    """
    while not np.isfinite(total := trials.total(hidden)):
        other = trials.eased(hidden, tails=final) if np.isnan(total) else trials.possible(hidden)
        if final and not trials.affords(other) and _differ(other, hidden):
            raise _too_fine(hidden, "the rows tell them far more exactly than its step")
        if not _differ(other, hidden) or not trials.affords(other):
            break
        hidden = other
    return hidden, total


def with_accurate_filter(
    likelihood: PanelLikelihood,
    cells: Cells,
    theta: PyTree,
    *,
    final: bool = True,
    verify: bool = True,
) -> PanelLikelihood:
    """Returns the likelihood with a filter that is accurate at `theta`.

    It is the same object if its filter is accurate already. The grid is refined until no row
    strains it and, with `verify`, until a finer one changes the total little. A `final` point is
    refused if that cannot be had, while a start is taken as it is. A grid that the user stated is
    kept, with a warning if it is too coarse.
    """
    first = likelihood.hidden
    if not isinstance(cells, Histories) or not first.can_be_strained:
        return likelihood
    trials, doubt = _GridTrials(likelihood, cells, theta), ""
    hidden, total = _unstrained(trials, first, final)
    while final and verify and hidden.has_grid and np.isfinite(total):
        change = trials.change(hidden, total)
        if change is None and doubt:
            raise _too_fine(hidden, doubt)
        if change is None or change <= _IN_ALL + _BY_ROW * trials.rows:
            break
        finer = hidden.finer()
        doubt = (
            f"grid={finer.grid or finer.gap_grid} moves the log likelihood by about {change:.2g}"
        )
        if not hidden.adapts:
            warn(
                f"The filter's grid of {hidden.grid} points is too coarse at these parameters: "
                f"{doubt}. Leave `grid` out, so that it follows the noise, or raise it."
            )
            break
        hidden, total = _unstrained(trials, finer, final)
    return with_filter(likelihood, hidden) if _differ(hidden, first) else likelihood
