"""`stationary_distribution`: where a population ends up, whatever its start."""

import numpy as np

from jaxddc._api.batch_indexing import evaluator_of, for_each
from jaxddc._api.solution import Solution
from jaxddc._dynamics.long_run import Stationary, long_run_of
from jaxddc._errors import ModelError, SolveError, require_kind
from jaxddc._jax.memory import require_memory
from jaxddc._jax.promotion import with_standard_promotion
from jaxddc._jax.trees import compiled, is_traced
from jaxddc._model.model import continuous_states, discrete_count

# State reduction costs the cube of the states. It is always used for few, and for more when a
# plain call finds the linear system too near singular.
_FEW_STATES, _MOST_STATES = 256, 2048


@compiled
def _stationary(solution: Solution, most_reduced: int) -> Stationary:
    """Returns the long run of each solution in a batch."""

    def of_one(one: Solution) -> Stationary:
        found, count = long_run_of(evaluator_of(one), most_reduced), solution.status.size
        require_memory(
            2 * count * found.weights.size * (1 + len(found.states)),
            f"The weights of {count:,} solutions on {found.weights.size:,} states",
            "Take part of the batch at a time",
        )
        return found

    return for_each(solution, of_one)


@with_standard_promotion
def stationary_distribution(solution: Solution) -> Stationary:
    """Returns the long-run distribution, choice shares and welfare, differentiable in `theta`.

    If it depends on where agents start, a plain call raises an error and a transformed one
    gives NaN.
    """
    require_kind(solution, Solution, "solution")
    model = solution._model
    if model.horizon is not None:
        raise ModelError("A model with a horizon has no stationary distribution: use forecast.")
    result = _stationary(solution, _FEW_STATES)
    if is_traced(result) or solution.status.ndim or not solution.converged:
        return result
    states = 0 if continuous_states(model) else discrete_count(model)
    if np.isnan(result.welfare) and _FEW_STATES < states <= _MOST_STATES:
        result = _stationary(solution, _MOST_STATES)
    if np.isnan(result.welfare):
        rare = "" if 0 < states <= _MOST_STATES else ", or too rarely for this method to tell"
        raise SolveError(
            "No unique stationary distribution was found: the states fall into classes, such as "
            f"permanent types, that are never left{rare}. Use forecast, from given initial states."
        )
    return result
