"""Summaries, comparisons, and stored fits."""

import dataclasses
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxddc as ddc
from tests import helpers
from tests.helpers import SMALL_BUS, SMALL_THETA, close, differences, small_fleet


def _fit(fixed=("p",), start=SMALL_THETA, **options):
    return ddc.estimate(SMALL_BUS, ddc.Panel(small_fleet()), start, fixed, **options)


def test_the_summary_counts_what_was_used_and_gives_aic_and_bic():
    # Ten buses have no weight, and each of the others lacks a month and so two moves.
    data = small_fleet().query("time != 7").assign(w=lambda d: 2.0 * (d["id"] >= 10))
    panel = ddc.Panel(data, weight="w")
    fit = ddc.estimate(
        SMALL_BUS, panel, SMALL_THETA, constraints={"p": "simplex"}, transitions=True
    )
    assert fit.used == (90, 90 * 39, 90 * 37, 2 * 90 * 39) and fit.individuals == 100
    aic, bic = -2 * fit.log_likelihood + 4 * np.array([2, np.log(2 * 90 * 39)])
    close([fit.aic, fit.bic], [aic, bic], atol=1e-9)
    lines = fit.summary().splitlines()
    wanted = (
        "Individuals: 90",
        "Choices: 3,510",
        "Moves: 3,330",
        f"AIC: {aic:.2f}",
        f"BIC: {bic:.2f}",
    )
    assert set(wanted) <= set(lines) and f"gradient norm {fit.gradient_norm:.1e}" in lines[-1]


def test_the_gradient_norm_is_the_distance_left_in_standard_errors():
    best = _fit()
    with pytest.warns(ddc.AccuracyWarning, match="did not converge"):
        fit = _fit(max_steps=1)
    gradient = differences(
        lambda x: helpers.small_fleet_terms(*x, SMALL_THETA["p"], small_fleet()).sum(), [3, 200]
    )
    wanted = np.sqrt(gradient @ fit.covariance.to_numpy() @ gradient)
    helpers.relatively_close(fit.gradient_norm, wanted, 0.1)
    assert best.gradient_norm < 1e-6


def test_a_large_fixed_table_is_one_line():
    fit = _fit(["p", "prices"], {**SMALL_THETA, "prices": np.ones((300, 10))})
    assert ["prices[3,000", "entries]", "fixed"] in map(str.split, fit.summary().splitlines())
    assert len(ddc.compare([fit]).splitlines()) < 30 and len(fit.to_frame()) == 3005


def test_compare_sets_fits_side_by_side():
    full, short = _fit(), _fit(["p", "rc"])
    wider = dataclasses.replace(_fit(["p", "z"], {**SMALL_THETA, "z": -1.0}), notes=("Look out.",))
    text = ddc.compare({"full": full, "short": short, "wider": wider})
    lines = [line.split() for line in text.splitlines()]
    rc, error = f"{full.theta['rc']:.6g}", f"({full.standard_errors['rc']:.6g})"
    assert lines[0] == ["Parameter", "full", "short", "wider"]
    assert lines[2:4] == [["rc", rc, "3", rc], [error, "(fixed)", error]]
    assert ["z", "-1"] in lines and [
        "AIC",
        *(f"{f.aic:.2f}" for f in (full, short, wider)),
    ] in lines
    assert text.endswith("Note on wider. Look out.")
    assert r"z &  & $-$1 \\" in ddc.compare([full, wider], "latex")
    for fits, message in (({}, "at least one"), (full, "at least one"), ({"a": 1}, "'a' is a int")):
        with pytest.raises(ddc.ModelError, match=message):
            ddc.compare(fits)
    with pytest.raises(ddc.ModelError, match="format is"):
        ddc.compare([full], "csv")


def test_compare_keeps_names_as_text():
    fits = {"<b>50%_$x$ & \\input{y}--\n": dataclasses.replace(_fit(), notes=("<i>a_b",))}
    page, latex = ddc.compare(fits, "html"), ddc.compare(fits, "latex")
    assert "<b>" not in page and "<i>" not in page and page.count("&lt;b&gt;50%") == 2
    name = (
        r"\textless{}b\textgreater{}50\%\_\$x\$ \& \textbackslash{}input\{y\}-{}-\textbackslash{}n"
    )
    assert latex.count(name) == 2 and r"a\_b" in latex


