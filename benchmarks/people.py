"""People who differ: in covariates that are seen, and in states that are hidden."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxddc as ddc
from benchmarks import measure

TRAITS = [f"w{number}" for number in range(5)]
MARKET = 1 / (1 + abs(np.arange(5)[:, None] - np.arange(5)))
MARKET /= MARKET.sum(axis=1, keepdims=True)
THETA = {"base": -0.5, "market": 0.2, "entry": 4.0, "g": np.array([0.5, -0.4, 0.3, 0.3, -0.2])}


def _profit(state, theta):
    own = theta["base"] + theta["g"] @ jnp.array([state[name] for name in TRAITS])
    entry = theta["entry"] * (1 - state["active"])
    return jnp.array([0.0, own + theta["market"] * (state["x"] + 1) - entry])


FIRMS = ddc.Model(
    {"x": ddc.Discrete(5), "active": ddc.Discrete(2)},
    ("out", "in"),
    _profit,
    lambda s, choice, t: {"x": ddc.Categorical(jnp.asarray(MARKET)[s["x"]]), "active": choice},
    0.95,
    covariates=TRAITS,
)


def chances_with_numpy(theta, traits):
    """Of being in, by firm, market and activity, from 200 Bellman steps on all firms at once."""
    payoffs, values = np.zeros((len(traits), 5, 2, 2)), np.zeros((len(traits), 5, 2))
    common = theta["market"] * np.arange(1, 6)[:, None] - theta["entry"] * np.array([1, 0])
    payoffs[..., 1] = (theta["base"] + traits @ theta["g"])[:, None, None] + common
    for _ in range(200):
        totals = payoffs + 0.95 * (MARKET @ values)[:, :, None]
        values = np.logaddexp(totals[..., 0], totals[..., 1])
    return np.exp(totals[..., 1] - values)


def _firms(count, periods=10):
    random = np.random.default_rng(0)
    traits = pd.DataFrame(random.normal(size=(count, 5)), columns=TRAITS)
    start = traits.assign(x=random.integers(0, 5, count), active=0)
    solution = ddc.solve(FIRMS, THETA, covariates=traits)
    return traits, ddc.simulate(solution, jax.random.key(0), start, periods)


@measure.in_new_process
def covariates():
    traits, data = _firms(2000)
    cells = tuple(data[name].to_numpy() for name in ("id", "x", "active"))
    likelihood = ddc.log_likelihood(FIRMS, ddc.Panel(data))
    ours, total, theirs = measure.side_by_side(
        lambda: ddc.solve(FIRMS, THETA, covariates=traits).choice_probabilities(data)[:, 1],
        lambda: likelihood(THETA),
        lambda: chances_with_numpy(THETA, traits.to_numpy())[cells],
    )
    measure.agree(ours.result, theirs.result, 1e-8)
    measure.agree(total.result, np.log(abs(1 - data["choice"] - theirs.result)).sum(), 1e-6)
    measure.report("2,000 firms, solved and queried at 20,000 rows", ours, {"NumPy": theirs})
    measure.report("Their likelihood", total, {"NumPy": theirs})


@measure.in_new_process
def many_people():
    start = jax.tree.map(lambda x: 0.5 * x, THETA)
    samples = [_firms(count) for count in (10_000, 100_000)]
    work = {
        "solve": lambda traits, _: lambda: ddc.solve(FIRMS, THETA, covariates=traits).status,
        "likelihood and gradient": lambda _, data: functools.partial(
            jax.jit(jax.value_and_grad(ddc.log_likelihood(FIRMS, ddc.Panel(data)))), THETA
        ),
        "fit": lambda _, data: lambda: ddc.estimate(FIRMS, ddc.Panel(data), start, progress=False),
    }
    for name, prepare in work.items():
        few, many = measure.side_by_side(*(prepare(*sample) for sample in samples))
        measure.report(f"100,000 firms, {name}", many, {"10,000 firms": few})


BUSES = ddc.Model(
    {"mileage": ddc.Discrete(20), "e": ddc.Continuous(-6, 6)},
    ("keep", "replace"),
    lambda s, t: jnp.array([s["e"] - t["cost"] * s["mileage"], -t["rc"]]),
    lambda s, choice, t: {
        "mileage": ddc.Categorical(
            [0.4, 0.6], jnp.minimum(s["mileage"] * (1 - choice) + jnp.arange(2), 19)
        ),
        "e": ddc.Normal(t["rho"] * s["e"], 0.6),
    },
    0.9,
)
BUS_THETA = {"rc": 3.0, "cost": 0.3, "rho": 0.8}
HIDDEN = {"e": ddc.Normal()}


def _buses(count, periods, seed=0):
    start = {"mileage": 0, "e": np.random.default_rng(seed).normal(size=count)}
    data = ddc.simulate(ddc.solve(BUSES, BUS_THETA), jax.random.key(seed), start, periods)
    return ddc.Panel(data.drop(columns="e"))


@measure.in_new_process
def hidden_rows():
    def gradient(*size):
        function = ddc.log_likelihood(BUSES, _buses(*size), hidden=HIDDEN)
        return functools.partial(jax.jit(jax.value_and_grad(function)), BUS_THETA)

    few, wide, long = measure.side_by_side(
        gradient(500, 40), gradient(5000, 40), gradient(500, 400)
    )
    for name, timing in {"5,000 buses for 40": wide, "500 buses for 400": long}.items():
        work = f"A hidden AR(1), likelihood and gradient, {name} periods"
        measure.report(work, timing, {"a tenth of the rows": few})


def report_recovery(fits, truth):
    print(f"    {sum(bool(fit.converged) for fit in fits)} of {len(fits)} fits converged")
    for name, true in truth.items():
        found = np.array([fit.theta[name] for fit in fits])
        errors = np.array([fit.standard_errors[name] for fit in fits])
        print(
            f"    {name}: truth {true}, mean {found.mean():.4f}, SD {found.std(ddof=1):.4f}, mean "
            f"error {errors.mean():.4f}, coverage {(abs(found - true) < 1.96 * errors).mean():.0%}"
        )


def persistence(replications=50):
    start = {"rc": 2.0, "cost": 0.1, "rho": 0.4}
    options = {"hidden": HIDDEN, "constraints": {"rho": (-1, 1)}, "progress": False}
    fits = [ddc.estimate(BUSES, _buses(500, 40, n), start, **options) for n in range(replications)]
    print("500 buses for 40 periods, with a hidden AR(1)")
    report_recovery(fits, BUS_THETA)


def _route_panel(replacing, routes, seed, count=1000):
    """Drawn in NumPy, from the chances of replacing by route, type, period and bin."""
    random, rows = np.random.default_rng(seed), []
    route, kind = random.integers(len(routes), size=count), (random.random(count) < 0.6) * 1
    bins, known = np.zeros(count, int), {"id": np.arange(count), "route": routes[route]}
    for period in range(30):
        choice = (random.random(count) < replacing[route, kind, period, bins]) * 1
        rows.append(pd.DataFrame({**known, "period": period, "bin": bins, "choice": choice}))
        steps = (8 * random.exponential(1 / routes[route])).astype(int)
        bins = np.minimum(bins * (1 - choice) + steps, 200)
    return pd.concat(rows[10:], ignore_index=True)


def arcidiacono_miller(replications=50):
    model, truth = ddc.examples.arcidiacono_miller(), ddc.examples.ARCIDIACONO_MILLER_THETA
    types, routes = ddc.examples.ARCIDIACONO_MILLER_TYPES, np.arange(25, 126) / 100
    solution = ddc.solve(model, truth, covariates={"route": routes}, types=types)
    states = {"period": np.arange(30)[:, None], "bin": np.arange(201)[None]}
    replacing = np.asarray(solution.choice_probabilities(states))[..., 1]
    options = {"types": types, "constraints": {"discount": "unit"}, "progress": False}

    def fit(seed):
        """From the truth, so that the types keep their labels."""
        panel = ddc.Panel(_route_panel(replacing, routes, seed), time="period")
        return ddc.estimate(model, panel, truth, "type", **options)

    print("Arcidiacono and Miller, 1,000 buses")
    fits = [fit(seed) for seed in range(replications)]
    report_recovery(
        fits, {name: truth[name] for name in ("constant", "mileage", "quality", "discount")}
    )
