"""Keane and Wolpin (1994): their tables, the solve beside NumPy's, and a fit with wages."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm

import jaxddc as ddc
from benchmarks import measure
from jaxddc._approximation.integration import shock_stream
from jaxddc._approximation.nodes import shock_nodes

START = ddc.examples.KEANE_WOLPIN_START
SUBSIDIES = {1: 500, 2: 1000, 3: 2000}
PUBLISHED_EFFECTS = {1: (1.44, -3.43, 2.19), 2: (1.12, -2.71, 2.08), 3: (1.67, -1.27, -0.24)}
RULE = ddc.Sobol(512, np.zeros(2, np.uint32))


def replicate(number, data_folder, draws=4096, agents=100_000):
    model, theta = ddc.examples.keane_wolpin(), ddc.examples.keane_wolpin_theta(number)
    method = ddc.Exact(ddc.Sobol(draws, jax.random.key(0)))
    initial = {name: np.full(agents, value) for name, value in START.items()}

    def shares(theta):
        choices = ddc.simulate_arrays(
            ddc.solve(model, theta, method, check=False), jax.random.key(1), initial
        )["choice"]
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


def _mean_log_wages(state, theta):
    years, a, b = 10 + state["schooling"], state["experience_a"], state["experience_b"]
    return [
        c[0] + c[1] * years + (c[2] + c[3] * own) * own + (c[4] + c[5] * other) * other
        for c, own, other in ((theta["wage_a"], a, b), (theta["wage_b"], b, a))
    ]


def simulated_careers(model, theta, people):
    """With the log wage of those who work. The solution's draws are not the estimator's."""
    solution = ddc.solve(model, theta, ddc.Exact(ddc.Sobol(4096, jax.random.key(1))))
    first = {name: np.full(people, value) for name, value in START.items()}
    data = ddc.simulate(solution, jax.random.key(2), first, shocks=True)
    offers = np.log(data[["luck_a", "luck_b"]].to_numpy().T) + _mean_log_wages(data, theta)
    wages = np.select([data["choice"] == 0, data["choice"] == 1], offers, 0.0)
    return data[["id", "time", "period", *START, "choice"]].assign(log_wage=wages)


def choice_and_wage(solution, row, theta):
    """A row's exact likelihood under independent shocks: the other options must all fall short."""
    choice, sd, may_study = row["choice"], theta["shock_sd"], row["schooling"] < 10
    is_open, means = (
        jnp.array([True, True, may_study, True]),
        jnp.array(_mean_log_wages(row, theta)),
    )
    future = 0.95 * jnp.where(is_open, solution.expected_value(row), 0)
    fees = theta["tuition"] * (row["schooling"] >= 2) + theta["reentry"] * (1 - row["in_school"])
    others = jnp.array([theta["school"] - fees, theta["home"]]) + future[2:]

    def log_chance_that_the_rest_are_below(value):
        log_wages = jnp.log(jnp.maximum(value - future[:2], 1.0))
        logs = log_ndtr(jnp.concatenate([log_wages - means, value - others]) / sd)
        return jnp.where(is_open & (jnp.arange(4) != choice), logs, 0).sum()

    job, pastime = jnp.minimum(choice, 1), jnp.maximum(choice, 2)
    working = norm.logpdf(row["log_wage"], means[job], sd[job])
    working += log_chance_that_the_rest_are_below(jnp.exp(row["log_wage"]) + future[job])
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    logs = jax.vmap(log_chance_that_the_rest_are_below)(others[pastime - 2] + sd[pastime] * nodes)
    return jnp.where(choice < 2, working, jax.nn.logsumexp(logs + np.log(weights / weights.sum())))


@measure.in_new_process
def fit():
    model, truth = ddc.examples.keane_wolpin(), ddc.examples.keane_wolpin_theta(1)
    data = simulated_careers(model, truth, 1000)
    start = {
        **truth,
        "wage_a": np.array([9.2, 0.04, 0.03, -4e-4, 0, 0]),
        "wage_b": np.array([8.5, 0.068, 0.06, -8e-4, 0.02, -4e-4]),
        "school": 500.0,
        "tuition": 500.0,
        "reentry": 3000.0,
        "home": 17000.0,
        "shock_sd": np.array([0.25, 0.3, 2000, 2000]),
    }

    def estimate(rows):
        began = time.perf_counter()
        method = ddc.Exact(ddc.Sobol(256, jax.random.key(0)))
        with measure.compilations() as compiled:
            found = ddc.estimate(
                model,
                ddc.Panel(rows),
                start,
                "correlation",
                method,
                constraints={"shock_sd": "positive"},
                observation=choice_and_wage,
            )
        print(
            f"Keane-Wolpin fit, {len(rows):,} rows: {time.perf_counter() - began:.0f} s for "
            f"{found.steps} steps ({len(compiled)} programs compiled in {sum(compiled):.0f} s, "
            f"process peak {measure.peak():.2f} GiB)"
        )
        return found

    found = estimate(data)
    table = found.to_frame().query("not fixed")
    true = np.hstack([truth[name] for name in start if name != "correlation"])
    inside = (table["lower"] <= true) & (true <= table["upper"])
    joint = found.wald_test(dict(zip(table.index, true, strict=True)))
    print(found.summary())
    print(
        f"    {inside.sum()} of {len(inside)} true values are in their 95% intervals, the farthest "
        f"{((table['estimate'] - true) / table['standard_error']).abs().max():.1f} standard errors "
        f"off; all together, p = {joint.p_value:.2f}"
    )
    estimate(data.drop(data.index[::5000]))


def main():
    for number, published in PUBLISHED_EFFECTS.items():
        found = replicate(number, measure.data_folder())
        print(
            f"Set {number}: shares off by {found['mean share gap']:.4f} on average and "
            f"{found['largest share gap']:.4f} at most; tuition effects on school, A, B "
            f"{found['tuition effects'].round(2)} (published {published})"
        )
