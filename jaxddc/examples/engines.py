"""The engine replacement model of Kristensen, Mogensen, Moon and Schjerning."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxddc as ddc
from jaxddc.examples._sharing import shared

ENGINE_THETA = {"rc": 10.0, "cost": 2.0, "scale": 15.0, "a": 2.0, "b": 5.0, "beta": 0.95}
"""The paper's parameters for `engine`."""


@shared
def engine(engines: int = 1, interaction: float = 0.0, max_mileage: float = 1000.0) -> ddc.Model:
    """Keep or replace each of several engines, whose mileage grows by Beta increments.

    The states are `mileage`, or `mileage1`, `mileage2`, ... for several engines. The parameters
    are those of `ENGINE_THETA`. The product of each pair of engines' payoffs, times
    `interaction`, is taken off their sum.
    """
    names = ["mileage"] if engines == 1 else [f"mileage{i + 1}" for i in range(engines)]
    plans = list(itertools.product(("keep", "replace"), repeat=engines))
    replaced = np.array(plans).T == "replace"

    def utility(state: Any, theta: Any) -> Array:
        each = [
            jnp.where(replaced[i], -theta["rc"], -0.001 * theta["cost"] * state[name])
            for i, name in enumerate(names)
        ]
        total = sum(each[1:], each[0])
        if interaction:
            total -= interaction * sum(a * b for a, b in itertools.combinations(each, 2))
        return total

    def transition(state: Any, choice: Array, theta: Any) -> dict[str, ddc.Beta]:
        starts = {
            name: jnp.where(jnp.asarray(replaced[i])[choice], 0.0, state[name])
            for i, name in enumerate(names)
        }
        return {
            name: ddc.Beta(theta["a"], theta["b"], starts[name], theta["scale"]) for name in names
        }

    return ddc.Model(
        states=dict.fromkeys(names, ddc.Continuous(0, max_mileage)),
        choices=["+".join(plan) for plan in plans],
        utility=utility,
        transition=transition,
        discount=lambda theta: theta["beta"],
    )
