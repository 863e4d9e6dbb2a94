"""The likelihood of the shocks that are seen, which needs no solution."""

import itertools
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxddc._data.shocks import Observed
from jaxddc._estimation.criteria.base import OfCells, Terms
from jaxddc._jax.chunks import map_rows
from jaxddc._jax.nan_safe import shielded
from jaxddc._model import calls
from jaxddc._model.calls import Names
from jaxddc._model.distributions import Distribution
from jaxddc._model.model import Model, domains
from jaxddc._model.seen_shocks import log_density_of_seen
from jaxddc._model.states import State
from jaxddc._numerics.fixed_point.solvers import Guess


class SeenShocks(OfCells):
    """The log density of what each row has of the shocks `names`, given its states."""

    failure: ClassVar[str] = "a shock that is seen there is impossible under its law."

    model: Model
    observed: Observed = eqx.field(static=True)
    names: Names = eqx.field(static=True)

    def _of_law(self, key: Names, law: Distribution, row: State) -> Array:
        """Each pattern of missing values has a marginal density of its own."""
        always = {name: row[name] for name in key if name in self.observed.always}
        optional = [name for name in key if name in self.observed.sometimes]
        total = jnp.zeros(())
        for pattern in itertools.product((False, True), repeat=len(optional)):
            seen = always | {name: row[name] for name in itertools.compress(optional, pattern)}
            pairs = zip(optional, pattern, strict=True)
            fits = jnp.array([jnp.isnan(row[name]).any() != is_seen for name, is_seen in pairs])
            total += jnp.where(fits.all(), log_density_of_seen({key: law}, seen), 0)
        return total

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        def of_row(row: State) -> Array:
            known = *domains(self.model), *self.model.covariates
            laws = calls.shocks(
                self.model, theta, {name: row[name] for name in known if name in row}
            )
            logs = (self._of_law(key, x, row) for key, x in laws.items() if key[0] in self.names)
            return sum(logs, jnp.zeros(()))

        return Terms(map_rows(lambda row: shielded(lambda: of_row(row)), self.columns))
