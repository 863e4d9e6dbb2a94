import dataclasses

import jax
import numpy as np
import pytest

import jaxddc as ddc
from tests import helpers
from tests.helpers import KEY, close, every_state


def _nested(horizon=None):
    taste = ddc.NestedLogit(
        [("c0", "c2"), ("c3", "c1")], lambda t: t["nests"], lambda t: t["scale"]
    )
    return dataclasses.replace(helpers.table_model(4, 5, horizon=horizon), taste=taste)


NESTED = _nested()


def _theta(nests, beta=0.9):
    theta = helpers.random_tables(4, 4, 5, beta, scale=0.8)
    theta["u"][1, 0] = theta["u"][2, 1] = theta["u"][2, 3] = -np.inf  # A choice, and a whole nest.
    return {**theta, "nests": np.array(nests)}


def test_nest_parameters_of_one_give_logit_for_either_horizon():
    theta = _theta([1.0, 1.0])
    values, policy = helpers.policy_iteration(theta["u"], theta["P"], 0.9, 0.8)
    states = {**every_state(theta), "period": 0}
    for model in (NESTED, _nested(400)):
        solution = ddc.solve(model, theta)
        close(solution.value(states), values, atol=1e-11)
        close(solution.choice_probabilities(states), policy, atol=1e-12)


def _correlated_shocks(random, dissimilarity, count):
    """Two Gumbel shocks of mean zero that share a positive stable factor (Kanter's formula)."""
    a, angle = dissimilarity, random.uniform(0, np.pi, count)
    stable = np.sin(a * angle) / np.sin(angle) ** (1 / a)
    stable *= (np.sin((1 - a) * angle) / random.exponential(size=count)) ** ((1 - a) / a)
    return a * (random.gumbel(size=(count, 2)) + np.log(stable)[:, None]) - np.euler_gamma


@pytest.mark.slow
def test_probabilities_and_values_match_simulated_shocks_and_the_simulator():
    theta, random, count = _theta([0.3, 0.7]), np.random.default_rng(0), 400_000
    shocks = random.gumbel(size=(count, 5)) - np.euler_gamma
    shocks[:, [0, 2]], shocks[:, [3, 1]] = (
        _correlated_shocks(random, a, count) for a in theta["nests"]
    )
    solution, states = ddc.solve(NESTED, theta), every_state(theta)
    totals = (theta["u"] + 0.9 * np.asarray(solution.expected_value(states)))[
        :, None
    ] + 0.8 * shocks
    frequencies = [np.bincount(each, minlength=5) / count for each in totals.argmax(axis=2)]
    close(solution.choice_probabilities(states), frequencies, atol=3e-3)
    close(solution.value(states), totals.max(axis=2).mean(axis=1), atol=6e-3)
    choices = np.asarray(
        ddc.simulate_arrays(solution, KEY, {"s": np.repeat(np.arange(4), 100_000)}, 1)["choice"]
    )
    close(
        [np.bincount(each, minlength=5) / 100_000 for each in choices.reshape(4, -1)],
        frequencies,
        atol=7e-3,
    )


def test_nest_parameters_have_derivatives_despite_closed_nests():
    theta = _theta([0.3, 0.7])
    both = jax.jit(
        jax.value_and_grad(
            lambda nests: ddc.solve(NESTED, {**theta, "nests": nests}).value({"s": 2})
        )
    )
    close(
        both(theta["nests"])[1],
        helpers.differences(lambda x: both(x)[0], theta["nests"]),
        atol=1e-7,
    )
