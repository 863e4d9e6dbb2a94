"""Remembering results without keeping alive the objects that they were made for."""

import contextlib
import functools
import threading
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

from jaxddc._jax.precision import has_float64

T = TypeVar("T")

# A sweep over a setting, with one model, must not fill the process with compiled code.
_MOST_VARIANTS = 64


class _Unhashable:
    """Lets a value that has no hash serve in a key, where it is compared for equality."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Unhashable) and (self.value,) == (other.value,)


def identity_and_value(value: Any) -> tuple[tuple[Any, ...], Any]:
    """Returns the parts of a value that equal only themselves, and a key for the rest of it."""
    kind = type(value)
    if kind is types.MethodType:
        # Each access to a method makes a new object.
        return (value.__self__, value.__func__), kind
    if kind.__eq__ is object.__eq__ and value is not None:
        return (value,), object
    try:
        hash(value)
    except TypeError:
        return (), _Unhashable(value)
    return (), (kind, value)


class WeakCache(Generic[T]):
    """Holds results by their owners, such as a model, and by settings such as the precision.

    A result is dropped when any of its owners is, so it must not refer to one.
    """

    def __init__(self, most: int = _MOST_VARIANTS) -> None:
        self._most = most
        self._groups: dict[tuple[int, ...], tuple[list[Any], dict[Hashable, T]]] = {}
        self._lock = threading.RLock()

    def _variants(self, owners: list[Any]) -> dict[Hashable, T]:
        """Returns these owners' results by their settings."""
        groups, key = self._groups, tuple(map(id, owners))

        def watch(owner: Any) -> Any:
            with contextlib.suppress(TypeError):
                # A callback written in Python would swallow a Ctrl-C that came during it.
                return weakref.ref(owner, functools.partial(groups.pop, key))
            # Held, since its id must not pass to another object.
            return owner

        return (groups.get(key) or groups.setdefault(key, (list(map(watch, owners)), {})))[1]

    def get(self, owners: list[Any], settings: Hashable, make: Callable[[], T]) -> T:
        """Returns the stored result, which `make` provides if there is none."""
        variants, settings = self._variants(owners), (has_float64(), settings)
        if (found := variants.get(settings)) is not None:
            return found
        made = make()
        with self._lock:
            if len(variants) >= self._most:
                del variants[next(iter(variants))]
            return variants.setdefault(settings, made)

    def values(self) -> list[T]:
        with self._lock:
            return [x for _, variants in self._groups.copy().values() for x in variants.values()]

    def discard(self, unwanted: Callable[[T], bool]) -> None:
        with self._lock:
            for _, variants in self._groups.copy().values():
                for settings in [key for key, value in variants.items() if unwanted(value)]:
                    del variants[settings]
