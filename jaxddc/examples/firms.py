"""A firm that enters and leaves a market whose demand moves."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

import jaxddc as ddc
from jaxddc.examples._sharing import shared

ENTRY_EXIT_THETA = {"slope": 1.0, "fixed_cost": 0.5, "entry_cost": 2.0, "rho": 0.8, "sd": 0.5}
"""Parameters for `entry_exit`."""


@shared
def entry_exit(discount: float = 0.95, horizon: int | None = None) -> ddc.Model:
    """Stay `out` or `operate`, given AR(1) `demand` and whether the firm is already `active`."""

    def utility(state: Any, theta: Any) -> Array:
        profit = theta["slope"] * state["demand"] - theta["fixed_cost"]
        return jnp.array([0.0, profit - theta["entry_cost"] * (1 - state["active"])])

    def transition(state: Any, choice: Array, theta: Any) -> dict[str, Any]:
        return {"demand": ddc.Normal(theta["rho"] * state["demand"], theta["sd"]), "active": choice}

    return ddc.Model(
        states={"demand": ddc.Continuous(-4, 4), "active": ddc.Discrete(2)},
        choices=("out", "operate"),
        utility=utility,
        transition=transition,
        discount=discount,
        horizon=horizon,
    )
