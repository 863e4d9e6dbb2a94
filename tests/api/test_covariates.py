import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxddc as ddc
from tests import firms
from tests.firms import FIRMS, THETA, entry_chances, lives, row_logs, traits_of

TRAITS = traits_of(40)
CHANCES = entry_chances(THETA, TRAITS)
DATA = lives(CHANCES, TRAITS, 6)
STATE = {"x": 2, "active": 0}
ONE = {"size": 0.3, "region": 1}
slow = pytest.mark.slow


def numerical_slope(function, theta, name, step=1e-6):
    up, down = ({**theta, name: theta[name] + sign * step} for sign in (1, -1))
    return (function(up) - function(down)) / (2 * step)


def test_a_table_of_covariates_gives_a_batch_and_rows_find_their_own():
    batch = ddc.solve(FIRMS, THETA, covariates=TRAITS)
    assert batch.status.shape == (40,) and batch.theta["entry"] == 2
    np.testing.assert_array_equal(batch.covariates["size"], TRAITS["size"])
    np.testing.assert_allclose(batch.choice_probabilities(STATE)[:, 1], CHANCES[:, 2, 0], 1e-10)
    wanted = CHANCES[DATA.id, DATA.x, DATA.active]
    np.testing.assert_allclose(batch.choice_probabilities(DATA)[:, 1], wanted, 1e-10)
    with pytest.raises(ddc.DataError, match=r"not solved for the covariates .*size=9"):
        batch.value({**STATE, "size": 9.0, "region": 0})


@slow
def test_one_row_gives_one_solution_which_refuses_other_covariates():
    solution = ddc.solve(FIRMS, THETA, covariates=TRAITS.iloc[3])
    assert solution.choice_probabilities(STATE)[1] == pytest.approx(CHANCES[3, 2, 0], 1e-10)
    own = DATA[DATA.id == 3]
    wanted = CHANCES[3, own.x, own.active]
    np.testing.assert_allclose(solution.choice_probabilities(own)[:, 1], wanted, 1e-10)
    with pytest.raises(ddc.DataError, match="not solved for"):
        solution.choice_probabilities(DATA)
    traced = jax.jit(lambda size: solution.value({**STATE, "size": size, "region": 0}))
    assert np.isnan(traced(9.0))


@slow
def test_solutions_are_differentiable_in_parameters_and_covariates_under_vmap():
    def chance(entry, size):
        covariates = {"size": size, "region": jnp.array([0, 1, 2])}
        batch = ddc.solve(FIRMS, {**THETA, "entry": entry}, covariates=covariates)
        return batch.choice_probabilities({**STATE, **covariates})[:, 1].sum()

    def exact(at):
        traits = {"size": np.full(3, at["s"]), "region": [0, 1, 2]}
        return entry_chances({**THETA, "entry": at["e"]}, traits)[:, 2, 0].sum()

    found = jax.jit(jax.vmap(jax.grad(chance, (0, 1))))(
        jnp.array([2.0, 3.0]), jnp.array([0.1, 1.0])
    )
    for name, slopes in zip("es", found, strict=True):
        assert slopes[1] == pytest.approx(numerical_slope(exact, {"e": 3.0, "s": 1.0}, name), 1e-6)


@slow
def test_vmap_and_solve_batch_add_an_axis_before_that_of_the_covariates():
    entries = np.array([2.0, 3.0])
    batch = jax.vmap(lambda e: ddc.solve(FIRMS, {**THETA, "entry": e}, covariates=TRAITS))(entries)
    wanted = entry_chances({**THETA, "entry": 3.0}, TRAITS)
    found = batch.choice_probabilities(DATA)
    np.testing.assert_allclose(found[1, :, 1], wanted[DATA.id, DATA.x, DATA.active], 1e-9)
    many = ddc.solve_batch(
        FIRMS, {**THETA, "entry": entries}, over="entry", covariates=TRAITS.iloc[5]
    )
    assert many.choice_probabilities(STATE)[1, 1] == pytest.approx(wanted[5, 2, 0], 1e-9)


