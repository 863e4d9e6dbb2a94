"""Consumption and retirement, after Iskhakov, Jørgensen, Rust and Schjerning (2017)."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

import jaxddc as ddc
from jaxddc.examples._sharing import shared

RETIREMENT_THETA = {
    "gamma": 1.95,
    "delta": 0.35,
    "beta": 1 / 1.05,
    "interest": 0.05,
    "income": (0.75, 0.04, -0.0002),
    "sigma": 0.35,
    "lambda": 0.2,
    "noise": 0.1,
}
"""Those of the authors' own demonstration for `retirement`, and the noise in log consumption."""


def _crra(consumption: Array, gamma: Array) -> Array:
    """Returns (c^(1 - gamma) - 1) / (1 - gamma), smoothly through gamma = 1, where it is log c."""
    logs = jnp.log(consumption)
    x = (1 - gamma) * logs
    near = jnp.abs(1 - gamma) < 1e-4
    series = logs * (1 + x / 2 + x**2 / 6)
    return jnp.where(near, series, jnp.expm1(x) / jnp.where(near, 1, 1 - gamma))


@shared
def retirement(horizon: int = 25, shocks: bool = True, most_cash: float = 200.0) -> ddc.Model:
    """`work`, or `retire` for good, and consume `c` out of `cash`. Pay arrives a period late.

    Utility is CRRA with risk aversion `gamma`, less `delta` for work. The log of pay is quadratic
    in age, which is 20 in period 0. With `shocks` it has normal noise of scale `sigma`, and the
    choices have taste shocks of scale `lambda`. `log_c` is the log of consumption seen with
    `noise`. Cash is never below 0.001, as in the authors' code.
    """

    def utility(state: Any, theta: Any) -> Array:
        return _crra(state["c"], theta["gamma"]) - jnp.array([theta["delta"], 0.0])

    def transition(state: Any, choice: Array, theta: Any) -> dict[str, Any]:
        age, (level, slope, bend) = 21 + state["period"], theta["income"]
        pay = (choice == 0) * jnp.exp(level + slope * age + bend * age**2)
        savings = (1 + theta["interest"]) * (state["cash"] - state["c"])
        if not shocks:
            return {"cash": savings + pay, "retired": choice}
        luck = ddc.LogNormal(0.0, theta["sigma"])
        return {"cash": ddc.Transformed(luck, lambda x: savings + pay * x), "retired": choice}

    def taste_scale(theta: Any) -> Array:
        return theta["lambda"]

    def all_cash(state: Any, choice: Array, theta: Any) -> Array:
        return state["cash"]

    def log_consumption(state: Any, choice: Array, theta: Any) -> ddc.Normal:
        return ddc.Normal(jnp.log(state["c"]), theta["noise"])

    return ddc.Model(
        states={"cash": ddc.Continuous(0.001, most_cash), "retired": ddc.Discrete(2)},
        choices=("work", "retire"),
        utility=utility,
        transition=transition,
        discount=lambda theta: theta["beta"],
        taste=ddc.Logit(taste_scale) if shocks else None,
        available=lambda state: jnp.array([state["retired"] == 0, True]),
        horizon=horizon,
        measurements={"log_c": ddc.Measurement(log_consumption)},
        controls={"c": ddc.Control(0.0, all_cash)},
    )
