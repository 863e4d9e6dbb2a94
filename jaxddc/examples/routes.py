"""The buses of Arcidiacono and Miller (2011), with a route that is seen and a type that is not."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxddc as ddc
from jaxddc.examples._sharing import shared

_BINS, _WIDTH = 201, 0.125

ARCIDIACONO_MILLER_THETA = {
    "constant": 2.0,
    "mileage": -0.15,
    "quality": 1.0,
    "discount": 0.9,
    "type": np.array([0.0, 1.0]),
    "logit": np.array([np.log(0.6 / 0.4), 0.0, 0.0]),
}
"""The design's values. `type` only labels the types: hold it fixed."""


def _type_shares(row: Any, theta: Any) -> Array:
    index = theta["logit"] @ jnp.array([1, _WIDTH * row["bin"], row["route"]])
    return jax.nn.softmax(jnp.array([0, index]))


ARCIDIACONO_MILLER_TYPES = ddc.Types("type", _type_shares)
"""The chance of type 1 is a logit in a constant, the first mileage seen and the route."""


@shared
def arcidiacono_miller(horizon: int = 30) -> ddc.Model:
    """Mileage is `bin` / 8. It rises by an exponential draw, whose rate is the `route`."""

    def utility(state: Any, theta: Any) -> Array:
        wear = theta["mileage"] * _WIDTH * state["bin"]
        return jnp.array([theta["constant"] + wear + theta["quality"] * theta["type"], 0])

    def transition(state: Any, choice: Array, theta: Any) -> dict[str, ddc.Distribution]:
        steps = jnp.arange(_BINS)
        at_least = jnp.exp(-state["route"] * _WIDTH * steps)
        chances = at_least - jnp.append(at_least[1:], 0)
        bins = jnp.minimum(state["bin"] * (1 - choice) + steps, _BINS - 1)
        return {"bin": ddc.Categorical(chances, bins)}

    return ddc.Model(
        states={"bin": ddc.Discrete(_BINS)},
        choices=("keep", "replace"),
        utility=utility,
        transition=transition,
        discount=lambda theta: theta["discount"],
        horizon=horizon,
        covariates=("route",),
    )
