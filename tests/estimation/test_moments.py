"""Moments in unbalanced and small panels, and Hotz-Miller in small ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxddc as ddc
from benchmarks import coverage
from tests.helpers import (
    KEY,
    SMALL_BUS,
    SMALL_THETA,
    bus_tables,
    close,
    policy_iteration,
    relatively_close,
)

PERIODS = 8


def _statistic(state, choice):
    return jnp.array([choice, state["mileage"]], float)


def _fleet(key=KEY, buses=600):
    initial = {"mileage": np.arange(buses) % 3 * 4}
    return ddc.simulate(ddc.solve(SMALL_BUS, SMALL_THETA), key, initial, PERIODS)


def _fit(data, weighting="diagonal", **columns):
    panel = ddc.Panel(data, **columns)
    return ddc.estimate_moments(SMALL_BUS, panel, SMALL_THETA, _statistic, "p", None, weighting)


def _residuals_by_numpy(parameters, data):
    """Each row's statistic, less its expectation given the bus's first state."""
    u, moves = bus_tables(*parameters, SMALL_THETA["p"], 12)
    policy = policy_iteration(u, moves, 0.9)[1]
    chain, means = np.einsum("sd,dst->st", policy, moves), np.c_[policy[:, 1], np.arange(12)]
    expected = np.array([np.linalg.matrix_power(chain, t) @ means for t in range(PERIODS)])
    first = data.groupby("id")["mileage"].transform("first")
    return data[["choice", "mileage"]].to_numpy() - expected[data["time"], first]


@pytest.mark.parametrize("missing", ["a cohort leaves", "rows at random"])
def test_each_period_is_predicted_for_those_who_are_in_it(missing):
    data, random = _fleet(), np.random.default_rng(0)
    data["w"] = random.uniform(1, 3, 600)[data["id"]]
    dropped = (
        data["id"] % 3 == 2 if missing == "a cohort leaves" else random.random(len(data)) < 0.3
    )
    data = data[~dropped | (data["time"] < 2)]
    shares = (data["w"] / data.groupby("time")["w"].transform("sum")).to_numpy()[:, None]

    def parts(parameters):
        parts = np.zeros((600, PERIODS, 2))
        parts[data["id"], data["time"]] = shares * _residuals_by_numpy(parameters, data)
        return parts.reshape(600, -1)

    best = least_squares(lambda x: parts(x).sum(0), [3, 200], "3-point", xtol=1e-14, ftol=1e-14)
    influence = parts(best.x) @ np.linalg.pinv(best.jac).T
    table = _fit(data, "identity", weight="w").to_frame().loc[["rc", "theta11"]]
    relatively_close(table["estimate"], best.x, 1e-5)
    relatively_close(table["standard_error"], np.linalg.norm(influence, axis=0), 1e-4)


def test_leaving_because_of_a_state_is_noticed():
    data = _fleet()
    scrapped = (data["mileage"] > 3) & (np.random.default_rng(0).random(len(data)) < 0.6)
    with pytest.warns(ddc.AccuracyWarning) as caught:
        _fit(data[(scrapped.groupby(data["id"]).cumsum() - scrapped == 0) & (data["id"] % 3 == 0)])
    assert any("not missing at random" in str(each.message) for each in caught)


def test_leavers_who_happen_to_miss_a_rare_event_raise_no_alarm():
    data = _fleet()
    last = data.query("time == 3")
    leavers = last["id"][last["choice"] == 0].iloc[:30]  # About 6 would have replaced.
    assert not _fit(data[~data["id"].isin(leavers) | (data["time"] <= 3)]).notes


@pytest.mark.slow
def test_hansens_test_says_when_its_events_are_too_rare():
    solution = ddc.solve(SMALL_BUS, {**SMALL_THETA, "rc": 5.0, "theta11": 20.0})
    data = ddc.simulate(solution, KEY, {"mileage": np.arange(60) % 12}, PERIODS)
    assert data["choice"].sum() < PERIODS  # Fewer replacements than moments that count them.
    with pytest.warns(ddc.AccuracyWarning, match="may not hold its level"):
        _fit(data, "optimal")


def test_a_choice_that_is_never_made_is_not_left_out_in_silence():
    with pytest.warns(ddc.AccuracyWarning, match="Entry 0 of `moments` is always 0"):
        _fit(_fleet().assign(choice=0))


@pytest.mark.slow
def test_hansens_degrees_of_freedom_count_only_identified_parameters():
    panel, start = ddc.Panel(_fleet()), {**SMALL_THETA, "unused": 1.0}
    with pytest.warns(ddc.AccuracyWarning, match="Not identified.*unused"):
        fit = ddc.estimate_moments(SMALL_BUS, panel, start, _statistic, "p", None, "optimal")
    close(fit.overidentification, _fit(_fleet(), "optimal").overidentification, atol=1e-5)


@pytest.mark.slow
def test_hansens_test_holds_its_level_with_four_people_for_each_moment(optimised):
    fits = [_fit(_fleet(key, 60), "optimal") for key in jax.random.split(KEY, 200)]
    statistics, freedoms, p_values = np.array([fit.overidentification for fit in fits]).T
    # The standard errors of these two means are 0.36 and 0.015.
    close(statistics.mean(), freedoms.mean(), atol=1.1)
    close((p_values < 0.05).mean(), 0.05, atol=0.045)


@pytest.mark.slow
def test_hotz_miller_is_not_biased_by_thin_frequencies():
    design = coverage.BUS
    data = ddc.simulate(ddc.solve(design.model, design.truth), KEY, {"mileage": np.zeros(37)}, 116)
    arguments = design.model, ddc.Panel(data), design.truth, "p"
    best, quick = (ddc.estimate(*arguments, estimator=each) for each in ("nfxp", "hotz-miller"))
    for name in ("rc", "theta11"):
        assert abs(quick.theta[name] - best.theta[name]) < 0.25 * best.standard_errors[name]
    assert "replaced by the model's own probabilities" in quick.notes[0]
    with pytest.warns(ddc.AccuracyWarning, match="may not hold their level"):
        ddc.estimate(*arguments, estimator="hotz-miller", probabilities=lambda _: [0.9, 0.1])
