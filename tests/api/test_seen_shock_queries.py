"""Queries that name shocks are conditional on them, and shocks may follow the data's own law."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logsumexp, softmax

import jaxddc as ddc
from tests.helpers import KEY, close, differences

RNG = np.random.default_rng(0)
# The columns come in another order than the shocks do.
WEEKS = pd.DataFrame({"blue": RNG.integers(80, 100, 5000), "red": RNG.integers(90, 120, 5000)})
THETA = {"money": 0.02, "loyalty": 0.8}


def payoffs(last, red, blue, theta):
    return 2 - theta["money"] * jnp.array([red, blue]) + theta["loyalty"] * (jnp.arange(2) == last)


BRANDS = ddc.Model(
    {"last": ddc.Discrete(2)},
    ("first", "second"),
    lambda state, theta: payoffs(state["last"], state["red"], state["blue"], theta),
    lambda state, choice, theta: {"last": choice},
    0.9,
    shocks=lambda state, theta: {("red", "blue"): ddc.Empirical(WEEKS)},
)


def choice_values(last, prices, theta=THETA, periods=400):
    """By row and choice, from value iteration over all the weeks."""

    def flows(last, prices):
        loyal = np.arange(2) == np.reshape(last, (-1, 1))
        return 2 - theta["money"] * np.asarray(prices, float) + theta["loyalty"] * loyal

    counts = WEEKS[["red", "blue"]].value_counts(normalize=True)
    table = np.stack([flows(s, counts.index.tolist()) for s in range(2)])
    value = np.zeros(2)
    for _ in range(periods - 1):
        value = np.logaddexp(*(table + 0.9 * value).T).T @ counts.to_numpy()
    return flows(last, prices) + 0.9 * value


@functools.cache
def brands():
    return ddc.solve(BRANDS, THETA, check=False)


def test_a_row_of_data_gives_the_answer_at_its_prices_and_nan_is_integrated_over():
    rows = pd.DataFrame(
        {"id": 7, "last": [0, 1, 1, 0], "red": [101.5, 95, np.nan, np.nan]}
        | {"blue": pd.array([70, None, 85, None], dtype="Int64")}
    )
    weeks = WEEKS[["red", "blue"]]
    fitting = [[[101.5, 70]], weeks[weeks["red"] == 95], weeks[weeks["blue"] == 85], weeks]
    values = [choice_values(last, each) for last, each in zip(rows["last"], fitting, strict=True)]
    wanted = [softmax(each, axis=1).mean(axis=0) for each in values]
    close(brands().choice_probabilities(rows), wanted, atol=1e-9)
    wanted = logsumexp(values[1], axis=1).mean()
    close(brands().value({"last": 1, "red": 95}), wanted, atol=1e-8)


def test_slopes_in_a_seen_price_under_jit_and_vmap():
    def chance(red, blue):
        return brands().choice_probabilities({"last": 0, "red": red, "blue": blue})[0]

    both = jax.jit(jax.vmap(jax.value_and_grad(chance), (None, 0)))
    for blue in [70.0, 90.0], [70.0, np.nan]:
        found, slope = np.array(both(100.0, np.array(blue)))[:, 0]
        close(found, softmax(choice_values(0, [[100, 70]])[0])[0], atol=1e-9)
        close(slope, -0.02 * found * (1 - found), atol=1e-12)


def test_mistakes_in_the_shocks_are_named():
    with pytest.raises(ddc.DataError, match="'Red' is not a state or a shock; did you mean 'red'"):
        brands().value({"last": 0, "Red": 100})
    with pytest.raises(ddc.DataError, match="'red' is infinite"):
        brands().value({"last": 0, "red": np.inf})
    with pytest.raises(ddc.DataError, match=r"At last=1, red=500: .* must be possible"):
        brands().value({"last": 1, "red": 500})
    with pytest.raises(ddc.ModelError, match="A query with 1,000,000,000,000 answers"):
        brands().value({"last": 0, "red": np.ones((10**6, 1)), "blue": np.ones(10**6)})
    swapped = dataclasses.replace(BRANDS, shocks=lambda s, t: {("red", "b"): ddc.Empirical(WEEKS)})
    with pytest.raises(ddc.ModelError, match="Give all the columns those names"):
        ddc.solve(swapped, THETA)


@pytest.mark.slow
def test_an_empirical_law_under_a_horizon_in_gradients_simulations_and_forecasts():
    short = dataclasses.replace(BRANDS, horizon=3)

    def value(x):
        state = {"period": 0, "last": 1, "red": 100, "blue": 90}
        return ddc.solve(short, {"money": x[0], "loyalty": x[1]}).value(state)

    def peer(x):
        return logsumexp(choice_values(1, [[100, 90]], {"money": x[0], "loyalty": x[1]}, 3))

    x = np.array([0.02, 0.8])
    found, slopes = jax.jit(jax.value_and_grad(value))(x)
    close(found, peer(x), atol=1e-12)
    close(slopes, differences(peer, x, 1e-6), atol=1e-6)

    data = ddc.simulate(brands(), KEY, {"last": np.zeros(20_000)}, 1, shocks=True)
    close(data[["red", "blue"]].mean(), WEEKS[["red", "blue"]].mean(), atol=0.2)
    share = softmax(choice_values(0, WEEKS[["red", "blue"]]), axis=1).mean(axis=0)
    close(data["choice"].mean(), share[1], atol=0.012)
    close(ddc.forecast(brands(), {"last": 0}, 1)[0], share, atol=1e-9)


def static(utility, shocks, **settings):
    return ddc.Model(
        {"x": ddc.Continuous(0, 1)},
        ("no", "yes"),
        lambda state, theta: jnp.array([0.0, state["x"] + utility(state, theta)]),
        lambda state, choice, theta: {"x": state["x"]},
        0.0,
        shocks=lambda state, theta: shocks,
        **settings,
    )


@pytest.mark.slow
def test_entries_of_a_correlated_array_with_covariates_and_types():
    model = static(
        lambda state, theta: theta["a"] * state["income"] + state["e"][0] - 2 * state["e"][1],
        {"e": ddc.MultivariateNormal([0.0, 0.5], [[1.0, 0.3], [0.3, 0.25]])},
        covariates=["income"],
    )
    rows = {"x": 0.5, "income": np.array([1.0, 2.0]), "e": np.array([[0.3, 0.1], [1.0, np.nan]])}
    theta = {"a": [0.0, 0.4], "shares": [0.5, 0.5]}
    solution = ddc.solve(
        model, theta, covariates=rows, types=ddc.Types(["a"], "shares"), check=False
    )
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    wanted = [
        [expit(0.6 + a), weights @ expit(1.5 + 2 * a - 2 * (0.8 + 0.4 * z)) / weights.sum()]
        for a in theta["a"]
    ]
    close(solution.choice_probabilities(rows)[..., 1], wanted, atol=1e-9)
    columns = pd.DataFrame(rows.pop("e"), columns=["e[0]", "e[1]"]).assign(**rows)
    close(solution.choice_probabilities(columns)[..., 1], wanted, atol=1e-9)
    with pytest.raises(ddc.DataError, match=r"did you mean 'e\[0\]' to 'e\[1\]'"):
        solution.value({"x": 0.5, "e[2]": 0.0})
    with pytest.raises(ddc.DataError, match="must end in those axes"):
        solution.value({"x": 0.5, "e": np.zeros(3)})


@pytest.mark.slow
def test_a_shock_that_is_an_index_and_the_error_from_the_draws_of_the_rest():
    model = static(
        lambda state, theta: jnp.array([-1.0, 2.0])[state["deal"]] + state["mood"],
        {"deal": ddc.Categorical([0.7, 0.3]), "mood": ddc.Normal()},
    )
    solution = ddc.solve(
        model, {}, ddc.Sieve(ddc.Chebyshev(3), ddc.MonteCarlo(400, KEY)), check=False
    )
    band = solution.confidence_band({"x": 0.0, "deal": 1.0, "mood": [0.5, np.nan]})
    close([band.estimate[0], band.standard_error[0]], [np.logaddexp(0, 2.5), 0], atol=1e-12)
    values = np.logaddexp(0, 2 + RNG.normal(size=10**6))
    close(band.standard_error[1], values.std() / 20, atol=0.005)
    close(band.estimate[1], values.mean(), atol=3 * values.std() / 20)
    for deal in 2, 0.5:
        with pytest.raises(ddc.DataError, match="serves as an index"):
            solution.value({"x": 0.0, "deal": deal})


@pytest.mark.slow
def test_a_control_at_a_seen_price():
    model = ddc.Model(
        {"x": ddc.Discrete(1)},
        ["buy"],
        lambda state, theta: jnp.log(state["amount"]) - state["price"] * state["amount"],
        lambda state, choice, theta: {"x": 0},
        0.5,
        shocks=lambda state, theta: {"price": ddc.Empirical([1, 2, 2, 4])},
        controls={"amount": ddc.Control(0.01, 3.0)},
    )
    found = ddc.solve(model, {}, check=False).controls({"x": 0, "price": [0.5, np.nan]})["amount"]
    close(found[:, 0], [2, (1 + 1 / 2 + 1 / 2 + 1 / 4) / 4], atol=1e-7)


@pytest.mark.slow
def test_an_observation_function_sees_the_rows_prices():
    rows = WEEKS[:20].assign(id=range(20), time=0, last=0, choice=np.arange(20) % 2)

    def observation(solution, row, theta):
        return solution.log_choice_probabilities(row)[row["choice"]]

    found = ddc.log_likelihood(BRANDS, ddc.Panel(rows), observation=observation)(THETA)
    chances = softmax(choice_values(0, rows[["red", "blue"]]), axis=1)
    close(found, np.log(chances[range(20), rows["choice"]]).sum(), atol=1e-8)
