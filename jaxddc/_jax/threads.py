"""Running compiled programs side by side.

This is for speed: the chunks of a large batch of small solves can each have a core of their own.
"""

import collections
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import jax

from jaxddc._jax.devices import is_wide
from jaxddc._jax.precision import has_float64

S = TypeVar("S")
T = TypeVar("T")


def thread_count() -> int:
    """Returns how many programs to run at once.

    XLA runs a chain of small operations on one core, so a lone CPU device can take several.
    """
    if jax.device_count() > 1 or is_wide():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[S], T], items: Sequence[S]) -> Iterator[T]:
    """Yields the function's result for each item, in order, from several threads.

    If the caller is interrupted, it does not wait for the work under way.
    """
    threads, x64 = min(thread_count(), len(items)), has_float64()
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def as_the_caller(item: S) -> T:
        # These settings may be local to the caller's thread.
        with jax.enable_x64(x64), jax.default_device(device):
            return function(item)

    pool = ThreadPoolExecutor(threads)
    try:
        futures = collections.deque(pool.submit(as_the_caller, item) for item in items)
        while futures:
            # A wait with no end misses a signal that lands on another thread.
            if wait([futures[0]], timeout=0.05).done:
                yield futures.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def interruptibly(function: Callable[..., T], *args: object) -> T:
    """Returns the function's results on the host, and lets Ctrl-C end the wait for them.

    Python cannot be interrupted inside a compiled program, but it can while it waits for one.
    """
    return next(in_threads(lambda _: jax.device_get(function(*args)), [None]))
