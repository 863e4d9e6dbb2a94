"""What a user does with a new model in their first minutes, and what it costs to compile.

Set JAXDDC_BESIDE to another checkout to time that in the same run.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jaxddc as ddc
from benchmarks import measure
from benchmarks.fits import PANTRY, PANTRY_THETA


def calls(model=PANTRY, agents=200):
    """Twelve named calls on the manual's first model. Each is sent its own result."""
    start = {**PANTRY_THETA, "money": 1.0, "storage": 0.0, "running_out": 1.0}
    key, first = jax.random.key(0), {"log_price": np.zeros(agents), "stock": 0}

    def at(count):
        return {"log_price": np.linspace(-1, 1, count), "stock": 1}

    def fit(rows, **options):
        return ddc.estimate(model, ddc.Panel(rows), start, progress=False, **options).log_likelihood

    def value(theta):
        return ddc.solve(model, theta).value({"log_price": 0.0, "stock": 1})

    solution = yield "solve", lambda: ddc.solve(model, PANTRY_THETA)
    yield "probabilities at 2 states", lambda: solution.choice_probabilities(at(2))
    yield "probabilities at 50", lambda: solution.choice_probabilities(at(50))
    yield "values at 50", lambda: solution.value(at(50))
    yield "gradient", lambda: jax.grad(value)(PANTRY_THETA)
    yield "accuracy", lambda: solution.accuracy().error_bound
    data = yield "simulate", lambda: ddc.simulate(solution, key, first, 30)
    yield "estimate", lambda: fit(data, fixed=["rho", "sd"])
    yield "estimate, one row fewer", lambda: fit(data[:-1], fixed=["rho", "sd"])
    yield "estimate, one more fixed", lambda: fit(data, fixed=["rho", "sd", "storage"])
    yield "estimate, two steps", lambda: fit(data, first_step=["rho", "sd"])
    yield "stationary distribution", lambda: ddc.stationary_distribution(solution).choice_shares


def _tour():
    from jaxddc.__main__ import _tour

    yield "the tour", _tour


def costs(steps):
    """By name: the seconds of a first call and of a second, and the programs compiled."""
    found, result = {}, None
    while True:
        try:
            name, call = steps.send(result)
        except StopIteration:
            return found
        with measure.compilations() as compiled:
            result, first = measure.once(call)
        found[name] = first, measure.once(call)[1], len(compiled)


def _print_costs(work):
    print(json.dumps(costs({"calls": calls, "tour": _tour}[work]())))


def _in_checkout(folder, work):
    script = "import sys; sys.path.insert(0, sys.argv[1]); import jaxddc; sys.path.pop(0); "
    script += f"from benchmarks.first_calls import _print_costs; _print_costs({work!r})"
    command = [sys.executable, "-c", script, str(folder)]
    environment = {**os.environ, "JAX_ENABLE_X64": "1"}
    output = subprocess.run(command, check=True, capture_output=True, text=True, env=environment)
    return json.loads(output.stdout.splitlines()[-1])


def main(rounds=3):
    folders = {"this": Path(ddc.__file__).parents[1]}
    if "JAXDDC_BESIDE" in os.environ:
        folders["other"] = Path(os.environ["JAXDDC_BESIDE"])
    for work in ("calls", "tour"):
        runs = [{name: _in_checkout(f, work) for name, f in folders.items()} for _ in range(rounds)]
        totals = {}
        for name in folders:
            by_call = np.median([list(run[name].values()) for run in runs], axis=0)
            totals[name] = (by_call[:, 0] - by_call[:, 1]).sum()
            for call, (first, again, programs) in zip(runs[0][name], by_call, strict=True):
                print(
                    f"    {name}, {call}: first {first:.2f} s, again {measure.duration(again)}, "
                    f"{programs:.0f} programs"
                )
        print(f"Tracing and compiling the {work}: {totals['this']:.1f} s")
        if "other" in totals:
            print(measure.comparison("the other checkout", totals["this"], totals["other"]))
