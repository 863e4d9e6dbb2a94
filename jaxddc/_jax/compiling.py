"""Compiled code that is freed with the models and functions that it was made for.

JAX's own caches keep the structure of every argument and result, and with it any model in them.
So `jit` is shown only arrays.
"""

import gc
import itertools
import time
from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
from jaxtyping import PyTree

from jaxddc._jax import devices
from jaxddc._jax.caches import WeakCache
from jaxddc._jax.promotion import is_strict_later, with_standard_promotion
from jaxddc._jax.sharding.meshes import fit_for_shard_map, is_typed_by_mesh
from jaxddc._jax.sharding.sealing import sealed

# Each kernel takes some memory maps, and Linux ends a process that has too many of them.
_SHARE_OF_MAPS = 0.7
_FEW_PROGRAMS = 16

_BEING_CALLED: ContextVar[Callable[..., PyTree]] = ContextVar("being called")


class _Code:
    """The compiled forms of one function of arrays, which it is lent only during a call."""

    def __init__(self, name: str) -> None:
        structures: dict[int, Any] = {}
        numbers = itertools.count()

        def flat(*arrays: Any) -> dict[int, list[Any]]:
            _make_room()
            function = _BEING_CALLED.get()
            apart = is_strict_later() or is_typed_by_mesh(jax.tree.leaves(arrays))
            results = sealed(function, arrays) if apart else function(arrays)
            leaves, structure = jax.tree.flatten(results)
            number = next(numbers)
            structures[number] = structure
            return {number: leaves}

        flat.__name__ = name
        self._jitted, self._structures = jax.jit(flat), structures
        self.last_used = time.monotonic()

    def __call__(self, function: Callable[..., PyTree], arrays: Sequence[Any]) -> PyTree:
        self.last_used, token = time.monotonic(), _BEING_CALLED.set(function)
        try:
            ((number, leaves),) = self._jitted(*arrays).items()
        finally:
            _BEING_CALLED.reset(token)
        return self._structures[number].unflatten(leaves)


_CODE: WeakCache[_Code] = WeakCache()


def _is_short_of_maps() -> bool:
    """Returns whether the process is near Linux's limit on memory maps."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _SHARE_OF_MAPS * limit
    except (OSError, ValueError):
        return False


def _make_room() -> None:
    """Drops the older half of the compiled code if the process is short of memory maps.

    Results keep their models alive, so a long list of results would otherwise keep all its code.
    """
    times = sorted(code.last_used for code in _CODE.values())
    if len(times) > _FEW_PROGRAMS and _is_short_of_maps():
        _CODE.discard(lambda code: code.last_used < times[len(times) // 2])
        gc.collect()


@with_standard_promotion
def run_compiled(
    name: str,
    function: Callable[[Sequence[Any]], PyTree],
    arrays: Sequence[Any],
    owners: list[Any],
    settings: Hashable,
) -> PyTree:
    """Returns `function(arrays)`, compiled once for equal settings while all the owners live.

    The structure of the result is kept with the code, so it must not hold an owner.
    """
    with devices.following(arrays):
        key = settings, devices.is_wide(), is_strict_later()
        code = _CODE.get(owners, key, lambda: _Code(name))
        return code(function, fit_for_shard_map(arrays))
