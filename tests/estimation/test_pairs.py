"""Features of a likelihood, used together, against sums over every path."""

import itertools

import numpy as np
import pytest

import jaxddc as ddc
from tests import workshops
from tests.helpers import differences

slow = pytest.mark.slow
PAIRS = list(itertools.combinations(workshops.FEATURES, 2))
QUICK = [("types", "gaps"), ("measurements", "hidden")]
MANY = [tuple(x for x in workshops.FEATURES if x != absent) for absent in ("controls", "shocks")]


@pytest.mark.parametrize(
    "features",
    [pytest.param(x, id="-".join(x), marks=[slow] * (x not in QUICK)) for x in PAIRS + MANY],
)
def test_estimate_ends_at_the_maximum_of_the_sum_over_all_paths(features):
    theta, data = workshops.truth(features), workshops.seen(features, 24)
    fixed = [name for name in theta if name != "b"]
    panel, options = ddc.Panel(data, step=1), workshops.options(features)
    fit = ddc.estimate(workshops.model_with(features), panel, theta, fixed, **options, check=False)

    def exact(b):
        return workshops.log_likelihood(features, {**theta, "b": b[0]}, data)

    assert fit.converged
    assert fit.log_likelihood == pytest.approx(exact([fit.theta["b"]]), abs=1e-7)
    assert differences(exact, [fit.theta["b"]]) == pytest.approx(0, abs=1e-4)


def _with_holes(features, people=12):
    """Some choices are missing, and so is the hidden state in most rows."""
    data, random = workshops.drawn(features, people), np.random.default_rng(1)
    data["choice"] = data["choice"].where(random.random(len(data)) < 0.7)
    data["q"] = data["q"].where(random.random(len(data)) < 0.3)
    data = data if "hidden" in features else data.drop(columns="q")
    return data.query("time != 1 or id % 3 > 0") if "gaps" in features else data


@pytest.mark.parametrize(
    ("features", "transitions"),
    [
        ((), False),
        ((), True),
        (("hidden", "gaps"), False),
        pytest.param(("measurements",), False, marks=slow),
        pytest.param(("types", "gaps", "covariates"), False, marks=slow),
        pytest.param(("types", "controls"), False, marks=slow),
        pytest.param(("hidden", "measurements", "shocks", "horizon"), True, marks=slow),
    ],
)
def test_missing_choices_are_summed_over_and_known_states_are_used(features, transitions):
    theta, data = workshops.truth(features), _with_holes(features)
    options = workshops.options(features) | {"transitions": transitions}
    function = ddc.log_likelihood(
        workshops.model_with(features), ddc.Panel(data, step=1), **options
    )
    wanted = workshops.log_likelihood(features, theta, data, transitions)
    assert function(theta) == pytest.approx(wanted, abs=1e-8)


@slow
@pytest.mark.parametrize("features", [(), ("types", "hidden", "shocks", "covariates")])
def test_arrays_with_holes_give_the_fit_of_the_panel(features):
    theta, data = workshops.truth(features), _with_holes(features, 24)
    fixed, model = [name for name in theta if name != "b"], workshops.model_with(features)
    arrays = {name: data[name].to_numpy().reshape(24, -1) for name in data}
    options = workshops.options(features) | {"observed": ["price", "q"] if features else []}
    found = ddc.estimate_arrays(model, arrays, theta, fixed, **options)

    def exact(b):
        return workshops.log_likelihood(features, {**theta, "b": float(b[0])}, data)

    assert found.log_likelihood == pytest.approx(exact([found.theta["b"]]), abs=1e-7)
    assert differences(exact, [found.theta["b"]]) == pytest.approx(0, abs=1e-4)
    if features:
        with pytest.raises(ddc.DataError, match=r"observed=\['q'\]"):
            ddc.estimate_arrays(model, arrays, theta, fixed, **workshops.options(features))
