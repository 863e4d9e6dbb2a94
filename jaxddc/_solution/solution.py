"""The result of a solve."""

import dataclasses
import math
import weakref
from collections.abc import Callable
from typing import Any, Literal, TypeVar, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._bellman.defaults import default_method
from jaxddc._bellman.descriptions import describe
from jaxddc._bellman.methods import Method, Scheme
from jaxddc._bellman.problem import Problem
from jaxddc._fixed_point.solvers import Solver
from jaxddc._model.model import Model, continuous_states
from jaxddc._model.situation import Situation, covariates_in
from jaxddc._model.states import describe_point
from jaxddc._solution import matching, uncertainty
from jaxddc._solution.accuracy import Accuracy, accuracy
from jaxddc._solution.checking.check import Evidence, gather, verdict_on
from jaxddc._solution.compute import solved, warm_start
from jaxddc._solution.evaluation import Evaluator, Quantity
from jaxddc._solution.states import read_states
from jaxddc._solution.tables import Tables
from jaxddc._solution.uncertainty import Band
from jaxddc._support.chunks import map_rows
from jaxddc._support.distinct import distinct
from jaxddc._support.errors import DataError, ModelError, Status, require_count, require_option
from jaxddc._support.padding import capacity, pad
from jaxddc._support.trees import Packed, compiled, is_traced, unshared, with_leaves

