"""Naming the index by which a model's function reads beyond a table, once something has failed.

Such a read shows up in a solve only as a fault at some state. The functions here call the model
again at that state, one function at a time, with marks that trace each result back to the reads
behind it.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxddc._approximation.ladder.ladder import resolve
from jaxddc._approximation.methods import Method, Scheme
from jaxddc._approximation.nodes import next_states, shock_nodes
from jaxddc._errors import accepts
from jaxddc._jax.stray_indices import Label, describe_stray_index
from jaxddc._jax.trees import with_jax_arrays
from jaxddc._model import calls
from jaxddc._model.conditioning import covariates_in, parameters_in, situated
from jaxddc._model.model import Model, domains, seen_with
from jaxddc._model.shock_columns import shock_shapes
from jaxddc._model.states import PERIOD, Discrete, State
from jaxddc._model.user_functions import marks_of

# The values of each control that are tried, from one bound to the other.
_TRIALS = 9

# The name of one of the model's functions, and a way to get the marks on its result.
_Search = tuple[str, Callable[[Label], PyTree]]


def _trial_rows(model: Model, theta: PyTree, scheme: Scheme, state: State, choice: Array) -> State:
    """Returns rows that pair the state with each shock node and some values of the controls."""
    rows = {name: x[None] for name, x in state.items()}

    def repeated(count: int) -> dict[str, Array]:
        return {name: jnp.repeat(x, count, axis=0) for name, x in rows.items()}

    if model.shocks is not None:
        nodes = shock_nodes(model, theta, scheme.shocks, state)
        rows = repeated(len(nodes.weights)) | nodes.values
    for name in model.controls:
        bounds = functools.partial(calls.control_bounds, model, name, theta, choice=choice)
        rows = repeated(_TRIALS) | {name: jnp.linspace(*jax.vmap(bounds)(rows), _TRIALS).T.ravel()}
    return rows


def _searches(
    model: Model, theta: PyTree, scheme: Scheme, state: State, number: int
) -> Iterator[_Search]:
    """Yields each function that bears on the choice of this `number`, in the order to try them."""
    choice, covariates, parameters = jnp.asarray(number), covariates_in(theta), parameters_in(theta)
    own = covariates | dict(state)

    def search(what: str, function: Any, *args: Any) -> _Search:
        return what, lambda label: marks_of(what, function, args, {}, label)

    def over_rows(marks_at: Callable[[State, Label], PyTree]) -> Callable[[Label], PyTree]:
        def marks(label: Label) -> PyTree:
            rows = _trial_rows(model, theta, scheme, state, choice)
            return jax.vmap(lambda row: marks_at(covariates | dict(row), label))(rows)

        return marks

    def of_choice(what: str, function: Any, of_shocks: bool = False) -> _Search:
        def marks_at(row: State, label: Label) -> PyTree:
            given = calls.marks_of_shocks(model, theta, row, label) if of_shocks else {}
            if what != "utility":
                return marks_of(what, function, (row, choice, parameters), given, label)
            marks = calls.marks_by_choice(model, what, (row, parameters), given, label)
            return None if marks is None else marks[number]

        return "shocks" if of_shocks else what, over_rows(marks_at)

    def of_number(what: str, function: Any) -> _Search:
        if not calls.reads_state(function):
            return search(what, function, parameters)
        rest = (parameters,) if accepts(function, 2) else (choice, parameters)
        return what, over_rows(lambda row, label: marks_of(what, function, (row, *rest), {}, label))

    def unsure(label: Label) -> PyTree:
        marks = calls.marks_by_choice(model, "available", (own,), {}, label)
        return None if marks is None else marks[number]

    def at_the_end(label: Label) -> PyTree:
        keys = list(calls.transition(model, theta, state, choice))
        nodes = next_states(model, theta, scheme.states, state, choice, keys)[0]
        marks = jax.vmap(
            lambda end: search("terminal", model.terminal, covariates | end, parameters)[1](label)
        )(nodes.values)
        return jax.tree.map(lambda x: x.reshape(-1) * (nodes.weights > 0), marks)

    if model.horizon is not None and state[PERIOD] == model.horizon:
        yield search("terminal", model.terminal, own, parameters)
        return
    yield from (of_number(*each) for each in calls.numbers_of(model))
    yield "available", unsure
    if not calls.available(model, theta, state)[number]:
        return
    bounds = [x for control in model.controls.values() for x in (control.low, control.high)]
    yield from (of_choice("Control", bound) for bound in bounds if callable(bound))
    seen = [x.law for name, x in model.measurements.items() if seen_with(model, name)[number]]
    for of_shocks in (False, True)[: 1 + (model.shocks is not None)]:
        yield of_choice("utility", model.utility, of_shocks)
        yield from (of_choice("measurement", law, of_shocks) for law in seen)
    is_last = model.horizon is not None and state[PERIOD] == model.horizon - 1
    if not is_last or model.terminal is not None:
        yield of_choice("transition", model.transition)
    if is_last and model.terminal is not None and not model.controls:
        yield "terminal", at_the_end


def stray_read(
    model: Model, theta: PyTree, method: Method | None, state: Mapping[str, Any], choice: int | None
) -> str | None:
    """Returns a sentence on a read beyond a table at one state, or None if there is no such read.

    Only reads that bear on the `choice` count or, if that is None, on any choice.
    """
    scheme, theta = resolve(model, theta, method), with_jax_arrays(theta)
    state = {name: jnp.asarray(state[name]) for name in domains(model)}
    for number in range(len(model.choices)) if choice is None else [int(choice)]:
        for what, marks_by in _searches(model, theta, scheme, state, number):
            if sentence := describe_stray_index(what, marks_by):
                return sentence
    return None


def stray_read_of_statistic(
    model: Model, theta: PyTree, statistic: Callable[..., Any]
) -> str | None:
    """Returns such a sentence for a function of `(state, choice)`, at any discrete state."""
    sizes = {name: x.n for name, x in domains(model).items() if isinstance(x, Discrete)}
    *values, choices = jnp.indices((*sizes.values(), len(model.choices))).reshape(
        len(sizes) + 1, -1
    )
    others = calls.example_origin(model) | covariates_in(theta)
    others |= {name: jnp.ones_like(x) for name, x in shock_shapes(model, theta).items()}
    others |= {name: jnp.ones(()) for name in model.measurements}

    def marks(label: Label) -> PyTree:
        return jax.vmap(
            lambda own, choice: marks_of("statistic", statistic, (others | own, choice), {}, label)
        )(dict(zip(sizes, values, strict=True)), choices)

    return describe_stray_index("statistic", marks)


def stray_read_at_row(model: Model, theta: PyTree, row: Mapping[str, Any]) -> str | None:
    """Returns such a sentence for a row of states, covariates and perhaps a choice.

    `theta` holds the parameters of one type.
    """
    if any(name not in row for name in (*domains(model), *model.covariates)):
        return None
    theta = situated(theta, {name: row[name] for name in model.covariates})
    choice = row.get("choice", -1)
    return stray_read(model, theta, None, row, None if choice < 0 else choice)
