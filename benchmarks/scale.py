"""Large problems, where structure and memory decide."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxddc as ddc
from benchmarks import measure, peers, speed

THETA = ddc.examples.ENGINE_THETA
WIDE = {**THETA, "scale": 100.0}


def _value_and_gradient(model, theta, method, state):
    def value(theta):
        return ddc.solve(model, theta, method).value(state)

    return functools.partial(jax.jit(jax.value_and_grad(value)), theta)


@measure.in_new_process
def two_engines():
    model, method = ddc.examples.engine(2, 0.05), ddc.Sieve(ddc.Chebyshev(50))
    ours, peer = measure.side_by_side(
        lambda: ddc.solve(model, THETA, method).coefficients,
        lambda: peers.numpy_two_engines(50, THETA, 0.05),
    )
    measure.agree(ours.result, peer.result, 1e-8)
    measure.report("Two interacting engines, K = 2,500", ours, {"dense NumPy Newton": peer})


@measure.in_new_process
def three_engines():
    model, method = ddc.examples.engine(3), ddc.Sieve(ddc.Chebyshev(20))
    (ours,) = measure.side_by_side(
        _value_and_gradient(model, THETA, method, dict.fromkeys(model.states, 500.0))
    )
    value, slopes = _value_and_gradient(ddc.examples.engine(), THETA, method, {"mileage": 500.0})()
    measure.agree(
        jax.tree.leaves(ours.result), 3 * np.array(jax.tree.leaves((value, slopes))), 1e-7
    )
    measure.report("Three engines, K = 8,000, value and gradient", ours, {})


@measure.in_new_process
def six_engines():
    model, method = ddc.examples.engine(6), ddc.Sieve(ddc.Smolyak(3))
    (ours,) = measure.side_by_side(lambda: ddc.solve(model, WIDE, method))
    # The diagonal is where the six errors add up.
    points = np.vstack(
        [
            np.random.default_rng(0).uniform(0, 1000, (2000, 6)),
            np.linspace([0] * 6, [1000] * 6, 201),
        ]
    )
    exact = ddc.solve(ddc.examples.engine(), WIDE).value({"mileage": points}).sum(axis=1)
    errors = np.abs(ours.result.value(dict(zip(model.states, points.T, strict=True))) - exact)
    measure.report(f"Six engines, Smolyak(3), largest error {errors.max():.4f}", ours, {})


def _scattered(size):
    """Three successors for each state and choice, spread over the whole range."""

    def transition(state, choice, theta):
        reached = (state["s"] * jnp.array([3, 7, 11]) + 12_345 * choice + jnp.arange(3)) % size
        return {"s": ddc.Categorical([0.5, 0.3, 0.2], reached)}

    def utility(state, theta):
        return jnp.array([theta["theta11"] * jnp.sin(1.0 * state["s"]), -0.1 * theta["rc"]])

    return ddc.Model({"s": ddc.Discrete(size)}, ("a", "b"), utility, transition, 0.99)


def _tenfold(work, make):
    small, large = measure.side_by_side(make(10**5), make(10**6), rounds=2)
    if not np.isfinite(np.hstack(jax.tree.leaves((small.result, large.result)))).all():
        raise AssertionError(f"{work} failed.")
    measure.report(work, large, {"at 100,000": small})


@measure.in_new_process
def million_states():
    def buses(size):
        theta = {**speed.BUSES[90], "theta11": 2.293 * 90 / size * 100}
        return _value_and_gradient(ddc.examples.rust(size, 0.99), theta, None, {"mileage": 0})

    _tenfold("A million bins, beta .99, value and gradient", buses)
    _tenfold(
        "A million states with scattered successors, value and gradient",
        lambda size: _value_and_gradient(_scattered(size), speed.BUSES[90], None, {"s": 0}),
    )


@measure.in_new_process
def slow_mixing():
    theta = {**speed.BUSES[90], "theta11": 2e-3}
    (ours,) = measure.side_by_side(
        _value_and_gradient(ddc.examples.rust(10**5), theta, None, {"mileage": 0})
    )
    # No bus gets near bin 20,000, so a shorter model must give the same value.
    measure.agree(
        ours.result[0], ddc.solve(ddc.examples.rust(20_000), theta).value({"mileage": 0}), 1e-7
    )
    measure.report("100,000 bins, beta .9999, value and gradient", ours, {})


@measure.in_new_process
def million_rows():
    def likelihood(rows):
        random, index = np.random.default_rng(0), np.arange(rows)
        data = {
            "id": index // 100,
            "time": index % 100,
            "mileage": random.uniform(0, 400, rows),
            "choice": random.random(rows) < 0.02,
        }
        function = ddc.log_likelihood(ddc.examples.engine(), ddc.Panel(data), speed.SIEVE)
        return functools.partial(jax.jit(jax.value_and_grad(function)), THETA)

    _tenfold("Likelihood and gradient in six parameters, a million rows", likelihood)


@measure.in_new_process
def million_solves():
    def batch(count):
        theta = speed.random_payoffs(count)
        return lambda: ddc.solve_batch(
            speed.ENGINE, theta, speed.SIEVE, progress=False
        ).coefficients.sum()

    _tenfold("A million engine models", batch)
