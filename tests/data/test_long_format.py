"""Panels with one row for each alternative."""

import dataclasses
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import log_softmax

import jaxddc as ddc
from jaxddc._data.choices import MISSING
from jaxddc._data.rows import Rows
from tests.helpers import close

BRANDS = ("red", "green", "blue")
PRICES = np.array([[0, 1, 2], [2, 2, 0], [1, 0, 0], [1, 1, 1]])
BOUGHT = np.array([2, 0, 2, 1])
STATES = [f"price_{brand}" for brand in BRANDS]
MODEL = ddc.Model(
    dict.fromkeys(STATES, ddc.Discrete(3)),
    BRANDS,
    lambda state, alpha: -alpha * jnp.array([state[name] for name in STATES]),
    lambda state, choice, alpha: {name: state[name] for name in STATES},
    0.0,
)


def _long():
    data = {"id": np.repeat([1, 2], 6), "time": np.tile(np.repeat([0, 1], 3), 2)}
    data |= {"brand": BRANDS * 4, "choice": np.eye(3, dtype=int)[BOUGHT].ravel()}
    return pd.DataFrame(data).assign(price=PRICES.ravel(), income=lambda d: 10 * d["id"])


def _rows(data, model=MODEL, **options):
    return Rows(ddc.Panel.from_long(data, alternative="brand", **options), model)


def test_the_likelihood_is_that_of_a_conditional_logit():
    data = _long().sample(frac=1, random_state=0)
    panel = ddc.Panel.from_long(data, "id", "time", "brand", "choice", weight={1: 1.0, 2: 3.0})
    wanted = log_softmax(-0.7 * PRICES, axis=1)[range(4), BOUGHT] @ [1, 1, 3, 3]
    close(ddc.log_likelihood(MODEL, pickle.loads(pickle.dumps(panel)))(0.7), wanted, atol=1e-12)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.assign(choice=d["choice"] == 1),
        lambda d: d.assign(choice=np.where(d["choice"], "Yes", "no")),
        lambda d: d.assign(choice=d["choice"].where(d["choice"] == 1)),
        lambda d: d.assign(choice=pd.Categorical.from_codes(d["choice"], ["left", "taken"], True)),
        lambda d: d.assign(choice=np.repeat(np.array(BRANDS)[BOUGHT], 3)),
        lambda d: d.assign(choice=d["brand"].where(d["choice"] == 1)),
        lambda d: d.assign(brand=d["brand"].str.title().astype("category")),
        lambda d: d.assign(brand=d["brand"].mask(d["id"] == 2, d["brand"].str.upper())),
        lambda d: d.set_index(["id", "time", "brand"]),
        lambda d: d.assign(notes=[[]] * 12).astype({"price": str}),
        lambda d: pl.DataFrame(d.to_dict("list")),
    ],
)
def test_every_form_gives_the_same_rows(change):
    columns = _rows(change(_long())).columns(["income"])
    assert columns["choice"].tolist() == BOUGHT.tolist()
    assert columns["income"].tolist() == [10, 10, 20, 20]
    assert np.column_stack([columns[name] for name in STATES]).tolist() == PRICES.tolist()


def test_alternatives_may_be_numbers():
    data = _long().assign(brand=[1.0, 2.0, 3.0] * 4, choice=np.repeat(BOUGHT + 1, 3))
    model = dataclasses.replace(MODEL, states={"price_3": ddc.Discrete(3)}, choices=("1", "2", "3"))
    rows = _rows(data, model)
    assert rows.choices.tolist() == BOUGHT.tolist()
    assert rows.states["price_3"].tolist() == PRICES[:, 2].tolist()


def test_ids_times_weights_and_clusters_take_their_usual_forms():
    data = _long().assign(town="a", year=2000, month=lambda d: 1 + 2 * d["time"])[::-1]
    options = {"id": ["town", "id"], "time": ["year", "month"], "step": "month"}
    rows = _rows(data, weight=data["income"].to_numpy(), **options)
    assert rows.weights.tolist() == [10, 10, 20, 20] and rows.steps().tolist() == [2, 1, 2, 1]
    assert rows.clusters(data["time"].to_numpy()).tolist() == [0, 1, 0, 1]


def test_a_value_for_the_chosen_row_alone_keeps_its_name():
    data = _long().assign(paid=lambda d: d["price"].where(d["choice"] == 1))
    columns = _rows(data).columns(["paid", "paid_red"])
    assert columns["paid"].tolist() == PRICES[range(4), BOUGHT].tolist()
    np.testing.assert_array_equal(columns["paid_red"], [np.nan, 2, np.nan, np.nan])


def test_no_mark_is_the_outside_option_and_missing_marks_are_not_seen():
    model = dataclasses.replace(MODEL, choices=("nothing", *BRANDS))
    marks = _long().assign(choice=[0, 0, 0, None, None, None, 0, 0, 1, 0, 1, 0])
    names = _long().assign(choice=np.repeat(["nothing", None, "blue", "green"], 3))
    for data in marks, names:
        assert _rows(data, model).choices.tolist() == [0, MISSING, 3, 2]
    with pytest.raises(ddc.DataError, match=r"No alternative is marked.*row 0.*outside option"):
        _rows(marks)


def test_an_alternative_with_no_row_must_be_closed():
    data = _long().drop(index=4)
    with pytest.raises(ddc.DataError, match=r"row 3 has no row for 'green'.*'available_green'"):
        _rows(data)
    model = ddc.Model(
        {"available_green": ddc.Discrete(2)},
        BRANDS,
        lambda state, u: u * jnp.ones(3),
        lambda state, choice, u: {"available_green": 1},
        0.0,
        available=lambda state: jnp.array([True, state["available_green"] == 1, True]),
    )
    panel = ddc.Panel.from_long(data, alternative="brand")
    close(ddc.log_likelihood(model, panel)(0.0), -np.log(3 * 2 * 3 * 3), atol=1e-12)


def _with(column, row, value):
    return lambda d: d.assign(**{column: d[column].astype(object).mask(d.index == row, value)})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (_with("choice", 4, 1), "1 in row 3.*marked too"),
        (_with("choice", 4, 2), "2 in row 4.*must mark"),
        (_with("choice", 3, None), "row 3.*only in part"),
        (_with("brand", 4, "red"), "'red' in row 4.*earlier row"),
        (_with("brand", 4, None), "'brand'.*row 4.*missing"),
        (_with("brand", 4, "gren"), "'gren' in row 4.*did you mean 'green'"),
        (_with("income", 4, 5), "5 in row 4.*one weight"),
        (lambda d: d.assign(price_red=0), "'price_red', but that name is taken"),
        (lambda d: d.assign(choice=None), "no choice is seen"),
        (lambda d: d.assign(choice="red")[1:], "'red' in row 1.*no row"),
    ],
)
def test_bad_layouts_name_their_row(spoil, message):
    with pytest.raises(ddc.DataError, match=message):
        _rows(spoil(_long()), weight="income")


@pytest.mark.parametrize("id", ["id", ["id", "brand"]])
def test_a_plain_panel_points_to_from_long(id):
    with pytest.raises(ddc.DataError, match=r"from_long.*alternative='brand', chosen='choice'"):
        Rows(ddc.Panel(_long(), id), MODEL)
