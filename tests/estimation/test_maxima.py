"""`converged` is said of maxima only, and a search that fails is blamed on its cause."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.special import expit

import jaxddc as ddc
from tests.helpers import KEY, LOGIT, SMALL_BUS, SMALL_THETA, close, logit_by_numpy, small_fleet
from tests.helpers import logit_fit as fit_to
from tests.helpers import relatively_close as near

X = np.arange(10.0)
HUMP = np.rint(200 * expit(1 - 0.15 * (X - 4.5) ** 2))


def _powers(origin, unit=1.0):
    return np.vander((origin + X) * unit, 3, increasing=True)


@pytest.mark.parametrize("covariance", ["bhhh", "sandwich", "bootstrap"])
@pytest.mark.parametrize(("origin", "unit"), [(1980, 1), (20_000, 1), (1980, 1e4), (0, 1e-5)])
def test_a_year_and_its_square_give_what_centred_ones_do(origin, unit, covariance):
    options = {"covariance": covariance, "replications": 20}
    fit, centred = (fit_to(x, HUMP, **options) for x in (_powers(origin, unit), _powers(-4.5)))
    b, value = logit_by_numpy(_powers(-4.5), HUMP)[:2]
    assert fit.converged and not fit.notes
    close(fit.log_likelihood, value, atol=1e-5)
    near(fit.theta["b"][2] * unit**2, b[2], 1e-5)
    near(fit.standard_errors["b"][2] * unit**2, centred.standard_errors["b"][2], 1e-4)
    nulls = {"b[0]": 0, "b[1]": 0, "b[2]": 0}
    close(
        fit.wald_test(nulls).statistic ** 0.5, centred.wald_test(nulls).statistic ** 0.5, atol=0.01
    )
    here, there = (f.delta_method(lambda t: t["x"] @ t["b"]) for f in (fit, centred))
    near(here.standard_error, there.standard_error, 1e-4)


def _twins(eigenvalue):
    """Two regressors so alike that their scores' correlation matrix has this least eigenvalue."""
    apart = np.array([1, -1, -1, 1, 0, 0, 1, -1, -1, 1])
    gap = np.sqrt(2 * eigenvalue * np.mean((X - 4.5) ** 2) / np.mean(apart**2))
    return np.column_stack([X * 0 + 1, X - 4.5, X - 4.5 + gap * apart])


def test_twin_regressors_are_called_weak_only_when_they_are_nearly_the_same():
    yes = 100 + X % 2
    assert not fit_to(_twins(1.5e-6), yes).notes
    with pytest.warns(ddc.AccuracyWarning, match=r"barely tell b\[1\], b\[2\] apart"):
        fit = fit_to(_twins(5e-7), yes, covariance="hessian")
    assert fit.converged
    near(fit.standard_errors["b"], np.diagonal(logit_by_numpy(_twins(5e-7), yes)[2]) ** 0.5, 1e-5)


def test_a_pure_fit_that_stops_below_the_maximum_says_so():
    x = np.repeat(np.arange(10), 200)
    data = {"x": x[:, None], "choice": (np.tile(np.arange(200), 10) < HUMP[x])[:, None] * 1}
    found = ddc.estimate_arrays(LOGIT, data, {"b": np.zeros(3), "x": _powers(1980)}, "x")
    top = logit_by_numpy(_powers(0), HUMP)[1]
    assert np.isnan(found.theta["b"]).all() != bool(found.converged)
    assert not found.converged or abs(found.log_likelihood - top) < 1e-3


DUMMY = np.column_stack([X * 0 + 1, X, X == 9])


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["default", "lbfgs"])
@pytest.mark.parametrize("yes", [200 * (X > 4), 0 * X], ids=["separated", "never chosen"])
def test_there_is_no_maximum_where_choices_are_predicted_perfectly(yes, optimizer):
    with pytest.warns(ddc.AccuracyWarning) as caught:
        fit = fit_to(DUMMY, yes, covariance="sandwich", optimizer=optimizer)
    assert "No maximum was found" in str(caught[0].message) and "b[0]" in fit.notes[0]
    assert not fit.converged and np.isnan(fit.standard_errors["b"][0])


