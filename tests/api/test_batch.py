import json
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxddc as ddc
from tests import helpers
from tests.helpers import ENGINE, SMALL_BUS, SMALL_THETA, THETA, close

COSTS = np.linspace(2, 6, 7)


def _exact(rc, slope=200.0):
    return helpers.policy_iteration(*helpers.bus_tables(rc, slope, SMALL_THETA["p"], 12), 0.9)[0]


VALUES = np.array([_exact(rc)[3] for rc in COSTS])
SLOPES = np.array([(_exact(rc + 1e-5) - _exact(rc - 1e-5))[3] / 2e-5 for rc in COSTS])


def test_a_batch_in_chunks_with_a_failed_row(capsys):
    costs = np.linspace(2, 6, 301)
    costs[7] = np.nan
    with pytest.warns(ddc.AccuracyWarning, match="1 of 301 solves failed.*Row 7.*NaN"):
        batch = ddc.solve_batch(
            SMALL_BUS, {**SMALL_THETA, "rc": costs}, over="rc", chunk_size=20, progress=True
        )
    assert "301/301" in capsys.readouterr().err and "300 of 301 converged" in repr(batch)
    values = batch.value({"mileage": [3, 4]})
    close(values[::50, 0], VALUES, atol=1e-10)
    assert np.flatnonzero(np.isnan(values[:, 0])).tolist() == [7]
    assert batch.status[7] == ddc.Status.BAD_UTILITY and batch.coefficients.shape == (301, 12)
    close(batch[50].value({"mileage": 3}), VALUES[1], atol=1e-10)
    again = ddc.solve_batch(
        SMALL_BUS, {**SMALL_THETA, "rc": np.nan_to_num(costs, nan=3)}, over="rc", initial=batch
    )
    assert again.converged.all() and np.median(again.steps) == 0


def test_a_batch_is_differentiable():
    def total(rc):
        return (
            ddc.solve_batch(SMALL_BUS, {**SMALL_THETA, "rc": rc}, over=["rc"], chunk_size=3)
            .value({"mileage": 3})
            .sum()
        )

    close(jax.jit(jax.grad(total))(COSTS), SLOPES, atol=1e-8)


def test_shared_work_is_done_once():
    def coefficients(rc):
        return ddc.solve_batch(
            ENGINE, {**THETA, "rc": rc}, ddc.Sieve(ddc.Chebyshev(8)), ["rc"], chunk_size=4
        ).coefficients

    (call,) = (
        e for e in jax.make_jaxpr(coefficients)(np.ones(16)).eqns if e.primitive.name == "jit"
    )
    (loop,) = (
        e
        for e in call.params["jaxpr"].jaxpr.eqns
        if e.primitive.name == "scan" and e.params["length"] == 4
    )
    assert "eigh" in str(call) and "eigh" not in str(loop)


@pytest.mark.parametrize(
    ("theta", "over", "message"),
    [
        ({"rc": COSTS}, None, "one length"),
        ({"rc": COSTS}, ["RC"], "'RC', no parameter"),
        ({"rc": COSTS[:0]}, ["rc"], "empty"),
    ],
)
def test_bad_batches(theta, over, message):
    with pytest.raises(ddc.ModelError, match=message):
        ddc.solve_batch(SMALL_BUS, {**SMALL_THETA, **theta}, over=over)


def _output(process):
    assert process.returncode == 0, process.stderr
    return json.loads(process.stdout.splitlines()[-1])


@pytest.mark.slow
def test_all_local_devices_are_used():
    devices, values, slopes = _output(
        helpers.run_python("tests/batch_process.py", JAX_NUM_CPU_DEVICES="3")
    )
    assert devices == 3
    close([values, slopes], [VALUES, SLOPES], atol=1e-8)


@pytest.mark.slow
def test_a_batch_goes_to_the_devices_of_its_parameters_or_of_the_mesh():
    found = _output(helpers.run_python("tests/placement_process.py"))
    assert {name: devices for name, (devices, *_) in found.items()} == {
        "all": [[0, 1, 2, 3], False],
        "committed": [[2], False],
        "one number committed": [[3], False],
        "default device": [[1], False],
        "auto mesh": [[0, 1], True],
        "explicit mesh": [[0, 1, 2, 3], True],
        "sharded": [[0, 1], True],
        "explicitly sharded": [[0, 1], True],
    }
    shared = sum((_exact(rc, 200.001) - _exact(rc, 199.999))[3] / 0.002 for rc in COSTS)
    for _, values, slopes, in_shared in found.values():
        close([values, slopes], [VALUES, SLOPES], atol=1e-8)
        close(in_shared, shared, atol=1e-8)


@pytest.mark.slow
def test_two_processes_match_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with ThreadPoolExecutor(2) as pool:
        runs = list(
            pool.map(
                lambda i: helpers.run_python("tests/batch_process.py", i, address, timeout=120),
                (0, 1),
            )
        )
    for devices, values, _ in map(_output, runs):
        assert devices == 2
        close(values, VALUES, atol=1e-10)


@pytest.mark.slow
def test_two_large_vmapped_solves_in_one_program_finish():
    """Batched LAPACK calls can deadlock, so this runs where a timeout can end it."""
    script = """
import jax, numpy as np, jaxddc as ddc
jax.config.update("jax_enable_x64", True)
model, method = ddc.examples.engine(), ddc.Sieve(ddc.Chebyshev(20), ddc.Quadrature(12))
def value(x):
    theta = {**ddc.examples.ENGINE_THETA, "rc": 5 * x, "a": x}
    return ddc.solve(model, theta, method).coefficients[0]
both = jax.jit(jax.vmap(jax.value_and_grad(value)))
program, x = jax.jit(lambda x, y: (both(x), both(y))), np.linspace(2, 3, 2000)
for _ in range(5):
    results = jax.block_until_ready(program(x, x + 1))
assert np.isfinite(results).all() and (np.array(results[0][0]) != results[1][0]).all()
"""
    process = helpers.run_python("-c", script, timeout=180)
    assert process.returncode == 0, process.stderr


def test_everything_lowers_for_cuda_without_callbacks():
    likelihood = ddc.log_likelihood(SMALL_BUS, ddc.Panel(helpers.small_fleet()))

    def everything(x):
        sparse = ddc.solve(ddc.examples.rust(600), {**SMALL_THETA, "rc": x})
        batch = ddc.solve_batch(ENGINE, {**THETA, "a": x * jnp.ones(40)}, over=["a"])
        return (
            sparse.value({"mileage": 0})
            + batch.coefficients.sum()
            + likelihood({**SMALL_THETA, "rc": x})
        )

    module = jax.export.export(jax.jit(jax.value_and_grad(everything)), platforms=["cuda"])(
        3.0
    ).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", module))
    assert calls and all(name.startswith("cu") for name in calls), calls
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
