"""A logarithm that a CPU takes of several numbers at once.

In float64, XLA calls the C library for one number at a time, and the rest of that kernel then runs
so too. It is the largest cost of a logit.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxddc._jax.lengths import is_below

_MANTISSA_BITS = 52
_BITS_OF_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
# The next term of the series is below a hundredth of the last digit.
_TERMS = 10
# Fewer numbers than this take too little time to repay a longer kernel.
_MANY = 64


def log_of_normal(x: Array) -> Array:
    """`jnp.log` to rounding, for NaN, infinity and positive numbers that are not subnormal."""
    return _log.bind(x)


def _by_series(x: Array) -> Array:
    """With x = 2**power (1 + f) and s = f / (2 + f), the log of 1 + f is 2 atanh(s)."""
    if x.dtype != np.float64 or is_below(x.size, _MANY):
        return jnp.log(x)
    bits = jax.lax.bitcast_convert_type(x, np.int64)
    power = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    f = jax.lax.bitcast_convert_type(bits - (power << _MANTISSA_BITS), np.float64) - 1
    s = f / (2 + f)
    square, tail = s * s, jnp.zeros_like(s)
    for k in range(_TERMS, 0, -1):
        tail = (tail + 2 / (2 * k + 1)) * square
    # As 2 s = f - s f, the leading term is exact.
    whole = power.astype(np.int32).astype(x.dtype) * math.log(2)
    return jnp.where(x < np.inf, whole + (f - s * (f - tail)), x)


_log = Primitive("log_of_normal")
_log.def_impl(jnp.log)
_log.def_abstract_eval(lambda x: x)
mlir.register_lowering(_log, mlir.lower_fun(jnp.log, multiple_results=False))
mlir.register_lowering(_log, mlir.lower_fun(_by_series, multiple_results=False), platform="cpu")
ad.defjvp(_log, lambda change, x: change / x)
batching.defvectorized(_log)
