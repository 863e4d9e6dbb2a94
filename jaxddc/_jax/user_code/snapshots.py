"""The contents of users' objects that are no pytrees, which JAX would know only by identity."""

import enum
import functools
import io
import numbers
import pickle
import types
from typing import Any

import jax
import numpy as np

from jaxddc._errors import ModelError
from jaxddc._jax.sharding.stand_ins import off_mesh

_PLAIN = (str, bytes, int, float, complex, type(None), types.FunctionType, types.MethodType)
_DATA = (numbers.Number, str, np.ndarray, list, tuple, dict)
_LIBRARIES = {"jax", "jaxlib", "jaxddc", "equinox", "optax", "numpy", "scipy", "math"}


class Atom:
    """A static pytree that never changes and equals only itself."""


def _is_from_library(kind: Any) -> bool:
    name = kind.__name__ if isinstance(kind, types.ModuleType) else kind.__module__
    return str(name).partition(".")[0] in _LIBRARIES


def _is_known_by_identity(value: Any) -> bool:
    if isinstance(value, type | types.ModuleType | jax.Array | Atom | enum.Enum):
        return True
    if callable(value) and not isinstance(value, types.MethodType):
        return hasattr(value, "__name__")
    return type(value) is object


def can_change(leaf: Any) -> bool:
    """Returns whether a leaf is an object of the user's or SciPy's, other than a function."""
    return not (
        isinstance(leaf, (Atom, *_PLAIN))
        or (_is_from_library(type(leaf)) and not type(leaf).__module__.startswith("scipy."))
        or _is_known_by_identity(leaf)
    )


def _attributes(holder: Any) -> dict[str, Any]:
    """Returns what a class, with its bases, or a module holds under public names."""
    spaces = [vars(each) for each in reversed(getattr(holder, "__mro__", [holder]))]
    return {n: x for space in spaces for n, x in space.items() if not n.startswith("_")}


def _shared_data(holder: Any) -> dict[str, Any]:
    """Returns the numbers, tables and containers that a user's class or module holds."""
    if not isinstance(holder, type | types.ModuleType) or isinstance(holder, enum.EnumType):
        return {}
    if _is_from_library(holder):
        return {}
    return {n: x for n, x in _attributes(holder).items() if isinstance(x, (*_DATA, jax.Array))}


class Snapshot:
    """An object's contents at one moment. Functions, classes and JAX arrays are not copied."""

    def __init__(self, value: Any) -> None:
        kept: list[Any] = []
        places: dict[int, int] = {}

        class Writer(pickle.Pickler):
            def persistent_id(self, part: Any) -> Any:
                if not _is_known_by_identity(part):
                    return None
                if id(part) in places:
                    return places[id(part)], {}
                places[id(part)] = len(kept)
                kept.append(part)
                return places[id(part)], _shared_data(part)

        stream = io.BytesIO()
        Writer(stream, protocol=4).dump((value, _shared_data(type(value))))
        self.contents, self.kept = stream.getvalue(), kept

    def restored(self) -> Any:
        """Returns a new copy, which holds for itself what the original reads from its class."""
        kept = self.kept

        class Reader(pickle.Unpickler):
            def persistent_load(self, reference: Any) -> Any:
                return off_mesh(kept[reference[0]])

        value, shared = Reader(io.BytesIO(self.contents)).load()
        for name, default in shared.items() if hasattr(value, "__dict__") else ():
            vars(value).setdefault(name, default)
        return value

    def __hash__(self) -> int:
        return hash(self.contents)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Snapshot)
            and self.contents == other.contents
            and list(map(id, self.kept)) == list(map(id, other.kept))
        )


def snapshot_if_possible(leaf: Any) -> Any:
    try:
        return Snapshot(leaf) if can_change(leaf) else leaf
    except (pickle.PicklingError, TypeError, AttributeError):
        return leaf


def private_copy(leaf: Any) -> Any:
    """Returns a leaf of theta that is no number, in a form that later changes do not reach."""
    given = type(leaf).__name__
    if isinstance(leaf, types.MethodType):
        leaf = functools.partial(leaf)
    elif _shared_data(leaf):
        leaf = types.SimpleNamespace(**{name: getattr(leaf, name) for name in _attributes(leaf)})
    try:
        return Snapshot(leaf).restored() if can_change(leaf) else leaf
    except Exception as error:
        if _is_from_library(type(leaf)):  # A factorisation, say, which offers no way to change it.
            return leaf
        raise ModelError(
            f"theta holds a {given} that cannot be copied ({error}), so a change in it would go "
            "unseen. Put its numbers in a dict, a NamedTuple or a dataclass that is registered "
            "with jax.tree_util.register_dataclass."
        ) from error
