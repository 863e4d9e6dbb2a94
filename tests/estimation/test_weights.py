"""Tests and information criteria under sampling weights."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import eigvals
from scipy.special import expit
from scipy.stats import chi2

import jaxddc as ddc
from tests.helpers import SMALL_BUS, SMALL_THETA, close, logit_by_numpy, logit_fit, small_fleet

POWERS = np.vander(np.arange(10.0) - 4.5, 3, increasing=True)
YES = np.array([88, 104, 95, 110, 101, 99, 112, 97, 115, 104])
SLOPES = ["x", "b[1]", "b[2]"]


def _pair(weights, fixed=SLOPES, **options):
    return [logit_fit(POWERS, YES, held, weights, **options) for held in ("x", fixed)]


@pytest.mark.slow
def test_the_scale_of_sampling_weights_changes_no_test_and_that_of_frequencies_does():
    ratio = 2 * (logit_by_numpy(POWERS, YES)[1] - logit_by_numpy(POWERS[:, :1], YES)[1])
    plain, plain_null = _pair(1.0)
    for weight in (1000.0, 0.01):
        full, null = _pair(weight, covariance="sandwich")
        close(full.likelihood_ratio_test(null), [ratio, 2, chi2.sf(ratio, 2)], atol=1e-6)
        close([full.aic, null.bic], [plain.aic, plain_null.bic], atol=1e-6)
        assert "Weights: equal sampling weights" in full.summary()
    full, null = _pair(3.0)
    close(full.likelihood_ratio_test(null).statistic, 3 * ratio, atol=1e-6)


@pytest.mark.slow
def test_unequal_sampling_weights_get_rao_and_scotts_correction():
    weights = np.random.default_rng(0).lognormal(5, 1, 2000)
    x = np.repeat(np.arange(10), 200)
    y = np.arange(2000) % 200 < YES[x]
    totals = np.bincount(x, weights * y), np.bincount(x, weights)
    b, value, naive = logit_by_numpy(POWERS, *totals)
    scores = POWERS[x] * (weights * (y - expit(POWERS @ b)[x]))[:, None]
    robust = naive @ scores.T @ scores @ naive
    effects = eigvals(robust[1:, 1:], naive[1:, 1:]).real
    statistic = 2 * (value - logit_by_numpy(POWERS[:, :1], *totals)[1]) / effects.mean()
    spread = 1 + effects.var() / effects.mean() ** 2

    full, null = _pair(weights, covariance="sandwich")
    wanted = [statistic, 2, chi2.sf(statistic / spread, 2 / spread)]
    close(full.likelihood_ratio_test(null), wanted, atol=1e-6)
    close(statistic, full.wald_test({"b[1]": 0, "b[2]": 0}).statistic, atol=0.1)

    with pytest.raises(ddc.ModelError, match="more names in `fixed`"):
        full.likelihood_ratio_test(
            dataclasses.replace(null, theta={**null.theta, "c": 0}, _labels=("c",))
        )
    as_frequencies, its_null = _pair(weights)
    with pytest.raises(ddc.ModelError, match="Estimate it again"):
        as_frequencies.likelihood_ratio_test(null)
    with pytest.warns(ddc.AccuracyWarning, match="reads them as frequencies"):
        as_frequencies.likelihood_ratio_test(its_null)
    with pytest.raises(ddc.ModelError, match="same panel"):
        full.likelihood_ratio_test(logit_fit(POWERS, YES, SLOPES))


def test_a_parameter_that_is_not_identified_is_no_degree_of_freedom():
    twice = POWERS[:, [0, 1, 1]]
    with pytest.warns(ddc.AccuracyWarning, match="Not identified"):
        full = logit_fit(twice, YES)
    ratio = 2 * (logit_by_numpy(POWERS[:, :2], YES)[1] - logit_by_numpy(POWERS[:, :1], YES)[1])
    close(full.likelihood_ratio_test(logit_fit(twice, YES, SLOPES))[:2], [ratio, 1], atol=1e-6)


def test_a_ratio_between_fits_to_other_data_is_refused():
    full, null = _pair(1.0)
    with_moves = dataclasses.replace(null, used=null.used._replace(moves=1990))
    for other in (logit_fit(POWERS, YES - 4, SLOPES), with_moves):
        with pytest.raises(ddc.ModelError, match="same panel"):
            full.likelihood_ratio_test(other)


@pytest.mark.slow
def test_a_ratio_is_corrected_where_clusters_repeat_their_rows():
    data = small_fleet()
    panel = ddc.Panel(pd.concat([data.assign(copy=n) for n in range(4)]), id=["id", "copy"])
    options = {"covariance": "clustered", "cluster": "id"}
    full, null = (
        ddc.estimate(SMALL_BUS, panel, SMALL_THETA, f, **options) for f in ("p", ["p", "rc"])
    )
    once = [
        ddc.estimate(SMALL_BUS, ddc.Panel(data), SMALL_THETA, f, **options)
        for f in ("p", ["p", "rc"])
    ]
    ratio = 2 * (once[0].log_likelihood - once[1].log_likelihood)
    naive = ddc.estimate(SMALL_BUS, ddc.Panel(data), SMALL_THETA, "p", covariance="hessian")
    effect = (once[0].standard_errors["rc"] / naive.standard_errors["rc"]) ** 2
    close(full.likelihood_ratio_test(null).statistic, ratio / effect, atol=1e-6)


def test_a_wald_test_takes_an_array_by_its_name():
    b, _, covariance = logit_by_numpy(POWERS, YES)
    full = logit_fit(POWERS, YES, covariance="hessian")
    close(full.wald_test({"b": 0}).statistic, b @ np.linalg.solve(covariance, b), atol=1e-5)
    close(full.wald_test({"b": b}).statistic, 0, atol=1e-9)
    with pytest.raises(ddc.ModelError, match="did you mean 'b'"):
        full.wald_test(lambda theta: theta["bb"])
