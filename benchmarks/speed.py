"""Small problems, where overhead decides: jaxddc beside its peers."""

import dataclasses
import functools
import tempfile
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxddc as ddc
from benchmarks import measure, peers
from benchmarks.bus_fit import fit_buses

BUSES = {
    90: {"rc": 10.075, "theta11": 2.293, "p": np.array([0.3919, 0.5953, 0.0128])},
    175: {
        "rc": 11.7257,
        "theta11": 2.4569,
        "p": np.array([0.0937, 0.4475, 0.4459, 0.0127, 0.0002]),
    },
}
# The engine model with only its payoffs as parameters, as the Numba loop has it.
ENGINE = dataclasses.replace(
    ddc.examples.engine(),
    transition=lambda s, d, t: {
        "mileage": ddc.Beta(2.0, 5.0, jnp.where(d == 1, 0.0, s["mileage"]), 15.0)
    },
    discount=0.95,
)
SIEVE = ddc.Sieve(ddc.Chebyshev(20))


def _compare(work, ours, others, tolerance, answer=lambda result: result, per=1):
    timing, *rest = measure.side_by_side(ours, *others.values())
    for other in rest:
        measure.agree(answer(timing.result), other.result, tolerance)
    measure.report(work, timing, dict(zip(others, rest, strict=True)), per)


def _bare_newton(bins):
    """Newton's method in a few lines of JAX, with no checks."""

    def solve(theta, keep):
        def step(carry):
            v, _ = carry
            future = peers.BETA * keep @ v
            q = jnp.stack(
                [
                    future - 0.001 * theta["theta11"] * jnp.arange(bins),
                    jnp.full(bins, future[0] - theta["rc"]),
                ]
            )
            chances, residual = (
                jax.nn.softmax(q, axis=0)[..., None],
                jax.nn.logsumexp(q, axis=0) - v,
            )
            jacobian = jnp.eye(bins) - peers.BETA * (chances[0] * keep + chances[1] * keep[:1])
            return v + jnp.linalg.solve(jacobian, residual), jnp.abs(residual).max()

        return (
            keep
            @ jax.lax.while_loop(lambda carry: carry[1] > 1e-6, step, (jnp.zeros(bins), jnp.inf))[0]
        )

    return functools.partial(jax.jit(solve), BUSES[bins], peers.keep_matrix(bins, BUSES[bins]["p"]))


@measure.in_new_process
def bus_solve():
    for bins, theta in BUSES.items():
        others = {"bare jitted Newton": _bare_newton(bins)}
        if peers.installed("ruspy"):
            others["ruspy"] = peers.one_blas_thread(peers.ruspy_solve(bins, theta))
        ours = functools.partial(ddc.solve, ddc.examples.rust(bins), theta)
        states = {"mileage": np.arange(bins)}
        _compare(
            f"Rust's model, {bins} bins, one plain call",
            ours,
            others,
            1e-6,
            lambda s, x=states: s.expected_value(x)[:, 0],
        )


def _group_four():
    return ddc.datasets.rust_buses(measure.data_folder() / "rust1987")


@measure.in_new_process
def bus_fit():
    data, others = _group_four(), {}
    if peers.installed("ruspy"):
        others["ruspy, without errors"] = peers.one_blas_thread(lambda: peers.ruspy_fit(data))
    if peers.installed("econirl"):
        others["econirl"] = lambda: peers.econirl_fit(data)
    _compare("Warm fit on group 4, from the DataFrame", lambda: fit_buses(data), others, 5e-3)


def cold_fit():
    """Whole processes, from the interpreter's start to the estimates."""
    calls = {"jaxddc": "from benchmarks.bus_fit import fit_buses as fit"}
    calls |= {
        name: f"from benchmarks.peers import {name}_fit as fit"
        for name in ("ruspy", "econirl")
        if peers.installed(name)
    }
    times = {name: [] for name in calls}
    with tempfile.TemporaryDirectory() as folder:
        _group_four().to_csv(f"{folder}/buses.csv")
        for name in [*calls, *calls, *calls]:
            script = f"import pandas; data = pandas.read_csv({folder + '/buses.csv'!r}); "
            script += f"{calls[name]}; assert abs(fit(data)[0] - 10.075) < 5e-3"
            began = time.perf_counter()
            measure.python(
                script,
                JAX_ENABLE_X64="1",
                **({"OPENBLAS_NUM_THREADS": "1"} if name == "ruspy" else {}),
            )
            times[name].append(time.perf_counter() - began)
    ours = np.median(times.pop("jaxddc"))
    print(f"The same fit in a new process: {measure.duration(ours)}")
    for name, own in times.items():
        print(measure.comparison(name, ours, np.median(own)))


