"""Growing a sieve until it meets a tolerance."""

import math
from typing import Any

from jaxtyping import Array, PyTree

from jaxddc._bellman.bases import Chebyshev, Smolyak
from jaxddc._bellman.methods import Sieve
from jaxddc._bellman.problem import Problem
from jaxddc._bellman.rules import Quadrature
from jaxddc._fixed_point.solvers import Hybrid
from jaxddc._model.model import Model, continuous_states
from jaxddc._solution.bounds import residual_and_bound
from jaxddc._solution.compute import solved
from jaxddc._solution.failures import failure
from jaxddc._solution.tables import Tables
from jaxddc._support.errors import ModelError, SolveError, Status
from jaxddc._support.trees import as_parameters, compiled, is_traced

_LARGEST_SIZE = 1536
_MOST_NODES = 128
_TENSOR_STATES = 4


@compiled
def _error_bound(model: Model, theta: PyTree, method: Sieve, points: int) -> tuple[Tables, Array]:
    solution = solved(Problem(model, theta, method), Hybrid())
    return solution.tables, residual_and_bound(solution, points)[1]


def refine(model: Model, theta: PyTree, tol: float, **sieve_options: Any) -> Sieve:
    """Finds a sieve whose bound on the error of `value` is at most `tol`, for reuse under `jit`.

    It grows a Chebyshev basis (for over four continuous states, a Smolyak one) together with its
    Gauss rule, and judges each as `Solution.accuracy` does. The guarantee is for this `theta`.

    Args:
        model: The model.
        theta: The parameters to judge by.
        tol: The largest error to accept, in units of utility.
        **sieve_options: Passed to `Sieve`: `target`, `shock_integration`, `memory_limit`.
    """
    if is_traced(theta):
        raise ModelError("refine chooses array sizes, so call it before `jit`, `vmap` or `grad`.")
    if not tol > 0:
        raise ModelError(f"tol must be positive, not {tol!r}.")
    theta, dimensions = as_parameters(theta), len(continuous_states(model))
    size, level, setbacks, best = 12 if dimensions < 3 else 5, 2, 0, math.inf
    while size <= _LARGEST_SIZE and setbacks < 3:
        basis = Chebyshev(size) if dimensions <= _TENSOR_STATES else Smolyak(level)
        method = Sieve(basis, Quadrature(min(size // 2 + 4, _MOST_NODES)), **sieve_options)
        try:
            tables, bound = _error_bound(model, theta, method, max(1024, 4 * size))
        except ModelError as error:
            if best == math.inf:
                raise
            raise SolveError(f"The error bound reached {best:.2e}, not {tol:g}. {error}") from error
        if tables.status > Status.DIVERGED:
            raise failure(model, theta, method, tables)
        if bound <= tol:
            return method
        setbacks, best = 0 if bound < 0.8 * best else setbacks + 1, min(best, float(bound))
        size, level = 2 * size if dimensions == 1 else math.ceil(1.5 * size), level + 1
    raise SolveError(
        f"The error bound stopped at {best:.2e}, short of {tol:g}. Usually the value has a kink: "
        "widen bounds that the state reaches, or smooth a hard max. In float32, enable x64."
    )
