"""What each choice is worth to one row, as a function of its shocks."""

import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxddc._bellman.problem import constant_discount
from jaxddc._jax import programs
from jaxddc._model import calls
from jaxddc._model.analysis import discount_reads
from jaxddc._model.gauss_rules import Rule
from jaxddc._model.model import Model
from jaxddc._model.states import CHOICE, State
from jaxddc._solvers.evaluation import Evaluator


class Worth(NamedTuple):
    """Each choice's flow utility, its discounted `future`, and the controls that go with it.

    A fault is NaN, and so spoils a row only if its choice is open.
    """

    flow: Float[Array, " choices"]
    future: Float[Array, " choices"]
    controls: dict[str, Float[Array, " choices"]]


Prospect = Callable[[State], Worth]


@dataclasses.dataclass(frozen=True)
class Prospects:
    """What choices are worth to many rows.

    `by_row` holds the work that no shock affects. `of_row` takes one row's part of that to a
    function of the row's states and shocks.
    """

    by_row: PyTree
    of_row: Callable[[PyTree], Prospect]


def _with_future(model: Model, theta: PyTree) -> Callable[[Array], Prospect]:
    """Returns the prospect for a given value of the future, which no shock affects."""
    return lambda future: lambda state: Worth(calls.utility(model, theta, state), future, {})


def choices_shape_the_future(model: Model, theta: PyTree) -> bool:
    """Returns false for a static model, where what lies ahead is the same whatever is chosen."""
    if model.controls or CHOICE in discount_reads(model, theta):
        return True

    def moves(chosen: dict[str, Array]) -> list[Rule]:
        laws = calls.transition(model, theta, calls.example_state(model), chosen["choice"])
        return [law.quadrature(2) for law in laws.values()]

    return bool(programs.keys_read(moves, {"choice": jnp.zeros((), int)}))


def future_matters(model: Model, theta: PyTree) -> bool:
    """Returns whether choices depend on the future, so that the model must be solved."""
    is_myopic = isinstance(model.discount, numbers.Real) and model.discount == 0
    # A discount that varies may favour a choice, or be invalid, which only a solve can tell.
    if model.controls or discount_reads(model, theta):
        return True
    return not is_myopic and choices_shape_the_future(model, theta)


def without_future(model: Model, theta: PyTree) -> Prospects:
    """Returns the prospects in a model whose future does not matter, and which needs no solve."""
    future = jnp.full(len(model.choices), jnp.where(constant_discount(model, theta)[1], jnp.nan, 0))
    return Prospects(None, lambda _: _with_future(model, theta)(future))


def stand_in(model: Model, theta: PyTree) -> Prospect:
    """Returns a prospect that depends on the shocks as the true one may, for questions of form."""
    if not model.controls:
        return _with_future(model, theta)(jnp.zeros(len(model.choices)))

    def prospect(state: State) -> Worth:
        curved = jnp.full(len(model.choices), sum(jnp.sin(x * 1.0).sum() for x in state.values()))
        return Worth(curved, curved, dict.fromkeys(model.controls, curved))

    return prospect


def prospects(evaluator: Evaluator, states: State) -> Prospects:
    """Returns the prospects of agents at these states, under a solution."""
    outlook = evaluator.period.outlook(evaluator.future, states)

    def worth(own: PyTree, state: State) -> Worth:
        options = outlook.options(own, state)
        marks = jnp.where((options.status == 0) & options.is_defined, 0, jnp.nan)
        return Worth(options.flow, options.future + marks, options.controls)

    return Prospects(outlook.by_agent, lambda own: functools.partial(worth, own))
