"""Compiling a program of small arrays by XLA's older code generator, where that is still offered.

It takes about half as long. Its loops can run several times slower, but on small arrays the time
goes into launching them.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxddc._jax import programs
from jaxddc._jax.fusion import IS_OLDER_XLA
from jaxddc._jax.precision import is_plain_call

_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 2}
_SMALL = 2**12


def _sizes(jaxpr: Jaxpr) -> Iterator[int]:
    for equation in jaxpr.eqns:
        yield from map(programs.size_of, equation.outvars)
        for inner in jaxprs_in_params(equation.params):
            yield from _sizes(inner)


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, for a function of pytrees of arrays."""
    usual = jax.jit(function)
    if not IS_OLDER_XLA:
        return usual
    quick = jax.jit(function, compiler_options=_OPTIONS)
    chosen: dict[tuple, Callable[..., Any]] = {}

    def call(*args: Any) -> Any:
        # Within another program, that one's options hold.
        if not is_plain_call():
            return usual(*args)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(args))
        if shapes not in chosen:
            sizes = _sizes(usual.trace(*args).jaxpr.jaxpr)
            chosen[shapes] = quick if all(size <= _SMALL for size in sizes) else usual
        return chosen[shapes](*args)

    return call
