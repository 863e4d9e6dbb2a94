"""Rust's estimates on his own data."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxddc as ddc
from benchmarks import buses
from tests.helpers import BUS, ROOT, bus_panel, close, increment_likelihood, relatively_close

TABLES = pd.read_csv(ROOT / "tests/reference/rust1987_tables.csv", dtype={"groups": str})
GROUPS = {"1-3": (1, 2, 3), "4": (4,), "1-4": (1, 2, 3, 4)}


def _load(data_folder, groups, bins=90):
    data = ddc.datasets.rust_buses(data_folder / "rust1987", groups, bins)
    return bus_panel(data), {
        "rc": 2,
        "theta11": 10,
        "p": np.bincount(data["increment"]) / len(data),
    }


@pytest.mark.parametrize(
    ("groups", "estimates", "errors", "log_likelihood"),
    [
        ((4,), [10.07494, 2.29309], [1.58153, 0.63828], -163.584284),
        ((1, 2, 3, 4), [9.75572, 2.62761], [1.22654, 0.61732], -300.250171),
    ],
)
def test_choice_likelihood_with_increment_shares_fixed(
    data_folder, compilations, groups, estimates, errors, log_likelihood
):
    panel, start = _load(data_folder, groups)
    fit = ddc.estimate(BUS, panel, start, fixed=["p"])
    assert fit.converged and not fit.notes
    close([fit.theta["rc"], fit.theta["theta11"]], estimates, atol=1e-4)
    close([fit.standard_errors["rc"], fit.standard_errors["theta11"]], errors, atol=1e-4)
    close(fit.log_likelihood, log_likelihood, atol=1e-5)
    compilations.clear()
    close(
        ddc.estimate(BUS, panel, {**start, "rc": 7.5}, fixed=["p"]).theta["rc"],
        fit.theta["rc"],
        atol=1e-6,
    )
    assert not compilations


_MODELS = {
    bins: dataclasses.replace(ddc.examples.rust(bins), discount=lambda t: t["beta"])
    for bins in (90, 175)
}


@pytest.mark.parametrize(
    ("bins", "groups"), TABLES[["n", "groups"]].drop_duplicates().to_numpy().tolist()
)
def test_tables_ix_and_x(data_folder, bins, groups):
    panel, start = _load(data_folder, GROUPS[groups], bins)
    for beta, column in TABLES.query("n == @bins and groups == @groups").groupby("beta"):
        fit = ddc.estimate(
            _MODELS[bins],
            panel,
            {**start, "beta": beta},
            "beta",
            constraints={"p": "simplex"},
            transitions=increment_likelihood,
        )
        found = {"ll": fit.log_likelihood}
        for prefix, tree in {"": fit.theta, "se_": fit.standard_errors}.items():
            found |= {f"{prefix}RC": tree["rc"], f"{prefix}theta11": tree["theta11"]}
            found |= {f"{prefix}theta3{j}": p for j, p in enumerate(tree["p"])}
        assert fit.converged and len(panel) == column["N"].iloc[0]
        close([found[name] for name in column["quantity"]], column["recomputed"], atol=1e-3)


@pytest.mark.slow
def test_nested_pseudo_likelihood_converges_to_the_two_step_estimates(data_folder):
    panel, start = _load(data_folder, (4,))
    options = {
        "constraints": {"p": "simplex"},
        "transitions": increment_likelihood,
        "first_step": "p",
    }
    fit = ddc.estimate(BUS, panel, {**start, "p": [0.3, 0.3, 0.4]}, estimator="npl", **options)
    assert fit.converged and fit.estimator == "nested pseudo-likelihood, two-step"
    close(fit.theta["p"], start["p"], atol=1e-8)
    close([fit.theta["rc"], fit.theta["theta11"]], [10.07494, 2.29309], atol=1e-4)
    close(
        [fit.standard_errors["rc"], fit.standard_errors["theta11"]], [1.58153, 0.63828], atol=2e-3
    )


@pytest.mark.slow
def test_miles_without_bins_give_much_the_same_estimates(optimised, data_folder):
    fit = buses.continuous_fit(ddc.datasets.rust_buses(data_folder / "rust1987"))
    assert fit.converged
    relatively_close([fit.theta["rc"], fit.theta["theta11"]], [10.07494, 2.29309], 0.05)
