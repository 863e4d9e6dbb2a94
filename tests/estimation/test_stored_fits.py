"""Fits that are opened without the script, the Python or the libraries that stored them."""

import dataclasses
import datetime
import enum
import pickle
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import jaxddc as ddc
from tests.helpers import ROOT, close

# These hold a logit in which 10 of 40 say yes where x is 0, and 30 of 40 where it is 2. Its
# parameters are "slope", "held" (which is fixed at 1) and "cost", in a script's own containers.
STORED = str(ROOT / "tests/reference/fit_format_4_{}.pickle")
SCRIPT = """
import typing

def shape(x):
    return {factor} * x

class Parameters(typing.NamedTuple):
    cost: float
    held: float
    slope: float
"""


def _check(fit):
    table = fit.to_frame().loc[["slope", "cost"]]
    close(table["estimate"], np.log([3, 3]), atol=1e-7)
    close(table["standard_error"], np.sqrt([1 / 15, 2 / 15]), atol=1e-7)
    close(fit.wald_test({"slope": 0}).statistic, 15 * np.log(3) ** 2, atol=1e-5)


def _fit_with(container):
    fit = ddc.Fit.load(STORED.format("series"))
    trees = {name: container(**getattr(fit, name)) for name in ("theta", "standard_errors")}
    return dataclasses.replace(fit, **trees, simulation_errors=trees["standard_errors"])


def _run_as_main(monkeypatch, source):
    main = type(sys)("__main__")
    exec(source, vars(main))
    monkeypatch.setitem(sys.modules, "__main__", main)
    return main


def _stored_by_a_script(monkeypatch):
    main = _run_as_main(monkeypatch, SCRIPT.format(factor=3))
    fit = _fit_with(lambda **numbers: numbers | {"with": main.shape})
    return pickle.dumps(fit), main


def test_a_named_function_comes_back_in_any_script(monkeypatch):
    stored, main = _stored_by_a_script(monkeypatch)
    assert pickle.loads(stored).theta["with"] is main.shape
    for source in "", SCRIPT.format(factor=4):
        _run_as_main(monkeypatch, source)
        _check(fit := pickle.loads(stored))
        assert fit.theta["with"](2) == 6


def test_another_python_takes_the_scripts_function_or_keeps_the_numbers(monkeypatch):
    stored, main = _stored_by_a_script(monkeypatch)
    monkeypatch.setattr("jaxddc._estimation.inference.storage._PYTHON", (3, 0))
    assert pickle.loads(stored).theta["with"] is main.shape
    _run_as_main(monkeypatch, "")
    with pytest.warns(ddc.AccuracyWarning, match="a dict of its numbers"):
        _check(fit := pickle.loads(stored))
    assert list(fit.theta) == ["slope", "held", "cost"]


def test_a_scripts_class_comes_back_in_another(monkeypatch):
    stored = pickle.dumps(_fit_with(_run_as_main(monkeypatch, SCRIPT.format(factor=3)).Parameters))
    _run_as_main(monkeypatch, "")
    _check(fit := pickle.loads(stored))
    assert fit.theta._fields == ("cost", "held", "slope") and fit.theta.held == 1


@pytest.mark.parametrize(
    "ids",
    [
        pd.date_range("2020-01-01", periods=2, tz="Europe/Paris"),
        pd.period_range("2020-01", periods=2, freq="Q-NOV"),
        pd.to_timedelta([1, 2], "D"),
        pd.interval_range(0, 2),
        pd.Index([("a", pd.Timestamp(5)), ("b", datetime.date.min)], tupleize_cols=False),
    ],
)
def test_a_pickle_names_nothing_of_pandas_or_pyarrow(ids):
    fit = dataclasses.replace(
        ddc.Fit.load(STORED.format("series")), _posterior=("id", ids.tolist(), np.eye(2))
    )
    stored = pickle.dumps(fit)
    assert not any(name in stored for name in (b"pandas", b"pyarrow", b"jax."))
    copy = pickle.loads(stored)
    assert copy.type_probabilities.index.tolist() == ids.tolist() and copy.theta.equals(fit.theta)


def test_ids_of_a_scripts_own_class_are_stored_as_their_values():
    ids = list(enum.Enum("Region", {"NORTH": "n", "SOUTH": "s"}))
    fit = dataclasses.replace(_fit_with(dict), _posterior=("id", ids, np.eye(2)))
    assert pickle.loads(pickle.dumps(fit)).type_probabilities.index.tolist() == ["n", "s"]


@pytest.mark.parametrize("kind", ["function", "tuple", "dataclass", "module"])
def test_an_earlier_format_opens_without_its_script(kind):
    with pytest.warns(ddc.AccuracyWarning, match="a dict of its numbers"):
        _check(fit := ddc.Fit.load(STORED.format(kind)))
    assert list(fit.theta) == ["slope", "1" if kind == "tuple" else "held", "cost"]
    close(fit.delta_method(lambda theta: 2 * theta["cost"]).standard_error ** 2, 8 / 15, atol=1e-6)


def test_an_earlier_format_opens_without_pyarrow(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.lib", None)
    _check(fit := ddc.Fit.load(STORED.format("series")))
    assert fit.theta.index.tolist() == ["slope", "held", "cost"] and fit.theta["held"] == 1
    assert fit.type_probabilities.index[1] == pd.Timestamp("2020-01-02", tz="Europe/Paris")


def test_a_stored_fit_keeps_its_digits_where_float64_is_off():
    fit = _fit_with(dict)
    wanted = fit.to_frame(), fit.delta_method(lambda theta: theta["cost"] ** 2)
    with jax.enable_x64(False):
        copy = pickle.loads(pickle.dumps(fit))
        assert copy.to_frame().equals(wanted[0])
        band = copy.delta_method(lambda theta: theta["cost"] ** 2)
    close(np.array(band), np.array(wanted[1]), atol=1e-14)


def test_a_broken_file_is_refused(tmp_path):
    (path := tmp_path / "fit.pickle").write_bytes(pickle.dumps(_fit_with(dict))[:100])
    with pytest.raises(ddc.DataError, match="not a whole pickle"):
        ddc.Fit.load(path)
