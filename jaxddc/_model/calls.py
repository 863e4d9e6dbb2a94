"""Calls a model's functions at one state, and checks what they return.

The solvers and estimators reach the user's functions through here. A result that depends on a read
beyond the end of a table is "marked", and becomes NaN. Most calls are `shielded`, so that a NaN in
a closed choice does not reach the derivatives of the open ones.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxddc._errors import ModelError, accepts, suggestion
from jaxddc._jax.nan_safe import shielded
from jaxddc._jax.stray_indices import (
    Label,
    Marks,
    plain_label,
)
from jaxddc._model.composite import as_law
from jaxddc._model.conditioning import covariates_in, parameters_in
from jaxddc._model.control import Bound
from jaxddc._model.distributions import Distribution
from jaxddc._model.empirical import matched_to
from jaxddc._model.model import Model, continuous_states, domains
from jaxddc._model.states import PERIOD, State, first_value
from jaxddc._model.taste import Logit, Maximum, NestedLogit, NumberByState, nest_indices
from jaxddc._model.types import Types, named_leaves, type_count
from jaxddc._model.user_functions import (
    call_unmarked,
    call_user,
    filled_where_marked,
    marks_of,
    numbers_from,
)

Names = tuple[str, ...]
Factors = dict[Names, Distribution]


def _arguments(theta: PyTree, state: State, *choice: Array) -> tuple[Any, ...]:
    return {**covariates_in(theta), **state}, *choice, parameters_in(theta)


def call_at(
    what: str,
    function: Callable[..., Any],
    theta: PyTree,
    state: State,
    *choice: Array,
    marked: Marks | None = None,
) -> Any:
    """Calls a function of `(state, theta)` or `(state, choice, theta)`, covariates included."""
    return call_user(what, function, *_arguments(theta, state, *choice), marked=marked)


def example_state(model: Model) -> dict[str, Array]:
    """Returns a valid state, at which a function can be traced to learn its shapes."""
    return {name: first_value(domain) for name, domain in domains(model).items()}


def example_origin(model: Model) -> dict[str, Array]:
    """Returns an example of what the transition is given: a state with the controls."""
    return example_state(model) | {name: jnp.ones(()) for name in model.controls}


def per_choice(model: Model, what: str, result: Any, dtype: type) -> Array:
    """Returns a function's result as a vector with one entry for each choice, or refuses it."""
    try:
        array = jnp.asarray(result, dtype)
    except (TypeError, ValueError) as error:
        raise ModelError(f"`{what}` must return one number for each choice.") from error
    count = len(model.choices)
    if array.shape != (count,) and not (count == 1 and array.ndim == 0):
        raise ModelError(
            f"`{what}` returned shape {array.shape}, but it needs length {count}: one entry for "
            f"each of the choices {model.choices}."
        )
    return array.reshape(count)


def marks_by_choice(
    model: Model, what: str, args: Sequence[Any], given: Marks, label: Label
) -> Int[Array, " choices"] | None:
    """Returns which choices' entries of `utility` or `available` depend on a stray read."""
    if (function := getattr(model, what)) is None:
        return None

    def as_array(*own: Any) -> Array:
        return per_choice(model, what, call_unmarked(what, function, *own), float)

    return marks_of(what, as_array, args, given, label).get((0, 0))


def _without_shocks(model: Model, theta: PyTree, state: State) -> dict[str, Array]:
    known = {**covariates_in(theta), **state}
    return {name: known[name] for name in (*model.covariates, *domains(model)) if name in known}


