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
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jaxtyping import Array, Int

from jaxddc._jax import programs

Label = Callable[[Array, int], Any]
"""From stray indices and their table's length to the marks that they get."""

_JAX = f"{Path(jax.__file__).parent}{os.sep}"
_OURS = f"{Path(__file__).parents[2]}{os.sep}_"
_TAKES = ("_take", "take_along_axis")


def plain_label(index: Array, length: int) -> int:
    return 1


def _origin(equation: JaxprEqn) -> tuple[set[str], types.CodeType | None]:
    """The functions of JAX that made an equation, and the code that called them, if the user's."""
    traceback = equation.source_info.traceback
    frames: list[types.CodeType] = traceback.raw_frames()[0] if traceback else []
    within = list(itertools.takewhile(lambda code: code.co_filename.startswith(_JAX), frames))
    callers = [x for x in frames[len(within) :][:1] if not x.co_filename.startswith(_OURS)]
    return {code.co_name for code in within}, next(iter(callers), None)


def _is_default_take(gather: JaxprEqn, caller: types.CodeType) -> bool:
    """`mode="fill"` traces as the default does, so only the caller's code tells them apart."""
    if gather.params["mode"] != jax.lax.GatherScatterMode.FILL_OR_DROP:
        return False
    dtype, fill = gather.outvars[0].aval.dtype, gather.params["fill_value"]  # type: ignore[attr-defined]
    default = (
        np.iinfo(dtype).min or np.iinfo(dtype).max if dtype.kind in "iu" else dtype.kind == "b"
    )
    is_default = np.isnan(fill) if dtype.kind == "f" else fill == default
    return bool(is_default) and "fill" not in caller.co_consts


def _read_by(equation: JaxprEqn) -> JaxprEqn | None:
    """The read that the user asks for by this equation, unless they say how to treat its ends."""
    name = equation.primitive.name
    is_take = name == "jit" and equation.params["name"] in _TAKES
    if not (is_take or name in ("gather", "dynamic_slice")):
        return None
    within, caller = _origin(equation)
    # `table.at[index].get(...)` is the way to give a mode.
    if caller is None or "get" in within:
        return None
    if not is_take:
        return None if within.intersection(_TAKES) else equation
    gathers = [e for e in equation.params["jaxpr"].eqns if e.primitive.name == "gather"]
    return next((each for each in gathers if _is_default_take(each, caller)), None)


def unguarded_reads(equations: Iterable[JaxprEqn]) -> set[int]:
    """The identities of such reads, at any depth."""
    found = set()
    for equation in equations:
        if read := _read_by(equation):
            found.add(id(read))
        for inner in jaxprs_in_params(equation.params):
            found |= unguarded_reads(inner.eqns)
    return found


def _marks_on_axis(start: Array, size: int, length: int, label: Label) -> Int[Array, "..."]:
    """JAX has added the length to a negative index already."""
    start = jnp.asarray(start).astype(int)
    index = jnp.where(start < 0, start - length, start + size - 1)
    stray = (start < 0) | (start > length - size)
    return jnp.where(stray, label(index, length), 0).astype(jnp.int32)


def marks_of_indices(read: JaxprEqn, indices: list[Array], label: Label) -> list[Array]:
    """For each index operand of a `gather` or a `dynamic_slice`, in that operand's shape."""
    sizes, lengths = read.params["slice_sizes"], programs.shape_of(read.invars[0])
    if read.primitive.name == "dynamic_slice":
        axes = zip(indices, sizes, lengths, strict=True)
        return [_marks_on_axis(*each, label) for each in axes]
    marks = [
        _marks_on_axis(jnp.asarray(indices[0])[..., place], sizes[axis], lengths[axis], label)
        for place, axis in enumerate(read.params["dimension_numbers"].start_index_map)
    ]
    return [jnp.stack(marks, axis=-1)]
