"""Models with controls, each beside an answer that owes nothing to the package."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import jaxddc as ddc

ALL_CASH = {"c": ddc.Control(0.0, lambda s, choice, t: s["cash"])}


def one_choice(states, utility, transition, discount, controls, **options):
    options = {"taste": None, "controls": controls, **options}
    return ddc.Model(states, ("go",), utility, transition, discount, **options)


def retiree_value(periods_left, cash, gamma=1.95, beta=1 / 1.05):
    """Interest offsets impatience, so consumption is level."""
    annuity = (1 - beta**periods_left) / (1 - beta)
    return annuity * ((cash / annuity) ** (1 - gamma) - 1) / (1 - gamma)


PLAIN_THETA = {
    **ddc.examples.RETIREMENT_THETA,
    **{"gamma": 1.0, "delta": 1.0, "beta": 0.98, "interest": 0.0, "income": (np.log(20), 0.0, 0.0)},
}


def plain_retirement(period, cash, horizon=20, beta=0.98, pay=20.0):
    """Value, consumption and years of work: the best over those years of a known plan."""
    left, values, firsts = horizon - period, [], []
    annuities = np.cumsum(beta ** np.arange(left))
    for years in range(left):
        held, value = np.array(cash, float), 0.0
        for age in range(left):
            ahead = np.minimum(np.arange(left - age), max(years - age, 0))
            eaten = ((held[..., None] + pay * ahead) / annuities[: left - age]).min(axis=-1)
            firsts += [eaten] * (age == 0)
            value += beta**age * (np.log(eaten) - (age < years))
            held = held - eaten + pay * (age < years)
        values.append(value)
    best = np.argmax(values, axis=0)
    return np.max(values, axis=0), np.take_along_axis(np.array(firsts), best[None], 0)[0], best


GROWTH_THETA = {"alpha": 0.4, "beta": 0.96, "s": 0.1}


@functools.cache
def growth(low=0.01, high=10.0, scale="linear"):
    """Brock and Mirman's, in which c = (1 - alpha beta) cash."""
    return one_choice(
        {"cash": ddc.Continuous(low, high, scale)},
        lambda s, t: jnp.log(s["c"]),
        lambda s, _, t: {"cash": ddc.LogNormal(t["alpha"] * jnp.log(s["cash"] - s["c"]), t["s"])},
        lambda t: t["beta"],
        ALL_CASH,
    )


def growth_value(cash, alpha=0.4, beta=0.96):
    saved = alpha * beta
    level = (jnp.log(1 - saved) + saved * jnp.log(saved) / (1 - saved)) / (1 - beta)
    return jnp.log(cash) / (1 - saved) + level


LABOUR_THETA = {"alpha": 0.36, "leisure": 1.5, "rho": 0.8}


def _output(s, t):
    return jnp.exp(s["z"]) * s["k"] ** t["alpha"] * s["h"] ** (1 - t["alpha"])


# Long and Plosser's: two states, and two controls of which one bounds the other.
LABOUR = one_choice(
    {"k": ddc.Continuous(0.005, 0.6, "log"), "z": ddc.Continuous(-0.6, 0.6)},
    lambda s, t: jnp.log(s["c"]) + t["leisure"] * jnp.log(1 - s["h"]),
    lambda s, _, t: {"k": _output(s, t) - s["c"], "z": ddc.Normal(t["rho"] * s["z"], 0.05)},
    0.9,
    {"h": ddc.Control(0, 1), "c": ddc.Control(0, lambda s, _, t: _output(s, t))},
)


def labour_controls(states, theta):
    eaten, alpha = 1 - 0.9 * theta["alpha"], theta["alpha"]
    hours = (1 - alpha) / (1 - alpha + theta["leisure"] * eaten)
    return {"h": hours, "c": eaten * _output({**states, "h": hours}, theta)}


def _portfolio_move(s, choice, t):
    def grown(risky):
        return (s["cash"] - s["c"]) * (1.02 + s["share"] * (risky - 1.02))

    return {"cash": ddc.Transformed(ddc.LogNormal(t["mean"], 0.18), grown)}


# Samuelson's, in which the risky share is the same at every wealth and age.
PORTFOLIO = one_choice(
    {"cash": ddc.Continuous(0.01, 200, "log")},
    lambda s, t: s["c"] ** (1 - t["gamma"]) / (1 - t["gamma"]),
    _portfolio_move,
    0.95,
    {**ALL_CASH, "share": ddc.Control(0, 1)},
    horizon=5,
)


def portfolio_controls(gamma, mean):
    """The first period's share of cash consumed, and its risky share."""
    nodes, weights = special.roots_hermitenorm(60)
    excess, weights = np.exp(mean + 0.18 * nodes) - 1.02, weights / weights.sum()

    def gain(share):
        return weights @ ((1.02 + share * excess) ** -gamma * excess)

    share = 1.0 if gain(1) > 0 else optimize.brentq(gain, 0, 1, xtol=1e-14)
    growth = (0.95 * weights @ (1.02 + share * excess) ** (1 - gamma)) ** (1 / gamma)
    return 1 / (growth ** np.arange(5)).sum(), share


