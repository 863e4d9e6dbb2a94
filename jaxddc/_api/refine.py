"""`refine`: finding a method that is accurate enough, by trying ever finer ones.

With a tolerance, a method must have a small enough error bound. Without one, it must pass the check
that `solve` makes, with room to spare.
"""

import dataclasses
import math
from collections.abc import Generator
from typing import Any

import numpy as np
from jaxtyping import Array, PyTree

from jaxddc._accuracy.check import narrow_states, verdict_on
from jaxddc._accuracy.error_bound import residual_and_bound
from jaxddc._api.arguments import check_arguments, with_one_row
from jaxddc._api.batch_indexing import evaluator_of
from jaxddc._api.ridge_basis import localised
from jaxddc._api.solution import Solution, evidence_on
from jaxddc._api.solve import solve
from jaxddc._approximation.bases import BSpline, Chebyshev, Smolyak
from jaxddc._approximation.integration import Sobol
from jaxddc._approximation.ladder.family import TENSOR_STATES
from jaxddc._approximation.ladder.ladder import Ladder
from jaxddc._approximation.ladder.sequences import sequences
from jaxddc._approximation.ladder.steps import is_for_jumps, largest_size
from jaxddc._approximation.methods import FIXED_KEY, Exact, Sieve, describe
from jaxddc._errors import ModelError, SolveError, Status, TooLarge
from jaxddc._jax.analyses.roughness import Roughness
from jaxddc._jax.promotion import with_standard_promotion
from jaxddc._jax.trees import compiled, is_traced
from jaxddc._jax.user_code.versions import as_given, current
from jaxddc._model.model import Model, continuous_states, is_approximated
from jaxddc._numerics.fixed_point.solvers import Hybrid
from jaxddc._solvers.failures import failure

# The share of a plain solve's limits to aim for, which leaves room for other parameters.
_AIM = 0.5
_ROUNDS = 5
# Up to so many states, the next level of Smolyak's basis is small enough to try first.
_FEW_FOR_SMOLYAK = 6
# A sieve that does not contract would otherwise take half a million steps to say so.
_SOLVER = Hybrid(max_steps=1000)

Method = Sieve | Exact


class _Candidates:
    """Solves by one method after another, and remembers the best for an error message."""

    def __init__(self, model: Model, theta: PyTree, options: dict[str, Any]) -> None:
        self.model, self.theta, self.options = model, theta, options
        self.ladder = Ladder(model, theta)
        self.least, self.best, self.refusal = math.inf, "", ""

    def solved(self, method: Method) -> Solution:
        """Solves by a method with the user's options. An invalid model raises an error."""
        given = {
            n: x for n, x in self.options.items() if isinstance(method, Sieve) or hasattr(method, n)
        }
        solution = solve(
            self.model, self.theta, dataclasses.replace(method, **given), _SOLVER, strict=False
        )
        if solution.status > Status.DIVERGED:
            raise failure(self.model, self.theta, solution.method, solution._tables)
        return solution

    def note(self, solution: Solution, error: float) -> None:
        """Remembers this solution's method if its error is the least so far."""
        if error < self.least:
            self.least, self.best = error, describe(solution.method)

    def refused(self, error: TooLarge) -> None:
        """Remembers that a method did not fit in memory."""
        self.refusal = f" {error}"


@compiled
def _bound(solution: Solution, points: int) -> Array:
    return residual_and_bound(evaluator_of(solution), points)[1]


def _within_bound(trials: _Candidates, tol: float) -> Method:
    """Returns the first method whose error bound is within `tol`.

    Each family is climbed until its bound stops falling, and then the next is tried.
    """
    families = list(sequences(trials.ladder))
    for methods in families:
        least, setbacks = math.inf, 0
        try:
            for method in methods:
                solution, size = trials.solved(method), largest_size(getattr(method, "basis", None))
                points = min(max(1024, 2 * size), 2**15)
                bound = float(_bound(solution, points)) if solution.converged else math.inf
                if bound <= tol:
                    return solution.method  # type: ignore[return-value]
                trials.note(solution, bound)
                least, setbacks = min(least, bound), 0 if bound < 0.6 * least else setbacks + 1
                # A small basis may not yet have begun to converge.
                small = size ** len(continuous_states(trials.model)) < 150
                if setbacks >= (3 if small else 2 if methods is families[-1] else 1):
                    break
        except TooLarge as error:
            trials.refused(error)
    raise SolveError(
        f"The error bound stopped at {trials.least:.2e}, short of {tol:g}"
        f"{trials.best and ', with '}{trials.best}.{trials.refusal} Ask for less, or leave out "
        "`tol` to be accurate only where the state goes. In float32, enable x64."
    )


# A search yields methods, and is sent each one's solution and its error against the limits.
Search = Generator[Method, tuple[Solution, float], None]


