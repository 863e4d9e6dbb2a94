import dataclasses

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxddc as ddc
from tests import helpers
from tests.helpers import SMALL_BUS, SMALL_THETA, close, small_fleet

plt.switch_backend("agg")
POLICY = helpers.policy_iteration(*helpers.bus_tables(**SMALL_THETA, bins=12), 0.9)[1]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def _legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_curves_carry_the_models_names_as_text():
    model = dataclasses.replace(SMALL_BUS, choices=("_keep", r"$\pay$"))
    given = plt.subplots()[1]
    ax = ddc.plots.choice_probabilities(ddc.solve(model, SMALL_THETA), ax=given)
    ax.figure.canvas.draw()
    assert ax is given and ax.get_xlabel() == "mileage" and _legend(ax) == ["_keep", r"\$\pay\$"]
    close(ax.lines[1].get_ydata(), POLICY[:, 1], atol=1e-10)


def test_a_simulated_value_has_a_band_and_two_states_a_heat_map():
    method = ddc.Sieve(ddc.Chebyshev(8), ddc.MonteCarlo(20, helpers.KEY))
    solution = ddc.solve(
        ddc.examples.entry_exit(), ddc.examples.ENTRY_EXIT_THETA, method, check=False
    )
    assert len(ddc.plots.value(solution, at={"active": 1}).collections) == 1
    ax = ddc.plots.heat_map(solution, "demand", "active", "operate")
    close(
        ax.collections[0].get_array()[1, 0],
        solution.choice_probabilities({"demand": -4, "active": 1})[1],
        atol=1e-12,
    )
    with pytest.raises(ddc.ModelError, match="did you mean 'demand'"):
        ddc.plots.value(solution, "demnd")


def test_convergence():
    slow, fast = (line.get_ydata() for line in ddc.plots.convergence(SMALL_BUS, SMALL_THETA).lines)
    assert len(fast) < 10 < len(slow) and max(fast[-1], slow[-1]) < 1e-11


def test_pictures_of_data():
    data = small_fleet()
    panel = ddc.Panel(data)
    ax = ddc.plots.fitted_choices(ddc.solve(SMALL_BUS, SMALL_THETA), panel, bins=100)
    observed = data.groupby("mileage")["choice"].mean()
    close(
        [ax.lines[0].get_ydata(), ax.lines[1].get_ydata()],
        [POLICY[observed.index, 1], observed],
        atol=1e-10,
    )
    close(
        ddc.plots.life_cycle(SMALL_BUS, panel).lines[1].get_ydata(),
        data.groupby("time")["choice"].mean(),
        atol=1e-12,
    )
    fit = ddc.estimate(SMALL_BUS, panel, SMALL_THETA, ["p"])
    ax = ddc.plots.counterfactual(fit, lambda theta, x: x * theta["rc"], [1, 2])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    close(top, 2 * (fit.theta["rc"] + 1.959964 * fit.standard_errors["rc"]), atol=1e-6)
    assert np.array_equal(ax.lines[0].get_xdata(), [1, 2]) and _legend(ax) == [
        "estimate",
        "95% band",
    ]


def test_names_stay_text_under_usetex():
    model = dataclasses.replace(SMALL_BUS, choices=("_R&D", "10% of β"))
    solution = ddc.solve(model, SMALL_THETA)
    with matplotlib.rc_context({"text.usetex": True}):
        ax = ddc.plots.choice_probabilities(solution, ax=Figure().subplots())
        assert _legend(ax) == [r"\_R\&D", r"10\% of $\beta$"]
        ax = ddc.plots.fitted_choices(solution, ddc.Panel(small_fleet()), ax=Figure().subplots())
    assert ax.get_ylabel() == r"frequency of 10\% of $\beta$"


def test_rows_with_no_choice_are_left_out_of_the_shares():
    data = {"id": range(4), "time": 0, "mileage": 0, "choice": [0, 0, 1, None]}
    ax = ddc.plots.life_cycle(SMALL_BUS, ddc.Panel(data), Figure().subplots())
    close([line.get_ydata()[0] for line in ax.lines], [2 / 3, 1 / 3], atol=1e-12)
    solution = ddc.solve(SMALL_BUS, SMALL_THETA)
    ax = ddc.plots.fitted_choices(solution, ddc.Panel(data), ax=Figure().subplots())
    close(ax.lines[1].get_ydata(), [1 / 3], atol=1e-12)