NAMES = {
    "θ̂₁": r"$\hat{\theta}$\textsubscript{1}",
    "σ²_Δ": r"$\sigma$\textsuperscript{2}\_$\Delta$",
    "Łódź ≥ 5€": r"\L{}\'{o}d\'{z} $\geq$ 5\texteuro{}",
    "\N{MATHEMATICAL ITALIC SMALL BETA}\N{MICRO SIGN}": r"$\beta$$\mu$",
    "价": r'{\ifdefined\Umathcode\symbol{"4EF7}\else[U+4EF7]\fi}',
}


def test_names_in_any_script_are_set_with_latex_commands():
    fit = _fit(["p", *NAMES], SMALL_THETA | dict.fromkeys(NAMES, 1.0))
    for table in fit.summary("latex"), ddc.compare({"λ": fit}, "latex"):
        assert table.isascii()
        assert set(NAMES.values()) <= {line.split(" & ")[0] for line in table.splitlines()}


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_every_table_lists_parameters_as_the_start_does(kind):
    model = dataclasses.replace(helpers.LOGIT, utility=_linear_utility)
    x, choice = np.repeat([0, 2], 40), np.repeat([1, 0, 1, 0], [10, 30, 30, 10])
    panel = ddc.Panel({"id": range(80), "time": 0, "x": x, "choice": choice})
    fit = ddc.estimate(model, panel, kind({"slope": 0.0, "held": 1.0, "cost": 0.0}), "held")
    for each in fit, pickle.loads(pickle.dumps(fit)):
        assert list(each.to_frame().index) == list(each.theta.keys()) == ["slope", "held", "cost"]
        assert list(each.covariance) == list(each.method_shifts.index) == ["slope", "cost"]
        # Each state's log odds have the variance 1 / (40 * 0.25 * 0.75).
        close(each.covariance.to_numpy(), np.array([[0.5, 0.5], [0.5, 1]]) / 7.5, atol=1e-6)


def _linear_utility(state, theta):
    return jnp.array([0.0, theta["slope"] * state["x"] - theta["held"] * theta["cost"]])


@pytest.mark.parametrize("format", [1, 2, 3, 4, 5])
def test_every_stored_format_opens(format):
    fit = _fit()
    stored = pickle.loads(
        (helpers.ROOT / f"tests/reference/fit_format_{format}.pickle").read_bytes()
    )
    for copy in (stored, pickle.loads(pickle.dumps(stored)), pickle.loads(pickle.dumps(fit))):
        assert copy.summary().splitlines()[:-1] == fit.summary().splitlines()[:-1]
        close(copy.wald_test(lambda t: t["rc"] - 3), fit.wald_test({"rc": 3}), atol=1e-6)
        assert ddc.compare([copy]) == ddc.compare([fit])
    lacking = stored.used.moves, np.isnan(stored.gradient_norm)
    assert lacking == ((None, True) if format == 1 else (0, False))
    assert list(stored.method_shifts.fillna(-1)) == [0 if format >= 4 else -1] * 2
    assert stored.likelihood_ratio_test(_fit(["p", "rc"])).degrees_of_freedom == 1
    assert b"_estimation" not in pickle.dumps(fit)


def test_a_fit_pickles_whatever_theta_holds():
    class Local(eqx.Module):
        weight: np.ndarray
        shape: object

    network = eqx.nn.MLP("scalar", "scalar", 2, 1, jax.nn.softplus, key=helpers.KEY)
    extras = {"network": network, "a": Local(np.ones(2), lambda x: 3 * jnp.tanh(x))}
    fit = _fit(["p", "network", "a"], SMALL_THETA | extras)
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.summary() == fit.summary() and list(copy.theta) == list(fit.theta)
    assert copy.theta["network"].activation is jax.nn.softplus
    close(copy.theta["network"](0.5), network(0.5), atol=0)
    close(copy.theta["a"].shape(1.0), 3 * np.tanh(1), atol=1e-15)
    assert b"_estimation" not in pickle.dumps(fit)

    # Another Python could not run the lambda, but the numbers still open.
    state = fit.__getstate__()
    state["trees"]["python"] = (3, 0)
    with pytest.warns(ddc.AccuracyWarning, match="a dict of its numbers"):
        copy.__setstate__(state)
    assert copy.to_frame().sort_index().equals(fit.to_frame().sort_index())
    assert copy.wald_test(lambda t: t["rc"] - 3) == fit.wald_test({"rc": 3})


def test_a_stored_fit_that_holds_a_function_opens():
    stored = pickle.loads(
        (helpers.ROOT / "tests/reference/fit_format_3_function.pickle").read_bytes()
    )
    assert stored.theta["activation"] is jax.nn.relu
    close(stored.theta["rc"], _fit().theta["rc"], atol=1e-6)