@slow
def test_the_discount_may_depend_on_covariates():
    model = firms.model(discount=lambda traits, theta: 0.5 + 0.2 * traits["region"])
    wanted = entry_chances(THETA, TRAITS, discount=0.5 + 0.2 * TRAITS.region.to_numpy())
    found = ddc.solve(model, THETA, covariates=TRAITS).choice_probabilities(STATE)[:, 1]
    np.testing.assert_allclose(found, wanted[:, 2, 0], 1e-9)


@pytest.mark.parametrize("distinct", [None, pytest.param(2, marks=slow)])
def test_the_likelihood_and_its_slope_are_those_of_each_firm_s_own_solution(distinct):
    traits = traits_of(60, distinct=distinct)
    data = lives(entry_chances(THETA, traits), traits, 6).sample(frac=0.8, random_state=0)

    def exact(theta):
        return row_logs(entry_chances(theta, traits), data).sum()

    value, slopes = jax.value_and_grad(ddc.log_likelihood(FIRMS, ddc.Panel(data)))(THETA)
    assert value == pytest.approx(exact(THETA), abs=1e-9)
    assert slopes["size"] == pytest.approx(numerical_slope(exact, THETA, "size"), 1e-6)


@slow
def test_the_likelihood_under_a_horizon():
    data = DATA.assign(period=DATA.time)
    wanted = sum(
        row_logs(entry_chances(THETA, TRAITS, 6 - t), data[data.time == t]).sum() for t in range(6)
    )
    found = ddc.log_likelihood(firms.model(horizon=6), ddc.Panel(data))(THETA)
    assert found == pytest.approx(wanted, abs=1e-9)


@slow
@pytest.mark.parametrize("covariance", ["bhhh", "hessian", "clustered", "bootstrap"])
def test_estimates_maximise_the_exact_likelihood(covariance):
    traits = traits_of(300)
    data = lives(entry_chances(THETA, traits), traits, 8)
    fit = ddc.estimate(
        FIRMS, ddc.Panel(data), THETA, ["region[0]"], None, covariance, replications=30
    )

    def exact(theta):
        return row_logs(entry_chances(theta, traits), data).sum()

    assert fit.log_likelihood == pytest.approx(exact(fit.theta), abs=1e-8)
    for name in ("entry", "size"):
        assert abs(numerical_slope(exact, fit.theta, name) * fit.standard_errors[name]) < 1e-4
        assert abs(fit.theta[name] - THETA[name]) < 3 * fit.standard_errors[name] < 0.6
    if covariance == "bhhh":
        arrays = {
            n: data.pivot(index="id", columns="time", values=n).to_numpy()
            for n in data.columns.drop(["id", "time"])
        }
        same = ddc.estimate_arrays(FIRMS, arrays, THETA, ["region[0]"])
        assert same.theta["size"] == pytest.approx(fit.theta["size"], abs=1e-6)
        arrays["size"] = arrays["size"] + np.arange(8)
        assert not ddc.estimate_arrays(FIRMS, arrays, THETA, ["region[0]"]).converged


@slow
@pytest.mark.parametrize("count", [2, 40])
def test_forecasts_and_simulations_follow_each_agent_s_own_solution(count):
    batch, own = ddc.solve(FIRMS, THETA, covariates=TRAITS[:count]), np.arange(8000) % count
    people = TRAITS.iloc[own].assign(x=own % 4, active=0)
    wanted = firms.expected_shares(CHANCES[own], own % 4, 5)
    np.testing.assert_allclose(ddc.forecast(batch, people, 5)[:, 1], wanted.mean(axis=1), 1e-9)
    data = ddc.simulate(batch, jax.random.key(0), people, 5)
    np.testing.assert_array_equal(data["size"][data.time == 3], people["size"])
    by_firm = data.choice.to_numpy().reshape(-1, count, 5).mean(axis=0)
    assert abs(by_firm - wanted[:, :count].T).max() < 4 * 0.5 * (count / 8000) ** 0.5
    each = ddc.forecast(batch, STATE, 5, lambda state, choice: state["size"] * choice)
    wanted = firms.expected_shares(CHANCES[:count], np.full(count, 2), 5).T
    np.testing.assert_allclose(each[..., 0], wanted * TRAITS[["size"]][:count].to_numpy(), 1e-9)
    assert ddc.simulate(batch, jax.random.key(0), STATE, 5).id.nunique() == count


