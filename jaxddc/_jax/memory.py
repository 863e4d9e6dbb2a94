"""Refusing work that cannot fit in memory, since an allocation that fails may end the process."""

import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from jaxddc._errors import TooLarge
from jaxddc._jax.devices import bytes_left_on_card, usual_memory_limit
from jaxddc._jax.trees import float_dtype

_GIB = 2**30
# Less than this is not worth asking the system about.
_ALWAYS_FITS = 2**26
_PROCESS, _CONTROL_GROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
# By a control group's controller, which has no name in version 2, the file that holds its limit.
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}


def _text(path: Path) -> str:
    """Returns a file's text, which is empty where the system has no such file."""
    try:
        return path.read_text()
    except OSError:
        return ""


def _group_limits() -> Iterator[int]:
    """Yields the limits of a container or a cluster's job: its control group's, and those above."""
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, controller, name = line.split(":", 2)
        if controller in _LIMIT_FILES:
            group = PurePosixPath(name.lstrip("/"))
            for each in (group, *group.parents):
                limit = _text(_CONTROL_GROUPS / controller / each / _LIMIT_FILES[controller])
                if limit.strip().isdigit():
                    yield int(limit)


def bytes_left() -> float:
    """Returns the bytes that the machine, the control group and the address space have left."""
    if sys.platform == "win32":
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    mapped, resident = (page * int(x) for x in (_text(_PROCESS / "statm") or "0 0").split()[:2])
    left = min([page * os.sysconf("SC_PHYS_PAGES"), *_group_limits()]) - resident
    addresses = resource.getrlimit(resource.RLIMIT_AS)[0]
    return max(0, left if addresses == resource.RLIM_INFINITY else min(left, addresses - mapped))


def limit_in_force(limit: float | None) -> float:
    """Returns a method's `memory_limit` in GiB, which by default depends on the device."""
    return usual_memory_limit() if limit is None else limit


def require_memory(numbers: float, what: str, remedy: str, limit: float | None = math.inf) -> None:
    """Raises `TooLarge` unless so many floats fit in memory, and in a method's `limit` of GiB."""
    needed = min(numbers, 2**999) * float_dtype().itemsize
    if needed > (limit := limit_in_force(limit)) * _GIB:
        above, remedy = f"limit of {limit:.3g} GiB", f"{remedy}, or raise the method's memory_limit"
    elif needed > _ALWAYS_FITS and needed > (left := bytes_left()):
        above = f"{left / _GIB:.3g} GiB that this process can still use"
    elif needed > _ALWAYS_FITS and needed > (left := bytes_left_on_card()):
        above = f"{left / _GIB:.3g} GiB that JAX can still use of the GPU"
    else:
        return
    raise TooLarge(
        f"{what} would need about {needed / _GIB:.3g} GiB of memory, above the {above}. {remedy}."
    )
