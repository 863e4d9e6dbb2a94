"""What the data say of the hidden states, row by row.

The filtered law is P(h_t | rows up to t), which the forward filter gives. The smoothed law is P(h_t
| all rows). If a number e_t(h) is added to row t's log likelihood at each hidden value h, the
smoothed law is the derivative of the total log likelihood in e_t, so reverse-mode differentiation
of the filter does the work of a backward pass.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxddc._api.population import of_parameters
from jaxddc._approximation.methods import Method, Smoothing
from jaxddc._data.panel import Panel
from jaxddc._data.rows import Rows
from jaxddc._errors import ModelError
from jaxddc._estimation.criteria.choices import Observation
from jaxddc._estimation.criteria.failures import explain_failure
from jaxddc._estimation.criteria.filter_grid import total_at, with_accurate_filter
from jaxddc._estimation.criteria.hidden.filter import Filter
from jaxddc._estimation.criteria.hidden.lattice import Lattice
from jaxddc._estimation.criteria.hidden.settings import FirstLaws
from jaxddc._estimation.criteria.likelihood import Transitions
from jaxddc._estimation.criteria.specification import RowDraws
from jaxddc._estimation.criteria.types import TypeMixture, shares_at
from jaxddc._estimation.optimisation.parameters import ParameterNames
from jaxddc._estimation.options import check_likelihood
from jaxddc._estimation.reading import check_rows, tabulate_rows
from jaxddc._jax.precision import in_float64
from jaxddc._jax.promotion import with_standard_promotion
from jaxddc._jax.trees import as_parameters, compiled, is_traced
from jaxddc._jax.user_code.versions import current
from jaxddc._model.model import Model
from jaxddc._model.types import Types
from jaxddc._numerics.fixed_point.solvers import Solver

if TYPE_CHECKING:
    import pandas as pd


class HiddenStates(NamedTuple):
    """The hidden states' law in each row. The index is the panel's, and the columns their values.

    Attributes:
        filtered: Given the individual's rows up to and including this one.
        smoothed: Given all of the individual's rows.
    """

    filtered: "pd.DataFrame"
    smoothed: "pd.DataFrame"

    def summary(self) -> "pd.DataFrame":
        """Means and standard deviations, in columns such as `("quality", "smoothed", "mean")`."""
        import pandas as pd

        columns: dict[tuple[str, str, str], np.ndarray] = {}
        for name in map(str, self.filtered.columns.names):
            values = self.filtered.columns.get_level_values(name).to_numpy(float)
            for kind, laws in zip(self._fields, self, strict=True):
                mean = laws.to_numpy() @ values
                variance = (laws.to_numpy() * (values[None] - mean[:, None]) ** 2).sum(axis=1)
                columns |= {(name, kind, "mean"): mean, (name, kind, "sd"): variance.clip(0) ** 0.5}
        return pd.DataFrame(columns, self.filtered.index)


@compiled
def _laws(criterion: Filter, theta: PyTree) -> tuple[Array, Array, Array, Array]:
    """Returns the filtered and smoothed laws, and the log likelihoods of each row and its move."""

    def total(tilt: Array) -> tuple[Array, tuple[Array, ...]]:
        run = criterion.run(theta, None, tilt)[0]
        whole = run.of_row + run.of_move + run.of_gap
        possible = jnp.isfinite(whole)
        kept = run.filtered, jnp.where(possible, run.of_row, -jnp.inf), run.of_move + run.of_gap
        return jnp.where(possible, whole, 0).sum(), kept

    tilt = jnp.zeros((len(criterion.kind), criterion.hidden.lattice.size))
    smoothed, (filtered, of_row, of_move) = jax.grad(total, has_aux=True)(tilt)
    return filtered, smoothed, of_row, of_move


def _over_types(mixture: TypeMixture, rows: Rows, theta: PyTree) -> list[np.ndarray]:
    """Returns the filtered and smoothed laws, averaged over the types.

    Each type's law is weighted by that type's probability given the same rows: those up to this one
    for the filtered law, and all of the individual's for the smoothed law.
    """
    from scipy.special import softmax

    assert isinstance(mixture.inner, Filter)
    found = [_laws(mixture.inner, own) for own in of_parameters(theta, mixture.types)]
    filtered, smoothed, of_row, of_move = map(np.array, zip(*found, strict=True))
    steps = np.maximum(of_row + of_move, -1e6)
    before = np.cumsum(steps, axis=1) - steps
    before -= before[:, rows.firsts][:, rows.individual]
    shares = np.broadcast_to(shares_at(mixture, theta), (len(found), len(rows.firsts)))
    with np.errstate(divide="ignore"):
        priors = np.log(shares)[:, rows.individual]
    totals = np.add.reduceat(steps, rows.firsts, axis=1)[:, rows.individual]
    return [
        np.einsum("kr,krh->rh", softmax(priors + logs, axis=0), laws)
        for logs, laws in ((before + np.maximum(of_row, -1e6), filtered), (totals, smoothed))
    ]


def _on_the_grid(laws: np.ndarray, lattice: Lattice, name: str, values: np.ndarray) -> np.ndarray:
    """Returns the laws with each known value of a state shared between its two nearest points.

    The filter itself holds a known value on the grid's first point, whatever that value is.
    """
    points, axis = lattice.axis(name), 1 + list(lattice.domains).index(name)
    table, is_known = np.moveaxis(laws.reshape(-1, *lattice.shape), axis, -1), ~np.isnan(values)
    places = np.interp(values[is_known], points, np.arange(len(points)))
    shares = np.maximum(1 - np.abs(places[:, None] - np.arange(len(points))), 0)
    table = table.copy()
    table[is_known] = np.einsum("r...,rp->r...p", table[is_known][..., 0], shares)
    return np.moveaxis(table, -1, axis).reshape(laws.shape)


@with_standard_promotion
@in_float64
def hidden_states(
    model: Model,
    panel: Panel,
    theta: PyTree,
    hidden: FirstLaws,
    method: Method | None = None,
    *,
    solver: Solver | None = None,
    transitions: Transitions = False,
    observation: Observation | None = None,
    types: Types | None = None,
    grid: int | None = None,
    draws: RowDraws = None,
    smoothing: Smoothing | None = None,
    observed: ParameterNames | None = None,
) -> HiddenStates:
    """Each row's filtered and smoothed law of the hidden states, at the parameters `theta`.

    The other arguments are those of `estimate`. A continuous state's law is given as weights on
    the filter's grid.
    """
    import pandas as pd

    asked = transitions, observation, types, hidden, grid, draws, smoothing, observed
    options = current(check_likelihood(model, method, solver, *asked))
    if not options.hidden.names or is_traced(theta):
        raise ModelError("hidden_states needs at least one hidden state, and plain parameters.")
    rows, theta = check_rows(panel, options), as_parameters(theta)
    likelihood, sample = tabulate_rows(rows, options, theta)
    likelihood = with_accurate_filter(likelihood, sample.cells, theta)
    whole = likelihood.whole(sample.cells, theta)
    if not np.isfinite(total_at(likelihood, sample.cells, theta)):
        raise explain_failure(whole, sample, theta)
    if isinstance(whole, TypeMixture):
        laws = _over_types(whole, rows, theta)
    else:
        assert isinstance(whole, Filter)
        laws = list(map(np.asarray, _laws(whole, theta)[:2]))
    lattice = likelihood.hidden.lattice
    for name, known in likelihood.hidden.known_in(sample.cells.columns).items():
        laws = [_on_the_grid(each, lattice, name, np.asarray(known)) for each in laws]
    values = pd.MultiIndex.from_product(
        list(map(lattice.axis, lattice.domains)), names=list(lattice.domains)
    )
    columns = values if values.nlevels > 1 else values.get_level_values(0)
    return HiddenStates(*(rows.as_given(each, columns) for each in laws))
