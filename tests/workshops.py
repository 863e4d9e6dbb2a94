"""One small model with any of eight features, and its likelihood by listing every path in NumPy.

A workshop has a rank `x`, and perhaps a hidden quality `q`. It rests or works, and may choose an
effort that raises its chance of promotion.
"""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.stats import norm

import jaxddc as ddc

FEATURES = [
    "covariates",
    "measurements",
    "types",
    "hidden",
    "shocks",
    "controls",
    "gaps",
    "horizon",
]
PERIODS, PRICES, PRICE_CHANCES = 4, np.array([-0.5, 0.7]), np.array([0.6, 0.4])
FIRST_QUALITY = np.array([0.6, 0.4])


def truth(features):
    theta = {"a": 0.2, "b": -0.4, "luck": 0.3, "sd": 0.8}
    if "types" in features:
        theta |= {"a": np.array([-0.6, 0.9]), "luck": np.array([0.1, 0.4]), "shares": [0.4, 0.6]}
    return theta


def options(features):
    types = {"types": ddc.Types(["a", "luck"])} if "types" in features else {}
    hidden = {"hidden": {"q": ddc.Categorical(FIRST_QUALITY)}} if "hidden" in features else {}
    return types | hidden


def _gain(theta, x, q, z, price, period):
    return theta["a"] + theta["b"] * x + 1.2 * q + 0.5 * z - price + 0.1 * period


def _chance_of_quality(q, choice):
    return 0.15 + 0.6 * q + 0.1 * choice


def model_with(features):
    def utility(s, t):
        gain = _gain(t, s["x"], *(s.get(name, 0) for name in ("q", "z", "price", "period")))
        return 0.6 * s["x"] - 2 * s.get("effort", 0) ** 2 + jnp.array([0, gain])

    def transition(s, choice, t):
        rise = t["luck"] + 0.2 * choice + s.get("effort", 0)
        ranks = jnp.minimum(s["x"] * choice + jnp.arange(2), 2)
        laws = {"x": ddc.Categorical([1 - rise, rise], ranks)}
        if "hidden" in features:
            good = _chance_of_quality(s["q"], choice)
            laws["q"] = ddc.Categorical([1 - good, good])
        return laws

    output = ddc.Measurement(lambda s, _, t: ddc.Normal(s["x"] + s.get("q", 0), t["sd"]), ("work",))
    extras = {
        "covariates": ("z",),
        "measurements": {"y": output},
        "shocks": lambda s, t: {"price": ddc.Categorical(PRICE_CHANCES, PRICES)},
        "controls": {"effort": ddc.Control(0.0, 0.35)},
        "horizon": PERIODS,
    }
    states = {"x": ddc.Discrete(3)} | ({"q": ddc.Discrete(2)} if "hidden" in features else {})
    stated = {name: value for name, value in extras.items() if name in features}
    return ddc.Model(states, ("rest", "work"), utility, transition, 0.7, **stated)


def solved(features, theta, z):
    """By period: P(choice | x, q, price), and P(x', q' | x, q, choice)."""
    x, q, choice = np.indices((3, 2, 2))
    good = _chance_of_quality(q, choice) * ("hidden" in features)
    of_q = np.stack([1 - good, good], axis=-1)
    stay, rise = np.eye(3)[x * choice], np.eye(3)[np.minimum(x * choice + 1, 2)]
    prices, values, found = PRICES * ("shocks" in features), np.zeros((3, 2)), []
    for period in reversed(range(PERIODS if "horizon" in features else 70)):
        low, high = (0.7 * np.einsum("xqdy,xqdr,yr->xqd", to, of_q, values) for to in (stay, rise))
        effort = np.clip((high - low) / 4, 0, 0.35) * ("controls" in features)
        chance = theta["luck"] + 0.2 * choice + effort
        future = 0.6 * x - 2 * effort**2 + low + chance * (high - low)
        age = period * ("horizon" in features)
        totals = np.stack([future + choice * _gain(theta, x, q, z, p, age) for p in prices], axis=2)
        best = np.logaddexp(totals[..., 0], totals[..., 1])
        values = best @ PRICE_CHANCES
        of_x = stay + chance[..., None] * (rise - stay)
        found.insert(0, (np.exp(totals - best[..., None]), of_x[..., None] * of_q[..., None, :]))
    return found if "horizon" in features else found[:1] * PERIODS


