"""Likelihoods with no taste shocks, and with small ones, against closed forms and plain sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm
from scipy import stats
from scipy.special import expit

import jaxddc as ddc

slow = pytest.mark.slow
GRID = np.linspace(-9, 9, 301)


def static(count, utility, shocks, taste=None, **options):
    names = [f"c{j}" for j in range(count)]
    states = {"x": ddc.Discrete(1)}
    return ddc.Model(
        states, names, utility, lambda s, c, t: {"x": 0}, 0.9, taste, shocks=shocks, **options
    )


def panel_of(choice, **columns):
    data = {"id": np.arange(len(choice)), "time": 0, "x": 0, "choice": choice, **columns}
    return ddc.Panel(pd.DataFrame(data))


def standard(*names):
    return lambda state, theta: {name: ddc.Normal() for name in names}


def expansion(function, theta):
    """The value, gradient and Hessian, from one program."""
    flat, unravel = ravel_pytree(theta)

    def first(x):
        value, slopes = jax.value_and_grad(lambda x: function(unravel(x)))(x)
        return slopes, (value, slopes)

    curvature, (value, slopes) = jax.jit(jax.jacfwd(first, has_aux=True))(flat)
    return value, slopes, curvature


def assert_same_expansion(function, exact, theta, tolerance):
    for found, wanted in zip(expansion(function, theta), expansion(exact, theta), strict=True):
        np.testing.assert_allclose(found, wanted, atol=tolerance * np.abs(wanted).max())


def assert_same_slopes(function, exact, theta, tolerance):
    found, wanted = (ravel_pytree(jax.value_and_grad(f)(theta))[0] for f in (function, exact))
    np.testing.assert_allclose(found, wanted, tolerance, tolerance)


def test_an_ordered_probit_is_exact_in_a_narrow_class_and_far_in_the_tail():
    def utility(state, theta):
        return jnp.cumsum(jnp.append(0.0, state["e"] - theta["cuts"]))

    model = static(4, utility, lambda s, t: {"e": ddc.Normal(0.0, t["sd"])})

    def exact(theta):
        a, b, c = theta["cuts"] / theta["sd"]
        return norm.logcdf(a) + jnp.log((norm.cdf(b) - norm.cdf(a)) * norm.sf(b)) + norm.logsf(c)

    function = ddc.log_likelihood(model, panel_of(np.arange(4)))
    theta = {"cuts": np.array([0.2, 0.201, 60.0]), "sd": 1.3}
    assert_same_slopes(function, exact, theta, 1e-8)


@slow
def test_a_roy_model_is_exact_with_a_wage_far_below_the_value_of_home():
    wages = np.array([np.nan, 0.3, 0.11, -0.9])

    def exact(t):
        share, gap = t["sd"] ** 2 / (t["sd"] ** 2 + t["noise"] ** 2), wages[1:] - t["mean"]
        lead = (t["mean"] + share * gap - jnp.log(t["home"])) / (t["noise"] * share**0.5)
        seen = norm.logpdf(gap, 0, jnp.hypot(t["sd"], t["noise"])) + norm.logcdf(lead)
        return seen.sum() + norm.logcdf((jnp.log(t["home"]) - t["mean"]) / t["sd"])

    wage = ddc.Measurement(lambda s, c, t: ddc.Normal(t["mean"] + s["e"], t["noise"]), ("c1",))
    model = static(
        2,
        lambda s, t: jnp.array([t["home"], jnp.exp(t["mean"] + s["e"])]),
        lambda s, t: {"e": ddc.Normal(0.0, t["sd"])},
        measurements={"w": wage},
    )
    function = ddc.log_likelihood(model, panel_of([0, 1, 1, 1], w=wages))
    theta = {"mean": 0.05, "sd": 0.5, "home": 1.1, "noise": 0.02}
    assert_same_expansion(function, exact, theta, 1e-7)


@slow
def test_a_choice_that_is_made_in_both_tails_of_a_skewed_shock():
    model = static(
        2,
        lambda s, t: jnp.array([t["gap"] ** 2, (s["e"] - t["centre"]) ** 2]),
        lambda s, t: {"e": ddc.Gumbel(0.0, t["scale"])},
    )

    def exact(t):
        low, high = (jnp.exp(-jnp.exp(-(t["centre"] + x * t["gap"]) / t["scale"])) for x in (-1, 1))
        return jnp.log(high - low) + 30 * jnp.log1p(low - high)

    function = ddc.log_likelihood(model, panel_of([0] + [1] * 30))
    theta = {"gap": 0.02, "centre": 0.7, "scale": 0.8}
    assert function(theta) == pytest.approx(float(exact(theta)), abs=1e-8)


@slow
@pytest.mark.parametrize("scale", [0.0, 0.1])
def test_five_shocks_leave_no_bias_in_the_sum_over_many_rows(scale):
    names, means = [f"e{j}" for j in range(5)], np.linspace(1, -1.5, 5)
    gumbels = np.linspace(-4, 20, 121)
    weights = stats.gumbel_r.pdf(gumbels) / stats.gumbel_r.pdf(gumbels).sum()
    gaps = GRID[:, None] - scale * gumbels - means[:, None, None]
    below, density = stats.norm.cdf(gaps) @ weights, stats.norm.pdf(gaps) @ weights
    chances = [density[j] @ np.delete(below, j, 0).prod(0) * (GRID[1] - GRID[0]) for j in range(5)]
    model = static(
        5,
        lambda s, t: t + jnp.array([s[name] for name in names]),
        standard(*names),
        ddc.Logit(scale) if scale else None,
    )
    choices = np.arange(3000) % 5
    found = ddc.log_likelihood(model, panel_of(choices), draws=256 if scale else None)(means)
    assert found == pytest.approx(np.log(chances)[choices].sum(), abs=0.2)


@slow
def test_the_bias_of_a_log_from_few_points_is_removed():
    def utility(state, theta):
        return jnp.array([theta, jnp.exp(0.3 * (state["a"] + state["b"] + state["c"]))])

    z, rows = np.linspace(-9, 9, 20_001), 40_000
    chance = stats.norm.pdf(z) @ expit((np.exp(0.3 * 3**0.5 * z) - 1.3) / 0.05) * (z[1] - z[0])
    model = static(2, utility, standard("a", "b", "c"), ddc.Logit(0.05))
    found = ddc.log_likelihood(model, panel_of(np.ones(rows, int)), draws=16)(1.3)
    # The noise in this sum is about 12, and the bias that is removed about 70.
    assert found == pytest.approx(rows * np.log(chance), abs=30)


@slow
def test_two_sectors_with_lognormal_wages_beside_home():
    def utility(state, theta):
        return jnp.exp(theta + jnp.array([0.5 * state["a"], 0.8 * state["b"], 0]))

    def exact(theta):
        nodes, weights = np.polynomial.legendre.leggauss(200)
        total = 0
        for own, other, spread, rival in (0, 1, 0.5, 0.8), (1, 0, 0.8, 0.5):
            low = (theta[2] - theta[own]) / spread
            z = low + 5 * (nodes + 1)
            beats = norm.cdf((theta[own] + spread * z - theta[other]) / rival)
            total += jnp.log(5 * weights @ (norm.pdf(z) * beats)) + norm.logcdf(low)
        return total

    function = ddc.log_likelihood(static(3, utility, standard("a", "b")), panel_of([0, 1, 2]))
    theta = np.array([0.1, -0.3, 0.4])
    assert function(theta) == pytest.approx(float(exact(theta)), abs=1e-6)


@slow
def test_heckman_s_selection_model_with_a_row_of_covariates_for_each_person():
    def shocks(state, theta):
        both = theta["rho"] * theta["sd"]
        cov = jnp.array([[1, both], [both, theta["sd"] ** 2]])
        return {("u", "e"): ddc.MultivariateNormal(jnp.zeros(2), cov)}

    def line(slopes, first, second):
        return slopes[0] + slopes[1] * first + slopes[2] * second

    wage = ddc.Measurement(lambda s, c, t: line(t["wage"], s["a"], s["b"]) + s["e"], ("c1",))
    model = static(
        2,
        lambda s, t: jnp.array([0, line(t["work"], s["a"], s["c"]) + s["u"]]),
        shocks,
        covariates=("a", "b", "c"),
        measurements={"w": wage},
    )
    a, b, c, u, e = np.random.default_rng(0).normal(size=(5, 750))
    works, w = 0.2 + 0.5 * a - c + u > 0, 1 + 0.3 * a + 0.1 * b + 0.7 * (0.6 * u + 0.8 * e)

    def exact(theta):
        index, rho = line(theta["work"], a, c), theta["rho"]
        z = (w - line(theta["wage"], a, b)) / theta["sd"]
        seen = norm.logcdf((index + rho * z) / jnp.sqrt(1 - rho**2)) + norm.logpdf(z)
        return jnp.where(works, seen - jnp.log(theta["sd"]), norm.logcdf(-index))

    fit = ddc.estimate(
        model,
        panel_of(1 * works, a=a, b=b, c=c, w=np.where(works, w, np.nan)),
        {"work": np.zeros(3), "wage": np.zeros(3), "sd": 1.0, "rho": 0.0},
        constraints={"sd": "positive", "rho": (-1, 1)},
        covariance="bhhh",
    )
    flat, unravel = ravel_pytree(fit.theta)
    scores = np.asarray(jax.jit(jax.jacfwd(lambda x: exact(unravel(x))))(flat))
    errors = np.sqrt(np.diag(np.linalg.inv(scores.T @ scores)))
    assert fit.converged and np.abs(scores.sum(axis=0) * errors).max() < 1e-3
    np.testing.assert_allclose(ravel_pytree(fit.standard_errors)[0], errors, 1e-5)
