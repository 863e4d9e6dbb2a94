"""Estimators, constraints and optimisers, on simulated data."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import optimize

import jaxddc as ddc
from tests import helpers
from tests.helpers import KEY, SHOP, SHOP_THETA, SMALL_BUS, SMALL_THETA, close, small_fleet

START = {**SMALL_THETA, "rc": 1.0, "theta11": 50.0}


@pytest.fixture(scope="module")
def by_scipy():
    def loss(x):
        return -helpers.small_fleet_terms(*x, SMALL_THETA["p"], small_fleet()).sum()

    return optimize.minimize(
        loss, [3, 200], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-11}
    ).x


def _pair(theta):
    return [theta["rc"], theta["theta11"]]


def _recovered(fit, truth):
    table = fit.to_frame().query("not fixed")
    assert (
        fit.converged
        and (table["standard_error"] < 0.3 * np.maximum(table["estimate"].abs(), 1)).all()
    )
    for name, value in truth.items():
        assert (
            np.abs(fit.theta[name] - np.asarray(value)) <= 3.5 * fit.standard_errors[name]
        ).all(), name


def test_many_starts_and_progress(by_scipy, capsys):
    starts = [{"rc": 40, "theta11": -500}, {"rc": -3, "theta11": 5000}]
    fit = ddc.estimate(
        SMALL_BUS, ddc.Panel(small_fleet()), START, ["p"], starts=starts, progress=True
    )
    helpers.relatively_close(_pair(fit.theta), by_scipy, 1e-6)
    close(fit.start_values, [fit.log_likelihood] * 3, atol=1e-8)
    assert "Estimating" in capsys.readouterr().err and list(fit.theta) == list(START)


def test_not_converging_is_said():
    with pytest.warns(ddc.AccuracyWarning, match="did not converge"):
        fit = ddc.estimate(SMALL_BUS, ddc.Panel(small_fleet()), START, ["p"], max_steps=2)
    assert not fit.converged and "Converged: NO" in fit.summary()


def test_a_start_where_the_gradient_vanishes_is_not_taken_for_the_maximum():
    """By symmetry the slope in `a` is zero at a = 0, whatever `b` is, but that is a saddle."""

    def index(xp, x, a, b):
        return xp.where(x == 2, b, a**2 + (2 * x - 1) * a)

    model = ddc.Model(
        {"x": ddc.Discrete(3)},
        ("no", "yes"),
        lambda state, theta: jnp.array([0, index(jnp, state["x"], **theta)]),
        lambda state, choice, theta: state,
        0.0,
    )
    x, yes = np.repeat(np.arange(3), 100), np.arange(300) % 10 < 9
    panel = ddc.Panel({"id": np.arange(300), "time": 0 * x, "x": x, "choice": yes})
    best = optimize.minimize(
        lambda t: np.logaddexp(0, (1 - 2 * yes) * index(np, x, *t)).sum(), [1, 1], tol=1e-9
    )
    for b in (0.0, np.log(9)):
        fit = ddc.estimate(model, panel, {"a": 0.0, "b": b})
        assert fit.converged
        close([abs(fit.theta["a"]), fit.theta["b"]], best.x, atol=1e-5)
    with pytest.warns(ddc.AccuracyWarning, match="no maximum"):
        stuck = ddc.estimate(model, panel, {"a": 0.0, "b": np.log(9)}, optimizer=optax.sgd(0.1))
    assert not stuck.converged


@pytest.mark.slow
def test_a_first_step_may_take_every_free_parameter():
    options = {"constraints": {"p": "simplex"}, "first_step": "p"}
    panel = ddc.Panel(small_fleet())
    fit = ddc.estimate(SMALL_BUS, panel, SMALL_THETA, ["rc", "theta11"], **options)
    both = ddc.estimate(SMALL_BUS, panel, SMALL_THETA, **options)
    assert fit.converged
    close(
        [fit.theta["p"], fit.standard_errors["p"]],
        [both.theta["p"], both.standard_errors["p"]],
        atol=1e-8,
    )
    close(
        fit.log_likelihood,
        ddc.log_likelihood(SMALL_BUS, panel, transitions=True)(fit.theta),
        atol=1e-8,
    )


def test_lbfgs_from_optax(by_scipy):
    fit = ddc.estimate(
        SMALL_BUS,
        ddc.Panel(small_fleet()),
        START,
        ["p"],
        optimizer=optax.lbfgs(),
        constraints={"rc": "positive"},
    )
    assert fit.converged
    helpers.relatively_close(_pair(fit.theta), by_scipy, 1e-5)


def test_a_parameter_on_its_bound_is_named():
    constraints = {"rc": (0, 2), "p": "simplex"}
    start = {**START, "p": [0.25] * 4}
    with pytest.warns(ddc.AccuracyWarning, match=r"On a bound: p\[3\], rc\."):
        fit = ddc.estimate(
            SMALL_BUS, ddc.Panel(small_fleet()), start, constraints=constraints, transitions=True
        )
    assert fit.converged and fit.theta["rc"] == 2 and fit.theta["p"][3] == 0
    assert np.isnan(fit.standard_errors["p"]).tolist() == [False, False, False, True]
    shares = np.array(SMALL_THETA["p"])
    helpers.relatively_close(
        fit.standard_errors["p"][:3], np.sqrt(shares * (1 - shares) / 3900), 0.1
    )


def test_flat_directions_are_named_and_identified_functions_keep_their_errors(by_scipy):
    def utility(state, theta):
        return (
            SMALL_BUS.utility(state, {**theta, "rc": theta["parts"] + theta["labour"]})
            + theta["level"]
        )

    model = dataclasses.replace(
        SMALL_BUS,
        utility=utility,
        transition=lambda s, d, t: SMALL_BUS.transition(s, d, SMALL_THETA),
    )
    start = pd.Series({"theta11": 100, "parts": 1, "labour": 1, "level": 0, "unused": 1})
    with pytest.warns(ddc.AccuracyWarning, match="flat.*labour, level, parts, unused\\."):
        fit = ddc.estimate(model, ddc.Panel(small_fleet()), start)
    plain = ddc.estimate(SMALL_BUS, ddc.Panel(small_fleet()), START, ["p"])
    assert fit.standard_errors.isna().tolist() == [False, True, True, True, True]
    total = fit.delta_method(lambda theta: theta["parts"] + theta["labour"])
    helpers.relatively_close(
        [total.estimate, total.standard_error], [by_scipy[0], plain.standard_errors["rc"]], 1e-6
    )


def _fleet(model, theta, method, initial, periods, **options):
    return ddc.simulate(
        ddc.solve(model, theta, method, check=False), KEY, initial, periods, **options
    )


SHOP_SIEVE = ddc.Sieve(ddc.Chebyshev(10), ddc.Quadrature(6))


@pytest.fixture(scope="module")
def shoppers():
    return ddc.Panel(_fleet(SHOP, SHOP_THETA, SHOP_SIEVE, {"price": np.zeros(200), "stock": 0}, 20))


@pytest.mark.slow
def test_mixed_states_three_choices_and_transitions_are_recovered(shoppers):
    start = {**SHOP_THETA, "cost": 0.2, "gain": 0.5, "rho": 0.1, "sd": 2.0}
    fit = ddc.estimate(
        SHOP,
        shoppers,
        start,
        ["beta", "scale"],
        SHOP_SIEVE,
        transitions=True,
        constraints={"sd": "positive"},
        check=False,
    )
    _recovered(fit, {name: SHOP_THETA[name] for name in ("cost", "gain", "rho", "sd")})


@pytest.mark.slow
def test_pseudo_likelihoods_on_a_sieve(shoppers):
    start, fixed = {**SHOP_THETA, "cost": 0.2, "gain": 0.5}, ["beta", "scale", "rho", "sd"]
    rough = ddc.estimate(
        SHOP, shoppers, start, fixed, SHOP_SIEVE, estimator="hotz-miller", check=False
    )
    _recovered(rough, {"cost": 1.0, "gain": 2.0})
    nested = ddc.estimate(SHOP, shoppers, start, fixed, SHOP_SIEVE, estimator="npl", check=False)
    gradient = jax.jit(jax.grad(ddc.log_likelihood(SHOP, shoppers, SHOP_SIEVE)))(nested.theta)
    close([gradient["cost"], gradient["gain"]], 0, atol=1e-4)


@pytest.mark.slow
def test_two_types_are_recovered_with_their_posteriors():
    parts = [
        _fleet(
            SMALL_BUS, {**SMALL_THETA, "rc": rc}, None, {"mileage": np.zeros(n, int)}, 60
        ).assign(id=lambda d, rc=rc: d["id"] + 1000 * rc)
        for rc, n in ((2, 90), (6, 210))
    ]
    start = {**START, "rc": [1.0, 3.0], "shares": [0.5, 0.5]}
    fit = ddc.estimate(
        SMALL_BUS, ddc.Panel(pd.concat(parts)), start, ["p"], types=ddc.Types(["rc"])
    )
    _recovered(fit, {"rc": [2, 6], "theta11": 200, "shares": [0.3, 0.7]})
    posterior = fit.type_probabilities
    assert ((posterior[1] > 0.5) == (posterior.index >= 6000)).mean() > 0.97
    close(posterior.mean(), fit.theta["shares"], atol=1e-6)


@pytest.mark.slow
def test_probit_is_recovered_and_its_draws_add_variance(optimised):
    model = dataclasses.replace(
        SMALL_BUS,
        taste=None,
        shocks=lambda state, theta: {"e": ddc.Normal()},
        utility=lambda state, theta: SMALL_BUS.utility(state, theta) + jnp.array([0, state["e"]]),
    )
    panel = ddc.Panel(_fleet(model, SMALL_THETA, None, {"mileage": np.zeros(200, int)}, 40))
    fits = [
        ddc.estimate(
            model,
            panel,
            SMALL_THETA,
            ["p"],
            ddc.Exact(ddc.MonteCarlo(4000, key), smoothing=0.1),
            check=False,
        )
        for key in jax.random.split(KEY, 30)
    ]
    _recovered(fits[0], {"rc": 3, "theta11": 200})
    spread = np.std([fit.theta["rc"] for fit in fits], ddof=1)
    helpers.relatively_close(np.mean([fit.simulation_errors["rc"] for fit in fits]), spread, 0.35)


@pytest.mark.slow
def test_the_discount_factor_is_recovered_past_trials_where_the_solve_fails():
    """The regime changes tomorrow's wear but no payoff, which identifies beta."""

    def transition(state, choice, theta):
        worn = jnp.minimum(state["wear"] * (1 - choice) + 1 + 3 * state["regime"], 9)
        return {
            "wear": worn,
            "regime": ddc.Categorical([0.8, 0.2], [state["regime"], 1 - state["regime"]]),
        }

    model = ddc.Model(
        {"wear": ddc.Discrete(10), "regime": ddc.Discrete(2)},
        ("keep", "replace"),
        lambda state, theta: jnp.array([-theta["cost"] * state["wear"], -theta["rc"]]),
        transition,
        lambda theta: theta["beta"],
    )
    truth = {"beta": 0.9, "cost": 0.4, "rc": 5.0}
    panel = ddc.Panel(_fleet(model, truth, None, {"wear": np.zeros(1000, int), "regime": 0}, 50))
    start = {"beta": 0.2, "cost": 0.1, "rc": 1.0}
    free = ddc.estimate(model, panel, start)
    _recovered(free, truth)
    bounded = ddc.estimate(model, panel, {**start, "beta": 0.999}, constraints={"beta": "unit"})
    close(bounded.theta["beta"], free.theta["beta"], atol=1e-7)


