"""Work that cannot fit in memory is refused at once, with its size."""

import dataclasses
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import jaxddc as ddc
from jaxddc._jax import memory
from tests.helpers import ENGINE, KEY, SMALL_BUS, SMALL_THETA, THETA, close, run_python

SAVINGS = ddc.examples.retirement(4), ddc.examples.RETIREMENT_THETA
BASIS = ddc.Chebyshev(8)
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's limits")


@pytest.mark.parametrize(
    ("problem", "method", "size"),
    [
        ((ENGINE, THETA), ddc.Sieve(BASIS, ddc.Quadrature(10**5)), "100,000 nodes"),
        ((ENGINE, THETA), ddc.Sieve(BASIS, ddc.Stratified(10**10)), "10,000,000,000 nodes"),
        ((ENGINE, THETA), ddc.Sieve(BASIS, ddc.MonteCarlo(10**20, KEY)), "100,000,000,000,000,"),
        ((ENGINE, THETA), ddc.Sieve(BASIS, ddc.Sobol(2**30, KEY)), "1,073,741,824 nodes"),
        ((ENGINE, THETA), ddc.Sieve(ddc.Smolyak(10**6)), "design points"),
        ((ENGINE, THETA), ddc.Sieve(ddc.Chebyshev(10**9, complete=True)), "1,000,000,000 design"),
        (SAVINGS, ddc.Sieve(ddc.BSpline(20, 3), search=10**9), "1,000,000,000 values"),
        ((dataclasses.replace(SMALL_BUS, horizon=10**10), SMALL_THETA), None, "000,000 periods"),
    ],
)
def test_a_rule_or_a_table_that_is_too_large(problem, method, size):
    with pytest.raises(ddc.ModelError, match=f"{size}.*GiB"):
        ddc.solve(*problem, method)


@on_linux
def test_a_simulation_or_a_forecast_that_is_too_large():
    solution, people = ddc.solve(SMALL_BUS, SMALL_THETA), {"mileage": np.zeros(10**5)}
    for simulate in (ddc.simulate, ddc.simulate_arrays):
        with pytest.raises(ddc.ModelError, match=r"10,000,000,000,000 rows.*GiB"):
            simulate(solution, KEY, people, 10**8)
    with pytest.raises(ddc.ModelError, match=r"forecast of 100,000,000,000,000,000,000 periods"):
        ddc.forecast(solution, people, 10**20)


@on_linux
@pytest.mark.parametrize(
    ("line", "path"),
    [("0::/jobs/mine", "jobs/memory.max"), ("4:memory:/jobs", "memory/memory.limit_in_bytes")],
)
def test_a_control_groups_limit_counts(tmp_path, monkeypatch, line, path):
    (tmp_path / "cgroup").write_text(f"3:cpuset:/\n{line}\n")
    (tmp_path / "jobs/mine").mkdir(parents=True)
    (tmp_path / "jobs/mine/memory.max").write_text("max\n")
    (tmp_path / path).parent.mkdir(exist_ok=True)
    (tmp_path / path).write_text(f"{2**28}\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", tmp_path)
    with pytest.raises(ddc.ModelError, match=r"10,000,000 rows.* above the 0\.25 GiB"):
        ddc.simulate(ddc.solve(SMALL_BUS, SMALL_THETA), KEY, {"mileage": np.zeros(10**4)}, 1000)


_WITHIN_AN_ADDRESS_LIMIT = """
import resource, jax, numpy as np, jaxddc as ddc
jax.config.update("jax_enable_x64", True)
solution = ddc.solve(ddc.examples.rust(12, 0.9), {"rc": 3, "theta11": 200, "p": [0.3, 0.5, 0.2]})
rows = lambda n: len(ddc.simulate(solution, jax.random.key(0), {"mileage": np.zeros(n)}, 100))
rows(10)
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**30,) * 2)
print(rows(20_000))
rows(200_000)
"""


@on_linux
@pytest.mark.slow
def test_under_an_address_limit_what_fits_runs_and_the_rest_is_refused():
    result = run_python("-c", _WITHIN_AN_ADDRESS_LIMIT)
    assert result.stdout.split() == ["2000000"] and result.returncode == 1
    assert "Simulating 20,000,000 rows" in result.stderr


@pytest.mark.slow
def test_agents_with_wide_laws_are_simulated_a_few_at_a_time():
    chances = jnp.arange(1000.0) / 499_500
    model = dataclasses.replace(
        SMALL_BUS,
        states={"mileage": ddc.Discrete(1000)},
        transition=lambda state, choice, theta: {"mileage": ddc.Categorical(chances)},
    )
    paths = ddc.simulate_arrays(ddc.solve(model, SMALL_THETA), KEY, {"mileage": np.zeros(4001)}, 2)
    close(paths["mileage"][:, 1].mean(), chances @ np.arange(1000), atol=15)
