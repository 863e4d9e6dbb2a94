"""Five textbook models, of other forms than the published designs, beside NumPy or SciPy."""

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import jaxddc as ddc
from benchmarks import measure
from benchmarks.designs import Design, autoregression, beside_code_by_hand


def _log_sum(q):
    top = q.max(axis=0)
    return top + np.log(np.exp(q - top).sum(axis=0))


def _numbered(count):
    return [f"choice {number}" for number in range(count)]


def durables(qualities=30, prices=50, discount=0.99):
    """Replace a durable good that wears out, whose price follows an autoregression."""
    grid = np.linspace(-2, 2, prices)

    def payoffs(xp, t, quality, level):
        return t["use"] * quality / qualities, t["use"] - t["cost"] * xp.exp(0.3 * level)

    def transition(s, choice, t):
        held = jnp.where(choice == 1, qualities - 1, s["quality"])
        price = autoregression(jnp, grid, t["rho"], jnp.asarray(grid)[s["price"]])
        return {
            "quality": ddc.Categorical([0.7, 0.3], jnp.maximum(held - jnp.arange(2), 0)),
            "price": ddc.Categorical(price),
        }

    model = ddc.Model(
        {"quality": ddc.Discrete(qualities), "price": ddc.Discrete(prices)},
        ("wait", "buy"),
        lambda s, t: jnp.array(payoffs(jnp, t, s["quality"], jnp.asarray(grid)[s["price"]])),
        transition,
        discount,
    )

    def by_hand(t):
        wait, buy = payoffs(np, t, np.arange(qualities)[:, None], grid)
        price, worn = autoregression(np, grid, t["rho"], grid[:, None]), np.arange(qualities) - 1
        values, worn = np.zeros((qualities, prices)), worn.clip(0)
        while True:
            later = discount * values @ price.T
            later = 0.7 * later + 0.3 * later[worn]
            change = np.logaddexp(wait + later, buy + later[-1]) - values
            gain = change[0, 0]
            values = values + change - gain
            if np.ptp(change) < 1e-12:
                return values + gain / (1 - discount)

    return Design(model, {"use": 2.0, "cost": 6.0, "rho": 0.9}, by_hand)


def brands(count=20, prices=15, discount=0.98):
    """Choose among brands, with loyalty to the last one and a common price cycle."""
    grid, exposure = np.linspace(-2, 2, prices), np.random.default_rng(0).normal(size=count)

    def payoff(t, last, level):
        return t["price"] * exposure * level + t["loyalty"] * (np.arange(count) == last)

    def transition(s, choice, t):
        price = autoregression(jnp, grid, t["rho"], jnp.asarray(grid)[s["price"]])
        return {"last": choice, "price": ddc.Categorical(price)}

    model = ddc.Model(
        {"last": ddc.Discrete(count), "price": ddc.Discrete(prices)},
        _numbered(count),
        lambda s, t: payoff(t, s["last"], jnp.asarray(grid)[s["price"]]),
        transition,
        discount,
    )

    def by_hand(t):
        flow = payoff(t, np.arange(count)[:, None, None], grid[:, None])
        price, size = autoregression(np, grid, t["rho"], grid[:, None]), count * prices
        values = np.zeros((count, prices))
        while True:
            q = flow + discount * price @ values.T
            best = _log_sum(np.moveaxis(q, -1, 0))
            if np.abs(best - values).max() < 1e-11:
                return values
            chain = (np.exp(q - best[..., None])[..., None] * price[:, None]).reshape(size, size)
            step = np.linalg.solve(np.eye(size) - discount * chain, (best - values).ravel())
            values = values + step.reshape(values.shape)

    return Design(model, {"price": 0.3, "loyalty": 2.0, "rho": 0.7}, by_hand)


