"""Making XLA work out an array once, where it would repeat that work in each kernel that reads it.

This is for speed on a CPU, where backward induction reads each period's values several times. It is
a primitive around `lax.optimization_barrier`, since a barrier pays only on a large array, and the
size is known only after every `vmap`. Reverse mode passes through it without a barrier.
"""

import jax
from jax.interpreters import ad, mlir
from jaxtyping import Array

from jaxddc._jax.lengths import is_below
from jaxddc._jax.operations.defining import define

# To repeat the work on fewer numbers than this takes less time than a kernel of its own.
_MANY = 512


def once(x: Array) -> Array:
    """Returns the same array, which a compiled program then holds in memory."""
    return _once.bind(x)


def _kept_apart(x: Array) -> Array:
    return x if is_below(x.size, _MANY) else jax.lax.optimization_barrier(x)


_once = define("once", lambda x: x, batch=lambda x, axes: (once(*x), *axes), multiple_results=False)
_once.def_abstract_eval(lambda x: x)
mlir.register_lowering(_once, mlir.lower_fun(_kept_apart, multiple_results=False), platform="cpu")
ad.deflinear2(_once, lambda cotangent, _: [cotangent])
