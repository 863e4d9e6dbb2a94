"""The log likelihood, as a sum over distinct observations."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._bellman.methods import Scheme
from jaxddc._bellman.problem import Problem, design_count
from jaxddc._fixed_point.solvers import Solver
from jaxddc._model import calls
from jaxddc._model.composite import safe_log
from jaxddc._model.model import Model, domains
from jaxddc._model.states import State
from jaxddc._solution.compute import solved, warm_start
from jaxddc._solution.evaluation import Evaluator
from jaxddc._solution.infinite import solve_infinite
from jaxddc._solution.solution import Solution, new_solution
from jaxddc._solution.tables import stamp
from jaxddc._support.chunks import map_rows
from jaxddc._support.errors import ModelError, suggestion
from jaxddc._support.shielding import shielded
from jaxddc._support.trees import float_dtype, is_array, is_named_by, path_name

Row = Mapping[str, Array]
Transitions = bool | Callable[[Row, PyTree], Any]
Observation = Callable[[Solution, Row, PyTree], Any]


@dataclasses.dataclass(frozen=True)
class Types:
    """Unobserved types: each individual keeps one of several parameter vectors for good.

    Args:
        varying: The entries of theta that have a leading axis with one value for each type.
        shares: The entry of theta that holds the types' probabilities.
    """

    varying: Sequence[str]
    shares: str = "shares"

    def __post_init__(self) -> None:
        names = (self.varying,) if isinstance(self.varying, str) else tuple(self.varying)
        object.__setattr__(self, "varying", names)


def split_types(types: Types, theta: PyTree) -> tuple[Array, Callable[[Any], PyTree]]:
    """The shares, and a function from a type's number to its parameters."""
    leaves = {path_name(path): leaf for path, leaf in jax.tree.leaves_with_path(theta)}
    for name in (*types.varying, types.shares):
        if not any(is_named_by(label, name) for label in leaves):
            raise ModelError(
                f"Types names {name!r}, which is no parameter; {suggestion(name, leaves)}"
            )
    shares = leaves.get(types.shares)
    varying = {
        x
        for x, leaf in leaves.items()
        if is_array(leaf) and any(is_named_by(x, n) for n in types.varying)
    }
    for label in (types.shares, *varying):
        if np.ndim(shares) != 1 or np.shape(leaves.get(label))[:1] != np.shape(shares):  # type: ignore[arg-type]
            raise ModelError(
                f"{label!r} needs a leading axis with one entry for each type's share."
            )

    def of_type(number: Any) -> PyTree:
        return jax.tree.map_with_path(
            lambda path, leaf: jnp.asarray(leaf)[number] if path_name(path) in varying else leaf,
            theta,
        )

    return jnp.asarray(shares), of_type


class Cells(eqx.Module):
    """Distinct observations: the states, "choice", and any columns that users' functions read."""

    columns: dict[str, Array]
    following: dict[str, Array] | None
    has_next: Bool[Array, " cells"] | None