def test_a_users_own_likelihood(by_scipy):
    def observation(solution, row, theta):
        return row["copies"] * solution.log_choice_probabilities(row)[row["choice"]]

    fit = ddc.estimate(
        SMALL_BUS,
        ddc.Panel(small_fleet().assign(copies=2.0, noise=np.arange(4000))),
        START,
        ["p"],
        observation=observation,
    )
    helpers.relatively_close(_pair(fit.theta), by_scipy, 1e-6)
    close(
        fit.log_likelihood,
        2 * helpers.small_fleet_terms(*by_scipy, START["p"], small_fleet()).sum(),
        atol=1e-7,
    )


@pytest.mark.slow
def test_the_kernel_under_vmap_gives_intervals_that_cover(optimised):
    solution = ddc.solve(SMALL_BUS, SMALL_THETA)

    def replication(key):
        data = ddc.simulate_arrays(solution, key, {"mileage": np.zeros(100, int)}, 40)
        return ddc.estimate_arrays(SMALL_BUS, data, START, ["p"])

    found = jax.jit(jax.vmap(replication))(jnp.append(KEY[None], jax.random.split(KEY, 249)))
    assert found.converged.all()
    for name in ("rc", "theta11"):
        covered = np.abs(found.theta[name] - SMALL_THETA[name]) < 1.96 * found.standard_errors[name]
        assert 0.91 <= covered.mean() <= 0.99
    fit = ddc.estimate(SMALL_BUS, ddc.Panel(small_fleet()), START, ["p"])
    helpers.relatively_close(found.standard_errors["rc"][0], fit.standard_errors["rc"], 1e-7)


