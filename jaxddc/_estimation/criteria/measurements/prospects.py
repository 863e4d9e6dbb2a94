"""What each choice is worth to one row, as a function of its shocks."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxddc._bellman.controls.planner import Option
from jaxddc._jax import programs
from jaxddc._model import calls
from jaxddc._model.gauss_rules import Rule
from jaxddc._model.model import Model
from jaxddc._model.states import State
from jaxddc._solvers.controlled.evaluation import ControlledEvaluator
from jaxddc._solvers.evaluation import Evaluator


class Worth(NamedTuple):
    """`future` is discounted. A fault is NaN, and so spoils a row only if its choice is open."""

    flow: Float[Array, " choices"]
    future: Float[Array, " choices"]
    controls: dict[str, Float[Array, " choices"]]


Prospect = Callable[[State], Worth]


def _worth(option: Option) -> Worth:
    return Worth(option.value, jnp.where(option.status > 0, jnp.nan, 0), option.controls)


@dataclasses.dataclass(frozen=True)
class Prospects:
    """`by_row` is the work that no shock affects, and `of_row` makes a prospect of a row's part."""

    by_row: PyTree
    of_row: Callable[[PyTree], Prospect]


def _with_future(model: Model, theta: PyTree) -> Callable[[Array], Prospect]:
    return lambda future: lambda state: Worth(calls.utility(model, theta, state), future, {})


def choices_move_states(model: Model, theta: PyTree) -> bool:
    """If not, the model is static: what lies ahead is the same whatever is chosen."""
    if model.controls:
        return True

    def moves(chosen: dict[str, Array]) -> list[Rule]:
        laws = calls.transition(model, theta, calls.example_state(model), chosen["choice"])
        return [law.quadrature(2) for law in laws.values()]

    return bool(programs.keys_read(moves, {"choice": jnp.zeros((), int)}))


def future_matters(model: Model, theta: PyTree) -> bool:
    is_myopic = isinstance(model.discount, numbers.Real) and model.discount == 0
    return bool(model.controls) or (not is_myopic and choices_move_states(model, theta))


def without_future(model: Model, theta: PyTree) -> Prospects:
    """For a model in which it does not matter, and which therefore need not be solved."""
    future = jnp.full(len(model.choices), jnp.where(calls.discount(model, theta)[1], jnp.nan, 0))
    return Prospects(None, lambda _: _with_future(model, theta)(future))


def stand_in(model: Model, theta: PyTree) -> Prospect:
    """A prospect that depends on the shocks as the true one may, for questions of form alone."""
    if not model.controls:
        return _with_future(model, theta)(jnp.zeros(len(model.choices)))

    def prospect(state: State) -> Worth:
        curved = jnp.full(len(model.choices), sum(jnp.sin(x * 1.0).sum() for x in state.values()))
        return Worth(curved, curved, dict.fromkeys(model.controls, curved))

    return prospect


def prospects(evaluator: Evaluator, states: State) -> Prospects:
    problem = evaluator.problem
    if not isinstance(evaluator, ControlledEvaluator):
        expected, codes = evaluator.continuation_by_point(states)
        return Prospects(
            problem.discount * expected + jnp.where(codes > 0, jnp.nan, 0),
            _with_future(problem.model, problem.theta),
        )
    planner, ahead = evaluator.planner, evaluator.tables.ahead
    if problem.model.shocks is not None:
        return Prospects(None, lambda _: lambda state: _worth(planner.best(ahead, state)))
    worth = _worth(evaluator.decide(states)[1].options)
    return Prospects(jax.tree.map(jnp.transpose, worth), lambda own: lambda _: own)