@pytest.mark.parametrize("last", [0, 200])
def test_only_the_parameter_that_runs_off_is_named(last):
    with pytest.warns(ddc.AccuracyWarning, match=r"levels off as b\[2\] run"):
        fit = fit_to(DUMMY, np.append(HUMP[:9], last), covariance="hessian")
    b, _, inverse = logit_by_numpy(DUMMY[:9, :2], HUMP[:9])
    assert not fit.converged and np.isnan(fit.standard_errors["b"][2])
    close(fit.theta["b"][:2], b, atol=1e-6)
    near(fit.standard_errors["b"][:2], np.diagonal(inverse) ** 0.5, 1e-5)


def test_one_exception_is_enough_for_a_maximum():
    yes = np.array([0, 0, 0, 1, 1, 199, 199, 200, 200, 200])
    fit, (b, _, inverse) = fit_to(_powers(-4.5), yes), logit_by_numpy(_powers(-4.5), yes)
    assert fit.converged and not fit.notes
    close((fit.theta["b"] - b) / np.diagonal(inverse) ** 0.5, 0, atol=0.01)


def test_resamples_that_lose_a_rare_choice_are_counted_and_left_out():
    with pytest.warns(ddc.AccuracyWarning, match=r"of 200 bootstrap .* had no maximum"):
        fit = fit_to(DUMMY, np.append(HUMP[:9], 2), covariance="bootstrap")
    # Both of two people are missed with probability exp(-2), and the error is about sqrt(1 / 2).
    assert 14 <= int(fit.notes[0].split()[0]) <= 42
    assert fit.converged and 0.4 < fit.standard_errors["b"][2] < 0.9


def _wear(state, choice, theta):
    chance = jax.nn.sigmoid(theta["drift"][0] + theta["drift"][1] * state["x"])
    values = jnp.minimum(state["x"] * (1 - choice) + jnp.arange(2), 7)
    return {"x": ddc.Categorical(jnp.array([1 - chance, chance]), values)}


def test_the_first_step_takes_all_that_the_moves_depend_on():
    utility = lambda s, t: jnp.array([-0.5 * s["x"], -t["rc"]])  # noqa: E731
    model = ddc.Model({"x": ddc.Discrete(8)}, ("keep", "replace"), utility, _wear, 0.95)
    truth = {"rc": 5.0, "drift": [1.0, -0.3]}
    panel = ddc.Panel(ddc.simulate(ddc.solve(model, truth), KEY, {"x": np.zeros(200)}, 20))
    whole = ddc.estimate(model, panel, truth, first_step="drift")
    part = ddc.estimate(model, panel, {"rc": 1.0, "drift": [0.0, 0.0]}, first_step="drift[1]")
    assert not whole.notes and "drift[0]" in part.notes[0] and "rc" not in part.notes[0]
    close(part.to_frame()[["estimate", "standard_error"]], whole.to_frame().iloc[:, :2], atol=1e-6)


@pytest.mark.parametrize("table", [np.array, jnp.array, lambda x: np.array(x, np.uint8)])
def test_integer_tables_are_held(table):
    x = np.vander(np.arange(10), 3, increasing=True)
    fit = fit_to(table(x), HUMP, fixed=())
    assert np.array_equal(fit.theta["x"], x) and "Held fixed" in fit.notes[0]
    close(fit.theta["b"], logit_by_numpy(x, HUMP)[0], atol=1e-6)


