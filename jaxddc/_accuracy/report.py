"""The report on how far a solution is from the true one."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxddc._accuracy.error_bound import residual_and_bound, test_cube, test_states
from jaxddc._accuracy.residuals import states_at
from jaxddc._approximation.axes import FunctionAxis
from jaxddc._approximation.bases import Basis
from jaxddc._approximation.integration import Draws
from jaxddc._approximation.methods import Sieve, as_scheme
from jaxddc._bellman.problem import build_space
from jaxddc._jax.chunks import map_chunks, on_a_cpu
from jaxddc._jax.versions import current
from jaxddc._model.model import Model
from jaxddc._numerics.fixed_point.solvers import Solver
from jaxddc._solvers.compute import attempt, warm_start
from jaxddc._solvers.evaluation import Evaluator

_ESTIMATES = "error_estimate", "probability_error", "control_error"


class _Entries(NamedTuple):
    residual: Float[Array, ""]
    error_bound: Float[Array, ""]
    leaving_probability: Float[Array, ""]
    effective_draws: Float[Array, ""]
    fewest_effective_draws: Float[Array, ""]


@jax.tree_util.register_pytree_with_keys_class
class Accuracy(_Entries):
    """A report on one solution. It unpacks as the first five of these.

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

    error_estimate: Float[Array, ""] | float = np.nan
    probability_error: Float[Array, ""] | float = np.nan
    control_error: Float[Array, ""] | float | None = None

    def with_estimates(self, *estimates: Array | float | None) -> Self:
        report = type(self)(*self)
        vars(report).update(zip(_ESTIMATES, estimates, strict=False))
        return report

    def _replace(self, **changes: Array) -> Self:
        return super()._replace(**changes).with_estimates(*(getattr(self, n) for n in _ESTIMATES))

    def tree_flatten_with_keys(self) -> tuple[list[tuple], None]:
        names = (*self._fields, *_ESTIMATES)
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: list[Array]) -> Self:
        return cls(*leaves[: len(cls._fields)]).with_estimates(*leaves[len(cls._fields) :])

    def __repr__(self) -> str:
        pairs = self.tree_flatten_with_keys()[0]
        entries = (f"{key.name}={value}" for key, value in pairs if value is not None)
        return f"Accuracy({', '.join(entries)})"


def _effective_draws(solution: Evaluator, count: int) -> tuple[Array, Array]:
    """Their median, and the fewest."""
    if not isinstance(solution.problem.scheme.states.rule, Draws):
        return jnp.full((), jnp.inf, float), jnp.full((), jnp.inf, float)
    states = test_states(solution.problem, count)
    each = map_chunks(solution.effective_draws, states, on_a_cpu(128))
    return jnp.nanquantile(each, 0.5, method="lower"), jnp.nanmin(each)


def accuracy(solution: Evaluator, solver: Solver, count: int, leaving: Array | None) -> Accuracy:
    """Unless the solve kept its `leaving` share, finding that takes another."""
    problem, tables = solution.problem, solution.tables
    if leaving is None:
        leaving = attempt(problem, solver, warm_start(problem, tables)).leaving
    residual, bound = residual_and_bound(solution, count)
    report = Accuracy(residual, bound, leaving + tables.taint, *_effective_draws(solution, count))
    # With nothing approximated, rounding is all that is left.
    return report.with_estimates(bound, residual)


def projection_norm(model: Model, basis: Basis) -> float:
    """The factor by which fitting the basis to values can magnify their largest one.

    Below `1 / beta` the sieve's operator is sure to be a contraction. The norm is taken over the
    design points and 4,096 test states.
    """
    norm, (model, basis) = 1.0, current((model, basis))
    for axis in build_space(model, as_scheme(model, Sieve(basis))).axes:
        if isinstance(axis, FunctionAxis) and axis.projection is not None:
            tests = states_at(
                {n: model.states[n] for n in axis.names}, test_cube(len(axis.names), 4096)
            )
            points = {name: jnp.concatenate([tests[name], axis.design[name]]) for name in tests}
            weights = np.asarray(axis.functions(points)) @ axis.projection
            norm *= float(np.abs(weights).sum(axis=1).max())
    return norm
