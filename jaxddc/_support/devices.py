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
_BYTES_A_NUMBER = 512
# For a device that does not report its memory.
_USUAL_MEMORY = 16 * 2**30


def _chosen() -> Any:
    """What `jax.default_device` names: a device, a platform or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def is_wide() -> bool:
    """Whether the work goes to a GPU or another accelerator."""
    chosen = _chosen() or jax.default_backend()
    return getattr(chosen, "platform", chosen) != "cpu"


def default_devices() -> list[Any]:
    """The device of `jax.default_device`, or else all those of the default platform."""
    chosen = _chosen()
    return jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def card_memory() -> float:
    """The bytes that JAX may take on a GPU. There is no such limit on a CPU."""
    if not is_wide():
        return math.inf
    here = jax.process_index()
    own = next(each for each in default_devices() if getattr(each, "process_index", here) == here)
    return (own.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)


def chunk_numbers() -> int:
    """The size of the largest array that the work on one chunk of rows may make."""
    return int(card_memory() // _BYTES_A_NUMBER) if is_wide() else _CACHED_NUMBERS


def is_committed(leaf: Any) -> bool:
    """Whether it is an array that the user has put on certain devices."""
    return not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "committed", False) is True


def following(leaves: Iterable[Any]) -> contextlib.AbstractContextManager:
    """JAX runs a program where its committed arguments are, so their platform is the default."""
    for leaf in filter(is_committed, leaves):
        device = next(iter(leaf.sharding.addressable_devices))
        if (device.platform != "cpu") != is_wide():
            return jax.default_device(device)
        break
    return contextlib.nullcontext()
