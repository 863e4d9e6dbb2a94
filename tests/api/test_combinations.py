"""Features that have their own tests, used together."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxddc as ddc
from tests import helpers
from tests.helpers import KEY, SMALL_BUS, SMALL_THETA, close, small_fleet

pytestmark = pytest.mark.slow

FIRM, FIRM_THETA = ddc.examples.entry_exit(0.9, 4), ddc.examples.ENTRY_EXIT_THETA
FIRST = {"period": 0, "demand": np.array([-0.5, 0.5]), "active": 1}


@pytest.mark.parametrize(
    "method",
    [
        ddc.SelfApproximating(300, KEY),
        ddc.Sieve(ddc.BSpline(12), ddc.MonteCarlo(100, KEY), "expected"),
    ],
)
def test_errors_and_bounds_under_a_horizon(method):
    solution = ddc.solve(FIRM, FIRM_THETA, method, check=False)
    errors = np.abs(solution.value(FIRST) - ddc.solve(FIRM, FIRM_THETA).value(FIRST))
    assert (errors < 3.5 * solution.standard_error(FIRST)).all()
    assert errors.max() < solution.accuracy(64).error_bound < 10


def test_a_life_cycle_sieve_with_shocks_skips_states_and_forecasts():
    """Big enough for the states that `available` rules out to be left out."""
    model = ddc.Model(
        {"skill": ddc.Continuous(-3, 3), "years": ddc.Discrete(50)},
        ("home", "work"),
        lambda s, t: jnp.array([t["home"], s["skill"] + 0.02 * s["years"] + s["luck"]]),
        lambda s, d, t: {"skill": ddc.Normal(0.5 * s["skill"], 0.4), "years": s["years"] + d},
        0.9,
        shocks=lambda s, t: {"luck": ddc.Normal(0.0, 0.5)},
        available=lambda s: jnp.full(2, s["years"] <= s["period"]),
        horizon=50,
    )
    unpruned = dataclasses.replace(
        model,
        available=None,
        transition=lambda s, d, t: model.transition(
            {**s, "years": jnp.minimum(s["years"], 48)}, d, t
        ),
    )
    method, start = (
        ddc.Sieve(ddc.Chebyshev(10), ddc.Quadrature(5)),
        {"skill": 0.0, "years": 0, "period": 0},
    )
    solution = ddc.solve(model, {"home": 0.5}, method, check=False)
    close(
        solution.value(start),
        ddc.solve(unpruned, {"home": 0.5}, method, check=False).value(start),
        atol=1e-10,
    )
    paths = ddc.simulate_arrays(solution, KEY, {**start, "skill": np.zeros(20_000)}, 5)
    expected = ddc.forecast(solution, start, 5, lambda s, d: [d, d * s["luck"]])
    close(
        expected.T, [paths["choice"].mean(0), (paths["choice"] * paths["luck"]).mean(0)], atol=0.012
    )


def test_moments_of_accepted_wages_with_no_horizon():
    model, truth = ddc.examples.wage_search(), ddc.examples.WAGE_SEARCH_THETA
    data = ddc.simulate(
        ddc.solve(model, truth, check=False), KEY, {"employed": np.zeros(20_000)}, 5, shocks=True
    )
    data["offer"] = data["offer"].where(data["choice"] == 1)

    def moments(state, choice):
        wage = jnp.where(choice == 1, state["offer"], 0)
        return [choice, wage, wage**2]

    start, method = (
        {**truth, "mu": 0.2, "sigma": 0.4},
        ddc.Exact(ddc.Sobol(4096, KEY), smoothing=0.03),
    )
    fit = ddc.estimate_moments(
        model, ddc.Panel(data), start, moments, ["beta", "benefit"], method, "identity", check=False
    )
    assert fit.converged and "Log likelihood" not in fit.summary()
    for name in ("mu", "sigma"):
        assert abs(fit.theta[name] - truth[name]) < 3.5 * fit.standard_errors[name] < 0.15


def test_a_joint_law_of_discrete_states():
    theta = helpers.random_tables(1)
    pairs = np.indices((3, 2)).reshape(2, -1).T[:, ::-1]
    model = ddc.Model(
        {"a": ddc.Discrete(3), "b": ddc.Discrete(2)},
        ("x", "y", "z"),
        lambda s, t: t["u"][2 * s["a"] + s["b"]],
        lambda s, d, t: {("b", "a"): ddc.Categorical(t["P"][d, 2 * s["a"] + s["b"]], pairs)},
        0.9,
    )
    close(
        ddc.solve(model, theta).coefficients.ravel(),
        helpers.policy_iteration(**theta)[0],
        atol=1e-10,
    )


def test_matrix_free_solves_in_float32():
    model, states = ddc.examples.rust(2000), {"mileage": np.arange(0, 2000, 50)}

    def result(rc):
        solution = ddc.solve(model, {**helpers.BUS_THETA, "rc": rc, "theta11": 0.1})
        return solution.choice_probabilities(states)[:, 1].mean()

    precise = np.array(jax.jit(jax.value_and_grad(result))(10.0))
    with jax.enable_x64(False):
        close(np.array(jax.jit(jax.value_and_grad(result))(10.0)), precise, atol=2e-5)


def test_adam_and_types_in_the_kernel_agree_with_estimate():
    panel, start = ddc.Panel(small_fleet()), {**SMALL_THETA, "rc": 2.0}
    best = ddc.estimate(SMALL_BUS, panel, start, ["p", "theta11"])
    slow = ddc.estimate(SMALL_BUS, panel, start, ["p", "theta11"], optimizer=optax.adam(0.05))
    assert slow.converged
    close(slow.theta["rc"], best.theta["rc"], atol=1e-4)

    data = {name: small_fleet()[name].to_numpy().reshape(100, 40) for name in ("mileage", "choice")}
    options = {
        "fixed": ["p", "theta11", "rc[0]", "shares"],
        "types": ddc.Types("rc"),
        "covariance": "clustered",
    }
    start = {**SMALL_THETA, "rc": [2.5, 3.5], "shares": [0.3, 0.7]}
    fit, pure = (
        ddc.estimate(SMALL_BUS, panel, start, **options),
        ddc.estimate_arrays(SMALL_BUS, data, start, **options),
    )
    close(
        [pure.theta["rc"], pure.standard_errors["rc"]],
        [fit.theta["rc"], fit.standard_errors["rc"]],
        atol=1e-7,
    )


def test_estimating_on_the_expected_value():
    model = ddc.examples.entry_exit(0.9)
    methods = [
        ddc.Sieve(ddc.Chebyshev(20), ddc.Quadrature(8), t) for t in ("integrated", "expected")
    ]
    data = ddc.simulate(
        ddc.solve(model, FIRM_THETA, methods[0], check=False),
        KEY,
        {"demand": np.zeros(50), "active": 0},
        10,
    )
    fixed = ["rho", "sd", "slope"]
    first, second = (
        ddc.estimate(model, ddc.Panel(data), FIRM_THETA, fixed, m, check=False) for m in methods
    )
    close(first.to_frame()["estimate"], second.to_frame()["estimate"], atol=1e-3)
