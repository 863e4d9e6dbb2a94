"""A call with an unknown, missing or wrong kind of argument is told what was probably meant."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType, NoneType, UnionType
from typing import ParamSpec, TypeVar, get_args

from jaxddc._errors import DataError, ModelError, nearest
from jaxddc._jax.promotion import with_standard_promotion

P = ParamSpec("P")
R = TypeVar("R")


class ArgumentError(ModelError, DataError, TypeError):
    """A call does not fit the signature. It is still the `TypeError` that Python would raise."""


def accepts(function: Callable[..., object], count: int) -> bool:
    """Whether a function takes so many arguments, as far as its signature tells."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def _is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "jaxddc"


def _kinds(annotation: object) -> tuple[type, ...]:
    """The classes that an annotation admits, if all are ours. Others have look-alikes that do."""
    members = get_args(annotation) if isinstance(annotation, UnionType) else (annotation,)
    ours = [x for x in members if inspect.isclass(x) and _is_ours(x)]
    return tuple(members) if ours and {*members} <= {*ours, NoneType} else ()


def _of_wrong_kind(call: inspect.BoundArguments) -> str | None:
    for name, value in call.arguments.items():
        if name in ("theta", "start") and _is_ours(type(value)) and hasattr(value, "theta"):
            return f"needs parameters as `{name}`: pass this {type(value).__name__}'s `.theta`."
        kinds = _kinds(call.signature.parameters[name].annotation)
        if kinds and not isinstance(value, kinds):
            wanted = " or ".join(kind.__name__ for kind in kinds if kind is not NoneType)
            return f"needs a {wanted} as `{name}`, not this {type(value).__name__}."
    return None


def _misfit(
    function: Callable[..., object], args: Sequence[object], kwargs: Mapping[str, object]
) -> str | None:
    signature = inspect.signature(function)
    known = [each for each in signature.parameters if each != "self"]
    try:
        fault = _of_wrong_kind(signature.bind(*args, **kwargs))
    except TypeError as error:
        fault = f"cannot be called so: {error}."
        for unknown in [each for each in kwargs if each not in known][:1]:
            fault = f"has no argument {unknown!r}{nearest(unknown, known)}"
    name = function.__qualname__.removesuffix(".__init__")
    return fault and f"`{name}` {fault} It takes ({', '.join(known)})."


def _explaining(function: Callable[P, R]) -> Callable[P, R]:
    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return function(*args, **kwargs)
        except (TypeError, AttributeError):
            if (misfit := _misfit(function, args, kwargs)) is None:
                raise
        raise ArgumentError(misfit)

    return with_standard_promotion(call)


def _family(kind: type) -> Iterator[type]:
    yield from kind.__mro__
    children: list[type] = kind.__subclasses__()
    for child in children:
        yield from _family(child)


def explain_arguments(*modules: ModuleType) -> None:
    """Covers the functions, constructors and methods that some modules export.

    Since every public call passes here, it is also where standard promotion of dtypes begins.
    """
    classes: set[type] = set()
    for module in modules:
        for name in module.__all__:
            if inspect.isclass(member := getattr(module, name)):
                classes.update(_family(member))
            elif inspect.isfunction(member):
                setattr(module, name, wrapper := _explaining(member))
                wrapper.__module__ = module.__name__  # Where pickle must find it.
    for kind in classes:
        if _is_ours(kind):
            for name, member in list(vars(kind).items()):
                if inspect.isfunction(member) and (name == "__init__" or name[0] != "_"):
                    setattr(kind, name, _explaining(member))
