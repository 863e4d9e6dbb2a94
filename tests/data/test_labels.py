"""Choices, ids and states that files hold as numerals, long integers, labels or missing values."""

import dataclasses
import decimal
import functools
import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxddc as ddc
from jaxddc._data.choices import MISSING, indices_of_numbers
from jaxddc._data.rows import Rows
from tests.helpers import KEY, close


def _logit(choices, size=1, **options):
    return ddc.Model(
        {"x": ddc.Discrete(size)},
        tuple(map(str, choices)),
        lambda state, u: u * (1 + state["x"]),
        lambda state, choice, u: {"x": state["x"]},
        0.0,
        **options,
    )


def _panel(choice=(0, 0, 0), name="choice", **columns):
    return ddc.Panel(
        {"id": 0, "time": range(len(choice)), "x": 0, "choice": choice, **columns}, choice=name
    )


def _choices(names, choice):
    return Rows(_panel(choice), _logit(names)).choices.tolist()


def _through_stata(data, labels=None, **options):
    data.to_stata(file := io.BytesIO(), write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


def _stata_missing(values):
    return _through_stata(pd.DataFrame({"v": values}), convert_missing=True)["v"]


@pytest.mark.parametrize(
    "choice",
    [
        [1, np.nan, 0],
        ["b", None, "a"],
        ["b", " ", "a"],
        ["1", ".a", "0"],
        [True, None, False],
        pd.array([1, None, 0]),
        pd.Categorical(["b", None, "a"]),
        pl.Series([1, None, 0]),
        pa.array(["b", None, "a"]),
        np.ma.masked_equal([1, 9, 0], 9),
        _stata_missing([1, np.nan, 0]),
    ],
)
def test_a_choice_may_be_missing(choice):
    assert _choices(("a", "b"), choice) == [1, MISSING, 0]


def test_a_choice_is_missing_where_all_its_indicators_are():
    panel = _panel(name=["a", "b"], a=[0, None, 1], b=[1, None, None])
    assert Rows(panel, _logit(("a", "b"))).choices.tolist() == [1, MISSING, 0]


def test_an_outside_option_is_not_taken_for_a_missing_choice():
    assert _choices(("none", "a"), ["None", None, "a"]) == [0, MISSING, 1]
    with pytest.raises(ddc.DataError, match=r"'none' in row 0.*none of the model's choices"):
        _choices(("out", "a"), ["none", "a"])
    read = pd.read_csv(io.StringIO("choice\nNone\na"))["choice"]
    with pytest.raises(ddc.DataError, match=r"'None' never occurs.*keep_default_na"):
        _choices(("None", "a"), read)


@pytest.mark.parametrize("names", [(1, 2, 3), (0, 20, 40), (-1, 0, 1), (0.1, 1, 2.5), (2, 1, 0)])
@pytest.mark.parametrize(
    "form",
    [
        list,
        np.float32,
        pd.array,
        pd.Categorical,
        lambda x: pd.Categorical(x, ordered=True),
        lambda x: [f"{number:.2f}" for number in x],
        lambda x: [decimal.Decimal(str(number)) for number in x],
    ],
)
def test_numbers_match_the_choices_that_they_name(names, form):
    for picks in [0, 1, 0], [2, 1, 0]:
        assert _choices(names, form([names[pick] for pick in picks])) == picks


def test_numbers_that_name_no_choices_are_indices():
    assert _choices((0, 20, 40), [0, 2, 1]) == _choices((1, 2, 3), [0, 2, 1]) == [0, 2, 1]
    assert _choices((True, False), [True, False]) == [0, 1]
    for names, choice, message in (
        ((0, 20, 40), [20, 30], "30 in row 1"),
        ((1, 2, 3), [3, 0], "0 in row 1"),
    ):
        with pytest.raises(ddc.DataError, match=message):
            _choices(names, choice)


@pytest.mark.parametrize("columns", [("h_40.0", "h_0.0", "h_20.0"), ("h40", "h0", "h20")])
def test_indicators_match_choices_that_are_named_by_numbers(columns):
    panel = _panel(name=list(columns), **dict(zip(columns, np.eye(3), strict=True)))
    assert Rows(panel, _logit((0, 20, 40))).choices.tolist() == [2, 0, 1]


def test_a_simulated_panel_is_not_taken_for_names():
    model, u = _logit((1, 2, 3)), np.array([-50.0, 0.0, 0.0])
    data = ddc.simulate(ddc.solve(model, u), KEY, {"x": np.zeros(20)}, 1)
    assert set(data["choice"]) == {1, 2}
    saved = pd.read_csv(io.StringIO(data.to_csv()))
    for each in data, saved, data.assign(choice=data["choice"] + 1):
        assert Rows(ddc.Panel(each), model).choices.tolist() == data["choice"].tolist()


@pytest.mark.slow
def test_arrays_match_numbers_to_names_too():
    model = ddc.Model(
        {"x": ddc.Discrete(1)},
        ("1", "2", "3"),
        lambda state, u: jnp.array([0.0, u, -50.0]),
        lambda state, choice, u: {"x": 0},
        0.0,
    )
    data = {"x": np.zeros((1, 4), int), "choice": np.array([[1, 2, 2, 0]])}
    fit = ddc.estimate_arrays(model, data, 0.0, weights=data["choice"] > 0)
    close(fit.theta, np.log(2), atol=1e-7)


def test_traced_numbers_are_matched_whatever_the_padding_holds():
    read = jax.jit(lambda x, counts: indices_of_numbers(x, ("1", "2", "3"), counts))
    values = jnp.array([2, 1, 0])
    assert read(values, values > 0)[:2].tolist() == [1, 0]
    assert read(values, values >= 0).tolist() == [2, 1, 0]


def _lists_of(dtype=None):
    return lambda x: pl.Series(x, dtype=dtype)


@pytest.mark.parametrize(
    ("first", "form"),
    [
        (2**60, list),
        (2**70, list),
        (2**60, lambda x: dict(enumerate(x))),
        (2**60, lambda x: np.ma.masked_equal([each or 0 for each in x], 0)),
        (2**60, pl.Series),
        (2**63, _lists_of(pl.UInt64)),
        (2**60, _lists_of(pl.Int128)),
        (2**100, _lists_of(pl.Int128)),
        (2**70, lambda x: pl.Series(x, dtype=pl.Int128).cast(pl.Decimal(38, 0))),
        (2**60, pa.array),
        (2**60, lambda x: pa.array(x).dictionary_encode()),
        (2**63, lambda x: pa.chunked_array([x[:2], x[2:]], pa.uint64())),
        (2**70, lambda x: pa.array(x, pa.decimal128(38, 0))),
        (2**60, lambda x: pd.array(x, "int64[pyarrow]")),
    ],
)
def test_long_integers_stay_apart_beside_an_empty_row(first, form):
    def column(*offsets):
        return form([*(first + offset for offset in offsets), None])

    data = {"id": column(0, 0, 1, 2), "time": column(0, 1, 0, 0), "firm": column(0, 0, 0, 1)}
    rows = Rows(ddc.Panel(data | {"choice": [0, 0, 0, 0, None]}), _logit(("a", "b")))
    assert rows.individuals().ids == [first, first + 1, first + 2]
    assert rows.clusters("firm").tolist() == [0, 0, 0, 1]


def test_long_ids_stay_apart_in_a_list_of_rows():
    rows = [{"id": 2**60 + i, "time": i, "choice": 0} for i in range(2)]
    assert "2 individuals" in repr(ddc.Panel([*rows, {}]))


@pytest.mark.parametrize(
    "ids",
    [
        np.full(3, 2.0**53),
        np.full(3, 2**24, np.float32),
        pd.array([2**24] * 3, "Float32"),
        pd.Categorical([1e17] * 3),
        ["a", 1e17, 1e17],
    ],
)
def test_float_ids_that_have_lost_digits_are_refused(ids):
    with pytest.raises(ddc.DataError, match=r"'id'.*lost its last digits.*as text"):
        _panel(id=ids)


LEVELS = ["none", "some", "many"]
ORDERED = {
    "pandas": lambda x: pd.Categorical.from_codes(x, LEVELS, ordered=True),
    "intervals": lambda x: pd.cut(x, [-1, 0, 1, 2]),
    "numerals": lambda x: pd.Categorical.from_codes(x, ["0", "1", "2+"], ordered=True),
    "polars": lambda x: pl.Series([LEVELS[i] for i in x], dtype=pl.Enum(LEVELS)),
    "pyarrow": lambda x: pa.DictionaryArray.from_arrays(x, LEVELS, ordered=True),
    "pyarrow in pandas": lambda x: pd.Series(pd.arrays.ArrowExtensionArray(ORDERED["pyarrow"](x))),
    "stata": lambda x: _through_stata(pd.DataFrame({"v": x}), {"v": dict(enumerate(LEVELS))})["v"],
    "stata in part": lambda x: _through_stata(pd.DataFrame({"v": x}), {"v": {0: "none"}})["v"],
}


@pytest.mark.parametrize("form", ORDERED.values(), ids=ORDERED)
def test_ordered_labels_are_their_codes(form):
    codes, model = [2, 0, 1], _logit(("a", "b", "c"), 3, covariates=("z",))
    rows = Rows(_panel(form(codes), id=[0, 1, 2], x=form(codes), z=form(codes)), model)
    assert rows.states["x"].tolist() == rows.covariates["z"].tolist() == codes


@pytest.mark.parametrize("form", ORDERED.values(), ids=ORDERED)
def test_ordered_labels_are_states_in_queries(form):
    solution = _three_states()
    wanted = np.log(1 + np.exp([3.0, 1.0, 2.0]))
    found = solution.value({"x": form([2, 0, 1])})
    close(found - found[1], wanted - wanted[1], atol=1e-12)


@functools.cache
def _three_states():
    return ddc.solve(_logit(("a", "b"), 3), np.array([0.0, 1.0]))


def test_ordered_labels_are_covariates_and_initial_states():
    model = dataclasses.replace(
        _logit(("a", "b"), 3, covariates=("z",)), utility=lambda state, u: u * state["z"]
    )
    people = pd.DataFrame({"x": ORDERED["pandas"]([2, 0]), "z": ORDERED["pandas"]([1, 2])})
    solution = ddc.solve(model, np.array([0.0, 1.0]), covariates=people)
    data = ddc.simulate(solution, KEY, people, 1)
    assert data["x"].tolist() == [2, 0] and data["z"].tolist() == [1, 2]


def test_a_stata_file_gives_its_codes_and_missing_values():
    data = pd.DataFrame({"id": 1, "time": [0, 1, 2], "x": [0, 4, 1], "choice": [1, 0, 1]})
    data, labels = data.assign(y=[2.0, np.nan, 3.0]), {"choice": {0: "no", 1: "yes"}}
    labels["x"] = {0: "childless"}
    measured = {"y": ddc.Measurement(lambda state, choice, u: ddc.Normal(0.0, 1.0))}
    model = _logit(("home", "work"), 6, measurements=measured)
    for options in {}, {"convert_categoricals": False, "convert_missing": True}:
        rows = Rows(ddc.Panel(_through_stata(data, labels, **options)), model)
        assert rows.states["x"].tolist() == [0, 4, 1] and rows.choices.tolist() == [1, 0, 1]
        np.testing.assert_array_equal(rows.measured("y"), data["y"])


@pytest.mark.parametrize(
    ("name", "codes", "labels", "message"),
    [
        ("x", [1, 2, 1], dict(enumerate(LEVELS)), r"2 ordered categories \('some', 'many'\) for 3"),
        ("x", [-9, 0, 1], {-9: "refused"}, "what number 'refused' stands for"),
        ("z", [1, 1, 1], {0: "no", 1: "yes"}, "what number 'yes' stands for"),
        ("z", [12, 16, 99], {99: "unknown"}, "convert_categoricals=False"),
    ],
)
def test_labels_whose_codes_are_lost_are_refused(name, codes, labels, message):
    column = _through_stata(pd.DataFrame({"v": codes}), {"v": labels})["v"]
    rows = Rows(
        _panel(id=[0, 1, 2], **{"z": 0, name: column}), _logit(("a",), 3, covariates=("z",))
    )
    with pytest.raises(ddc.DataError, match=message):
        rows.columns()


def test_labels_with_no_order_are_refused():
    with pytest.raises(ddc.DataError, match=r"'some' in row 0.*ordered=True"):
        Rows(_panel(x=pd.Categorical(["some"] * 3)), _logit(("a",), 3)).columns()
