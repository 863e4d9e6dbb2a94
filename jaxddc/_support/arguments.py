"""A call with an unknown, missing or surplus argument is told what was probably meant."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import ParamSpec, TypeVar

from jaxddc._support.errors import DataError, ModelError, nearest

P = ParamSpec("P")
R = TypeVar("R")


class ArgumentError(ModelError, DataError, TypeError):
    """A call does not fit the signature. It is still the `TypeError` that Python would raise."""


def _misfit(
    function: Callable[..., object], args: Sequence[object], kwargs: Mapping[str, object]
) -> str | None:
    signature = inspect.signature(function)
    try:
        signature.bind(*args, **kwargs)
    except TypeError as error:
        name = function.__qualname__.removesuffix(".__init__")
        known = [each for each in signature.parameters if each != "self"]
        unknown = [each for each in kwargs if each not in known]
        fault = f"has no argument {unknown[0]!r}{nearest(unknown[0], known)}" if unknown else None
        fault = fault or f"cannot be called so: {error}."
        return f"`{name}` {fault} It takes ({', '.join(known)})."
    return None


def _explaining(function: Callable[P, R]) -> Callable[P, R]:
    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return function(*args, **kwargs)
        except TypeError:
            if (misfit := _misfit(function, args, kwargs)) is None:
                raise
        raise ArgumentError(misfit)

    return call


def _family(kind: type) -> Iterator[type]:
    yield from kind.__mro__
    children: list[type] = kind.__subclasses__()
    for child in children:
        yield from _family(child)


def explain_arguments(*modules: ModuleType) -> None:
    """Covers the functions, constructors and methods that some modules export."""
    classes: set[type] = set()
    for module in modules:
        for name in module.__all__:
            if inspect.isclass(member := getattr(module, name)):
                classes.update(_family(member))
            elif inspect.isfunction(member):
                setattr(module, name, wrapper := _explaining(member))
                wrapper.__module__ = module.__name__  # Where pickle must find it.
    for kind in classes:
        if kind.__module__.startswith("jaxddc."):
            for name, member in list(vars(kind).items()):
                if inspect.isfunction(member) and (name == "__init__" or name[0] != "_"):
                    setattr(kind, name, _explaining(member))
