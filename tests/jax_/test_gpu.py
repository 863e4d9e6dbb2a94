"""A GPU's algorithms, run on the CPU: their answers, their waits for the host, and their memory."""

import functools
import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxddc as ddc
from benchmarks import gpu, plain
from jaxddc._numerics.sparse_lu.borders import Bordered
from jaxddc._numerics.sparse_lu.reduction import Reduction
from tests import helpers
from tests.helpers import close, relatively_close
from tests.waits import with_waits
from tests.walks import STEP, WALKS, Walk, X, plan_of, values_of

pytestmark = pytest.mark.usefixtures("as_on_a_gpu")
slow = functools.partial(pytest.param, marks=pytest.mark.slow)

MOST_WAITS = 300
BUS = {"theta11": 1.0, "p": gpu.P}


@pytest.fixture
def card(monkeypatch):
    """Sets the GiB of the card that programs are planned for."""

    def of(gibibytes):
        stats = {"bytes_limit": int(gibibytes * 2**30)}
        device = types.SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
        monkeypatch.setattr("jax.devices", lambda *_: [device])

    return of


@pytest.mark.parametrize(
    ("walk", "plan"),
    [
        (WALKS["renewal"], Bordered),
        slow(WALKS["blocks"], Bordered),
        slow(WALKS["depletion"], Reduction),
        slow(WALKS["scattered"], None),
        slow(Walk((90, 1), lambda xp, a, b, d: ((a + STEP * (1 - 2 * d)) % 90, b), 0), Reduction),
        slow(Walk((90, 1), lambda xp, a, b, d: ((a + STEP) * (1 - d), b), 0), Bordered),
    ],
    ids=["renewal", "blocks", "depletion", "scattered", "ring", "renewal to one state"],
)
def test_a_batch_and_its_gradients_by_each_pattern(walk, plan):
    model, rows = walk.model(), np.array([X, 0.9 * X, [1, 1, 0.9, 0.5]])
    assert plan_of(model, X) is plan
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: values_of(model, x)[5])))(rows)
    for x, value, slope in zip(rows[:2], values, slopes, strict=False):
        close(value, walk.values(x)[5], atol=1e-10)
        wanted = helpers.differences(lambda x: walk.values(x)[5], x, 1e-6)
        np.testing.assert_allclose(slope, wanted, rtol=1e-6, atol=1e-6)
    # The last row's probabilities are not valid.
    assert np.isnan(values[2]) and np.isnan(slopes[2]).all()


def _bus(bins, sizes):
    return gpu.many_bins(sizes._replace(many_bins=bins))


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(functools.partial(_bus, 600), id="600 bins"),
        slow(gpu.many_bins),
        slow(gpu.buses),
        slow(gpu.engines),
        slow(gpu.likelihoods),
        gpu.two_engines,
        slow(gpu.keane_wolpin),
        slow(gpu.retirement),
    ],
)
def test_few_waits_for_the_host_and_the_answer_of_plain_jax(make, optimised):
    work = make(gpu.Sizes(rows=16, likelihoods=3))
    found, waits = with_waits(work.ours, work.theta)
    assert 0 < waits <= MOST_WAITS
    relatively_close(found, jax.jit(work.plain)(work.theta), work.tolerance)


def test_waits_are_counted_in_loops_of_unknown_length_and_branches():
    def function(x):
        def halved(x, _):
            x = jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)
            return jax.lax.cond(x > 0, lambda: 8 * x, lambda: x), None

        return jax.lax.scan(halved, x, length=5)[0]

    assert with_waits(function, 8.0) == (8.0, 5 * (4 + 1))


@pytest.mark.slow
def test_a_slowly_mixing_chain_with_no_band_needs_no_sequential_sweep(general_solvers, optimised):
    bins, theta = 1000, {"rc": 10.0, "theta11": 0.05}
    model = ddc.examples.rust(bins)

    def ours(theta):
        solution = ddc.solve(model, theta | {"p": gpu.P})
        return jnp.diff(solution.log_choice_probabilities({"mileage": 400}))[0]

    found = jax.jit(jax.value_and_grad(ours))(theta)
    wanted = jax.jit(jax.value_and_grad(lambda t: plain.bus(bins, gpu.P, t)[400]))(theta)
    relatively_close(jax.tree.leaves(found), jax.tree.leaves(wanted), 1e-7)
    assert with_waits(ours, theta)[1] < 1000


