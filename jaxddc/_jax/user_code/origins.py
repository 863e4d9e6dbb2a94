"""Telling the user's code from that of libraries, and reading which names a function uses."""

import dis
import functools
import inspect
import itertools
import site
import sys
import sysconfig
import types
import weakref
from typing import Any, NamedTuple

import equinox

_INSTALLED = (
    *site.getsitepackages(),
    site.getusersitepackages(),
    *(sysconfig.get_path(kind) for kind in ("stdlib", "platstdlib")),
)
_NUMERICAL = {"jax", "jaxlib", "jaxddc", "equinox", "optax", "numpy", "scipy", "pandas"}


@functools.cache
def package_of(module: str | None) -> str:
    """Returns a module's package. The examples count as a user's, as they are written like one."""
    name = str(module)
    return "examples" if name.startswith("jaxddc.examples") else name.partition(".")[0]


@functools.cache
def is_library(package: str) -> bool:
    """Returns whether a package is part of Python, or installed."""
    if package in _NUMERICAL or package in sys.builtin_module_names:
        return True
    module = sys.modules.get(package) if package != "__main__" else None
    places = [getattr(module, "__file__", None), *getattr(module, "__path__", ())]
    return any(str(place).startswith(_INSTALLED) for place in places)


def home_of(function: Any) -> str | None:
    """Returns the package that a model's function comes from, which is the user's even if
    installed.
    """
    while isinstance(function := inspect.unwrap(function), functools.partial | equinox.Partial):
        function = function.func
    package = package_of(getattr(function, "__module__", None))
    return None if package in _NUMERICAL or package in sys.stdlib_module_names else package


class NamesInCode(NamedTuple):
    """What a function's code names, with that of the functions defined within it."""

    globals: tuple[str, ...]
    attributes: frozenset[str]
    imports: tuple[str, ...]
    # The variables that it appends to, which record its work and are no input to it.
    logs: frozenset[str]


_NAMES: weakref.WeakKeyDictionary[types.CodeType, NamesInCode] = weakref.WeakKeyDictionary()


def _may_compare_objects(operand: dis.Instruction, step: dis.Instruction) -> bool:
    """Returns True for `policy == BASELINE` or `policy in REFORMS`, but not for `choice == 1`."""
    tests_equality = step.opname == "CONTAINS_OP" or (
        step.opname == "COMPARE_OP" and step.argval in ("==", "!=")
    )
    return tests_equality and operand.opname not in ("LOAD_CONST", "LOAD_SMALL_INT")


def _read_names(code: types.CodeType) -> NamesInCode:
    """Returns the names in a function's bytecode."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    inner = [names_in(each) for each in code.co_consts if isinstance(each, types.CodeType)]

    def named_by(*operations: str) -> set[str]:
        return {step.argval for step in steps if step.opname in operations}

    attributes = named_by("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM")
    if named_by("MATCH_CLASS"):
        attributes.add("getattr")
    if code.co_name != "__eq__" and any(map(_may_compare_objects, steps, steps[1:])):
        attributes.add("__eq__")
    logs = {
        step.argval
        for step, following in itertools.pairwise(steps)
        if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF")
        and following.opname in ("LOAD_ATTR", "LOAD_METHOD")
        and following.argval == "append"
    }
    return NamesInCode(
        tuple(sorted(named_by("LOAD_GLOBAL", "LOAD_NAME").union(*(x.globals for x in inner)))),
        frozenset(attributes.union(*(x.attributes for x in inner))),
        tuple(sorted(named_by("IMPORT_NAME").union(*(x.imports for x in inner)))),
        frozenset(logs.union(*(x.logs for x in inner))),
    )


def names_in(code: types.CodeType) -> NamesInCode:
    return _NAMES.get(code) or _NAMES.setdefault(code, _read_names(code))
