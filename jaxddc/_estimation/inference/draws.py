"""The variance that a method's random draws add to an estimate."""

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxddc._accuracy.uncertainty import error_terms, is_simulated
from jaxddc._approximation.methods import Scheme
from jaxddc._estimation.optimisation.objective import Counts, Inner, Objective, value_and_gradient
from jaxddc._estimation.optimisation.whitening import Matrix
from jaxddc._jax.threads import interruptibly
from jaxddc._jax.trees import compiled


def _is_scheme(node: PyTree) -> bool:
    return isinstance(node, Scheme)


def _schemes(objective: Objective) -> list[Scheme]:
    return list(filter(_is_scheme, jax.tree.leaves(objective.criterion, _is_scheme)))


@compiled
def _gradient_errors(objective: Objective, at: Inner, counts: Counts) -> Array:
    def gradient(scheme: Scheme) -> Array:
        changed = jax.tree.map(
            lambda node: scheme if _is_scheme(node) else node, objective, is_leaf=_is_scheme
        )
        return value_and_gradient(changed, at.coordinates, counts, at.unknowns)[1]

    return error_terms(gradient, _schemes(objective)[0], len(at.coordinates))


def draw_covariance(objective: Objective, at: Inner, counts: Counts, bread: Matrix) -> Matrix:
    """The draws shift the criterion's gradient, and the estimate follows."""
    if not any(map(is_simulated, _schemes(objective))):
        return np.zeros_like(bread)
    shifts = interruptibly(_gradient_errors, objective, at, counts) @ bread[:, objective.moving].T
    return shifts.T @ shifts
