"""Panels as people keep them, and panels that must be refused."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxddc as ddc
from tests.helpers import SMALL_BUS, SMALL_THETA, bus_tables, close, small_fleet, small_fleet_terms


def _fleet():
    """Unbalanced, and with a gap in the middle of some histories."""
    data = small_fleet()
    return data[(data["time"] < 25 + data["id"] % 15) & (data["time"] != data["id"])].reset_index(
        drop=True
    )


def _by_numpy(data, weights=1.0):
    after = data.groupby("id").shift(-1)
    moves = bus_tables(**SMALL_THETA, bins=12)[1][
        data["choice"], data["mileage"], after["mileage"].fillna(0).astype(int)
    ]
    logs = np.log(np.where(after["time"] == data["time"] + 1, moves, 1))
    return np.sum(weights * (small_fleet_terms(**SMALL_THETA, data=data) + logs))


def _months(data, frequency):
    return pd.date_range("1999-11-01", periods=40, freq=frequency)[data["time"]]


FORMS = {
    "plain": lambda d: d,
    "unsorted": lambda d: d.sample(frac=1, random_state=0),
    "string ids": lambda d: d.assign(id="bus " + d["id"].astype(str)),
    "month starts": lambda d: d.assign(time=_months(d, "MS")),
    "month ends": lambda d: d.assign(time=_months(d, "ME")),
    "weeks in a time zone": lambda d: d.assign(time=_months(d, "W").tz_localize("Europe/Paris")),
    "dates as text": lambda d: d.assign(time=_months(d, "MS").astype(str)),
    "periods": lambda d: d.assign(time=_months(d, "QS").to_period("Q")),
    "every fifth year": lambda d: d.assign(time=1800 + 5 * d["time"]),
    "multiindex": lambda d: d.set_index(["id", "time"]),
    "names": lambda d: d.assign(choice=np.array(["keep", "replace"])[d["choice"]]),
    "bools": lambda d: d.assign(choice=d["choice"] == 1),
    "categorical": lambda d: d.assign(
        choice=pd.Categorical.from_codes(1 - d["choice"], ["replace", "keep"])
    ),
    "categorical numbers": lambda d: d.astype("category"),
    "floats": lambda d: d.astype(float),
    "nullable": lambda d: d.astype(
        {"id": "Int64", "time": "Int32", "mileage": "Float64", "choice": "boolean"}
    ),
    "extra columns": lambda d: d.assign(note="x", empty=np.nan),
    "dict": lambda d: {name: jnp.asarray(d[name].to_numpy()) for name in d},
    "polars": lambda d: pl.DataFrame(d.to_dict("list")).with_columns(
        pl.col("id").cast(pl.String),
        pl.col("time").cast(pl.Date),
        pl.col("choice").replace_strict({0: "keep", 1: "replace"}).cast(pl.Categorical),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_likelihood(form):
    likelihood = ddc.log_likelihood(SMALL_BUS, ddc.Panel(FORMS[form](_fleet())), transitions=True)
    close(likelihood(SMALL_THETA), _by_numpy(_fleet()), atol=1e-8)


def test_weights_and_the_users_frame_is_left_alone():
    data = _fleet().assign(w=lambda d: d["time"] % 3)
    before = data.copy()
    panel = ddc.Panel(data, weight="w")
    close(
        ddc.log_likelihood(SMALL_BUS, panel, transitions=True)(SMALL_THETA),
        _by_numpy(data, data["w"]),
        atol=1e-8,
    )
    pd.testing.assert_frame_equal(data, before)
    assert repr(panel) == f"Panel({len(data):,} rows, 100 individuals, choice in 'choice')"


@pytest.mark.parametrize("wrap", [jax.jit, lambda f: lambda row, theta: f({**row}, theta)])
def test_a_row_function_may_be_jitted_or_copy_its_row(wrap):
    data = small_fleet().assign(toll=lambda d: d["time"] / 2, unused=np.nan)
    own = wrap(lambda row, theta: -theta["rc"] * row["toll"])
    close(
        ddc.log_likelihood(SMALL_BUS, ddc.Panel(data), transitions=own)(SMALL_THETA),
        small_fleet_terms(**SMALL_THETA, data=data).sum() - 3 * data["toll"].sum(),
        atol=1e-7,
    )


def _with(column, value):
    return lambda d: d.assign(**{column: d[column].astype(object).mask(d.index == 7, value)})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.iloc[:0], "empty"),
        (
            lambda d: d.rename(columns={"mileage": "milage"}),
            "no column 'mileage'.*did you mean 'milage'",
        ),
        (_with("mileage", np.nan), "'mileage' holds nan in row 7.*missing"),
        (_with("choice", pd.NA), "'choice'.*row 7.*missing"),
        (_with("id", None), "'id'.*row 7.*missing"),
        (_with("time", 9), "Duplicate rows: row 7 and row 8.*id = 0 and time = 9"),
        (lambda d: d.assign(choice=d["choice"] + 1), "from 1 to 2: subtract 1"),
        (lambda d: d.assign(choice="Keep"), "'Keep' in row 0.*keep"),
        (lambda d: d.assign(time="01/02/" + (2000 + d["time"]).astype(str)), "order is unclear"),
        (_with("mileage", 12), "holds 12 in row 7.*0 to 11"),
        (_with("mileage", -1), "holds -1 in row 7"),
        (_with("mileage", 1.5), "holds 1.5 in row 7.*whole number"),
        (_with("mileage", "many"), "'many' in row 7.*number"),
        (lambda d: {**d, "id": [1, 2]}, "one length"),
    ],
)
def test_bad_panels(spoil, message):
    with pytest.raises(ddc.DataError, match=message):
        ddc.log_likelihood(SMALL_BUS, ddc.Panel(spoil(_fleet())))


def test_impossible_observations_name_their_row():
    data = pd.DataFrame(
        {"id": 1, "time": range(3), "mileage": [0, 0, 9], "choice": [0, 1, 0]}, list("abc")
    )
    panel, start = ddc.Panel(data), {**SMALL_THETA}
    with pytest.raises(ddc.DataError, match=r"row 'b'.*transition has probability zero"):
        ddc.log_likelihood(SMALL_BUS, panel, transitions=True)(start)
    closed = dataclasses.replace(SMALL_BUS, available=lambda s: jnp.array([True, s["mileage"] > 0]))
    with pytest.raises(ddc.DataError, match=r"row 'b' \(mileage=0, choice 'replace'.*closed"):
        ddc.estimate(closed, panel, start, fixed="p")
    with pytest.raises(ddc.DataError, match=r"row 'b'.*closed"):
        ddc.log_likelihood(SMALL_BUS, panel)({**start, "rc": np.inf})
    with pytest.raises(ddc.ModelError, match="no taste shocks and no smoothing"):
        ddc.log_likelihood(dataclasses.replace(SMALL_BUS, taste=None), panel)
    with pytest.raises(ddc.DataError, match="'period'"):
        ddc.log_likelihood(dataclasses.replace(SMALL_BUS, horizon=3), panel)