def test_one_entry_of_a_simplex_can_be_fixed():
    data = small_fleet().query("time < 8")  # Too short for the last bin to hold a bus back.
    moved = data.groupby("id")["mileage"].shift(-1) - data["mileage"] * (1 - data["choice"])
    counts = moved.value_counts().sort_index().to_numpy()[[0, 2]]
    share, options = counts / counts.sum(), {"constraints": {"p": "simplex"}, "first_step": "p"}
    start = {**SMALL_THETA, "p": [0.1, 0.6, 0.3]}
    fit = ddc.estimate(SMALL_BUS, ddc.Panel(data), start, ["p[1]", "rc", "theta11"], **options)
    close(fit.theta["p"], [0.4 * share[0], 0.6, 0.4 * share[1]], atol=1e-7)
    error = 0.4 * np.sqrt(share.prod() / counts.sum())
    close(fit.standard_errors["p"], [error, 0, error], atol=1e-7)


def test_a_start_on_a_bound_is_left_and_a_hopeless_one_is_blamed():
    panel, options = (
        ddc.Panel(small_fleet()),
        {"constraints": {"p": "simplex"}, "transitions": True},
    )
    edge = ddc.estimate(SMALL_BUS, panel, {**SMALL_THETA, "p": [0.5, 0.5, 0.0]}, **options)
    close(
        edge.theta["p"],
        ddc.estimate(SMALL_BUS, panel, SMALL_THETA, **options).theta["p"],
        atol=1e-7,
    )

    def narrow(row, theta):
        return jnp.log(
            jnp.maximum(1 - jnp.abs(row["x"] - 4.5) / theta["width"], 0) / theta["width"]
        )

    rows = pd.DataFrame({"id": range(10), "time": 0, "x": range(10), "choice": [0, 1] * 5})
    start = {"b": np.zeros(3), "x": DUMMY, "width": 1.0}
    with pytest.raises(ddc.DataError, match="the start is bad, and not the data"):
        ddc.estimate(LOGIT, ddc.Panel(rows), start, ["b", "x"], transitions=narrow)


@pytest.mark.slow
def test_an_empty_type_has_a_slope_and_so_is_filled():
    data, types = small_fleet(), ddc.Types("rc")
    other = ddc.solve(SMALL_BUS, {**SMALL_THETA, "rc": 6.0})
    second = ddc.simulate(other, jax.random.key(5), {"mileage": np.zeros(100)}, 40)
    panel = ddc.Panel(pd.concat([data, second.assign(id=second["id"] + 100)]))
    start = {**SMALL_THETA, "rc": [4.0, 5.0], "shares": [1.0, 0.0]}
    likelihood = jax.jit(ddc.log_likelihood(SMALL_BUS, panel, types=types))

    def at(share):
        return likelihood({**start, "shares": jnp.array([1 - share, share])})

    near(jax.jvp(at, [0.0], [1.0])[1], (at(1e-8) - at(0.0)) / 1e-8, 1e-4)
    fit = ddc.estimate(SMALL_BUS, panel, start, "p", types=types)
    assert fit.converged and abs(fit.theta["shares"][1] - 0.5) < 0.15


def test_a_search_ends_on_a_ridge_of_kinks():
    """A hard max over draws gives a likelihood such kinks. Here the maximum is at zero."""
    random, names = np.random.default_rng(0), [f"y{k}" for k in range(30)]
    ridges, y = random.normal(size=(15, 30)) / 30**0.5, random.normal(size=(1000, 30))
    columns = dict(zip(names, (y - y.mean(axis=0)).T, strict=True))
    panel = ddc.Panel(
        {"id": range(1000), **dict.fromkeys(["time", "x", "choice"], [0] * 1000)} | columns
    )
    model = ddc.Model(
        {"x": ddc.Discrete(1)}, ("a", "b"), lambda *_: jnp.zeros(2), lambda *_: {"x": 0}, 0.5
    )

    def observation(solution, row, theta):
        gaps = jnp.stack([row[name] for name in names]) - theta["mean"]
        return -(gaps**2).sum() / 2 - 4e-5 * jnp.abs(ridges @ theta["mean"]).sum()

    fit = ddc.estimate(model, panel, {"mean": np.ones(30)}, observation=observation)
    assert fit.converged and fit.steps < 200
    assert (np.abs(fit.theta["mean"]) < 0.01 * fit.standard_errors["mean"]).all()
