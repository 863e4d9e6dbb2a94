"""A criterion for agents with covariates, each distinct row of which has a solution of its own."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxddc._api.population import of_parameters
from jaxddc._data.blocks import CovariateBlocks
from jaxddc._estimation.criteria.agents import Agents
from jaxddc._estimation.criteria.base import Criterion, OfCells, Terms, terms_at
from jaxddc._numerics.fixed_point.solvers import Guess

# A search keeps the unknowns of all blocks, and their slopes, only up to so many.
_MOST_UNKNOWNS = 2**16


class ByCovariates(Criterion):
    """Another criterion's terms, with the model solved once for each block of cells.

    The cells of a block share their covariates.
    """

    agents: Agents
    inner: OfCells
    blocks: CovariateBlocks

    @property
    def failure(self) -> str:  # type: ignore[override]
        return self.inner.failure

    def terms(self, theta: PyTree, guess: Guess | None) -> Terms:
        """Returns the terms of all blocks, in the order of the cells."""
        columns, cells = jax.tree.map(jnp.asarray, (self.inner.columns, self.blocks.cells))
        rows = {name: columns[name][cells[:, 0]] for name in self.agents.example}

        def of_block(own: PyTree, index: Array, start: Array | None) -> tuple[Array, Array | None]:
            block = self.inner.on({name: column[index] for name, column in columns.items()})
            found = block.terms(own, guess and guess._replace(x=start))
            return found.values, found.unknowns if self.unknowns() else None

        values, unknowns = of_parameters(theta, None, rows).map(of_block, cells, guess and guess.x)
        return Terms(values.reshape(-1, *values.shape[2:])[self.blocks.slot], unknowns)

    def unknowns(self) -> tuple[int, ...] | None:
        inner = self.inner.unknowns()
        shape = inner and (len(self.blocks.cells), *inner)
        return shape if shape and math.prod(shape) <= _MOST_UNKNOWNS else None

    def review(self, theta: PyTree, failed: bool) -> None:
        """Reviews the model at a cell that `failed`, or else at the covariates' extremes."""
        values = np.asarray(terms_at(self, theta)) if failed else None
        wrong = (
            None
            if values is None
            else np.isnan(np.fmax.reduce(values.reshape(len(values), -1), axis=1))
        )
        self.agents.review_rows(theta, self.inner.columns, wrong)


def by_covariates(agents: Agents, inner: OfCells, blocks: CovariateBlocks | None) -> Criterion:
    """Returns the criterion wrapped for covariates, or as it is if there are no blocks."""
    return inner if blocks is None else ByCovariates(agents, inner, blocks)
