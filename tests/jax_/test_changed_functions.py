"""A plain call sees what was changed since the last one, and earlier results stay as they were."""

import argparse
import configparser
import copy
import dataclasses
import functools
import gc
import pickle
import threading
import types
import weakref
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxddc as ddc
from jaxddc._jax.user_code.versions import current
from tests.helpers import KEY, close

SUBSIDY = 1.0
STATE = {"x": 0}


def _stay(state, choice, theta):
    return {"x": 0}


def _subsidised(state, theta):
    return jnp.array([0.0, SUBSIDY + theta["gain"]])


def _model(utility=_subsidised, **options):
    """A static logit."""
    return ddc.Model({"x": ddc.Discrete(2)}, ("no", "yes"), utility, _stay, 0.5, **options)


def _subsidy():
    return SUBSIDY


def _set_subsidy(value):
    globals()["SUBSIDY"] = value


@pytest.fixture(autouse=True)
def _restored():
    yield
    _set_subsidy(1.0)


class Settings:
    rate = 1.0

    def __init__(self):
        self.gain, self.results = 1.0, []

    def read(self):
        return self.gain * self.rate * SUBSIDY


class Derived(Settings):
    @property
    def total(self):
        return super().read()


@dataclasses.dataclass(slots=True)
class Slotted:
    gain: float = 1.0


def _cell():
    gain = 1.0

    def change(value):
        nonlocal gain
        gain = value

    return lambda: gain, change


def _helper():
    def helper():
        return 1.0

    def change(value):
        nonlocal helper

        def helper():
            return 3.0

    return lambda: helper(), change


def _attribute(holder, name="gain"):
    return lambda: holder.gain, functools.partial(setattr, holder, name)


def _module():
    module = types.ModuleType("settings")
    module.gain = 1.0
    return _attribute(module)


def _class_attribute():
    kind = type("Own", (Derived,), {})
    settings = kind()
    return lambda: settings.total, functools.partial(setattr, kind, "rate")


def _item(holder, key):
    return lambda: holder[key], functools.partial(holder.__setitem__, key)


def _frame():
    frame = pd.DataFrame({"gain": [1.0]})
    return lambda: frame["gain"].mean(), functools.partial(frame.__setitem__, "gain")


def _by_name():
    settings, name = Settings(), "gain"
    return lambda: getattr(settings, name), functools.partial(setattr, settings, name)


def _other_model():
    base = _model()
    return lambda: base.utility({}, {"gain": 0.0})[1], _set_subsidy


def _custom_rule():
    scaled = jax.custom_jvp(lambda x: x * SUBSIDY)
    scaled.defjvps(lambda tangent, *_: tangent * SUBSIDY)
    return lambda: scaled(1.0) * jax.grad(scaled)(1.0) / SUBSIDY, _set_subsidy


def _jitted():
    helper = jax.jit(lambda shape: jnp.ones(shape) * SUBSIDY, static_argnums=0)
    return lambda: helper(()), _set_subsidy


def _beside_a_lock():
    held = {"lock": threading.Lock(), "gain": 1.0}
    return _item(held, "gain")


def _settings_file():
    settings = configparser.ConfigParser()
    settings["policy"] = {"gain": "1"}
    return lambda: settings.getfloat("policy", "gain"), lambda x: settings.set(
        "policy", "gain", str(x)
    )


def _compared():
    baseline, policy = Slotted(), Slotted()
    return lambda: 1.0 if policy == baseline else 3.0, functools.partial(setattr, policy, "gain")


def _replaced():
    policy = Slotted()
    return lambda: dataclasses.replace(policy).gain, functools.partial(setattr, policy, "gain")


def _called(wrapper):
    return lambda: wrapper(1.0), _set_subsidy


def _scaled(x):
    return x * SUBSIDY


