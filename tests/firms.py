"""Entry and exit of firms with permanent traits, and its solution in plain NumPy."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxddc as ddc

MOVES = 1 / (1 + abs(np.arange(4)[:, None] - np.arange(4)))
MOVES /= MOVES.sum(axis=1, keepdims=True)
THETA = {"base": -0.5, "demand": 0.2, "entry": 2.0, "size": 0.5, "region": np.array([0, 0.4, -0.3])}


def utility(state, theta):
    traits = theta["size"] * state["size"] + theta["region"][state["region"]]
    profit = theta["base"] + theta["demand"] * state["x"] + traits
    return jnp.array([0.0, profit - theta["entry"] * (1 - state["active"])])


def transition(state, choice, theta):
    return {"x": ddc.Categorical(jnp.asarray(MOVES)[state["x"]]), "active": choice}


def model(**options):
    states = {"x": ddc.Discrete(4), "active": ddc.Discrete(2)}
    options = {"discount": 0.9, "covariates": ("size", "region")} | options
    return ddc.Model(states, ("out", "in"), utility, transition, **options)


FIRMS = model()


def entry_chances(theta, traits, sweeps=400, discount=0.9):
    """By firm, x and active. With few sweeps, those of so many periods before the end."""
    own = theta["size"] * np.asarray(traits["size"]) + theta["region"][np.asarray(traits["region"])]
    payoffs, values = np.zeros((len(own), 4, 2, 2)), np.zeros((len(own), 4, 2))
    payoffs[..., 1] = theta["base"] + own[:, None, None] + theta["demand"] * np.arange(4)[:, None]
    payoffs[:, :, 0, 1] -= theta["entry"]
    for _ in range(sweeps):
        totals = payoffs + np.reshape(discount, (-1, 1, 1, 1)) * (MOVES @ values)[:, :, None, :]
        values = np.logaddexp(totals[..., 0], totals[..., 1])
    return np.exp(totals[..., 1] - values)


def traits_of(count, seed=0, distinct=None):
    random = np.random.default_rng(seed)
    sizes = random.normal(size=distinct or count)
    sizes = random.choice(sizes, count) if distinct else sizes
    return pd.DataFrame({"size": sizes, "region": random.integers(0, 3, count)})


def lives(chances, traits, periods, seed=0):
    random, firms, rows = np.random.default_rng(seed), np.arange(len(traits)), []
    x, active = random.integers(0, 4, len(firms)), np.zeros(len(firms), int)
    for time in range(periods):
        choice = (random.random(len(firms)) < chances[firms, x, active]).astype(int)
        rows.append(traits.assign(id=firms, time=time, x=x, active=active, choice=choice))
        active = choice
        x = np.minimum((MOVES[x].cumsum(axis=1) < random.random((len(firms), 1))).sum(axis=1), 3)
    return pd.concat(rows, ignore_index=True)


def row_logs(chances, data):
    own = chances[data.id, data.x, data.active]
    return np.log(np.where(data.choice == 1, own, 1 - own))


def expected_shares(chances, x, periods):
    """Each firm's chance of being in, by period, from given demand and no activity."""
    mass, found = np.zeros((len(x), 4, 2)), []
    mass[np.arange(len(x)), x, 0] = 1
    for _ in range(periods):
        entering = (mass * chances).sum(axis=2)
        found.append(entering.sum(axis=1))
        mass = np.stack([(mass.sum(axis=2) - entering) @ MOVES, entering @ MOVES], axis=2)
    return np.array(found)
