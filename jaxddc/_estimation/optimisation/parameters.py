"""The user's parameters: their names, which are free, their constraints, and the starts."""

import contextlib
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, PyTree

from jaxddc._errors import ModelError, suggestion
from jaxddc._estimation.optimisation.coordinates import (
    AnyArray,
    FreeEntries,
    Layout,
    Simplex,
    Vector,
)
from jaxddc._jax.trees import (
    as_parameters,
    float_dtype,
    is_array,
    is_named_by,
    is_pandas,
    is_traced,
    path_name,
)

Constraint = Literal["positive", "unit", "simplex"] | tuple[float | None, float | None]
ParameterNames = Sequence[str] | str

# "unit" stops just short of 1, so that a discount factor can rest on its bound and still solve.
_NAMED_BOUNDS = {"positive": (0.0, math.inf), "unit": (0.0, 1 - 1e-7), "simplex": (0.0, 1.0)}
_NO_NUMBERS = (
    "The start shows no numbers: use a dict, a NamedTuple, or a dataclass that is registered with "
    "jax.tree_util.register_dataclass."
)


def numeric_leaves(theta: PyTree) -> dict[int, tuple[str, AnyArray]]:
    """Returns the arrays of numbers in theta by position, with names such as `wage.slope`."""
    return {
        leaf: (path_name(path), value)
        for leaf, (path, value) in enumerate(jax.tree.leaves_with_path(theta))
        if is_array(value)
        and (jnp.issubdtype(value.dtype, jnp.floating) or jnp.issubdtype(value.dtype, jnp.integer))
    }


def entry_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """Returns the names of an array's entries: `rc`, `p[0]`, `table[0, 1]`."""
    return [name + (str(list(index)) if index else "") for index in np.ndindex(shape)]


def listed(names: ParameterNames | None, what: str) -> list[str]:
    """Returns one name or several as a list. `what` is the argument's name, for an error."""
    if not isinstance(names, Iterable | None):
        raise ModelError(f"`{what}` takes a parameter's name or a list of names, not {names!r}.")
    return [names] if isinstance(names, str) else [str(n) for n in (() if names is None else names)]


def matching(labels: Sequence[str], names: ParameterNames, what: str) -> np.ndarray:
    """Returns which labels some names cover. A name that covers none is refused."""
    covered = np.zeros(len(labels), bool)
    for name in listed(names, what):
        found = np.array([is_named_by(label, name) for label in labels], bool)
        if not found.any():
            known = dict.fromkeys(label.partition("[")[0] for label in labels)
            raise ModelError(
                f"`{what}` names {name!r}, which is no parameter here; {suggestion(name, known)}"
            )
        covered |= found
    return covered


def _bounds(name: str, constraint: object) -> tuple[float, float]:
    """Returns the lower and upper bound that a constraint means."""
    if isinstance(constraint, str):
        if constraint in _NAMED_BOUNDS:
            return _NAMED_BOUNDS[constraint]
        raise ModelError(
            f"The constraint on {name!r} is {constraint!r}. Use (low, high) or one of the "
            + suggestion(constraint, _NAMED_BOUNDS)
        )
    with contextlib.suppress(TypeError, ValueError):
        low, high = cast(tuple, constraint)
        pair = -math.inf if low is None else float(low), math.inf if high is None else float(high)
        if pair[0] < pair[1]:
            return pair
    raise ModelError(
        f"The constraint on {name!r} is {constraint!r}. Use 'positive', 'unit', 'simplex', or "
        "(low, high) with low < high and None for no bound."
    )


def _integer_tables(start: PyTree) -> list[str]:
    """Returns the names of the arrays of integers within a start, pandas columns among them."""
    tables = []
    for path, leaf in jax.tree.leaves_with_path(start):
        name, columns = path_name(path), {}
        if is_pandas(leaf, "DataFrame"):
            columns = {f"{name}.{column}": leaf[column] for column in leaf.columns}
        elif (is_pandas(leaf, "Series") and not all(isinstance(x, str) for x in leaf.index)) or (
            is_array(leaf) and leaf.ndim and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        ):
            columns = {name: leaf}
        # A start that is one array has nothing else to estimate.
        tables += [label for label, x in columns.items() if path and x.dtype.kind in "iu"]
    return tables


def _block(
    leaf: int,
    start: AnyArray,
    names: Sequence[str],
    free: Bool[np.ndarray, " entries"],
    bounds: np.ndarray,
    simplex: Bool[np.ndarray, " entries"],
) -> FreeEntries:
    """Returns the block for one leaf, given which entries are free and their constraints."""
    if simplex.any():
        if not (start.shape and simplex.all()):
            raise ModelError(
                f"'simplex' needs a whole vector, and {names[int(simplex.argmax())]!r} is not "
                "one. To hold some of its entries, name them in `fixed`."
            )
        rows = free.reshape(-1, start.shape[-1])
        # An entry whose fellows are all fixed has no freedom either.
        rows = rows & (rows.sum(axis=1, keepdims=True) > 1)
        free = rows.ravel()
    entries = np.flatnonzero(free).tolist()
    labels, pairs = tuple(names[i] for i in entries), tuple(map(tuple, bounds[entries].tolist()))
    if not simplex.any():
        return FreeEntries(leaf, start.shape, tuple(entries), labels, pairs)
    xp = jnp if is_traced(start) else np
    budget = xp.maximum(1 - xp.where(rows, 0, xp.asarray(start).reshape(rows.shape)).sum(axis=1), 0)
    return Simplex(leaf, start.shape, tuple(entries), labels, pairs, budget.astype(float_dtype()))


