"""Growing a sieve until it meets a tolerance."""

import math
from typing import Any

from jaxtyping import PyTree

from jaxddc._bellman.bases import Chebyshev, Smolyak
from jaxddc._bellman.methods import Sieve
from jaxddc._bellman.rules import Quadrature
from jaxddc._model.model import Model, continuous_states
from jaxddc._solution.solve import solve
from jaxddc._support.errors import ModelError, SolveError, Status
from jaxddc._support.trees import is_traced

_GROWTH = 1.6
_LARGEST_SIZE = 1200
_MOST_NODES = 128
_TENSOR_STATES = 4


def refine(model: Model, theta: PyTree, tol: float, **sieve_options: Any) -> Sieve:
    """Finds a sieve whose bound on the error of `value` is at most `tol`, for reuse under `jit`.

    It grows a Chebyshev basis (for over four continuous states, a Smolyak one) together with its
    Gauss rule, and judges each by `Solution.accuracy`. The guarantee is for this `theta`.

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
    dimensions = len(continuous_states(model))
    size, level, setbacks, best, solution = 12 if dimensions < 3 else 5, 2, 0, math.inf, None
    while size <= _LARGEST_SIZE and setbacks < 3:
        basis = Chebyshev(size) if dimensions <= _TENSOR_STATES else Smolyak(level)
        method = Sieve(basis, Quadrature(min(size // 2 + 4, _MOST_NODES)), **sieve_options)
        try:
            solution = solve(model, theta, method, initial=solution, strict=False)
            bound = float(solution.accuracy(max(1024, 4 * size)).error_bound)
        except ModelError as error:
            if solution is None:
                raise
            raise SolveError(f"The error bound reached {best:.2e}, not {tol:g}. {error}") from error
        if int(solution.status) > Status.DIVERGED:
            solve(model, theta, method)  # Raises the error that names the fault.
        if bound <= tol and solution.converged:
            return method
        setbacks, best = 0 if bound < 0.8 * best else setbacks + 1, min(best, bound)
        size, level = math.ceil(size * _GROWTH), level + 1
    raise SolveError(
        f"The error bound stopped at {best:.2e}, short of {tol:g}. Usually the value has a kink: "
        "widen bounds that the state reaches, or smooth a hard max. In float32, enable x64."
    )
