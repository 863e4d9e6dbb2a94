"""`Solution`, the result of a solve, and the compiled programs that answer its queries."""

import dataclasses
import math
import weakref
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._accuracy import uncertainty
from jaxddc._accuracy.check import Evidence, gather_evidence, verdict_on
from jaxddc._accuracy.report import Accuracy, accuracy, with_estimates
from jaxddc._accuracy.uncertainty import Band
from jaxddc._api.batch_indexing import (
    Solved,
    evaluator_of,
    for_each,
    for_each_population,
    names_covariates,
    require_solved_for,
    situation_of,
    split_batch,
)
from jaxddc._api.population import of_solutions
from jaxddc._api.states import as_placed, read_states
from jaxddc._approximation.ladder.ladder import Ladder
from jaxddc._approximation.methods import Method, Scheme, describe
from jaxddc._bellman.problem import Problem
from jaxddc._errors import DataError, ModelError, Status, require_count, require_option
from jaxddc._jax.lengths import is_known
from jaxddc._jax.memory import require_memory
from jaxddc._jax.promotion import with_standard_promotion
from jaxddc._jax.sharding.meshes import split_like, unsplit
from jaxddc._jax.trees import Packed, compiled, is_traced, unshared
from jaxddc._jax.user_code.versions import as_given
from jaxddc._model.conditioning import Situation, covariates_in
from jaxddc._model.model import Model, continuous_states, discrete_count, domains, is_approximated
from jaxddc._model.shock_columns import Shapes, shock_shapes
from jaxddc._model.states import describe_point
from jaxddc._numerics.fixed_point.solvers import Solver
from jaxddc._numerics.padding import capacity, pad
from jaxddc._solvers.compute import solved, warm_start
from jaxddc._solvers.evaluation import Quantity
from jaxddc._solvers.stray_reads import stray_read_at_row
from jaxddc._solvers.tables import Tables

Uncertain = Literal["value", "expected_value", "choice_probabilities"]

