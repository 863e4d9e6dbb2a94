"""Standard errors, bands and error bounds, against replications and the true error."""

import jax
import numpy as np
import pytest

import jaxddc as ddc
from tests.helpers import ENGINE, KEY, MILEAGE, THETA, WIDE, WIDE_VALUES, close, relatively_close


def _sieve(rule, target="integrated"):
    return ddc.Sieve(ddc.Chebyshev(10), rule, target)


def _replicate(function, count):
    return jax.jit(lambda keys: jax.lax.map(function, keys, batch_size=50))(
        jax.random.split(KEY, count)
    )


@pytest.mark.slow
def test_intervals_and_uniform_bands_cover(optimised):
    states = {"mileage": np.linspace(0, 1000, 9)}
    truth = ddc.solve(ENGINE, WIDE, _sieve(ddc.Quadrature(60)), check=False)

    def replication(key):
        solution = ddc.solve(ENGINE, WIDE, _sieve(ddc.MonteCarlo(100, key)))
        return solution.confidence_band(states, uniform=True)

    band = _replicate(replication, 1000)
    errors = np.abs(band.estimate - truth.value(states)[None])
    pointwise = (errors < 1.96 * band.standard_error).mean(axis=0)
    uniform = (errors < band.upper - band.estimate).all(axis=1).mean()
    assert pointwise.min() >= 0.925 and pointwise.max() <= 0.975 and 0.925 <= uniform <= 0.975
    # The paper's standard deviation is 0.215 at N = 500, and falls at the rate -1/2.
    relatively_close(band.estimate.std(axis=0).max(), 0.215 * np.sqrt(5), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "of"),
    [
        (lambda key: _sieve(ddc.MonteCarlo(60, key), "expected"), "expected_value"),
        (lambda key: ddc.SelfApproximating(150, key), "choice_probabilities"),
    ],
)
def test_one_solves_error_matches_the_spread_over_keys(optimised, method, of):
    theta = {**THETA, "scale": 400.0, "rc": 3.0}

    def replication(key):
        return ddc.solve(ENGINE, theta, method(key)).confidence_band({"mileage": 250.0}, of)

    band = _replicate(replication, 300)
    relatively_close(np.sqrt((band.standard_error**2).mean(axis=0)), band.estimate.std(axis=0), 0.2)


@pytest.mark.slow
def test_sobol_cuts_the_error_tenfold_and_knows_it(optimised):
    def replication(key):
        return ddc.solve(ENGINE, WIDE, _sieve(ddc.Sobol(512, key))).confidence_band(
            {"mileage": 0.0}
        )

    band = _replicate(replication, 50)
    assert band.estimate.std() < 0.1 * 0.215
    relatively_close(np.sqrt((band.standard_error**2).mean()), band.estimate.std(), 0.3)


def test_the_error_bound_holds_and_quadrature_has_no_standard_error():
    solution = ddc.solve(ENGINE, WIDE, _sieve(ddc.Quadrature(60)), check=False)
    report, error = solution.accuracy(), np.abs(solution.value(MILEAGE) - WIDE_VALUES).max()
    assert error < report.error_bound < 100 * error
    close(report.error_bound, report.residual / (1 - WIDE["beta"]), atol=1e-12)
    close(solution.standard_error(MILEAGE), 0, atol=0)


def test_mass_that_leaves_the_bounds_is_measured_and_warned_of():
    model = ddc.Model(
        {"x": ddc.Continuous(-1, 1)},
        ["only"],
        lambda s, t: s["x"],
        lambda s, d, t: {"x": ddc.Uniform(-2, 2)},
        0.99,
    )
    with pytest.warns(ddc.AccuracyWarning, match="beyond its bounds"):
        solution = ddc.solve(
            model, {}, ddc.Sieve(ddc.Chebyshev(3), ddc.Sobol(64, KEY)), check=False
        )
    close(solution.accuracy(16).leaving_probability, 0.99 * 0.5, atol=1e-9)
    with pytest.warns(ddc.AccuracyWarning, match="nearest bound"):
        assert solution.value({"x": 5.0}) == solution.value({"x": 1.0})


@pytest.mark.slow
def test_refine_meets_each_tolerance_in_true_error():
    model, states = ddc.examples.engine(max_mileage=2000.0), {"mileage": np.linspace(0, 2000, 777)}
    theta = {**WIDE, "cost": 8.0}
    truth = ddc.solve(model, theta, ddc.Sieve(ddc.Chebyshev(300), ddc.Quadrature(100))).value(
        states
    )
    sizes = []
    for tol in (1e-3, 1e-6, 1e-8):
        method = ddc.refine(model, theta, tol)
        close(ddc.solve(model, theta, method, strict=False).value(states), truth, atol=tol)
        sizes.append(method.basis.size)
    assert sizes == sorted(sizes) and sizes[0] < sizes[-1] < 300


@pytest.mark.slow
def test_refine_says_when_it_cannot():
    with pytest.raises(ddc.SolveError, match="memory"):
        ddc.refine(ENGINE, THETA, 1e-12, memory_limit=0.0001)


@pytest.mark.slow
def test_self_approximating_limits_allow_for_bias(optimised):
    def replication(key):
        return ddc.solve(ENGINE, WIDE, ddc.SelfApproximating(500, key)).confidence_band(MILEAGE)

    band = _replicate(replication, 100)
    wanted = WIDE_VALUES[None]
    centred = (np.abs(band.estimate - wanted) < 1.96 * band.standard_error).mean(axis=0)
    covered = ((band.lower < wanted) & (wanted < band.upper)).mean(axis=0)
    assert centred.min() < 0.8 and covered.min() >= 0.9
