"""Moments of panels whose rows end at an exit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxddc as ddc
from tests.helpers import KEY, close, policy_iteration, relatively_close

SIZES, PERIODS = 4, 6
STAY, INVEST, SELL, CLOSE = range(4)
ACTIVE, GONE, FAILED = range(3)
TRUTH = {"profit": 0.3, "cost": 0.8, "risk": 0.0}


def _payoffs(xp, size, theta):
    profit = theta["profit"] + 0.2 * size
    return xp.stack([profit, profit - theta["cost"], 0.3 * size - 0.5, 0.0 * size])


def _utility(state, theta):
    # A firm that is not active can only stay closed.
    return jnp.where(
        state["status"] == ACTIVE, _payoffs(jnp, state["size"], theta), jnp.log(jnp.eye(4)[CLOSE])
    )


def _transition(state, choice, theta):
    risk = theta["risk"] * (SIZES - state["size"])
    own = jnp.where(choice >= SELL, jnp.eye(3)[GONE], jnp.array([1 - risk, 0, risk]))
    status = jnp.where(state["status"] == ACTIVE, own, jnp.eye(3)[state["status"]])
    size = jnp.clip(state["size"] + jnp.array([-1, 0]) + (choice == INVEST), 0, SIZES - 1)
    return {"size": ddc.Categorical(jnp.array([0.3, 0.7]), size), "status": ddc.Categorical(status)}


FIRM = ddc.Model(
    {"size": ddc.Discrete(SIZES), "status": ddc.Discrete(3)},
    ("stay", "invest", "sell", "close"),
    _utility,
    _transition,
    0.8,
)
SIZE, STATUS = np.indices((SIZES, 3)).reshape(2, -1)


def _statistic(state, choice):
    return jnp.array([choice == INVEST, choice >= SELL, state["size"]], float)


def _by_numpy(theta):
    """The policy and the moves, with the state 3 * size + status."""
    closed = np.where(np.arange(4) == CLOSE, 0, -1e3)
    u = np.where(STATUS[:, None] == ACTIVE, _payoffs(np, SIZE, theta).T, closed)
    moves = np.zeros((4, 12, 12))
    for choice, state in np.ndindex(4, 12):
        risk, status = theta["risk"] * (SIZES - SIZE[state]), np.eye(3)[STATUS[state]]
        if STATUS[state] == ACTIVE:
            status = np.array([0, 1, 0] if choice >= SELL else [1 - risk, 0, risk])
        for step, chance in ((-1, 0.3), (0, 0.7)):
            size = np.clip(SIZE[state] + step + (choice == INVEST), 0, SIZES - 1)
            moves[choice, state, 3 * size : 3 * size + 3] += chance * status
    return policy_iteration(u, moves, 0.8)[1], moves


def _expected(theta, recorded, staying):
    """By period and first state. The last two arguments are by state and choice."""
    (policy, moves), choice = _by_numpy(theta), np.arange(4)
    values = np.stack(np.broadcast_arrays(choice == INVEST, choice >= SELL, SIZE[:, None], 1.0), -1)
    sums = np.einsum("sd,sde->se", policy * recorded, values)
    chain = np.einsum("sd,dst->st", policy * staying, moves)
    totals = np.array([np.linalg.matrix_power(chain, t) @ sums for t in range(PERIODS)])[:, ::3]
    return totals[..., :-1] / np.maximum(totals[..., -1:], 1e-300)


def _firms(count=1500, key=KEY, risk=0.0):
    solution = ddc.solve(FIRM, {**TRUTH, "risk": risk})
    return ddc.simulate(solution, key, {"size": np.arange(count) % SIZES, "status": 0}, PERIODS)


def _until(data, last):
    """Each firm's rows up to the first for which `last` holds."""
    return data[last.groupby(data["id"]).cumsum() - last == 0]


