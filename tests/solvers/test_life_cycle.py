import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import jaxddc as ddc
from benchmarks import careers
from jaxddc._bellman.discrete.pruning import blocks_to_solve
from jaxddc._bellman.problem import Problem
from tests import helpers
from tests.helpers import KEY, close


def _payoffs(period, level, price):
    return [0.3 * level * (period + 1), -price * (2 - period)]


THREE = ddc.Model(
    {"level": ddc.Discrete(4)},
    ("rest", "invest"),
    lambda s, t: jnp.array(_payoffs(s["period"], s["level"], t["price"])),
    lambda s, d, t: {"level": s["level"] + d},
    discount=1,
    available=lambda s: (s["level"] <= s["period"]) & jnp.array([s["period"] != 1, True]),
    horizon=3,
    terminal=lambda s, t: t["price"] * s["level"] ** 2,
)


def _by_enumeration(price):
    """With no discounting or chance, the value is the log-sum over whole plans."""
    totals = [
        sum(_payoffs(t, sum(plan[:t]), price[0])[plan[t]] for t in range(3))
        + price[0] * sum(plan) ** 2
        for plan in itertools.product((0, 1), (1,), (0, 1))
    ]
    return logsumexp(totals)


def test_three_periods_match_enumeration_with_their_derivatives():
    def value(price):
        return ddc.solve(THREE, {"price": price}).value({"period": 0, "level": 0})

    (level, slope), (_, curve) = jax.jit(
        lambda x: jax.jvp(jax.value_and_grad(value), (x,), (1.0,))
    )(0.4)
    close(
        [level, slope],
        [_by_enumeration([0.4]), helpers.differences(_by_enumeration, [0.4])[0]],
        atol=1e-8,
    )
    close(
        curve,
        helpers.differences(lambda x: helpers.differences(_by_enumeration, x), [0.4], 1e-4).item(),
        atol=1e-5,
    )
    batch = ddc.solve_batch(THREE, {"price": [0.4, 0.7]})
    close(batch.value({"period": 0, "level": 0}), [level, _by_enumeration([0.7])], atol=1e-12)


def test_the_last_move_matters_only_with_a_terminal_value():
    short = dataclasses.replace(THREE, states={"level": ddc.Discrete(3)})
    with pytest.raises(
        ddc.ModelError, match=r"period=2, level=2, for the choice 'invest'.*out of range"
    ):
        ddc.solve(short, {"price": 0.4})
    solution = ddc.solve(dataclasses.replace(short, terminal=None), {"price": 0.4})
    close(
        solution.choice_probabilities({"period": 2, "level": 2})[1],
        1 / (1 + np.exp(1.8)),
        atol=1e-12,
    )
    data = ddc.simulate(solution, KEY, {"level": 0, "period": [0, 2]})
    assert data["period"].tolist() == [0, 1, 2, 2]
    with pytest.raises(ddc.DataError, match="horizon leaves only 3"):
        ddc.simulate(solution, KEY, {"level": 0}, 4)


@pytest.mark.parametrize("target", ["integrated", "expected"])
def test_a_long_horizon_converges_to_the_infinite_one(target):
    method = dataclasses.replace(helpers.SHOP_METHOD, target=target)
    model, theta = ddc.examples.entry_exit(0.9), ddc.examples.ENTRY_EXIT_THETA
    states = {"demand": np.linspace(-2, 2, 5), "active": 1, "period": 0}
    finite = ddc.solve(ddc.examples.entry_exit(0.9, 300), theta, method, check=False)
    close(
        finite.value(states), ddc.solve(model, theta, method, check=False).value(states), atol=1e-10
    )
    assert finite.coefficients.shape[:3] == (300, 22, 2)


def test_the_program_does_not_grow_with_the_horizon():
    def length(horizon):
        model = helpers.table_model(6, 3, horizon=horizon)
        return len(
            jax.jit(lambda t: ddc.solve(model, t).coefficients)
            .lower(helpers.random_tables(0))
            .as_text()
            .splitlines()
        )

    assert length(7) == length(700)


FIRM = ddc.examples.entry_exit(0.95, 8)
FIRM_THETA, FIRM_METHOD = (
    ddc.examples.ENTRY_EXIT_THETA,
    ddc.Sieve(ddc.Chebyshev(16), ddc.Quadrature(8)),
)
FIRM_START = {**FIRM_THETA, "slope": 0.5, "fixed_cost": 0.0, "entry_cost": 1.0}


def _firms(key):
    initial = {"demand": jax.random.normal(jax.random.fold_in(key, 1), (1500,)) / 2, "active": 0}
    return ddc.Panel(
        ddc.simulate(ddc.solve(FIRM, FIRM_THETA, FIRM_METHOD, check=False), key, initial)
    )


def _moments(state, choice):
    return [choice, choice * state["demand"], choice * state["active"]]


def _z_scores(fit):
    assert fit.converged
    return np.array(
        [
            (fit.theta[n] - FIRM_THETA[n]) / fit.standard_errors[n]
            for n in ("slope", "fixed_cost", "entry_cost")
        ]
    )