def saving(points=200, incomes=7, discount=0.96):
    """Choose next period's assets on a grid, under a persistent income and no taste shocks."""
    assets, grid = np.linspace(0, 20, points), np.linspace(-2, 2, incomes)
    income = autoregression(np, grid, 0.9, grid[:, None])

    def payoff(xp, t, held, level):
        spent = (1 + t["interest"]) * held + xp.exp(0.3 * level) - assets
        return xp.where(spent > 0, xp.log(xp.maximum(spent, 1e-12)), -np.inf)

    model = ddc.Model(
        {"assets": ddc.Discrete(points), "income": ddc.Discrete(incomes)},
        _numbered(points),
        lambda s, t: payoff(
            jnp, t, jnp.asarray(assets)[s["assets"]], jnp.asarray(grid)[s["income"]]
        ),
        lambda s, choice, t: {
            "assets": choice,
            "income": ddc.Categorical(jnp.asarray(income)[s["income"]]),
        },
        discount,
        taste=None,
    )

    def by_hand(t):
        flow, size = payoff(np, t, assets[:, None, None], grid[:, None]), points * incomes
        chances, starts = np.tile(income, (points, 1)).ravel(), incomes * np.arange(size + 1)
        values, last = np.zeros((points, incomes)), None
        while True:
            policy = (flow + discount * income @ values.T).argmax(axis=-1)[..., None]
            if np.array_equal(policy, last):
                return values
            reached = (policy * incomes + np.arange(incomes)).ravel()
            chain, last = sparse.csr_array((chances, reached, starts), (size, size)), policy
            factors = splu(sparse.csc_array(sparse.eye_array(size) - discount * chain))
            values = factors.solve(np.take_along_axis(flow, policy, -1).ravel())
            values = values.reshape(points, incomes)

    return Design(model, {"interest": 0.03}, by_hand)


def health(points=150, levels=5, horizon=50, choices=12):
    """Save over a life in which the law of health changes with age."""
    saved = np.arange(choices) - 4

    def payoff(xp, t, held, level):
        return t["weight"] * xp.log(10 + 0.02 * held + level - 0.5 * saved)

    def ageing(xp, t, age, level):
        density = xp.exp(-((xp.arange(levels) - level + t["decline"] * age) ** 2))
        return density / density.sum(axis=-1, keepdims=True)

    model = ddc.Model(
        {"assets": ddc.Discrete(points), "health": ddc.Discrete(levels)},
        _numbered(choices),
        lambda s, t: payoff(jnp, t, s["assets"], s["health"]),
        lambda s, choice, t: {
            "assets": jnp.clip(s["assets"] + choice - 4, 0, points - 1),
            "health": ddc.Categorical(ageing(jnp, t, s["period"], s["health"])),
        },
        0.95,
        horizon=horizon,
    )

    def by_hand(t):
        held, level = np.arange(points), np.arange(levels)[:, None]
        flow = np.moveaxis(payoff(np, t, held[:, None, None], level), -1, 0).copy()
        reached, values = (held + saved[:, None]).clip(0, points - 1), np.zeros((points, levels))
        for age in reversed(range(horizon)):
            values = _log_sum(flow + (0.95 * values @ ageing(np, t, age, level).T)[reached])
        return values

    return Design(model, {"weight": 3.0, "decline": 0.01}, by_hand)


def occupations(years=31, horizon=30):
    """Gain experience in one of three occupations, or stay at home."""

    def payoffs(xp, t, a, b, c):
        return xp.broadcast_arrays(t["a"] * xp.sqrt(a), t["b"] * xp.sqrt(b), 0.1 * c, 0.0)

    model = ddc.Model(
        dict.fromkeys("abc", ddc.Discrete(years)),
        ("a", "b", "c", "home"),
        lambda s, t: jnp.array(payoffs(jnp, t, *(1.0 * s[name] for name in "abc"))),
        lambda s, choice, t: {
            name: jnp.minimum(s[name] + (choice == job), years - 1)
            for job, name in enumerate("abc")
        },
        0.95,
        horizon=horizon,
    )

    def by_hand(t):
        flow = np.stack(payoffs(np, t, *np.ix_(*[np.arange(years)] * 3)))
        more, values = np.minimum(np.arange(years) + 1, years - 1), np.zeros((years,) * 3)
        for _ in range(horizon):
            later = 0.95 * values
            values = _log_sum(
                flow + np.stack([*(later.take(more, job) for job in range(3)), later])
            )
        return values

    return Design(model, {"a": 0.3, "b": 0.2}, by_hand)


MODELS = (durables, brands, saving, health, occupations)


@measure.in_new_process
def main():
    beside_code_by_hand(MODELS)
