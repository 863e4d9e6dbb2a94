"""Storing a fit's parameters and labels so that they open anywhere, whatever else they hold.

A fit's trees may hold a script's functions and classes, or be pandas objects. Those are pickled
apart from the numbers, so that a failure to rebuild them loses nothing else.

Ids and other labels are stored as Python's own values, which every version of pandas can take back.
A label of pandas is stored as a list, which no label can be: its kind and then its parts.
"""

import contextlib
import datetime
import decimal
import enum
import hashlib
import io
import pickle
import pkgutil
import sys
import types
import uuid
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NotRequired, TypedDict

import cloudpickle
import jax
import numpy as np
from jaxtyping import PyTree

from jaxddc._estimation.inference.tables import in_users_order
from jaxddc._estimation.optimisation.parameters import like_start, numeric_leaves
from jaxddc._jax.trees import as_parameters, is_pandas, with_leaves

_KEPT = {bool, int, float, str, bytes, type(None), decimal.Decimal, uuid.UUID}
_KEPT |= {datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64}


def _plain_label(label: Any) -> Any:
    """Returns a label as values that need no library but NumPy to open."""
    if type(label) in _KEPT:
        return label
    if isinstance(label, tuple):
        return tuple(map(_plain_label, label))
    if isinstance(label, datetime.datetime):
        return ["time", label.isoformat(), label.tzinfo and str(label.tzinfo)]
    if is_pandas(label, "Timedelta"):
        return label.to_timedelta64()
    if is_pandas(label, "Period"):
        return ["period", label.ordinal, label.freqstr]
    if is_pandas(label, "Interval"):
        return ["interval", _plain_label(label.left), _plain_label(label.right), label.closed]
    if isinstance(label, np.generic):
        return label.item()
    # Another script would not have the label's class.
    return _plain_label(label.value) if isinstance(label, enum.Enum) else str(label)


def _original_label(label: Any) -> Any:
    """Returns the label that `_plain_label` stored."""
    if isinstance(label, tuple):
        return tuple(map(_original_label, label))
    if not isinstance(label, list):
        return label
    import pandas as pd

    kind, first, second, *rest = label
    if kind == "period":
        return pd.Period(ordinal=first, freq=second)
    if kind == "interval":
        return pd.Interval(_original_label(first), _original_label(second), *rest)
    time: Any = pd.Timestamp(first)
    with contextlib.suppress(KeyError, ValueError):  # A zone that is unknown here keeps its offset.
        return time.tz_convert(second) if second else time
    return time


def store_labels(labels: Iterable[Any]) -> list[Any]:
    return list(map(_plain_label, labels))


def restore_labels(labels: Iterable[Any]) -> list[Any]:
    return list(map(_original_label, labels))


_PUBLIC_MODULES = ("jax.nn", "jax.numpy", "jax.lax", "jax.scipy.special")
_PYTHON = sys.version_info[:2]


class StoredTrees(TypedDict):
    """Trees of one shape. A frame is a pickle of that shape, without the numbers.

    Attributes:
        names: The name of each leaf that holds numbers, by its position.
        numbers: Those leaves, for each tree.
        frame: A frame that holds the code of a script's own functions and classes.
        python: The version whose bytecode `frame` holds, if it holds any.
        named_frame: A frame that holds only their names, as any pickle does.
        digests: What tells each of those functions from another of the same name.
        index: The labels, and the names of their levels, if the trees are pandas Series.
    """

    names: dict[int, str]
    numbers: list[dict[int, np.ndarray]]
    frame: bytes | None
    python: tuple[int, int] | None
    named_frame: NotRequired[bytes | None]
    digests: NotRequired[dict[str, str]]
    index: NotRequired[tuple[list[Any], list[Any]]]


def _digest(function: Any) -> str:
    """Returns a hash of a function's code, which tells it from another of the same name."""
    code = function.__code__
    constants = [x for x in code.co_consts if not isinstance(x, types.CodeType)]
    return hashlib.sha256(repr((code.co_code, code.co_names, constants)).encode()).hexdigest()


def _by_public_name(obj: object) -> Any:
    """Returns how to pickle one of JAX's functions by its public name, or None for other objects.

    That name outlasts the function's wrappers and its private home.
    """
    name = getattr(obj, "__name__", None)
    if callable(obj) and isinstance(name, str) and obj is not np.dtype:
        for module in _PUBLIC_MODULES:
            if module in sys.modules and vars(sys.modules[module]).get(name) is obj:
                return pkgutil.resolve_name, (f"{module}:{name}",)
    return None