def _kinds(features, theta):
    """Each type's share and parameters."""
    if "types" not in features:
        return [(1.0, theta)]
    pairs = zip(theta["shares"], theta["a"], theta["luck"], strict=True)
    return [(share, {**theta, "a": a, "luck": luck}) for share, a, luck in pairs]


def drawn(features, people, seed=0):
    """With the hidden state, and with no gaps."""
    random, kinds, rows = np.random.default_rng(seed), _kinds(features, truth(features)), []
    tables = functools.cache(lambda k, z: solved(features, kinds[k][1], z))
    for person in range(people):
        k, z = random.choice(len(kinds), p=[x[0] for x in kinds]), person % 2
        z, x = z * ("covariates" in features), person % 3
        q = random.choice(2, p=FIRST_QUALITY) * ("hidden" in features)
        for time, (policy, moves) in enumerate(tables(k, z)):
            price = random.choice(2, p=PRICE_CHANCES)
            choice = random.choice(2, p=policy[x, q, price])
            y = random.normal(x + q, 0.8) if choice else np.nan
            rows.append((person, time, time, x, q, z, PRICES[price], choice, y))
            x, q = divmod(random.choice(6, p=moves[x, q, choice].ravel()), 2)
    return pd.DataFrame(
        rows, columns=["id", "time", "period", "x", "q", "z", "price", "choice", "y"]
    )


def seen(features, people):
    data = drawn(features, people).drop(columns="q")
    if "gaps" in features:  # Of one period, and of two.
        data = data.query("not (time == 1 and id % 4 < 2 or time == 2 and id % 4 == 0)")
    return data


def _chance(features, theta, tables, record, with_last=True):
    """Of a record, given its first rank and its prices: the sum over every path that fits it."""
    rows, total = {row.time: row for row in record}, 0.0

    def steps(time):
        qualities = range(1 + ("hidden" in features))
        if (row := rows.get(time)) is None:
            return list(itertools.product(range(3), qualities, range(2)))
        is_open = not with_last and row is record[-1]
        quality = np.nan if is_open else getattr(row, "q", np.nan)
        choices = range(2) if is_open or np.isnan(row.choice) else [int(row.choice)]
        qualities = qualities if np.isnan(quality) else [int(quality)]
        return list(itertools.product([row.x], qualities, choices))

    for path in itertools.product(*map(steps, range(record[-1].time + 1))):
        chance = FIRST_QUALITY[path[0][1]] if "hidden" in features else 1.0
        for time, (x, q, choice) in enumerate(path):
            (policy, moves), row = tables[time], rows.get(time)
            prices = PRICE_CHANCES if row is None else row.price == PRICES
            chance *= policy[x, q, :, choice] @ prices
            if time + 1 < len(path):
                chance *= moves[x, q, choice][path[time + 1][:2]]
            counts = row is not None and (with_last or row is not record[-1])
            if counts and "measurements" in features and not np.isnan(row.y):
                chance *= choice * np.exp(-(((row.y - x - q) / theta["sd"]) ** 2) / 2)
                chance *= _PEAK / theta["sd"]
        total += chance
    return total


_PEAK = norm.pdf(0)


def log_likelihood(features, theta, data, with_moves=False):
    """Moves count if asked, or if they tell of a type. Otherwise each row is given its past."""
    kinds, total = _kinds(features, theta), 0.0
    tables = functools.cache(lambda k, z: solved(features, kinds[k][1], z))
    with_moves |= "types" in features or {"hidden", "controls"} <= set(features)
    for _, own in data.groupby("id"):
        record = list(own.itertuples())

        def chance(rows, with_last=True):
            return sum(
                share * _chance(features, theta, tables(k, rows[0].z), rows, with_last)
                for k, (share, _) in enumerate(kinds)
            )

        if with_moves:
            total += np.log(chance(record))
        else:
            pasts = (record[: count + 1] for count in range(len(record)))
            total += sum(np.log(chance(past) / chance(past, False)) for past in pasts)
    return total
