"""Time as people code it, against the whole steps that it was made from."""

import dataclasses
import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxddc as ddc
from jaxddc._data.rows import Rows
from tests.codings import CODINGS, MONTHS, dates, late
from tests.helpers import SMALL_BUS, SMALL_THETA, close, small_fleet

FINITE = dataclasses.replace(SMALL_BUS, horizon=60)


def _columns(coding, t, i):
    made = CODINGS[coding](t, i)
    return made if isinstance(made, dict) else {"time": made}


def _rows(times, step=None, model=SMALL_BUS, individuals=10, **columns):
    """Every individual has these times."""
    one = pd.DataFrame({"time": times, "mileage": 0, "choice": 0, **columns})
    data = pd.concat([one.assign(id=i) for i in range(individuals)], ignore_index=True)
    return Rows(ddc.Panel(data, step=step), model)


@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize("missing", [0, 0.1])
def test_every_coding_gives_the_steps_of_a_clean_panel(coding, missing):
    rng = np.random.default_rng(0)
    i, t = np.indices((30, 40)).reshape(2, -1)
    kept = (t >= i % 5) & (rng.random(len(t)) >= missing)
    i, t = i[kept], t[kept]
    order = rng.permutation(len(t))
    times = _columns(coding, t[order], i[order])
    panel = ddc.Panel({"id": i[order], "mileage": 0, "choice": 0, **times}, time=list(times))
    rows = Rows(panel, SMALL_BUS)
    assert rows.has_next.tolist() == [*((np.diff(i) == 0) & (np.diff(t) == 1)), False]
    assert rows.periods.tolist() == (t - t[np.searchsorted(i, i)]).tolist()


@pytest.mark.parametrize("coding", sorted(set(CODINGS) - {c for c in CODINGS if "busi" in c})[::4])
def test_a_time_that_everyone_lacks_is_a_gap(coding):
    i, t = np.indices((30, 40)).reshape(2, -1)
    i, t = i[t != 22], t[t != 22]
    times = _columns(coding, t, i)
    panel = ddc.Panel({"id": i, "mileage": 0, "choice": 0, **times}, time=list(times))
    assert "with 30 gaps" in repr(panel)


def _estimate(data, **options):
    panel = ddc.Panel(data, **options)
    return ddc.estimate(
        SMALL_BUS, panel, SMALL_THETA, constraints={"p": "simplex"}, transitions=True
    )


@pytest.mark.slow
@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(sorted(CODINGS)), st.integers(0, 2**16))
def test_shuffling_renaming_and_recoding_change_no_estimate(coding, seed):
    rng = np.random.default_rng(seed)
    data = small_fleet()[rng.random(4000) > 0.05]
    mixed = data.sample(frac=1, random_state=seed)
    times = _columns(coding, mixed["time"].to_numpy(), mixed["id"].to_numpy())
    names = np.char.add("bus ", rng.permutation(100).astype(str))
    recoded = {**mixed.drop(columns="time"), "id": names[mixed["id"]], **times}
    clean, fit = _estimate(data), _estimate(recoded, time=list(times))
    assert fit.used == clean.used
    for name in SMALL_THETA:
        close(fit.theta[name], clean.theta[name], atol=1e-7)
        close(fit.standard_errors[name], clean.standard_errors[name], atol=1e-7)


def test_moments_read_time_as_the_likelihood_does():
    data = small_fleet().query("time < 14 and time != id")
    coded = data.assign(time=CODINGS["YYYYMM"](data["time"].to_numpy(), None))

    def moments(state, choice):
        return jnp.array([choice])

    clean, fit = (
        ddc.estimate_moments(SMALL_BUS, ddc.Panel(rows), SMALL_THETA, moments, ["p", "theta11"])
        for rows in (data, coded)
    )
    close(fit.theta["rc"], clean.theta["rc"], atol=1e-10)


@pytest.mark.parametrize("coding", ["every fifth year", "every QS", "YYYYMM, quarterly"])
def test_a_stray_row_costs_only_its_own_transitions(coding):
    i, t = np.indices((30, 20)).reshape(2, -1)
    times = pd.Series(CODINGS[coding](t, i))
    stray = times[2] + (pd.Timedelta(days=40) if coding == "every QS" else 1)
    panel = ddc.Panel({"id": [*i, 0], "time": [*times, stray], "mileage": 0, "choice": 0})
    with pytest.warns(ddc.AccuracyWarning, match=r"2 of 571 pairs.*row 2 .*row 600 .*step="):
        assert Rows(panel, SMALL_BUS).has_next.sum() == 569


