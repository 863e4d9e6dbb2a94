"""Equal calls of an example give one model, and so share its compiled code."""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import ParamSpec

import jaxddc as ddc

P = ParamSpec("P")


def shared(example: Callable[P, ddc.Model]) -> Callable[P, ddc.Model]:
    """Makes equal calls of an example return one model, while it is in use or is the latest."""
    in_use: weakref.WeakValueDictionary[Hashable, ddc.Model] = weakref.WeakValueDictionary()
    latest: list[ddc.Model] = []

    @functools.wraps(example)
    def build(*args: P.args, **kwargs: P.kwargs) -> ddc.Model:
        key = args, tuple(kwargs.items())
        model = in_use.get(key) or in_use.setdefault(key, example(*args, **kwargs))
        latest[:] = [model]
        return model

    return build
