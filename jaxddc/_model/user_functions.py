"""Calls any function of the user's, explains its usual mistakes, and catches its stray reads.

A stray read is an index beyond the end of a table, for which JAX silently takes the nearest entry.
The numbers in a result that depend on one are "marked", and are then made NaN. A result may be a
number, a law, or a mapping of those.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxddc._errors import DataError, ModelError, accepts, suggestion
from jaxddc._jax.stray_indices import (
    Label,
    Marks,
    describe_stray_index,
    plain_label,
    stray_marks,
)
from jaxddc._jax.trees import with_jax_arrays
from jaxddc._model.composite import Transformed


def _entries(result: Any) -> list[Any]:
    """Returns the entries of a result in the user's order.

    JAX would sort a mapping's keys, which fails where they mix names and tuples.
    """
    return list(result.values()) if isinstance(result, Mapping) else [result]


def _is_transformed(node: Any) -> bool:
    return isinstance(node, Transformed)


def _as_array(leaf: Array | Transformed) -> Array:
    """Returns a leaf as an array. A transformed law gives values, which show what it reads."""
    if not isinstance(leaf, Transformed):
        return leaf
    return jnp.concatenate([jnp.ravel(x).astype(float) for x in leaf.quadrature(1)])


def arrays_in(result: Any) -> dict[tuple[int, int], Array]:
    """Returns the arrays in a result, by the number of the entry and of the leaf within it."""
    return {
        (number, place): _as_array(leaf)
        for number, entry in enumerate(_entries(result))
        for place, leaf in enumerate(jax.tree.leaves(entry, _is_transformed))
        if isinstance(leaf, jax.Array | Transformed)
    }


def _filled(leaf: Any, marks: Array, fill: float) -> Any:
    """Returns a leaf with `fill` added wherever it is marked."""
    if isinstance(leaf, Transformed):
        return Transformed(leaf.base, lambda x: _filled(leaf.fn(x), marks.max(), fill))
    # A sum keeps the form of the function, such as its being linear in a shock.
    return jnp.asarray(leaf, float) + jnp.where(marks > 0, fill, 0)


def filled_where_marked(result: Any, marks: Marks, fill: float = jnp.nan) -> Any:
    """Returns a result with NaN, or an infinity, for each marked number. Integers become floats."""
    if not marks:
        return result
    entries = []
    for number, entry in enumerate(_entries(result)):
        leaves, structure = jax.tree.flatten(entry, _is_transformed)
        for place in (place for own, place in marks if own == number):
            leaves[place] = _filled(leaves[place], marks[number, place], fill)
        entries.append(jax.tree.unflatten(structure, leaves))
    return dict(zip(result, entries, strict=True)) if isinstance(result, Mapping) else entries[0]


_CONCRETE_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


_ARGUMENTS = {
    **dict.fromkeys(["transition", "measurement", "Control"], "(state, choice, theta)"),
    "observation": "(solution, row, theta)",
    **dict.fromkeys(["transitions", "shares", "hidden"], "(row, theta)"),
    **dict.fromkeys(["statistic", "moments"], "(state, choice)"),
    "function": "(theta)",
    "discount": "(theta), (state, theta) or (state, choice, theta)",
    "proposal": "the same arguments as the law that it stands in for",
    **dict.fromkeys(["utility", "shocks", "terminal"], "(state, theta)"),
    **dict.fromkeys(["available", "initial", "probabilities", "functions"], "(state)"),
    **dict.fromkeys(["scale", "dissimilarity"], "(theta) or (state, theta)"),
}


def _parameters(function: Callable[..., Any]) -> str:
    return f"({', '.join(inspect.signature(function).parameters)})"


def call_unmarked(what: str, function: Callable[..., Any], *args: Any) -> Any:
    """Calls a user's function, and explains the mistakes that everyone makes with JAX once."""
    if not callable(function):
        raise ModelError(f"`{what}` must be a function, not {function!r:.60}.")
    try:
        with jax.default_matmul_precision("highest"):
            return function(*args)
    except (ModelError, DataError):
        raise
    except _CONCRETE_ERRORS as error:
        raise ModelError(
            f"`{what}` uses a state, choice or parameter as a plain Python value, as in an `if`, "
            "`and`, `max()`, a `math` or NumPy function, or an index into a list or NumPy array. "
            "Use jnp.where(condition, a, b), &, jnp.maximum, jnp functions and jnp.asarray(table)."
        ) from error
    except TypeError as error:
        if "Indexer must have integer" in str(error):
            raise ModelError(
                f"`{what}` uses a float as an index. Lists and pandas columns in theta become "
                "floats: give a table of indices as a NumPy array of integers, or use .astype(int)."
            ) from error
        if accepts(function, len(args)):
            raise
        raise ModelError(
            f"`{what}` must be a function of {_ARGUMENTS.get(what, f'{len(args)} arguments')}, "
            f"but it takes {_parameters(function)}."
        ) from error
    except KeyError as error:
        known = [key for arg in args if isinstance(arg, Mapping) for key in arg]
        name = error.args[0] if error.args else None
        raise ModelError(
            f"`{what}` asks for {name!r}, but no state or parameter that it is given has that "
            f"name; {suggestion(name, known)}"
        ) from error


def marks_of(
    what: str, function: Callable[..., Any], args: Sequence[Any], given: Marks, label: Label
) -> Marks:
    """Returns where a stray read affects a call's result.

    `given` marks the entries of the state that already depend on one.
    """

    def arrays(marked: dict[str, Array]) -> dict[Any, Array]:
        own = ({**args[0], **marked}, *args[1:]) if marked else args
        return arrays_in(call_unmarked(what, function, *own))

    return stray_marks(arrays, {name: args[0][name] for name in given}, given, label)


def call_user(
    what: str, function: Callable[..., Any], *args: Any, marked: Marks | None = None
) -> Any:
    """Returns a user's function's result, with NaN wherever it depends on a stray read."""
    result = call_unmarked(what, function, *args)
    # A function of a fit's theta alone is differentiated but not compiled, so it need not trace.
    if what == "function":
        return result
    return filled_where_marked(result, marks_of(what, function, args, marked or {}, plain_label))


def stray_read_in(what: str, function: Callable[..., Any], *args: Any) -> str | None:
    """Returns a sentence on a stray read that affects a result, if any, for plain arguments."""
    args = with_jax_arrays(args)
    return describe_stray_index(what, lambda label: marks_of(what, function, args, {}, label))


def numbers_from(what: str, function: Callable[..., Any], *args: Any) -> Float[Array, "..."]:
    """Returns `call_user`'s result as an array of floats, or refuses it."""
    result = call_user(what, function, *args)
    try:
        return jnp.asarray(result, float)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"`{what}` must return a number or an array, not this {type(result).__name__}: join "
            "its numbers with jnp.hstack."
        ) from error
