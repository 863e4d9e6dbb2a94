"""The steps of `estimate`, through which the data flow one way."""

import dataclasses

import pytest

import jaxddc as ddc
from jaxddc._estimation.reading import read_panel
from tests.helpers import SMALL_BUS, SMALL_THETA, small_fleet


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"fixed": ["p"], "covariance": "sandwich", "estimator": "npl"},
        {"fixed": ["p"], "covariance": "bootstrap", "replications": 3, "cluster": "depot"},
        {"first_step": ["p"], "constraints": {"p": "simplex"}, "covariance": "clustered"},
    ],
)
def test_no_later_step_goes_back_to_the_rows(monkeypatch, options):
    def without_rows(*arguments):
        data = read_panel(*arguments)
        return data._replace(sample=dataclasses.replace(data.sample, rows=None))

    panel = ddc.Panel(small_fleet().assign(depot=lambda frame: frame["id"] % 7))
    usual = ddc.estimate(SMALL_BUS, panel, SMALL_THETA, **options)
    monkeypatch.setattr("jaxddc._estimation.estimate.read_panel", without_rows)
    assert ddc.estimate(SMALL_BUS, panel, SMALL_THETA, **options).summary() == usual.summary()