_OF_IMPOSSIBLE_SHOCKS = (Status.BAD_STATE, Status.BAD_PROBABILITIES)
_IMPOSSIBLE_SHOCKS = (
    "the answer cannot be conditioned on these shocks. One that serves as an index must be a value "
    "of its law. If only part of a joint law is given, that part must be possible under it, and "
    "the law must be a built-in one, transformed at most entry by entry."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution(Solved):
    """A solved model, as a pytree.

    Its methods take a mapping of state names (with `"period"`, under a horizon) to scalars or
    arrays that broadcast; a DataFrame will do. If it also names some of the model's `shocks`, the
    answer is conditional on them, except where they are NaN.

    A batch of solutions adds its leading axis to every field and result, and `batch[i]` picks one.
    But states that come with their covariates are each given to the solution for those, so a batch
    of covariates then adds no axis.
    """

    @property
    def model(self) -> Model:
        """The model that was solved; a copy of it as it was, if what it reads has changed since."""
        return as_given(self._model)

    @property
    def theta(self) -> PyTree:
        """A copy of the parameters, as arrays."""
        theta = self._inputs.unpack()[1]
        return as_given(unshared(theta.theta if isinstance(theta, Situation) else theta))

    @property
    def covariates(self) -> dict[str, Array]:
        """The values of the model's covariates that it was solved for."""
        return unshared(covariates_in(self._inputs.unpack()[1]))

    @property
    @with_standard_promotion
    def method(self) -> Method:
        """The method that was given, or the one that was chosen for this model."""
        model, theta, method, _ = self._inputs.like_one_row().unpack()
        return as_given(
            Ladder(model, theta).default() if method is None else unshared(self._inputs.unpack()[2])
        )

    @property
    def coefficients(self) -> Array:
        """The coefficients of the value function in its basis.

        There is one axis for each state; first one for the period, and for V a last one for the
        choice. A basis that is not a tensor product, and the self-approximating draws, have one
        axis for all continuous states.
        """
        return self._tables.coefficients

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the model was valid and its solve converged."""
        return self._tables.converged

    @property
    def steps(self) -> Int[Array, ""]:
        """The solver's steps; under a horizon, the number of periods."""
        return self._tables.steps

    @property
    def residual(self) -> Float[Array, ""]:
        """The largest residual of the finite system. See `accuracy` for the true equation's."""
        return self._tables.residual

    def value(self, state: Any) -> Float[Array, "..."]:
        """Returns the integrated value v: the expected best choice, over the shocks not given."""
        return self._query("value", state)

    def expected_value(self, state: Any) -> Float[Array, "... choices"]:
        """Returns the expected value V: next period's v given each choice, not discounted."""
        return self._query("expected_value", state)

    def choice_probabilities(self, state: Any) -> Float[Array, "... choices"]:
        """Returns the probability of each choice."""
        return self._query("choice_probabilities", state)

    def log_choice_probabilities(self, state: Any) -> Float[Array, "... choices"]:
        """Returns the log probability of each choice, accurate even where that underflows."""
        return self._query("log_choice_probabilities", state)

    def controls(self, state: Any) -> dict[str, Float[Array, "... choices"]]:
        """Returns each control's best value for each choice; NaN where that choice is closed.

        Over any `shocks` that are not given, it is the mean among those who make the choice.
        """
        if not self._model.controls:
            raise ModelError("This model has no controls: name them in Model(..., controls=...).")
        found = self._query("controls", state)
        return {name: found[..., place] for place, name in enumerate(self._model.controls)}

    @with_standard_promotion
    def standard_error(self, state: Any, of: Uncertain = "value") -> Array:
        """Returns the standard error, due to random draws, of the quantity named by `of`.

        It is zero under quadrature. It leaves out the bias of a sieve, which `accuracy` covers.
        """
        require_option(of, "of", get_args(Uncertain))
        return _standard_error(self, of, *self._states_of_one_row(state))

    @with_standard_promotion
    def confidence_band(
        self, state: Any, of: Uncertain = "value", level: float = 0.95, uniform: bool = False
    ) -> Band:
        """Returns confidence limits for the error due to random draws.

        With `uniform`, they hold at all the given states and choices at once. Under
        `SelfApproximating` they allow for its bias, and so are not centred on the estimate.
        """
        require_option(of, "of", get_args(Uncertain))
        return _band(self, of, *self._states_of_one_row(state), float(level), uniform)

    @with_standard_promotion
    def accuracy(self, points: int = 1024) -> Accuracy:
        """Returns an estimate of the error, and a bound from the residual at `points` states."""
        model, points = self._model, require_count(points, "points", 2)
        most = (
            math.inf if continuous_states(model) else discrete_count(model) * (model.horizon or 1)
        )
        numbers = 8 * min(points, most) * len(model.states)
        require_memory(numbers, f"A bound from {points:,} states", "Use fewer `points`")
        report = _accuracy(self, points, _LEAVING.get(self))
        if not is_approximated(self._model):
            return report
        if self.status.ndim or is_traced(report):
            return with_estimates(report, _estimates(self))
        verdict = verdict_on(evidence_on(self, smoothed=not self.method.smoothing))
        marked = np.array(verdict.estimates(self._model)) + np.asarray(self._tables.taint)
        return with_estimates(report, jax.device_put(list(marked)))

    def _shock_shapes(self) -> Shapes:
        if self._model.shocks is None:
            return {}
        return shock_shapes(*self._inputs.like_one_row().unpack()[:2])

    def _read(self, state: Any) -> tuple[dict[str, Any], bool]:
        """Returns the states with any covariates and shocks, and whether no shock can be NaN."""
        states = read_states(self._model, state, shocks=self._shock_shapes())
        shocks = [states[name] for name in _shock_names(self._model, states)]
        return states, not any(is_traced(x) or np.isnan(x).any() for x in shocks)

    def _states_of_one_row(self, state: Any) -> tuple[dict[str, Array], bool]:
        """Reads states as `_read` does, but refuses those that pick among rows of covariates."""
        states, all_seen = self._read(state)
        if names_covariates(self, states) and situation_of(self).has_rows:
            raise DataError(
                "Errors and bands are those of one solution: pick it with batch[i], or leave the "
                "covariates out of the states to get them for each."
            )
        require_solved_for(self, states)
        return states, all_seen

    def _require_room(self, quantity: Quantity, states: dict[str, Array]) -> None:
        """Refuses a query whose answers would not fit in memory."""
        matched = names_covariates(self, states) and situation_of(self).has_rows
        count = math.prod(jax.lax.broadcast_shapes(*(x.shape for x in states.values())))
        if not is_known(answers := count * math.prod(self.status.shape[matched:])):
            return
        width = 1 if quantity == "value" else len(self._model.choices)
        require_memory(
            3 * count * len(states) + 2 * answers * (1 + width),
            f"A query with {answers:,} answers",
            "Ask about fewer states at a time",
        )

    @with_standard_promotion
    def _query(self, quantity: Quantity, state: Any) -> Array:
        """Returns a quantity at the user's states. A plain call raises an error at a faulty one."""
        states, all_seen = self._read(state)
        self._require_room(quantity, states)
        require_solved_for(self, states)
        padded = not (is_traced((self, states)) or self.status.ndim)
        result, status = (_padded_query if padded else _query)(self, quantity, states, all_seen)
        matched = names_covariates(self, states) and situation_of(self).has_rows
        result = split_like(
            result, self.status, self.status.ndim - matched, as_placed(state, states)
        )
        if is_traced(result) or not result.is_fully_addressable or self.status.ndim > matched:
            return result
        codes = np.asarray(status)
        if codes.any() and self.converged.all():
            place = np.unravel_index(codes.argmax(), codes.shape)
            point = {name: np.broadcast_to(x, codes.shape)[place] for name, x in states.items()}
            raise self._failure_at(point, Status(codes.max()))
        return result

    def _failure_at(self, point: dict[str, Any], status: Status) -> Exception:
        """Returns the error that says why a query has no answer at this point."""
        shocks, place = _shock_names(self._model, point), describe_point(point)
        if shocks and status in _OF_IMPOSSIBLE_SHOCKS:
            return DataError(f"At {place}: {_IMPOSSIBLE_SHOCKS}")
        row = self.covariates | {name: x for name, x in point.items() if name not in shocks}
        stray = None if self.status.ndim else stray_read_at_row(self._model, self.theta, row)
        return ModelError(f"At {place}: {stray or status.message}")

    def __getitem__(self, index: Any) -> "Solution":
        if not self.status.ndim:
            raise TypeError("This is one solution, not a batch: it cannot be indexed.")
        rows, rebuild = split_batch(self)
        taken = np.arange(len(self.status))[index] if not is_traced(index) else index
        return rebuild([unsplit(row)[taken] for row in rows])

    def __repr__(self) -> str:
        if is_traced(self._tables) or not isinstance(
            self.status, jax.Array | np.ndarray | np.generic
        ):
            return "Solution(traced)"
        name = describe(self.method)
        if self.status.ndim:
            done = f"{int(np.sum(self.converged)):,} of {self.status.size:,} converged"
            return f"Solution({name}, batch of shape {self.status.shape}: {done})"
        return (
            f"Solution({name}, {self.coefficients.size:,} coefficients, "
            f"{Status(int(self.status)).name.lower()} after {int(self.steps)} steps, "
            f"residual {float(self.residual):.1e})"
        )


# The share of moves that bounds stop, as plain solves found it. If it were a field, their solutions
# would differ in structure, as pytrees, from those of transformed solves.
_LEAVING: weakref.WeakKeyDictionary[Solution, Array] = weakref.WeakKeyDictionary()


def new_solution(
    tables: Tables,
    model: Model,
    theta: PyTree,
    method: Method | Scheme | None,
    solver: Solver,
    leaving: Array | None = None,
) -> Solution:
    """Returns the solution with these tables, and remembers any `leaving` share for `accuracy`."""
    solution = Solution(tables, Packed.of((model, theta, unshared(method), solver)))
    if leaving is not None:
        _LEAVING[solution] = leaving
    return solution


def _shock_names(model: Model, states: dict[str, Array]) -> list[str]:
    return [name for name in states if name not in (*domains(model), *model.covariates)]


def _matched_query(
    batch: Solution, quantity: Quantity, state: PyTree, all_seen: bool
) -> tuple[Array, Array]:
    """Answers each state from the solution for its covariates, with a first axis for any types."""
    shape = np.broadcast_shapes(*(np.shape(x) for x in state.values()))
    points = {name: jnp.broadcast_to(x, shape).ravel() for name, x in state.items()}
    rows, solved = (population := of_solutions(batch)).rows_of(points)
    results, codes = population.by_row(
        lambda one, some: evaluator_of(one).query(quantity, some, all_seen), rows, points
    )
    results = jax.vmap(lambda x, ok: x * jnp.where(ok, 1, jnp.nan))(results, solved)
    types = batch.status.shape[situation_of(batch).has_rows :]
    return jax.tree.map(
        lambda x: x.swapaxes(0, 1).reshape(types + shape + x.shape[2:]), (results, codes)
    )


@compiled
def _query(
    solution: Solution, quantity: Quantity, state: PyTree, all_seen: bool
) -> tuple[Array, Array]:
    """Returns a quantity and its status, for one solution or for each in a batch."""
    if names_covariates(solution, state):
        return for_each_population(
            solution, state, lambda each: _matched_query(each, quantity, state, all_seen)
        )
    return for_each(solution, lambda one: evaluator_of(one).query(quantity, state, all_seen))


def _padded_query(
    solution: Solution, quantity: Quantity, state: dict[str, np.ndarray], all_seen: bool
) -> tuple[Array, Array | np.ndarray]:
    """Answers a query on a flat, padded list of states, so that similar sizes share a program."""
    shape = np.broadcast_shapes(*(x.shape for x in state.values()))
    model, count = solution._model, math.prod(shape)
    if not (shape and count):
        return _query(solution, quantity, state, all_seen)
    # A spare state costs little, unless it has shocks to integrate over.
    least = 56 if model.shocks is None else 0
    size = capacity(model, "query", count, max(count // 8 + 4, least - count))
    flat = {name: np.broadcast_to(x, shape).ravel() for name, x in state.items()}
    result, status = _query(solution, quantity, pad(flat, size), all_seen)
    # A concrete solution gives a tracer within the user's own `jit`.
    if is_traced(result) or not result.is_fully_addressable:
        return _query(solution, quantity, state, all_seen)
    kept, codes = (np.asarray(x)[:count].reshape(shape + x.shape[1:]) for x in (result, status))
    return jax.device_put(kept, result.sharding if result.committed else None), codes


@compiled
def _band(
    solution: Solution,
    quantity: Quantity,
    state: PyTree,
    all_seen: bool,
    level: float,
    uniform: bool,
) -> Band:
    """Returns the confidence band of a quantity, for one solution or for each in a batch."""

    def of_one(one: Solution) -> Band:
        model, theta, _, solver = one._inputs.unpack()
        evaluator = evaluator_of(one)
        scheme, guess = evaluator.problem.scheme, warm_start(evaluator.problem, one._tables)
        estimate = evaluator.query(quantity, state, all_seen)[0]

        def statistic(changed: Scheme) -> Array:
            return (
                solved(Problem(model, theta, changed), solver, guess)
                .query(quantity, state, all_seen)[0]
                .ravel()
            )

        return uncertainty.band(estimate, statistic, scheme, level, uniform)

    return for_each(solution, of_one)


@compiled
def _standard_error(solution: Solution, quantity: Quantity, state: PyTree, all_seen: bool) -> Array:
    """Returns the standard errors, from a program without the work that only the limits need."""
    return _band(solution, quantity, state, all_seen, 0.95, False).standard_error


@compiled
def evidence_on(solution: Solution, smoothed: bool) -> Evidence:
    """Returns the evidence on one solution's error; see `gather_evidence`."""
    return gather_evidence(evaluator_of(solution), smoothed)


@compiled
def _estimates(solution: Solution) -> list[Array]:
    """Returns the estimated errors within a program, as a batch or a traced solution needs."""

    def of_one(one: Solution) -> list[Array]:
        verdict = verdict_on(gather_evidence(evaluator_of(one), smoothed=False))
        return [each + one._tables.taint for each in verdict.estimates(one._model)]

    return for_each(jax.lax.stop_gradient(solution), of_one)


@compiled
def _accuracy(solution: Solution, points: int, leaving: Array | None) -> Accuracy:
    return for_each(
        solution, lambda one: accuracy(evaluator_of(one), one._inputs.unpack()[3], points, leaving)
    )
