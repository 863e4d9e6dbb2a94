"""Panels as people keep them, and panels that must be refused."""

import dataclasses
import decimal
import io
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxddc as ddc
from jaxddc._data.rows import Rows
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
    "names in any case": lambda d: d.assign(choice=np.array([" Keep", "REPLACE "])[d["choice"]]),
    "all as text": lambda d: " " + d.astype(str) + "\xa0",
    "truths as text": lambda d: d.assign(choice=np.array(["FALSE", "True"])[d["choice"]]),
    "decimals": lambda d: d.assign(mileage=d["mileage"].map(decimal.Decimal)),
    "rounding errors": lambda d: d.assign(mileage=d["mileage"] * 0.1 / 0.1),
    "half precision": lambda d: d.astype("float16"),
    "one id spelt three ways": lambda d: d.assign(
        id=[[i, float(i), f" {i}"][t % 3] for i, t in zip(d["id"], d["time"], strict=True)]
    ),
    "invisible characters in ids": lambda d: d.assign(
        id=np.array(["bus ", "bus\xa0", "\u200bbus  "])[d["time"] % 3] + d["id"].astype(str)
    ),
    "blank lines": lambda d: pl.read_csv(
        d.to_csv(index=False).replace("\n5,", "\n \n,,,\n5,").encode()
    ),
    "untidy names": lambda d: d.set_axis(["\ufeffid", " time", "Mileage", "CHOICE "], axis=1),
    "a Series": lambda d: d.set_index(["id", "time", "mileage"])["choice"],
    "pyarrow dtypes": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "pyarrow table": pa.Table.from_pandas,
    "lists": lambda d: d.to_dict("list"),
    "records": lambda d: d.to_dict("records"),
    "structured array": lambda d: d.to_records(index=False),
    "lazy polars with nested columns": lambda d: (
        pl.from_pandas(d).lazy().with_columns(both=pl.struct("id", "time"))
    ),
    "dict": lambda d: {name: jnp.asarray(d[name].to_numpy()) for name in d},
    "polars": lambda d: pl.DataFrame(d.to_dict("list")).with_columns(
        pl.col("id").cast(pl.String),
        pl.col("time").cast(pl.Date),
        pl.col("choice").replace_strict({0: "keep", 1: "replace"}).cast(pl.Categorical),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows(form):
    data, rows = _fleet(), Rows(ddc.Panel(FORMS[form](_fleet())), SMALL_BUS)
    is_followed = data.groupby("id")["time"].shift(-1) == data["time"] + 1
    wanted = zip(data["mileage"], data["choice"], is_followed, strict=True)
    assert sorted(zip(rows.states["mileage"], rows.choices, rows.has_next, strict=True)) == sorted(
        wanted
    )


@pytest.mark.parametrize("form", ["plain", "unsorted", "string ids", "month ends", "polars"])
def test_forms_give_the_same_likelihood(form):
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
    assert repr(panel) == (
        f"Panel({len(data):,} rows, 100 individuals, choice in 'choice', time in 'time' as numbers "
        f"in steps of 1 with {(data.groupby('id')['time'].diff() > 1).sum()} gaps)"
    )


@pytest.mark.parametrize("wrap", [jax.jit, lambda f: lambda row, theta: f({**row}, theta)])
def test_a_row_function_may_be_jitted_or_copy_its_row(wrap):
    data = small_fleet().assign(toll=lambda d: d["time"] / 2, unused=np.nan)
    own = wrap(lambda row, theta: -theta["rc"] * row["toll"])
    close(
        ddc.log_likelihood(SMALL_BUS, ddc.Panel(data), transitions=own)(SMALL_THETA),
        small_fleet_terms(**SMALL_THETA, data=data).sum() - 3 * data["toll"].sum(),
        atol=1e-7,
    )


def _shuffled():
    """Rows out of order, whose labels are not their places."""
    return _fleet().iloc[5:].sample(frac=1, random_state=1).assign(w=lambda d: 1.0 + d["id"] % 4)


@pytest.mark.parametrize(
    "weight",
    [
        lambda d: d["w"].to_numpy(),
        lambda d: d["w"].tolist(),
        lambda d: jnp.asarray(d["w"].to_numpy())[:, None],
        lambda d: pl.Series(d["w"].to_numpy()),
        lambda d: d["w"],
        lambda d: d["w"].sort_index(),
        lambda d: d["w"].astype(str),
        lambda d: d[["w"]],
        lambda d: ["w"],
        lambda d: d.groupby("id")["w"].first(),
        lambda d: d.groupby("id")["w"].first().to_dict(),
    ],
)
def test_weights_reach_their_own_rows(weight):
    data = _shuffled()
    rows = Rows(ddc.Panel(data, weight=weight(data)), SMALL_BUS)
    assert rows.weights.tolist() == data.sort_values(["id", "time"])["w"].tolist()


def test_arrays_count_the_blank_rows_that_are_skipped():
    data = pd.DataFrame({"id": [1, None, 1, 2], "time": [1, None, 0, 0], "choice": [0, None, 0, 0]})
    rows = Rows(pickle.loads(pickle.dumps(ddc.Panel(data, weight=[1, np.nan, 3, 4]))), SMALL_BUS)
    assert rows.weights.tolist() == [3, 1, 4]
    assert rows.clusters(["a", None, "b", "a"]).tolist() == [0, 1, 1]


def test_ids_and_clusters_in_several_columns_or_as_arrays():
    data = _shuffled().assign(depot=lambda d: d["id"] // 10, bus=lambda d: d["id"] % 10)
    ordered = data.sort_values(["id", "time"])
    rows = Rows(ddc.Panel(data.drop(columns="id"), id=["depot", "bus"]), SMALL_BUS)
    assert rows.individual.tolist() == ordered["id"].tolist()
    assert rows.individuals() == ("depot, bus", [divmod(i, 10) for i in range(100)])
    assert rows.clusters(["depot", "bus"]).tolist() == ordered["id"].tolist()
    for depots in ("depot", data["depot"].to_numpy(), data["depot"].sort_index()):
        assert rows.clusters(depots).tolist() == ordered["depot"].tolist()
    unnamed = data.set_index(["id", "time"]).rename_axis([None, None])
    panel = ddc.Panel(unnamed, *(unnamed.index.get_level_values(level) for level in (0, 1)))
    assert Rows(panel, SMALL_BUS).states["mileage"].tolist() == ordered["mileage"].tolist()


def test_type_probabilities_are_labelled_by_ids_of_several_columns():
    fit = ddc.estimate(SMALL_BUS, ddc.Panel(small_fleet()), SMALL_THETA, ["p"])
    ids = [("north", 1), ("south", 1)]
    fit = dataclasses.replace(fit, _posterior=("depot, bus", ids, np.eye(2)))
    assert fit.type_probabilities.index.tolist() == ids


@pytest.mark.parametrize(
    "names",
    [("keep", "replace"), ("choice_Keep", "choice_replace"), ("d0", "d1"), ("d1", "d2")],
)
def test_indicator_columns_are_matched_by_name_in_any_order(names):
    data = _fleet().assign(**{name: _fleet()["choice"] == i for i, name in enumerate(names)})
    for given in (names, names[::-1]):
        rows = Rows(ddc.Panel(data, choice=list(given)), SMALL_BUS)
        assert rows.choices.tolist() == data["choice"].tolist()


def test_numerals_as_names_are_not_mixed_with_indices():
    model = dataclasses.replace(SMALL_BUS, choices=("1", "2"))
    data = {"id": 0, "time": [0, 1], "mileage": 0}
    assert Rows(ddc.Panel({**data, "choice": ["2", " 1"]}), model).choices.tolist() == [1, 0]
    with pytest.raises(ddc.DataError, match="'0' in row 1"):
        Rows(ddc.Panel({**data, "choice": ["1", "0"]}), model)


def test_an_indicator_of_the_first_choice_is_not_taken_for_an_index():
    data = _fleet()
    marks = 1 - data["choice"]
    for keep in marks, marks == 1, marks.astype(str), np.where(marks, "keep", "replace"):
        panel = ddc.Panel(data.assign(keep=keep), choice="keep")
        assert Rows(panel, SMALL_BUS).choices.tolist() == data["choice"].tolist()


def test_functions_can_read_numbers_held_as_text():
    data = _fleet().assign(**{" toll": lambda d: (d["time"] / 2).astype(str), "note": "x"})
    columns = Rows(ddc.Panel(data), SMALL_BUS).columns(["toll", "note"])
    assert columns["toll"].tolist() == (data["time"] / 2).tolist() and "note" not in columns


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": np.ones(100)}, r"one value for each of the .* rows.*\(100,\)"),
        ({"weight": pd.Series([1.0, 2.0])}, "do not cover"),
        ({"weight": ["time", "mileage"]}, "one column"),
        ({"id": ["id", "depot"]}, "no column 'depot'"),
        ({"id": {"id"}}, "must name columns"),
        ({"time": None}, "no column None"),
        ({"choice": ["choice", "mileage"]}, "'mileage'.*0 or 1"),
        ({"choice": ["choice", "one"]}, "2 of the columns.*exactly one"),
        ({"choice": ["replace", "one"]}, "do not match the choices"),
    ],
)
def test_bad_arguments(options, message):
    data = _fleet().assign(one=1, replace=0)
    with pytest.raises(ddc.DataError, match=message):
        Rows(ddc.Panel(data, **options), SMALL_BUS)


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
        (lambda d: d.assign(choice=pd.NA), "'choice'.*no choice is seen"),
        (_with("choice", -1), "'choice' holds -1 in row 7.*NaN"),
        (_with("id", None), "'id'.*row 7.*missing"),
        (_with("time", 9), "Duplicate rows: row 7 and row 8.*id = 0 and time = 9"),
        (lambda d: d.assign(choice=d["choice"] + 1), "from 1 to 2: subtract 1"),
        (lambda d: d.assign(choice="kep"), "'kep' in row 0.*did you mean 'keep'"),
        (
            lambda d: d.assign(time=d["time"].map(lambda t: f"{t % 7 + 1}/{t % 12 + 1}/2000")),
            "order is unclear",
        ),
        (
            lambda d: d.assign(time=_months(d, "MS").astype(str).where(d.index != 7, "2000-02-30")),
            "'2000-02-30' in row 7: that is no date",
        ),
        (_with("time", "soon"), "'soon' in row 7"),
        (_with("time", np.inf), "inf in row 7"),
        (_with("id", " "), "'id'.*row 7.*missing"),
        (lambda d: d.assign(id=d["id"].map(lambda i: [i])), "single value"),
        (_with("mileage", "1,5"), "'1,5' in row 7.*decimal=','"),
        (_with("mileage", 3.001), "3.001 in row 7.*whole number"),
        (lambda d: d.assign(id=d["id"] // 2), r"(?s)differ in \[.*list them(?!.*[Kk]eep)"),
        (lambda d: pd.concat([d, d[7:8]]), "no other column tells them apart"),
        (lambda d: pd.read_csv(io.StringIO(d.to_csv(sep=";"))), "separated by ';'"),
        (lambda d: d.set_index(["id", "time"]).rename_axis([None, None]), "name its levels"),
        (lambda d: "panel.csv", "Read the file first"),
        (lambda d: {name: np.zeros((3, 4)) for name in d}, "estimate_arrays"),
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
