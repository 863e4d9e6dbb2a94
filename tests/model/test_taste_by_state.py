"""Taste shocks whose scale and nest parameters depend on the state."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import jaxddc as ddc
from tests import helpers
from tests.helpers import KEY, close, differences

STATES = {"s": np.arange(6)}
THETA = {**helpers.random_tables(0), "scale": np.linspace(0.4, 2.0, 6)}
TASTE = ddc.Logit(lambda state, theta: theta["scale"][state["s"]])
MODEL = dataclasses.replace(helpers.table_model(6, 3), taste=TASTE)


def _by_numpy(u, P, beta, scale, periods=400):
    values = np.zeros(len(u))
    for _ in range(periods):
        q = (u + beta * (P @ values).T) / scale[:, None]
        values = scale * logsumexp(q, axis=1)
    return values, softmax(q, axis=1)


def test_values_probabilities_and_simulated_choices():
    solution, (values, policy) = ddc.solve(MODEL, THETA), _by_numpy(**THETA)
    close(solution.value(STATES), values, atol=1e-11)
    close(solution.choice_probabilities(STATES), policy, atol=1e-12)
    data = ddc.simulate(solution, KEY, {"s": np.repeat(np.arange(6), 10_000)}, 1)
    shares = np.bincount(3 * data["s"] + data["choice"]).reshape(6, 3) / 10_000
    close(shares, policy, atol=0.02)


def test_the_likelihood_and_its_gradient():
    s, choice = np.arange(12) % 6, np.arange(12) // 4
    panel = ddc.Panel({"id": np.arange(12), "time": 0 * s, "s": s, "choice": choice})
    likelihood = ddc.log_likelihood(MODEL, panel)

    def by_numpy(scale):
        return np.log(_by_numpy(**{**THETA, "scale": scale})[1][s, choice]).sum()

    both = jax.jit(jax.value_and_grad(lambda scale: likelihood({**THETA, "scale": scale})))
    value, gradient = both(THETA["scale"])
    close(value, by_numpy(THETA["scale"]), atol=1e-11)
    close(gradient, differences(by_numpy, THETA["scale"]), atol=1e-7)


@pytest.mark.parametrize("horizon", [None, pytest.param(3, marks=pytest.mark.slow)])
def test_a_bad_scale_is_reported_with_its_state(horizon):
    model = dataclasses.replace(MODEL, horizon=horizon) if horizon else MODEL
    with pytest.raises(ddc.ModelError, match=r"In the taste shocks, at .*s=4: The scale"):
        ddc.solve(model, {**THETA, "scale": np.array([1, 1, 1, 1, -1, 1.0])})


@pytest.mark.slow
def test_dynamics_and_accuracy():
    solution, policy = ddc.solve(MODEL, THETA), _by_numpy(**THETA)[1]
    chain = np.einsum("sd,dst->st", policy, THETA["P"])
    weights = np.linalg.matrix_power(chain, 500)[0]
    close(ddc.stationary_distribution(solution).weights, weights, atol=1e-11)
    close(ddc.forecast(solution, {"s": [2]}, 2), [policy[2], chain[2] @ policy], atol=1e-12)
    assert solution.accuracy().error_bound < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["nfxp", "npl"])
def test_estimators_find_the_maximum(estimator):
    data = ddc.simulate(ddc.solve(MODEL, THETA), KEY, {"s": np.zeros(500, int)}, 20)
    fit = ddc.estimate(
        MODEL, ddc.Panel(data), THETA, fixed=["u", "P", "beta"], estimator=estimator, progress=False
    )

    def by_numpy(scale):
        return np.log(_by_numpy(**{**THETA, "scale": scale})[1][data["s"], data["choice"]]).mean()

    close(differences(by_numpy, fit.theta["scale"]), 0, atol=1e-6)


@pytest.mark.slow
def test_nests_shocks_and_periods():
    model = ddc.Model(
        {"s": ddc.Discrete(2)},
        ("a", "b", "c"),
        lambda state, theta: jnp.array([state["e"], 0.3, 0.5 * state["s"]]),
        lambda state, choice, theta: {"s": state["s"]},
        1.0,
        ddc.NestedLogit(
            [("a", "b")],
            lambda state, theta: 0.4 + 0.3 * state["s"],
            lambda state, theta: 1.0 + state["period"],
        ),
        shocks=lambda state, theta: {"e": ddc.Categorical([0.5, 0.5], [-1.0, 1.0])},
        horizon=2,
    )
    s, e, scale = np.ix_([0, 1], [-1, 1], [1, 2])
    within = scale * (0.4 + 0.3 * s)
    nest = within * np.logaddexp(e / within, 0.3 / within)
    values = (scale * np.logaddexp(nest / scale, 0.5 * s / scale)).mean(axis=1).sum(axis=1)
    close(ddc.solve(model, {}, check=False).value({"s": [0, 1], "period": 0}), values, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "horizon", "tolerance"),
    [
        (ddc.Sieve(ddc.Chebyshev(30), ddc.Quadrature(20), target), horizon, 1e-6)
        for target in ("integrated", "expected")
        for horizon in (None, 3)
    ]
    + [(ddc.SelfApproximating(1000, KEY, t), None, 0.05) for t in ("integrated", "expected")],
)
def test_every_method_on_a_continuous_state(method, horizon, tolerance, optimised):
    model = ddc.Model(
        {"x": ddc.Continuous(-3, 3)},
        ("stay", "reset"),
        lambda state, theta: jnp.array([0.5 * state["x"], -0.2]),
        lambda state, choice, theta: {"x": ddc.Normal(0.3 * state["x"] * (1 - choice), 0.35)},
        0.7,
        ddc.Logit(lambda state, theta: jnp.exp(0.3 * state["x"])),
        horizon=horizon,
    )
    x = np.linspace(-3, 3, 61)
    moves = np.stack(
        [softmax(-0.5 * ((x - k * x[:, None]) / 0.35) ** 2, axis=1) for k in (0.3, 0.0)]
    )
    u = np.column_stack([0.5 * x, np.full(61, -0.2)])
    values, policy = _by_numpy(u, moves, 0.7, np.exp(0.3 * x), horizon or 200)
    solution = ddc.solve(model, {}, method, check=False)
    at = {"x": x[20:41]} | ({"period": 0} if horizon else {})
    close(solution.value(at), values[20:41], atol=tolerance)
    close(solution.choice_probabilities(at), policy[20:41], atol=tolerance)
    band = solution.confidence_band(at)
    assert (np.abs(band.estimate - values[20:41]) <= 4 * band.standard_error + 1e-6).all()