@measure.in_new_process
def engine_solve():
    theta, loop = {"rc": 10.0, "cost": 2.0}, peers.numba_engine(20, 0.95)
    others = {"Numba, matrices precomputed": lambda: loop(np.array([10.0]), np.array([2.0]))[0]}
    jitted = jax.jit(lambda t: ddc.solve(ENGINE, t, SIEVE).coefficients)
    _compare("Engine model, K = 20, under jit", lambda: jitted(theta), others, 1e-9)
    _compare(
        "Engine model, K = 20, one plain call",
        lambda: ddc.solve(ENGINE, theta, SIEVE).coefficients,
        others,
        1e-9,
    )


def random_payoffs(count):
    random = np.random.default_rng(0)
    return {"rc": random.uniform(5, 15, count), "cost": random.uniform(1, 3, count)}


@measure.in_new_process
def batch():
    theta, loop = random_payoffs(4096), peers.numba_engine(20, 0.95)
    mapped = jax.jit(jax.vmap(lambda t: ddc.solve(ENGINE, t, SIEVE).coefficients))
    others = {
        "Numba on one core": peers.one_blas_thread(lambda: loop(theta["rc"], theta["cost"])),
        "jit(vmap(solve))": lambda: mapped(theta),
    }
    _compare(
        "4,096 engine models, per solve",
        lambda: ddc.solve_batch(ENGINE, theta, SIEVE, progress=False).coefficients,
        others,
        1e-9,
        per=4096,
    )


def _with_flexible_costs(count):
    """Rust's model, with a running cost that is a sum of `count` - 1 features of mileage."""

    def utility(state, theta):
        features = jnp.cos(jnp.arange(count - 1) * state["mileage"] / 175) * state["mileage"]
        return jnp.array([-0.001 * features @ theta[1:], -theta[0]])

    bus = ddc.examples.rust(175)
    return dataclasses.replace(
        bus, utility=utility, transition=lambda s, d, t: bus.transition(s, d, BUSES[175])
    )


@measure.in_new_process
def gradient():
    for count in (2, 200):
        model, theta = _with_flexible_costs(count), np.r_[11.7, 2.5, np.full(count - 2, 1e-3)]

        def value(theta, model=model):
            return ddc.solve(model, theta).value({"mileage": 50})

        both, alone = (
            functools.partial(jax.jit(f), theta) for f in (jax.value_and_grad(value), value)
        )
        _compare(
            f"Value and gradient, {count} parameters",
            both,
            {"the value alone": alone},
            1e-9,
            lambda result: result[0],
        )


@measure.in_new_process
def checks():
    """With the model's status replaced by a constant, the compiler drops every check."""
    cases = {
        "Rust's model": (ddc.examples.rust(), BUSES[90], None),
        "the engine model": (ddc.examples.engine(), ddc.examples.ENGINE_THETA, SIEVE),
        "the engine model with a constant transition": (ENGINE, {"rc": 10.0, "cost": 2.0}, SIEVE),
    }
    for name, (model, theta, method) in cases.items():

        def compile_solve(model=model, theta=theta, method=method):
            fresh = dataclasses.replace(model)
            program = (
                jax.jit(lambda t: ddc.solve(fresh, t, method).coefficients).lower(theta).compile()
            )
            return functools.partial(program, theta)

        with (
            mock.patch("jaxddc._solvers.stationary.worst_of", return_value=jnp.int32(0)),
            mock.patch("jaxddc._bellman.discrete.period.worst_of", return_value=jnp.int32(0)),
        ):
            unchecked = compile_solve()
        # The difference is smaller than the machine's drift, so the turns are very short.
        ours, bare = measure.side_by_side(compile_solve(), unchecked, rounds=1000)
        measure.agree(ours.result, bare.result, 1e-9)
        measure.report(f"Solving {name}, checked", ours, {"unchecked": bare})


@measure.in_new_process
def hard_max():
    from quantecon.markov import DiscreteDP
    from scipy import sparse

    theta, bins = BUSES[175], 175
    keep = peers.keep_matrix(bins, theta["p"])
    rewards = np.column_stack(
        [-0.001 * theta["theta11"] * np.arange(bins), np.full(bins, -theta["rc"])]
    )
    moves = np.stack([keep, np.tile(keep[0], (bins, 1))], axis=1)
    dense = DiscreteDP(rewards, moves, peers.BETA)
    by_pair = DiscreteDP(
        rewards.ravel(),
        sparse.csr_matrix(moves.reshape(-1, bins)),
        peers.BETA,
        *np.indices((bins, 2)).reshape(2, -1),
    )
    model = dataclasses.replace(ddc.examples.rust(bins), taste=None)
    others = {
        f"QuantEcon, {name}": peers.one_blas_thread(lambda p=problem: p.solve("policy_iteration").v)
        for name, problem in {"dense": dense, "sparse": by_pair}.items()
    }
    _compare(
        "175 bins with no taste shocks", lambda: ddc.solve(model, theta).coefficients, others, 1e-6
    )
