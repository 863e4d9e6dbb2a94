"""The keys of queries, initial states and options, and the arrays of `estimate_arrays`."""

import dataclasses
import inspect
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxddc as ddc
from jaxddc._api.states import read_states
from jaxddc._data.rows import Rows
from tests.helpers import KEY, SMALL_BUS, SMALL_THETA, close, small_fleet

FINITE = dataclasses.replace(SMALL_BUS, horizon=6)


def _initial(given):
    return read_states(FINITE, given, {"period": 0})


@pytest.mark.parametrize("key", ["Period", " period", "peroid", "perod", "periods", "periood"])
@pytest.mark.parametrize("table", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_a_misspelt_period_is_refused(key, table):
    with pytest.raises(ddc.DataError, match="did you mean 'period'"):
        _initial(table({"mileage": [0], key: [4]}))


def test_every_entry_point_checks_keys():
    solution = ddc.solve(FINITE, SMALL_THETA)
    for call in (
        lambda: ddc.simulate(solution, KEY, {"mileage": 0, "Period": 4}),
        lambda: ddc.forecast(solution, {"mileage": 0, "start_period": 4}),
        lambda: solution.value({"mileage": 0, "period": 0, "milage": 4}),
    ):
        with pytest.raises(ddc.DataError, match=r"is not a state.*did you mean"):
            call()


def test_another_word_for_the_period_is_not_ignored_in_silence():
    with pytest.warns(ddc.AccuracyWarning, match="'t' is not a state.*period 0"):
        _initial({"mileage": 0, "t": 4})


@pytest.mark.parametrize(
    "given",
    [
        {"mileage": 3, "mileage2": 9, "mileage_lag": 2, "miles": 1e4, "note": "x", 7: 0},
        {"mileage": 3, "age": 16, "time": 0},
        {"id": 1, "time": 4, "mileage": 3, "choice": 0},
        pd.DataFrame({"mileage": [3], "Mileage": [1e4], "time": 4, "period_length": 30}),
        {"mileage": 0.1 * 3 / 0.1},
        {"mileage": "3"},
    ],
)
def test_other_columns_may_come_along(given):
    states = _initial(given)
    assert states["mileage"].item() == 3 and states["period"].item() == 0


def test_names_that_differ_on_purpose_are_no_typos():
    states = {name: ddc.Discrete(2) for name in ("wage", "exp_a", "k", "price", "school")}
    given = dict.fromkeys(
        [*states, "age", "wave", "exp_b", "K", "price2", "log_price", "schooling"], 1
    )
    assert list(read_states(dataclasses.replace(SMALL_BUS, states=states), given)) == list(states)


def test_a_period_in_the_index_is_read():
    assert _initial(pd.DataFrame({"mileage": [0], "period": 4}).set_index("period"))["period"] == 4


def _arrays():
    return {name: small_fleet()[name].to_numpy().reshape(100, 40) for name in ("mileage", "choice")}


def _estimate(data, **options):
    return ddc.estimate_arrays(SMALL_BUS, data, SMALL_THETA, ["p"], **options)


@pytest.mark.slow
def test_arrays_as_people_keep_them():
    mileage, choice = _arrays().values()
    weights = np.ones((100, 40))
    weights[::3, 30:] = 0
    panel = ddc.Panel(small_fleet(), weight=weights.ravel())
    wanted = ddc.estimate(SMALL_BUS, panel, SMALL_THETA, ["p"]).theta["rc"]
    names = np.array([" Keep", "REPLACE"], object)[choice]
    for data in (
        {"mileage": mileage * 0.1 / 0.1, "choice": np.where(weights, names, None)},
        {"mileage": np.ma.array(mileage, mask=weights == 0), "choice": choice.astype(str).tolist()},
        {" mileage": mileage.astype(str), "choice": pd.DataFrame(1.0 * choice), "note": names},
    ):
        close(_estimate(data, weights=weights.tolist()).theta["rc"], wanted, atol=1e-6)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda a: small_fleet(), {}, "use Panel and estimate"),
        (lambda a: list(a.values()), {}, "dict of arrays"),
        (lambda a: {**a, "choice": [[0, 1], [0]]}, {}, "differ in length"),
        (lambda a: {**a, "choice": np.full((100, 40), "kep")}, {}, r"'kep' at \[0, 0\].*keep"),
        (lambda a: {**a, "mileage": np.zeros((100, 40), "M8[D]")}, {}, "must be a number"),
        (lambda a: {**a, "mileage": a["mileage"][..., None]}, {}, "shape"),
        (lambda a: {name: x[:0] for name, x in a.items()}, {}, "empty"),
        (dict, {"weights": jnp.ones(40)}, r"\(100, 40\), or \(100,\)"),
        (dict, {"weights": "w"}, "weights themselves"),
    ],
)
def test_bad_arrays(change, options, message):
    with pytest.raises(ddc.DataError, match=message):
        _estimate(change(_arrays()), **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: ddc.simulate(model, KEY, {"mileage": 0}, 3),
        lambda model: ddc.simulate_arrays(model, KEY, {"mileage": 0}, 3),
        lambda model: ddc.forecast(model, {"mileage": 0}, 3),
        ddc.stationary_distribution,
        ddc.plots.value,
        ddc.plots.controls,
        lambda model: ddc.plots.fitted_choices(model, None),
    ],
)
def test_a_model_in_place_of_a_solution(call):
    with pytest.raises(ddc.ModelError, match=r"must be a jaxddc\.Solution, not a Model"):
        call(SMALL_BUS)


