"""A function with all that it reads, at one moment: globals, closure cells, objects and tables.

These are pickled by value, following the user's code and stopping at that of libraries. Equal
bytes mean that nothing has changed, and loading them gives a copy that no later change reaches.
"""

import io
import os
import pickle
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxddc._jax.precision import has_float64
from jaxddc._jax.sharding.meshes import copy_off_mesh
from jaxddc._jax.sharding.stand_ins import needs_stand_in, off_mesh
from jaxddc._jax.user_code.code_writer import REFLECTIVE, CodeWriter
from jaxddc._jax.user_code.origins import home_of

_WIDER = {np.dtype(np.float32): np.float64, np.dtype(np.int32): np.int64}


def _members(holder: Any) -> dict[str, Any]:
    """Returns the public attributes and the functions of a class or a module."""
    if holder is os.environ:
        return dict(holder)
    return {
        name: member
        for name, member in vars(holder).items()
        if not name.startswith("_") or isinstance(member, types.FunctionType)
    }


def _in_working_precision(value: Any) -> Any:
    """Returns a table in the working precision, as one in float32 must not set that of a fit."""
    if not isinstance(value, jax.Array) or isinstance(value, jax.core.Tracer):
        return value
    if not has_float64() or value.dtype not in _WIDER:
        return value
    return copy_off_mesh(value, _WIDER[value.dtype])


class PickledValue:
    """A value as pickled bytes, and the objects that those refer to by identity."""

    def __init__(self, writer: CodeWriter) -> None:
        self.pickled, self.kept = writer.stream.getvalue(), writer.kept

    def __hash__(self) -> int:
        return hash((len(self.pickled), self.pickled[:4096], *map(id, self.kept)))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, PickledValue)
            and list(map(id, self.kept)) == list(map(id, other.kept))
            and self.pickled == other.pickled
        )

    def loaded(self) -> Any:
        """Returns a new copy of the value."""
        kept = self.kept

        class Reader(pickle.Unpickler):
            def find_class(self, module: str, name: str) -> Any:
                return lambda place: off_mesh(_in_working_precision(kept[place]))

        return Reader(io.BytesIO(self.pickled)).load()


class Closure:
    """What a function reads at this moment. Equal closures compute the same.

    A class that a library knows, such as a `Distribution`, and a module that the function imports
    for itself cannot be replaced by copies. A change in those is only detected.
    """

    def __init__(self, function: Any) -> None:
        self._home, self._attributes = home_of(function), frozenset[str]()
        # Code that is met late may name an attribute that was passed over, so this may go again.
        while True:
            copied = CodeWriter(self._home, self._attributes)
            copied.dump(function)
            self._shared = copied.shared
            watched = self._write_shared()
            named, omitted = copied.named | watched.named, copied.omitted | watched.omitted
            if not omitted or named.isdisjoint(omitted | REFLECTIVE):
                break
            self._attributes |= named
        self._copied, self._watched = PickledValue(copied), PickledValue(watched)

    def _write_shared(self) -> CodeWriter:
        """Pickles the contents of the shared classes and modules, so that a change shows."""
        writer, done = CodeWriter(self._home, self._attributes), 0
        writer.shared |= self._shared
        while done < len(writer.shared):
            writer.dump(_members(list(writer.shared.values())[done]))
            done += 1
        return writer

    def __hash__(self) -> int:
        return hash(self._copied)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Closure)
            and self._copied == other._copied
            and self._watched == other._watched
        )

    def function(self) -> Callable[..., Any]:
        """Returns a new copy of the function, with its tables in the working precision."""
        copy: Callable[..., Any] = self._copied.loaded()
        return copy

    def needs_stand_ins(self) -> bool:
        """Returns whether a copy of the function serves only in the trace that made it."""
        return any(map(needs_stand_in, self._copied.kept))

    def accept_own_writes(self) -> None:
        """Notes what a call wrote to a shared counter or memo, as that is no change of model."""
        if self._shared:
            self._watched = PickledValue(self._write_shared())

    def changed_beyond_copy(self) -> list[str]:
        """Returns the names of the shared classes and modules, if a change has reached them."""
        if not self._shared or PickledValue(self._write_shared()) == self._watched:
            return []
        return [getattr(holder, "__name__", "os.environ") for holder in self._shared.values()]
