"""Measurements with a cap, a floor or no noise, and those that are impossible."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import expit

import jaxddc as ddc

slow = pytest.mark.slow
THETA = {"mean": 0.2, "sd": 0.5, "home": -0.4}
FLOOR, CAP = -0.1, 0.7
LOGS = np.array([np.nan, FLOOR, 0.3, CAP])


def worker(law, taste, shock=ddc.Normal):
    return ddc.Model(
        {"x": ddc.Discrete(1)},
        ("home", "work"),
        lambda s, t: jnp.array([t["home"], t["mean"] + s["e"]]),
        lambda s, c, t: {"x": 0},
        0.0,
        taste,
        shocks=lambda s, t: {"e": shock(0.0, t["sd"])},
        measurements={"y": ddc.Measurement(lambda s, c, t: law(t["mean"] + s["e"]), ("work",))},
    )


def panel_of(values):
    data = {"id": range(len(values)), "time": 0, "x": 0, "choice": ~np.isnan(values), "y": values}
    return ddc.Panel(pd.DataFrame(data).astype({"choice": int}))


def clipped(x):
    return jnp.clip(x, FLOOR, CAP)


def by_quadrature(theta, likelihood, taste, shock=stats.norm):
    """`likelihood(y, offer)` is that of a wage, or None where the offer is seen exactly."""

    def chance(offer, works):
        lead = (offer - theta["home"]) * (1 if works else -1)
        return shock.pdf(offer, theta["mean"], theta["sd"]) * (expit(lead) if taste else lead > 0)

    def term(y):
        if np.isnan(y):
            return lambda offer: chance(offer, False)
        return lambda offer: chance(offer, True) * likelihood(y, offer)

    breaks = [theta["home"], *(y + step for y in LOGS[1:] for step in (-0.02, 0, 0.02))]
    return sum(
        np.log(
            chance(y, True)
            if FLOOR < y < CAP and likelihood(y, 0.0) is None
            else integrate.quad(term(y), -5, 12, points=breaks, limit=200)[0]
        )
        for y in LOGS
    )


def censored(noise):
    def likelihood(y, offer):
        if y in (FLOOR, CAP):
            gap = offer - y if y == CAP else y - offer
            return stats.norm.cdf(gap / noise) if noise else gap > 0
        return stats.norm.pdf(y, offer, noise) if noise else None

    return likelihood


def assert_right(model, values, exact, tolerance):
    value, slopes = jax.value_and_grad(ddc.log_likelihood(model, panel_of(values)))(THETA)
    assert value == pytest.approx(exact(THETA), abs=tolerance)
    step = {"mean": 1e-4, "sd": -2e-4, "home": 1.5e-4}
    up, down = ({name: THETA[name] + sign * step[name] for name in THETA} for sign in (1, -1))
    change = sum(slopes[name] * step[name] for name in THETA)
    assert change == pytest.approx((exact(up) - exact(down)) / 2, abs=2e-3 * tolerance)


@slow
def test_noise_about_a_capped_value():
    def likelihood(y, offer):
        return stats.norm.pdf(y, np.clip(offer, FLOOR, CAP), 0.001)

    model = worker(
        lambda w: ddc.Normal(jnp.where(w > CAP, CAP, jnp.maximum(w, FLOOR)), 0.001), None
    )
    assert_right(model, LOGS, lambda theta: by_quadrature(theta, likelihood, None), 1e-5)


@slow
def test_a_lognormal_wage_that_is_capped_in_levels():
    taste, noise = ddc.Logit(), 0.003

    def law(offer):
        ends = np.exp(FLOOR), np.exp(CAP)
        return ddc.Transformed(ddc.LogNormal(offer, noise), lambda x: jnp.clip(x, *ends))

    def exact(theta):
        return by_quadrature(theta, censored(noise), taste) - LOGS[2]

    assert_right(worker(law, taste), np.exp(LOGS), exact, 1e-4)


@slow
def test_a_capped_value_with_no_noise_and_a_skewed_shock():
    function = ddc.log_likelihood(worker(clipped, None, ddc.Gumbel), panel_of(LOGS))
    wanted = by_quadrature(THETA, censored(0), None, stats.gumbel_r)
    assert function(THETA) == pytest.approx(wanted, abs=1e-6)


@slow
def test_a_value_with_no_noise_that_is_not_monotone_is_refused():
    function = ddc.log_likelihood(worker(jnp.square, ddc.Logit()), panel_of(np.array([0.3])))
    with pytest.raises(ddc.DataError, match=r"'y' holds 0.3.*must rise or fall with one shock"):
        function(THETA)


PAY = ddc.Measurement(lambda s, c, t: ddc.LogNormal(t["mean"] + s["x"], 0.7), ("work",))
PAID = pd.DataFrame(
    {"id": [1, 2, 3], "time": 0, "x": 0, "z": [0.5, 1.5, 2.5], "choice": "work"}
    | {"hours": [20.0, 35.0, 40.0], "pay": [9.5, 0.0, 14.0]}
)


def paid(**options):
    return ddc.Model(
        {"x": ddc.Discrete(2)},
        ("home", "work"),
        lambda s, t: jnp.zeros(2),
        lambda s, c, t: {"x": s["x"]},
        0.0,
        measurements={"hours": PAY, "pay": PAY},
        **options,
    )


def test_an_impossible_measurement_is_named():
    with pytest.raises(ddc.DataError, match=r"row 1 .*'pay' holds 0.0, which is impossible"):
        ddc.log_likelihood(paid(), ddc.Panel(PAID))({"mean": 2.5})


@slow
def test_a_fit_names_it_among_covariates_types_and_hidden_states():
    with pytest.raises(ddc.DataError, match=r"row 1 .*'pay' holds 0.0, which is impossible"):
        ddc.estimate(
            paid(covariates=("z",)),
            ddc.Panel(PAID.drop(columns="x")),
            {"mean": np.array([2.0, 3.0]), "shares": np.array([0.5, 0.5])},
            types=ddc.Types(["mean"], "shares"),
            hidden={"x": ddc.Categorical([0.5, 0.5])},
        )
