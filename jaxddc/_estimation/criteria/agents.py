"""How a criterion gets from parameters to the behaviour of agents.

`Agents` solve the Bellman equation at every theta. A subclass may find their behaviour in another
way, as `HotzMiller` does, and every criterion then works with it unchanged.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxddc._api.arguments import check_arguments
from jaxddc._api.heterogeneity import describe_member
from jaxddc._api.solve import review_extremes, solve
from jaxddc._approximation.ladder.ladder import resolve
from jaxddc._approximation.methods import Method, Scheme, as_scheme
from jaxddc._bellman.problem import Problem, build_space, design_count
from jaxddc._data.cells import Columns
from jaxddc._errors import ModelError, SolveError
from jaxddc._jax import programs
from jaxddc._jax.trees import Record, is_float_array, with_leaves
from jaxddc._model import calls
from jaxddc._model.conditioning import Situation, situated
from jaxddc._model.model import Model, continuous_states
from jaxddc._numerics.fixed_point.solvers import Guess, Solver
from jaxddc._solvers.compute import attempt
from jaxddc._solvers.evaluation import Evaluator
from jaxddc._solvers.tables import Outcome, stamp


class Agents(Record):
    """Agents who solve the model, with the method and the solver that they use."""

    model: Model
    scheme: Scheme
    solver: Solver
    # As the user gave it, so that a plain solve shares the code of the user's own.
    method: Method | None
    # One row of covariates, which shows the model's form.
    example: dict[str, Array]

    def unknowns(self) -> tuple[int, ...] | None:
        """Returns the shape of the solver's unknowns, or None under a horizon."""
        if self.model.horizon is not None:
            return None
        by_choice = self.scheme.target == "expected" and not (
            self.scheme.sampler is None and build_space(self.model, self.scheme).has_subgrid
        )
        return (
            (len(self.model.choices) if by_choice else 1) * design_count(self.model, self.scheme),
        )

    def outcome(self, problem: Problem, guess: Guess | None) -> Outcome:
        """Solves one problem. A subclass overrides this to find behaviour in another way."""
        return attempt(problem, self.solver, guess)

    def behaviour(self, theta: PyTree, guess: Guess | None) -> tuple[Evaluator, Array | None]:
        """Returns the solution at `theta`, and the solver's unknowns. A failed solve gives NaN."""
        problem = Problem(self.model, theta, self.scheme)
        outcome = self.outcome(problem, guess)
        tables = stamp(problem, outcome, strict=True)
        return Evaluator(problem, tables, outcome.decisions), outcome.unknowns

    def revised(self, theta: PyTree) -> tuple["Agents", bool] | None:
        """Returns agents with beliefs updated at `theta`, and whether those have settled.

        It is None for agents who solve the model, since they need no revision.
        """
        return None

    def leaves_outside_laws(self, theta: PyTree) -> set[int]:
        """Returns the leaves of `theta` that neither the transition nor the shocks read."""
        model, leaves = self.model, jax.tree.leaves(theta)
        floats = {place: leaf for place, leaf in enumerate(leaves) if is_float_array(leaf)}

        def laws(given: dict[int, Array]) -> list[Array]:
            own, state = with_leaves(theta, given), calls.example_origin(model)
            both = (
                calls.transition(model, own, state, jnp.zeros((), int)),
                calls.shocks(model, own, state),
            )
            rules = [law.quadrature(1) for factors in both for law in factors.values()]
            return jax.tree.leaves(rules)

        program = programs.trace(laws, floats)
        return {n for n, v in zip(floats, program.inputs, strict=True) if v not in program.needed}

    def review(self, theta: PyTree, failed: bool) -> None:
        """Runs a plain solve, which names the fault if one `failed`, and warns of narrow bounds."""
        if failed or continuous_states(self.model):
            solve(self.model, theta, self.method, self.solver, check=False)

    def review_rows(self, theta: PyTree, columns: Columns, wrong: np.ndarray | None) -> None:
        """Does as `review` for a model with covariates.

        It solves at the first row whose term is `wrong` or, if that is None, at the covariates'
        extremes.
        """
        rows = {name: np.asarray(columns[name]) for name in self.model.covariates}
        if wrong is None:
            review_extremes(self.model, situated(theta, rows), self.method, self.solver, False)
        elif wrong.any():
            one: Situation = situated(theta, {name: x[wrong.argmax()] for name, x in rows.items()})
            try:
                self.review(one, failed=True)
            except (ModelError, SolveError) as error:
                raise type(error)(f"{describe_member(one)}: {error}") from None


def check_agents(
    model: Model, method: Method | None, solver: Solver | None, need_smooth: bool = True
) -> Solver:
    """Returns the solver to use, after every check of the model that needs no parameters."""
    solver = check_arguments(model, solver)
    smoothed = method is not None and as_scheme(model, method).smoothing
    if need_smooth and model.taste is None and not smoothed and len(model.choices) > 1:
        raise ModelError(
            "With no taste shocks and no smoothing, choice probabilities jump between values and "
            "a likelihood or moment has no gradient. Use taste=Logit(), or give the method "
            "smoothing > 0, or 'auto' if the model has shocks."
        )
    if "choice" in model.states:
        raise ModelError("A state named 'choice' would clash with the observed choices: rename it.")
    return solver


def example_in(model: Model, columns: Columns) -> dict[str, Array]:
    """Returns the first row of the covariates."""
    return {name: columns[name].ravel()[0] for name in model.covariates}


def agents_of(
    model: Model, theta: PyTree, method: Method | None, solver: Solver, columns: Columns
) -> Agents:
    """Returns agents who solve the model, with the default method chosen if none is given.

    `theta` is like those that the model's functions will be given, and `columns` has the
    covariates.
    """
    example = example_in(model, columns)
    return Agents(model, resolve(model, situated(theta, example), method), solver, method, example)
