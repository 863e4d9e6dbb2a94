"""`error_bound` against true errors, and the tolerances that `refine` reaches by it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxddc as ddc
from benchmarks import fine_grid
from benchmarks.families import FAMILIES
from tests.helpers import ENGINE, MILEAGE, REFERENCE, THETA, close

UNIT = np.linspace(0, 1, 4001)

SEARCH = ddc.Model(
    {"s": ddc.Discrete(1)},
    ("home", "work"),
    lambda s, t: jnp.array([t["b"], s["w"]]),
    lambda s, c, t: {"s": 0},
    0.95,
    taste=None,
    shocks=lambda s, t: {"w": ddc.Normal(0.0, 1.0)},
)


def _renewing(payoff):
    return ddc.Model(
        {"x": ddc.Continuous(0, 1)},
        ("a", "b"),
        lambda s, t: jnp.array([payoff(s["x"], t), 0.0]),
        lambda s, c, t: {"x": ddc.Uniform(0.0, 0.5)},
        0.9,
    )


def _bound_and_values(model, method, states, thetas):
    def one(theta):
        solution = ddc.solve(model, theta, method)
        return solution.accuracy().error_bound, solution.value(states)

    return jax.jit(lambda thetas: jax.lax.map(one, thetas))(thetas)


def test_the_bound_holds_for_a_kinked_integrand():
    b = np.linspace(-1.5, 1.5, 61)
    bounds, values = _bound_and_values(SEARCH, ddc.Exact(ddc.Quadrature(16)), {"s": 0}, {"b": b})
    errors = np.abs(values - (b * special.ndtr(b) + stats.norm.pdf(b)) / 0.05)
    assert (errors <= bounds).all() and (bounds < 1.3 * errors + 1e-3).all()


def test_the_bound_finds_a_threshold_wherever_it_is():
    at = np.linspace(0.53, 0.99, 47)
    model, method = _renewing(lambda x, t: 1.0 * (x > t["at"])), ddc.Sieve(ddc.BSpline(60, 1))
    bounds, values = _bound_and_values(model, method, {"x": UNIT}, {"at": at})
    exact = np.logaddexp(1.0 * (at[:, None] < UNIT), 0) + 9 * np.log(2)
    assert (np.abs(values - exact).max(axis=1) <= bounds).all()


def test_the_bound_counts_the_fit_to_the_terminal_value():
    model = ddc.Model(
        {"x": ddc.Continuous(0, 1)},
        ("a", "b"),
        lambda s, t: jnp.zeros(2),
        lambda s, c, t: {"x": 0.9 * s["x"] + 0.05},
        0.95,
        horizon=1,
        terminal=lambda s, t: jnp.maximum(s["x"] - t["at"], 0),
    )
    at, states = np.linspace(0.1, 0.9, 9), {"x": UNIT, "period": 0}
    bounds, values = _bound_and_values(model, ddc.Sieve(ddc.Chebyshev(12)), states, {"at": at})
    exact = np.log(2) + 0.95 * np.maximum(0.9 * UNIT + 0.05 - at[:, None], 0)
    errors = np.abs(values - exact).max(axis=1)
    assert (errors <= bounds).all() and (bounds < 3 * errors).all()


SIEVES = {
    "polynomials": ddc.Sieve(ddc.Chebyshev(14), ddc.Quadrature(8)),
    "linear": ddc.Sieve(ddc.BSpline(25, 1), target="expected"),
    "subgrid": ddc.Sieve(ddc.BSpline(13, 3, subgrid=4), ddc.Stratified(24)),
}
# Every other pair, which still has each family and each sieve.
PAIRS = [(name, sieve) for name in FAMILIES if name != "wide bounds" for sieve in SIEVES][::2]


@pytest.mark.slow
@pytest.mark.parametrize(("family", "sieve"), PAIRS)
def test_the_bound_holds_on_random_models(family, sieve, optimised):
    method = SIEVES[sieve]
    form = FAMILIES[family][2 * (method.target == "expected")]
    for seed in range(4):
        theta = form.draw(np.random.default_rng(seed))
        solution = ddc.solve(form.model, theta, method, check=False)
        for states, values, _ in fine_grid.answers(form, theta, fineness=0.5):
            assert np.abs(solution.value(states) - values).max() <= solution.accuracy().error_bound


@pytest.mark.slow
def test_refine_reaches_a_tight_tolerance_on_the_papers_model(optimised):
    solution = ddc.solve(ENGINE, THETA, ddc.refine(ENGINE, THETA, 1e-8))
    assert solution.accuracy().error_bound <= 1e-8
    close(solution.value(MILEAGE), REFERENCE["one_engine"][0]["value"], atol=1e-6)


@pytest.mark.slow
def test_refine_reaches_its_tolerance_at_a_kink(optimised):
    model = _renewing(lambda x, t: 5 * jnp.abs(x - 0.3))
    solution = ddc.solve(model, {}, ddc.refine(model, {}, 1e-4), check=False)
    flows = np.logaddexp(5 * np.abs(UNIT - 0.3), 0)
    exact = flows + 9 * np.trapezoid(flows[:2001], dx=1 / 2000)
    close(solution.value({"x": UNIT}), exact, atol=1e-4)


def test_the_bound_finds_the_one_cell_that_a_jump_spoils():
    model = ddc.Model(
        {"x": ddc.Continuous(0, 1)},
        ["only"],
        lambda s, t: 1.0 * (s["x"] > t["at"]),
        lambda s, c, t: {"x": 0.0},
        0.1,
        horizon=3,
    )
    at = np.array([0.12345, 0.54321, 0.98765])
    states = {"x": (at[:, None] + np.linspace(-1e-4, 1e-4, 200)).ravel(), "period": 2}
    bounds, values = _bound_and_values(model, ddc.Sieve(ddc.BSpline(9001, 1)), states, {"at": at})
    assert (np.abs(values - (at[:, None] < states["x"])).max(axis=1) <= bounds).all()