@pytest.mark.parametrize(
    "call",
    [
        lambda theta: ddc.solve(SMALL_BUS, theta),
        lambda theta: ddc.solve_batch(SMALL_BUS, theta),
        lambda theta: ddc.refine(SMALL_BUS, theta),
        lambda theta: ddc.estimate(SMALL_BUS, ddc.Panel(small_fleet()), theta),
        lambda theta: ddc.estimate_arrays(SMALL_BUS, _arrays(), theta),
        lambda theta: ddc.log_likelihood(SMALL_BUS, ddc.Panel(small_fleet()))(theta),
    ],
)
def test_a_solution_in_place_of_parameters(call):
    with pytest.raises(ddc.ModelError, match=r"Solution's `\.theta`"):
        call(ddc.solve(SMALL_BUS, SMALL_THETA))


@pytest.mark.parametrize(
    "call",
    [
        lambda model, panel: ddc.estimate(model, panel, SMALL_THETA),
        lambda model, panel: ddc.estimate_moments(model, panel, SMALL_THETA, lambda s, c: c),
        ddc.log_likelihood,
        ddc.plots.life_cycle,
    ],
)
def test_a_model_or_a_panel_of_the_wrong_kind(call):
    with pytest.raises(ddc.DataError, match=r"jaxddc\.Panel.*not a DataFrame"):
        call(SMALL_BUS, small_fleet())
    with pytest.raises(ddc.ModelError, match=r"jaxddc\.Model, not a Solution"):
        call(ddc.solve(SMALL_BUS, SMALL_THETA), ddc.Panel(small_fleet()))


@pytest.mark.parametrize("module", [ddc, ddc.datasets, ddc.examples, ddc.plots])
def test_every_function_refuses_an_unknown_option_and_pickles(module):
    functions = [f for name in module.__all__ if inspect.isfunction(f := getattr(module, name))]
    assert functions
    for function in functions:
        assert pickle.loads(pickle.dumps(function)) is function
        with pytest.raises(TypeError, match=rf"{function.__name__}\(\) "):
            function(colour="red")


def test_a_users_own_type_error_is_left_alone():
    model = dataclasses.replace(SMALL_BUS, utility=lambda state, theta: len(3))
    with pytest.raises(TypeError, match="has no len") as caught:
        ddc.solve(model, SMALL_THETA)
    assert not isinstance(caught.value, ddc.ModelError)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"types": 2}, r"`types` must be a jaxddc\.Types"),
        ({"constraints": "positive"}, "maps names to constraints"),
        ({"observation": "wage"}, "`observation` must be a function"),
        ({"transitions": "False"}, "a bool or a function"),
        ({"callback": lambda: None}, "function of one Iterate"),
        ({"fixed": {"rc": 0.0}}, "0.0 for 'rc' would be ignored"),
    ],
)
def test_an_option_of_the_wrong_kind_is_named(options, message):
    with pytest.raises(ddc.ModelError, match=message):
        ddc.estimate(SMALL_BUS, ddc.Panel(small_fleet()), SMALL_THETA, **options)


def test_a_list_that_serves_as_an_index_is_told_why_it_cannot():
    model = dataclasses.replace(SMALL_BUS, utility=lambda s, t: jnp.eye(2)[t["row"][s["mileage"]]])
    with pytest.raises(ddc.ModelError, match="as a NumPy array of integers"):
        ddc.solve(model, {**SMALL_THETA, "row": [0, 1] * 6})


@pytest.mark.parametrize(
    "names",
    [("keep_dummy", "replace_dummy"), ("dKeep", "dReplace"), ("choice_False", "choice_True")],
)
def test_series_and_dummies_are_matched_by_their_labels_not_their_order(names):
    data = small_fleet()
    columns = {name: data[name] for name in ("id", "time")}
    columns |= {"mileage": data["mileage"][::-1], names[0]: 1 - data["choice"]}
    rows = Rows(ddc.Panel({**columns, names[1]: data["choice"]}, choice=names[::-1]), SMALL_BUS)
    assert rows.choices.tolist() == data["choice"].tolist()
    assert rows.states["mileage"].tolist() == data["mileage"].tolist()
