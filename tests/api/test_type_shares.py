import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit, logsumexp

import jaxddc as ddc
from tests import firms
from tests.firms import FIRMS, entry_chances, row_logs, traits_of

THETA = {**firms.THETA, "base": np.array([-1.5, 0.8]), "logit": np.array([-1.0, 0.6, 1.0])}
slow = pytest.mark.slow


def shares(row, theta):
    index = theta["logit"] @ jnp.array([1.0, row["x"], row["age"]])
    return jax.nn.softmax(jnp.array([0.0, index]))


TYPES = ddc.Types(["base"], shares)


def high_share(theta, firsts):
    return expit(np.c_[np.ones(len(firsts)), firsts.x, firsts.age] @ theta["logit"])


def by_type(theta, traits):
    return [entry_chances({**theta, "base": base}, traits) for base in theta["base"]]


def people(count):
    random = np.random.default_rng(1)
    traits = traits_of(count, distinct=2)
    return traits.assign(x=random.integers(0, 4, count), active=0, age=random.normal(size=count))


def joint_logs(theta, data):
    firsts = data.sort_values(["id", "time"]).groupby("id").head(1)
    high = high_share(theta, firsts)
    logs = [np.bincount(data.id, row_logs(own, data)) for own in by_type(theta, firsts)]
    return np.log([1 - high, high]) + logs


def simulated(count, periods):
    start = people(count)
    solution = ddc.solve(FIRMS, THETA, covariates=start, types=TYPES)
    return ddc.simulate(solution, jax.random.key(0), start, periods)


def test_the_shares_are_those_of_each_individual_s_first_row():
    start = people(50)
    data = firms.lives(by_type(THETA, start)[0], start[["size", "region", "age"]], 5)
    data["age"] += data.time
    found = ddc.log_likelihood(FIRMS, ddc.Panel(data[::-1]), types=TYPES)(THETA)
    assert found == pytest.approx(logsumexp(joint_logs(THETA, data), axis=0).sum(), abs=1e-9)


@slow
def test_simulation_and_forecasts_follow_the_shares():
    start, data = people(6000), simulated(6000, 4)
    high, firsts = high_share(THETA, start), data[data.time == 0]
    assert (data.groupby("id").type.nunique() == 1).all()
    for part in (high < 0.3, high > 0.7):
        assert firsts.type[part].mean() == pytest.approx(high[part].mean(), abs=0.04)
    low_path, high_path = (firms.expected_shares(x, start.x, 4) for x in by_type(THETA, start))
    wanted = (low_path * (1 - high) + high_path * high).mean(axis=1)
    solution = ddc.solve(
        FIRMS, THETA, covariates=start[["size", "region"]].drop_duplicates(), types=TYPES
    )
    assert solution.status.shape == (6, 2)
    np.testing.assert_allclose(ddc.forecast(solution, start, 4)[:, 1], wanted, 1e-9)
    np.testing.assert_allclose(data.groupby("time").choice.mean(), wanted, atol=0.02)
    found = solution.choice_probabilities(start)
    np.testing.assert_allclose(
        found[1, :, 1], by_type(THETA, start)[1][range(6000), start.x, 0], 1e-9
    )


@slow
def test_a_counterfactual_is_differentiable_in_the_shares():
    start = people(20).assign(size=0.5, region=1)

    def entrants(logit):
        theta = {**THETA, "logit": logit}
        solution = ddc.solve(FIRMS, theta, covariates={"size": 0.5, "region": 1}, types=TYPES)
        return ddc.forecast(solution, start, 2)[1, 1]

    low, high = (firms.expected_shares(x, start.x, 2)[1] for x in by_type(THETA, start))
    share = high_share(THETA, start)
    wanted = (share * (1 - share) * (high - low)).mean()
    assert jax.grad(entrants)(THETA["logit"])[0] == pytest.approx(wanted, 1e-8)


@slow
def test_estimates_recover_the_shares_and_posteriors_follow_them():
    data = simulated(1500, 10)
    fit = ddc.estimate(FIRMS, ddc.Panel(data), THETA, ["region[0]"], types=TYPES)
    assert (abs(fit.theta["logit"] - THETA["logit"]) < 3.5 * fit.standard_errors["logit"]).all()
    logs = joint_logs(fit.theta, data)
    np.testing.assert_allclose(
        fit.type_probabilities, np.exp(logs - logsumexp(logs, 0)).T, atol=1e-9
    )
    arrays = {name: data[name].to_numpy().reshape(1500, 10) for name in data}
    same = ddc.estimate_arrays(FIRMS, arrays, THETA, ["region[0]"], types=TYPES)
    np.testing.assert_allclose(same.theta["logit"], fit.theta["logit"], atol=1e-5)


@slow
def test_moments_recover_the_shares():
    def moments(state, choice):
        return choice * jnp.array([1, state["active"], state["x"]])

    free = ["logit[0]", "logit[1]"]
    fixed = [name for name in THETA if name != "logit"] + ["logit[2]"]
    start = {**THETA, "logit": np.array([0.0, 0.0, 1.0])}
    fit = ddc.estimate_moments(
        FIRMS, ddc.Panel(simulated(2000, 4)), start, moments, fixed, types=TYPES
    )
    errors = fit.standard_errors["logit"][: len(free)]
    assert (
        abs(fit.theta["logit"] - THETA["logit"])[:2] < 3.5 * errors
    ).all() and errors.max() < 0.3


@slow
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda row, theta: jnp.ones(3) / 3, "there are 2 types"),
        (lambda row, theta: jnp.array([0.5, 0.5 + (row["x"] == 3)]), r"In row .*x=3.*sum to 1"),
        (lambda row, theta: row["agee"], "did you mean 'age'"),
    ],
)
def test_shares_that_are_no_probabilities_are_refused(function, message):
    start = people(30)
    data = firms.lives(by_type(THETA, start)[0], start[["size", "region", "age"]], 2)
    with pytest.raises((ddc.ModelError, ddc.DataError), match=message):
        ddc.log_likelihood(FIRMS, ddc.Panel(data), types=ddc.Types("base", function))(THETA)