def _focused(method: Method, solution: Solution) -> Method:
    """Returns the method with its basis focused on where the solution's agents go."""
    if (
        not solution.converged
        or not isinstance(method, Sieve)
        or not isinstance(method.basis, Chebyshev | BSpline)
    ):
        return method
    evidence = evidence_on(solution, smoothed=True)
    focus = {
        **(method.basis.focus or {}),
        **narrow_states(solution._model, evidence, verdict_on(evidence)),
    }
    return dataclasses.replace(method, basis=dataclasses.replace(method.basis, focus=focus or None))


def _growing(trials: _Candidates, method: Method | None) -> Search:
    """Yields ever finer methods of one family, until their errors stop falling."""
    least, setbacks = math.inf, 0
    # More knots leave the error beside a jump as large, until few enough states are there.
    patience = math.inf if is_for_jumps(getattr(method, "basis", None)) else 2
    while method is not None and setbacks < patience:
        solution, excess = yield method
        least, setbacks = min(least, excess), 0 if excess < 0.7 * least else setbacks + 1
        method = trials.ladder.next_method(_focused(method, solution))


def _localising(trials: _Candidates, usual: Sieve) -> Search:
    """Yields bases for many states, each placed where the last solution's agents go."""

    def sieve(basis: Any, nodes: int) -> Sieve:
        return Sieve(basis, Sobol(nodes, FIXED_KEY), shock_integration=usual.shock_integration)

    myopic = trials.solved(sieve(Smolyak(0), 16))
    solution = trials.solved(sieve(localised(myopic, with_indices=False), 64))
    solution = trials.solved(sieve(localised(solution, with_indices=True), 64))
    for number in range(_ROUNDS):
        if not solution.converged:
            return
        solution, _ = yield sieve(localised(solution, with_indices=True), 512 << min(number, 2))


def _searches(trials: _Candidates) -> list[Search]:
    """Returns the searches that suit the model, in the order to try them."""
    usual, dimensions = trials.ladder.default(), len(trials.ladder.bounds)
    if isinstance(usual, Exact) or isinstance(usual.basis, BSpline):
        return [_growing(trials, usual)]
    if dimensions <= TENSOR_STATES:
        return [
            _growing(trials, usual),
            _growing(trials, trials.ladder.splines(Roughness.KINK)),
        ]
    searches = [_localising(trials, usual), _growing(trials, usual)]
    return searches[::-1] if dimensions <= _FEW_FOR_SMOLYAK else searches


def _first_that_passes(trials: _Candidates) -> Method:
    """Returns the first method whose errors, where the state goes, are within the aim."""
    for search in _searches(trials):
        try:
            method = next(search)
            while True:
                solution, excess = trials.solved(method), math.inf
                if not is_approximated(trials.model):
                    return solution.method  # type: ignore[return-value]
                if (
                    solution.converged
                    and not (evidence := evidence_on(solution, smoothed=True)).status
                ):
                    excess = float(np.nan_to_num(verdict_on(evidence).excess.max(), nan=np.inf))
                if excess <= _AIM:
                    return solution.method  # type: ignore[return-value]
                trials.note(solution, excess)
                method = search.send((solution, excess))
        except StopIteration:
            continue
        except TooLarge as error:
            trials.refused(error)
    raise SolveError(
        f"No method was accurate enough: the best, {trials.best}, has errors of about "
        f"{trials.least:.2g} times the limits.{trials.refusal} Narrow the bounds to where the "
        "state goes, make a state that moves by fixed steps Discrete, or accept that error with "
        "check=False."
    )


@with_standard_promotion
def refine(
    model: Model,
    theta: PyTree,
    tol: float | None = None,
    *,
    covariates: Any = None,
    **sieve_options: Any,
) -> Method:
    """Finds a method that is accurate enough at this `theta`, for reuse, under `jit` too.

    It grows the basis and the rules, and turns to another family where that does not help.

    Args:
        model: The model.
        theta: The parameters to judge by.
        tol: The largest `error_bound` to accept, in units of utility. If it is left out, the
            errors where the state goes must be within half of those that `solve` warns of, and
            the basis gathers there.
        covariates: One value for each of the model's covariates, to judge at.
        **sieve_options: Passed to `Sieve`: `target`, `smoothing`, `shock_integration`,
            `memory_limit`.
    """
    check_arguments(model, None)
    if is_traced(theta):
        raise ModelError("refine chooses array sizes, so call it before `jit`, `vmap` or `grad`.")
    if tol is not None and not tol > 0:
        raise ModelError(f"tol must be positive, not {tol!r}.")
    Sieve(Chebyshev(1), **sieve_options)
    model, sieve_options = current((model, sieve_options))
    trials = _Candidates(model, with_one_row(model, theta, covariates, "refine"), sieve_options)
    return as_given(_first_that_passes(trials) if tol is None else _within_bound(trials, tol))
