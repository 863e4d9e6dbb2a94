"""What each choice is worth to one row, as a function of its shocks."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxddc._bellman.controls.planner import Option
from jaxddc._model import calls
from jaxddc._model.states import State
from jaxddc._solution.controlled.evaluation import ControlledEvaluator
from jaxddc._solution.evaluation import Evaluator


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


def prospects(evaluator: Evaluator, states: State) -> Prospects:
    problem = evaluator.problem
    if not isinstance(evaluator, ControlledEvaluator):
        expected, codes = evaluator.continuation_by_point(states)
        return Prospects(
            problem.discount * expected + jnp.where(codes > 0, jnp.nan, 0),
            lambda future: (
                lambda s: Worth(calls.utility(problem.model, problem.theta, s), future, {})
            ),
        )
    planner, ahead = evaluator.planner, evaluator.tables.ahead
    if problem.model.shocks is not None:
        return Prospects(None, lambda _: lambda state: _worth(planner.best(ahead, state)))
    worth = _worth(evaluator.decide(states)[1].options)
    return Prospects(jax.tree.map(jnp.transpose, worth), lambda own: lambda _: own)
