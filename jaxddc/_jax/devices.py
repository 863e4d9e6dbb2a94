"""The device that the work will run on, and what suits it.

A CPU runs a long chain of small steps well, if they stay in its cache. A GPU takes some
microseconds to launch any step, and longer to tell the host whether a loop goes on, so it wants
few and wide steps. Every choice of algorithm or of size that depends on this reads it from here.
"""

import contextlib
import math
from collections.abc import Iterable
from typing import Any

import jax

# The numbers in a chunk's largest array: on a CPU a few megabytes, which stay in its cache.
_CACHED_NUMBERS = 2**19
# On a GPU, each such number is allowed so many bytes of the card, for all the chunk's arrays.
_BYTES_A_NUMBER = 256
# For a device that does not report its memory.
_USUAL_MEMORY = 16 * 2**30
_CPU_MEMORY_LIMIT = 8.0


def _chosen() -> Any:
    """Returns what `jax.default_device` names: a device, a platform or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def is_wide() -> bool:
    """Returns whether the work goes to a GPU or another accelerator."""
    chosen = _chosen() or jax.default_backend()
    return getattr(chosen, "platform", chosen) != "cpu"


def default_devices() -> list[Any]:
    """Returns the device of `jax.default_device`, or else all those of the default platform."""
    chosen = _chosen()
    return jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def first_local(devices: list[Any]) -> Any:
    """Returns the first of the devices that this process owns under `jax.distributed`."""
    here = jax.process_index()
    return next(device for device in devices if getattr(device, "process_index", here) == here)


def _card() -> dict[str, int]:
    return {"bytes_limit": _USUAL_MEMORY} | (first_local(default_devices()).memory_stats() or {})


def bytes_left_on_card() -> float:
    """Returns what JAX may still take of a GPU. On a CPU, only the host's memory sets a limit."""
    if not is_wide():
        return math.inf
    card = _card()
    return card["bytes_limit"] - card.get("bytes_in_use", 0)


def usual_memory_limit() -> float:
    """Returns the GiB that one solve may need, unless its method says otherwise."""
    return _card()["bytes_limit"] / 2**31 if is_wide() else _CPU_MEMORY_LIMIT


def chunk_numbers() -> int:
    """Returns the size of the largest array that the work on one chunk of rows may make."""
    return _card()["bytes_limit"] // _BYTES_A_NUMBER if is_wide() else _CACHED_NUMBERS


def is_committed(leaf: Any) -> bool:
    """Returns whether it is an array that the user has put on certain devices."""
    return not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "committed", False) is True


def for_arguments(leaves: Iterable[Any]) -> list[Any]:
    """Returns the devices that the arrays are committed to, or else the mesh's, or the default."""
    for leaf in filter(is_committed, leaves):
        mesh = getattr(leaf.sharding, "mesh", None)
        return list(leaf.devices() if mesh is None else mesh.devices.flat)
    mesh = jax.sharding.get_mesh()
    return default_devices() if mesh.empty else list(mesh.devices.flat)


def following(leaves: Iterable[Any]) -> contextlib.AbstractContextManager:
    """Returns a context whose default platform is that of any committed arrays.

    JAX runs a program where those are, so the algorithms must be chosen for that platform.
    """
    for leaf in filter(is_committed, leaves):
        device = next(iter(leaf.sharding.addressable_devices))
        if (device.platform != "cpu") != is_wide():
            return jax.default_device(device)
        break
    return contextlib.nullcontext()


def once(x: jax.Array) -> jax.Array:
    """Returns the same array, which a CPU's compiled program then works out only once.

    This is for speed. XLA would repeat that work in each kernel that reads the array, as several
    do with each period's values in backward induction.
    """
    return x if is_wide() else jax.lax.optimization_barrier(x)