def marks_of_shocks(model: Model, theta: PyTree, state: State, label: Label = plain_label) -> Marks:
    """Returns, by name, the marks of the shocks in `state` whose laws depend on a stray read.

    They are marked, and not made NaN, since such a shock is a fault only where it is used, and it
    may have to stay an integer.
    """
    if model.shocks is None:
        return {}
    keys: list[Names] = []

    def laws(*args: Any) -> Factors:
        keys.extend(factors := as_factors("shocks", call_unmarked("shocks", model.shocks, *args)))  # type: ignore[arg-type]
        return factors

    found: Marks = {}
    args = _without_shocks(model, theta, state), parameters_in(theta)
    for (number, _), marks in marks_of("shocks", laws, args, {}, label).items():
        for name in set(keys[number]) & set(state):
            shape = jnp.shape(state[name])
            own = marks if marks.shape == shape else jnp.broadcast_to(marks.max(), shape)
            found[name] = jnp.maximum(found.get(name, 0), own)
    return found


def utility(model: Model, theta: PyTree, state: State) -> Float[Array, " choices"]:
    """Returns u(state, d) for each choice d. `state` holds any shocks and controls.

    It is NaN for a choice whose utility or availability depends on a read beyond a table.
    """

    def evaluate() -> Array:
        marked, own = marks_of_shocks(model, theta, state), _without_shocks(model, theta, state)
        result = call_at("utility", model.utility, theta, state, marked=marked)
        values = per_choice(model, "utility", result, float)
        unsure = marks_by_choice(model, "available", (own,), {}, plain_label)
        return values if unsure is None else filled_where_marked(values, {(0, 0): unsure})

    return shielded(evaluate)


def available(model: Model, theta: PyTree, state: State) -> Bool[Array, " choices"]:
    """Returns which choices `available` leaves open at a state."""
    if model.available is None:
        return jnp.ones(len(model.choices), bool)
    # NaN counts as true, so that a choice which a stray read decides has its utility looked at.
    result = call_user("available", model.available, {**covariates_in(theta), **state})
    return per_choice(model, "available", result, bool)


def as_scalar(what: str, result: Any) -> Float[Array, ""]:
    """Returns a result as one float, or refuses it."""
    array = jnp.asarray(result, float)
    if array.size != 1:
        raise ModelError(f"`{what}` must be one number, not an array of shape {array.shape}.")
    return array.reshape(())


def scalar(what: str, function: Callable[..., Any], *args: Any) -> Float[Array, ""]:
    """Returns the one number that a user's function gives."""
    return shielded(lambda: as_scalar(what, call_user(what, function, *args)))


def terminal(model: Model, theta: PyTree, state: State) -> Float[Array, ""]:
    """Returns the value of a state after the last period, which is zero by default."""
    if model.terminal is None:
        return jnp.zeros(())
    function, args = model.terminal, _arguments(theta, state)
    # Among finitely many states, one with no value is a fault only if an open choice leads there.
    fill = jnp.nan if continuous_states(model) or model.controls else -jnp.inf

    def evaluate() -> Array:
        result = call_unmarked("terminal", function, *args)
        marks = marks_of("terminal", function, args, {}, plain_label)
        return as_scalar("terminal", filled_where_marked(result, marks, fill))

    return shielded(evaluate)


