"""Arrays that a user's function closes over, as a sealed call needs them: without a mesh.

A table is copied off the mesh. For a traced value the function gets a stand-in, whose place in the
traced program is then taken by one more operand.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import set_current_trace, take_current_trace

from jaxddc._jax.sharding import meshes


class StandIns:
    """The stand-ins of the function that is being traced when this is made."""

    def __init__(self) -> None:
        with take_current_trace() as trace:
            self._trace = trace
        self.originals: list[Any] = []
        self.made: list[Any] = []

    def of(self, tracer: Any) -> Any:
        """Returns a variable of that trace with the tracer's type but no mesh."""
        for original, made in zip(self.originals, self.made, strict=True):
            if original is tracer:
                return made
        # It may be asked for within a loop or a derivative, and must outlive that.
        with set_current_trace(self._trace):
            made = jax.lax.optimization_barrier(jnp.zeros_like(meshes.without_mesh(tracer)))
        self.originals.append(tracer)
        self.made.append(made)
        return made


_OPEN: ContextVar[StandIns | None] = ContextVar("open", default=None)


@contextlib.contextmanager
def standing_in() -> Iterator[StandIns]:
    token = _OPEN.set(stand_ins := StandIns())
    try:
        yield stand_ins
    finally:
        _OPEN.reset(token)


def needs_stand_in(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer) and meshes.is_on_mesh(value)


def off_mesh(value: Any) -> Any:
    """Returns what a copy of a user's function or object should refer to in this value's place."""
    if not isinstance(value, jax.core.Tracer):
        return meshes.copy_off_mesh(value) if meshes.is_on_mesh(value) else value
    stand_ins = _OPEN.get()
    return stand_ins.of(value) if stand_ins and needs_stand_in(value) else value
