"""The solver against published figures, peers and independent solutions."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxddc as ddc
from tests import helpers
from tests.helpers import BUS, BUS_THETA, ENGINE, MILEAGE, REFERENCE, THETA, close

FINE = ddc.Sieve(ddc.Chebyshev(60), ddc.Quadrature(60))


@pytest.mark.parametrize("case", REFERENCE["one_engine"])
def test_engine_values_and_probabilities(case):
    solution = ddc.solve(ENGINE, case["theta"], FINE, check=False)
    helpers.relatively_close(solution.value(MILEAGE), case["value"], 1e-8)
    close(solution.choice_probabilities(MILEAGE)[:, 1], case["replace_probability"], atol=1e-7)


def test_two_engines_match_the_reference_and_the_papers_coefficients():
    method = ddc.Sieve(ddc.Chebyshev(50))
    for case in REFERENCE["two_engines"]:
        solution = ddc.solve(
            ddc.examples.engine(2, case["interaction"]), case["theta"], method, check=False
        )
        first, second = np.transpose(case["points"])
        close(solution.value({"mileage1": first, "mileage2": second}), case["value"], atol=2e-5)
    expected = np.zeros((5, 5))
    expected[0] = expected[:, 0] = [-38.471317, -4.475454, 1.617697, -0.256420, -0.064960]
    method = ddc.Sieve(ddc.Chebyshev(5), ddc.Quadrature(60))
    close(
        ddc.solve(ddc.examples.engine(2), helpers.WIDE, method, check=False).coefficients,
        expected,
        atol=1e-6,
    )


def test_newton_takes_under_ten_steps_at_any_discount():
    method = ddc.Sieve(ddc.Chebyshev(20))
    for beta in (0.95, 0.99, 0.999, 0.9999):
        for scale in (15, 100):
            theta = {**THETA, "beta": beta, "scale": scale}
            assert ddc.solve(ENGINE, theta, method, ddc.Newton(), check=False).steps < 10


@pytest.mark.parametrize("solver", [ddc.Hybrid(), ddc.Newton(), ddc.SuccessiveApproximation()])
def test_every_solver_matches_numpy(solver):
    theta = helpers.random_tables(1, beta=0.99, scale=0.7)
    values, policy = helpers.policy_iteration(**theta)
    solution, states = (
        ddc.solve(helpers.table_model(6, 3), theta, solver=solver),
        helpers.every_state(theta),
    )
    close(solution.value(states), values, atol=1e-9)
    close(solution.choice_probabilities(states), policy, atol=1e-11)
    close(solution.expected_value(states), (theta["P"] @ values).T, atol=1e-9)


def test_hard_max_matches_quantecon():
    from quantecon.markov import DiscreteDP

    for seed in range(20):
        theta = helpers.random_tables(seed, 25, 4, beta=[0.5, 0.95, 0.999][seed % 3])
        theta["u"][seed, seed % 4] = -np.inf
        peer = DiscreteDP(theta["u"], theta["P"].swapaxes(0, 1), theta["beta"]).solve("pi")
        solution, states = (
            ddc.solve(helpers.table_model(25, 4, hard=True), theta),
            helpers.every_state(theta),
        )
        close(solution.value(states), peer.v, atol=1e-8)
        close(solution.choice_probabilities(states), np.eye(4)[peer.sigma], atol=0)


def test_mixed_states_with_closed_choices_match_numpy():
    prices, values, policy = helpers.shop_by_numpy(**helpers.SHOP_THETA)
    solution = ddc.solve(helpers.SHOP, helpers.SHOP_THETA, helpers.SHOP_METHOD)
    states = {"price": prices[10:-10, None], "stock": np.arange(3)}
    close(solution.value(states), values[10:-10], atol=1e-6)
    close(solution.choice_probabilities(states), policy[10:-10], atol=1e-7)
    assert solution.coefficients.shape == (22, 3)
    assert np.isnan(solution.expected_value({"price": 0.0, "stock": 0})).tolist() == [
        False,
        False,
        True,
    ]


@pytest.mark.parametrize(
    ("model", "theta", "states"),
    [
        (ENGINE, {**THETA, "beta": 0.9999}, {"mileage": np.linspace(0, 1000, 101)}),
        (BUS, BUS_THETA, {"mileage": np.arange(90)}),
    ],
)
def test_float32_probabilities_near_a_discount_of_one(model, theta, states):
    precise = np.asarray(ddc.solve(model, theta, check=False).choice_probabilities(states))
    with jax.enable_x64(False):
        rough = np.asarray(ddc.solve(model, theta, check=False).choice_probabilities(states))
    assert rough.dtype == np.float32
    close(rough, precise, atol=2e-5)


def test_new_parameters_compile_nothing(compilations):
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def value(theta):
        return ddc.solve(BUS, theta).value({"mileage": 3})

    first, as_array = value(BUS_THETA), jnp.asarray(7.0, float)
    ddc.solve(BUS, BUS_THETA).value({"mileage": 3})
    assert compilations
    compilations.clear()
    assert float(value({**BUS_THETA, "rc": 11.0})) != float(first)
    for rc in (9, 8.5, np.float32(8), np.int64(7), as_array):
        ddc.solve(BUS, {**BUS_THETA, "rc": rc}).value({"mileage": 4})
    assert not compilations


def test_warm_starts():
    cold = ddc.solve(ENGINE, THETA)
    assert ddc.solve(ENGINE, {**THETA, "rc": 10.01}, initial=cold).steps <= 3 < cold.steps
    coarse = ddc.solve(ENGINE, THETA, ddc.Sieve(ddc.Chebyshev(20)), ddc.Newton())
    for initial in (coarse, lambda state: -12 + 9 * jnp.exp(-state["mileage"] / 170)):
        warm = ddc.solve(ENGINE, THETA, initial=initial)
        assert warm.steps < cold.steps
        close(warm.coefficients, cold.coefficients, atol=1e-10)


def test_many_choices_under_a_hard_max_have_probabilities_and_gradients():
    model, theta = helpers.table_model(6, 12, hard=True), helpers.random_tables(0, 6, 12)
    policy = np.asarray(ddc.solve(model, theta).choice_probabilities(helpers.every_state(theta)))
    close(policy, helpers.policy_iteration(**{**theta, "scale": 1e-6})[1], atol=1e-9)
    gradient = jax.jit(jax.grad(lambda t: ddc.solve(model, t).value({"s": 0})))(theta)
    visits = np.linalg.inv(np.eye(6) - 0.9 * np.einsum("sd,dst->st", policy, theta["P"]))[0]
    close(gradient["u"], visits[:, None] * policy, atol=1e-10)


def test_queries_take_frames_and_broadcast():
    solution = ddc.solve(BUS, BUS_THETA)
    frame = pd.DataFrame({"mileage": [3.0, 50.0], "other": ["a", "b"]})
    close(solution.value(frame), solution.coefficients[np.array([3, 50])], atol=1e-10)
    assert solution.choice_probabilities({"mileage": np.ones((70, 2), int)}).shape == (70, 2, 2)
    assert solution.value({"mileage": []}).shape == (0,)
    assert "90 coefficients, converged" in repr(solution)
    assert repr(BUS).startswith("Model(mileage: Discrete(n=90); choices keep, replace")
