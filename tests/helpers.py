"""Models, reference figures and independent NumPy solutions that several test files share."""

import functools
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, logsumexp, softmax, xlogy

import jaxddc as ddc

ROOT = Path(__file__).parent.parent
REFERENCE = json.loads((ROOT / "tests/reference/engine.json").read_text())
MILEAGE = {"mileage": np.array(REFERENCE["mileage"])}
ENGINE = ddc.examples.engine()
THETA = ddc.examples.ENGINE_THETA
WIDE = {**THETA, "scale": 100.0}
WIDE_VALUES = np.array(REFERENCE["one_engine"][2]["value"])
KEY = jax.random.key(0)

close = functools.partial(np.testing.assert_allclose, rtol=0, equal_nan=False)


def relatively_close(actual, desired, rtol):
    np.testing.assert_allclose(actual, desired, rtol=rtol, equal_nan=False)


def run_python(*arguments, timeout=300, **environment):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        env={**os.environ, **environment},
        cwd=ROOT,
    )


def differences(function, x, step=1e-5):
    """Central differences of an array-valued function of a vector, along a last axis."""
    x = np.asarray(x, float)
    shifts = step * np.diag(np.maximum(np.abs(x), 1))
    slopes = [(np.asarray(function(x + h)) - function(x - h)) / (2 * h.max()) for h in shifts]
    return np.stack(slopes, axis=-1)


@functools.cache
def table_model(states, choices, hard=False, horizon=None):
    """Every finite model of one size: theta holds u[s, d], P[d, s, s'], beta and scale."""
    return ddc.Model(
        states={"s": ddc.Discrete(states)},
        choices=[f"c{d}" for d in range(choices)],
        utility=lambda state, theta: theta["u"][state["s"]],
        transition=lambda state, d, theta: {"s": ddc.Categorical(theta["P"][d, state["s"]])},
        discount=lambda theta: theta["beta"],
        taste=None if hard else ddc.Logit(lambda theta: theta["scale"]),
        horizon=horizon,
    )


def random_tables(seed, states=6, choices=3, beta=0.9, scale=1.0):
    random = np.random.default_rng(seed)
    return {
        "u": random.normal(size=(states, choices)),
        "P": random.dirichlet(np.full(states, 0.5), size=(choices, states)),
        "beta": beta,
        "scale": scale,
    }


def every_state(theta):
    return {"s": np.arange(len(theta["u"]))}


def policy_iteration(u, P, beta, scale=1.0):
    """Values and choice probabilities of a finite logit model."""
    values = np.zeros(len(u))
    for _ in range(60):
        q = u + beta * (P @ values).T
        policy = softmax(q / scale, axis=1)
        chain = np.einsum("sd,dst->st", policy, P)
        residual = scale * logsumexp(q / scale, axis=1) - values
        values = values + np.linalg.solve(np.eye(len(u)) - beta * chain, residual)
    return values, policy


def bus_tables(rc, theta11, p, bins=90):
    keep = np.zeros((bins, bins))
    for step, chance in enumerate(p):
        np.add.at(keep, (np.arange(bins), np.minimum(np.arange(bins) + step, bins - 1)), chance)
    u = np.column_stack([-0.001 * theta11 * np.arange(bins), np.full(bins, -rc)])
    return u, np.stack([keep, np.tile(keep[0], (bins, 1))])


def _shop_utility(state, theta):
    price = jnp.exp(0.3 * state["price"])
    use = theta["gain"] * jnp.sqrt(state["stock"] - 0.5)  # NaN with nothing in stock
    return jnp.array([-0.2 * state["stock"], -theta["cost"] * price, use])


def _shop_transition(state, choice, theta):
    return {
        "price": ddc.Normal(theta["rho"] * state["price"], theta["sd"]),
        "stock": state["stock"] + (choice == 1) - (choice == 2),
    }


