"""Running compiled programs side by side."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

S = TypeVar("S")
T = TypeVar("T")


def thread_count() -> int:
    """XLA runs a chain of small operations on one core, so a lone CPU device can take several."""
    if jax.device_count() > 1 or jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[S], T], items: Sequence[S]) -> Iterator[T]:
    """`map`, in order. If the caller is interrupted, it does not wait for the work under way."""
    threads, x64 = min(thread_count(), len(items)), jax.config.jax_enable_x64  # type: ignore[attr-defined]
    if threads <= 1:
        yield from map(function, items)
        return

    def in_callers_precision(item: S) -> T:
        with jax.enable_x64(x64):  # The caller's setting may be local to its thread.
            return function(item)

    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(in_callers_precision, items)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