# Each gives a function that reads 1, and one that changes what it reads.
READERS = {
    "global": lambda: (_subsidy, _set_subsidy),
    "cell": _cell,
    "redefined helper": _helper,
    "attribute": lambda: _attribute(Settings()),
    "slot": lambda: _attribute(Slotted()),
    "namespace": lambda: _attribute(types.SimpleNamespace(gain=1.0)),
    "module": _module,
    "class attribute": _class_attribute,
    "method": lambda: (Derived().read, _set_subsidy),
    "getattr": _by_name,
    "dict": lambda: _item({"gain": 1.0}, "gain"),
    "list": lambda: _item([1.0], 0),
    "table": lambda: _item(np.ones(2), 1),
    "frame": _frame,
    "partial": lambda: (functools.partial(lambda x: x * SUBSIDY, 1.0), _set_subsidy),
    "cond": lambda: (lambda: jax.lax.cond(True, _subsidy, _subsidy), _set_subsidy),
    "jit": _jitted,
    "checkpoint": lambda: (jax.checkpoint(_subsidy), _set_subsidy),
    "custom rule": _custom_rule,
    "other model": _other_model,
    "beside a lock": _beside_a_lock,
    "command line": lambda: _attribute(argparse.Namespace(gain=1.0)),
    "settings file": _settings_file,
    "compared dataclasses": _compared,
    "replaced dataclass": _replaced,
    "vectorize": lambda: _called(np.vectorize(_scaled)),
    "filter_jit": lambda: _called(eqx.filter_jit(_scaled)),
}


@pytest.mark.parametrize("kind", READERS)
def test_each_way_to_read_a_number_is_followed(kind):
    read, change = READERS[kind]()
    model = _model(lambda state, theta: read())
    before = current(model)
    assert model.utility({}, {}) == 1 and current(model) is before
    change(3.0)
    after = current(model)
    assert (before.utility({}, {}), after.utility({}, {})) == (1, 3)
    assert current(model) is after


class Payoffs(eqx.Module):
    def utility(self, state, theta):
        return _subsidised(state, theta)


def _cached():
    subsidy = functools.cache(_subsidy)
    return lambda state, theta: jnp.array([0.0, subsidy()]), subsidy.cache_clear


@pytest.mark.parametrize(
    "make",
    [
        lambda: (Payoffs().utility, list),
        lambda: (eqx.Partial(_subsidised), list),
        lambda: (functools.singledispatch(_subsidised), list),
        _cached,
    ],
    ids=["equinox method", "equinox partial", "dispatch", "cleared cache"],
)
def test_a_change_behind_a_wrapper_is_seen(make):
    utility, clear = make()
    model = _model(utility)
    before = current(model)
    assert before.utility({}, {"gain": 0.0})[1] == 1 and current(model) is before
    _set_subsidy(3.0)
    clear()
    after = current(model)
    assert after is not before and after.utility({}, {"gain": 0.0})[1] == 3


def test_what_shared_code_writes_is_no_change():
    memo, counts = {}, {"calls": 0}

    class Shared(NamedTuple):
        def subsidy(self):
            counts["calls"] += 1
            return memo.setdefault(SUBSIDY, SUBSIDY)

    model = _model(lambda state, theta: Shared().subsidy())
    before = current(model)
    assert [before.utility({}, {}), before.utility({}, {})] == [1, 1]
    assert current(model) is before
    _set_subsidy(3.0)
    assert current(model).utility({}, {}) == 3


@pytest.mark.slow
def test_the_estimates_of_an_earlier_fit_are_followed():
    panel = ddc.Panel({"id": range(4), "time": [0] * 4, "x": [0] * 4, "choice": [1, 1, 1, 0]})
    fit = ddc.estimate(_model(), panel, {"gain": 0.0})
    model = _model(lambda state, theta: fit.theta["gain"])
    before = current(model)
    assert current(model) is before
    fit.theta["gain"] = 3.0
    close(before.utility({}, {}), np.log(3) - 1, atol=1e-6)
    assert current(model).utility({}, {}) == 3


def test_a_counterfactual_leaves_the_earlier_solution_as_it_was(compilations):
    model, theta = _model(), {"gain": 0.0}
    before = ddc.solve(model, theta)
    assert before.model is model
    _set_subsidy(-2.0)
    after = ddc.solve(model, theta)
    for solution, subsidy in [(before, 1.0), (after, -2.0)]:
        close(solution.choice_probabilities(STATE)[1], expit(subsidy), atol=1e-12)
    assert after.model is model and before.model.utility({}, theta)[1] == 1
    compilations.clear()
    _set_subsidy(1.0)
    close(ddc.solve(model, theta).choice_probabilities(STATE)[1], expit(1.0), atol=1e-12)
    assert not compilations