# An AR(1) state, a discrete state, and closed choices whose utility or move is nonsense.
SHOP = ddc.Model(
    states={"price": ddc.Continuous(-4, 4), "stock": ddc.Discrete(3)},
    choices=("wait", "buy", "use"),
    utility=_shop_utility,
    transition=_shop_transition,
    discount=lambda theta: theta["beta"],
    taste=ddc.Logit(lambda theta: theta["scale"]),
    available=lambda state: jnp.array([True, state["stock"] < 2, state["stock"] > 0]),
)
SHOP_THETA = {"beta": 0.9, "cost": 1.0, "gain": 2.0, "rho": 0.5, "scale": 0.8, "sd": 0.4}
SHOP_METHOD = ddc.Sieve(ddc.Chebyshev(22), ddc.Quadrature(12))


def shop_by_numpy(beta, cost, gain, rho, scale, sd):
    """Nystrom's method on an even grid: prices, values and probabilities by price and stock."""
    prices = np.linspace(-4, 4, 81)
    moves = softmax(-0.5 * ((prices[None] - rho * prices[:, None]) / sd) ** 2, axis=1)
    values = np.zeros((81, 3))
    for _ in range(400):
        future, q = beta * moves @ values, np.full((81, 3, 3), -np.inf)
        q[:, :, 0] = -0.2 * np.arange(3) + future
        q[:, :2, 1] = -cost * np.exp(0.3 * prices)[:, None] + future[:, 1:]
        q[:, 1:, 2] = gain * np.sqrt([0.5, 1.5]) + future[:, :2]
        values = scale * logsumexp(q / scale, axis=2)
    return prices, values, softmax(q / scale, axis=2)


BUS = ddc.examples.rust()
BUS_THETA = {"rc": 10.0, "theta11": 2.3, "p": np.array([0.39, 0.595, 0.015])}


def bus_panel(data):
    return ddc.Panel(data, id="bus", time="month", choice="replace")


def increment_likelihood(row, theta):
    return jnp.log(theta["p"][row["increment"]])


SMALL_BUS = ddc.examples.rust(12, 0.9)
SMALL_THETA = {"rc": 3.0, "theta11": 200.0, "p": np.array([0.3, 0.5, 0.2])}


@functools.cache
def small_fleet():
    solution = ddc.solve(SMALL_BUS, SMALL_THETA)
    return ddc.simulate(solution, KEY, {"mileage": np.zeros(100, int)}, 40)


def small_fleet_terms(rc, theta11, p, data):
    """Each row's log likelihood of its choice, by NumPy."""
    policy = policy_iteration(*bus_tables(rc, theta11, p, 12), 0.9)[1]
    return np.log(policy[data["mileage"], data["choice"]])


# A static logit whose regressors are the rows of theta["x"].
LOGIT = ddc.Model(
    {"x": ddc.Discrete(10)},
    ("no", "yes"),
    lambda state, theta: jnp.array([0.0, theta["x"][state["x"]] @ theta["b"]]),
    lambda state, choice, theta: {"x": state["x"]},
    0.0,
)


def logit_fit(regressors, yes, fixed="x", weights=1.0, **options):
    """In each state, `yes` of 200 people say yes."""
    x = np.repeat(np.arange(10), 200)
    data = {"id": np.arange(2000), "time": 0 * x, "x": x, "w": weights + 0.0 * x}
    panel = ddc.Panel({**data, "choice": 1 * (data["id"] % 200 < yes[x])}, weight="w")
    return ddc.estimate(LOGIT, panel, {"b": np.zeros(3), "x": regressors}, fixed, **options)


def logit_by_numpy(regressors, yes, people=200):
    """The estimates, the log likelihood and the inverse information, by Newton's method."""
    b = np.zeros(regressors.shape[1])
    for _ in range(50):
        p = expit(regressors @ b)
        inverse = np.linalg.inv((regressors.T * people * p * (1 - p)) @ regressors)
        b = b + inverse @ regressors.T @ (yes - people * p)
    return b, (xlogy(yes, p) + xlogy(people - yes, 1 - p)).sum(), inverse
