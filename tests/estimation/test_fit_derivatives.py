"""Derivatives of `estimate_arrays`, against differences between fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxddc as ddc
from tests import helpers
from tests.helpers import SMALL_BUS, SMALL_THETA, differences, relatively_close, small_fleet


def _fit(theta=None, fixed=("p",), **options):
    data = {name: small_fleet()[name].to_numpy().reshape(100, 40) for name in ("mileage", "choice")}
    return ddc.estimate_arrays(SMALL_BUS, data, SMALL_THETA | (theta or {}), fixed, **options)


def _given_cost(cost):
    fit = _fit({"theta11": cost}, ["p", "theta11"])
    return jnp.stack([fit.theta["rc"], fit.standard_errors["rc"], fit.log_likelihood])


@pytest.mark.slow
def test_an_estimate_follows_a_fixed_parameter():
    def by_scipy(cost):
        def loss(rc):
            return -helpers.small_fleet_terms(rc, cost[0], SMALL_THETA["p"], small_fleet()).sum()

        top = optimize.minimize_scalar(loss, (2, 4), tol=1e-12)
        return np.array([top.x, -top.fun])

    slopes = jax.jacfwd(_given_cost)(150.0)
    relatively_close(slopes[::2], differences(by_scipy, [150.0], 1e-3)[:, 0], 1e-4)
    relatively_close(slopes, differences(lambda x: _given_cost(x[0]), [150.0], 1e-3)[:, 0], 1e-5)
    relatively_close(jax.jacrev(_given_cost)(150.0), slopes, 1e-9)
    assert np.isnan(jax.jacfwd(_given_cost)(jnp.nan)).all()


@pytest.mark.slow
def test_a_second_derivative_of_an_estimate():
    slope = jax.jacfwd(lambda cost: _given_cost(cost)[0])
    wanted = differences(lambda x: slope(x[0]), [150.0], 1e-3)[0]
    relatively_close(jax.jacfwd(slope)(150.0), wanted, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"covariance": "clustered"}, {"constraints": {"theta11": (250, 300)}}]
)
def test_an_estimate_follows_the_weights(options):
    def results(weights):
        fit = _fit({"theta11": 260.0}, weights=jnp.repeat(weights, 50), **options)
        return jnp.stack([fit.theta["rc"], fit.theta["theta11"], fit.standard_errors["rc"]])

    slopes = jax.jacrev(results)(np.ones(2))
    np.testing.assert_allclose(slopes, differences(results, np.ones(2), 1e-3), 1e-3, 1e-7)
    assert np.all(slopes[1] == 0) == ("constraints" in options)


@pytest.mark.slow
@pytest.mark.parametrize("column", ["price", "income"], ids=["a state", "a covariate"])
def test_an_estimate_follows_the_data(column):
    """A change of units divides that column's coefficient and its error, and changes no more."""
    model = ddc.Model(
        {"price": ddc.Continuous(-5, 5)},
        ("no", "yes"),
        lambda s, t: jnp.array([0.0, t["price"] * s["price"] + t["income"] * s["income"]]),
        lambda s, choice, t: {"price": ddc.Normal(0.0, 1.0)},
        0.9,
        covariates=("income",),
    )
    random = np.random.default_rng(0)
    data = {
        "price": random.uniform(-2, 2, (30, 8)),
        "income": random.normal(size=(30, 1)) + np.zeros((30, 8)),
    }
    data["choice"] = 1 * (data["income"] - data["price"] > random.logistic(size=(30, 8)))

    def fit(unit):
        changed, method = data | {column: unit * data[column]}, ddc.Sieve(ddc.Chebyshev(6))
        return ddc.estimate_arrays(model, changed, {"price": 0.0, "income": 0.0}, method=method)[:3]

    found, slopes = jax.jvp(fit, (1.0,), (1.0,))
    for own, change in zip(found[:2], slopes[:2], strict=True):
        for name in own:
            np.testing.assert_allclose(change[name], -own[name] * (name == column), 1e-6, 1e-7)
    assert abs(slopes[2]) < 1e-6
