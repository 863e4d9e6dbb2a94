"""Timing side by side, checking that answers agree, and reporting ratios."""

import contextlib
import functools
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    result: Any
    seconds: float
    first_call: float


def data_folder():
    if "JAXDDC_DATA" not in os.environ:
        sys.exit(
            "Set JAXDDC_DATA to the folder that holds the public data (see docs/replications.md)."
        )
    return Path(os.environ["JAXDDC_DATA"])


def once(function):
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - began


def side_by_side(*functions, rounds=3, seconds=3.0):
    """Median warm times. The functions take turns, so that drift in the machine hits them alike."""
    firsts, times = [once(function) for function in functions], [[] for _ in functions]
    for _ in range(rounds):
        for function, own in zip(functions, times, strict=True):
            until = time.perf_counter() + seconds / rounds / len(functions)
            own.append(once(function)[1])
            while time.perf_counter() < until:
                own.append(once(function)[1])
    return [
        Timing(result, float(np.median(own)), first)
        for (result, first), own in zip(firsts, times, strict=True)
    ]


def agree(ours, theirs, tolerance):
    gap = np.abs(np.asarray(ours) - np.asarray(theirs)).max()
    if not gap <= tolerance:
        raise AssertionError(f"The answers differ by {gap:.2e}, more than {tolerance:g}.")


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e6:.3g} us"


def comparison(name, ours, theirs):
    ratio = (
        f"is {theirs / ours:.3g} x faster"
        if theirs >= ours
        else f"takes {ours / theirs:.3g} x as long"
    )
    return f"    {name}: {duration(theirs)}; this {ratio}"


def peak():
    """The most memory that this process has held, in GiB."""
    unit = 2**30 if sys.platform == "darwin" else 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


@contextlib.contextmanager
def compilations():
    """A list that grows by the seconds of each compilation."""
    seconds = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seconds.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seconds
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def report(work, ours, others, per=1):
    compiling = max(ours.first_call - ours.seconds, 0)
    print(
        f"{work}: {duration(ours.seconds / per)} "
        f"(compile {compiling:.1f} s, process peak {peak():.2f} GiB)"
    )
    for name, other in others.items():
        print(comparison(name, ours.seconds / per, other.seconds / per))


def python(script, **environment):
    subprocess.run([sys.executable, "-c", script], check=True, env={**os.environ, **environment})


def in_new_process(function):
    """Runs a benchmark in a process of its own, so that the peak memory is its own too."""

    @functools.wraps(function)
    def launch():
        module, name = function.__module__, function.__name__
        python(f"import {module}; {module}.{name}.__wrapped__()", JAX_ENABLE_X64="1")

    return launch
