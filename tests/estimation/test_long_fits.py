"""What a long fit shows, what survives Ctrl-C, and what it need not compile or compute again."""

import dataclasses
import pickle
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxddc as ddc
from jaxddc._jax.staging import stage
from tests import helpers
from tests.helpers import SMALL_BUS, SMALL_THETA, close, small_fleet

START = {**SMALL_THETA, "rc": 1.0, "theta11": 50.0}


def _fit(data=None, start=START, model=SMALL_BUS, **options):
    return ddc.estimate(
        model, ddc.Panel(small_fleet() if data is None else data), start, "p", **options
    )


def _by_numpy(theta):
    return helpers.small_fleet_terms(**theta, data=small_fleet()).sum()


def test_the_callback_sees_each_iterate_of_each_start(capsys):
    seen = []
    fit = _fit(starts=[{"rc": 8.0}], callback=seen.append, progress=True)
    for number, first in enumerate((1.0, 8.0)):
        own = [iterate for iterate in seen if iterate.start == number]
        assert (
            own[0].theta["rc"] == first and own[0].step == 1 and list(own[0].theta) == list(START)
        )
        close([i.criterion for i in own], [_by_numpy(i.theta) for i in own], atol=1e-8)
        close(own[-1].theta["rc"], fit.theta["rc"], atol=1e-6)
        assert own[0].gradient_norm > 10 and own[-1].gradient_norm < 1e-6
    shown = capsys.readouterr().err
    assert "iteration" in shown and "criterion -1786.29" in shown and "gradient" in shown
    with pytest.raises(ddc.ModelError, match="`callback` must be a function"):
        _fit(callback=[])


@pytest.mark.slow
def test_the_callback_sees_optax_too():
    seen = []
    fit = _fit(optimizer=optax.lbfgs(), constraints={"rc": "positive"}, callback=seen.append)
    assert [iterate.step for iterate in seen] == list(range(1, fit.steps + 1))
    close(seen[2].criterion, _by_numpy(seen[2].theta), atol=1e-8)


@pytest.fixture
def keyboard():
    """Ctrl-C as at a terminal: a shell's background jobs start with it ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_keeps_the_best_point_which_can_be_started_from(keyboard):
    seen = []

    def impatient(iterate):
        seen.append(iterate)
        if len(seen) == 3:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt, match=r"best point so far.*rc = .*theta11 = ") as stop:
        _fit(callback=impatient)
    best = pickle.loads(pickle.dumps(stop.value)).theta
    assert isinstance(stop.value, ddc.Interrupted) and best["rc"] == seen[-1].theta["rc"]
    again, whole = _fit(start=best), _fit()
    assert again.steps < whole.steps
    close(again.theta["rc"], whole.theta["rc"], atol=1e-6)


def test_ctrl_c_does_not_wait_for_the_evaluation_under_way(keyboard):
    released, ended = threading.Event(), threading.Event()

    def hold(rc):
        if rc != START["rc"] and not ended.is_set():
            released.wait(0.3)
            signal.raise_signal(signal.SIGINT)  # On this thread, which is not the main one.
            released.wait(60)
            ended.set()

    def discount(theta):
        jax.debug.callback(lambda rc: (hold(rc), released.wait(0.05))[0], theta["rc"])
        return 0.9

    try:
        with pytest.raises(ddc.Interrupted) as stop:
            _fit(model=dataclasses.replace(SMALL_BUS, discount=discount))
        assert not ended.is_set() and stop.value.theta["rc"] == START["rc"]
    finally:
        released.set()
    assert ended.wait(60)


def _resample(data):
    drawn = np.random.default_rng(0).choice(data["id"].unique(), data["id"].nunique())
    return pd.concat([data[data["id"] == old].assign(id=new) for new, old in enumerate(drawn)])


def _engines():
    model, method = helpers.ENGINE, ddc.Sieve(ddc.Chebyshev(6), ddc.Quadrature(3))
    solution = ddc.solve(model, helpers.WIDE, method)
    data = ddc.simulate(solution, helpers.KEY, {"mileage": np.zeros(64)}, 32)
    fixed = ["scale", "a", "b", "beta"]
    return data, lambda panel: ddc.estimate(model, panel, helpers.WIDE, fixed, method)


def _types():
    start = {**SMALL_THETA, "rc": [2.5, 3.5], "shares": [0.3, 0.7]}
    fixed, types = ["p", "theta11", "rc[0]", "shares"], ddc.Types("rc")
    return small_fleet(), lambda panel: ddc.estimate(SMALL_BUS, panel, start, fixed, types=types)


def _replaced(state, choice):
    return [choice]


def _moments():
    data = small_fleet().query("time < 8")
    return data, lambda panel: ddc.estimate_moments(
        SMALL_BUS, panel, START, _replaced, ["p", "theta11"]
    )


@pytest.mark.parametrize("case", [pytest.param(_engines, marks=pytest.mark.slow), _types, _moments])
@pytest.mark.filterwarnings("ignore:The method is too coarse")
def test_fewer_rows_or_a_resample_compile_nothing(case, compilations):
    data, fit = case()
    data = data[data["time"] <= 5 + 3 * data["id"]]
    first = fit(ddc.Panel(data))
    compilations.clear()
    others = [fit(ddc.Panel(rows)) for rows in (data[:-3], data[data["id"] > 4], _resample(data))]
    assert not compilations
    assert all(other.converged and other.start_values != first.start_values for other in others)


def test_starts_and_the_bootstrap_compile_nothing_of_their_own(compilations):
    _fit()
    compilations.clear()
    fit = _fit(starts=[{"rc": 5.0}, {"rc": 0.0}], covariance="bootstrap", replications=20)
    assert fit.converged and not compilations


def test_work_that_does_not_change_is_done_once_in_loops_over_rows_too():
    rows = np.linspace(0, 1, 12).reshape(4, 3)

    def function(scale):
        by_row = jax.lax.map(jax.checkpoint(lambda row: scale * jnp.cos(row).sum()), rows)
        return jax.jit(lambda x: x * jnp.exp(jnp.asarray(rows)).sum())(by_row)

    staged = jax.jit(lambda: stage(function, 0.0))()
    rest = str(jax.make_jaxpr(lambda staged, x: staged(x))(staged, 2.0))
    assert "cos" not in rest and "exp" not in rest
    close(staged(2.0), 2 * np.cos(rows).sum(axis=1) * np.exp(rows).sum(), atol=1e-12)


def test_it_is_done_once_in_the_loops_of_reverse_mode_as_well():
    rows = np.linspace(0, 1, 12).reshape(4, 3)

    def total(rows, w):
        return jax.lax.map(jax.checkpoint(lambda row: jnp.exp(jnp.cos(row) @ w)), rows).sum()

    w = np.array([0.1, 0.2, 0.3])
    staged = jax.jit(lambda rows: stage(lambda w: jax.grad(total, 1)(rows, w), w))(rows)
    assert "cos" not in str(jax.make_jaxpr(lambda staged, x: staged(x))(staged, w))
    close(staged(w), np.exp(np.cos(rows) @ w) @ np.cos(rows), atol=1e-12)
