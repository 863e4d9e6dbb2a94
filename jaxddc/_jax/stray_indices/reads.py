"""Which equations read a user's table at an index that may be out of range, and where they do."""

import itertools
import os
import types
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Int

from jaxddc._jax.programs import primitives
from jaxddc._jax.programs.equations import at_any_depth, callee, name_of, shape_of

Label = Callable[[Array, int], Any]
"""From stray indices and their table's length to the marks that they get."""

_JAX = f"{Path(jax.__file__).parent}{os.sep}"
_OURS = f"{Path(__file__).parents[2]}{os.sep}_"


def plain_label(index: Array, length: int) -> int:
    return 1


def _origin(equation: JaxprEqn) -> tuple[set[str], types.CodeType | None]:
    """Returns the functions of JAX that made an equation, and their caller if it is the user's."""
    traceback = equation.source_info.traceback
    frames: list[types.CodeType] = traceback.raw_frames()[0] if traceback else []
    within = list(itertools.takewhile(lambda code: code.co_filename.startswith(_JAX), frames))
    callers = [x for x in frames[len(within) :][:1] if not x.co_filename.startswith(_OURS)]
    return {code.co_name for code in within}, next(iter(callers), None)


def _is_default_take(gather: JaxprEqn, caller: types.CodeType) -> bool:
    """Returns whether a call of `jnp.take` leaves the treatment of the table's ends to JAX.

    `mode="fill"` traces as the default does, so only the caller's code tells them apart.
    """
    if gather.params["mode"] != jax.lax.GatherScatterMode.FILL_OR_DROP:
        return False
    dtype, fill = gather.outvars[0].aval.dtype, gather.params["fill_value"]  # type: ignore[attr-defined]
    default = (
        np.iinfo(dtype).min or np.iinfo(dtype).max if dtype.kind in "iu" else dtype.kind == "b"
    )
    is_default = np.isnan(fill) if dtype.kind == "f" else fill == default
    return bool(is_default) and "fill" not in caller.co_consts


def read_by(equation: JaxprEqn) -> JaxprEqn | None:
    """Returns the read that the user asks for here, unless they say how to treat its ends."""
    name = name_of(equation)
    is_take = name == "jit" and equation.params["name"] in primitives.TAKES
    if not (is_take or name in primitives.INDEXED_READS):
        return None
    within, caller = _origin(equation)
    # `table.at[index].get(...)` is the way to give a mode.
    if caller is None or "get" in within:
        return None
    if not is_take:
        return None if within.intersection(primitives.TAKES) else equation
    gathers = [e for e in callee(equation).equations if name_of(e) == "gather"]
    return next((each for each in gathers if _is_default_take(each, caller)), None)


def has_unguarded_read(equations: Iterable[JaxprEqn]) -> bool:
    """Returns whether there is such a read at any depth."""
    return any(map(read_by, at_any_depth(equations)))


def _marks_on_axis(start: Array, size: int, length: int, label: Label) -> Int[Array, "..."]:
    """Returns the marks of slices along one axis. JAX has added the length to a negative index."""
    start = jnp.asarray(start).astype(int)
    index = jnp.where(start < 0, start - length, start + size - 1)
    stray = (start < 0) | (start > length - size)
    return jnp.where(stray, label(index, length), 0).astype(jnp.int32)


def marks_of_indices(read: JaxprEqn, indices: list[Array], label: Label) -> list[Array]:
    """Returns the marks of each index operand of a `gather` or a `dynamic_slice`, in its shape."""
    sizes, lengths = read.params["slice_sizes"], shape_of(read.invars[0])
    if name_of(read) == "dynamic_slice":
        axes = zip(indices, sizes, lengths, strict=True)
        return [_marks_on_axis(*each, label) for each in axes]
    marks = [
        _marks_on_axis(jnp.asarray(indices[0])[..., place], sizes[axis], lengths[axis], label)
        for place, axis in enumerate(read.params["dimension_numbers"].start_index_map)
    ]
    return [jnp.stack(marks, axis=-1)]
