"""An index beyond a user's table is an error if the read reaches an open choice, and only then."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import jaxddc as ddc
from jaxddc._model.user_functions import call_user
from tests.helpers import KEY, close

TABLE = np.array([0.5, 1.0, 2.0])
SQUARE = np.arange(12.0).reshape(4, 3)
AGES = np.arange(-4, 5)
slow = pytest.mark.slow


def _at(index, table=TABLE):
    return jnp.asarray(table)[index]


def _summed(index):
    return jax.lax.scan(lambda total, i: (total + _at(i), None), 0.0, jnp.stack([0, index]))[0]


def _counted(index):
    return jax.lax.while_loop(lambda x: x < _at(index), lambda x: x + 1, 0.0)


STRAY = {
    "plain": _at,
    "second axis": lambda i: _at((1, i), SQUARE),
    "column": lambda i: _at((slice(None), i), SQUARE).sum(),
    "vector": lambda i: _at(jnp.stack([0, i]))[1],
    "take": lambda i: jnp.take(jnp.arange(3), i) > 0,
    "along an axis": lambda i: jnp.take_along_axis(jnp.arange(3), i[None], 0)[0],
    "compared": lambda i: jnp.where(_at(i) > 1, 1.0, 0.0),
    "as an index": lambda i: _at(_at(i, np.array([2, 1, 0]))),
    "jit": jax.jit(_at),
    "vmap": lambda i: jax.vmap(_at)(jnp.stack([0, i])).max(),
    "cond": lambda i: jax.lax.cond(i == 0, lambda: 0.0, lambda: _at(i)),
    "scan": _summed,
    "while": _counted,
    "product": lambda i: jnp.ones(2) @ _at(jnp.stack([0, i])),
    "written": lambda i: jnp.zeros(2).at[1].add(_at(i))[1],
    "sorted": lambda i: jnp.sort(_at(jnp.stack([0, i])))[0],
}
LEGAL = {
    "where": lambda i: jnp.where(abs(i) < 3, _at(i), 0.0),
    "cond": lambda i: jax.lax.cond(abs(i) < 3, _at, lambda _: 0.0, i),
    "times a condition": lambda i: _at(i) * (abs(i) < 3),
    "and": lambda i: (abs(i) < 3) & (_at(i) > 0),
    "closed": lambda i: _at(i) + jnp.where(abs(i) < 3, jnp.sin(i * 1.0), -jnp.inf),
    "other entry": lambda i: jnp.exp(_at(jnp.stack([0, i]))).cumsum()[0],
    "no weight": lambda i: jax.nn.one_hot(0, 2) @ _at(jnp.stack([0, i])),
    "overwritten": lambda i: _at(jnp.stack([0, i])).at[1].set(0.0).sum(),
    "clip": lambda i: jnp.asarray(TABLE).at[i].get(mode="clip"),
    "fill": lambda i: jnp.asarray(TABLE).at[i].get(mode="fill", fill_value=0),
    "take and wrap": lambda i: jnp.take(TABLE, i, mode="wrap"),
    "take and fill": lambda i: jnp.nan_to_num(jnp.take(TABLE, i, mode="fill")),
    "interp": lambda i: jnp.interp(i, TABLE, TABLE),
}


def _checked(function):
    return jax.jit(jax.vmap(lambda i: call_user("utility", function, i)))(AGES)


@pytest.mark.parametrize("kind", STRAY)
def test_a_result_is_nan_where_numpy_would_raise(kind):
    assert np.isnan(_checked(STRAY[kind])).tolist() == ((AGES < -3) | (AGES > 2)).tolist()


@pytest.mark.parametrize("kind", LEGAL)
def test_a_read_that_has_no_say_changes_nothing(kind):
    found = np.asarray(_checked(LEGAL[kind]), float)
    assert not np.isnan(found).any()
    np.testing.assert_array_equal(found, jax.jit(jax.vmap(LEGAL[kind]))(AGES))


def test_a_function_without_a_table_is_traced_as_it_is():
    def plain(x):
        return jnp.where(x > 0, jnp.exp(x), 0) * jnp.arange(3)[1]

    checked = jax.make_jaxpr(lambda x: call_user("utility", plain, x))(1.0)
    assert str(checked) == str(jax.make_jaxpr(plain)(1.0))


def _older(state, choice, theta):
    return {"age": jnp.minimum(state["age"] + 1, 4) * (1 - choice)}


def _upkeep(state, theta):
    return jnp.array([-_at(state["age"], theta["upkeep"]), -3.0])


BASE = ddc.Model(
    {"age": ddc.Discrete(5)},
    ("keep", "replace"),
    lambda state, theta: jnp.array([-0.1 * state["age"] + state.get("e", 0), -3.0]),
    _older,
    0.9,
)
THETA = {"upkeep": TABLE}
AT_THREE = "At age=3, for the choice 'keep': `{}` reads the index 3 of a table whose length is 3"
FAULTS = {
    "utility": ({"utility": _upkeep}, AT_THREE.format("utility")),
    "transition": (
        {"transition": lambda s, c, t: {"age": _at(s["age"], np.array([1, 2, 3]))}},
        AT_THREE.format("transition"),
    ),
    "available": (
        {"available": lambda s: jnp.array([_at(s["age"]) < 2, True])},
        AT_THREE.format("available"),
    ),
    "shocks": (
        {"shocks": lambda s, t: {"e": ddc.Normal(_at(s["age"]), 1.0)}},
        AT_THREE.format("shocks"),
    ),
    "within a law": (
        {
            "transition": lambda s, c, t: {
                "age": ddc.Transformed(
                    ddc.Categorical([0.5, 0.5]), lambda k: k * _at(s["age"]) // 1
                )
            }
        },
        AT_THREE.format("transition"),
    ),
    "negative": (
        {"utility": lambda s, t: jnp.array([0.0, _at(-s["age"])])},
        "age=4, for the choice 'replace': `utility` reads the index -4 of",
    ),
    "period": (
        {"utility": lambda s, t: jnp.array([0.0, _at(s["period"])]), "horizon": 4},
        "At period=3, age=0, for the choice 'replace': `utility` reads the index 3",
    ),
    "choice": (
        {"transition": lambda s, c, t: {"age": _at(c, np.array([1]))}},
        "'replace': `transition` reads the index 1 of a table whose length is 1",
    ),
    "terminal": (
        {"terminal": lambda s, t: _at(s["age"]), "horizon": 2},
        "At period=1, age=2, for the choice 'keep': `terminal` reads the index 3",
    ),
    "taste": (
        {"taste": ddc.Logit(lambda s, t: _at(s["age"]))},
        "At age=3: `scale` reads the index 3",
    ),
    "discount": (
        {"discount": lambda t: jnp.asarray(t["upkeep"])[3] / 4},
        "`discount` reads the index 3",
    ),
}


@pytest.mark.parametrize(
    "kind", [k if k in ("utility", "transition") else pytest.param(k, marks=slow) for k in FAULTS]
)
def test_the_error_names_the_state_the_index_and_the_length(kind):
    changes, message = FAULTS[kind]
    with pytest.raises(ddc.ModelError, match=message):
        ddc.solve(dataclasses.replace(BASE, **changes), THETA)


@slow
def test_a_covariate_as_an_index_fails_alone_under_a_transformation():
    model = dataclasses.replace(
        BASE, utility=lambda s, t: jnp.array([0.0, _at(s["region"])]), covariates=("region",)
    )
    batch = jax.vmap(lambda r: ddc.solve(model, {}, covariates={"region": r}))(jnp.array([2, 3]))
    assert batch.status.tolist() == [0, ddc.Status.BAD_UTILITY]
    assert np.isnan(batch.value({"age": 0})).tolist() == [False, True]
    with pytest.raises(ddc.ModelError, match=r"region=3.*index 3 of a table whose length is 3"):
        ddc.solve(model, {}, covariates={"region": [2, 3]})


@slow
def test_a_terminal_value_is_checked_where_a_sieve_holds_the_expected_value():
    model = dataclasses.replace(
        BASE,
        states={"age": ddc.Discrete(5), "x": ddc.Continuous(0, 1)},
        transition=lambda s, c, t: _older(s, c, t) | {"x": s["x"] / 2},
        terminal=lambda s, t: _at(s["age"]),
        horizon=2,
    )
    with pytest.raises(ddc.ModelError, match=r"age=2.*'keep': `terminal` reads the index 3"):
        ddc.solve(model, {}, ddc.Sieve(ddc.Chebyshev(2), target="expected"))


@slow
def test_a_measurement_is_checked_where_it_is_drawn():
    price = ddc.Measurement(lambda s, c, t: ddc.Normal(_at(s["age"]), 1.0))
    solution = ddc.solve(dataclasses.replace(BASE, measurements={"price": price}), {})
    with pytest.raises(ddc.ModelError, match="agent 1 at age=4: `measurement` reads the index 4"):
        ddc.simulate(solution, KEY, {"age": [0, 4]}, 1)


def test_reads_of_closed_choices_and_of_states_never_reached_are_legal():
    model = dataclasses.replace(
        BASE,
        utility=_upkeep,
        transition=lambda s, c, t: {"age": jnp.where(c, 0, _at(s["age"], np.array([1, 2])))},
        available=lambda s: jnp.array([s["age"] < 2, s["age"] < 3]),
        terminal=lambda s, t: _at(s["age"]),
        horizon=3,
    )
    values = TABLE
    for _ in range(3):
        keep = np.append(-TABLE[:2] + 0.9 * values[1:], -np.inf)
        values = logsumexp([keep, np.full(3, -3 + 0.9 * values[0])], axis=0)
    close(ddc.solve(model, THETA).value({"period": 0, "age": np.arange(3)}), values, atol=1e-12)


@slow
def test_a_stray_index_is_named_in_a_statistic_and_in_the_shares_of_types():
    model = ddc.Model(
        {"age": ddc.Discrete(5)},
        ("keep", "replace"),
        lambda s, t: jnp.array([0, t["gain"]]),
        lambda s, c, t: {"age": jnp.minimum(s["age"] + 1, 4)},
        0.9,
    )
    named = "reads the index 3 of a table whose length is 3"
    with pytest.raises(ddc.ModelError, match=f"`statistic` {named}"):
        ddc.forecast(ddc.solve(model, {"gain": 1}), {"age": 0}, 5, lambda s, c: _at(s["age"]))
    types = ddc.Types("gain", lambda row, t: jax.nn.softmax(jnp.array([0, _at(row["age"])])))
    panel = ddc.Panel({"id": [1, 2], "time": 0, "age": [0, 3], "choice": 0})
    with pytest.raises(ddc.DataError, match=f"row 1.*`shares` {named}"):
        ddc.log_likelihood(model, panel, types=types)({"gain": [0, 1]})