def control_bounds(
    model: Model, name: str, theta: PyTree, state: State, choice: Array
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Returns a control's lower and upper bounds under a choice.

    `state` holds the shocks, and the controls that come before this one.
    """

    def at(bound: Bound) -> Array:
        if not callable(bound):
            return jnp.asarray(bound, float)
        try:
            return as_scalar("Control", call_at("Control", bound, theta, state, choice))
        except ModelError as error:
            cause = error.__cause__
            if isinstance(cause, KeyError) and set(cause.args) & set(model.controls):
                raise ModelError(
                    f"A bound of {name!r} reads the control {cause.args[0]!r}, but it sees only "
                    "those that `controls` lists before it."
                ) from None
            raise

    return at(model.controls[name].low), at(model.controls[name].high)


def _number(what: str, number: NumberByState, theta: PyTree, state: State, *choice: Array) -> Any:
    """Evaluates a setting that is a number, or a function of theta and perhaps of more."""
    if not callable(number):
        return number
    if not reads_state(number):
        return shielded(lambda: jnp.asarray(call_user(what, number, parameters_in(theta)), float))
    choice = () if accepts(number, 2) else choice
    return shielded(lambda: jnp.asarray(call_at(what, number, theta, state, *choice), float))


def reads_state(number: NumberByState) -> bool:
    """Returns whether a setting is a function that is given the state."""
    return callable(number) and not accepts(number, 1)


def _dissimilarities(taste: Logit | NestedLogit) -> Sequence[NumberByState]:
    given = getattr(taste, "dissimilarity", ())
    return given if isinstance(given, Sequence) else [given]


def taste_reads_state(model: Model) -> bool:
    """Returns whether the scale or a nest parameter of the taste shocks varies by state."""
    taste = model.taste
    return taste is not None and any(map(reads_state, [taste.scale, *_dissimilarities(taste)]))


def numbers_of(model: Model) -> list[tuple[str, Callable[..., Any]]]:
    """Returns the functions that give the discount and the taste shocks, with their names."""
    named: list[tuple[str, NumberByState]] = [("discount", model.discount)]
    if (taste := model.taste) is not None:
        named += [("scale", taste.scale), *(("dissimilarity", x) for x in _dissimilarities(taste))]
    return [(what, each) for what, each in named if callable(each)]


def discount(model: Model, theta: PyTree, state: State, choice: Array) -> Float[Array, ""]:
    """Returns the discount factor between this period and the next. `state` holds any controls."""
    return as_scalar("discount", _number("discount", model.discount, theta, state, choice))


def maximum(model: Model, theta: PyTree, smoothing: float, state: State) -> Maximum:
    """Returns the expected maximum over choices that the model's taste shocks give at a state.

    Without taste shocks it is the hard max or, if `smoothing` is above 0, a logit of that scale.
    """
    taste = model.taste
    if taste is None:
        return Maximum(jnp.asarray(smoothing, float) if smoothing else None, fixed_scale=True)
    scale = as_scalar("scale", _number("scale", taste.scale, theta, state))
    if isinstance(taste, Logit):
        return Maximum(scale, fixed_scale=isinstance(taste.scale, int | float))
    given = _dissimilarities(taste)
    stated = jnp.asarray(
        [_number("dissimilarity", each, theta, state) for each in given], float
    ).ravel()
    if len(stated) not in (1, len(taste.nests)):
        raise ModelError(f"NestedLogit has {len(taste.nests)} nests but {len(stated)} parameters.")
    nests = nest_indices(taste, tuple(model.choices))
    alone = jnp.ones(len(nests) - len(taste.nests))
    stated = jnp.broadcast_to(stated, (len(taste.nests),))
    return Maximum(scale, jnp.concatenate([stated, alone]), nests)


def as_factors(what: str, result: Any) -> Factors:
    """Returns a user's mapping of names to laws, with every key a tuple and every value a law."""
    if not isinstance(result, Mapping):
        raise ModelError(
            f"`{what}` must give a dict of name -> distribution, not a {type(result).__name__}."
        )
    keys = [key if isinstance(key, tuple) else (key,) for key in result]
    names = [name for key in keys for name in key]
    for name in names:
        if names.count(name) > 1:
            raise ModelError(f"`{what}` gives more than one law for {name!r}.")
    return {
        key: matched_to(key, as_law(law)) for key, law in zip(keys, result.values(), strict=True)
    }


def transition(model: Model, theta: PyTree, state: State, choice: Array) -> Factors:
    """Returns the law of the next state as independent factors, in the order of the states.

        p(s' | s, d) = product over factors k of p_k(s'_k | s, d)

    With a horizon, the first factor moves the period on by 1.
    """
    factors = as_factors(
        "transition", call_at("transition", model.transition, theta, state, choice)
    )
    order = list(model.states)
    names = [name for key in factors for name in key]
    for name in names:
        if name in model.covariates:
            raise ModelError(f"`transition` moves {name!r}, but a covariate stays: leave it out.")
        if name in model.controls:
            raise ModelError(f"`transition` moves {name!r}, but a control is chosen: leave it out.")
        if name not in order:
            raise ModelError(
                f"`transition` moves the unknown state {name!r}; {suggestion(name, order)}"
            )
    if missing := [name for name in order if name not in names]:
        raise ModelError(
            f"`transition` gives no law for the state {missing[0]!r}. A state that stays as it "
            f"is needs the entry {missing[0]!r}: state[{missing[0]!r}]."
        )
    ordered = dict(sorted(factors.items(), key=lambda item: order.index(item[0][0])))
    return ordered if model.horizon is None else {(PERIOD,): as_law(state[PERIOD] + 1), **ordered}


def shocks(model: Model, theta: PyTree, state: State) -> Factors:
    """Returns the law of the shocks at a state, as independent factors."""
    if model.shocks is None:
        return {}
    factors = as_factors("shocks", call_unmarked("shocks", model.shocks, *_arguments(theta, state)))
    if not factors:
        raise ModelError("`shocks` gives no shock: leave it out.")
    for name in (name for key in factors for name in key):
        if name in (*state, *model.covariates, *model.measurements, *model.controls):
            kind = "measurement" if name in model.measurements else "state or covariate"
            kind = "control" if name in model.controls else kind
            raise ModelError(f"The shock {name!r} has the name of a {kind}: rename it.")
    return factors


def measurement(
    model: Model, name: str, theta: PyTree, state: State, choice: Array
) -> Distribution:
    """Returns the law of a measurement, given a choice and a `state` that holds the shocks."""
    function, marked = model.measurements[name].law, marks_of_shocks(model, theta, state)
    law = as_law(call_at("measurement", function, theta, state, choice, marked=marked))
    if shape := jax.eval_shape(lambda: law.from_uniform(jnp.full(law.uniform_shape, 0.5))).shape:
        raise ModelError(
            f"The measurement {name!r} must be one number, but its law has the shape {shape}. "
            "Pick the entry of the choice, or make a measurement of each."
        )
    return law


def type_shares(types: Types, theta: PyTree, row: State) -> Float[Array, " types"]:
    """Returns the types' probabilities for an individual with this first row.

    They are NaN unless they are not negative and sum to 1.
    """
    if isinstance(function := types.shares, str):
        shares = jnp.asarray(named_leaves(theta)[function], float)
    else:
        shares = shielded(lambda: numbers_from("shares", function, dict(row), theta))
    if shares.shape != (count := type_count(types, theta),):
        raise ModelError(
            f"`shares` returned shape {shares.shape}, but there are {count} types: it must give "
            "a probability for each."
        )
    valid = (shares >= 0).all() & (jnp.abs(shares.sum() - 1) < 1e-5)
    return shares / jnp.where(valid, shares.sum(), jnp.nan)


def by_name(names: Names, values: Array, leading: int, scalar: bool) -> dict[str, Array]:
    """Returns draws of a joint law split by name. The first `leading` axes run over the draws.

    With `scalar`, each name must get one number.
    """
    event = values.shape[leading:]
    if len(names) == 1 and not (scalar and event):
        return {names[0]: values}
    if event != (len(names),):
        raise ModelError(
            f"The law of {names} gives values of shape {event}, but it needs one number for each "
            "name. Several states that move together take a tuple of names as their key."
        )
    return {name: values[..., index] for index, name in enumerate(names)}


def joined(names: Names, values: Mapping[str, Array]) -> Array:
    """Returns values by name as one draw of their joint law. It is the inverse of `by_name`."""
    return values[names[0]] if len(names) == 1 else jnp.stack([values[n] for n in names], axis=-1)


def worst(*codes: Array) -> Array:
    """Returns the status to report, which is the largest of several codes that broadcast."""
    return functools.reduce(jnp.maximum, codes, jnp.int32(0)).astype(jnp.int32)
