"""Agents who follow a solution on fixed draws, to show where the state goes.

The draws are NumPy's, since JAX's generator takes far longer to compile than these take to run.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxddc._accuracy.residuals import even_states
from jaxddc._approximation.axes import Points
from jaxddc._approximation.bases import CustomBasis
from jaxddc._bellman.problem import Problem
from jaxddc._jax.trees import epsilon, opaque
from jaxddc._model import calls
from jaxddc._model.composite import dimension, draw
from jaxddc._model.model import domains
from jaxddc._model.states import PERIOD, State, admit_all
from jaxddc._solvers.evaluation import Evaluator


def uniforms(problem: Problem, *shape: int) -> Float[Array, "... draws"]:
    """Enough for one move at each place in the shape, and one more."""
    counts: list[int] = []
    jax.eval_shape(
        lambda state: counts.extend(
            map(
                dimension,
                calls.transition(problem.model, problem.theta, state, jnp.zeros((), int)).values(),
            )
        ),
        calls.example_state(problem.model),
    )
    return opaque(
        np.random.default_rng(0).uniform(epsilon(), 1 - epsilon(), (*shape, sum(counts) + 1))
    )


def moved(problem: Problem, state: State, choice: Array, draws: Float[Array, " draws"]) -> State:
    drawn: dict[str, Array] = {}
    for names, law in calls.transition(problem.model, problem.theta, state, choice).items():
        drawn |= calls.by_name(names, draw(law, draws), 0, scalar=True)
        draws = draws[dimension(law) :]
    return admit_all(domains(problem.model), drawn)[0]


def _first_states(problem: Problem, count: int) -> Points:
    """Spread over the bounds, or over the design if that has been placed."""
    model, basis = problem.model, problem.scheme.basis
    states = even_states(model.states, count)
    if isinstance(basis, CustomBasis):
        states |= {name: x[np.arange(count) * len(x) // count] for name, x in basis.points.items()}
    period = {} if model.horizon is None else {PERIOD: np.zeros(count, int)}
    return admit_all(domains(model), {**states, **period})[0]


def wander(solution: Evaluator, agents: int, periods: int, exploring: float = 0.0) -> Points:
    """States by period and agent. A share of the choices is drawn evenly from those open."""
    problem = solution.problem

    def step(states: Points, draws: Array) -> tuple[Points, Points]:
        logs = solution.in_chunks(solution.log_probabilities, states)[0]
        is_open = (logs > -jnp.inf).astype(float)
        evenly = is_open / jnp.maximum(is_open.sum(axis=1, keepdims=True), 1)
        totals = jnp.cumsum((1 - exploring) * jnp.exp(logs) + exploring * evenly, axis=1)
        choices = (totals[:, :-1] < draws[:, -1:] * totals[:, -1:]).sum(axis=1)
        return jax.vmap(lambda *given: moved(problem, *given))(states, choices, draws), states

    return jax.lax.scan(step, _first_states(problem, agents), uniforms(problem, periods, agents))[1]
