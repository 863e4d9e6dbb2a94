"""Turning a failed solve into an error that names its cause and its place."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxddc._approximation.methods import Method, Sieve
from jaxddc._approximation.nodes import next_states
from jaxddc._bellman.faults import EVERY_STATE
from jaxddc._bellman.payoffs import payoffs
from jaxddc._bellman.problem import Problem
from jaxddc._errors import ModelError, SolveError, Status
from jaxddc._jax.trees import compiled, is_float_array, path_name
from jaxddc._model.calls import example_state
from jaxddc._model.conditioning import parameters_in
from jaxddc._model.model import Model, continuous_states
from jaxddc._model.states import PERIOD, State, describe_point
from jaxddc._numerics.fixed_point.solvers import Hybrid
from jaxddc._solvers.compute import attempt
from jaxddc._solvers.stray_reads import stray_read
from jaxddc._solvers.tables import Tables

_WITHOUT_CHOICE = ("the shocks", "the taste shocks", "the terminal value", "the states' bounds")
_SMOOTH_WHERE_CLOSED = (
    " With target='expected', a choice that is open at some values of the continuous states needs "
    "a transition that goes on smoothly at the others; target='integrated' does not."
)
_WITH_CONTROLS = {
    Status.BAD_UTILITY: (
        " It must be a number, or -inf, at every value strictly between the controls' bounds."
    ),
    Status.BAD_NEXT_STATE: " This holds at every value strictly between the controls' bounds.",
    Status.NO_OPEN_CHOICE: (
        " With controls, the value must be finite all through the continuous states' bounds, "
        "though not on them: narrow those to where some control is feasible."
    ),
}


@compiled
def _faults(
    model: Model, theta: PyTree, method: Method | None
) -> tuple[PyTree, PyTree, Array | None]:
    """Returns the worst fault of each kind, the state that has it, and any constant discount."""
    problem = Problem(model, theta, method)
    if problem.spreads:  # Moves from every point show where a fault is.
        problem = problem.integrated()
    faults = attempt(problem, Hybrid(max_steps=0), None).faults
    points = {what: problem.space.payoff_grid().at(fault.point) for what, fault in faults.items()}
    return faults, points, problem.constant_discount


@compiled
def _likeliest_dead_end(
    model: Model, theta: PyTree, method: Method | None, state: State, choice: Array
) -> tuple[State, Array]:
    """Returns the likeliest next state that has no open choice, and its probability."""
    problem = Problem(model, theta, method)
    nodes, _ = next_states(
        model, theta, problem.scheme.states, state, choice, problem.transition_keys()
    )
    weights = nodes.weights * ~payoffs(problem, nodes.values).alive()
    return {name: nodes.values[name][weights.argmax()] for name in state}, weights.max()


def _dead_end(
    model: Model, theta: PyTree, method: Method | None, state: State, choice: Array
) -> str:
    """Returns the clause of an error message that names such a state, if there is one."""
    reached, weight = _likeliest_dead_end(model, theta, method, state, choice)
    return f", which leads to {describe_point(reached)}" if weight > 0 else ""


def _explanation(
    model: Model, theta: PyTree, method: Method | None, status: Status, cause: str
) -> str:
    """Returns a message with the place of a fault and its cause.

    If a function of the model reads beyond a table there, that is given as the cause instead.
    """
    faults, points, discount = jax.device_get(_faults(model, theta, method))
    for what, fault in faults.items():
        if what != EVERY_STATE and np.max(fault.status) == status:
            at = np.unravel_index(np.argmax(fault.status), np.shape(fault.status))
            point: dict[str, Any] = {PERIOD: at[0]} if at else {}
            point |= {name: points[what][name][at] for name in model.states}
            number = None if what in _WITHOUT_CHOICE else fault.choice[at]
            choice = "" if number is None else f", for the choice {model.choices[number]!r}"
            # Only the terminal value has no period of its own.
            if stray := stray_read(model, theta, method, {PERIOD: model.horizon} | point, number):
                return f"At {describe_point(point)}{choice}: {stray}"
            if status == Status.NO_OPEN_CHOICE and not model.controls:
                choice += _dead_end(model, theta, method, point, fault.choice[at])
            return f"In {what}, at {describe_point(point)}{choice}: {cause}"
    if status in (Status.BAD_DISCOUNT, Status.BAD_TASTE):
        cause = stray_read(model, theta, method, example_state(model), 0) or cause
    named = status == Status.BAD_DISCOUNT and discount is not None
    return f"The discount is {discount}. " * named + cause


def failure(model: Model, theta: PyTree, method: Method | None, tables: Tables) -> Exception:
    """Returns the error that says why one solve failed, and where."""
    status = Status(int(tables.status))
    if status <= Status.DIVERGED:
        return SolveError(
            f"{status.message} The residual was {float(tables.residual):.2e} after "
            f"{int(tables.steps)} steps; strict=False returns the last iterate."
        )
    broken = [
        path_name(path)
        for path, leaf in jax.tree.leaves_with_path(parameters_in(theta))
        if is_float_array(leaf) and np.isnan(leaf).any()
    ]
    note = f" The parameter {broken[0]!r} holds NaN." if broken else ""
    if model.controls:
        note += _WITH_CONTROLS.get(status, "")
    elif status == Status.BAD_NEXT_STATE and isinstance(method, Sieve) and continuous_states(model):
        note += _SMOOTH_WHERE_CLOSED * (method.target == "expected")
    return ModelError(_explanation(model, theta, method, status, status.message + note))
