"""What must hold for every model. Models differ only in theta, so each test compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxddc as ddc
from jaxddc._bellman.kinds import period_of
from jaxddc._bellman.problem import Problem
from tests import helpers
from tests.helpers import KEY, close, every_state

TABLE = helpers.table_model(6, 3)
quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**31 - 1)
tables = st.builds(
    helpers.random_tables, seeds, beta=st.floats(0, 0.999), scale=st.floats(0.01, 10)
)
firms = st.fixed_dictionaries(
    {
        "slope": st.floats(-1, 1),
        "fixed_cost": st.floats(-1, 1),
        "entry_cost": st.floats(0, 3),
        "rho": st.floats(-0.6, 0.6),
        "sd": st.floats(0.4, 0.7),
    }
)
FIRM = ddc.examples.entry_exit(0.8)


@jax.jit
def _operators(theta, key, values):
    linear = ddc.BSpline(10, degree=1)
    methods = [
        ddc.SelfApproximating(20, key),
        ddc.SelfApproximating(10, key, "expected"),
        ddc.Sieve(ddc.BSpline(20, degree=1), ddc.MonteCarlo(7, key)),
        ddc.Sieve(linear, ddc.MonteCarlo(7, key), "expected"),
    ]
    return jnp.stack(
        [period_of(Problem(FIRM, theta, m)).equation().operator(values) for m in methods]
    )


@quick
@given(firms, seeds)
def test_simulated_operators_contract_and_are_monotone(theta, seed):
    first, second = np.random.default_rng(seed).normal(scale=5, size=(2, 40))
    low, other, high = (
        np.asarray(_operators(theta, jax.random.key(seed), v))
        for v in (first, second, np.maximum(first, second))
    )
    assert np.abs(low - other).max() <= 0.8 * np.abs(first - second).max() + 1e-12
    assert (high >= np.maximum(low, other) - 1e-12).all()


@quick
@given(tables, st.floats(-1e3, 1e3))
def test_a_constant_payoff_shifts_values_and_leaves_probabilities(theta, constant):
    states, before = every_state(theta), ddc.solve(TABLE, theta)
    after = ddc.solve(TABLE, {**theta, "u": theta["u"] + constant})
    close(after.value(states) - before.value(states), constant / (1 - theta["beta"]), atol=1e-6)
    close(after.choice_probabilities(states), before.choice_probabilities(states), atol=1e-8)
    close(np.sum(after.choice_probabilities(states), axis=1), 1, atol=1e-14)


@quick
@given(tables, st.permutations(range(6)), st.permutations(range(3)))
def test_order_changes_nothing(theta, states, choices):
    shuffled = {
        **theta,
        "u": theta["u"][np.ix_(states, choices)],
        "P": theta["P"][np.ix_(choices, states, states)],
    }
    before, after = ddc.solve(TABLE, theta), ddc.solve(TABLE, shuffled)
    close(after.value(every_state(theta)), before.value({"s": states}), atol=1e-8)
    close(
        after.choice_probabilities(every_state(theta)),
        np.asarray(before.choice_probabilities({"s": states}))[:, choices],
        atol=1e-9,
    )


_value_gradient = jax.jit(jax.grad(lambda theta: ddc.solve(TABLE, theta).value({"s": 0})))


@quick
@given(tables)
def test_the_derivative_in_a_payoff_is_its_discounted_occupancy(theta):
    policy = helpers.policy_iteration(**theta)[1]
    visits = np.linalg.inv(np.eye(6) - theta["beta"] * np.einsum("sd,dst->st", policy, theta["P"]))[
        0
    ]
    close(_value_gradient(theta)["u"], visits[:, None] * policy, atol=1e-7)


_REORDERED = ddc.Model(
    dict(reversed(FIRM.states.items())), FIRM.choices, FIRM.utility, FIRM.transition, 0.8
)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@quick
@given(firms)
def test_all_methods_agree(theta):
    states = {"demand": np.array([-1.0, 0.0, 1.5]), "active": np.array([0, 1, 1])}
    truth = ddc.solve(FIRM, theta).value(states)
    for model, method, tolerance in [
        (_REORDERED, None, 1e-10),
        (FIRM, ddc.Sieve(ddc.Smolyak(5), target="expected"), 1e-6),
        (FIRM, ddc.Sieve(ddc.BSpline(40, 3), ddc.Sobol(1024, KEY)), 3e-3),
        (FIRM, ddc.SelfApproximating(1000, KEY, sampler={"demand": ddc.Normal()}), 0.15),
    ]:
        close(ddc.solve(model, theta, method, check=False).value(states), truth, atol=tolerance)