class _NamePickler(pickle.Pickler):
    """Pickles a script's functions by name, and records a digest of each."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.digests: dict[str, str] = {}

    def reducer_override(self, obj: object) -> Any:
        if isinstance(obj, types.FunctionType) and obj.__module__ == "__main__":
            self.digests[obj.__qualname__] = _digest(obj)
        return _by_public_name(obj) or NotImplemented


class _CodePickler(cloudpickle.Pickler):
    """Pickles a script's functions with their code, and records whether there were any."""

    has_bytecode = False

    def reducer_override(self, obj: object) -> Any:
        self.has_bytecode |= isinstance(obj, types.CodeType)
        return _by_public_name(obj) or super().reducer_override(obj)


def _dumped(kind: type, tree: PyTree, leaves: dict[int, str]) -> tuple[bytes | None, Any]:
    """Returns the pickle of a tree without its numbers, or None if it fails, and the pickler."""
    pickler = kind(file := io.BytesIO())
    try:
        pickler.dump(_rebuilt(tree, dict.fromkeys(leaves, np.float64(0))))
    except Exception:  # An object may refuse in any way that it likes.
        return None, pickler
    return file.getvalue(), pickler


def _with_arrays(tree: PyTree) -> PyTree:
    """Returns the tree with NumPy's floats for Python's, and a Series as theta would hold it."""
    if is_pandas(tree, "Series"):
        with jax.enable_x64(True):
            return as_parameters(tree)
    floats = {i: np.float64(x) for i, x in enumerate(jax.tree.leaves(tree)) if type(x) is float}
    return _rebuilt(tree, floats)


def store(given: Sequence[PyTree]) -> StoredTrees:
    """Returns the stored form of trees that have one shape."""
    trees = list(map(_with_arrays, given))
    leaves = [(leaf, name) for leaf, (name, _) in numeric_leaves(trees[0]).items()]
    names = dict(in_users_order(leaves, given[0], lambda pair: pair[1]))
    numbers = [
        {leaf: np.asarray(own[leaf])[()] for leaf in names} for own in map(jax.tree.leaves, trees)
    ]
    (frame, of_code), (named, of_names) = (
        _dumped(kind, trees[0], names) for kind in (_CodePickler, _NamePickler)
    )
    stored = StoredTrees(
        names=names,
        numbers=numbers,
        frame=frame,
        python=_PYTHON if of_code.has_bytecode else None,
        named_frame=named,
        digests=of_names.digests,
    )
    if is_pandas(given[0], "Series"):
        index = given[0].index
        stored["index"] = store_labels(index.tolist()), store_labels(index.names)
    return stored


def _rebuilt(frame: PyTree, numbers: dict) -> PyTree:
    """Returns a tree with new leaves, keeping the order of a dict's keys, which JAX would sort."""
    tree = with_leaves(frame, numbers)
    return {name: tree[name] for name in frame} if type(frame) is dict else tree


def _frames(stored: StoredTrees) -> Iterator[PyTree]:
    """Yields the shapes that can be unpickled here, with the best first.

    The running script's own functions and classes come first, unless it has redefined them.
    """
    is_same_python = stored["python"] in (None, _PYTHON)
    if named := stored.get("named_frame"):
        with contextlib.suppress(Exception):
            frame = pickle.loads(named)
            if not is_same_python or all(
                _digest(pkgutil.resolve_name(f"__main__:{name}")) == digest
                for name, digest in stored["digests"].items()
            ):
                yield frame
    if stored["frame"] is not None and is_same_python:
        with contextlib.suppress(Exception):
            yield pickle.loads(stored["frame"])


def _as_series(trees: list[PyTree], labels: list[Any], names: list[Any]) -> list[PyTree]:
    """Returns the trees as Series with the stored index."""
    import pandas as pd

    index = pd.Index(restore_labels(labels), tupleize_cols=len(names) > 1)
    start = pd.Series(0.0, index.set_names(restore_labels(names)))
    return [like_start(start, tree) for tree in trees]


def restore(stored: StoredTrees) -> list[PyTree] | None:
    """Returns the stored trees, or None if their shape cannot be rebuilt here."""
    for frame in _frames(stored):
        with contextlib.suppress(Exception):
            if {leaf: name for leaf, (name, _) in numeric_leaves(frame).items()} == stored["names"]:
                trees = [_rebuilt(frame, numbers) for numbers in stored["numbers"]]
                return _as_series(trees, *stored["index"]) if "index" in stored else trees
    return None


def by_name(stored: StoredTrees) -> tuple[list[PyTree], dict[int, int]]:
    """Returns the numbers alone as flat dicts, and the place there of each former leaf."""
    names = stored["names"]
    places = {leaf: place for place, leaf in enumerate(sorted(names, key=names.__getitem__))}
    return [{names[leaf]: x for leaf, x in own.items()} for own in stored["numbers"]], places
