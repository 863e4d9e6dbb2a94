"""Covariances, tests and tables, against NumPy."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import jaxddc as ddc
from tests import helpers
from tests.helpers import SMALL_BUS, SMALL_THETA, close, differences, relatively_close, small_fleet


def _fit(data=None, weight=None, **options):
    panel = ddc.Panel(
        small_fleet().assign(depot=lambda d: d["id"] % 7) if data is None else data, weight=weight
    )
    return ddc.estimate(SMALL_BUS, panel, SMALL_THETA, ["p"], **options)


def _terms(x):
    return helpers.small_fleet_terms(*x, SMALL_THETA["p"], small_fleet())


def test_analytic_covariances():
    x = [_fit().theta[name] for name in ("rc", "theta11")]
    scores = differences(_terms, x)
    bread = np.linalg.inv(-differences(lambda y: differences(_terms, y).sum(axis=0), x, 1e-4))

    def clustered(labels):
        sums = np.stack([np.bincount(labels, column) for column in scores.T], axis=1)
        return bread @ sums.T @ sums @ bread * len(sums) / (len(sums) - 1)

    ids = small_fleet()["id"]
    relatively_close(_fit().covariance, np.linalg.inv(scores.T @ scores), 1e-6)
    relatively_close(_fit(covariance="hessian").covariance, bread, 1e-4)
    relatively_close(
        _fit(covariance="sandwich").covariance, bread @ scores.T @ scores @ bread, 1e-4
    )
    relatively_close(_fit(covariance="clustered").covariance, clustered(ids), 1e-4)
    relatively_close(
        _fit(covariance="clustered", cluster="depot").covariance, clustered(ids % 7), 1e-4
    )
    relatively_close(
        _fit(covariance="bootstrap", replications=400).covariance, clustered(ids), 0.25
    )


def test_weights_are_frequencies_for_bhhh_and_sampling_weights_for_the_sandwich():
    data = small_fleet().assign(w=4.0)
    relatively_close(_fit(data, "w").covariance, _fit().covariance / 4, 1e-7)
    relatively_close(
        _fit(data, "w", covariance="sandwich").covariance,
        _fit(covariance="sandwich").covariance,
        1e-7,
    )


def test_two_step_errors_allow_for_the_first_step():
    # Few rows show a move, so the first step's error matters.
    data = small_fleet().assign(time=lambda d: d["time"] * 2 - (d["time"] == 5), w=1)
    data = data.assign(time=data["time"] + ((data["time"] == 9) & (data["id"] >= 25)))
    options = {"constraints": {"p": "simplex"}, "first_step": "p"}
    fit = ddc.estimate(SMALL_BUS, ddc.Panel(data, step=1), SMALL_THETA, **options)
    after = data.groupby("id").shift(-1)
    seen = (after["time"] == data["time"] + 1).to_numpy()

    def both(x):
        p = [x[0], x[1], 1 - x[0] - x[1]]
        moves = helpers.bus_tables(0, 0, p, 12)[1][
            data["choice"], data["mileage"], after["mileage"].fillna(0).astype(int)
        ]
        return np.stack(
            [np.log(np.where(seen, moves, 1)), helpers.small_fleet_terms(x[2], x[3], p, data)]
        )

    of_moves, of_choices = differences(
        both, [*fit.theta["p"][:2], fit.theta["rc"], fit.theta["theta11"]]
    )
    scores = np.hstack([of_moves[:, :2], of_choices[:, 2:]])
    close(scores.sum(axis=0), 0, atol=1e-4)
    bread = np.linalg.inv(
        np.vstack([of_moves[:, :2].T @ of_moves, of_choices[:, 2:].T @ of_choices])
    )
    labels = ["p[0]", "p[1]", "rc", "theta11"]
    relatively_close(fit.covariance.loc[labels, labels], bread @ scores.T @ scores @ bread.T, 1e-4)
    assert fit.standard_errors["theta11"] > 1.05 * _fit().standard_errors["theta11"]


def test_wald_likelihood_ratio_and_delta_method():
    fit = _fit()
    z = (fit.theta["rc"] - 3) / fit.standard_errors["rc"]
    close(fit.wald_test({"rc": 3}), [z**2, 1, 2 * stats.norm.sf(abs(z))], atol=1e-10)
    close(
        fit.wald_test(lambda t: [t["rc"] - 3, t["theta11"] - 200]),
        fit.wald_test({"rc": 3, "theta11": 200}),
        atol=1e-9,
    )
    restricted = ddc.estimate(SMALL_BUS, ddc.Panel(small_fleet()), SMALL_THETA, ["p", "rc"])
    ratio = fit.likelihood_ratio_test(restricted)
    assert ratio.degrees_of_freedom == 1
    close(ratio.statistic, z**2, atol=0.1 * z**2 + 0.01)
    relatively_close(
        fit.delta_method(lambda t: t["rc"] ** 2).standard_error,
        2 * fit.theta["rc"] * fit.standard_errors["rc"],
        1e-10,
    )
    with pytest.raises(ddc.ModelError, match="more free parameters"):
        restricted.likelihood_ratio_test(fit)
    with pytest.raises(ddc.ModelError, match="cannot be tested"):
        fit.wald_test(lambda t: t["p"][0] - 0.5)


def test_a_counterfactual_comes_with_a_band():
    fit = _fit()

    def by_numpy(x):
        u, moves = helpers.bus_tables(1.5 * x[0], x[1], SMALL_THETA["p"], 12)
        policy = helpers.policy_iteration(u, moves, 0.9)[1]
        return (
            np.linalg.matrix_power(np.einsum("sd,dst->st", policy, moves), 4096)[0] @ policy[:, 1]
        )

    @jax.jit
    def demand(theta):
        return ddc.stationary_distribution(
            ddc.solve(SMALL_BUS, {**theta, "rc": 1.5 * theta["rc"]})
        ).choice_shares[1]

    band, x = fit.delta_method(demand), [fit.theta["rc"], fit.theta["theta11"]]
    slope = differences(by_numpy, x)
    relatively_close(
        [band.estimate, band.standard_error],
        [by_numpy(x), np.sqrt(slope @ fit.covariance.to_numpy() @ slope)],
        1e-5,
    )


def test_tables_keep_names_as_text():
    name = "<b>50%_$x$ & \\input{y}\n"
    model = dataclasses.replace(
        SMALL_BUS, utility=lambda s, t: SMALL_BUS.utility(s, {**t, "rc": t[name]})
    )
    fit = ddc.estimate(
        model,
        ddc.Panel(small_fleet()),
        {"theta11": 200, name: 3, "p": SMALL_THETA["p"]},
        ["p", "theta11"],
    )
    assert "&lt;b&gt;50%" in fit._repr_html_() and "<b>" not in fit.summary("html")
    assert r"\textless{}b\textgreater{}50\%\_\$x\$ \& \textbackslash{}input\{y\}" in fit.summary(
        "latex"
    )
    assert fit.summary().splitlines()[2].split() == ["theta11", "200", "fixed"]
    assert fit.to_frame().loc[name, "estimate"] == fit.theta[name]