def test_the_kernel_takes_weights_and_flags_bad_data():
    data = {
        name: small_fleet()[name].to_numpy().reshape(100, 40).copy()
        for name in ("mileage", "choice")
    }
    data["mileage"][0, 0] = 12
    masks = np.stack([np.ones(100), np.arange(100) > 0])
    found = jax.jit(
        jax.vmap(lambda w: ddc.estimate_arrays(SMALL_BUS, data, START, ["p"], weights=w))
    )(masks)
    assert found.converged.tolist() == [False, True] and np.isnan(found.theta["rc"][0])
    terms = helpers.small_fleet_terms(
        found.theta["rc"][1].item(), found.theta["theta11"][1].item(), START["p"], small_fleet()
    )
    close(found.log_likelihood[1], terms[40:].sum(), atol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["P"]}, "`fixed` names 'P'"),
        ({"fixed": ["p", "rc", "theta11"]}, "No parameter is free"),
        ({"constraints": {"p[0]": "simplex"}}, "whole vector"),
        ({"constraints": {"rc": (2, 3)}}, "start of 'rc' is 1.0"),
        ({"constraints": {"rc": "big"}}, "constraint on 'rc'"),
        ({"covariance": "robust"}, "covariance is one of"),
        ({"estimator": "NPL"}, "did you mean 'npl'"),
        ({"starts": [{"RC": 2.0}]}, "did you mean 'rc'"),
        ({"fixed": ["p"], "types": ddc.Types("rc", "p")}, "'rc' needs a leading axis"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ddc.ModelError, match=message):
        ddc.estimate(SMALL_BUS, ddc.Panel(small_fleet()), START, **options)


def test_a_start_where_the_model_fails_names_the_fault():
    with pytest.raises(ddc.ModelError, match="sum to 1"):
        ddc.estimate(SMALL_BUS, ddc.Panel(small_fleet()), {**START, "p": [0.5, 0.5, 0.5]}, ["p"])
