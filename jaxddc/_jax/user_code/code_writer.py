"""A pickler that writes the user's code and objects by value, and stops at those of libraries.

What cannot or need not be copied goes into a list beside the bytes, which refer to it by its place.
"""

import abc
import argparse
import contextlib
import enum
import functools
import io
import os
import pickle
import sys
import types
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxddc._jax.user_code.origins import is_library, names_in, package_of

_JITTED = type(jax.jit(abs))
# Code that uses one of these may read attributes that it does not name.
REFLECTIVE = {
    *("getattr", "hasattr", "vars", "globals", "eval", "attrgetter"),
    *("__dict__", "asdict", "astuple", "replace"),
}
# Python makes these anew for each class, or calls them when nothing is being computed.
_NOT_COPIED = {
    *("__dict__", "__weakref__", "__slots__", "__slotnames__", "__abstractmethods__"),
    *("__init_subclass__", "__del__", "__repr__", "__str__", "__getstate__", "__setstate__"),
}
# The objects of these packages never change, and some are recognised by their identity.
_UNCHANGING = {"jax", "jaxlib", "optax", "jaxddc"}
# Of Python's own objects, only those that hold data are copied: not a lock, a logger or a file.
_DATA_MODULES = {
    *("builtins", "types", "collections", "functools", "array", "datetime"),
    *("argparse", "optparse", "configparser"),
}
_NAMESPACES = (types.SimpleNamespace, argparse.Namespace)
_CACHED = type(functools.cache(abs))
_KNOWN_BY_IDENTITY = (enum.Enum, types.CodeType, jax.Array, np.random.RandomState)


class _Same:
    """Marks a value that the copy shares with the original."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _kept(place: int) -> Any:
    """Stands in the bytes for a shared value, which the reader looks up."""
    raise NotImplementedError


def _shared_wrapper(wrapper: Any, wrapped: Any) -> Any:
    """Returns the wrapper. What it wraps is in the bytes only so that a change in that shows."""
    return wrapper


def _new_cell() -> types.CellType:
    return types.CellType()


def _new_function(code: types.CodeType, space: dict[str, Any], cells: tuple) -> Any:
    return types.FunctionType(code, space, closure=cells)


def _new_class(original: type, bases: tuple[type, ...]) -> type:
    given = {n: x for n, x in vars(original).items() if n in ("__slots__", "__module__")}
    copy = abc.ABCMeta(original.__name__, bases, given)
    copy.register(original)  # So that `isinstance` accepts the objects in theta.
    return copy


def _new_jit(function: Callable[..., Any], numbers: list[int], names: list[str]) -> Any:
    return jax.jit(function, static_argnums=numbers, static_argnames=names)


def _set_attributes(holder: Any, attributes: Mapping[str, Any]) -> None:
    for name, value in attributes.items():
        setattr(holder, name, value)
        if isinstance(value, functools.cached_property):
            value.__set_name__(holder, name)


def _set_globals(function: Any, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
    function.__globals__.update(state[0])
    _set_attributes(function, state[1])


def _new_instance(kind: type) -> Any:
    return kind() if kind is types.SimpleNamespace else object.__new__(kind)


def _set_state(value: Any, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
    getattr(value, "__dict__", {}).update(state[0])
    for name, content in state[1].items():
        object.__setattr__(value, name, content)


def _contents(cell: types.CellType) -> list[Any]:
    with contextlib.suppress(ValueError):  # The variable has no value yet.
        return [cell.cell_contents]
    return []


def _filled_later(new: Any, arguments: tuple, state: Any, fill: Any = _set_attributes) -> tuple:
    """Returns pickle's recipe for an object that may refer to itself."""
    return new, arguments, state, None, None, fill


