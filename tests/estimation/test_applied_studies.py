"""Keane and Wolpin (1997) and Arcidiacono and Miller (2011), against independent figures."""

import jax
import numpy as np
import pytest

import jaxddc as ddc
from jaxddc import examples

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised")]


@pytest.mark.parametrize(
    ("method", "wanted"), [(None, -23_988), (ddc.Exact(smoothing=500.0), -23_976)]
)
def test_the_nlsy_likelihood_at_twelve_periods(data_folder, method, wanted):
    data = ddc.datasets.keane_wolpin_careers(data_folder / "keane_wolpin1997")
    function = ddc.log_likelihood(
        examples.keane_wolpin_1997(12),
        ddc.Panel(data, time="period"),
        method,
        types=examples.KEANE_WOLPIN_1997_TYPES,
        smoothing=500.0,
    )
    assert function(examples.keane_wolpin_1997_theta()) == pytest.approx(wanted, abs=10)


def test_buses_of_two_types_from_a_start_that_could_empty_one():
    model, truth = examples.arcidiacono_miller(), examples.ARCIDIACONO_MILLER_THETA
    types, routes = examples.ARCIDIACONO_MILLER_TYPES, np.array([0.25, 0.5, 0.75, 1.0, 1.25])
    solution = ddc.solve(model, truth, covariates={"route": routes}, types=types)
    chances = solution.choice_probabilities({"period": 10, "bin": 80, "route": 0.75})[:, 1]
    np.testing.assert_allclose(chances, [0.685896, 0.588335], atol=1e-6)

    data = ddc.simulate(solution, jax.random.key(0), {"bin": 0, "route": routes.repeat(200)})
    start = {"constant": 1.0, "mileage": -0.1, "quality": 0.5, "discount": 0.7}
    fit = ddc.estimate(
        model,
        ddc.Panel(data.query("period >= 10")),
        {**truth, **start, "logit": np.zeros(3)},
        "type",
        types=types,
        constraints={"discount": "unit"},
    )
    assert fit.converged
    # The sign of `quality` only says which type is which.
    for name in ("mileage", "quality", "discount"):
        assert abs(abs(fit.theta[name]) - abs(truth[name])) < 3 * fit.standard_errors[name] < 0.4