class Likelihood(eqx.Module):
    """Its terms are the cells' log likelihoods or, with types, the individuals'."""

    model: Model
    scheme: Scheme
    solver: Solver
    cells: Cells
    counts: Float[Array, " terms"]
    unit: Float[Array, ""]
    transitions: Transitions
    observation: Observation | None
    types: Types | None
    # With types: each row's cell and individual.
    rows: tuple[Int[Array, " rows"], Int[Array, " rows"]] | None
    with_choices: bool = True
    # For a pseudo-likelihood: the choice probabilities that agents are taken to follow later.
    policy: Float[Array, "choices points"] | None = None

    def cold_start(self) -> np.ndarray | None:
        if self.model.horizon is not None or not self.with_choices:
            return None
        by_choice = (
            self.scheme.target == "expected" and self.scheme.sampler is None and self.policy is None
        )
        shape = (*[len(self.model.choices)] * by_choice, design_count(self.model, self.scheme))
        return np.zeros(shape, float_dtype())

    def evaluator(self, theta: PyTree, guess: Array | None) -> Evaluator:
        problem = Problem(self.model, theta, self.scheme)
        if self.policy is None:
            return solved(problem, self.solver, guess)
        outcome = solve_infinite(problem, self.solver, guess, self.policy)
        return Evaluator(problem, stamp(problem, outcome, strict=True))

    def choice_terms(
        self, theta: PyTree, guess: Array | None
    ) -> tuple[Float[Array, " cells"], Any]:
        evaluator, columns = self.evaluator(theta, guess), self.cells.columns
        if self.observation is None:
            logs = evaluator.query("log_choice_probabilities", columns)[0]
            chosen = columns["choice"][:, None] == jnp.arange(logs.shape[1])[None]
            terms = jnp.where(chosen, logs, 0).sum(axis=1)
        else:
            solution = new_solution(evaluator.tables, self.model, theta, self.scheme, self.solver)
            own = self.observation
            terms = map_rows(lambda row: _users("observation", own, solution, row, theta), columns)
            terms += evaluator.tables.taint
        return terms, warm_start(evaluator.problem, evaluator.tables)

    def transition_terms(self, theta: PyTree) -> Float[Array, " cells"]:
        cells, own = self.cells, self.transitions
        if callable(own):
            return map_rows(lambda row: _users("transitions", own, row, theta), cells.columns)

        def of_move(pair: tuple[Row, State]) -> Array:
            state = {name: pair[0][name] for name in domains(self.model)}
            total = jnp.zeros(())
            for names, law in calls.transition(self.model, theta, state, pair[0]["choice"]).items():
                log_density = law.log_density(calls.joined(names, pair[1]))
                total += log_density + jnp.where(law.status() == 0, 0, jnp.nan)
            return total

        terms = map_rows(
            lambda pair: shielded(lambda: of_move(pair)), (cells.columns, cells.following)
        )
        return jnp.where(jnp.asarray(cells.has_next), terms, 0)

    def _cell_terms(self, theta: PyTree, guess: Array | None) -> tuple[Array, Any]:
        terms, guess = (
            self.choice_terms(theta, guess) if self.with_choices else (jnp.zeros(()), None)
        )
        return terms + (self.transition_terms(theta) if self.transitions else 0), guess

    def by_type(
        self, theta: PyTree, guess: Array | None
    ) -> tuple[Float[Array, "types individuals"], Any]:
        """The log of each type's share times its likelihood for each individual."""
        assert self.types is not None and self.rows is not None
        shares, of_type = split_types(self.types, theta)
        terms, guesses = jax.vmap(lambda k: self._cell_terms(of_type(k), guess))(
            jnp.arange(len(shares))
        )
        cell, individual = self.rows
        sums = jnp.zeros((len(shares), len(self.counts))).at[:, individual].add(terms[:, cell])
        valid = (shares >= 0).all() & (jnp.abs(shares.sum() - 1) < 1e-5)
        logs = jnp.where(valid, safe_log(shares / shares.sum()), jnp.nan)
        return logs[:, None] + sums, jax.tree.map(lambda each: each.mean(axis=0), guesses)

    def terms(self, theta: PyTree, guess: Array | None) -> tuple[Float[Array, " terms"], Any]:
        if self.types is None:
            terms, guess = self._cell_terms(theta, guess)
        else:
            joint, guess = self.by_type(theta, guess)
            terms = jax.nn.logsumexp(joint, axis=0)
        return jnp.where(self.counts == 0, 0, terms), guess

    def total(self, terms: Array) -> Float[Array, ""]:
        return jnp.sum(self.counts * terms)


def _users(what: str, function: Callable[..., Any], *args: Any) -> Float[Array, ""]:
    return shielded(lambda: calls.as_scalar(what, calls.call_user(what, function, *args)))
