"""Forecasts for people who start at different ages."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

import jaxddc as ddc
from tests.helpers import KEY, close, differences

HORIZON = 6
AGES = np.array([0, 2, 2, 5, 3, 2])
LAST = np.array([0, 1, 0, 1, 1, 0])


def _gain(theta, period, last, size=0.0):
    return theta["slope"] * (period - 2) + theta["habit"] * last + size


def _model(covariates=()):
    """With no discounting, the chance of each choice has a closed form."""
    return ddc.Model(
        {"last": ddc.Discrete(2)},
        ("work", "rest"),
        lambda s, t: jnp.array([0.0, _gain(t, s["period"], s["last"], s.get("size", 0.0))]),
        lambda s, choice, t: {"last": choice},
        0.0,
        horizon=HORIZON,
        covariates=covariates,
    )


MODEL, THETA = _model(), {"slope": 0.5, "habit": 1.0}


def _resting(theta, sizes=0.0 * AGES):
    """By person and time, and NaN past the horizon."""
    chances, rested = [], LAST
    for time in range(HORIZON):
        after_work, after_rest = (expit(_gain(theta, AGES + time, x, sizes)) for x in (0, 1))
        rested = rested * after_rest + (1 - rested) * after_work
        chances.append(np.where(AGES + time < HORIZON, rested, np.nan))
    return np.transpose(chances)


def test_rows_count_time_from_each_start_unless_they_are_asked_for_by_period():
    solution, people, chances = (
        ddc.solve(MODEL, THETA),
        {"period": AGES, "last": LAST},
        _resting(THETA),
    )
    close(ddc.forecast(solution, people)[:, 1], np.nanmean(chances, axis=0), atol=1e-12)
    periods = AGES[:, None] + np.arange(HORIZON)
    by_age = [chances[periods == period].mean() for period in range(4)]
    close(ddc.forecast(solution, people, 4, by="period")[:, 1], by_age, atol=1e-12)
    with pytest.raises(ddc.ModelError, match="by is one of"):
        ddc.forecast(solution, people, by="age")


def test_traced_starts_give_the_same_rows_and_their_derivatives():
    def total(slope, ages):
        solution = ddc.solve(MODEL, {**THETA, "slope": slope})
        return ddc.forecast(solution, {"period": ages, "last": LAST}, 3)[:, 1].sum()

    def by_numpy(x):
        return np.nanmean(_resting({**THETA, "slope": x[0]}), axis=0)[:3].sum()

    both = jax.jit(jax.vmap(jax.value_and_grad(total), (None, 0)))
    values, slopes = both(0.5, np.stack([AGES, 0 * AGES + 4]))
    close([values[0], slopes[0]], [by_numpy([0.5]), differences(by_numpy, [0.5])[0]], atol=1e-8)
    assert np.isnan(values[1])  # Nobody is left in the third row.


@pytest.mark.parametrize("sizes", [[0, 1, 0, 1, 1, 0], [0.1, -0.4, 0.9, 0.3, 0.5, -1]])
def test_each_person_keeps_their_own_age_covariates_and_types(sizes):
    people = {"period": AGES, "last": LAST, "size": np.array(sizes, float)}
    theta = {**THETA, "habit": np.array([0.0, 2.0]), "shares": np.array([0.3, 0.7])}
    types = ddc.Types("habit", "shares")
    solution = ddc.solve(_model(["size"]), theta, covariates=people, types=types)
    wanted = sum(
        share * _resting({**THETA, "habit": habit}, people["size"])
        for habit, share in zip(theta["habit"], theta["shares"], strict=True)
    )
    found = ddc.forecast(solution, people, 5, lambda state, choice: choice * state["size"])
    close(found[:, 0], np.nanmean(wanted * people["size"][:, None], axis=0)[:5], atol=1e-12)


@pytest.mark.slow
def test_across_a_threshold_rows_are_the_means_of_a_simulated_panel():
    model = ddc.Model(
        {"health": ddc.Continuous(-4, 4)},
        ("work", "rest"),
        lambda s, t: jnp.array([0.0, 2.0 * (s["health"] < 0) + 0.5 * (s["period"] - 3)]),
        lambda s, choice, t: {"health": ddc.Normal(0.7 * s["health"] + 0.3 * choice, 0.5)},
        0.9,
        horizon=HORIZON,
    )
    solution, people = ddc.solve(model, {}), {"period": AGES, "health": LAST - 0.5}
    many = {name: np.tile(x, 10_000) for name, x in people.items()}
    drawn = ddc.simulate(solution, KEY, many).groupby("time")["choice"]
    assert (
        abs(ddc.forecast(solution, people)[:, 1] - drawn.mean().to_numpy())
        < 4 * drawn.sem().to_numpy()
    ).all()
