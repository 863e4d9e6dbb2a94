"""Keane and Wolpin (1997) on their NLSY sample: the likelihood beside respy's, and a fit."""

import contextlib
import functools
import json
import os
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxddc as ddc
from benchmarks import measure

THETA = ddc.examples.keane_wolpin_1997_theta()
OPTIONS = {"types": ddc.examples.KEANE_WOLPIN_1997_TYPES, "smoothing": 500.0}
# By horizon, from an independent likelihood in NumPy.
REFERENCE = {12: -23_988, 50: -29_193}

_RESPY = """
import sys, warnings
warnings.simplefilter("ignore")
import respy
parameters, options, data = respy.get_example_model("kw_97_basic")
mean = respy.get_log_like_func(parameters, {**options, "n_periods": 12}, data)
for _ in sys.stdin:
    print(mean(parameters), flush=True)
"""


def _data():
    return ddc.datasets.keane_wolpin_careers(measure.data_folder() / "keane_wolpin1997")


def _likelihood(horizon, method=None, **options):
    model, panel = ddc.examples.keane_wolpin_1997(horizon), ddc.Panel(_data(), time="period")
    return ddc.log_likelihood(model, panel, method, **OPTIONS, **options)


@contextlib.contextmanager
def _respy(python):
    """Its likelihood, of log wages as ours is. It needs an older Python, so it runs apart."""
    data, pipes = _data(), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen([python, "-c", _RESPY], cwd=folder, **pipes) as process,
    ):

        def likelihood():
            print(file=process.stdin, flush=True)
            return float(process.stdout.readline()) * data["id"].nunique() + data["log_wage"].sum()

        yield likelihood


@measure.in_new_process
def speed():
    function = functools.partial(jax.jit(_likelihood(12)), THETA)
    if python := os.environ.get("RESPY_PYTHON"):
        with _respy(python) as peer:
            ours, theirs = measure.side_by_side(function, peer, seconds=20)
        others = {f"respy, which gives {theirs.result:,.1f}": theirs}
    else:
        print("    (RESPY_PYTHON names no Python that has respy, so it is left out)")
        (ours,), others = measure.side_by_side(function), {}
    measure.agree(ours.result, REFERENCE[12], 10)
    measure.report(f"NLSY, 12 periods, log likelihood {ours.result:,.1f}", ours, others)
    (both,) = measure.side_by_side(
        functools.partial(jax.jit(jax.value_and_grad(_likelihood(12))), THETA)
    )
    measure.report("With its gradient in 50 parameters", both, {"the value": ours})
    keys = jax.random.split(jax.random.key(1), (4, 2))
    values = [
        _likelihood(12, ddc.Exact(ddc.Sobol(2048, a)), draws=ddc.Sobol(512, b))(THETA)
        for a, b in keys
    ]
    print(f"    With 4 other keys: from {min(values):,.1f} to {max(values):,.1f}")


@measure.in_new_process
def fifty_periods():
    function = _likelihood(50)
    for name, each in {"value": function, "with gradient": jax.value_and_grad(function)}.items():
        found, seconds = measure.once(functools.partial(jax.jit(each), THETA))
        value, *slopes = jax.tree.leaves(found)
        assert all(np.isfinite(slope).all() for slope in slopes)
        print(
            f"NLSY, 50 periods, {name}: {value:,.1f} (independently {REFERENCE[50]:,}) in "
            f"{seconds:.0f} s with compiling, process peak {measure.peak():.2f} GiB"
        )


def _fit(start):
    model = ddc.examples.keane_wolpin_1997(12)
    constraints = {"discount": "unit", "correlation": (-0.99, 0.99)}
    constraints |= {f"{name}.sd": "positive" for name in model.choices}
    constraints |= {f"{name}.noise": "positive" for name in model.choices[:3]}
    options = {**OPTIONS, "constraints": constraints, "draws": 128}
    data, method = _data(), ddc.Exact(ddc.Sobol(512, jax.random.key(0)))
    found, seconds = measure.once(
        lambda: ddc.estimate(model, ddc.Panel(data, time="period"), start, (), method, **options)
    )
    print(found.summary())
    print(f"{seconds:.0f} s, process peak {measure.peak():.2f} GiB")
    print(
        f"With the default draws, the log likelihood there is {_likelihood(12)(found.theta):,.1f}"
    )
    parts = np.divide(
        *(np.hstack(jax.tree.leaves(x)) for x in (found.simulation_errors, found.standard_errors))
    )
    print(f"Simulation errors are up to {np.nanmax(parts):.2f} of the whole")
    _compare_shares(model, data, found.theta)


def _compare_shares(model, data, estimates):
    observed = pd.crosstab(data["age"], data["choice"], normalize="index")[list(model.choices)]
    print("Observed", observed.round(3), sep="\n")
    for name, theta in {"Published": THETA, "Fitted": estimates}.items():
        solution = ddc.solve(model, theta, types=OPTIONS["types"], check=False)
        shares = ddc.forecast(solution, data[data["period"] == 0], len(observed))
        fitted = pd.DataFrame(np.asarray(shares), observed.index, observed.columns)
        gaps = (fitted - observed).abs().to_numpy()
        print(f"{name}: off by {gaps.mean():.3f} on average, {gaps.max():.3f} at most")
        print(fitted.round(3))


@measure.in_new_process
def fit():
    _fit(THETA)


@measure.in_new_process
def best_fit():
    """From near the highest of the local maxima that searches from the published values found."""
    _fit(json.loads(Path(__file__).with_name("nlsy_start.json").read_text()))