@slow
def test_moments_recover_the_effect_of_a_covariate():
    traits = traits_of(1500)
    data = lives(entry_chances(THETA, traits), traits, 5)

    def moments(state, choice):
        return choice * jnp.array([1, state["size"], state["x"], state["active"]])

    start = {**THETA, "size": 0.0}
    fit = ddc.estimate_moments(
        FIRMS, ddc.Panel(data), start, moments, ["region"], weighting="optimal"
    )
    for name in ("size", "entry"):
        assert abs(fit.theta[name] - THETA[name]) < 3 * fit.standard_errors[name] < 0.5
    assert fit.overidentification.p_value > 0.001


def test_a_trait_that_changes_is_refused_by_its_row():
    data = DATA.copy()
    data.loc[85, "size"] = 7.0
    with pytest.raises(ddc.DataError, match=r"'size' holds 7.0 in row 85.*in row 5.*never changes"):
        ddc.log_likelihood(FIRMS, ddc.Panel(data))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ddc.solve(FIRMS, THETA), "needs values for its covariates"),
        (lambda: ddc.solve(FIRMS, THETA, covariates={"size": 1, "regoin": 0}), "did you mean"),
        (lambda: ddc.solve(FIRMS, THETA, covariates={**ONE, "size": [1, np.nan]}), "position 1"),
        (lambda: ddc.solve(FIRMS, THETA, covariates={"size": [1, 2], "region": [0] * 3}), "shapes"),
        (lambda: ddc.solve(firms.model(covariates=()), THETA, covariates=ONE), "no covariates"),
        (lambda: ddc.refine(FIRMS, THETA, covariates=TRAITS), "one number for each"),
        (lambda: ddc.plots.value(ddc.solve(FIRMS, THETA, covariates=TRAITS)), "one solution"),
        (lambda: firms.model(covariates=("x",)), "used twice"),
        (lambda: ddc.log_likelihood(FIRMS, ddc.Panel(DATA.drop(columns="size"))), "'size'"),
        (lambda: ddc.estimate(FIRMS, ddc.Panel(DATA), THETA, estimator="npl"), "covariates"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ddc.ModelError, ddc.DataError), match=message):
        call()


@slow
def test_a_failed_solve_names_its_covariates():
    model = firms.model(discount=lambda traits, theta: 0.5 + 0.3 * traits["region"])
    table = pd.DataFrame({"size": [0.5, 1.5], "region": [0, 2]})
    with pytest.raises(ddc.ModelError, match=r"region=2.*entry 1 .*The discount is 1.1"):
        ddc.solve(model, THETA, covariates=table)
    with pytest.raises(ddc.ModelError, match=r"region=2.*The discount is 1.1"):
        ddc.log_likelihood(model, ddc.Panel(DATA))(THETA)


@slow
def test_bounds_that_are_too_narrow_for_some_covariates_are_reported():
    model = ddc.Model(
        {"x": ddc.Continuous(-3, 3)},
        ("a", "b"),
        lambda s, t: jnp.array([0.0, t * s["x"]]),
        lambda s, c, t: {"x": ddc.Normal(s["mean"], 0.5)},
        0.9,
        covariates=["mean"],
    )
    ddc.solve(model, 0.2, covariates={"mean": [0.1, 0.3]})
    with pytest.warns(ddc.AccuracyWarning, match="For mean=2.9: .*beyond its bounds"):
        ddc.solve(model, 0.2, covariates={"mean": [0.1, 2.9]}, check=False)
