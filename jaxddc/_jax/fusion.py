"""Steering the kernels that XLA makes for a CPU."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Int

from jaxddc._jax.devices import is_wide
from jaxddc._jax.lengths import is_below

# To repeat the work on fewer numbers than this takes less time than a kernel of its own.
_MANY = 512
_WIDE, _MOST_ROWS, _TOGETHER = 8192, 64, 9

IS_OLDER_XLA = jax.__version_info__ < (0, 11)


def once(x: Array) -> Array:
    """The same floats or int32 indices, worked out once. XLA would do so in each kernel."""
    return _once.bind(x)


def _kept_apart(x: Array) -> Array:
    if is_below(x.size, _MANY):
        return x
    if not IS_OLDER_XLA:
        return jax.lax.optimization_barrier(x)
    if x.dtype == np.int32:
        # Integers are divided one at a time. Shifted so, an index has the bits of a normal float.
        return _kept_apart((x + 2**23).view(np.float32)).view(np.int32) - 2**23
    # It drops barriers too early. But it never repeats a division, nor sees that this one is idle.
    return x / jnp.where(jnp.isnan(x), x, 1)


_once = Primitive("once")
_once.def_impl(lambda x: x)
_once.def_abstract_eval(lambda x: x)
mlir.register_lowering(_once, lambda _, x: [x])
mlir.register_lowering(_once, mlir.lower_fun(_kept_apart, multiple_results=False), platform="cpu")
ad.deflinear2(_once, lambda cotangent, _: [cotangent])
batching.defvectorized(_once)


def largest_by_column(rows: Array, included: Bool[Array, "..."]) -> Array:
    """The maximum of the `included` entries over the first axis, with no derivative."""
    rows, included = jnp.broadcast_arrays(jax.lax.stop_gradient(rows), included)
    # The older one's own takes as long as all the rest of a logit, if the rows are wide.
    slow = IS_OLDER_XLA and not is_wide()
    if not slow or len(rows) > _MOST_ROWS or rows[0].size < _WIDE:
        return jnp.where(included, rows, -jnp.inf).max(axis=0)
    groups = max(2, -(-len(rows) // _TOGETHER))
    size = -(-len(rows) // groups)

    def step(group: Array, top: Array) -> Array:
        # The last group is moved back to fit, and rows that are seen twice do no harm.
        mask, own = (jax.lax.dynamic_slice_in_dim(x, size * group, size) for x in (included, rows))
        return functools.reduce(jnp.maximum, list(jnp.where(mask, own, -jnp.inf)), top)

    return jax.lax.fori_loop(0, groups, step, jnp.full_like(rows[0], -jnp.inf))


def as_one_kernel(loops: Callable[..., Array], *arrays: Array | np.ndarray) -> Array:
    """`loops(*arrays)`, for loops of slices and arithmetic whose steps are too short to launch.

    The newer XLA does this by itself. The older one must be told, if a step touches a kilobyte.
    It aborts on an argument that is not read, so each must be, and none may be seen as a constant.
    """
    hidden = jax.lax.optimization_barrier(tuple(map(jnp.asarray, arrays)))
    if not IS_OLDER_XLA:
        return loops(*hidden)
    return set_xla_metadata(jax.jit(loops)(*hidden), inlineable="false", xla_cpu_small_call="true")


def in_many_kernels(code: Int[Array, ""], numbers: int) -> Int[Array, ""]:
    """The same integer, from a step of a loop that works on so many numbers.

    The newer XLA makes one kernel of any loop that it can, without threads or vectors. With a
    sort in it, it cannot.
    """
    if IS_OLDER_XLA or is_wide() or numbers < _WIDE:
        return code
    return jnp.sort(jnp.stack([code, code + 1]))[0]
