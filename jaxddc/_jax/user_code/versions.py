"""The user's functions as they are now, in a form that later changes do not reach.

Compiled code is kept for each version of a model or function. So a call sees a global or a table
that was changed since the last call, and a solution keeps answering for the version that it solved.
"""

import copy
import dataclasses
import functools
import pickle
import types
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import jax

from jaxddc._errors import ModelError
from jaxddc._jax.caches import WeakCache
from jaxddc._jax.precision import has_float64
from jaxddc._jax.user_code.closures import Closure
from jaxddc._jax.user_code.origins import home_of, is_library, package_of

T = TypeVar("T")

# Each version holds its own tables and compiled code, and a sweep over a global makes many.
_MOST_VERSIONS = 8
_FUNCTIONS = (types.FunctionType, types.MethodType, functools.partial, type(jax.jit(abs)))


class HoldsFunctions:
    """A frozen dataclass with functions of the user's among its fields, such as a model."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_history"}


class _Copies:
    """One version's copy of a function for each precision, as JAX remembers a table's first."""

    def __init__(self, closure: Closure) -> None:
        self.closure = closure
        self._by_precision: dict[bool, Callable[..., Any] | None] = {}

    def function(self) -> Callable[..., Any] | None:
        """Returns the copy, or None if it reads an object that can be pickled but not loaded."""
        if has_float64() not in self._by_precision or self.closure.needs_stand_ins():
            try:
                self._by_precision[has_float64()] = self.closure.function()
            except Exception:  # Loading runs the code of any library, which may raise anything.
                self._by_precision[has_float64()] = None
        return self._by_precision[has_float64()]


_IN_USE: weakref.WeakValueDictionary[Closure, _Copies] = weakref.WeakValueDictionary()
_LATEST: WeakCache[_Copies] = WeakCache(_MOST_VERSIONS)


def _owners(function: Any) -> list[Any]:
    """Returns the objects that a function's latest versions live as long as.

    A `partial` or a bound method is often made for one call, so what it wraps is taken.
    """
    if isinstance(function, functools.partial):
        return _owners(function.func)
    if isinstance(function, types.MethodType):
        return [function.__self__, function.__func__]
    return [function if isinstance(function, _FUNCTIONS) else type(function)]


def _out_of_date(names: list[str]) -> ModelError:
    return ModelError(
        f"This result was made before a change in {' or '.join(names)}, or in a variable that is "
        "read there, and no copy of the earlier one could be kept. Undo the change or solve "
        "again; to compare both, put the number in theta."
    )


class FunctionVersion:
    """A function with everything that it reads held as it was when this was made."""

    def __init__(self, original: Callable[..., Any]) -> None:
        closure = Closure(original)
        copies = _IN_USE.setdefault(closure, _Copies(closure))
        self.__wrapped__ = original
        self.copies = _LATEST.get(_owners(original), copies, lambda: copies)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        function, changed = self.copies.function(), self.copies.closure.changed_beyond_copy()
        if function is None and not self.is_current():
            changed = [repr(self)]
        if changed:
            raise _out_of_date(changed)
        try:
            return (self.__wrapped__ if function is None else function)(*args, **kwargs)
        finally:
            self.copies.closure.accept_own_writes()

    def is_current(self) -> bool:
        return Closure(self.__wrapped__) == self.copies.closure

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FunctionVersion) and self.copies is other.copies

    def __hash__(self) -> int:
        return id(self.copies)

    def __repr__(self) -> str:
        return repr(self.__wrapped__)

    def __deepcopy__(self, _: Any) -> "FunctionVersion":
        return self

    def __reduce__(self) -> tuple:
        if not self.is_current():
            raise pickle.PicklingError(
                f"{self!r} reads something that has changed since this result was made, and "
                "pickle stores a function by its name alone. Undo the change, or store the numbers."
            )
        return copy.copy, (self.__wrapped__,)


def _methods(holder: Any) -> list[Any]:
    """Returns the methods of a user's class that a model could call, or a user's function."""
    if not isinstance(holder, type):
        return [holder] if isinstance(holder, _FUNCTIONS) and home_of(holder) else []
    return [
        member
        for kind in holder.__mro__
        if not is_library(package_of(kind.__module__))
        for name, member in vars(kind).items()
        if isinstance(member, types.FunctionType | property | staticmethod | classmethod)
        and (not name.startswith("__") or name in ("__call__", "__getitem__"))
        and name not in ("_make", "_replace", "_asdict")
    ]


class CodeInData:
    """The present version of the methods that the objects in theta have, and of their functions.

    Theta keeps its own classes, so a change in what these read is detected but not kept out.
    """

    def __init__(self, holders: Iterable[Any]) -> None:
        self._holders = [holder for holder in holders if _methods(holder)]
        self.closure = self._closure()

    def _closure(self) -> Closure | None:
        return Closure(list(map(_methods, self._holders))) if self._holders else None

    def require_unchanged(self) -> None:
        if self._closure() != self.closure:
            raise _out_of_date([getattr(x, "__name__", repr(x)) for x in self._holders])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CodeInData) and self.closure == other.closure

    def __hash__(self) -> int:
        return hash(self.closure)


class _History:
    """Kept on a `HoldsFunctions`: its versions or, if it is a version, what it is one of."""

    def __init__(self, original: Any = None) -> None:
        self.original = original
        self.versions: dict[Hashable, Any] = {}


def _history(holder: HoldsFunctions) -> _History:
    return vars(holder).setdefault("_history", _History())


def _with_versions(value: Any, found: list[FunctionVersion]) -> Any:
    """Returns a field with versions in the place of its functions, and adds those to `found`."""
    if callable(value):
        if (version := _version_of(value)) is not value:
            found.append(version)
        return version
    if type(value) is dict:
        return {name: _with_versions(each, found) for name, each in value.items()}
    if type(value) is tuple:
        return tuple(_with_versions(each, found) for each in value)
    if not dataclasses.is_dataclass(value):
        return value
    before, changed = len(found), object.__new__(type(value))
    vars(changed).update(_with_versions(vars(value), found))
    return changed if len(found) > before else value


def _version_of(function: Any) -> Any:
    is_users = not isinstance(function, FunctionVersion | type) and home_of(function) is not None
    return FunctionVersion(function) if is_users else function


def _current_holder(holder: HoldsFunctions) -> Any:
    """Returns the present version of a model, which is one object while nothing changes."""
    history, found = _history(holder), list[FunctionVersion]()
    if history.original is not None:
        return holder
    version = _with_versions(holder, found)
    if not found:
        return holder
    vars(version)["_history"] = _History(holder)
    version = history.versions.setdefault(tuple(found), version)
    for oldest in list(history.versions)[:-_MOST_VERSIONS]:
        history.versions.pop(oldest, None)
    return version


def current_leaf(leaf: Any) -> Any:
    """Returns the present version of a model or a function. Anything else is left as it is."""
    if isinstance(leaf, HoldsFunctions):
        return _current_holder(leaf)
    return _version_of(leaf) if isinstance(leaf, _FUNCTIONS) else leaf


def _is_holder(node: Any) -> bool:
    return isinstance(node, HoldsFunctions)


def current(tree: T) -> T:
    """Returns arguments other than theta, with the present version of each model and callable."""
    return jax.tree.map(
        lambda leaf: _version_of(leaf) if callable(leaf) else current_leaf(leaf),
        tree,
        is_leaf=_is_holder,
    )


def versions_in(tree: Any) -> list[Any]:
    """Returns the versions in a result of `current`, which stay equal while nothing changes."""
    leaves = jax.tree.leaves(tree, is_leaf=_is_holder)
    return [leaf for leaf in leaves if isinstance(leaf, HoldsFunctions | FunctionVersion)]


def as_given(tree: T) -> T:
    """Returns the tree with the user's own objects for the versions that are still current."""

    def own(leaf: Any) -> Any:
        if isinstance(leaf, FunctionVersion):
            return leaf.__wrapped__ if leaf.is_current() else leaf
        original = _history(leaf).original if _is_holder(leaf) else None
        return original if original is not None and _current_holder(original) is leaf else leaf

    return jax.tree.map(own, tree, is_leaf=_is_holder)
