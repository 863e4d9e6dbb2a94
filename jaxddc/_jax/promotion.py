"""Working with JAX's standard promotion of dtypes, whichever the user has chosen."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import jax

from jaxddc._jax.precision import is_plain_call

P = ParamSpec("P")
T = TypeVar("T")

_STRICT_LATER: ContextVar[bool] = ContextVar("strict later", default=False)


def is_strict_later() -> bool:
    """Returns whether the present trace will be transformed and lowered under strict promotion."""
    return _STRICT_LATER.get()


@contextlib.contextmanager
def standard_promotion(strict_later: bool = False) -> Iterator[None]:
    """Sets standard promotion within a block, and notes whether the user's will apply later."""
    token = _STRICT_LATER.set(strict_later)
    try:
        with jax.numpy_dtype_promotion("standard"):
            yield
    finally:
        _STRICT_LATER.reset(token)


def with_standard_promotion(function: Callable[P, T]) -> Callable[P, T]:
    """Makes a function use standard promotion. The setting is local to the call and its thread."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if jax.numpy_dtype_promotion.value == "standard":
            return function(*args, **kwargs)
        with standard_promotion(strict_later=not is_plain_call()):
            return function(*args, **kwargs)

    return call