SURVEY = [*range(1979, 1995), *range(1996, 2010, 2)]
QUARTERS = [100 * year + quarter for year in (2000, 2001) for quarter in (1, 2, 3, 4)]
TRADING = pd.bdate_range("2021-12-01", periods=20).drop(["2021-12-24"])


@pytest.mark.parametrize(
    ("times", "moves", "message"),
    [
        (SURVEY, 15, "70 of 220 pairs.*time = 1994.*time = 1996"),
        (pd.to_datetime([f"{year}-06-01" for year in SURVEY]), 15, "steps of 1 year.*70 of 220"),
        (pd.to_datetime([f"{y}-01-01" for y in (1979, *range(1980, 2020, 2))]), 1, "190 of 200"),
        (QUARTERS, 7, "taken for quarters, not months"),
        ([202051, 202052, 202101, 202102], 3, "2020 was taken to have no week 53"),
        (TRADING, 17, "gaps, not holidays"),
        (np.roll(MONTHS, 6), 11, "one calendar year"),
        ([1000 * year + day for year in (1, 2, 3) for day in range(20)], 57, "20 of 590"),
        (pd.Categorical(list("abdfh"), list("abcdefgh"), ordered=True), 1, "30 of 40"),
    ],
)
def test_an_ambiguous_spacing_is_stated_and_can_be_confirmed(times, moves, message):
    with pytest.warns(ddc.AccuracyWarning, match=message) as said:
        assert _rows(times).has_next.sum() == 10 * moves
    advised = re.search(r"Panel\(\.\.\., step='?(.*?)'?\)", str(said[0].message))[1]
    assert _rows(times, advised).has_next.sum() == 10 * moves


@pytest.mark.parametrize("name", ["time", "seq", "yearmonth"])
def test_the_name_of_a_column_does_not_settle_its_coding(name):
    panel = ddc.Panel({"id": 0, name: QUARTERS, "mileage": 0, "choice": 0}, time=name)
    with pytest.warns(ddc.AccuracyWarning, match="taken for quarters, not months"):
        assert Rows(panel, SMALL_BUS).has_next.sum() == 7


@pytest.mark.parametrize(
    ("times", "advice"),
    [
        ([97, 98, 99, 0, 1], "give them four digits"),
        (["4Q99", "1Q00", "2Q00"], "pd.to_datetime"),
        (["01/02/2020", "02/03/2020"], "pd.to_datetime"),
        ([1022020, 2032020, 3012021], "order is unclear"),
        ([991230, 991231, 101, 102], "order is unclear"),
        (["13/02/2020", "02/13/2020"], "pd.to_datetime"),
        (["20-01-31", "20-02-01"], "pd.to_datetime"),
        (["31/12/68", "31/01/69"], "pd.to_datetime"),
        (["Jan-30", "Jan-31", "Feb-01"], "pd.to_datetime"),
    ],
)
def test_a_coding_whose_order_is_unclear_is_refused(times, advice):
    with pytest.raises(ddc.DataError, match=advice):
        _rows(times)


@pytest.mark.parametrize("step", [None, "3 years"])
def test_four_years_between_anniversaries_are_not_three(step):
    times = pd.to_datetime([f"{year}-06-01" for year in (1980, 1983, 1986, 1990, 1993)])
    with pytest.warns(ddc.AccuracyWarning, match="10 of 40"):
        assert _rows(times, step).has_next.sum() == 30


def test_a_month_that_a_school_year_skips_is_a_gap():
    months = ["Nov", "Dec", "Feb", "Mar", "Apr"]
    rows = _rows(pd.Categorical(months, months, ordered=True), individuals=1)
    assert rows.periods.tolist() == [0, 1, 3, 4, 5]


def test_the_likelihood_of_choices_needs_no_spacing():
    data = small_fleet().assign(time=lambda d: d["time"] ** 2)
    irregular, regular = (
        ddc.log_likelihood(SMALL_BUS, ddc.Panel(d)) for d in (data, small_fleet())
    )
    assert irregular(SMALL_THETA) == regular(SMALL_THETA)


