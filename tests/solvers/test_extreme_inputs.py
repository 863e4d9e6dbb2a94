"""Extreme and awkward inputs that must give the right answer."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxddc as ddc
from benchmarks import robustness
from tests import helpers
from tests.helpers import BUS, BUS_THETA, close, every_state, policy_iteration, relatively_close

TABLE = helpers.table_model(6, 3)


@pytest.mark.parametrize(
    ("size", "scale", "beta"),
    [
        (1e6, 1e6, 0.9),
        (1e6, 1, 0.9),
        (1e-6, 1e-6, 0.9),
        (1e-6, 1, 0.9),
        (1, 1e-4, 0.99),
        (1, 1, 0),
        (1, 1, 0.999999),
    ],
)
def test_extreme_scales_and_discounts(size, scale, beta):
    theta = helpers.random_tables(3, beta=beta, scale=scale)
    theta["u"] *= size
    values, policy = policy_iteration(**theta)
    solution = ddc.solve(TABLE, theta)
    relatively_close(solution.value(every_state(theta)), values, 1e-9)
    close(solution.choice_probabilities(every_state(theta)), policy, atol=1e-9)


def test_rusts_model_with_huge_costs():
    theta, states = {**BUS_THETA, "rc": 800, "theta11": 10_000}, {"mileage": np.arange(90)}
    u, moves = helpers.bus_tables(**theta)
    values = policy_iteration(u, moves, 0.9999)[0]
    solution = ddc.solve(BUS, theta)
    relatively_close(solution.value(states), values, 1e-10)
    logs = solution.log_choice_probabilities(states)
    close(logs, u + 0.9999 * (moves @ values).T - values[:, None], atol=1e-6)
    assert logs.min() < -799


def test_log_probabilities_near_minus_a_thousand():
    theta = {**helpers.random_tables(0, beta=0.0), "u": np.tile([0.0, -1000.0, -1e300], (6, 1))}
    relatively_close(
        ddc.solve(TABLE, theta).log_choice_probabilities({"s": 1}), [0, -1000, -1e300], 1e-15
    )


def test_one_state_and_one_choice():
    theta = {"u": [[2.0]], "P": [[[1]]], "beta": 0.5, "scale": 1}
    solution = ddc.solve(helpers.table_model(1, 1), theta)
    assert solution.value({"s": 0}) == 4 and solution.choice_probabilities({"s": 0}) == 1


@pytest.mark.parametrize("payoff", [-np.inf, -1e12])
def test_a_forbidden_state_that_nothing_reaches_is_harmless(payoff):
    theta = helpers.random_tables(5, 5)
    values = policy_iteration(**theta)[0]
    theta["u"] = np.vstack([np.full(3, payoff), theta["u"]])
    theta["P"] = np.pad(theta["P"], [(0, 0), (1, 0), (1, 0)])
    theta["P"][:, 0, 1] = 1
    found = ddc.solve(TABLE, theta).value(every_state(theta))
    close(found[1:], values, atol=1e-11)
    relatively_close(found[0], payoff, 1e-9)


def _nonsense_utility(state, theta):
    s = state["s"]
    prices = jnp.array([[jnp.nan, 1.0], [1.0, 2.0], [0.5, 1.0]])[s]
    by_log = jnp.where(s > 0, theta["a"] * jnp.log(theta["b"] * s), -jnp.inf)
    return jnp.array(
        [
            0.1 * s,
            by_log,
            prices @ jnp.array([theta["a"], theta["b"]]) / 9,
            jnp.sqrt(theta["b"] * s),
        ]
    )


def _nonsense_transition(state, choice, theta):
    stay = theta["a"] * jnp.where(choice == 0, 1, 1 / state["s"])
    return {
        "s": ddc.Categorical(
            [stay, 1 - stay], [state["s"], jnp.where(choice == 0, 2, state["s"] - 1)]
        )
    }


NONSENSE = ddc.Model(
    {"s": ddc.Discrete(3)},
    ("open", "minus_inf", "nan", "root"),
    _nonsense_utility,
    _nonsense_transition,
    0.9,
    ddc.Logit(lambda theta: theta["scale"]),
    available=lambda state: jnp.array([True, True, state["s"] > 0, state["s"] > 0]),
)


def _nonsense_by_numpy(x):
    a, b, scale = x
    u, moves = np.full((3, 4), -np.inf), np.zeros((4, 3, 3))
    u[:, 0], moves[0] = 0.1 * np.arange(3), a * np.eye(3) + (1 - a) * np.eye(3)[2]
    for s in (1, 2):
        u[s, 1:] = a * np.log(b * s), (a + 2 * b) / s / 9, np.sqrt(b * s)
        moves[1:, s, s], moves[1:, s, s - 1] = a / s, 1 - a / s
    values, policy = policy_iteration(u, moves, 0.9, scale)
    return values[0] + policy[0, 0] + policy[1, 2]


@pytest.mark.slow
@pytest.mark.parametrize(("outer", "inner"), [(jax.jacfwd, jax.jacrev), (jax.jacrev, jax.jacfwd)])
def test_nonsense_in_closed_choices_reaches_no_derivative(outer, inner):
    def result(x):
        solution = ddc.solve(NONSENSE, {"a": x[0], "b": x[1], "scale": x[2]})
        probabilities = solution.choice_probabilities({"s": np.arange(2)})
        return solution.value({"s": 0}) + probabilities[0, 0] + probabilities[1, 2]

    x = np.array([0.4, 1.5, 0.7])
    hessian, gradient = jax.jit(outer(lambda x: (inner(result)(x),) * 2, has_aux=True))(x)
    close(gradient, helpers.differences(_nonsense_by_numpy, x), atol=1e-7)
    close(
        hessian,
        helpers.differences(lambda x: helpers.differences(_nonsense_by_numpy, x), x, 1e-4),
        atol=1e-4,
    )


class AsTuple(NamedTuple):
    reward: float
    beta: float


class AsModule(eqx.Module):
    reward: float
    beta: float


def _entry(theta, name, place):
    if isinstance(theta, dict):
        return theta[name]
    return getattr(theta, name) if hasattr(theta, name) else theta[place]


FLOW = ddc.Model(
    {"s": ddc.Discrete(1)},
    ["only"],
    lambda s, theta: _entry(theta, "reward", 0) ** -1,
    lambda s, d, theta: s,
    lambda theta: _entry(theta, "beta", 1),
)


@pytest.mark.parametrize(
    "theta",
    [
        {"reward": 2, "beta": np.float32(0.5), "label": "mine"},
        [2, 0.5],
        pd.Series({"reward": 2, "beta": 0.5}),
        AsTuple(np.int64(2), 0.5),
        AsModule(2, 0.5),
    ],
    ids=lambda theta: type(theta).__name__,
)
def test_parameters_in_any_container(theta):
    assert ddc.solve(FLOW, theta).coefficients[0] == 1


def test_the_default_solver_converges_wherever_successive_approximation_does():
    counts = robustness.compare(sizes=[7], models_per_size=120, solvers=["hybrid", "successive"])
    assert counts["only successive converged"] == counts["failed without a flag"] == 0
    assert counts["successive converged"] > 60
