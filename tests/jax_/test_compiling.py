"""How much is compiled, and that shared programs give what a program of one's own would."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.stats import qmc

import jaxddc as ddc
from benchmarks import first_calls
from benchmarks.fits import PANTRY, PANTRY_THETA
from jaxddc._accuracy.trial_states import halton
from tests import helpers
from tests.helpers import close, relatively_close


@pytest.mark.slow
def test_the_first_calls_on_a_new_model_compile_few_programs():
    costs = first_calls.costs(first_calls.calls(dataclasses.replace(PANTRY), agents=20))
    most = {
        "solve": 2,
        "probabilities at 2 states": 1,
        "probabilities at 50": 0,
        "values at 50": 1,
        "gradient": 7,
        "accuracy": 2,  # The bound, and the estimate.
        "simulate": 1,
        "estimate": 4,  # One is for its check.
        "estimate, one row fewer": 0,
        "estimate, one more fixed": 0,
        "estimate, two steps": 3,
        "stationary distribution": 1,
    }
    assert {name: max(cost[2], most[name]) for name, cost in costs.items()} == most


@pytest.mark.parametrize(
    ("model", "theta", "most"), [(helpers.BUS, helpers.BUS_THETA, 62), (PANTRY, PANTRY_THETA, 68)]
)
def test_a_solve_has_few_kernels(model, theta, most):
    program = jax.jit(lambda t: ddc.solve(model, t).coefficients).lower(theta).compile().as_text()
    assert 10 < program.count(" fusion(") <= most


def test_the_loops_of_an_elimination_are_single_kernels(optimised):
    """Step by step, as XLA runs larger loops, they would be fifty times slower."""
    slopes = jax.jacfwd(
        lambda p: ddc.solve(helpers.BUS, {**helpers.BUS_THETA, "p": p}).coefficients
    )
    program = jax.jit(slopes).lower(np.full(20, 0.05)).compile().as_text()
    assert program.count('xla_cpu_small_call="true"') >= 4


def test_queries_of_nearby_sizes_and_any_shape_share_a_program(compilations):
    solution = ddc.solve(dataclasses.replace(helpers.SMALL_BUS), helpers.SMALL_THETA)
    policy = helpers.policy_iteration(*helpers.bus_tables(**helpers.SMALL_THETA, bins=12), 0.9)[1]
    solution.choice_probabilities({"mileage": np.zeros(1000)})
    compilations.clear()
    for shape in [(1024,), (1100,), (30, 31), (900, 1)]:
        mileage = np.random.default_rng(0).integers(12, size=shape)
        found = solution.choice_probabilities({"mileage": mileage})
        assert isinstance(found, jax.Array)
        close(found, policy[mileage], atol=1e-12)
    assert not compilations


def test_a_fit_that_borrows_a_program_is_the_fit_that_has_its_own(compilations):
    def fit(model, fixed):
        start = {**helpers.SMALL_THETA, "rc": 2.0}
        found = ddc.estimate(model, ddc.Panel(helpers.small_fleet()), start, fixed)
        return found.theta["rc"], found.standard_errors["rc"], found.log_likelihood

    model, alone = (dataclasses.replace(helpers.SMALL_BUS) for _ in range(2))
    fit(model, ["p"])
    compilations.clear()
    borrowed = fit(model, ["p", "theta11"])
    assert not compilations
    relatively_close(borrowed, fit(alone, ["p", "theta11"]), 1e-9)
    terms = helpers.small_fleet_terms(
        borrowed[0], 200, helpers.SMALL_THETA["p"], helpers.small_fleet()
    )
    close(borrowed[2], terms.sum(), atol=1e-8)


def test_no_program_is_borrowed_that_would_rebuild_a_fixed_transition():
    from jaxddc._estimation.criteria.agents import agents_of

    theta = jax.tree.map(np.float64, PANTRY_THETA)
    places = agents_of(PANTRY, theta, None, ddc.Hybrid(), {}).leaves_outside_laws(theta)
    assert {sorted(theta)[place] for place in places} == {"money", "running_out", "storage"}


def test_the_test_states_are_haltons():
    close(halton(200, 7), qmc.Halton(7, scramble=False).random(200), atol=1e-15)