STARTS = dates(np.array([0, 1, 2, 4, 5]), "MS")


@pytest.mark.parametrize(
    ("times", "step", "periods"),
    [
        ([0, 2, 3, 5], 1, [0, 2, 3, 5]),
        ([1990, 1995, 2005], 5, [0, 1, 3]),
        ([1990, 1992, 1996], "2 years", [0, 1, 3]),
        ([1990, 1993, 2001], "wave", [0, 1, 2]),
        (TRADING, "wave", range(19)),
        (TRADING[:5], "day", [0, 1, 2, 5, 6]),
        (TRADING[:5], "business day", range(5)),
        (QUARTERS, "month", [0, 1, 2, 3, 12, 13, 14, 15]),
        ([200009, 200012, 200103, 200109], 3, [0, 1, 2, 4]),
        ([1980.083, 1980.167, 1980.333], 1 / 12, [0, 1, 3]),
        ([43831, 43862, 43891, 43952], "month", [0, 1, 2, 4]),
        (STARTS + pd.to_timedelta([27, 0, 20, 3, 9], "D"), "month", [0, 1, 2, 4, 5]),
        (STARTS + late(STARTS, 3), "MS", [0, 1, 2, 4, 5]),
        (dates(np.array([0, 1, 3]), "QE"), "QS", [0, 1, 3]),
        (dates(np.array([0, 1, 3]), "2YS"), "2YE", [0, 1, 3]),
        (dates(np.array([0, 1, 3]), "15min"), "15min", [0, 1, 3]),
        (TRADING[:5], pd.offsets.BDay(), range(5)),
        (STARTS, pd.DateOffset(months=1), [0, 1, 2, 4, 5]),
        (STARTS, pd.offsets.MonthEnd(), [0, 1, 2, 4, 5]),
        (STARTS, pd.Timedelta(days=30), [0, 1, 2, 4, 5]),
        (STARTS, np.timedelta64(1, "M"), [0, 1, 2, 4, 5]),
        (["Jan", "February", "APR"], "month", [0, 1, 3]),
    ],
)
def test_a_stated_step(times, step, periods):
    assert _rows(times, step, individuals=1).periods.tolist() == list(periods)


@pytest.mark.parametrize(
    ("times", "step", "message"),
    [
        (STARTS, 1, "holds dates.*such as 'month'"),
        ([1, 2], "month", "holds numbers.*a number"),
        (STARTS, "1 mnth", "did you mean 'month'"),
        ([1, 2], 0, "positive"),
        ([1, 2], [[1], 2], "positive"),
        (STARTS, "day", "no transition is observed.*steps of 1 day"),
    ],
)
def test_a_step_that_cannot_be_meant(times, step, message):
    with pytest.raises(ddc.DataError, match=message):
        _rows(times, step).require_moves()


def test_a_stated_step_that_fits_few_rows_is_doubted():
    with pytest.warns(ddc.AccuracyWarning, match="150 of 220.*Check `step`"):
        assert _rows(SURVEY, 2).has_next.sum() == 70


def test_periods_confirm_a_reading_that_alone_is_doubtful():
    assert _rows(QUARTERS, model=FINITE, period=range(8)).has_next.sum() == 70


def test_rows_two_periods_apart_are_not_consecutive():
    rows = _rows([1990, 1992, 1994], model=FINITE, period=[0, 2, 4])
    assert not rows.has_next.any() and rows.periods[:3].tolist() == [0, 2, 4]
    with pytest.raises(ddc.DataError, match="'period' must rise by 1"):
        rows.require_moves()


@pytest.mark.parametrize(
    ("times", "periods"),
    [([0, 1, 2, 4], [0, 1, 2, 3]), ([0, 1, 2, 3], [0, 1, 2, 4]), ([0, 1, 2, 3], [0, 1, 2, 0])],
)
def test_periods_that_contradict_time_are_reported(times, periods):
    with pytest.warns(ddc.AccuracyWarning, match="'period' disagrees with that in 10 of 30"):
        has_next = _rows(times, model=FINITE, period=periods).has_next
    assert has_next[:4].tolist() == [True, True, False, False]
