"""Memory in a process that builds a new model again and again."""

import time
from pathlib import Path

import jax
import numpy as np
from jax.extend.backend import get_backend

import jaxddc as ddc
from benchmarks import measure

THETA = {"rc": 3.0, "theta11": 200.0, "p": np.array([0.3, 0.5, 0.2])}


def _use(number):
    """Each discount factor makes a model, and a program, of its own."""
    model = ddc.examples.rust(12, 0.8 + number / 10_000)
    solution = ddc.solve(model, THETA)
    if number % 10 == 0:
        data = ddc.simulate(solution, jax.random.key(0), {"mileage": np.zeros(100, int)}, 40)
        panel = ddc.Panel(data)
        ddc.log_likelihood(model, panel)(THETA)
        assert ddc.estimate(model, panel, THETA, fixed=["p"], progress=False).converged


def _memory():
    """What the process holds now, where the system tells, and else the most that it has held."""
    if not Path("/proc/self/maps").exists():
        return f"peak {1024 * measure.peak():.0f} MiB"
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    maps = Path("/proc/self/maps").read_bytes().count(b"\n")
    return f"{int(status['VmRSS'].split()[0]) / 1024:.0f} MiB, {maps:,} memory maps"


@measure.in_new_process
def main(models=1000):
    began = time.perf_counter()
    for number in range(1, models + 1):
        _use(number)
        if number == 10 or number % 100 == 0:
            print(
                f"{number:,} models: {_memory()}, {len(get_backend().live_executables())} "
                f"compiled programs ({time.perf_counter() - began:.0f} s)",
                flush=True,
            )
