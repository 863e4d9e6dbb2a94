"""Working in float64 for the length of one call, whatever precision the user has chosen."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

P = ParamSpec("P")
T = TypeVar("T")

with jax.core.eval_context():
    _OUTSIDE_TRANSFORMATIONS = get_opaque_trace_state()


def is_plain_call() -> bool:
    """Returns whether the caller is outside every `jit`, `vmap` and `grad`."""
    return get_opaque_trace_state() == _OUTSIDE_TRANSFORMATIONS


def has_float64() -> bool:
    """Returns whether JAX works in 64 bits in this thread."""
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def _on_host(leaf: Any) -> Any:
    return np.array(leaf)[()] if isinstance(leaf, jax.Array) and leaf.dtype.kind in "fi" else leaf


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Makes a plain call work in float64. A transformed call keeps the user's precision.

    The setting is local to the call and its thread. For a user who works in float32, the JAX arrays
    in the resulting pytree become NumPy's, which keep their digits and which JAX accepts in any
    precision. A result that is no pytree must hold NumPy's arrays already.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if has_float64() or not is_plain_call():
            return function(*args, **kwargs)
        with jax.enable_x64(True):
            return jax.tree.map(_on_host, function(*args, **kwargs))

    return call
