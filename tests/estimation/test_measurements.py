"""Work or stay at home, with a wage that is seen only at work. References are plain sums."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import jaxddc as ddc

THETA = {"mean": 0.2, "return": 0.15, "sd": 0.5, "noise": 0.1, "home": 1.8}
FINE = np.linspace(-9, 9, 200_001)
slow = pytest.mark.slow


def log_wage(state, theta):
    return theta["mean"] + theta["return"] * state["x"] + state["e"]


def normal_shock(state, theta):
    return {"e": ddc.Normal(0.0, theta["sd"])}


def in_logs(state, choice, theta):
    return ddc.Normal(log_wage(state, theta), theta["noise"])


def worker(law=in_logs, shocks=normal_shock, discount=0.0, **options):
    return ddc.Model(
        {"x": ddc.Discrete(4)},
        ("home", "work"),
        lambda s, t: jnp.array([t["home"] + s.get("h", 0.0), jnp.exp(log_wage(s, t))]),
        lambda s, c, t: {"x": jnp.minimum(s["x"] + c, 3) * c},
        discount,
        shocks=shocks,
        measurements={"y": ddc.Measurement(law, choices=("work",))},
        **options,
    )


WORKER = worker(discount=0.9)


def simulated(model, count=12, periods=3, theta=THETA, missing=0.2, **options):
    solution = ddc.solve(model, theta, **options, check=False)
    data = ddc.simulate(solution, jax.random.key(1), {"x": np.arange(count) % 4}, periods)
    return data.assign(y=data.y.mask(np.random.default_rng(0).random(len(data)) < missing))


def future_gaps(theta, discount):
    """By x: the discounted future of working, less that of staying at home."""
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    wages = np.exp(theta["mean"] + theta["return"] * np.arange(4)[:, None] + theta["sd"] * z)
    values, after = np.zeros(4), [1, 2, 3, 3]
    for _ in range(400):
        best = np.logaddexp(
            theta["home"] + discount * values[0], wages + discount * values[after, None]
        )
        values = best @ weights / weights.sum()
    return discount * (values[after] - values[0])


def by_sums(data, theta, density, shocks=None, discount=0.0, chance=expit):
    """`density(y, log wage)`; `shocks` are values and their log weights."""
    e, logs = shocks or (theta["sd"] * FINE, stats.norm.logpdf(FINE))
    total, gaps = 0, future_gaps(theta, discount)
    for x, choice, y in data[["x", "choice", "y"]].itertuples(index=False):
        own = theta["mean"] + theta["return"] * x + e
        lead = (np.exp(own) + gaps[x] - theta["home"]) * (2 * choice - 1)
        weights = chance(lead) * (1 if np.isnan(y) else density(y, own))
        total += np.log(weights @ np.exp(logs - logsumexp(logs)))
    return total


@pytest.mark.parametrize("noise", [0.002, pytest.param(1.0, marks=slow)])
def test_a_linear_measurement_is_conditioned_on_exactly(noise):
    theta = {**THETA, "noise": noise}
    data = simulated(WORKER, theta=theta)

    def exact(theta):
        return by_sums(data, theta, lambda y, w: stats.norm.pdf(y, w, theta["noise"]), None, 0.9)

    value, slopes = jax.value_and_grad(ddc.log_likelihood(WORKER, ddc.Panel(data)))(theta)
    assert value == pytest.approx(exact(theta), abs=1e-6)
    for name in ("sd", "noise"):
        up, down = (exact({**theta, name: theta[name] + step}) for step in (1e-6, -1e-6))
        assert slopes[name] == pytest.approx((up - down) / 2e-6, abs=1e-4)


class Cauchy(ddc.Distribution):
    loc: jax.Array

    def from_uniform(self, u):
        return self.loc + 0.02 * jnp.tan(jnp.pi * (u - 0.5))

    def log_density(self, x):
        return jax.scipy.stats.cauchy.logpdf(x, self.loc, 0.02)


def outliers(w):
    return ddc.Mixture([0.9, 0.1], [ddc.Normal(w, 0.05), ddc.Normal(w, 0.5)])


def binary(w):
    return ddc.Categorical(jax.nn.softmax(jnp.array([0, 3 * w])))


LAWS = {
    "level": (
        lambda w: ddc.Normal(jnp.exp(w), 0.005),
        lambda y, w: stats.norm.pdf(y, np.exp(w), 0.005),
        1e-4,
    ),
    "noisy level": (
        lambda w: ddc.Normal(jnp.exp(w), 1.0),
        lambda y, w: stats.norm.pdf(y, np.exp(w)),
        1e-4,
    ),
    "lognormal": (
        lambda w: ddc.LogNormal(w, 0.01),
        lambda y, w: stats.lognorm.pdf(y, 0.01, 0, np.exp(w)),
        1e-6,
    ),
    "two modes": (
        lambda w: ddc.Normal((w - 0.4) ** 2, 0.01),
        lambda y, w: stats.norm.pdf(y, (w - 0.4) ** 2, 0.01),
        2e-2,
    ),
    "growing noise": (
        lambda w: ddc.Normal(w, 0.02 * jnp.exp(w)),
        lambda y, w: stats.norm.pdf(y, w, 0.02 * np.exp(w)),
        1e-4,
    ),
    "outliers": (
        outliers,
        lambda y, w: 0.9 * stats.norm.pdf(y, w, 0.05) + 0.1 * stats.norm.pdf(y, w, 0.5),
        1e-2,
    ),
    "cauchy": (Cauchy, lambda y, w: stats.cauchy.pdf(y, w, 0.02), 5e-2),
    "binary": (binary, lambda y, w: expit(3 * w * (2 * y - 1)), 1e-6),
}


@slow
@pytest.mark.parametrize("name", LAWS)
def test_other_measurements_are_sampled_where_they_are_likely(name):
    law, density, tolerance = LAWS[name]
    model = worker(lambda s, c, t: law(log_wage(s, t)))
    data = simulated(model, 24)
    function = ddc.log_likelihood(model, ddc.Panel(data))
    value, slopes = jax.value_and_grad(function)(THETA)
    assert value == pytest.approx(by_sums(data, THETA, density), abs=tolerance)
    up, down = (float(function({**THETA, "sd": 0.5 + step})) for step in (1e-6, -1e-6))
    assert slopes["sd"] == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-5)


SHOCKS = {
    "gumbel": (ddc.Gumbel(0.0, 0.3), (FINE, stats.gumbel_r.logpdf(FINE, 0, 0.3))),
    "uniform": (ddc.Uniform(-1.0, 1.0), (FINE / 9, 0 * FINE)),
    "atoms": (
        ddc.Categorical([0.3, 0.7], [-0.5, 0.5]),
        (np.array([-0.5, 0.5]), np.log([0.3, 0.7])),
    ),
    "mixture": (
        ddc.Mixture([0.3, 0.7], [ddc.Normal(-0.5, 0.2), ddc.Normal(0.5, 0.3)]),
        (
            FINE,
            np.logaddexp(
                np.log(0.3) + stats.norm.logpdf(FINE, -0.5, 0.2),
                np.log(0.7) + stats.norm.logpdf(FINE, 0.5, 0.3),
            ),
        ),
    ),
}


@slow
@pytest.mark.parametrize("name", SHOCKS)
def test_shocks_of_other_laws(name):
    model, theta = worker(shocks=lambda s, t: {"e": SHOCKS[name][0]}), {**THETA, "noise": 0.02}
    data = simulated(model, 24, theta=theta)
    wanted = by_sums(data, theta, lambda y, w: stats.norm.pdf(y, w, 0.02), SHOCKS[name][1])
    assert ddc.log_likelihood(model, ddc.Panel(data))(theta) == pytest.approx(wanted, abs=2e-3)


@slow
@pytest.mark.parametrize("level", [False, True])
def test_a_wage_that_is_seen_without_noise(level):
    model = worker(lambda s, c, t: jnp.exp(log_wage(s, t)) if level else log_wage(s, t))
    data = simulated(model)
    seen = data.dropna()
    logs = np.log(seen.y) if level else seen.y
    wanted = stats.norm.logpdf(logs, 0.2 + 0.15 * seen.x, 0.5).sum() - level * logs.sum()
    wanted += np.log(expit(np.exp(logs) - 1.8)).sum() + by_sums(data[data.y.isna()], THETA, None)
    value, slopes = jax.value_and_grad(ddc.log_likelihood(model, ddc.Panel(data)))(THETA)
    assert value == pytest.approx(wanted, abs=1e-7) and np.isfinite(slopes["sd"])


def with_taste_for_home(extra):
    def shocks(state, theta):
        spread = ddc.Normal(jnp.zeros(extra), 0.6 / extra**0.5)
        return {**normal_shock(state, theta), "h": ddc.Transformed(spread, jnp.sum)}

    return worker(shocks=shocks, taste=None)


@slow
@pytest.mark.parametrize(("extra", "tolerance"), [(1, 0.1), (4, 0.15)])
def test_rare_choices_under_a_hard_max_are_heckman_s_selection_model(extra, tolerance):
    model = with_taste_for_home(extra)
    data, far = simulated(model, 40), {**THETA, "home": 5.0}
    function = ddc.log_likelihood(model, ddc.Panel(data), smoothing=0.05)
    noise = 0.05 * stats.logistic.ppf(levels := expit(np.linspace(-25, 25, 201)))
    table = np.linspace(-60, 20, 8001)
    chances = stats.norm.cdf(table[:, None] + noise, 0, 0.6) @ (levels * (1 - levels) / 4)

    def chance(lead):
        return np.exp(np.interp(lead, table, np.log(chances + 1e-300)))

    for theta in (THETA, far):
        wanted = by_sums(data, theta, lambda y, w: stats.norm.pdf(y, w, 0.1), chance=chance)
        assert function(theta) == pytest.approx(wanted, abs=tolerance * (1 + 2 * (theta is far)))


@slow
def test_simulation_draws_measurements_and_forecasts_average_them():
    data, start = simulated(WORKER, 20_000, 2, missing=0), {"x": np.arange(4)}
    assert (data.y.isna() == (data.choice == 0)).all()
    z = FINE[::20]
    wages = 0.2 + 0.15 * np.arange(4)[:, None] + 0.5 * z
    weights = stats.norm.pdf(z) * expit(np.exp(wages) + future_gaps(THETA, 0.9)[:, None] - 1.8)
    tops = stats.norm.sf(1, wages, 0.1)
    wanted = [np.average(x, weights=weights) for x in (wages, wages**2 + 0.01, tops)]

    def statistic(state, choice):
        return jnp.array(
            [state["y"], state["y"] ** 2, jnp.where(choice == 1, state["y"] > 1, jnp.nan)]
        )

    solution = ddc.solve(WORKER, THETA, check=False)
    found = ddc.forecast(solution, start, 2, lambda s, c: statistic(s, c)[:2])
    np.testing.assert_allclose(found[0], wanted[:2], 1e-5)
    assert ddc.forecast(solution, start, 1, statistic)[0, 2] == pytest.approx(wanted[2], abs=1e-3)
    np.testing.assert_allclose(data.groupby("time").y.mean(), found[:, 0], atol=0.015)


@slow
def test_estimates_correct_for_selection_and_report_their_simulation_error():
    model = dataclasses.replace(with_taste_for_home(3), discount=0.5, horizon=3)
    method = ddc.Exact(ddc.Sobol(512, jax.random.key(0)))
    data = simulated(model, 800, method=ddc.Exact(ddc.Sobol(16384, jax.random.key(1))))
    fit = ddc.estimate(model, ddc.Panel(data), THETA, ["noise"], method, smoothing=0.05)
    naive = np.polyfit(data.dropna().x, data.dropna().y, 1)[1]
    assert naive - THETA["mean"] > 8 * fit.standard_errors["mean"]
    for name in ("mean", "return", "sd", "home"):
        assert abs(fit.theta[name] - THETA[name]) < 3 * fit.standard_errors[name]
        assert 0 < fit.simulation_errors[name] < 0.3 * fit.standard_errors[name]


@slow
def test_the_hessian_and_arrays_agree_with_the_scores():
    data = simulated(WORKER, 600, 4)
    fit = ddc.estimate(WORKER, ddc.Panel(data), THETA, ["noise"], check=False)
    arrays = {name: data[name].to_numpy().reshape(600, 4) for name in data}
    same = ddc.estimate_arrays(WORKER, arrays, THETA, ["noise"], covariance="hessian")
    for name in ("mean", "sd", "home"):
        assert same.theta[name] == pytest.approx(fit.theta[name], abs=1e-5)
        assert same.standard_errors[name] == pytest.approx(fit.standard_errors[name], rel=0.15)


@slow
@pytest.mark.parametrize("weighting", ["diagonal", "optimal"])
def test_moments_of_a_measurement_that_is_often_missing(weighting):
    def moments(state, choice):
        return jnp.array([choice, state["y"], jnp.nan_to_num(state["y"]) ** 2])

    panel = ddc.Panel(simulated(WORKER, 3000, 3, missing=0.4))
    fit = ddc.estimate_moments(
        WORKER, panel, THETA, moments, ["noise", "return"], None, weighting, check=False
    )
    for name in ("mean", "sd", "home"):
        assert abs(fit.theta[name] - THETA[name]) < 3 * fit.standard_errors[name] < 0.25


ROWS = pd.DataFrame({"id": 0, "time": [0, 1], "x": 0, "choice": [0, 1], "y": [np.nan, 0.5]})


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        (WORKER, ROWS.assign(y=0.0), {}, r"holds 0.0 in row 0.*seen only with \('work',\)"),
        (WORKER, ROWS.assign(y=[np.nan, -np.inf]), {}, "holds -inf in row 1"),
        (WORKER, ROWS.drop(columns="y"), {}, "'y'"),
        (WORKER, ROWS, {"observation": lambda s, r, t: 0.0}, "cannot go with"),
        (WORKER, ROWS, {"smoothing": 0.1}, "taste=None"),
        (worker(shocks=lambda s, t: {"e": SHOCKS["atoms"][0]}, taste=None), ROWS, {}, "are none"),
        (worker(lambda s, c, t: ddc.Categorical([1, 0], s["e"] * jnp.ones(2))), ROWS, {}, "noise"),
        (worker(lambda s, c, t: ddc.Normal(jnp.zeros(2))), ROWS, {}, "must be one number"),
    ],
)
def test_refusals(model, data, options, message):
    with pytest.raises((ddc.ModelError, ddc.DataError), match=message):
        ddc.log_likelihood(model, ddc.Panel(data), **options)(THETA)


def test_a_measurement_names_choices_that_exist():
    with pytest.raises(ddc.ModelError, match="did you mean 'work'"):
        dataclasses.replace(WORKER, measurements={"y": ddc.Measurement(in_logs, "wrok")})
