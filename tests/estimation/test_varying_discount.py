"""Estimators of a model whose discount varies, against likelihoods in plain NumPy."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

import jaxddc as ddc
from tests.helpers import KEY, close
from tests.mortality import THETA, by_iteration, machine_tables, mortal_machine

START = {"cost": 3.0, "h": 0.01}


@pytest.fixture(scope="module")
def data():
    return ddc.simulate(ddc.solve(mortal_machine(), THETA), KEY, {"x": np.arange(600) % 10}, 20)


@pytest.fixture(scope="module")
def maximum(data):
    def loss(x):
        policy = by_iteration(*machine_tables(x[0], x[1] / 100), steps=300)[1]
        return -np.log(policy[data.x, data.choice]).sum()

    found = minimize(loss, [4.0, 2.0], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-9})
    return np.array([found.x[0], found.x[1] / 100])


def _in_errors(fit, wanted):
    return [(fit.theta[n] - x) / fit.standard_errors[n] for n, x in zip(THETA, wanted, strict=True)]


@pytest.mark.parametrize(
    ("estimator", "errors"),
    [
        ("nfxp", 1e-3),
        pytest.param("npl", 1e-3, marks=pytest.mark.slow),
        pytest.param("hotz-miller", 0.5, marks=pytest.mark.slow),
    ],
)
def test_the_likelihoods_have_the_maximum_of_one_written_by_hand(data, maximum, estimator, errors):
    fit = ddc.estimate(mortal_machine(), ddc.Panel(data), START, estimator=estimator)
    assert fit.converged
    close(_in_errors(fit, maximum), 0, atol=errors)


@pytest.mark.slow
def test_arrays_and_moments_give_estimates_too(data, maximum):
    arrays = {name: data[name].to_numpy().reshape(600, 20) for name in ("x", "choice")}
    found = ddc.estimate_arrays(mortal_machine(), arrays, START)
    close([found.theta["cost"], found.theta["h"]], maximum, atol=1e-4)
    fit = ddc.estimate_moments(
        mortal_machine(), ddc.Panel(data), START, lambda s, d: jnp.array([d, d * s["x"] / 5])
    )
    close(_in_errors(fit, THETA.values()), 0, atol=3)


@pytest.mark.slow
def test_types_may_differ_in_their_mortality(data):
    theta = {"cost": 4.0, "h": np.array([0.0, 0.05]), "shares": np.array([0.3, 0.7])}
    policies = [by_iteration(*machine_tables(4.0, h))[1] for h in theta["h"]]
    each = [p[data.x, data.choice].reshape(600, 20).prod(axis=1) for p in policies]
    likelihood = ddc.log_likelihood(mortal_machine(), ddc.Panel(data), types=ddc.Types("h"))
    close(likelihood(theta), np.log(theta["shares"] @ each).sum(), atol=1e-7)


@pytest.mark.slow
def test_the_state_that_sets_the_discount_may_be_hidden(data):
    (u, b, P), some = machine_tables(**THETA), data[data.id < 50]
    policy, total = by_iteration(u, b, P)[1], 0
    for choices in some.choice.to_numpy().reshape(50, 20):
        weights = np.full(10, 0.1)
        for choice in choices:
            weights = (weights * policy[:, choice]) @ P[choice]
        total += np.log(weights.sum())
    hidden = {"x": lambda row, t: ddc.Categorical(np.full(10, 0.1))}
    panel = ddc.Panel(some.drop(columns="x"))
    close(
        ddc.log_likelihood(mortal_machine(), panel, hidden=hidden)(THETA),
        total,
        atol=1e-8,
    )


@pytest.mark.slow
def test_a_choice_that_moves_no_state_still_weighs_the_future_if_it_sets_the_discount():
    """Risky work pays a normal shock more. Under a hard max, v = b0 v + g Phi(g) + phi(g) + 1."""
    model = ddc.Model(
        {"x": ddc.Discrete(1)},
        ("safe", "risky"),
        lambda s, t: jnp.array([1.0, 1 + t["premium"] + s["shock"]]),
        lambda s, d, t: {"x": 0},
        lambda s, d, t: 0.9 - 0.05 * d,
        taste=None,
        shocks=lambda s, t: {"shock": ddc.Normal(0.0, 1.0)},
    )
    value = 0.0
    for _ in range(500):
        gain = 0.5 - 0.05 * value
        value = 1 + 0.9 * value + gain * norm.cdf(gain) + norm.pdf(gain)
    data = ddc.simulate(
        ddc.solve(model, {"premium": 0.5}, check=False), KEY, {"x": np.zeros(200)}, 5
    )
    wanted = norm.logcdf(np.where(data.choice == 1, gain, -gain)).sum()
    close(ddc.log_likelihood(model, ddc.Panel(data))({"premium": 0.5}), wanted, atol=0.01)
    static = dataclasses.replace(model, discount=0.9)
    assert abs(ddc.log_likelihood(static, ddc.Panel(data))({"premium": 0.5}) - wanted) > 10
