"""The filter's grid, its outliers and its known states, against Kalman's filter and path sums."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import logsumexp

import jaxddc as ddc
from tests.helpers import differences

slow = pytest.mark.slow
FIRST, THETA = {"e": ddc.Normal()}, {"rho": 0.9, "sd": 0.3, "noise": 0.03}
COARSE = ddc.Sieve(ddc.Chebyshev(3), ddc.Quadrature(3))  # The values are constant.


def signals(law, low=-8, high=8):
    return ddc.Model(
        {"e": ddc.Continuous(low, high)},
        ("only",),
        lambda s, t: 0.0,
        lambda s, c, t: {"e": law(s["e"], t)},
        0.0,
        measurements={"y": ddc.Measurement(lambda s, c, t: ddc.Normal(s["e"], t["noise"]))},
    )


DRIFTING = signals(lambda e, t: ddc.Normal(t["rho"] * e, t["sd"]))


def covariance(theta, periods):
    time = np.arange(periods)
    decay = theta["rho"] ** (2 * time)
    variances = decay + theta["sd"] ** 2 * (np.cumsum(decay) - decay)
    return theta["rho"] ** abs(time[:, None] - time) * variances[np.minimum(time[:, None], time)]


def panel_of(y, **columns):
    person, time = np.indices(y.shape).reshape(2, -1)
    columns = {name: x.ravel() for name, x in columns.items()}
    return ddc.Panel({"id": person, "time": time, "choice": 0 * time, "y": y.ravel(), **columns})


def normal_log_density(x, matrix):
    x = np.atleast_2d(x)
    quadratic = (x * np.linalg.solve(matrix, x.T).T).sum()
    return -0.5 * (quadratic + len(x) * np.linalg.slogdet(2 * np.pi * matrix)[1])


def kalman(theta, y):
    periods = y.shape[1]
    return normal_log_density(y, covariance(theta, periods) + theta["noise"] ** 2 * np.eye(periods))


def drawn(theta, people, periods):
    random = np.random.default_rng(0)
    e = random.multivariate_normal(np.zeros(periods), covariance(theta, periods), people)
    return e, e + theta["noise"] * random.normal(size=e.shape)


def test_the_grid_follows_the_noise_and_a_traced_call_refuses_a_grid_that_does_not():
    y = drawn(THETA, 5, 4)[1]
    function = ddc.log_likelihood(DRIFTING, panel_of(y), COARSE, hidden=FIRST)
    assert np.isnan(jax.jit(function)(THETA))
    assert function(THETA) == pytest.approx(kalman(THETA, y), abs=1e-5)


@slow
def test_a_sharper_trial_takes_a_finer_grid_under_grad_too():
    y = drawn(THETA, 5, 4)[1]
    function = ddc.log_likelihood(DRIFTING, panel_of(y), COARSE, hidden=FIRST)
    blunt = {**THETA, "noise": 0.5}
    assert function(blunt) == pytest.approx(kalman(blunt, y), abs=1e-6)
    wanted = differences(lambda x: kalman({**THETA, "noise": x[0]}, y), [0.03], 1e-6)
    assert jax.grad(function)(THETA)["noise"] == pytest.approx(wanted[0], rel=1e-3)
    with pytest.raises(ddc.ModelError, match="finer grid for e than it can afford"):
        function({**THETA, "noise": 1e-5})


@slow
def test_a_fit_refines_its_grid_as_the_noise_shrinks():
    truth = {"rho": 1.0, "sd": 0.0, "noise": 0.05}
    y, model = drawn(truth, 30, 4)[1], signals(lambda e, t: e, -5, 5)
    fit = ddc.estimate(model, panel_of(y), {"noise": 0.5}, method=COARSE, hidden=FIRST, check=False)
    wanted = optimize.minimize_scalar(lambda x: -kalman({**truth, "noise": x}, y), bounds=(0.01, 1))
    assert fit.theta["noise"] == pytest.approx(wanted.x, abs=1e-4)
    assert fit.log_likelihood == pytest.approx(-wanted.fun, abs=1e-3)


@pytest.mark.parametrize("noise", [0.03, 0.005])
def test_an_outlier_leaves_the_likelihood_its_slope_and_the_smoothed_law_right(noise):
    moves, first = np.array([[0.8, 0.2, 0], [0, 0.8, 0.2], [0, 0, 1]]), np.array([0.5, 0.3, 0.2])
    y, paths = np.array([[0.0, 2, 0, 0]]), np.array(list(itertools.product(range(3), repeat=4)))
    with np.errstate(divide="ignore"):
        prior = np.log(first[paths[:, 0]] * moves[paths[:, :-1], paths[:, 1:]].prod(axis=1))

    def joint(noise):
        return prior + stats.norm.logpdf(y, paths, noise).sum(axis=1)

    theta, hidden = {"moves": moves, "noise": noise}, {"stage": ddc.Categorical(first)}
    function = ddc.log_likelihood(STAGES, panel_of(y), hidden=hidden)
    value, slopes = jax.value_and_grad(function)(theta)
    assert value == pytest.approx(logsumexp(joint(noise)), rel=1e-12)
    wanted = differences(lambda x: logsumexp(joint(x[0])), [noise], 1e-8)
    assert slopes["noise"] == pytest.approx(wanted[0], rel=1e-6)
    weights = np.exp(joint(noise) - value)
    smoothed = ddc.hidden_states(STAGES, panel_of(y), theta, hidden).smoothed
    np.testing.assert_allclose(smoothed, np.tensordot(weights, np.eye(3)[paths], 1), atol=1e-9)


STAGES = ddc.Model(
    {"stage": ddc.Discrete(3)},
    ("only",),
    lambda s, t: 0.0,
    lambda s, c, t: {"stage": ddc.Categorical(t["moves"][s["stage"]])},
    0.0,
    measurements={"y": ddc.Measurement(lambda s, c, t: ddc.Normal(s["stage"], t["noise"]))},
)


@slow
def test_an_outlier_beyond_the_range_of_floats_in_a_continuous_state():
    theta, y = {"rho": 0.9, "sd": 0.13, "noise": 0.13}, np.array([[-3.0, -3, 7, -3, -3]])
    function = ddc.log_likelihood(DRIFTING, panel_of(y), COARSE, hidden=FIRST)
    value, slopes = jax.value_and_grad(function)(theta)
    assert value == pytest.approx(kalman(theta, y), abs=1e-3) and value < -1000
    wanted = differences(lambda x: kalman({**theta, "sd": x[0]}, y), [0.13], 1e-6)
    assert slopes["sd"] == pytest.approx(wanted[0], rel=1e-4)


@slow
@pytest.mark.parametrize("stays", [False, True])
def test_a_continuous_state_that_is_known_in_some_rows(stays):
    theta = {"rho": 1.0, "sd": 0.0, "noise": 0.4} if stays else {**THETA, "noise": 0.4}
    (e, y), model = drawn(theta, 4, 4), signals(lambda e, t: e) if stays else DRIFTING
    known = np.array([[0, 0, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 1, not stays, 0]], bool)
    panel, inner = panel_of(y, e=np.where(known, e, np.nan)), covariance(theta, 4)
    both = np.block([[inner + 0.16 * np.eye(4), inner], [inner, inner]])
    wanted, means = 0, []
    for seen, values in zip(np.c_[known | True, known], np.c_[y, e], strict=True):
        wanted += normal_log_density(values[seen], both[seen][:, seen])
        means.append(both[4:, seen] @ np.linalg.solve(both[seen][:, seen], values[seen]))
    found = ddc.log_likelihood(model, panel, COARSE, hidden=FIRST)(theta)
    assert found == pytest.approx(wanted, abs=1e-6)
    smoothed = ddc.hidden_states(model, panel, theta, FIRST, COARSE).summary()["e", "smoothed"]
    np.testing.assert_allclose(smoothed["mean"], np.ravel(means), atol=1e-6)


@slow
def test_two_hidden_states_with_correlated_moves():
    steps, names = np.array([[0.5, 0.2], [0.2, 0.4]]), ("a", "b")
    law = ddc.MultivariateNormal(np.zeros(2), steps)
    model = ddc.Model(
        dict.fromkeys(names, ddc.Continuous(-5, 5)),
        ("only",),
        lambda s, t: 0.0,
        lambda s, c, t: {names: ddc.MultivariateNormal(0.5 * jnp.array([s["a"], s["b"]]), steps)},
        0.0,
        measurements={"y": ddc.Measurement(lambda s, c, t: ddc.Normal(s["a"] + s["b"], 0.6))},
    )
    y, spread = np.array([[0.5, -2.0, 3.0]]), steps.sum() ** 0.5
    found = ddc.log_likelihood(model, panel_of(y), COARSE, hidden={names: law})({})
    total = spread**2 * covariance({"rho": 0.5, "sd": 1.0}, 3) + 0.36 * np.eye(3)
    assert found == pytest.approx(normal_log_density(y, total), abs=1e-5)


def test_a_known_state_outside_its_range_is_refused_by_its_row():
    data = pd.DataFrame({"id": 0, "time": [0, 1], "choice": 0, "y": 0.0, "stage": [np.nan, 3]})
    with pytest.raises(ddc.DataError, match=r"'stage' holds 3\.0 in row 1"):
        ddc.log_likelihood(STAGES, ddc.Panel(data), hidden={"stage": ddc.Categorical([1, 0, 0])})