LADDER_THETA = {"cost": 1.0, "scrap": 8.0}


def _climb(s, choice, t):
    success = 3 * s["effort"] / (1 + 3 * s["effort"])
    chances = jnp.array([0.4 * (1 - success), 0.6 - 0.2 * success, 0.6 * success])
    rungs = jnp.clip(s["rung"] + jnp.arange(-1, 2), 0, 9)
    return {"rung": ddc.Categorical(chances, jnp.where(choice == 0, rungs, 0))}


# A firm of Pakes and McGuire's kind: its states are discrete, and effort shifts their chances.
LADDER = ddc.Model(
    {"rung": ddc.Discrete(10)},
    ("stay", "sell"),
    lambda s, t: jnp.array([jnp.sqrt(s["rung"]), t["scrap"] - 9]) - t["cost"] * s["effort"],
    _climb,
    0.9,
    controls={"effort": ddc.Control(0, 5)},
)


def ladder_solution(cost, scrap):
    """Values, effort and the chance of staying, by value iteration on the first-order condition."""
    values, rungs = np.zeros(10), np.arange(10)
    for _ in range(400):
        down, up = values[np.maximum(rungs - 1, 0)], values[np.minimum(rungs + 1, 9)]
        gain = 0.9 * (0.6 * up - 0.2 * values - 0.4 * down)
        effort = (np.sqrt(np.maximum(3 * gain / cost, 1)) - 1) / 3
        stay = np.sqrt(rungs) - cost * effort + 0.9 * (0.4 * down + 0.6 * values)
        stay += gain * 3 * effort / (1 + 3 * effort)
        values = np.logaddexp(stay, scrap - 9 + 0.9 * values[0])
    return values, effort, np.exp(stay - values)


# A shock to the taste for consumption, seen before it is chosen.
CRAVINGS = one_choice(
    {"cash": ddc.Continuous(1e-3, 20, "log")},
    lambda s, t: s["craving"] * jnp.log(s["c"]),
    lambda s, _, t: {"cash": s["cash"] - s["c"]},
    0.9,
    ALL_CASH,
    horizon=3,
    shocks=lambda s, t: {"craving": ddc.LogNormal(0.0, t["sd"])},
    measurements={"seen": ddc.Measurement(lambda s, _, t: ddc.Normal(s["c"], t["noise"]))},
)


def craved_share(craving, period, sd):
    later = np.exp(sd**2 / 2) * (0.9 ** np.arange(1, 3 - period)).sum()
    return craving / (craving + later)


INCOMES, INCOME_MOVES = np.array([0.3, 1.0, 1.6]), 0.8 * np.eye(3) + 0.2 / 3


def _resources(s, t):
    return (1 + t["r"]) * s["assets"] + jnp.asarray(INCOMES)[s["income"]]


# Aiyagari's household, whose borrowing limit binds.
HOUSEHOLD = one_choice(
    {"assets": ddc.Continuous(0, 30), "income": ddc.Discrete(3)},
    lambda s, t: -1 / s["c"],
    lambda s, _, t: {
        "assets": _resources(s, t) - s["c"],
        "income": ddc.Categorical(jnp.asarray(INCOME_MOVES)[s["income"]]),
    },
    0.95,
    {"c": ddc.Control(0, lambda s, _, t: _resources(s, t))},
)


def household_solution(r):
    """Assets, consumption on them by the endogenous grid method, and their long-run mean."""
    assets = 30 * np.linspace(0, 1, 3000) ** 2
    eaten = resources = (1 + r) * assets[None] + INCOMES[:, None]
    for _ in range(600):
        wanted = (0.95 * (1 + r) * INCOME_MOVES @ eaten**-2) ** -0.5
        saved = np.array(
            [np.interp(x, c + assets, assets) for x, c in zip(resources, wanted, strict=True)]
        )
        eaten = resources - saved
    below = np.minimum(np.searchsorted(assets, saved, "right") - 1, len(assets) - 2)
    up, mass = (
        (saved - assets[below]) / np.diff(assets)[below],
        np.full(saved.shape, 1 / saved.size),
    )
    for _ in range(1500):
        moved = np.zeros_like(mass)
        for step, share in ((0, 1 - up), (1, up)):
            np.add.at(moved, (np.arange(3)[:, None], below + step), share * mass)
        mass = INCOME_MOVES.T @ moved
    return assets, eaten, mass.sum(axis=0) @ assets


def static(payoff, controls, **options):
    """One period, so the value is the payoff's maximum."""
    states = {"x": ddc.Continuous(0, 1)}
    return one_choice(
        states, payoff, lambda s, *_: {"x": s["x"]}, 0.9, controls, horizon=1, **options
    )


SMALL = ddc.Sieve(ddc.BSpline(40, 3), ddc.Quadrature(8), search=8)
CAKE = one_choice(
    {"cash": ddc.Continuous(1e-3, 10, "log")},
    lambda s, t: jnp.log(s["c"]),
    lambda s, _, t: {"cash": t["return"] * (s["cash"] - s["c"])},
    0.9,
    ALL_CASH,
    horizon=3,
)
