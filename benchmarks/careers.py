"""Keane and Wolpin (1994): their tables, and the solve beside a vectorised NumPy solution."""

import functools

import jax
import numpy as np
import pandas as pd

import jaxddc as ddc
from benchmarks import measure
from jaxddc._bellman.nodes import shock_nodes
from jaxddc._bellman.rules import shock_stream

START = ddc.examples.KEANE_WOLPIN_START
SUBSIDIES = {1: 500, 2: 1000, 3: 2000}
PUBLISHED_EFFECTS = {1: (1.44, -3.43, 2.19), 2: (1.12, -2.71, 2.08), 3: (1.67, -1.27, -0.24)}
RULE = ddc.Sobol(512, np.zeros(2, np.uint32))


def replicate(number, data_folder, draws=4096, agents=100_000):
    model, theta = ddc.examples.keane_wolpin(), ddc.examples.keane_wolpin_theta(number)
    method = ddc.Exact(ddc.Sobol(draws, jax.random.key(0)))
    initial = {name: np.full(agents, value) for name, value in START.items()}

    def shares(theta):
        choices = ddc.simulate_arrays(ddc.solve(model, theta, method), jax.random.key(1), initial)[
            "choice"
        ]
        return np.eye(4)[np.asarray(choices)].mean(axis=0)

    before, after = (
        shares(theta),
        shares({**theta, "tuition": theta["tuition"] - SUBSIDIES[number]}),
    )
    published = pd.read_csv(data_folder / f"keane_wolpin1994/kw_94_wp_table_2_{number}.csv")
    gaps = np.abs(before - published[["a", "b", "edu", "home"]].to_numpy())
    effects = (after - before).sum(axis=0)[[2, 0, 1]]
    return {
        "mean share gap": gaps.mean(),
        "largest share gap": gaps.max(),
        "tuition effects": effects,
    }


def shock_draws(model, theta, rule):
    """The very draws that the library uses, so that both sides solve the same problem."""
    return jax.device_get(
        jax.jit(lambda t: shock_nodes(model, t, shock_stream(rule), {}).values)(theta)
    )


def solve_with_numpy(theta, shocks, horizon=40, block=14_000):
    """Backward induction over the reachable states, a `block` of them at a time."""

    def wage(c, years, own, other):
        return np.exp(
            c[0] + c[1] * years + c[2] * own + c[3] * own**2 + c[4] * other + c[5] * other**2
        )

    later = np.zeros((12, horizon + 1, horizon + 1, 2))
    grid = np.indices((11, horizon, horizon, 2)).reshape(4, -1)
    best, other = np.empty((2, block, len(shocks["luck_a"])))
    for period in reversed(range(horizon)):
        s, a, b, enrolled = grid[:, grid[:3].sum(axis=0) <= period]
        wage_a, wage_b = wage(theta["wage_a"], 10 + s, a, b), wage(theta["wage_b"], 10 + s, b, a)
        after_a, after_b = 0.95 * later[s, a + 1, b, 0], 0.95 * later[s, a, b + 1, 0]
        fees = theta["tuition"] * (s >= 2) + theta["reentry"] * (1 - enrolled)
        school = np.where(s < 10, theta["school"] - fees + 0.95 * later[s + 1, a, b, 1], -np.inf)
        home, values = theta["home"] + 0.95 * later[s, a, b, 0], np.empty(len(s))
        for first in range(0, len(s), block):
            rows = slice(first, first + block)
            top, spare = best[: len(s[rows])], other[: len(s[rows])]
            np.add(school[rows, None], shocks["likes_school"], out=top)
            np.maximum(top, np.add(home[rows, None], shocks["likes_home"], out=spare), out=top)
            for pay, luck, after in ((wage_a, "luck_a", after_a), (wage_b, "luck_b", after_b)):
                np.multiply(pay[rows, None], shocks[luck], out=spare)
                np.maximum(top, np.add(spare, after[rows, None], out=spare), out=top)
            values[rows] = top.mean(axis=1)
        later = np.zeros_like(later)
        later[s, a, b, enrolled] = values
    return later[0, 0, 0, 1]


def _value(theta):
    return ddc.solve(ddc.examples.keane_wolpin(), theta, ddc.Exact(RULE)).value(
        {**START, "period": 0}
    )


@measure.in_new_process
def speed():
    theta = ddc.examples.keane_wolpin_theta(1)
    shocks = shock_draws(ddc.examples.keane_wolpin(), theta, RULE)
    ours, whole, blocked = measure.side_by_side(
        functools.partial(jax.jit(_value), theta),
        lambda: solve_with_numpy(theta, shocks),
        lambda: solve_with_numpy(theta, shocks, block=128),
        seconds=9,
    )
    measure.agree(ours.result, [whole.result, blocked.result], 1e-6)
    measure.report(
        "Keane-Wolpin solve, 512 draws",
        ours,
        {"NumPy, a period at a time": whole, "NumPy, in blocks that fit the cache": blocked},
    )
    (gradient,) = measure.side_by_side(functools.partial(jax.jit(jax.grad(_value)), theta))
    measure.report("Keane-Wolpin gradient in 22 parameters", gradient, {"the solve": ours})


def main():
    for number, published in PUBLISHED_EFFECTS.items():
        found = replicate(number, measure.data_folder())
        print(
            f"Set {number}: shares off by {found['mean share gap']:.4f} on average and "
            f"{found['largest share gap']:.4f} at most; tuition effects on school, A, B "
            f"{found['tuition effects'].round(2)} (published {published})"
        )