def _thinned(data, seed=0):
    """With large firms followed for less long, and later rows missing at random."""
    random, first = np.random.default_rng(seed), data.groupby("id")["size"].transform("first")
    censored = (data["time"] > 3) & (first >= 2) & (data["id"] % 8 < 4)
    return data[~censored & ((random.random(len(data)) > 0.15) | (data["time"] == 0))]


def _fit(data, weighting="diagonal", risk=0.0, **columns):
    panel, start = ddc.Panel(data, **columns), {"profit": 0.0, "cost": 0.5, "risk": risk}
    return ddc.estimate_moments(FIRM, panel, start, _statistic, "risk", None, weighting)


def _compare(fit, data, counted, recorded, staying, risk=0.0):
    """With least squares on the counted rows, and its errors clustered by firm."""
    first, weights = data.groupby("id")["size"].transform("first"), data.get("w", 1.0) * counted
    shares = (weights / weights.groupby(data["time"]).transform("sum")).to_numpy()[:, None]
    values = np.c_[data["choice"] == INVEST, data["choice"] >= SELL, data["size"]]

    def parts(x):
        expected = _expected({"cost": x[0], "profit": x[1], "risk": risk}, recorded, staying)
        parts = np.zeros((data["id"].max() + 1, PERIODS, 3))
        parts[data["id"], data["time"]] = shares * (values - expected[data["time"], first])
        return parts.reshape(len(parts), -1)

    best = least_squares(lambda x: parts(x).sum(0), [0.8, 0.3], "3-point", xtol=1e-14, ftol=1e-14)
    errors = np.linalg.norm(parts(best.x) @ np.linalg.pinv(best.jac).T, axis=0)
    table = fit.to_frame().loc[["cost", "profit"]]
    close(table["estimate"], best.x, atol=1e-5)
    relatively_close(table["standard_error"], errors, 1e-3)
    assert (abs(best.x - [TRUTH["cost"], TRUTH["profit"]]) < 3.5 * errors).all()


IS_ACTIVE, GOES_ON = (STATUS == ACTIVE)[:, None], np.arange(4) < SELL


def test_rows_that_end_at_either_exit_are_matched_with_survivors():
    data = _thinned(_firms().query("status == 0"))
    data = data.assign(w=1.0 + data["id"] % 3)
    has_choice = np.random.default_rng(1).random(len(data)) > 0.1
    fit = _fit(data.assign(choice=data["choice"].where(has_choice)), "identity", weight="w")
    _compare(fit, data, data["id"] * 0 + has_choice, 1, GOES_ON)


@pytest.mark.parametrize(
    "rows", ["half kept", *(pytest.param(x, marks=pytest.mark.slow) for x in ("kept", "one more"))]
)
def test_rows_after_an_exit_count_as_far_as_everyone_has_them(rows):
    data = _firms()
    data, recorded, staying = {
        "kept": (data, 1, 1),
        "half kept": (data[(data["status"] == ACTIVE) | (data["id"] % 8 < 4)], IS_ACTIVE, 1),
        "one more": (_until(data, data["status"] == GONE), 1, IS_ACTIVE),
    }[rows]
    data = _thinned(data)
    counted = (data["status"] == ACTIVE) | (rows != "half kept")
    _compare(_fit(data, "identity"), data, counted, recorded, staying)


def test_rows_may_end_before_a_state_that_is_reached_by_chance():
    data = _thinned(_firms(risk=0.08).query("status == 0"))
    _compare(_fit(data, "identity", 0.08), data, data["status"] == ACTIVE, IS_ACTIVE, 1, 0.08)


def test_an_exit_that_no_row_records_is_left_out_of_the_models_side_too():
    data = _firms().query("choice != 2 and status == 0")
    with pytest.warns(ddc.AccuracyWarning, match="No row has the absorbing choice 'sell'"):
        fit = _fit(data, "identity")
    _compare(fit, data, data["status"] == ACTIVE, np.arange(4) != SELL, GOES_ON)


