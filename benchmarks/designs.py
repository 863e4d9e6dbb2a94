"""Five published designs, each stated as the manual would, beside vectorised NumPy or SciPy.

The designs follow the papers; the sizes and parameter values are our own.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import jaxddc as ddc
from benchmarks import measure


class Design(NamedTuple):
    """`by_hand` takes theta to the values at the design points; under a horizon, the first."""

    model: ddc.Model
    theta: dict[str, Any]
    by_hand: Callable[[dict[str, Any]], np.ndarray]
    method: ddc.Sieve | None = None

    def solve(self):
        return ddc.solve(self.model, self.theta, self.method, check=False)

    def values(self, solution):
        return solution.coefficients if self.model.horizon is None else solution.coefficients[0]


def routes(bins=201, count=101, horizon=30):
    """Arcidiacono and Miller (2011): buses gain mileage at a rate set by a route they keep."""
    edges = np.append(0.125 * np.arange(1, bins), 1e9)

    def law(xp, mileage, route):
        ahead = xp.maximum(edges - 0.125 * mileage, 0)
        return xp.diff(1 - xp.exp(-(0.25 + 0.01 * route) * ahead), axis=-1, prepend=0.0)

    model = ddc.Model(
        {"mileage": ddc.Discrete(bins), "route": ddc.Discrete(count)},
        ("replace", "keep"),
        lambda s, t: jnp.array([0.0, t["keep"] - t["wear"] * 0.125 * s["mileage"]]),
        lambda s, choice, t: {
            "mileage": ddc.Categorical(law(jnp, s["mileage"] * choice, s["route"])),
            "route": s["route"],
        },
        0.9,
        horizon=horizon,
    )

    def by_hand(t):
        moves = law(np, np.arange(bins)[:, None], np.arange(count)[:, None, None])
        payoff, values = t["keep"] - t["wear"] * 0.125 * np.arange(bins), np.zeros((count, bins))
        for _ in range(horizon):
            future = 0.9 * (moves @ values[..., None])[..., 0]
            values = np.logaddexp(payoff + future, future[:, :1])
        return values.T

    return Design(model, {"keep": 2.0, "wear": 0.15}, by_hand)


def migration(places=25, horizon=40):
    """Kennan and Walker (2011): where to live, given a home and the previous location."""
    random = np.random.default_rng(0)
    spots, wages = random.uniform(size=(places, 2)), random.normal(size=places)
    distance, to = np.linalg.norm(spots[:, None] - spots, axis=-1), np.arange(places)

    def payoff(t, home, here, before, far):
        cost = t["moving"] + t["distance"] * far - t["return"] * (to == before)
        return t["wage"] * wages + t["home"] * (to == home) - cost * (to != here)

    model = ddc.Model(
        dict.fromkeys(("home", "here", "before"), ddc.Discrete(places)),
        [f"place {place}" for place in to],
        lambda s, t: payoff(t, s["home"], s["here"], s["before"], jnp.asarray(distance)[s["here"]]),
        lambda s, choice, t: {
            "home": s["home"],
            "here": choice,
            "before": jnp.where(choice == s["here"], s["before"], s["here"]),
        },
        0.95,
        horizon=horizon,
    )

    def by_hand(t):
        home, here, before = (x[..., None] for x in np.ix_(to, to, to))
        flow, values = payoff(t, home, here, before, distance[:, None]), np.zeros((places,) * 3)
        for _ in range(horizon):
            later = 0.95 * values
            q = flow + np.where(to == here, later[..., None], later.swapaxes(1, 2)[:, :, None])
            top = q.max(axis=-1)
            q -= top[..., None]
            values = top + np.log(np.exp(q, out=q).sum(axis=-1))
        return values

    theta = {"wage": 0.3, "home": 0.4, "moving": 4.8, "distance": 0.7, "return": 2.7}
    return Design(model, theta, by_hand)


def patents(points=200, nodes=32, horizon=20):
    """Pakes (1986): renew a patent whose return decays, vanishes, or jumps with a new use."""

    def fee(age):
        return 0.05 * 1.2**age

    def transition(s, choice, t):
        held = s["return"] * choice
        survival = 1 - jnp.exp(-t["lasting"] * held)
        new_use = ddc.Exponential(t["scale"] * t["fading"] ** s["period"], loc=-t["floor"])
        best = ddc.Transformed(new_use, lambda z: jnp.maximum(t["decay"] * held, z))
        return {"return": ddc.Mixture([1 - survival, survival], [0.0, best])}

    model = ddc.Model(
        {"return": ddc.Continuous(0, 40)},
        ("drop", "renew"),
        lambda s, t: jnp.array([0.0, s["return"] - fee(s["period"])]),
        transition,
        0.9,
        taste=None,
        horizon=horizon,
    )
    grid, (z, weights) = np.linspace(0, 40, points), np.polynomial.laguerre.laggauss(nodes)

    def by_hand(t):
        survival, values = 1 - np.exp(-t["lasting"] * grid), np.zeros(points)
        for age in reversed(range(horizon)):
            new_use = t["scale"] * t["fading"] ** age * z - t["floor"]
            kept = np.interp(np.maximum(t["decay"] * grid[:, None], new_use), grid, values)
            future = survival * (kept @ weights) + (1 - survival) * values[0]
            values = np.maximum(0.9 * values[0], grid - fee(age) + 0.9 * future)
        return values

    theta = {"lasting": 2.0, "scale": 3.0, "fading": 0.6, "floor": 1.0, "decay": 0.85}
    method = ddc.Sieve(ddc.BSpline(points, degree=1), ddc.Quadrature(nodes))
    return Design(model, theta, by_hand, method)


def autoregression(xp, grid, rho, now):
    """The next point of an AR(1) of unit variance on a grid, in proportion to its density."""
    density = xp.exp(-((grid - rho * now) ** 2) / (2 * (1 - rho**2)))
    return density / density.sum(axis=-1, keepdims=True)


def stockpiling(room=80, prices=12, discount=0.995):
    """Hendel and Nevo (2006): buy a pack of a storable good, whose price follows a chain."""
    packs, needs, chances = np.array([0, 4, 8, 16]), np.array([1, 2, 3]), [0.3, 0.5, 0.2]
    grid = np.linspace(-2, 2, prices)

    def payoff(xp, t, stock, level):
        held, spent = stock + packs, xp.exp(0.2 * level) * packs**0.9
        return t["use"] * xp.log1p(xp.minimum(held, 3)) - t["money"] * spent - t["space"] * held**2

    def transition(s, choice, t):
        left = jnp.maximum(s["stock"] + jnp.asarray(packs)[choice] - needs, 0)
        price = autoregression(jnp, grid, t["rho"], jnp.asarray(grid)[s["price"]])
        return {"stock": ddc.Categorical(chances, left), "price": ddc.Categorical(price)}

    model = ddc.Model(
        {"stock": ddc.Discrete(room), "price": ddc.Discrete(prices)},
        ("none", "small", "medium", "large"),
        lambda s, t: payoff(jnp, t, s["stock"], jnp.asarray(grid)[s["price"]]),
        transition,
        discount,
        available=lambda s: s["stock"] + packs < room,
    )

    def by_hand(t):
        stock, size = np.arange(room)[:, None, None], room * prices
        flow = np.where(stock + packs < room, payoff(np, t, stock, grid[:, None]), -np.inf)
        flow, price = flow.reshape(size, -1), autoregression(np, grid, t["rho"], grid[:, None])
        moves, rows = [], np.repeat(np.arange(room), len(needs))
        for pack in packs:
            left = np.clip(stock[:, 0] + pack - needs, 0, room - 1).ravel()
            own = sparse.csr_array((np.tile(chances, room), (rows, left)), (room, room))
            moves.append(discount * sparse.kron(own, price, "csr"))
        values, identity = np.zeros(size), sparse.eye_array(size)
        while True:
            q = flow + np.stack([move @ values for move in moves], 1)
            best = np.logaddexp.reduce(q, axis=1)
            if np.abs(best - values).max() < 1e-10:
                return values.reshape(room, prices)
            chain = sum(np.exp(q[:, [d]] - best[:, None]) * move for d, move in enumerate(moves))
            values = values + splu(sparse.csc_array(identity - chain)).solve(best - values)

    return Design(model, {"use": 3.0, "money": 0.8, "space": 1e-3, "rho": 0.6}, by_hand)


def entry(points=12, discount=0.95):
    """Aguirregabiria and Magesan (2016): entry and exit, under independent autoregressions."""
    grid, drivers = np.linspace(-2.5, 2.5, points), ("demand", "fixed cost", "entry cost")

    def profit(xp, t, active, demand, fixed, sunk):
        return t["margin"] * xp.exp(0.5 * demand) - t["rent"] - fixed - (1 - active) * (2 + sunk)

    def levels(s):
        return [jnp.asarray(grid)[s[name]] for name in drivers]

    def transition(s, choice, t):
        laws = (autoregression(jnp, grid, t["rho"][i], x) for i, x in enumerate(levels(s)))
        return {"active": choice, **dict(zip(drivers, map(ddc.Categorical, laws), strict=True))}

    model = ddc.Model(
        {"active": ddc.Discrete(2), **dict.fromkeys(drivers, ddc.Discrete(points))},
        ("out", "in"),
        lambda s, t: jnp.array([0.0, profit(jnp, t, s["active"], *levels(s))]),
        transition,
        discount,
    )

    def by_hand(t):
        """Relative value iteration, one driver at a time: far quicker here than a dense Newton."""
        flow = profit(np, t, *np.ix_(np.arange(2), grid, grid, grid))
        first, second, third = (autoregression(np, grid, rho, grid[:, None]) for rho in t["rho"])
        values = np.zeros(flow.shape)
        while True:
            later = discount * first @ (second @ values @ third.T).reshape(2, points, -1)
            out, within = later.reshape(flow.shape)
            change = np.logaddexp(out, flow + within) - values
            gain = change.flat[0]
            values = values + change - gain
            if np.ptp(change) < 1e-12:
                return values + gain / (1 - discount)

    return Design(model, {"margin": 1.0, "rent": 1.2, "rho": np.array([0.9, 0.6, 0.6])}, by_hand)


DESIGNS = (routes, migration, patents, stockpiling, entry)


def beside_code_by_hand(designs):
    ratios = []
    for build in designs:
        design = build()
        ours, theirs = measure.side_by_side(
            design.solve, functools.partial(design.by_hand, design.theta)
        )
        measure.agree(design.values(ours.result), theirs.result, 1e-7)
        measure.report(build.__name__.capitalize(), ours, {"by hand": theirs})
        ratios.append(theirs.seconds / ours.seconds)
    print(f"Against code by hand: least {min(ratios):.2g} x, median {np.median(ratios):.2g} x")


@measure.in_new_process
def main():
    beside_code_by_hand(DESIGNS)
