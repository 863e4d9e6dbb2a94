"""The checks that a plain solve and a fit make of their own method, and the advice they give."""

import dataclasses
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxddc as ddc
from benchmarks import defaults, fine_grid, indices
from benchmarks.families import CAREER, WEAR, Form
from tests.helpers import ENGINE, KEY, SMALL_BUS, SMALL_THETA, THETA, close, small_fleet

STEP = Form(WEAR, "beta", bend="step")
COARSE = ddc.Sieve(ddc.Chebyshev(12))


def _drawn(form, **changes):
    return form.draw(np.random.default_rng(3)) | changes


def _largest_errors(solution, form, theta):
    gaps = [
        (solution.value(states) - values, solution.choice_probabilities(states) - probabilities)
        for states, values, probabilities in fine_grid.answers(form, theta)
    ]
    return np.array([max(np.abs(each).max() for each in kind) for kind in zip(*gaps, strict=True)])


@pytest.mark.parametrize("horizon", [None, pytest.param(12, marks=pytest.mark.slow)])
def test_a_coarse_method_is_warned_of_with_the_place_and_the_size(horizon):
    form = dataclasses.replace(STEP, horizon=horizon)
    theta = _drawn(form)
    with pytest.warns(ddc.AccuracyWarning, match=r"Chebyshev\(12\).*too coarse.*'x' from") as seen:
        solution = ddc.solve(form.model, theta, COARSE)
    report, true = solution.accuracy(), _largest_errors(solution, form, theta)
    close(np.array([report.error_estimate, report.probability_error]) / true, 1, atol=0.35)
    assert f"about {report.error_estimate:.2g} " in str(seen[0].message)
    assert report.error_bound > true[0]


def test_the_check_can_be_turned_off_and_is_absent_where_it_cannot_speak(monkeypatch):
    monkeypatch.setattr("jaxddc._api.solve._check", pytest.fail)
    theta = _drawn(STEP)
    unchecked = ddc.solve(STEP.model, theta, COARSE, check=False).value({"x": 5.0})
    jitted = jax.jit(lambda t: ddc.solve(STEP.model, t, COARSE).value({"x": 5.0}))(theta)
    close(jitted, unchecked, atol=1e-9)
    # One is exact, and the other's coefficients clear it.
    assert ddc.solve(SMALL_BUS, SMALL_THETA).converged and ddc.solve(ENGINE, THETA).converged


@pytest.mark.slow
def test_the_advice_for_wide_bounds_works(optimised):
    form = Form(CAREER, "normal", wide=True)
    theta = _drawn(form, width=25.0)
    with pytest.warns(ddc.AccuracyWarning, match="'x' mostly stays from") as seen:
        wrong = ddc.solve(form.model, theta)
    advice = re.search(r"Pass method=(.*?\)), which", str(seen[0].message))[1]
    right = ddc.solve(
        form.model, theta, eval(advice, {"ddc": ddc, "model": form.model, "theta": theta})
    )
    answers = fine_grid.answers(form, theta)
    assert (fine_grid.errors(wrong, answers) > defaults.LIMITS).any()
    assert (fine_grid.errors(right, answers) < defaults.LIMITS).all()


@pytest.mark.slow
def test_a_coarse_rule_for_shocks_is_warned_of():
    model = ddc.Model(
        {"s": ddc.Discrete(2)},
        ("home", "work"),
        lambda s, t: jnp.array([0.3, s["w"] + s["s"]]),
        lambda s, c, t: {"s": c},
        0.9,
        taste=ddc.Logit(0.05),
        shocks=lambda s, t: {"w": ddc.Normal(0.0, 1.0)},
    )
    with pytest.warns(ddc.AccuracyWarning, match="too coarse"):
        coarse = ddc.solve(model, {}, ddc.Exact(ddc.Quadrature(6)))
    states = {"s": np.arange(2)}
    fine = ddc.solve(model, {}, ddc.Exact(ddc.Stratified(4000)))
    true = np.abs(coarse.choice_probabilities(states) - fine.choice_probabilities(states)).max()
    close(coarse.accuracy().probability_error / true, 1, atol=0.35)


@pytest.mark.slow
def test_a_fit_says_how_far_a_finer_method_would_move_it(optimised):
    start = dict(THETA)
    agents = {"mileage": np.zeros(300)}
    panel = ddc.Panel(ddc.simulate(ddc.solve(ENGINE, start), KEY, agents, 120))
    fixed = [name for name in start if name not in ("rc", "cost")]

    def fit(method, **options):
        return ddc.estimate(ENGINE, panel, start, fixed, method=method, **options)

    with pytest.warns(ddc.AccuracyWarning, match="too coarse for these data") as seen:
        coarse = fit(ddc.Sieve(ddc.Chebyshev(7)))
    advised = fit(eval(re.search(r"method=(.*)\.$", str(seen[0].message))[1], {"ddc": ddc}))
    for name, shift in coarse.method_shifts.items():
        moved = (advised.theta[name] - coarse.theta[name]) / coarse.standard_errors[name]
        close(shift, moved, atol=0.05 + 0.1 * abs(moved))
    assert advised.method_shifts.abs().max() < 0.01 and "A finer method" in advised.summary()
    assert fit(ddc.Sieve(ddc.Chebyshev(7)), check=False).method_shifts.isna().all()


def test_an_exact_fit_has_nothing_to_be_moved_by():
    fit = ddc.estimate(SMALL_BUS, ddc.Panel(small_fleet()), SMALL_THETA, "p")
    assert (fit.method_shifts == 0).all() and "finer" not in fit.summary()


@pytest.mark.slow
def test_many_states_are_solved_where_they_go(optimised):
    model, theta = indices.design(7)
    with pytest.warns(ddc.AccuracyWarning, match="too coarse"):
        ddc.solve(model, theta)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solution = ddc.solve(model, theta, ddc.refine(model, theta))
    points = np.random.default_rng(0).normal(size=(7, 500))
    values, investing = indices.answer(theta["loadings"] @ points)
    states = dict(zip(model.states, points, strict=True))
    gaps = solution.value(states) - values, solution.choice_probabilities(states)[:, 1] - investing
    assert (np.quantile(np.abs(gaps), 0.99, axis=1) < defaults.LIMITS * [np.ptp(values), 1]).all()


def test_very_many_knots_are_checked_with_no_table_of_their_square():
    model = ddc.Model(
        {"x": ddc.Continuous(0, 1)},
        ("a", "b"),
        lambda s, t: jnp.array([s["x"], s["x"]]),
        lambda s, c, t: {"x": 0.5 * s["x"]},
        0.9,
        horizon=2,
    )
    solution = ddc.solve(model, {}, ddc.Sieve(ddc.BSpline(200_000, 1)))
    close(solution.value({"x": 1.0, "period": 0}), 1.45 + 1.9 * np.log(2), atol=1e-12)


@pytest.mark.slow
def test_moments_are_checked_too(optimised):
    agents = ddc.simulate(ddc.solve(ENGINE, THETA), KEY, {"mileage": np.zeros(1000)}, 60)
    fixed = [name for name in THETA if name != "rc"]

    def fit(method):
        return ddc.estimate_moments(
            ENGINE, ddc.Panel(agents), THETA, lambda s, c: 1.0 * c, fixed, method, "identity"
        )

    with pytest.warns(ddc.AccuracyWarning, match="too coarse for these data"):
        coarse = fit(ddc.Sieve(ddc.Chebyshev(12)))
    moved = (fit(None).theta["rc"] - coarse.theta["rc"]) / coarse.standard_errors["rc"]
    close(coarse.method_shifts["rc"] / moved, 1, atol=0.1)
