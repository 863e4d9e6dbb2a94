"""Hidden states, against sums over whole paths and against figures from an independent filter."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import jaxddc as ddc

THETA = {"cost": 0.6, "rc": 1.5, "bad": 1.2, "stay": 0.8, "first": 0.3, "wear": 0.6}
FIRST = {"q": lambda row, t: ddc.Categorical([1 - t["first"], t["first"]])}
slow = pytest.mark.slow


def laws(q, choice, period, theta, kind, xp):
    """The chances that x rises and that q is 1 next."""
    bad = xp.where(q == 1, theta["stay"], 0.2 + 0.05 * period if kind == "seasonal" else 0.2)
    if kind in ("renewed", "telling"):
        bad = xp.where(choice == 1, 0.1, bad)
    return theta["wear"] + (0.3 * q if kind == "telling" else 0), bad


def machines(kind="exogenous", horizon=None, **options):
    def transition(s, c, t):
        wear, bad = laws(s["q"], c, s.get("period", 0), t, kind, jnp)
        x = s["x"] * (1 - c)
        return {
            "x": ddc.Categorical([1 - wear, wear], jnp.minimum(x + jnp.arange(2), 2)),
            "q": ddc.Categorical([1 - bad, bad]),
        }

    return ddc.Model(
        {"x": ddc.Discrete(3), "q": ddc.Discrete(2)},
        ("keep", "replace"),
        lambda s, t: jnp.array([-t["cost"] * s["x"] - t["bad"] * s["q"], -t["rc"] - s.get("z", 0)]),
        transition,
        0.9,
        horizon=horizon,
        **options,
    )


def tables(theta, kind, horizon=None, z=0.0):
    """By period: P(choice | x, q), P(x' | x, q, choice) and P(q' | x, q, choice)."""
    x, q, choice = np.indices((3, 2, 2))
    payoffs = np.where(choice, -theta["rc"] - z, -theta["cost"] * x - theta["bad"] * q)
    values, found = np.zeros((3, 2)), []
    for period in reversed(range(horizon or 400)):
        wear, bad = laws(q, choice, period, theta, kind, np)
        start, wear = x * (1 - choice), np.broadcast_to(wear, x.shape)[..., None]
        of_x = np.eye(3)[start] * (1 - wear) + np.eye(3)[np.minimum(start + 1, 2)] * wear
        of_q = np.stack([1 - bad, bad], axis=-1)
        totals = payoffs + 0.9 * np.einsum("xqdy,xqdr,yr->xqd", of_x, of_q, values)
        values = np.logaddexp(totals[..., 0], totals[..., 1])
        found.insert(0, (np.exp(totals - values[..., None]), of_x, of_q))
    return found if horizon else found[:1] * 10


def paths(record, theta, kind, horizon=None, z=0.0, last_choice=True):
    """The chance of a record and each path of q at its rows."""
    found, rows = tables(theta, kind, horizon, z), list(record.itertuples())
    joint = np.zeros((2,) * len(rows))
    for path in itertools.product(range(2), repeat=len(rows)):
        chance = (1 - theta["first"], theta["first"])[path[0]]
        for number, (row, q) in enumerate(zip(rows, path, strict=True)):
            policy, of_x, of_q = found[row.time]
            is_last = number == len(rows) - 1
            chance *= policy[row.x, q, row.choice] if last_choice or not is_last else 1
            if not is_last:
                ahead, own = rows[number + 1], (row.x, q, row.choice)
                mass = np.outer(of_x[own], of_q[own])
                for period in range(row.time + 1, ahead.time):
                    mass = np.einsum("xq,xqd,xqdy,xqdr->yr", mass, *found[period])
                chance *= mass[ahead.x, path[number + 1]]
        joint[path] = chance
    return joint


def of_choices(record, *setting):
    return sum(
        np.log(paths(record[:n], *setting).sum() / paths(record[:n], *setting, False).sum())
        for n in range(1, len(record) + 1)
    )


def simulated(model, count, periods, theta=THETA, **options):
    first = np.random.default_rng(0).random(count) < theta["first"]
    start = {"x": np.arange(count) % 3, "q": first, **options.get("covariates", {})}
    return ddc.simulate(ddc.solve(model, theta, **options), jax.random.key(0), start, periods)


def with_gaps(data):
    return data.sample(frac=0.7, random_state=0)


def records(data):
    return [own for _, own in data.sort_values("time").groupby("id")]


@pytest.mark.parametrize(
    ("kind", "horizon"),
    [
        ("exogenous", None),
        *(
            pytest.param(*each, marks=slow)
            for each in [("seasonal", 6), ("renewed", None), ("telling", None)]
        ),
    ],
)
def test_the_filter_sums_over_all_paths_across_gaps_too(kind, horizon):
    model = machines(kind, horizon)
    data = with_gaps(simulated(model, 6, 6)).drop(columns="q")

    def exact(theta):
        return sum(of_choices(own, theta, kind, horizon, 0.0) for own in records(data))

    function = ddc.log_likelihood(model, ddc.Panel(data, step=1), hidden=FIRST)
    value, slopes = jax.value_and_grad(function)(THETA)
    assert value == pytest.approx(exact(THETA), abs=1e-9)
    up, down = (exact({**THETA, "stay": 0.8 + step}) for step in (1e-5, -1e-5))
    assert slopes["stay"] == pytest.approx((up - down) / 2e-5, abs=1e-6)


@slow
def test_filtered_and_smoothed_laws_are_under_the_user_s_own_row_labels():
    model = machines("telling")
    data = with_gaps(simulated(model, 4, 6)).drop(columns="q")
    found = ddc.hidden_states(model, ddc.Panel(data, step=1), THETA, FIRST)
    assert found.smoothed.index.equals(data.index) and list(found.smoothed.columns) == [0, 1]
    for own in records(data):
        whole = paths(own, THETA, "telling")
        for number, label in enumerate(own.index):
            so_far = paths(own[: number + 1], THETA, "telling")
            assert found.filtered.loc[label, 1] == pytest.approx(
                so_far[..., 1].sum() / so_far.sum()
            )
            assert found.smoothed.loc[label, 1] == pytest.approx(
                whole.take(1, number).sum() / whole.sum()
            )
    np.testing.assert_allclose(found.summary()["q", "smoothed", "mean"], found.smoothed[1])


@slow
def test_hidden_states_with_covariates_types_and_moves():
    model, z = machines("telling", covariates=["z"]), np.array([0.0, 0.5, 0.5, -0.7])
    data = simulated(model, 4, 4, covariates={"z": z}).drop(columns="q")
    theta = {**THETA, "rc": np.array([1.0, 2.5]), "shares": np.array([0.4, 0.6])}
    options = {"types": ddc.Types("rc"), "transitions": True}

    def mixed(own):
        parts = [
            paths(own, {**THETA, "rc": rc}, "telling", None, own.z.iloc[0]) for rc in theta["rc"]
        ]
        return 0.4 * parts[0] + 0.6 * parts[1]

    found = ddc.log_likelihood(model, ddc.Panel(data), hidden=FIRST, **options)(theta)
    assert found == pytest.approx(sum(np.log(mixed(own).sum()) for own in records(data)), abs=1e-9)
    both, own = ddc.hidden_states(model, ddc.Panel(data), theta, FIRST, **options), records(data)[3]
    assert both.smoothed[1][own.index[1]] == pytest.approx(
        mixed(own)[:, 1].sum() / mixed(own).sum()
    )
    assert both.filtered[1][own.index[1]] == pytest.approx(
        mixed(own[:2])[:, 1].sum() / mixed(own[:2]).sum()
    )
    by_default = ddc.log_likelihood(model, ddc.Panel(data), hidden=FIRST, types=options["types"])
    assert by_default(theta) == pytest.approx(float(found), abs=1e-9)


@slow
@pytest.mark.parametrize("covariance", ["bhhh", "sandwich", "clustered", "bootstrap"])
def test_estimates_with_every_covariance(covariance):
    model, fixed = machines(), ["first", "wear", "stay"]
    data = simulated(model, 400, 20).query("time < 7 or id >= 100").drop(columns="q")
    options = {"hidden": FIRST, "covariance": covariance}
    fit = ddc.estimate(model, ddc.Panel(data), THETA, fixed, replications=30, **options)
    for name in ("cost", "rc", "bad"):
        assert abs(fit.theta[name] - THETA[name]) < 3 * fit.standard_errors[name] < 0.9
    if covariance == "clustered":
        whole = simulated(model, 400, 20)
        arrays = {name: whole[name].to_numpy().reshape(400, 20) for name in whole}
        seen = (arrays["time"] < 7) | (arrays["id"] >= 100)
        same = ddc.estimate_arrays(model, arrays, THETA, fixed, weights=seen, **options)
        assert same.theta["bad"] == pytest.approx(fit.theta["bad"], abs=1e-5)
        assert same.standard_errors["bad"] == pytest.approx(fit.standard_errors["bad"], rel=1e-2)
        steps = ddc.estimate(
            model, ddc.Panel(data), THETA, ["first", "stay"], first_step="wear", **options
        )
        assert abs(steps.theta["wear"] - 0.6) < 3 * steps.standard_errors["wear"] < 0.05


@slow
def test_types_count_what_follows_a_gap():
    model, theta = machines("renewed"), {**THETA, "rc": np.array([1.0, 2.5]), "shares": [0.4, 0.6]}
    data = simulated(model, 5, 4).query("time in (0, 3)").drop(columns="q")
    wanted = sum(
        np.log(
            np.dot([paths(own, {**THETA, "rc": x}, "renewed").sum() for x in (1, 2.5)], [2, 3]) / 5
        )
        for own in records(data)
    )
    function = ddc.log_likelihood(
        model, ddc.Panel(data, step=1), hidden=FIRST, types=ddc.Types("rc")
    )
    assert function(theta) == pytest.approx(wanted, abs=1e-9)


def buses(domain, after_keeping, new):
    def transition(s, c, t):
        bins = jnp.minimum(s["mileage"] * (1 - c) + jnp.arange(3), 89)
        law = ddc.Categorical(jnp.array([2845, 5215, 96]) / 8156, bins)
        return {"mileage": law, "e": after_keeping(s["e"], c)}

    def utility(s, t):
        e = -0.2 * s["e"] if isinstance(domain, ddc.Discrete) else s["e"]
        return jnp.array([-0.001 * t["cost"] * s["mileage"] + e, -t["rc"]])

    states = {"mileage": ddc.Discrete(90), "e": domain}
    return ddc.Model(states, ("keep", "replace"), utility, transition, 0.9999), {"e": new}


def two_values(e, choice):
    return ddc.Categorical(
        jnp.array([[0.98, 0.02], [0.05, 0.95], [0.9, 0.1]])[jnp.where(choice, 2, e)]
    )


@slow
@pytest.mark.parametrize(
    ("domain", "law", "theta", "wanted", "tolerance"),
    [
        (ddc.Discrete(1), lambda e, c: 0, (9.75572, 2.62761), -300.250171, 1e-6),
        (ddc.Discrete(2), two_values, (11, 2.5), -300.816887, 1e-6),
        (
            ddc.Continuous(-3, 3),
            lambda e, c: ddc.Normal(0.8 * e * (1 - c), 0.25),
            (12, 3),
            -299.738842,
            1e-4,
        ),
    ],
)
def test_rust_s_buses_with_a_hidden_state(data_folder, domain, law, theta, wanted, tolerance):
    model, hidden = buses(domain, law, lambda row, theta: law(0, 1))
    panel = ddc.Panel(
        ddc.datasets.rust_buses(data_folder / "rust1987", (1, 2, 3, 4)), "bus", "month", "replace"
    )
    found = ddc.log_likelihood(model, panel, hidden=hidden)(
        dict(zip(("rc", "cost"), theta, strict=True))
    )
    assert found == pytest.approx(wanted, abs=tolerance)


AR = {"rho": 0.8, "sd": 0.6, "noise": 0.4, "level": 0.3}


def drifting(law, domain, signal=lambda e: e, slope=0.0):
    return ddc.Model(
        {"e": domain},
        ("a", "b"),
        lambda s, t: jnp.array([0.0, t["level"] + slope * s["e"]]),
        lambda s, c, t: {"e": law(s["e"], t)},
        0.9,
        measurements={"y": ddc.Measurement(lambda s, c, t: ddc.Normal(signal(s["e"]), t["noise"]))}
        if signal
        else {},
    )


def autoregression(e, theta):
    return ddc.Normal(theta["rho"] * e, theta["sd"])


KINDS = {
    "normal": (autoregression, ddc.Continuous(-7, 7), lambda e: e, 1e-7),
    "in logs": (
        lambda e, t: ddc.LogNormal(t["rho"] * jnp.log(e), t["sd"]),
        ddc.Continuous(1e-3, 1e3, "log"),
        jnp.log,
        1e-7,
    ),
    "any law": (
        lambda e, t: ddc.Transformed(autoregression(e, t), lambda x: x),
        ddc.Continuous(-7, 7),
        lambda e: e,
        5e-2,
    ),
}


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_long_linear_record_agrees_with_the_kalman_filter(kind):
    law, domain, signal, tolerance = KINDS[kind]
    random, time = np.random.default_rng(0), np.arange(1500)
    kept = time[(random.random(1500) < 0.8) | (time == 0)]
    variances = 0.36 * (1 - 0.64 ** (kept + 1)) / (1 - 0.64)
    hidden = 0.8 ** abs(kept[:, None] - kept) * np.minimum(variances[:, None], variances)
    total = hidden + 0.16 * np.eye(len(kept))
    y = np.linalg.cholesky(total) @ random.normal(size=len(kept))
    panel = ddc.Panel(pd.DataFrame({"id": 0, "time": kept, "choice": 1, "y": y}))
    model, first = (
        drifting(law, domain, signal),
        {"e": lambda row, t: law(float(kind == "in logs"), t)},
    )
    wanted = -0.5 * (y @ np.linalg.solve(total, y) + np.linalg.slogdet(2 * np.pi * total)[1])
    found = ddc.log_likelihood(model, panel, hidden=first)(AR) - len(y) * np.log(expit(0.3))
    assert found == pytest.approx(wanted, abs=tolerance)
    if kind == "normal":
        smoothed = ddc.hidden_states(model, panel, AR, first).summary()["e", "smoothed", "mean"]
        np.testing.assert_allclose(smoothed, hidden @ np.linalg.solve(total, y), atol=1e-7)


@slow
def test_a_stated_grid_that_is_coarser_than_the_signal_is_reported():
    model, first = drifting(autoregression, ddc.Continuous(-7, 7)), {"e": ddc.Normal()}
    y = np.random.default_rng(0).normal(size=20)
    panel = ddc.Panel(pd.DataFrame({"id": 0, "time": range(20), "choice": 1, "y": y}))
    with pytest.warns(ddc.AccuracyWarning, match="grid of 129 points is too coarse"):
        ddc.log_likelihood(model, panel, hidden=first, grid=129)({**AR, "noise": 0.02})


@slow
def test_a_state_that_never_moves_is_a_random_effect():
    model = drifting(lambda e, t: e, ddc.Continuous(-5, 5))
    y = np.random.default_rng(0).normal(0.5, 0.4, 6)
    panel = ddc.Panel(pd.DataFrame({"id": 0, "time": range(6), "choice": 1, "y": y}))
    wanted = stats.multivariate_normal.logpdf(y, cov=1 + 0.16 * np.eye(6)) + 6 * np.log(expit(0.3))
    found = ddc.log_likelihood(model, panel, hidden={"e": ddc.Normal()})(AR)
    assert found == pytest.approx(wanted, abs=1e-6)


@slow
@pytest.mark.usefixtures("optimised")
def test_a_persistence_is_recovered_and_a_coarse_grid_is_reported():
    model = drifting(autoregression, ddc.Continuous(-7, 7), None, slope=2.0)
    start = {"e": np.random.default_rng(0).normal(size=300)}
    data = ddc.simulate(ddc.solve(model, AR), jax.random.key(0), start, 20)
    panel = ddc.Panel(data.drop(columns="e"))
    options = {"hidden": {"e": ddc.Normal()}, "constraints": {"rho": (-1, 1), "sd": "positive"}}
    fit = ddc.estimate(model, panel, {**AR, "rho": 0.3}, ["noise"], **options)
    assert abs(fit.theta["rho"] - 0.8) < 3 * fit.standard_errors["rho"] < 0.06
    with pytest.warns(ddc.AccuracyWarning, match="too coarse.*grid=15"):
        ddc.estimate(model, panel, fit.theta, ["noise"], grid=8, **options)


ROWS = pd.DataFrame({"id": 0, "time": [0, 1, 2, 4], "x": 0, "choice": 0})


def jointly(s, c, t):
    return {("x", "q"): ddc.Categorical([1.0], [[0, 0]])}


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        (machines(), ROWS, {"hidden": {"qq": FIRST["q"]}}, "did you mean 'q'"),
        (machines(), ROWS, {"hidden": ["q"]}, "maps each hidden state"),
        (machines(), ROWS, {"hidden": FIRST, "grid": 9}, "continuous hidden states"),
        (machines(), ROWS.assign(time=[0, 1, 2, 3.5]), {"hidden": FIRST}, "row 2.*whole periods"),
        (
            ddc.Model(machines().states, ("a", "b"), machines().utility, jointly, 0.9),
            ROWS,
            {"hidden": FIRST},
            "one joint law",
        ),
        pytest.param(
            machines(), ROWS, {"hidden": {"q": lambda r, t: 2}}, "invalid law", marks=slow
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The time in")
def test_refusals(model, data, options, message):
    with pytest.raises((ddc.ModelError, ddc.DataError), match=message):
        ddc.log_likelihood(model, ddc.Panel(data, step=1), **options)(THETA)