@pytest.mark.slow
def test_batches_simulations_and_statistics_follow_a_table():
    table = np.array([1.0, 0.0])
    model = _model(lambda state, theta: jnp.array([0.0, jnp.asarray(table)[state["x"]] + theta]))

    def statistic(state, choice):
        return jnp.asarray(table)[state["x"]] * choice

    before = ddc.solve(model, 0.0)
    close(ddc.forecast(before, STATE, 1, statistic), [[expit(1.0)]], atol=1e-12)
    ddc.solve_batch(model, np.zeros(2))
    table[0] = -30.0
    close(ddc.forecast(before, STATE, 1, statistic), [[-30 * expit(1.0)]], atol=1e-12)
    chosen = ddc.simulate_arrays(before, KEY, {"x": np.zeros(2000, int)}, 1)["choice"]
    close(chosen.mean(), expit(1.0), atol=0.04)
    batch = ddc.solve_batch(model, np.array([30.0, 31.0]))
    close(batch.choice_probabilities(STATE)[:, 1], expit([0.0, 1.0]), atol=1e-12)


@pytest.mark.slow
def test_a_likelihood_and_a_fit_follow_a_global():
    model = _model()
    panel = ddc.Panel({"id": range(4), "time": [0] * 4, "x": [0] * 4, "choice": [1, 1, 1, 0]})
    likelihood = ddc.log_likelihood(model, panel)
    for subsidy in (1.0, -2.0):
        _set_subsidy(subsidy)
        wanted = 3 * np.log(expit(subsidy)) + np.log(expit(-subsidy))
        close(likelihood({"gain": 0.0}), wanted, atol=1e-12)
        fit = ddc.estimate(model, panel, {"gain": 0.0}, progress=False)
        close(fit.theta["gain"], np.log(3) - subsidy, atol=1e-5)


class Study(Settings):
    def __init__(self):
        super().__init__()
        self.model = _model(self.utility)

    def utility(self, state, theta):
        return jnp.array([0.0, self.read()])


def test_what_no_function_reads_makes_no_new_version_and_is_freed():
    study, seen = Study(), []
    logged = _model(lambda state, theta: seen.append(state))
    versions = current((study.model, logged))
    study.results.append(np.ones(3))
    study.calls = 1
    versions[1].utility("a state", {})
    assert current((study.model, logged)) == versions and seen == ["a state"]
    alive = weakref.ref(study)
    del study, versions
    gc.collect()
    assert alive() is None


class Shifted(ddc.Distribution):
    def from_uniform(self, u):
        return u + SUBSIDY


def test_a_change_that_no_copy_can_keep_out_is_refused_for_the_earlier_version():
    model = _model(shocks=lambda state, theta: {"e": Shifted()})
    before = current(model)
    _set_subsidy(3.0)
    assert current(model) is not before
    assert current(model).shocks({}, {})["e"].from_uniform(0.0) == 3
    with pytest.raises(ddc.ModelError, match="before a change in Shifted"):
        before.shocks({}, {})


class Parameters(NamedTuple):
    gain: float

    def total(self):
        return self.gain + SUBSIDY


def test_a_method_of_theta_is_followed_and_an_earlier_solution_does_not_mix():
    model = _model(lambda state, theta: jnp.array([0.0, theta.total()]))
    before = ddc.solve(model, Parameters(0.0))
    _set_subsidy(3.0)
    close(ddc.solve(model, Parameters(0.0)).choice_probabilities(STATE)[1], expit(3), atol=1e-12)
    with pytest.raises(ddc.ModelError, match="before a change in Parameters"):
        before.choice_probabilities(STATE)


class Unloadable(dict):
    def __reduce__(self):
        return int, ("not a number",)


def test_a_function_that_cannot_be_copied_serves_until_it_changes():
    held = Unloadable(gain=2.0)
    before = current(_model(lambda state, theta: held["gain"] * SUBSIDY))
    assert before.utility({}, {}) == 2
    _set_subsidy(3.0)
    with pytest.raises(ddc.ModelError, match="before a change in"):
        before.utility({}, {})


def test_a_solution_pickles_while_its_functions_are_unchanged():
    solution = ddc.solve(_model(), {"gain": 0.0})
    stored = pickle.loads(pickle.dumps(solution))
    _set_subsidy(3.0)
    for kept in (stored, copy.deepcopy(solution)):
        assert kept.model.utility({}, {"gain": 0.0})[1] == 1
    with pytest.raises(pickle.PicklingError, match="has changed"):
        pickle.dumps(solution)
