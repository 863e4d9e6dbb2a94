"""The paper's methods: both fixed points, self-approximation, shocks and importance sampling."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxddc as ddc
from tests import helpers
from tests.helpers import ENGINE, KEY, MILEAGE, THETA, WIDE, WIDE_VALUES, close

COV = np.array([[0.25, 0.12], [0.12, 0.16]])
PAIR = ddc.Model(
    states={"x": ddc.Continuous(-3.5, 3.5), "y": ddc.Continuous(-3.5, 3.5)},
    choices=("rest", "act"),
    utility=lambda s, t: jnp.array([0.3 * s["y"], 0.5 * s["x"] - 0.2]),
    transition=lambda s, d, t: {
        ("x", "y"): ddc.MultivariateNormal(
            [0.4 * s["x"] - 0.3 * d, 0.3 * s["y"] + 0.1 * s["x"]], COV
        )
    },
    discount=0.8,
)


def _pair_by_numpy():
    axis = np.linspace(-3.5, 3.5, 29)
    x, y = (each.ravel() for each in np.meshgrid(axis, axis, indexing="ij"))
    moves = []
    for d in (0, 1):
        gaps = np.stack(
            [x[None] - (0.4 * x - 0.3 * d)[:, None], y[None] - (0.3 * y + 0.1 * x)[:, None]], -1
        )
        moves.append(special.softmax(stats.multivariate_normal(cov=COV).logpdf(gaps), axis=1))
    u, values = np.column_stack([0.3 * y, 0.5 * x - 0.2]), np.zeros(len(x))
    for _ in range(150):
        values = special.logsumexp(u + 0.8 * (np.stack(moves) @ values).T, axis=1)
    inner = (abs(x) < 2) & (abs(y) < 2)
    return {"x": x[inner], "y": y[inner]}, values[inner], (np.stack(moves) @ values).T[inner]


@pytest.mark.parametrize("target", ["integrated", pytest.param("expected", marks=pytest.mark.slow)])
def test_both_targets_with_correlated_noise(target):
    states, values, expected = _pair_by_numpy()
    solution = ddc.solve(
        PAIR, {}, ddc.Sieve(ddc.Chebyshev(15), ddc.Quadrature(7), target), check=False
    )
    close(solution.value(states), values, atol=2e-5)
    close(solution.expected_value(states), expected, atol=2e-5)


def _method(name, target):
    if name == "sieve":
        return ddc.Sieve(ddc.Chebyshev(8), ddc.Sobol(32, KEY), target)
    return ddc.SelfApproximating(60, KEY, target)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "target", "solver"),
    [
        ("sieve", "expected", ddc.SuccessiveApproximation()),
        ("draws", "integrated", ddc.Newton()),
        ("draws", "expected", ddc.Hybrid()),
    ],
)
def test_methods_under_jit_vmap_and_hessian(name, target, solver):
    model = ddc.examples.entry_exit()

    def value(sd):
        theta = {**ddc.examples.ENTRY_EXIT_THETA, "sd": sd}
        return ddc.solve(model, theta, _method(name, target), solver).value(
            {"demand": 0.3, "active": 1}
        )

    def orders(sd):
        (level, slope), (_, curve) = jax.jvp(jax.value_and_grad(value), (sd,), (1.0,))
        return level, slope, curve

    levels, slopes, curves = jax.jit(jax.vmap(orders))(0.5 + 1e-5 * np.array([-1, 0, 1]))
    helpers.relatively_close(slopes[1], (levels[2] - levels[0]) / 2e-5, 1e-6)
    helpers.relatively_close(curves[1], (slopes[2] - slopes[0]) / 2e-5, 1e-6)


def test_a_simulated_solution_is_smooth_in_the_beta_shapes():
    def value(a):
        method = ddc.Sieve(ddc.Chebyshev(8), ddc.MonteCarlo(50, KEY))
        return ddc.solve(ENGINE, {**WIDE, "a": a}, method).value({"mileage": 100.0})

    shapes = np.linspace(1.9, 2.1, 41)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(shapes)
    close(np.diff(values) / np.diff(shapes), (slopes[1:] + slopes[:-1]) / 2, atol=2e-4)


@pytest.mark.slow
def test_self_approximation_agrees_with_the_sieve_for_mixed_states():
    prices, values, _ = helpers.shop_by_numpy(**helpers.SHOP_THETA)
    states, found = {"price": prices[30:51:5], "stock": 1}, []
    for target in ("integrated", "expected"):
        method = ddc.SelfApproximating(200, KEY, target, sampler={"price": ddc.Normal(0.0, 1.0)})
        solution = ddc.solve(helpers.SHOP, helpers.SHOP_THETA, method, check=False)
        found.append(solution.value(states))
    close(found[0], found[1], atol=1e-10)
    errors = solution.standard_error(states)
    assert (np.abs(found[0] - values[30:51:5, 1]) < 3 * errors).all() and errors.max() < 0.05


@pytest.mark.slow
def test_an_atom_keeps_its_probability(optimised):
    def transition(state, choice, theta):
        start = jnp.where(choice == 1, 0.0, state["mileage"])
        return {"mileage": ddc.Mixture([0.4, 0.6], [start, ddc.Beta(2.0, 5.0, start, 100.0)])}

    model = dataclasses.replace(ENGINE, transition=transition)
    truth = ddc.solve(model, THETA).value(MILEAGE)
    assert np.abs(truth - WIDE_VALUES).min() > 2
    solution = ddc.solve(model, THETA, ddc.SelfApproximating(1000, KEY), check=False)
    errors = solution.standard_error(MILEAGE)
    assert (np.abs(solution.value(MILEAGE) - truth) < 3 * errors).all() and errors.max() < 0.15


@pytest.mark.slow
def test_a_move_whose_support_holds_no_draw_goes_to_the_nearest():
    solution = ddc.solve(ENGINE, THETA, ddc.SelfApproximating(100, KEY), check=False)
    assert np.isfinite(solution.value({"mileage": np.linspace(0, 1000, 500)})).all()
    report = solution.accuracy(64)
    assert (
        report.fewest_effective_draws == 1 and report.effective_draws < 3 and report.error_bound > 1
    )


SEARCH, SEARCH_THETA = ddc.examples.wage_search(), ddc.examples.WAGE_SEARCH_THETA


def _search_closed_form(benefit, mu, sigma, beta):
    def mean_of_max(floor):
        z = (np.log(floor) - mu) / sigma
        return floor * special.ndtr(z) + np.exp(mu + sigma**2 / 2) * special.ndtr(sigma - z)

    wage = optimize.brentq(
        lambda w: (1 - beta) * benefit + beta * mean_of_max(w) - w, 0.1, 20, xtol=1e-13
    )
    return mean_of_max(wage) / (1 - beta), special.ndtr((mu - np.log(wage)) / sigma)


@pytest.mark.slow
def test_wage_search_matches_its_closed_form_and_smoothing_bias_is_bounded():
    value, acceptance = _search_closed_form(**SEARCH_THETA)
    rule, state = ddc.Sobol(2**16, KEY), {"employed": 0}
    hard = ddc.solve(SEARCH, SEARCH_THETA, ddc.Exact(rule), check=False)
    close(hard.value(state), value, atol=2e-3)
    close(hard.choice_probabilities(state)[1], acceptance, atol=2e-4)
    close(ddc.solve(SEARCH, SEARCH_THETA, check=False).value(state), value, atol=0.03)
    bias = ddc.solve(SEARCH, SEARCH_THETA, ddc.Exact(rule, smoothing=0.5), check=False).value(
        state
    ) - hard.value(state)
    assert 0 < bias < 0.5 * np.log(2) / (1 - SEARCH_THETA["beta"])


@pytest.mark.slow
def test_proposals_leave_the_answer_unchanged_within_its_standard_error():
    rule = ddc.MonteCarlo(
        20_000, KEY, shock_proposal=lambda s, t: {"offer": ddc.LogNormal(0.5, 0.8)}
    )
    band = ddc.solve(SEARCH, SEARCH_THETA, ddc.Exact(rule), check=False).confidence_band(
        {"employed": 0}, level=0.99
    )
    assert band.lower < _search_closed_form(**SEARCH_THETA)[0] < band.upper < band.lower + 0.5

    def proposal(state, choice, theta):
        start = jnp.where(choice == 1, 0.0, state["mileage"])
        return {"mileage": ddc.Uniform(start, start + theta["scale"])}

    method = ddc.Sieve(ddc.Chebyshev(15), ddc.MonteCarlo(4000, KEY, proposal=proposal))
    band = ddc.solve(ENGINE, WIDE, method, check=False).confidence_band(MILEAGE, level=0.99)
    assert (band.lower < WIDE_VALUES).all() and (band.upper > WIDE_VALUES).all()
    assert band.standard_error.max() < 0.1


def _static(taste, shocks, utility):
    return ddc.Model(
        {"s": ddc.Discrete(2)},
        ("no", "yes"),
        utility,
        lambda s, d, t: {"s": s["s"]},
        0.0,
        taste,
        shocks,
    )


def test_probit_with_a_state_dependent_scale():
    model = _static(
        None,
        lambda s, t: {"e": ddc.Normal(jnp.zeros(2), 1.0 + s["s"])},
        lambda s, t: jnp.array([0.0, 0.7]) + s["e"],
    )
    found = ddc.solve(
        model, {}, ddc.Exact(ddc.Sobol(2**14, KEY)), check=False
    ).choice_probabilities({"s": [0, 1]})
    close(found[:, 1], special.ndtr(0.7 / np.sqrt([2, 8])), atol=1.5e-3)


def test_random_coefficient_logit_ignores_smoothing():
    model = _static(
        ddc.Logit(), lambda s, t: {"b": ddc.Normal(1.0, 0.5)}, lambda s, t: jnp.array([0.0, s["b"]])
    )
    found = ddc.solve(model, {}, ddc.Exact(smoothing=5.0), check=False).choice_probabilities(
        {"s": 0}
    )
    close(found[1], stats.norm(1, 0.5).expect(special.expit), atol=1e-9)