@pytest.mark.parametrize("last", ["choice", pytest.param("state", marks=pytest.mark.slow)])
def test_what_nobody_is_seen_after_need_not_be_absorbing(last):
    data = _firms(6000)
    ends, staying = data["choice"] != STAY, np.arange(4) == STAY
    if last == "state":
        ends = (data["choice"] >= SELL) | (data["size"] == 0)
        data, staying = data[data["id"] % SIZES > 0], GOES_ON & (SIZE > 0)[:, None]
    data = _until(data, ends[data.index])
    _compare(_fit(data, "identity"), data, data["status"] == ACTIVE, 1, staying)


def _half_leave_after_investing(data, seed):
    is_unlucky = np.random.default_rng(seed).random(len(data)) < 0.5
    return _until(data, (data["choice"] >= SELL) | (data["choice"] == INVEST) & is_unlucky)


@pytest.mark.slow
def test_errors_and_hansens_test_hold_their_level_with_a_rate_of_leaving():
    def fit(seed):
        data = _firms(1000, jax.random.key(seed)).query("status == 0")
        return _fit(_thinned(_half_leave_after_investing(data, 1000 + seed), seed), "optimal")

    fits, names = list(map(fit, range(count := 30))), ("profit", "cost")
    statistics, freedoms, _ = np.array([each.overidentification for each in fits]).T
    ratios = [[(x.theta[n] - TRUTH[n]) / x.standard_errors[n] for n in names] for x in fits]
    # Three standard errors of each of these figures.
    close(statistics.mean(), freedoms.mean(), atol=3 * (2 * freedoms.mean() / count) ** 0.5)
    close(np.mean(ratios, axis=0), 0, atol=3 / count**0.5)
    close(np.std(ratios, axis=0), 1, atol=3 / (2 * count) ** 0.5)


@pytest.mark.slow
def test_survivors_under_a_horizon_with_types_covariates_and_a_measurement():
    def wage(state, theta):
        return theta["skill"] + 0.4 * state["health"] + 0.3 * state["college"]

    model = ddc.Model(
        {"health": ddc.Continuous(-4, 4), "retired": ddc.Discrete(2)},
        ("work", "retire"),
        lambda s, t: jnp.array([wage(s, t) - t["ageing"] * s["period"], 0.0]),
        lambda s, d, t: {"health": ddc.Normal(0.7 * s["health"], 0.5), "retired": d},
        0.7,
        available=lambda s: jnp.array([s["retired"] == 0, True]),
        horizon=7,
        covariates=["college"],
        measurements={"wage": ddc.Measurement(lambda s, d, t: ddc.Normal(wage(s, t), 0.3), "work")},
    )
    truth = {"skill": np.array([0.3, 1.5]), "ageing": 0.2, "shares": np.array([0.5, 0.5])}
    types, method = ddc.Types("skill", "shares"), ddc.Sieve(ddc.Chebyshev(14), ddc.Quadrature(8))
    random = np.random.default_rng(0)
    people = {
        "health": random.normal(0, 0.7, 3000).round(1),
        "retired": 0,
        "period": random.integers(0, 4, 3000),
        "college": random.integers(0, 2, 3000),
    }
    solution = ddc.solve(model, truth, method, covariates={"college": [0, 1]}, types=types)
    data = ddc.simulate(solution, KEY, people, 4).query("retired == 0")
    data["wage"] = data["wage"].where(random.random(len(data)) > 0.2)

    def statistic(state, choice):
        return jnp.array([choice, state["health"], state["wage"], state["wage"] ** 2])

    start = {**truth, "skill": np.array([0.5, 1.0]), "ageing": 0.1}
    fit = ddc.estimate_moments(
        model,
        ddc.Panel(data),
        start,
        statistic,
        "shares",
        method,
        "optimal",
        types=types,
        check=False,
    )
    for name in ("skill", "ageing"):
        assert (abs(fit.theta[name] - truth[name]) < 3.5 * fit.standard_errors[name]).all()
        assert (fit.standard_errors[name] < 0.03).all()
    assert fit.overidentification.p_value > 0.01
