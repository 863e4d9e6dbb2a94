"""Forecasts and long runs where behaviour jumps, moves are rare, or classes never meet."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import poisson

import jaxddc as ddc
from tests.helpers import close, relatively_close, table_model

RENEWAL = ddc.Model(
    {"z": ddc.Continuous(0, 1000)},
    ("keep", "replace"),
    lambda s, t: jnp.array([-0.01 * s["z"], -t["rc"]]),
    lambda s, c, t: {"z": ddc.Exponential(15.0, loc=jnp.where(c == 1, 0.0, s["z"]))},
    0.95,
    taste=None,
)


def _cutoff(rc):
    """The point of indifference, from the closed form that exponential steps give the value."""
    rate = 0.05 / 15
    return brentq(lambda z: 0.2 * (z - 0.95 * (1 - np.exp(-rate * z)) / rate) - rc, 1, 900)


@pytest.mark.slow
def test_renewal_theory_gives_the_rates_under_a_hard_max(optimised):
    def long_run(rc):
        return ddc.stationary_distribution(ddc.solve(RENEWAL, {"rc": rc})).choice_shares[1]

    def wanted(rc):
        return 1 / (1 + _cutoff(rc) / 15)

    with_slope = jax.jit(jax.value_and_grad(long_run))
    for rc in (5.0, 6.3, 7.0, 8.9):
        rate, slope = with_slope(rc)
        relatively_close(rate, wanted(rc), 2e-3)
        relatively_close(slope, (wanted(rc + 1e-3) - wanted(rc - 1e-3)) / 2e-3, 0.03)

    # An engine lasts one period more than a Poisson count of steps below the cutoff.
    lives, shares = poisson.pmf(np.arange(30) - 1, _cutoff(7.0) / 15), np.zeros(30)
    for period in range(1, 30):
        shares[period] = lives[period] + shares[1:period] @ lives[1:period][::-1]
    found = ddc.forecast(ddc.solve(RENEWAL, {"rc": 7.0}, check=False), {"z": 0.0}, 30)
    close(found[:, 1], shares, atol=1e-3)


@pytest.mark.parametrize("rare", [1e-12, 1e-40])
def test_rare_moves_still_join_a_chain(rare):
    moves = np.array([[1 - rare, rare, 0], [2 * rare, 1 - 3 * rare, rare], [0, rare, 1 - rare]])
    theta = {"u": np.zeros((3, 2)), "P": np.stack([moves, moves]), "beta": 0.9, "scale": 1.0}
    weights = ddc.stationary_distribution(ddc.solve(table_model(3, 2), theta)).weights
    close(weights, [0.5, 0.25, 0.25], atol=1e-12)


@pytest.mark.parametrize("seasons", [1, pytest.param(12, marks=pytest.mark.slow)])
def test_closed_classes_of_a_continuous_state_are_reported(seasons):
    """With 12 seasons the finer chain is too large for an LU."""

    def transition(state, choice, theta):
        centre = 0.5 * state["x"] + 0.1 + theta["trap"] * jax.nn.sigmoid((state["x"] - 0.4) / 0.03)
        season = ddc.Categorical(np.full(seasons, 1 / seasons))
        return {"x": ddc.Uniform(centre - 0.02, centre + 0.02), "season": season}

    model = ddc.Model(
        {"x": ddc.Continuous(0, 1), "season": ddc.Discrete(seasons)},
        ("a", "b"),
        lambda s, t: jnp.array([s["x"], 0.0]),
        transition,
        0.9,
    )
    with pytest.raises(ddc.SolveError, match="No unique stationary distribution"):
        ddc.stationary_distribution(ddc.solve(model, {"trap": 0.3}, check=False))
    alone = ddc.stationary_distribution(ddc.solve(model, {"trap": 0.0}))
    close(alone.mean(lambda s: s["x"]), 0.2, atol=1e-8)
