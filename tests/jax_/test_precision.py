"""Fits and plain likelihoods work in float64 for a user who has not enabled it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit, log_expit

import jaxddc as ddc
from jaxddc._jax.sharding.sealing import always_in_float64
from tests.helpers import close

SHIFTS = np.array([0.1, -0.3])
RANDOM = np.random.default_rng(0)
YEAR, X = RANDOM.integers(1990, 2011, 400), RANDOM.integers(0, 2, 400)
CHOICE = (RANDOM.random(400) < expit(0.4 - 0.012 * (YEAR - 2000) ** 2)).astype(int)
DATA = {"id": np.arange(400), "time": 0 * X, "x": X, "year": YEAR, "choice": CHOICE}
START = {"a": 0.0, "b": 0.0, "c": 0.0}


def _utility(state, theta):
    trend = theta["a"] + theta["b"] * state["year"] + theta["c"] * state["year"] ** 2
    return jnp.array([0.0, trend + jnp.asarray(SHIFTS)[state["x"]]])


MODEL = ddc.Model(
    {"x": ddc.Discrete(2)},
    ("no", "yes"),
    _utility,
    lambda state, choice, theta: {"x": state["x"]},
    0.9,
    covariates=("year",),
)


@pytest.fixture(autouse=True)
def _in_float32():
    with jax.enable_x64(False):
        yield
        assert not jax.config.jax_enable_x64


def _by_newton():
    """The coefficient of the squared year and its standard error, from the centred logit."""
    design, slopes = (YEAR[:, None] - 2000.0) ** np.arange(3), np.zeros(3)
    for _ in range(20):
        chances = expit(design @ slopes + SHIFTS[X])
        information = (design.T * chances * (1 - chances)) @ design
        slopes += np.linalg.solve(information, design.T @ (CHOICE - chances))
    scores = design * (CHOICE - chances)[:, None]
    return slopes[2], np.sqrt(np.linalg.inv(scores.T @ scores)[2, 2])


@pytest.mark.slow
def test_one_model_serves_a_fit_in_float64_between_solves_in_float32():
    def solved(theta):
        solution = ddc.solve(MODEL, theta, covariates={"year": 0})
        return solution.choice_probabilities({"x": 0})

    before = solved(START)
    fit, (wanted, error) = ddc.estimate(MODEL, ddc.Panel(DATA), START), _by_newton()
    close([fit.theta["c"], fit.standard_errors["c"]], [wanted, error], rtol=1e-4)
    assert solved(START).dtype == np.float32 and (solved(START) == before).all()
    assert np.isfinite(solved(fit.theta)).all()
    band = fit.delta_method(lambda t: t["a"] + 2000 * t["b"] + 2000**2 * t["c"])
    centre = fit.theta["a"] + 2000 * fit.theta["b"] + 2000**2 * fit.theta["c"]
    close(band.estimate, centre, atol=1e-8)
    assert jnp.exp(band.estimate).dtype == np.float32


@pytest.mark.slow
def test_a_likelihood_has_all_digits_when_plain_and_the_users_precision_when_transformed():
    likelihood, theta = ddc.log_likelihood(MODEL, ddc.Panel(DATA)), {**START, "a": 0.1}
    index = 0.1 + SHIFTS[X]
    wanted = log_expit(np.where(CHOICE, index, -index)).sum()
    for _ in range(2):
        slopes = jax.grad(likelihood)(theta)
        assert slopes["a"].dtype == np.float32
        close(slopes["a"], (CHOICE - expit(index)).sum(), rtol=1e-4)
        close(likelihood(theta), wanted, rtol=1e-14, atol=0)


@pytest.mark.slow
def test_a_plain_fit_to_arrays_takes_data_and_tables_in_float32():
    shifts = jnp.array([0.5, -0.25])

    def utility(state, theta):
        shift = jax.lax.cond(state["x"] > 0, lambda: shifts[1], lambda: 0.5 + 0 * theta["a"])
        return jnp.array([0.0, theta["a"] + shift])

    model = ddc.Model(MODEL.states, MODEL.choices, utility, MODEL.transition, 0.9)
    data = {"x": jnp.ones((400, 1), int), "choice": jnp.asarray(CHOICE[:, None])}
    found = ddc.estimate_arrays(model, data, {"a": jnp.zeros(())}, weights=jnp.ones(400))
    share = CHOICE.mean()
    close(found.theta["a"], np.log(share / (1 - share)) + 0.25, atol=1e-6)
    wanted = 400 * (share * np.log(share) + (1 - share) * np.log(1 - share))
    close(found.log_likelihood, wanted, rtol=1e-12)


@pytest.mark.slow
def test_a_transformed_fit_works_in_float64_and_rounds_its_results():
    data = {name: DATA[name][:, None] for name in ("x", "year", "choice")}

    def curvature(weights):
        return ddc.estimate_arrays(MODEL, data, START, weights=weights).theta["c"]

    found = jax.vmap(jax.jit(curvature))(jnp.ones((2, 400)))
    assert found.dtype == np.float32
    close(found, _by_newton()[0], rtol=1e-4)


def test_a_call_in_float64_is_differentiated_in_float64():
    @always_in_float64
    def remainder(x):
        x = x.astype(float)
        return (x + 1e9) ** 2 - 1e18 - 2e9 * x

    close(jax.jit(jax.grad(remainder))(3.0), 6, rtol=1e-6)
    close(jax.hessian(remainder)(3.0), 2, rtol=1e-6)


@pytest.mark.filterwarnings("error")
def test_a_query_of_types_asks_for_no_wider_integers():
    model = ddc.Model(
        {"x": ddc.Discrete(2)},
        ("no", "yes"),
        lambda state, theta: jnp.array([0.0, theta["gain"] * state["price"]]),
        lambda state, choice, theta: {"x": state["x"]},
        0.9,
        shocks=lambda state, theta: {"price": ddc.Empirical(np.array([1.0, 2.0]))},
    )
    theta = {"gain": [1.0, -1.0], "shares": [0.5, 0.5]}
    solution = ddc.solve(model, theta, types=ddc.Types(["gain"], "shares"), check=False)
    chances = solution.choice_probabilities({"x": 0, "price": 3.0})
    close(chances[:, 1], expit([3.0, -3.0]), atol=1e-6)
