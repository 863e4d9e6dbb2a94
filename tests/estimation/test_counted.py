"""What a likelihood counts beside the choices: moves, seen shocks, and the way through gaps."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, log_expit

import jaxddc as ddc

slow = pytest.mark.slow
COARSE = ddc.Sieve(ddc.Chebyshev(3), ddc.Quadrature(3))  # With no discount, the future is idle.


def myopic(states, gain, transition, **options):
    return ddc.Model(
        states, ("no", "yes"), lambda s, t: jnp.array([0, gain(s, t)]), transition, 0.0, **options
    )


def one_person(**columns):
    count = len(columns["choice"])
    return ddc.Panel(pd.DataFrame({"id": 0, "time": range(count), **columns}), step=1)


def of_choices(choices, gains):
    return log_expit(np.where(choices, gains, -gains))


DRIFT = myopic(
    {"x": ddc.Continuous(-2, 2)},
    lambda s, t: t["a"] + s["x"],
    lambda s, c, t: {"x": ddc.Normal(0.5 * s["x"] + t["push"] * c, 0.6)},
)


def test_a_move_that_ends_on_a_bound_has_the_mass_of_the_tail():
    x, choices = np.array([0.3, 2, 2, -0.5, -2]), np.array([1, 0, 1, 0, 0])
    law = stats.norm(0.5 * x[:-1] + 0.4 * choices[:-1], 0.6)
    moves = np.select([x[1:] == 2, x[1:] == -2], [law.logsf(2), law.logcdf(-2)], law.logpdf(x[1:]))
    function = ddc.log_likelihood(DRIFT, one_person(x=x, choice=choices), COARSE, transitions=True)
    wanted = moves.sum() + of_choices(choices, x).sum()
    assert function({"a": 0.0, "push": 0.4}) == pytest.approx(wanted, abs=1e-10)


@slow
def test_types_with_gaps_in_a_continuous_state():
    x, choices, time = np.array([0.3, 1.0, -0.5]), np.array([1, 0, 1]), [0, 2, 5]
    grid = np.linspace(-2, 2, 4001)
    edges = np.r_[-np.inf, (grid[1:] + grid[:-1]) / 2, np.inf]

    def chance(a):
        def cells(mean):
            return np.diff(stats.norm.cdf(edges, np.reshape(mean, (-1, 1)), 0.6))

        yes, total = expit(a + grid), np.exp(of_choices(choices, a + x).sum())
        for row, periods in enumerate(np.diff(time)):
            mass = cells(0.5 * x[row] + 0.4 * choices[row])[0]
            for _ in range(periods - 2):
                mass = (mass * yes) @ cells(0.5 * grid + 0.4) + (mass - mass * yes) @ cells(
                    grid / 2
                )
            last = stats.norm.pdf(x[row + 1], 0.5 * grid + np.array([[0], [0.4]]), 0.6)
            total *= mass @ ((1 - yes) * last[0] + yes * last[1])
        return total

    panel, theta = one_person(x=x, choice=choices, time=time), {"a": [-1, 2], "push": 0.4}
    function = ddc.log_likelihood(DRIFT, panel, COARSE, types=ddc.Types("a"))
    wanted = np.log(0.3 * chance(-1) + 0.7 * chance(2))
    assert function({**theta, "shares": [0.3, 0.7]}) == pytest.approx(wanted, abs=1e-4)


def test_what_cannot_be_summed_or_split_is_refused_with_a_remedy():
    theta, types = {"a": [-1, 2], "push": 0.4, "shares": [0.3, 0.7]}, ddc.Types(["a"])
    exact = dataclasses.replace(DRIFT, transition=lambda s, c, t: {"x": s["x"] + 0.5 * c})
    gaps = one_person(x=[0, 0.5, 1], choice=[0, 1, 1], time=[0, 2, 3])
    with pytest.raises(ddc.ModelError, match=r"'x' moves without noise.*up to the first gap"):
        ddc.log_likelihood(exact, gaps, types=types)(theta)
    saving = dataclasses.replace(
        DRIFT, transition=lambda s, c, t: {"x": s["x"] - s["c"]}, controls={"c": ddc.Control(0, 1)}
    )
    whole = one_person(x=[0, 0.5, 1], choice=[0, 1, 1])
    with pytest.raises(ddc.ModelError, match=r"'x' reads a control.*estimate_moments"):
        ddc.log_likelihood(saving, whole, types=types)(theta)
    theta, types = {**theta, "push": [0.1, 0.4]}, ddc.Types(["a", "push"])
    with pytest.raises(ddc.ModelError, match=r"tell of the types.*transitions=True"):
        ddc.estimate(DRIFT, whole, theta, first_step="push", types=types)


@slow
def test_a_next_state_on_an_atom_reveals_the_missing_choice():
    def transition(s, c, t):
        return {"x": ddc.Mixture([c, 1 - c], [0.0, ddc.Normal(s["x"], 0.6)])}

    model, x = dataclasses.replace(DRIFT, transition=transition), np.array([0.2, 0.0, 0.4])
    panel = one_person(x=x, choice=[np.nan, np.nan, 1])
    wanted = of_choices([1, 0, 1], x).sum() + stats.norm.logpdf(0.4, 0, 0.6)
    found = ddc.log_likelihood(model, panel, COARSE, transitions=True)({"a": 0.0})
    assert found == pytest.approx(wanted, abs=1e-10)


OFFERS = myopic(
    {"x": ddc.Discrete(1)},
    lambda s, t: t["a"] + s["offer"],
    lambda s, c, t: {"x": 0},
    shocks=lambda s, t: {"offer": ddc.Normal(t["mu"], 0.5)},
)
OFFER, TAKEN = np.array([0.4, -0.2, 1.1, 0.0]), np.array([1, 0, 1, 0])


def _refused(theta):
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    return np.log(expit(-theta["a"] - theta["mu"] - 0.5 * nodes) @ weights / weights.sum())


def test_a_shock_that_has_a_column_is_conditioned_on():
    theta, panel = {"a": 0.2, "mu": 0.3}, one_person(x=0, offer=OFFER, choice=TAKEN)
    given = of_choices(TAKEN, 0.2 + OFFER).sum()
    assert ddc.log_likelihood(OFFERS, panel)(theta) == pytest.approx(given, abs=1e-10)
    whole = given + stats.norm.logpdf(OFFER, 0.3, 0.5).sum()
    assert ddc.log_likelihood(OFFERS, panel, transitions=True)(theta) == pytest.approx(whole)
    unseen = 2 * (_refused(theta) + np.log1p(-np.exp(_refused(theta))))
    assert ddc.log_likelihood(OFFERS, panel, observed=[])(theta) == pytest.approx(unseen, abs=1e-6)
    with pytest.raises(ddc.ModelError, match="did you mean 'offer'"):
        ddc.log_likelihood(OFFERS, panel, observed="offers")(theta)


@slow
def test_the_density_of_a_shock_counts_if_it_is_seen_by_choice_or_tells_of_a_type():
    theta, accepted = {"a": 0.2, "mu": 0.3}, np.where(TAKEN, OFFER, np.nan)
    seen = np.nansum(log_expit(0.2 + accepted) + stats.norm.logpdf(accepted, 0.3, 0.5))
    found = ddc.log_likelihood(OFFERS, one_person(x=0, offer=accepted, choice=TAKEN))(theta)
    assert found == pytest.approx(seen + 2 * _refused(theta), abs=1e-6)

    panel = one_person(x=0, offer=OFFER, choice=TAKEN)
    theta = {"a": np.array([-1, 0.2]), "mu": np.array([0, 0.8]), "shares": np.array([0.3, 0.7])}
    logs = of_choices(TAKEN, theta["a"][:, None] + OFFER)
    logs += stats.norm.logpdf(OFFER, theta["mu"][:, None], 0.5)
    found = ddc.log_likelihood(OFFERS, panel, types=ddc.Types(["a", "mu"]))(theta)
    assert found == pytest.approx(np.log(theta["shares"] @ np.exp(logs.sum(axis=1))), abs=1e-10)


@slow
def test_an_array_of_shocks_is_read_from_the_columns_that_simulate_writes():
    model = myopic(
        {"x": ddc.Discrete(1)},
        lambda s, t: s["e"][1] - s["e"][0],
        lambda s, c, t: {"x": 0},
        shocks=lambda s, t: {"e": ddc.Normal(jnp.zeros(2), 1.0)},
    )
    panel = one_person(x=0, choice=TAKEN, **{"e[0]": OFFER, "e[1]": OFFER[::-1]})
    wanted = of_choices(TAKEN, OFFER[::-1] - OFFER).sum()
    assert ddc.log_likelihood(model, panel)({}) == pytest.approx(wanted, abs=1e-10)
