"""Planning a sparse factorisation of I - J from the transition's pattern, before any solve.

A renewal is a law of the next state that many states and choices share, as after an engine is
replaced. Treating its mean as one more unknown keeps the factors sparse.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxddc._bellman.transition.contraction import Contraction
from jaxddc._jax.devices import is_wide
from jaxddc._jax.trees import is_float_array
from jaxddc._model.model import Model
from jaxddc._numerics.sparse_lu import choice
from jaxddc._numerics.sparse_lu.base import Factorisation

# A law that this many states and choices share is a renewal.
_SHARED = 16
_USUAL_DISCOUNT = 0.99


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """A plan for the factorisation, in which the mean under each renewal is an extra unknown.

    However many states a renewal can lead to, it then costs the factors a single column.
    """

    factorisation: Factorisation
    renewals: Int[np.ndarray, " laws"]

    def with_renewals(
        self, entries: Float[Array, "width n"], weights: Float[Array, "successors choices n"]
    ) -> Float[Array, "width all"]:
        """Returns the Jacobian's entries with one more equation for each renewal's mean."""
        if not len(self.renewals):
            return entries
        laws = weights[:, *np.divmod(self.renewals, weights.shape[2])]
        return jnp.hstack([entries, jnp.pad(laws, ((0, len(entries) - len(laws)), (0, 0)))])


def _pattern(moves: Contraction) -> tuple[np.ndarray, np.ndarray] | None:
    """Returns the successors and weights of each state and choice, if the successors are known.

    Random numbers stand in for weights that depend on the parameters. So two rows are equal here
    only if they are equal whatever the parameters.
    """
    random = np.random.default_rng(0)

    def stand_in(leaf: Any) -> Any:
        unknown = is_float_array(leaf) and not isinstance(leaf, np.ndarray)
        return random.uniform(0.5, 1, leaf.shape) if unknown else leaf

    columns, weights = jax.tree.map(stand_in, moves).successors()
    if not (isinstance(columns, np.ndarray) and isinstance(weights, np.ndarray)):
        return None
    return columns.reshape(len(columns), -1), weights.reshape(len(weights), -1)


def _renewals(columns: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns a row that has each widely shared law, and the number of each row's law or -1."""
    noise = np.random.default_rng(0).uniform(1, 2, (2, len(columns), 1))
    marks = (noise[0] * columns + noise[1] * weights).sum(axis=0)
    _, firsts, kinds, counts = np.unique(marks, True, True, True)
    # Different rows may have the same hash, so each is compared with the first of its kind.
    same = ((columns == columns[:, firsts[kinds]]) & (weights == weights[:, firsts[kinds]])).all(0)
    # Sparse elimination copes with a renewal to a single state by itself, but the banded
    # factorisation that a GPU uses does not.
    fewest = 1 if is_wide() else 2
    shared = (counts >= _SHARED) & (np.count_nonzero(weights[:, firsts], axis=0) >= fewest)
    return firsts[shared], np.where(same & shared[kinds], (shared.cumsum() - 1)[kinds], -1)


def likely_discount(model: Model) -> float:
    """Returns the discount if it is a plain number, and otherwise a typical one to plan for."""
    return model.discount if isinstance(model.discount, int | float) else _USUAL_DISCOUNT


def find_structure(
    moves: Contraction, general: choice.General, model: Model, directions: int
) -> Structure | None:
    """Returns a plan for these moves, if one is expected to beat the `general` method."""
    size, choices = int(np.prod(moves.sizes)), moves.choices
    width = moves.successor_count() * choices
    if not choice.worth_a_look(width, size) or (pattern := _pattern(moves)) is None:
        return None
    (columns, weights), own = pattern, np.tile(np.arange(size), choices)
    renewals, laws = _renewals(columns, weights)
    plain = np.where(weights == 0, own, columns).reshape(width, size)
    extra = np.tile(size + np.arange(len(renewals)), (width, 1))
    extra[: len(columns)] = np.where(weights[:, renewals] == 0, extra[:1], columns[:, renewals])
    # The weights sum to 1, so a renewal's entries add up to its one entry.
    shortened = np.where(laws < 0, plain.reshape(columns.shape), size + laws).reshape(width, size)
    patterns = choice.Patterns(plain, np.hstack([shortened, extra]), moves.sizes)
    plan = choice.factorisation(patterns, general, directions, model)
    if plan is None:
        return None
    return Structure(plan, renewals if plan.size > size else renewals[:0])