T = TypeVar("T")
Uncertain = Literal["value", "expected_value", "choice_probabilities"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A solved model, as a pytree.

    Its methods take a mapping of state names (with `"period"`, under a horizon) to scalars or
    arrays that broadcast; a DataFrame will do. A batch of solutions adds its leading axis to
    every field and result, and `batch[i]` picks one. But states that come with their covariates
    are each given to the solution for those, so a batch of covariates then adds no axis.
    """

    _tables: Tables
    _inputs: Packed

    @property
    def model(self) -> Model:
        """The model that was solved."""
        return self._inputs.unpack()[0]

    @property
    def theta(self) -> PyTree:
        """A copy of the parameters, as arrays."""
        theta = self._inputs.unpack()[1]
        return unshared(theta.theta if isinstance(theta, Situation) else theta)

    @property
    def covariates(self) -> dict[str, Array]:
        """The values of the model's covariates that it was solved for."""
        return unshared(covariates_in(self._inputs.unpack()[1]))

    @property
    def method(self) -> Method:
        """The method that was given, or the one that was chosen for this model."""
        model, theta, method, _ = self._inputs.like_one_row().unpack()
        return (
            default_method(model, theta) if method is None else unshared(self._inputs.unpack()[2])
        )

    @property
    def coefficients(self) -> Array:
        """One axis for each state; first one for the period, and for V a last one for the choice.

        A basis that is not a tensor product, and the self-approximating draws, have one axis for
        all continuous states.
        """
        return self._tables.coefficients

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the model was valid and its solve converged."""
        return self._tables.converged

    @property
    def status(self) -> Int[Array, ""]:
        """A `Status` code, which is 0 on convergence."""
        return self._tables.status

    @property
    def steps(self) -> Int[Array, ""]:
        """The solver's steps; under a horizon, the number of periods."""
        return self._tables.steps

    @property
    def residual(self) -> Float[Array, ""]:
        """The largest residual of the finite system. See `accuracy` for the true equation's."""
        return self._tables.residual

    def value(self, state: Any) -> Float[Array, "..."]:
        """The integrated value v: the expected best of the choices, before shocks are seen."""
        return self._query("value", state)

    def expected_value(self, state: Any) -> Float[Array, "... choices"]:
        """The expected value V: next period's v given each choice, not discounted."""
        return self._query("expected_value", state)

    def choice_probabilities(self, state: Any) -> Float[Array, "... choices"]:
        """The probability of each choice."""
        return self._query("choice_probabilities", state)

    def log_choice_probabilities(self, state: Any) -> Float[Array, "... choices"]:
        """Their logs, accurate even where the probabilities underflow."""
        return self._query("log_choice_probabilities", state)

    def standard_error(self, state: Any, of: Uncertain = "value") -> Array:
        """The standard error, due to random draws, of `value` or of the quantity named by `of`.

        It is zero under quadrature. It leaves out the bias of a sieve, which `accuracy` covers.
        """
        require_option(of, "of", get_args(Uncertain))
        return _standard_error(self, of, self._states_of_one_row(state))

    def confidence_band(
        self, state: Any, of: Uncertain = "value", level: float = 0.95, uniform: bool = False
    ) -> Band:
        """Confidence limits for the error due to random draws.

        With `uniform`, they hold at all the given states and choices at once. Under
        `SelfApproximating` they allow for its bias, and so are not centred on the estimate.
        """
        require_option(of, "of", get_args(Uncertain))
        return _band(self, of, self._states_of_one_row(state), float(level), uniform)

    def accuracy(self, points: int = 1024) -> Accuracy:
        """A bound on the error, from the Bellman equation at `points` states, and an estimate."""
        report = _accuracy(self, require_count(points, "points", 2), _LEAVING.get(self))
        if self.model.shocks is None and not continuous_states(self.model):
            return report
        if self.status.ndim or is_traced(report):
            return report.with_estimates(*_estimates(self))
        verdict = verdict_on(evidence_on(self, smoothed=not self.method.smoothing))
        marked = np.array([verdict.value, verdict.probability]) + np.asarray(self._tables.taint)
        return report.with_estimates(*jax.device_put(list(marked)))

    def _states_of_one_row(self, state: Any) -> dict[str, Array]:
        states = read_states(self.model, state)
        if names_covariates(self, states) and situation_of(self).has_rows:
            raise DataError(
                "Errors and bands are those of one solution: pick it with batch[i], or leave the "
                "covariates out of the states to get them for each."
            )
        require_solved_for(self, states)
        return states

    def _query(self, quantity: Quantity, state: Any) -> Array:
        states = read_states(self.model, state)
        require_solved_for(self, states)
        padded = not (is_traced((self, states)) or self.status.ndim)
        result, status = (_padded_query if padded else _query)(self, quantity, states)
        if is_traced(result) or not result.is_fully_addressable:
            return result
        if self.status.ndim > (names_covariates(self, states) and situation_of(self).has_rows):
            return result
        codes = np.asarray(status)
        if codes.any() and self.converged.all():
            place = np.unravel_index(codes.argmax(), codes.shape)
            point = {name: np.broadcast_to(x, codes.shape)[place] for name, x in states.items()}
            raise ModelError(f"At {describe_point(point)}: {Status(codes.max()).message}")
        return result

    def __getitem__(self, index: Any) -> "Solution":
        if not self.status.ndim:
            raise TypeError("This is one solution, not a batch: it cannot be indexed.")
        rows, rebuild = split_batch(self)
        taken = np.arange(len(self.status))[index] if not is_traced(index) else index
        return rebuild([row[taken] for row in rows])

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


# What plain solves found. As a field, it would set their solutions apart from other pytrees.
_LEAVING: weakref.WeakKeyDictionary[Solution, Array] = weakref.WeakKeyDictionary()


def new_solution(
    tables: Tables,
    model: Model,
    theta: PyTree,
    method: Method | Scheme | None,
    solver: Solver,
    leaving: Array | None = None,
) -> Solution:
    solution = Solution(tables, Packed.of((model, theta, unshared(method), solver)))
    if leaving is not None:
        _LEAVING[solution] = leaving
    return solution


def evaluator_of(solution: Solution) -> Evaluator:
    model, theta, method, _ = solution._inputs.unpack()
    return Evaluator(Problem(model, theta, method), solution._tables)


def split_batch(solution: Solution) -> tuple[list[Array], Callable[[list[Array]], Solution]]:
    """The leaves that carry the batch axis, and a function that puts others in their place."""
    leaves = jax.tree.leaves(solution)
    flags = [True] * (len(leaves) - len(solution._inputs.arrays)) + solution._inputs.batched()
    places = [place for place, flag in enumerate(flags) if flag]

    def rebuild(rows: list[Array]) -> Solution:
        return with_leaves(solution, dict(zip(places, rows, strict=True)))

    return [leaves[place] for place in places], rebuild


def for_each(solution: Solution, function: Callable[[Solution], T]) -> T:
    """Applies a function to a solution, or to every one in a batch."""
    if not solution.status.ndim:
        return function(solution)
    rows, rebuild = split_batch(solution)
    return map_rows(lambda row: for_each(rebuild(row), function), rows)


def situation_of(solution: Solution) -> Situation:
    """With neither covariates nor types, one that has no axes of its own."""
    theta = solution._inputs.unpack()[1]
    return theta if isinstance(theta, Situation) else Situation(theta, {}, np.zeros(()))


def for_each_population(solution: Solution, states: PyTree, function: Callable[[Solution], T]) -> T:
    """As `for_each`, but types stay together, and so do covariates if the states name them."""
    situation = situation_of(solution)
    apart = situation.has_rows and not names_covariates(solution, states)
    if solution.status.ndim == situation.own_axes and not apart:
        return function(solution)
    rows, rebuild = split_batch(solution)
    return map_rows(lambda row: for_each_population(rebuild(row), states, function), rows)


def is_one_population(solution: Solution, states: PyTree) -> bool:
    """Whether `for_each_population` adds no axis."""
    situation = situation_of(solution)
    matched = names_covariates(solution, states) or not situation.has_rows
    return matched and solution.status.ndim == situation.own_axes


def names_covariates(solution: Solution, states: PyTree) -> bool:
    return any(name in states for name in solution.model.covariates)


def rows_for(population: Solution, states: PyTree) -> tuple[Array, Bool[Array, " states"]]:
    """For vectors of states, the row that was solved for their covariates, and whether any was."""
    situation, size = situation_of(population), len(next(iter(states.values())))
    if not names_covariates(population, states):
        return jnp.zeros(size, int), jnp.ones(size, bool)
    count = len(population.status) if situation.has_rows else 1
    known = {name: jnp.reshape(x, (count, -1))[:, 0] for name, x in situation.covariates.items()}
    return matching.find(known, states)


def _flat(states: PyTree) -> tuple[PyTree, tuple[int, ...]]:
    shape = np.broadcast_shapes(*(np.shape(x) for x in states.values()))
    return {name: jnp.broadcast_to(x, shape).ravel() for name, x in states.items()}, shape


def require_solved_for(solution: Solution, states: PyTree) -> None:
    situation = situation_of(solution)
    if not names_covariates(solution, states) or is_traced((situation.covariates, states)):
        return
    names = list(situation.covariates)
    known = [np.ravel(x) for x in situation.covariates.values()]
    wanted = [np.ravel(x) for x in np.broadcast_arrays(*(states[name] for name in names))]
    kinds = distinct(map(np.concatenate, zip(known, wanted, strict=True)))[1]
    if (absent := ~np.isin(kinds[len(known[0]) :], kinds[: len(known[0])])).any():
        point = describe_point({n: x[absent.argmax()] for n, x in zip(names, wanted, strict=True)})
        raise DataError(
            f"The model was not solved for the covariates {point}. Pass these rows to `solve`, as "
            "in covariates=data, or leave the covariates out of the states."
        )


def _matched_query(population: Solution, quantity: Quantity, state: PyTree) -> tuple[Array, Array]:
    def of_row(row: Solution, points: PyTree) -> tuple[Array, Array]:
        found = for_each(row, lambda one: evaluator_of(one).query(quantity, points))
        return jax.tree.map(lambda x: jnp.moveaxis(x, row.status.ndim, 0), found)

    (points, shape), has_rows = _flat(state), situation_of(population).has_rows
    index, solved = rows_for(population, points)
    if has_rows and len(index):
        leaves, rebuild = split_batch(population)
        results, codes = matching.by_own_solution(
            lambda own, some: of_row(rebuild(own), some), leaves, index, points
        )
    else:
        results, codes = of_row(population[0] if has_rows else population, points)
    results = jax.vmap(lambda x, ok: x * jnp.where(ok, 1, jnp.nan))(results, solved)
    types = population.status.ndim - has_rows

    def shaped(array: Array) -> Array:
        array = jnp.moveaxis(array, 0, types)
        return array.reshape(array.shape[:types] + shape + array.shape[types + 1 :])

    return shaped(results), shaped(codes)


@compiled
def _query(solution: Solution, quantity: Quantity, state: PyTree) -> tuple[Array, Array]:
    if names_covariates(solution, state):
        return for_each_population(
            solution, state, lambda each: _matched_query(each, quantity, state)
        )
    return for_each(solution, lambda one: evaluator_of(one).query(quantity, state))


def _padded_query(
    solution: Solution, quantity: Quantity, state: dict[str, np.ndarray]
) -> tuple[Array, Array | np.ndarray]:
    """Any shape of states as one list with room to spare, so that nearby sizes share a program."""
    shape = np.broadcast_shapes(*(x.shape for x in state.values()))
    model, count = solution.model, math.prod(shape)
    if not (shape and count):
        return _query(solution, quantity, state)
    # A spare state costs little, unless it has shocks to integrate over.
    least = 56 if model.shocks is None else 0
    size = capacity(model, "query", count, max(count // 8 + 4, least - count))
    flat = {name: np.broadcast_to(x, shape).ravel() for name, x in state.items()}
    result, status = _query(solution, quantity, pad(flat, size))
    # A concrete solution gives a tracer within the user's own `jit`.
    if is_traced(result) or not result.is_fully_addressable:
        return _query(solution, quantity, state)
    kept, codes = (np.asarray(x)[:count].reshape(shape + x.shape[1:]) for x in (result, status))
    return jax.device_put(kept, result.sharding if result.committed else None), codes


@compiled
def _band(
    solution: Solution, quantity: Quantity, state: PyTree, level: float, uniform: bool
) -> Band:
    def of_one(one: Solution) -> Band:
        model, theta, _, solver = one._inputs.unpack()
        evaluator = evaluator_of(one)
        scheme, guess = evaluator.problem.scheme, warm_start(evaluator.problem, one._tables)
        estimate = evaluator.query(quantity, state)[0]

        def statistic(changed: Scheme) -> Array:
            return (
                solved(Problem(model, theta, changed), solver, guess)
                .query(quantity, state)[0]
                .ravel()
            )

        return uncertainty.band(estimate, statistic, scheme, level, uniform)

    return for_each(solution, of_one)


@compiled
def _standard_error(solution: Solution, quantity: Quantity, state: PyTree) -> Array:
    """A program of its own, which leaves out the work that only the limits need."""
    return _band(solution, quantity, state, 0.95, False).standard_error


@compiled
def evidence_on(solution: Solution, smoothed: bool) -> Evidence:
    return gather(evaluator_of(solution), smoothed)


@compiled
def _estimates(solution: Solution) -> tuple[Array, Array]:
    def of_one(one: Solution) -> tuple[Array, Array]:
        verdict = verdict_on(gather(evaluator_of(one), smoothed=False))
        return verdict.value + one._tables.taint, verdict.probability + one._tables.taint

    return for_each(jax.lax.stop_gradient(solution), of_one)


@compiled
def _accuracy(solution: Solution, points: int, leaving: Array | None) -> Accuracy:
    return for_each(
        solution, lambda one: accuracy(evaluator_of(one), one._inputs.unpack()[3], points, leaving)
    )
