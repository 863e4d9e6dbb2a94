"""Recovering the numbers of fits in formats 1 to 4, which pickled theta as it was.

Such a pickle may name a function, class or library that is not here. A `Standin` then takes its
place and keeps what the pickle would have built it from.
"""

import collections
import contextlib
import dataclasses
import io
import itertools
import pickle
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxddc._errors import DataError
from jaxddc._estimation.inference import storage
from jaxddc._estimation.optimisation.parameters import like_start, numeric_leaves
from jaxddc._jax.trees import is_pandas

_PANDAS_SCALARS = ("Timestamp", "Timedelta", "Period", "Interval")


class Standin:
    """An object that was not rebuilt. Its class has the name of what would have built it."""

    arguments: tuple[Any, ...]
    state: Any

    def __new__(cls, *arguments: Any, **_: Any) -> "Standin":
        standin = super().__new__(cls)
        standin.arguments, standin.state = arguments, None
        return standin

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __repr__(self) -> str:
        return f"{type(self).__name__}{self.arguments or self.state}"


class _TolerantUnpickler(pickle.Unpickler):
    """Puts a `Standin` in place of whatever cannot be imported.

    pandas' containers are never rebuilt, since their insides differ between its versions.
    """

    def find_class(self, module: str, name: str) -> Any:
        is_scalar = module.startswith("pandas._libs.tslibs") or name in _PANDAS_SCALARS
        if is_scalar or module.partition(".")[0] not in ("pandas", "pyarrow"):
            with contextlib.suppress(ImportError, AttributeError):
                return super().find_class(module, name)
        return type(name, (Standin,), {})


def _parts(node: Any) -> Iterator[Any]:
    """Yields a node and everything within it."""
    yield node
    if isinstance(node, Standin):
        yield from _parts((node.arguments, node.state))
    elif isinstance(node, list | tuple | dict):
        for part in node.values() if isinstance(node, dict) else node:
            yield from _parts(part)


def _holds_standins(tree: PyTree) -> bool:
    kinds = (leaf if isinstance(leaf, type) else type(leaf) for leaf in jax.tree.leaves(tree))
    return any(issubclass(kind, Standin) for kind in kinds)


def unpickled(contents: bytes) -> Any:
    """Returns what a pickle holds, using stand-ins only if it cannot be opened without.

    A fit rids itself of its stand-ins as it is built, so any that remain belong to other objects.
    """
    with contextlib.suppress(Exception):
        return pickle.loads(contents)
    try:
        found = _TolerantUnpickler(io.BytesIO(contents)).load()
    except (pickle.UnpicklingError, EOFError) as error:
        raise DataError(f"The file is not a whole pickle: {error}.") from error
    if _holds_standins(found):
        raise DataError("The file holds objects other than fits, which cannot be rebuilt here.")
    return found


def _arrow_text(array: Standin) -> list[str]:
    """Returns the labels in a pickled Arrow array.

    Arrow keeps all the text in one buffer, and where each label starts in another.
    """
    kind, length, _, first, (_, starts, text), *_ = array.arguments[0]
    width = np.int64 if kind.arguments == ("large_string",) else np.int32
    ends = np.frombuffer(starts.arguments[0], width)[first : first + length + 1]
    return [bytes(text.arguments[0][a:b]).decode() for a, b in itertools.pairwise(ends)]


def _as_series(series: Standin) -> Any:
    """Returns a pickled Series, rebuilt from its values and any labels that can be found."""
    import pandas as pd

    axes, (values, *_), *_ = series.state["_mgr"].state
    is_flat = axes[0].arguments[0].__name__ != "MultiIndex"
    for part in _parts(axes) if is_flat else ():
        if type(part).__name__ == "_restore_array":
            return pd.Series(values, _arrow_text(part))
        if isinstance(part, np.ndarray) and part.shape == values.shape:
            return pd.Series(values, part)
    return pd.Series(values)


def _opened(node: Any) -> PyTree:
    """Returns an object as containers that JAX can see into, with its attributes in order."""
    if isinstance(node, Standin) and type(node).__name__ == "Series":
        return _as_series(node)
    if isinstance(node, Standin):
        # Classes with slots store a pair of dicts.
        states = node.state if isinstance(node.state, tuple) else (node.state,)
        fields = [pair for state in states if isinstance(state, dict) for pair in state.items()]
        return jax.tree.map(
            _opened, collections.OrderedDict(fields) or node.state or node.arguments
        )
    if dataclasses.is_dataclass(node) and not isinstance(node, type):  # JAX does not know it.
        fields = [(field.name, getattr(node, field.name)) for field in dataclasses.fields(node)]
        return jax.tree.map(_opened, collections.OrderedDict(fields))
    return node


def _free_leaves(state: dict[str, Any]) -> dict[int, str]:
    """Returns the names of the leaves with free entries, by position, from their labels."""
    names, first = {}, 0
    for leaf, entries in state["_places"]:
        label, first = state["_labels"][first], first + len(entries)
        names[leaf] = label.rpartition("[")[0] if label.endswith("]") else label
    return names


def is_intact(state: dict[str, Any]) -> bool:
    """Returns whether the unpickled theta has its free parameters where the fit expects them."""
    if _holds_standins(theta := state["theta"]):
        return False
    found = {leaf: name for leaf, (name, _) in numeric_leaves(theta).items()}
    return is_pandas(theta, "Series") or all(
        leaf in found and (found[leaf] == name or found[leaf].startswith(name + "["))
        for leaf, name in _free_leaves(state).items()
    )


def recovered(trees: Sequence[PyTree], state: dict[str, Any]) -> storage.StoredTrees:
    """Returns the trees as the current format stores them, and moves `_places` in `state` to match.

    A NamedTuple is pickled without its fields' names. The free ones are known from their labels,
    and the fixed ones are named by their positions.
    """
    opened = [like_start(tree, jax.tree.map(_opened, tree)) for tree in trees]
    stored = storage.store(opened)
    if "index" in stored:
        return stored
    names, moved = stored["names"], {}
    positions = {name: leaf for leaf, name in names.items()}
    for leaf, name in _free_leaves(state).items():
        moved[leaf] = positions.get(name, leaf)
        names[moved[leaf]] = name
    state["_places"] = tuple((moved[leaf], entries) for leaf, entries in state["_places"])
    try:
        errors = [np.ravel(stored["numbers"][1][i])[list(own)] for i, own in state["_places"]]
        wanted = np.sqrt(np.maximum(np.diag(state["_covariance"]), 0))
        is_placed = not (np.abs(np.concatenate(errors) - wanted) > 1e-3 * wanted).any()
    except LookupError:
        is_placed = False
    if not is_placed:
        raise DataError(
            "This Fit's parameters cannot be found without the classes that held them. Define "
            "those as the script that stored it did, and open it again."
        )
    return storage.StoredTrees(names=names, numbers=stored["numbers"], frame=None, python=None)
