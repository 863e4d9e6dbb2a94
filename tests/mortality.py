"""Models whose discount varies, and their solutions in plain NumPy."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, softmax

import jaxddc as ddc

WEAR = np.arange(10)
THETA = {"cost": 4.0, "h": 0.02}


def _survival(state, choice, theta):
    hazard = theta["h"] * jnp.exp(0.1 * state.get("period", 0))
    return 1 - hazard * state["x"] * (choice == 0)


def machine_transition(state, choice, theta):
    start = state["x"] * (choice == 0)
    return {"x": ddc.Categorical(jnp.array([0.4, 0.6]), jnp.minimum(start + jnp.arange(2), 9))}


@functools.cache
def mortal_machine(horizon=None, extra=0.0):
    """A worn machine may break for good, which costs 10. Replacing it keeps it safe."""

    def utility(state, theta):
        bequest = -10 * 0.95 * (1 - _survival(state, jnp.arange(2), theta))
        return jnp.array([-0.3 * state["x"], -theta["cost"]]) + bequest + extra

    return ddc.Model(
        {"x": ddc.Discrete(10)},
        ("keep", "replace"),
        utility,
        machine_transition,
        lambda state, choice, theta: 0.95 * _survival(state, choice, theta),
        horizon=horizon,
    )


def machine_tables(cost, h):
    """Returns u[x, d], b[x, d] and P[d, x, x']."""
    keep = 0.4 * np.eye(10)
    np.add.at(keep, (WEAR, np.minimum(WEAR + 1, 9)), 0.6)
    survival = np.column_stack([1 - h * WEAR, np.ones(10)])
    u = np.column_stack([-0.3 * WEAR, np.full(10, -cost)]) - 9.5 * (1 - survival)
    return u, 0.95 * survival, np.stack([keep, np.tile(keep[0], (10, 1))])


def by_iteration(u, b, P, steps=1500):
    """Returns the values and the choice probabilities of a logit model, as ever longer horizons."""
    values = np.zeros(len(u))
    for _ in range(steps):
        worth = u + b * (P @ values).T
        values = logsumexp(worth, axis=1)
    return values, softmax(worth, axis=1)
