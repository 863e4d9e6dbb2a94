"""McCall's model of job search."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

import jaxddc as ddc
from jaxddc.examples._sharing import shared

WAGE_SEARCH_THETA = {"benefit": 1.0, "mu": 0.0, "sigma": 0.5, "beta": 0.9}
"""Parameters for `wage_search`."""


@shared
def wage_search() -> ddc.Model:
    """`wait` on a benefit, or `accept` a log-normal wage offer and keep it for ever.

    Accepting pays the wage's present value at once, after which the state `employed` pays nothing.
    """

    def utility(state: Any, theta: Any) -> Array:
        payoffs = jnp.array([theta["benefit"], state["offer"] / (1 - theta["beta"])])
        return jnp.where(state["employed"] == 1, 0.0, payoffs)

    return ddc.Model(
        states={"employed": ddc.Discrete(2)},
        choices=("wait", "accept"),
        utility=utility,
        transition=lambda state, choice, theta: {
            "employed": jnp.maximum(state["employed"], choice)
        },
        discount=lambda theta: theta["beta"],
        taste=None,
        shocks=lambda state, theta: {"offer": ddc.LogNormal(theta["mu"], theta["sigma"])},
        available=lambda state: jnp.array([True, state["employed"] == 0]),
    )
