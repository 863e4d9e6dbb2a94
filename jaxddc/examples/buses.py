"""Rust's (1987) bus model, with mileage in bins."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

import jaxddc as ddc
from jaxddc.examples._sharing import shared


@shared
def rust(bins: int = 90, discount: float = 0.9999) -> ddc.Model:
    """Keep or replace a bus engine. The state `mileage` is its bin, and the top bin absorbs.

    The parameters are the replacement cost `rc`, the slope `theta11` of the running cost, and the
    probabilities `p` of moving up 0, 1, 2, ... bins in a month.
    """

    def utility(state: Any, theta: Any) -> Array:
        return jnp.array([-0.001 * theta["theta11"] * state["mileage"], -theta["rc"]])

    def transition(state: Any, choice: Array, theta: Any) -> dict[str, ddc.Categorical]:
        start = jnp.where(choice == 1, 0, state["mileage"])
        reached = jnp.minimum(start + jnp.arange(len(theta["p"])), bins - 1)
        return {"mileage": ddc.Categorical(theta["p"], reached)}

    return ddc.Model(
        states={"mileage": ddc.Discrete(bins)},
        choices=("keep", "replace"),
        utility=utility,
        transition=transition,
        discount=discount,
    )
