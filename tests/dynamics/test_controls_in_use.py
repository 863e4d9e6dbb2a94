"""Simulating, forecasting and estimating models with continuous choices."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxddc as ddc
from tests import control_models as known
from tests.control_models import CAKE, SMALL
from tests.helpers import KEY, differences

pytestmark = pytest.mark.slow

MODEL, THETA = ddc.examples.retirement(8), ddc.examples.RETIREMENT_THETA
METHOD = ddc.Sieve(ddc.BSpline(64, 3, focus={"cash": (0.001, 2)}), ddc.Stratified(24), search=8)
START = {"cash": np.linspace(5, 30, 1000), "retired": 0}


@functools.cache
def lives():
    solution = ddc.solve(MODEL, THETA, METHOD, check=False)
    return solution, ddc.simulate(solution, KEY, START)


def test_simulated_agents_take_their_choices_controls_and_move_by_them():
    solution, data = lives()
    best = np.asarray(solution.controls(data)["c"])
    assert_allclose(data["c"], best[np.arange(len(data)), data["choice"]], rtol=1e-10)
    later, retiring = (
        data.groupby("id")["cash"].shift(-1),
        (data["choice"] == 1) & (data["period"] < 7),
    )
    assert_allclose(later[retiring], 1.05 * (data["cash"] - data["c"])[retiring])
    assert_allclose(np.std(data["log_c"] - np.log(data["c"])), 0.1, rtol=0.04)


def test_forecasts_are_the_means_of_simulations():
    solution, data = lives()
    found = ddc.forecast(solution, START, statistic=lambda s, d: jnp.array([d, s["c"], s["log_c"]]))
    by_period = data.groupby("period")[["choice", "c", "log_c"]]
    assert (abs(found - by_period.mean().to_numpy()) < 4 * by_period.sem().to_numpy()).all()


def test_a_forecast_and_its_derivative_meet_the_closed_form():
    def eaten(gross):
        solution = ddc.solve(CAKE, {"return": gross}, ddc.Sieve(ddc.BSpline(200, 3), search=8))
        start = {"cash": np.array([2.0, 1.0]), "period": np.array([0, 1])}
        return ddc.forecast(solution, start, statistic=lambda s, _: s["c"])[:, 0]

    def right(gross):
        early, late = (
            2 / 2.71 * (0.9 * gross) ** jnp.arange(3),
            (0.9 * gross) ** jnp.arange(2) / 1.9,
        )
        return jnp.concatenate([(early[:2] + late) / 2, early[2:]])

    found = jax.jit(lambda x: (eaten(x), jax.jacrev(eaten)(x)))(1.1)
    assert_allclose(found, [right(1.1), jax.jacrev(right)(1.1)], atol=1e-5)


def test_the_plot_shows_each_choices_control():
    solution = lives()[0]
    ax = ddc.plots.controls(solution, at={"period": 2, "retired": 0})
    cash, eaten = ax.lines[1].get_data()
    assert ax.get_ylabel() == "c"
    assert_allclose(eaten, solution.controls({"period": 2, "retired": 0, "cash": cash})["c"][:, 1])


def test_risk_aversion_and_the_disutility_of_work_are_recovered(optimised):
    solution, data = lives()
    free, panel = ["gamma", "delta", "noise"], ddc.Panel(data.drop(columns="c"))
    start = {**THETA, "gamma": 1.5, "delta": 0.5, "noise": 0.2}
    fit = ddc.estimate(
        MODEL, panel, start, [n for n in THETA if n not in free], METHOD, progress=False
    )
    assert fit.converged
    for name in free:
        assert (
            abs(fit.theta[name] - THETA[name]) < 3 * fit.standard_errors[name] < 0.3 * THETA[name]
        )
    logs = np.asarray(solution.log_choice_probabilities(data))[np.arange(len(data)), data["choice"]]
    right = logs.sum() + stats.norm.logpdf(data["log_c"], np.log(data["c"]), 0.1).sum()
    assert_allclose(ddc.log_likelihood(MODEL, panel, METHOD)(THETA), right, rtol=1e-10)


def test_a_rows_likelihood_integrates_its_control_over_the_shocks():
    theta = {"sd": 0.3, "noise": 0.05}
    data = ddc.simulate(
        ddc.solve(known.CRAVINGS, theta, SMALL, check=False), KEY, {"cash": np.full(10, 5.0)}
    )
    nodes, weights = special.roots_legendre(2000)
    right = 0
    for row in data.itertuples():
        eaten = row.cash * known.craved_share(np.exp(0.3 * 7 * nodes), row.period, 0.3)
        right += np.log(
            7 * weights @ (stats.norm.pdf(7 * nodes) * stats.norm.pdf(row.seen, eaten, 0.05))
        )
    assert_allclose(
        ddc.log_likelihood(known.CRAVINGS, ddc.Panel(data), SMALL)(theta), right, atol=0.02
    )


def test_moments_of_a_control_recover_the_discount():
    model = dataclasses.replace(
        CAKE,
        transition=lambda s, _, t: {"cash": ddc.LogNormal(jnp.log(s["cash"] - s["c"]), 0.2)},
        discount=lambda t: t["beta"],
    )
    data = ddc.simulate(
        ddc.solve(model, {"beta": 0.9}, SMALL, check=False), KEY, {"cash": np.full(500, 2.0)}
    )
    fit = ddc.estimate_moments(
        model,
        ddc.Panel(data),
        {"beta": 0.7},
        lambda s, _: s["c"],
        method=SMALL,
        progress=False,
        check=False,
    )
    assert abs(fit.theta["beta"] - 0.9) < 3 * fit.standard_errors["beta"] < 0.1


@functools.cache
def firms():
    solution = ddc.solve(known.LADDER, known.LADDER_THETA, check=False)
    return ddc.simulate(solution, KEY, {"rung": np.zeros(100, int)}, 10)


def test_the_moves_likelihood_takes_the_controls_from_the_data():
    data = firms()
    total, choices = (
        ddc.log_likelihood(known.LADDER, ddc.Panel(data), transitions=moves)(known.LADDER_THETA)
        for moves in (True, False)
    )
    rows = data.assign(later=data.groupby("id")["rung"].shift(-1)).dropna().query("choice == 0")
    success = (3 * rows["effort"] / (1 + 3 * rows["effort"])).to_numpy()
    chances = np.c_[0.4 * (1 - success), 0.6 - 0.2 * success, 0.6 * success]
    reached = (
        np.clip(rows[["rung"]].to_numpy() + np.arange(-1, 2), 0, 9) == rows[["later"]].to_numpy()
    )
    assert_allclose(total - choices, np.log((chances * reached).sum(axis=1)).sum(), rtol=1e-10)


def test_what_cannot_work_is_refused_with_the_reason():
    fit = functools.partial(ddc.estimate, known.LADDER, start=known.LADDER_THETA)
    with pytest.raises(ddc.ModelError, match="do not show the controls"):
        fit(ddc.Panel(firms()), estimator="npl")
    with pytest.raises(ddc.ModelError, match="'rung' moves with the control 'effort'"):
        fit(ddc.Panel(firms()), hidden={"rung": lambda row, theta: 0})
    with pytest.raises(ddc.DataError, match=r"takes the controls \['effort'\] from the data"):
        fit(ddc.Panel(firms().drop(columns="effort")), first_step=["cost"])


def test_a_move_counts_with_the_control_of_each_type():
    theta = {"cost": np.array([0.8, 1.2]), "scrap": 7.0, "shares": np.array([0.3, 0.7])}
    rung, choice = (firms()[name].to_numpy().reshape(100, 10) for name in ("rung", "choice"))

    def of_type(cost):
        _, effort, stays = (x[rung] for x in known.ladder_solution(cost, 7.0))
        success = (3 * effort / (1 + 3 * effort))[:, :-1]
        chances = 0.4 * (1 - success), 0.6 - 0.2 * success, 0.6 * success
        reached = (np.clip(rung[:, :-1] + step, 0, 9) == rung[:, 1:] for step in (-1, 0, 1))
        moves = np.where(choice[:, :-1] == 0, sum(map(np.multiply, chances, reached)), 1)
        return np.where(choice == 0, stays, 1 - stays).prod(axis=1) * moves.prod(axis=1)

    types = ddc.Types(["cost"], "shares")
    found = ddc.log_likelihood(known.LADDER, ddc.Panel(firms()), types=types)(theta)
    assert_allclose(found, np.log(0.3 * of_type(0.8) + 0.7 * of_type(1.2)).sum(), rtol=1e-8)


def to_a_floor(s, choice, t):
    left = s["cash"] - s["c"] + 1.7
    return {"cash": ddc.Transformed(ddc.LogNormal(0.0, 0.3), lambda x: jnp.maximum(left - x, 0.5))}


def test_moments_warn_of_a_threshold_where_agents_pile_up():
    model = dataclasses.replace(CAKE, transition=to_a_floor, discount=lambda t: t["beta"])
    solution = ddc.solve(model, {"beta": 0.9}, SMALL, check=False)
    data = ddc.simulate(solution, KEY, {"cash": np.full(300, 0.6)})
    with pytest.warns(ddc.AccuracyWarning) as caught:
        fit = ddc.estimate_moments(
            model,
            ddc.Panel(data),
            {"beta": 0.9},
            lambda s, _: jnp.array([s["c"], s["cash"] <= 0.5]),
            method=SMALL,
            max_steps=2,
            progress=False,
        )
    assert any("where agents gather" in str(each.message) for each in caught)
    assert any("where agents gather" in note for note in fit.notes)


def test_effective_draws_are_those_of_the_moves_that_agents_make(optimised):
    def proposal(s, choice, t):
        return {"cash": ddc.LogNormal(jnp.log(s["cash"] - s["c"]), 0.2 + 0.05 * s["cash"])}

    model = dataclasses.replace(
        CAKE, transition=lambda s, _, t: {"cash": ddc.LogNormal(jnp.log(s["cash"] - s["c"]), 0.2)}
    )
    method = dataclasses.replace(SMALL, integration=ddc.Sobol(32, KEY, proposal=proposal))
    report = ddc.solve(model, {}, method, check=False).accuracy()
    # For normals whose deviations have the ratio r, the share is sqrt(2 r^2 - 1) / r^2.
    ratio = 1 + model.states["cash"].high / 4
    assert_allclose(report.fewest_effective_draws, 32 * (2 * ratio**2 - 1) ** 0.5 / ratio**2, 0.1)
    assert report.effective_draws > 1.2 * report.fewest_effective_draws


def test_a_forecast_warns_of_a_threshold_where_agents_pile_up_and_of_no_other():
    model = dataclasses.replace(CAKE, transition=to_a_floor)
    solution, start = ddc.solve(model, {}, SMALL, check=False), {"cash": np.full(1, 0.6)}
    for statistic in (lambda s, _: s["cash"] <= 0.5, lambda s, _: s["cash"] == 0.5):
        with pytest.warns(ddc.AccuracyWarning, match="where agents gather"):
            ddc.forecast(solution, start, 2, statistic)
    saved = 0.6 - solution.controls({**start, "period": 0})["c"][0, 0]
    found = ddc.forecast(solution, start, 2, lambda s, _: s["cash"] <= 0.8)[1, 0]
    assert_allclose(found, stats.lognorm.sf(saved + 0.9, 0.3), atol=0.01)


@pytest.mark.slow
def test_a_likelihood_with_controls_on_discrete_states_has_the_slope_of_its_differences():
    model = ddc.Model(
        {"x": ddc.Discrete(3)},
        ("work", "rest"),
        lambda s, t: jnp.array([t[0] * s["effort"] - s["effort"] ** 2 + 0.3 * s["x"], 0]),
        lambda s, choice, t: {"x": jnp.clip(s["x"] + 2 * choice - 1, 0, 2)},
        0.9,
        controls={"effort": ddc.Control(0, 2)},
    )
    rows = {"id": np.arange(6), "time": np.zeros(6), "x": np.arange(6) % 3, "choice": [0, 1] * 3}
    likelihood, theta = ddc.log_likelihood(model, ddc.Panel(rows)), np.array([1.3])
    np.testing.assert_allclose(jax.grad(likelihood)(theta), differences(likelihood, theta), 1e-6)
