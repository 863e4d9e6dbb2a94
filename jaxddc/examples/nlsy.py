"""The basic model of Keane and Wolpin (1997): careers with wages and four unobserved types."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxddc as ddc
from jaxddc.examples._sharing import shared

_JOBS = ("white", "blue", "military")
_CHOICES = (*_JOBS, "school", "home")


def keane_wolpin_1997_theta() -> dict[str, Any]:
    """The published estimates, as transcribed by respy. A `constant` has one value for each type.

    In an occupation, `white`, `blue` and `military` are the returns to a year in each, and `square`
    multiplies the square of own experience over 100. `sd` is that of the shock, and `noise` that of
    the error in a log wage. `types` holds the logits of types 1 to 3 by schooling at 16. The last
    `correlation` is a partial one, so that any three between -1 and 1 make a covariance matrix.
    """
    a, b, c = -0.3806, -0.3688, 0.412
    partial = (c - a * b) / ((1 - a**2) * (1 - b**2)) ** 0.5
    return {
        "discount": 0.787,
        "white": {
            "constant": 8.8043 + np.array([0, -0.0668, -0.4221, -0.4998]),
            **{"schooling": 0.0938, "white": 0.1170, "blue": 0.0748, "military": 0.0077},
            **{"square": -0.0461, "sd": 0.3301, "noise": 0.4133},
        },
        "blue": {
            "constant": 8.9156 + np.array([0, 0.2996, -0.1223, 0.0756]),
            **{"schooling": 0.0189, "white": 0.0674, "blue": 0.1424, "military": 0.1021},
            **{"square": -0.1774, "sd": 0.3329, "noise": 0.3089},
        },
        "military": {
            **{"constant": 8.4704, "schooling": 0.0443, "military": 0.3391},
            **{"square": -2.99, "sd": 0.3308, "noise": 0.1259},
        },
        "school": {
            "constant": 43948.0 + np.array([0, -26352, -30541, 226]),
            **{"college": -2983.0, "graduate": -26357.0, "sd": 2312.0},
        },
        "home": {"constant": 16887.0 + np.array([0, 215, -16966, -13128]), "sd": 13394.0},
        "correlation": {"white_blue": a, "white_military": b, "blue_military_given_white": partial},
        "types": {
            "up_to_nine": np.array([0.313614, 1.05225, -0.736924]),
            "ten_or_more": np.array([2.43357, 2.53624, -0.15978]),
        },
    }


def _type_shares(row: Any, theta: Any) -> Array:
    """Returns the types' shares, which are a logit in the schooling at 16."""
    logits = theta["types"]
    own = jnp.where(7 + row["schooling"] <= 9, logits["up_to_nine"], logits["ten_or_more"])
    return jax.nn.softmax(jnp.append(0.0, own))


KEANE_WOLPIN_1997_TYPES = ddc.Types(
    ["white.constant", "blue.constant", "school.constant", "home.constant"], _type_shares
)
"""Four types, whose shares depend on schooling at 16."""


def _log_skill(job: str, state: Any, theta: Any) -> Array:
    """Returns the log wage in a job before its shock: a Mincer equation."""
    own = theta[job]
    returns = sum(own.get(other, 0) * state[other] for other in _JOBS)
    returns += own["schooling"] * (7 + state["schooling"]) + own["square"] * state[job] ** 2 / 100
    return own["constant"] + returns


@shared
def keane_wolpin_1997(horizon: int = 50) -> ddc.Model:
    """From age 16: three occupations, school or home. `schooling` counts the years beyond seven."""

    def utility(state: Any, theta: Any) -> Array:
        years, school = 7 + state["schooling"], theta["school"]
        fees = school["college"] * (years >= 12) + school["graduate"] * (years >= 16)
        # A product costs less than the exponential of a sum at every state and draw.
        wages = [jnp.exp(_log_skill(j, state, theta)) * jnp.exp(state[f"e_{j}"]) for j in _JOBS]
        at_school = school["constant"] + fees + state["e_school"]
        return jnp.array([*wages, at_school, theta["home"]["constant"] + state["e_home"]])

    def shocks(state: Any, theta: Any) -> dict[Any, ddc.Distribution]:
        sd, pairs = jnp.array([theta[job]["sd"] for job in _JOBS]), theta["correlation"]
        a, b = pairs["white_blue"], pairs["white_military"]
        c = a * b + pairs["blue_military_given_white"] * jnp.sqrt((1 - a**2) * (1 - b**2))
        covariance = jnp.array([[1, a, b], [a, 1, c], [b, c, 1]]) * jnp.outer(sd, sd)
        return {
            ("e_white", "e_blue", "e_military"): ddc.MultivariateNormal(jnp.zeros(3), covariance),
            "e_school": ddc.Normal(0.0, theta["school"]["sd"]),
            "e_home": ddc.Normal(0.0, theta["home"]["sd"]),
        }

    def log_wage(state: Any, choice: Array, theta: Any) -> ddc.Distribution:
        offers = jnp.array([_log_skill(job, state, theta) + state[f"e_{job}"] for job in _JOBS])
        return ddc.Normal(offers[choice], jnp.array([theta[job]["noise"] for job in _JOBS])[choice])

    def transition(state: Any, choice: Array, theta: Any) -> dict[str, Array]:
        return {name: state[name] + (choice == k) for k, name in enumerate((*_JOBS, "schooling"))}

    def available(state: Any) -> Array:
        # Nobody starts with over 11 years of school. The solver skips states that cannot occur.
        spent = jnp.maximum(state["schooling"] - 4, 0) + sum(state[job] for job in _JOBS)
        may_study = 7 + state["schooling"] < 20
        return (spent <= state["period"]) & jnp.array([True, True, True, may_study, True])

    return ddc.Model(
        states={"schooling": ddc.Discrete(14), **dict.fromkeys(_JOBS, ddc.Discrete(horizon))},
        choices=_CHOICES,
        utility=utility,
        transition=transition,
        discount=lambda theta: theta["discount"],
        taste=None,
        shocks=shocks,
        available=available,
        horizon=horizon,
        measurements={"log_wage": ddc.Measurement(log_wage, choices=_JOBS)},
    )