@pytest.mark.slow
def test_likelihood_recovers_a_life_cycle_model():
    fit = ddc.estimate(FIRM, _firms(KEY), FIRM_START, ["rho", "sd"], FIRM_METHOD, check=False)
    assert np.abs(_z_scores(fit)).max() < 3 and fit.standard_errors["slope"] < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("weighting", ["diagonal", "optimal"])
def test_moments_recover_a_life_cycle_model_with_honest_errors(optimised, weighting):
    fits = [
        ddc.estimate_moments(
            FIRM,
            _firms(key),
            FIRM_START,
            _moments,
            ["rho", "sd"],
            FIRM_METHOD,
            weighting,
            check=False,
        )
        for key in jax.random.split(KEY, 40)
    ]
    scores = np.array([_z_scores(fit) for fit in fits])
    close(scores.mean(axis=0), 0, atol=0.6)
    close(scores.std(axis=0), 1, atol=0.3)
    if weighting == "optimal":
        # Three moments in eight periods, less one that cannot vary, less three parameters.
        assert fits[0].overidentification.degrees_of_freedom == 20
        close(np.mean([fit.overidentification.statistic for fit in fits]), 20, atol=3.5)


@pytest.mark.slow
def test_keane_and_wolpins_shares_and_tuition_effects(optimised, data_folder):
    result = careers.replicate(1, data_folder, draws=1024, agents=20_000)
    assert result["mean share gap"] < 0.012 and result["largest share gap"] < 0.05
    close(result["tuition effects"], [1.44, -3.43, 2.19], atol=0.25)


@pytest.mark.slow
def test_skipped_states_leave_values_and_gradients_as_numpy_finds_them():
    theta, rule = ddc.examples.keane_wolpin_theta(3), ddc.Sobol(16, KEY)
    model, start = ddc.examples.keane_wolpin(12), {**ddc.examples.KEANE_WOLPIN_START, "period": 0}
    both = jax.jit(
        jax.value_and_grad(
            lambda home: ddc.solve(model, {**theta, "home": home}, ddc.Exact(rule)).value(start)
        )
    )
    shocks = careers.shock_draws(model, theta, rule)

    def by_numpy(home):
        return careers.solve_with_numpy({**theta, "home": home[0]}, shocks, 12)

    helpers.relatively_close(
        both(21500.0), [by_numpy([21500]), helpers.differences(by_numpy, [21500], 1e-7)[0]], 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kinds", "memory_limit", "skips"),
    [(40, 8.0, False), (4, 8.0, True), (40, 0.002, True)],
    ids=["half can occur", "few can occur", "the whole grid is too large"],
)
def test_states_that_cannot_occur_do_no_harm_whether_skipped_or_not(kinds, memory_limit, skips):
    """Where they cannot occur, the payoff and the law are NaN, and so are their slopes."""

    def wage_and_chance(xp, x, years, kind, period):
        idle = xp.sqrt(x[1] * (period - years + 0.5))
        return x[0] * xp.log1p(years + kind) - idle, 1 / (1 + idle)

    def transition(s, d, x):
        chance = d * wage_and_chance(jnp, x, s["years"], s["kind"], s["period"])[1]
        years = ddc.Categorical(jnp.array([1 - chance, chance]), s["years"] + jnp.arange(2))
        return {"years": years, "kind": ddc.Categorical(jax.nn.one_hot(s["kind"], 40))}

    model = ddc.Model(
        {"years": ddc.Discrete(26), "kind": ddc.Discrete(40)},
        ("home", "work"),
        lambda s, x: jnp.array([0, wage_and_chance(jnp, x, s["years"], s["kind"], s["period"])[0]]),
        transition,
        0.9,
        available=lambda s: jnp.full(2, (s["years"] <= s["period"]) & (s["kind"] < kinds)),
        horizon=25,
    )

    def by_numpy(x):
        values = np.zeros(26)
        for period in reversed(range(25)):
            wage, chance = wage_and_chance(np, x, np.arange(period + 1), 3, period)
            stay = 0.9 * values[:-1]
            values = np.logaddexp(stay, wage + stay + 0.9 * chance * np.diff(values))
        return values[0]

    x, method = np.array([0.4, 0.3]), ddc.Exact(memory_limit=memory_limit)
    start = {"years": 0, "kind": 3, "period": 0}
    problem = Problem(model, x, method)
    assert (blocks_to_solve(problem, 25)[0] is not None) == skips
    value, slopes = jax.jit(jax.value_and_grad(lambda x: ddc.solve(model, x, method).value(start)))(
        x
    )
    close(value, by_numpy(x), atol=1e-11)
    helpers.relatively_close(slopes, helpers.differences(by_numpy, x), 1e-6)


def test_the_share_of_moves_that_a_bound_stops_is_not_discounted_under_a_horizon():
    model = ddc.Model(
        {"x": ddc.Continuous(0, 1)},
        ("drift",),
        lambda s, t: s["x"],
        lambda s, choice, t: {"x": s["x"] + 2},
        0.5,
        horizon=10,
    )
    with pytest.warns(ddc.AccuracyWarning, match="In 90% of periods"):
        ddc.solve(model, {}, check=False)