class CodeWriter(pickle.Pickler):
    """Pickles the user's code by value, and of their objects the attributes in `attributes`."""

    def __init__(self, home: str | None, attributes: frozenset[str]) -> None:
        self.stream = io.BytesIO()
        super().__init__(self.stream, protocol=5)
        self.home, self.attributes = home, attributes
        self.kept: list[Any] = []
        # The attributes that the code names, and those that were left out.
        self.named: set[str] = set()
        self.omitted: set[str] = set()
        # The classes and modules that cannot be replaced by copies, by their identity.
        self.shared: dict[int, Any] = {}
        self._spaces: dict[int, dict[str, Any]] = {}
        self._cells: dict[int, types.CellType] = {}

    def _is_users(self, module: str | None) -> bool:
        return (package := package_of(module)) == self.home or not is_library(package)

    def _is_wrapper(self, value: Any) -> bool:
        """Returns whether it is a library's stand-in for a function, as `np.vectorize` makes."""
        if isinstance(value, _JITTED | jax.custom_jvp | jax.custom_vjp):
            return True
        module = type(value).__module__
        is_foreign = not self._is_users(module) and package_of(module) not in _UNCHANGING
        return is_foreign and callable(value) and not isinstance(value, type)

    def _leads_to_users(self, value: Any, depth: int = 8) -> bool:
        """Returns whether it is a function of the user's, or wraps one as `jax.vmap` does."""
        if isinstance(value, types.FunctionType):
            if self._is_users(value.__globals__.get("__name__")):
                return True
            inner = [x for cell in value.__closure__ or () for x in _contents(cell)]
            inner.append(getattr(value, "__wrapped__", None))
        elif isinstance(value, functools.partial | types.MethodType):
            inner = [value.func if isinstance(value, functools.partial) else value.__func__]
        elif self._is_wrapper(value):
            inner = [getattr(value, name, None) for name in ("__wrapped__", "pyfunc")]
        else:
            inner = list(value) if type(value) is tuple else []
        return depth > 0 and any(self._leads_to_users(each, depth - 1) for each in inner)

    def _is_plain(self, kind: type) -> bool:
        """Returns whether a class is the user's alone, so that no library would miss a copy."""
        return (
            type(kind) in (type, abc.ABCMeta)
            and all(x in (object, abc.ABC) or self._is_users(x.__module__) for x in kind.__mro__)
            and self._is_users(kind.__module__)
            and not jax.tree_util.is_tree_node(kind)
        )

    def _same(self, value: Any) -> tuple:
        self.kept.append(value)
        return _kept, (len(self.kept) - 1,)

    def _is_in_use(self, name: str) -> bool:
        if name in self.attributes or not self.attributes.isdisjoint(REFLECTIVE):
            return True
        self.omitted.add(name)
        return False

    def _in_use(self, space: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the attributes that some code reads. Others, such as a log, may change freely."""
        return {n: x for n, x in space.items() if not n.startswith("__") and self._is_in_use(n)}

    def _cell(self, cell: types.CellType, copied: bool) -> types.CellType:
        if copied or not (contents := _contents(cell)):
            return cell
        return self._cells.setdefault(id(cell), types.CellType(_Same(contents[0])))

    def _function(self, function: types.FunctionType) -> tuple:
        """Returns the recipe for a function, with the globals and the cells that it reads."""
        code, space = function.__code__, function.__globals__
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        names, read = names_in(code), {}
        if self._is_users(space.get("__name__")):
            # The `__eq__` of a dataclass names every field, so it counts only if code compares.
            if code.co_name != "__eq__" or self._is_in_use("__eq__"):
                self.named |= names.attributes | (REFLECTIVE & set(names.globals))
            wanted = ["__name__", "__package__", "__file__", *names.globals]
            if {"globals", "eval"} & set(names.globals):
                wanted += [name for name in space if not name.startswith("_")]
            read = {
                n: _Same(space[n]) if n in names.logs else space[n] for n in wanted if n in space
            }
            imported = [sys.modules.get(name) for name in names.imports if self._is_users(name)]
            self.shared |= {id(module): module for module in imported if module}
            if {"environ", "getenv"} & {*names.attributes, *names.globals}:
                self.shared[id(os.environ)] = os.environ
            own_space: Any = self._spaces.setdefault(id(space), {})
            own_cells = [self._cell(x, name not in names.logs) for name, x in cells.items()]
        else:
            own_space = _Same(space)
            own_cells = [
                self._cell(x, self._leads_to_users(tuple(_contents(x)))) for x in cells.values()
            ]
        parts = ("__defaults__", "__kwdefaults__", "__name__", "__qualname__")
        attributes = {name: getattr(function, name) for name in parts} | vars(function)
        arguments = code, own_space, tuple(own_cells)
        return _filled_later(_new_function, arguments, (read, attributes), _set_globals)

    def _class(self, kind: type) -> tuple:
        """Returns the recipe for a class, which is shared unless it is the user's alone."""
        if not self._is_plain(kind):
            self.shared |= {id(x): x for x in kind.__mro__ if self._is_users(x.__module__)}
            return self._same(kind)
        members = {
            name: member
            for name, member in vars(kind).items()
            if name not in (*_NOT_COPIED, "_abc_impl")
            and not isinstance(member, types.MemberDescriptorType)
        }
        special = {
            name: member if callable(member) else _Same(member)
            for name, member in members.items()
            if name.startswith("__")
        }
        state = special | self._in_use(members)
        return _filled_later(_new_class, (_Same(kind), kind.__bases__), state)

    def _instance(self, value: Any) -> Any:
        """Returns the recipe for an object. Of the user's own, only what is read is copied."""
        kind = type(value)
        if kind in _NAMESPACES or self._is_plain(kind):
            slots = [
                name
                for base in kind.__mro__
                for name, member in vars(base).items()
                if isinstance(member, types.MemberDescriptorType) and hasattr(value, name)
            ]
            state = (
                self._in_use(getattr(value, "__dict__", {})),
                self._in_use({name: getattr(value, name) for name in slots}),
            )
            return _filled_later(_new_instance, (kind,), state, _set_state)
        try:
            recipe = value.__reduce_ex__(5)
        except Exception:  # A lock or an open file, say, which has no contents to compare.
            return self._same(value)
        return self._same(value) if isinstance(recipe, str) else recipe

    def _is_known_by_identity(self, value: Any) -> bool:
        """Returns whether it is a library's object that is shared rather than copied."""
        module = type(value).__module__
        if module.startswith("jaxddc._model") or isinstance(value, functools.partial):
            return False
        if isinstance(value, _KNOWN_BY_IDENTITY) or type(value) is object:
            return True
        package = package_of(module)
        return not self._is_users(module) and (
            package in _UNCHANGING
            or (package in sys.stdlib_module_names and package not in _DATA_MODULES)
            or (callable(value) and hasattr(value, "__name__"))
        )

    def reducer_override(self, value: Any) -> Any:
        """Returns pickle's recipe for any value that is not plain data."""
        if value is _kept:
            return NotImplemented
        if isinstance(value, _Same):
            return self._same(value.value)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, types.CellType):
            state = dict(zip(["cell_contents"], _contents(value), strict=False))
            return _filled_later(_new_cell, (), state)
        if isinstance(value, types.ModuleType):
            if not self._is_users(value.__name__):
                return self._same(value)
            return _filled_later(types.ModuleType, (value.__name__,), self._in_use(vars(value)))
        if isinstance(value, types.MethodType):
            return types.MethodType, (value.__func__, value.__self__)
        if isinstance(value, property):
            return property, (value.fget, value.fset)
        if isinstance(value, staticmethod | classmethod):
            return type(value), (value.__func__,)
        if isinstance(value, functools.cached_property):
            return type(value), (value.func,)
        if isinstance(value, types.MappingProxyType):
            return type(value), (dict(value),)
        if isinstance(value, types.BuiltinMethodType):
            is_of_data = isinstance(value.__self__, np.ndarray | dict | list)
            return (getattr, (value.__self__, value.__name__)) if is_of_data else self._same(value)
        if self._leads_to_users(value):
            if isinstance(value, types.FunctionType):
                return self._function(value)
            if isinstance(value, jax.custom_jvp | jax.custom_vjp):
                return _filled_later(_new_instance, (type(value),), (vars(value), {}), _set_state)
            if isinstance(value, _JITTED):
                jit: Any = value.__getstate__()
                return _new_jit, (jit["fun"], jit["static_argnums"], jit["static_argnames"])
            if isinstance(value, _CACHED):  # Its results may be random draws, so it stays shared.
                return _shared_wrapper, (_Same(value), value.__wrapped__)
        elif (type(value).__module__, type(value).__name__) == ("jaxddc", "Fit"):
            # Its estimates are a dict that the user may edit, and the rest never changes.
            editable = _Same(vars(value)), {"theta": value.theta}
            return _filled_later(_new_instance, (type(value),), editable, _set_state)
        elif self._is_known_by_identity(value):
            return self._same(value)
        return self._instance(value)
