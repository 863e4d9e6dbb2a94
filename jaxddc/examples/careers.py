"""The occupational choice model of Keane and Wolpin (1994)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxddc as ddc
from jaxddc.examples._sharing import shared

KEANE_WOLPIN_START = {"schooling": 0, "experience_a": 0, "experience_b": 0, "in_school": 1}
"""Where every agent begins. `schooling` counts the years beyond ten."""


def keane_wolpin_theta(number: int) -> dict[str, Any]:
    """The paper's parameter set 1, 2 or 3."""
    columns = {
        "wage_a": (
            [9.21, 0.038, 0.033, -5e-4, 0, 0],
            [9.21, 0.04, 0.033, -5e-4, 0, 0],
            [8, 0.07, 0.055, 0, 0, 0],
        ),
        "wage_b": (
            [8.48, 0.07, 0.067, -1e-3, 0.022, -5e-4],
            [8.2, 0.08, 0.067, -1e-3, 0.022, -5e-4],
            [7.9, 0.07, 0.06, 0, 0.055, 0],
        ),
        "school": (0, 5000, 5000),
        "tuition": (0, 5000, 5000),
        "reentry": (4000, 15000, 20000),
        "home": (17750, 14500, 21500),
        "shock_sd": ([0.2, 0.25, 1500, 1500], [0.4, 0.5, 6000, 6000], [1, 1, 7000, 8500]),
        "correlation": ([0, 0], [0, 0], [0.5, -0.5]),
    }
    if number not in (1, 2, 3):
        raise ddc.ModelError(f"Keane and Wolpin's parameter sets are 1, 2 and 3, not {number!r}.")
    return {name: np.array(sets[number - 1], float)[()] for name, sets in columns.items()}


@shared
def keane_wolpin(horizon: int = 40) -> ddc.Model:
    """Work in occupation A or B, go to school or stay at home, with correlated normal shocks."""

    def utility(state: Any, theta: Any) -> Array:
        years, a, b = 10 + state["schooling"], state["experience_a"], state["experience_b"]

        def wage(c: Array, own: Array, other: Array) -> Array:
            return jnp.exp(
                c[0] + c[1] * years + (c[2] + c[3] * own) * own + (c[4] + c[5] * other) * other
            )

        fees = theta["tuition"] * (years >= 12) + theta["reentry"] * (1 - state["in_school"])
        return jnp.array(
            [
                wage(theta["wage_a"], a, b) * state["luck_a"],
                wage(theta["wage_b"], b, a) * state["luck_b"],
                theta["school"] - fees + state["likes_school"],
                theta["home"] + state["likes_home"],
            ]
        )

    def shocks(state: Any, theta: Any) -> dict[Any, ddc.Distribution]:
        def pair(sd: Array, correlation: Array) -> ddc.Distribution:
            correlations = jnp.array([[1, correlation], [correlation, 1]])
            return ddc.MultivariateNormal(jnp.zeros(2), correlations * jnp.outer(sd, sd))

        sd, correlation = theta["shock_sd"], theta["correlation"]
        return {
            ("luck_a", "luck_b"): ddc.Transformed(pair(sd[:2], correlation[0]), jnp.exp),
            ("likes_school", "likes_home"): pair(sd[2:], correlation[1]),
        }

    def transition(state: Any, choice: Array, theta: Any) -> dict[str, Array]:
        return {
            "schooling": state["schooling"] + (choice == 2),
            "experience_a": state["experience_a"] + (choice == 0),
            "experience_b": state["experience_b"] + (choice == 1),
            "in_school": choice == 2,
        }

    def available(state: Any) -> Array:
        # A state that cannot occur in a period has no choices, so the solver skips it.
        spent = state["schooling"] + state["experience_a"] + state["experience_b"]
        possible = spent <= state["period"]
        return possible & jnp.array([True, True, state["schooling"] < 10, True])

    return ddc.Model(
        states={
            "schooling": ddc.Discrete(11),
            "experience_a": ddc.Discrete(horizon),
            "experience_b": ddc.Discrete(horizon),
            "in_school": ddc.Discrete(2),
        },
        choices=("a", "b", "school", "home"),
        utility=utility,
        transition=transition,
        discount=0.95,
        taste=None,
        shocks=shocks,
        available=available,
        horizon=horizon,
    )