def _require_start_values(fixed: Mapping[str, ArrayLike], start: Mapping[str, AnyArray]) -> None:
    """Refuses a dict for `fixed` whose values differ from the start, since only names are read."""
    for name, value in fixed.items():
        if value is False or not (value is True or np.array_equal(start.get(name, value), value)):
            raise ModelError(
                f"`fixed` is a list of names, so {value!r} for {name!r} would be ignored. Put the "
                "value to hold in `start`."
            )


def lay_out(
    start: PyTree,
    fixed: ParameterNames,
    constraints: Mapping[str, Constraint | str] | None,
    wanted: ParameterNames = (),
) -> tuple[Layout, PyTree]:
    """Returns the layout of the free parameters, and the start as arrays.

    An array of integers is a table and is held, unless it is constrained or `wanted`.
    """
    if not isinstance(constraints, Mapping | None):
        raise ModelError(f"`constraints` maps names to constraints; it cannot be {constraints!r}.")
    theta, held, constraints = as_parameters(start), listed(fixed, "fixed"), constraints or {}
    arrays, named = numeric_leaves(theta), [*held, *map(str, constraints), *wanted]
    if isinstance(fixed, Mapping):
        _require_start_values(fixed, dict(arrays.values()))
    tables = [
        table
        for table in _integer_tables(start)
        if any(name == table for name, _ in arrays.values())
        and not any(is_named_by(table, n) or is_named_by(n, table) for n in named)
    ]
    held, by_leaf = held + tables, {}
    for leaf, (name, value) in arrays.items():
        # A fixed table may be huge, so its entries get names only if one of them is asked for.
        whole = any(is_named_by(name, each) for each in held) and not any(
            each.startswith(name + "[") for each in named
        )
        by_leaf[leaf] = [name] if whole else entry_labels(name, value.shape)
    labels = [label for each in by_leaf.values() for label in each]
    free = ~matching(labels, held, "fixed")
    bounds, simplex = np.tile([-math.inf, math.inf], (len(labels), 1)), np.zeros(len(labels), bool)
    for name, constraint in constraints.items():
        covered = matching(labels, name, "constraints")
        bounds[covered] = _bounds(name, constraint)
        simplex[covered] = isinstance(constraint, str) and constraint == "simplex"

    blocks, first = [], 0
    for leaf, names in by_leaf.items():
        own, first = slice(first, first + len(names)), first + len(names)
        if free[own].any():
            blocks.append(
                _block(leaf, arrays[leaf][1], names, free[own], bounds[own], simplex[own])
            )
    layout = Layout(tuple(block for block in blocks if block.entries), tuple(tables))
    if not layout.blocks:
        causes = about_tables(layout) if arrays else [_NO_NUMBERS]
        raise ModelError(
            " ".join(["No parameter is free.", *causes])
            + " To evaluate the likelihood, use log_likelihood."
        )
    return layout, theta


def about_tables(layout: Layout) -> list[str]:
    """Returns a remark that names the integer arrays which were held, if there are any."""
    names = ", ".join(layout.tables)
    return [f"Held fixed, as integer arrays are: {names}. To estimate one, give floats."] * bool(
        names
    )


def all_starts(layout: Layout, theta: PyTree, others: Sequence[PyTree]) -> list[Vector]:
    """Returns the coordinates of each start. A further start that is a dict may omit entries."""
    if isinstance(others, Mapping) or not isinstance(others, Iterable):
        raise ModelError("`starts` is a list of further starts: write starts=[{...}].")
    starts = [theta]
    for other in map(as_parameters, others):
        if isinstance(theta, dict) and isinstance(other, dict):
            for name in other.keys() - theta.keys():
                raise ModelError(
                    "Each of `starts` must have the entries of `start`, and no others, but one "
                    f"has {name!r}; {suggestion(name, theta)}"
                )
            other = {**theta, **other}
        if len({jax.tree.structure(other), jax.tree.structure(theta)}) > 1:
            raise ModelError("Each of `starts` must have the entries of `start`, and no others.")
        starts.append(other)
    return [layout.coordinates(each) for each in starts]


def like_start(start: PyTree, tree: PyTree) -> PyTree:
    """Returns a tree like theta in NumPy, in the kind of container and order that the user gave."""
    tree = jax.tree.map(
        lambda x: (
            np.asarray(x)[()]
            if is_array(x) and not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
            else x
        ),
        tree,
    )
    if is_pandas(start, "Series"):
        values = [tree[name] for name in start.index] if isinstance(tree, dict) else tree
        return type(start)(values, index=start.index)
    return {name: tree[name] for name in start} if type(start) is dict else tree
