"""The report on how far a solution is from the true one."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxddc._accuracy.error_bound import residual_and_bound
from jaxddc._accuracy.trial_states import states_at, trial_cube, trial_states
from jaxddc._approximation.axes import FunctionAxis
from jaxddc._approximation.bases import Basis
from jaxddc._approximation.integration import Draws
from jaxddc._approximation.methods import Sieve, as_scheme
from jaxddc._bellman.problem import build_space
from jaxddc._errors import require_kind
from jaxddc._jax.chunks import map_chunks, on_a_cpu
from jaxddc._jax.promotion import with_standard_promotion
from jaxddc._jax.user_code.versions import current
from jaxddc._model.model import Model
from jaxddc._numerics.fixed_point.solvers import Solver
from jaxddc._solvers.compute import attempt, warm_start
from jaxddc._solvers.evaluation import Evaluator


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Accuracy:
    """A report on how far one solution is from the true one.

    Attributes:
        residual: The largest Bellman residual that a search off the design finds under finer
            rules, with an allowance for their own error.
        error_bound: The bound on the error of `value` that this implies, at every state: the
            residual times the sum of the discount factor's powers.
        leaving_probability: The discounted share of periods in which a bound stops a move.
        effective_draws: The median over test states and open choices of 1 / sum(weights ** 2).
        fewest_effective_draws: The smallest of those.
        error_estimate: The likely size of the largest error of `value`, where the state goes.
        probability_error: The same for `choice_probabilities`. Under a hard max with no shocks,
            the share of agents who make the wrong choice.
        control_error: The same for `controls`, relative to their size; the worst 2% of agents,
            who are beside a jump, are left out. It is `None` for a model without any.
    """

    residual: Float[Array, ""]
    error_bound: Float[Array, ""]
    leaving_probability: Float[Array, ""]
    effective_draws: Float[Array, ""]
    fewest_effective_draws: Float[Array, ""]
    error_estimate: Float[Array, ""]
    probability_error: Float[Array, ""]
    control_error: Float[Array, ""] | None = None

    def __repr__(self) -> str:
        entries = (f"{name}={value}" for name, value in vars(self).items() if value is not None)
        return f"Accuracy({', '.join(entries)})"


def with_estimates(report: Accuracy, estimates: Sequence[Array]) -> Accuracy:
    """Returns the report with the likely errors of values, probabilities and any controls."""
    names = "error_estimate", "probability_error", "control_error"
    return dataclasses.replace(report, **dict(zip(names, estimates, strict=False)))


def _effective_draws(solution: Evaluator, count: int) -> tuple[Array, Array]:
    """Returns the median and the smallest effective number of draws; infinite under quadrature."""
    if not isinstance(solution.problem.scheme.states.rule, Draws):
        return jnp.full((), jnp.inf, float), jnp.full((), jnp.inf, float)
    states = trial_states(solution.problem, count)
    each = map_chunks(
        functools.partial(solution.period.effective_draws, solution.future), states, on_a_cpu(128)
    )
    return jnp.nanquantile(each, 0.5, method="lower"), jnp.nanmin(each)


def accuracy(solution: Evaluator, solver: Solver, count: int, leaving: Array | None) -> Accuracy:
    """Returns the report on a solution, with a bound from about `count` states.

    If the solve did not keep its `leaving` share, the model is solved again to find it. For an
    approximated model, the caller replaces the estimates by `with_estimates`.
    """
    problem, tables = solution.problem, solution.tables
    if leaving is None:
        leaving = attempt(problem, solver, warm_start(problem, tables)).leaving()
    residual, bound = residual_and_bound(solution, count)
    draws = _effective_draws(solution, count)
    # With nothing approximated, rounding is all that is left, and so serves as the estimates.
    return Accuracy(residual, bound, leaving + tables.taint, *draws, bound, residual)


@with_standard_promotion
def projection_norm(model: Model, basis: Basis) -> float:
    """Returns the factor by which fitting the basis to values can magnify their largest one.

    Below `1 / beta` the sieve's operator is sure to be a contraction. The norm is taken over the
    design points and 4,096 test states.
    """
    require_kind(model, Model, "model")
    norm, (model, basis) = 1.0, current((model, basis))
    for axis in build_space(model, as_scheme(model, Sieve(basis))).axes:
        if isinstance(axis, FunctionAxis) and axis.projection is not None:
            tests = states_at(
                {n: model.states[n] for n in axis.names}, trial_cube(len(axis.names), 4096)
            )
            points = {name: jnp.concatenate([tests[name], axis.design[name]]) for name in tests}
            weights = np.asarray(axis.functions(points)) @ axis.projection
            norm *= float(np.abs(weights).sum(axis=1).max())
    return norm