def test_a_large_batch_of_dense_systems_goes_by_panels():
    method, rows = ddc.Sieve(ddc.Chebyshev(20)), gpu.engines(gpu.Sizes(rows=1024)).theta

    def ours(theta):
        return ddc.solve_batch(
            helpers.ENGINE, ddc.examples.ENGINE_THETA | theta, method, list(rows)
        )

    lowered = jax.jit(ours).lower(rows)
    assert "getrf" not in lowered.as_text()
    batch = lowered.compile()(rows)
    assert batch.steps.max() <= 8
    wanted = jax.jit(jax.vmap(functools.partial(plain.engine, 20)))(
        jax.tree.map(lambda x: x[::100], rows)
    )
    close(batch.value({"mileage": 0.0})[::100], wanted, atol=1e-9)


@pytest.mark.parametrize("rows", [3, 4096])
def test_a_batch_is_factorised_in_square_matrices(rows):
    def total(rc):
        theta = {**helpers.THETA, "rc": rc}
        return ddc.solve_batch(helpers.ENGINE, theta, over="rc").coefficients.sum()

    exported = jax.export.export(jax.jit(jax.grad(total)), platforms=["cuda"])(np.ones(rows))
    shapes = re.findall(r"getrf\w*\(.*?: \(tensor<(\d+)x(\d+)x(\d+)xf", exported.mlir_module())
    assert shapes and all(shape == (str(rows), "64", "64") for shape in shapes)


@pytest.mark.parametrize(
    ("model", "theta", "name", "rows"),
    [
        (ddc.examples.rust(500), BUS, "rc", 25_000),
        slow(ddc.examples.engine(), helpers.THETA, "scale", 100_000),
        slow(ddc.examples.engine(2), helpers.THETA, "rc", 2000),
        slow(ddc.examples.keane_wolpin(10), ddc.examples.keane_wolpin_theta(1), "home", 500),
        slow(ddc.examples.retirement(5), ddc.examples.RETIREMENT_THETA, "delta", 2000),
    ],
    ids=["buses", "engines", "two engines", "Keane and Wolpin", "retirement"],
)
def test_a_batch_is_planned_within_the_cards_memory(card, model, theta, name, rows):
    def batch(x):
        return ddc.solve_batch(model, {**theta, name: x}, over=name).converged

    card(2)
    plan = jax.jit(batch).lower(np.linspace(8, 12, rows)).compile().memory_analysis()
    assert plan.temp_size_in_bytes < 2**30


def _turns(jaxpr):
    inner = (
        equation.params.get("length", 1) * _turns(each)
        for equation in jaxpr.eqns
        for each in jax.extend.core.jaxprs_in_params(equation.params)
    )
    return max(inner, default=1)


def test_chunks_grow_with_the_card(card):
    def turns(gibibytes):
        def query(miles):
            solution = ddc.solve(ddc.examples.engine(max_mileage=999.0 + gibibytes), helpers.THETA)
            return solution.choice_probabilities({"mileage": miles})

        card(gibibytes)
        return _turns(jax.make_jaxpr(query)(np.zeros(10**6)).jaxpr)

    assert turns(80) < turns(8) < 100


def test_the_memory_limit_follows_the_card(card):
    def trace(method):
        return jax.eval_shape(lambda: ddc.solve(helpers.ENGINE, helpers.THETA, method).converged)

    card(1)
    with pytest.raises(ddc.ModelError, match=r"limit of 0\.5 GiB.*memory_limit"):
        trace(ddc.Sieve(ddc.Chebyshev(5000)))
    with pytest.raises(ddc.ModelError, match="1 GiB that JAX can still use of the GPU"):
        trace(ddc.Sieve(ddc.Chebyshev(9000), memory_limit=100))


@pytest.mark.parametrize("way", ["context", "name", "committed"])
def test_work_that_is_sent_to_the_cpu_gets_the_cpus_algorithms(monkeypatch, way):
    def refuse(*_):
        raise LookupError("A GPU's plan was made.")

    monkeypatch.setattr("jaxddc._numerics.sparse_lu.choice.plan_reduction", refuse)
    cpu, model, theta = jax.devices("cpu")[0], WALKS["renewal"].model(), X
    with pytest.raises(LookupError):
        ddc.solve(model, theta)
    with jax.default_device({"context": cpu, "name": "cpu"}.get(way)):
        theta = jax.device_put(theta, cpu) if way == "committed" else theta
        close(values_of(model, theta), WALKS["renewal"].values(X), atol=1e-10)


def test_slabs_are_joined_on_the_card(monkeypatch):
    monkeypatch.setattr("jaxddc._api.slabs._SLAB_SHARE", 2**-20)
    costs = np.linspace(2, 6, 7)
    batch = ddc.solve_batch(helpers.SMALL_BUS, {**helpers.SMALL_THETA, "rc": costs}, over="rc")
    for rc, values in zip(costs, batch.coefficients, strict=True):
        tables = helpers.bus_tables(rc, 200.0, helpers.SMALL_THETA["p"], 12)
        close(values, helpers.policy_iteration(*tables, 0.9)[0], atol=1e-10)
