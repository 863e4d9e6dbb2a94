"""A search that meets a limit which is no constraint goes on to the maximum."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.special import expit

import jaxddc as ddc
from tests.helpers import close

VARIABLES = np.random.default_rng(0).normal(size=(12, 5))
VARIABLES[:, :3] += 2 * VARIABLES[:, 3:4]


def _utility(state, theta):
    """It is NaN unless `r` are the correlations of three variables."""
    r, b = theta["r"], theta["b"]
    valid = (1 - (r**2).sum() + 2 * r.prod() > 0) & (abs(r) < 1).all()
    index = jnp.asarray(VARIABLES)[state["x"]] @ jnp.concatenate([r, b**3 + b])
    return jnp.array([0, index + jnp.where(valid, 0, jnp.nan)])


@pytest.mark.slow
def test_correlations_that_reach_their_limit_on_the_way_come_back():
    model = ddc.Model({"x": ddc.Discrete(12)}, ("no", "yes"), _utility, lambda s, c, t: s, 0.0)
    x = np.arange(6000) % 12
    yes = np.random.default_rng(1).random(6000) < expit(VARIABLES @ [0.6, 0.5, -0.1, -2, 1])[x]
    panel = ddc.Panel({"id": np.arange(6000), "time": 0, "x": x, "choice": yes})
    best = optimize.minimize(
        lambda w: np.logaddexp(0, (1 - 2 * yes) * (VARIABLES @ w)[x]).sum(), np.zeros(5)
    )
    # Without the remedy, six of these jam.
    random = np.random.default_rng(0)
    first, *others = (
        {"r": random.uniform(-0.45, 0.45, 3), "b": random.normal(0, 1.2, 2)} for _ in range(25)
    )
    fit = ddc.estimate(model, panel, first, starts=others)
    close(fit.start_values, [-best.fun] * 25, atol=1e-4)
