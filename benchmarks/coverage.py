"""How often each estimator's 95% intervals hold the truth, and Hansen's test rejects it."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jaxddc as ddc


class Design(NamedTuple):
    """`of_moves` names the transition's parameters, and `second` is a second type's difference."""

    name: str
    model: ddc.Model
    method: ddc.Sieve | None
    truth: dict
    constraints: dict
    of_moves: list[str]
    second: dict[str, float]
    initial: Callable[[np.random.Generator, int], dict]
    individuals: int
    periods: int
    moments: Callable


def _pantry_utility(state, theta):
    price, stock = jnp.exp(state["price"]), state["stock"]
    kept = theta["taste"] * (stock > 0) - theta["holding"] * stock
    return jnp.array([kept, kept - theta["cost"] * price])


def _pantry_transition(state, choice, theta):
    return {
        "price": ddc.Normal(theta["rho"] * state["price"], theta["sd"]),
        "stock": jnp.clip(state["stock"] - 1 + 3 * choice, 0, 5),
    }


BUS = Design(
    "Bus",
    ddc.examples.rust(bins=90, discount=0.9999),
    None,
    {"rc": 8.0, "theta11": 5.0, "p": np.array([0.35, 0.55, 0.1])},
    {"p": "simplex"},
    ["p"],
    {"rc": 4.0},
    lambda random, count: {"mileage": random.integers(0, 40, count)},
    100,
    60,
    lambda state, choice: jnp.array([choice, state["mileage"]], float),
)
PANTRY = Design(
    "Mixed states",
    ddc.Model(
        {"price": ddc.Continuous(-2.5, 2.5), "stock": ddc.Discrete(6)},
        ("wait", "buy"),
        _pantry_utility,
        _pantry_transition,
        0.95,
    ),
    ddc.Sieve(ddc.Chebyshev(16), ddc.Quadrature(9)),
    {"taste": 1.5, "holding": 0.15, "cost": 2.5, "rho": 0.6, "sd": 0.3},
    {"sd": "positive"},
    ["rho", "sd"],
    {"cost": 5.0},
    lambda random, count: {
        "price": random.normal(0, 0.4, count),
        "stock": random.integers(0, 6, count),
    },
    200,
    12,
    lambda state, choice: jnp.array([choice, choice * state["price"], state["stock"] == 0], float),
)


def _draw(design, theta, seed, individuals):
    initial = design.initial(np.random.default_rng(seed), individuals)
    solution = ddc.solve(design.model, theta, design.method)
    return ddc.simulate(solution, jax.random.key(seed), initial, design.periods)


def _likelihood(design, seed, **options):
    panel = ddc.Panel(_draw(design, design.truth, seed, design.individuals))
    options |= {"method": design.method, "constraints": design.constraints, "progress": False}
    return ddc.estimate(design.model, panel, design.truth, **options), design.truth


def _mixture(design, seed):
    """Three times the individuals, each of the second type with probability 0.4."""
    count = 3 * design.individuals
    first = _draw(design, design.truth, 2 * seed, count)
    second = _draw(design, design.truth | design.second, 2 * seed + 1, count)
    is_second = np.random.default_rng([seed, 1]).random(count) < 0.4
    panel = ddc.Panel(first.mask(first["id"].map(is_second.__getitem__), second, axis=0))
    truth = design.truth | {n: np.array([design.truth[n], x]) for n, x in design.second.items()}
    truth["shares"] = np.array([0.6, 0.4])
    fit = ddc.estimate(
        design.model,
        panel,
        truth,
        design.of_moves,
        design.method,
        types=ddc.Types(list(design.second)),
        progress=False,
    )
    return fit, truth


def _moments(design, seed, weighting):
    """Five times the individuals, of whom a third leave halfway."""
    data = _draw(design, design.truth, seed, 5 * design.individuals)
    panel = ddc.Panel(data[(data["id"] % 3 > 0) | (data["time"] < design.periods // 2)])
    arguments = design.truth, design.moments, design.of_moves, design.method, weighting
    return ddc.estimate_moments(design.model, panel, *arguments, progress=False), design.truth


ESTIMATORS = {
    "nested fixed point": lambda d, seed: _likelihood(d, seed, transitions=True),
    "two steps": lambda d, seed: _likelihood(d, seed, first_step=d.of_moves),
    "Hotz-Miller": lambda d, s: _likelihood(d, s, first_step=d.of_moves, estimator="hotz-miller"),
    "NPL": lambda d, seed: _likelihood(d, seed, first_step=d.of_moves, estimator="npl"),
    "mixture": _mixture,
    "moments, diagonal": lambda d, seed: _moments(d, seed, "diagonal"),
    "moments, optimal": lambda d, seed: _moments(d, seed, "optimal"),
}


def study(design, estimator, seeds):
    """A fit that fails or has no error counts as a miss."""
    covered, rejected, warned, converged = [], [], 0, 0
    for seed in tqdm(seeds, f"{design.name}, {estimator}", leave=False, disable=None):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ddc.AccuracyWarning)
            fit, truth = ESTIMATORS[estimator](design, seed)
        table = fit.to_frame().query("not fixed")
        values = {
            name + (f"[{i}]" if np.ndim(value) else ""): x
            for name, value in truth.items()
            for i, x in enumerate(np.ravel(value))
        }
        true = table.index.map(values)
        covered.append((table["lower"] <= true) & (true <= table["upper"]) & fit.converged)
        rejected += [fit.overidentification.p_value < 0.05] if fit.overidentification else []
        warned += any(each.category is ddc.AccuracyWarning for each in caught)
        converged += fit.converged
    rates = dict(zip(table.index, np.mean(covered, axis=0), strict=True))
    print(
        f"{design.name}, {estimator}: {converged} of {len(seeds)} converged, {warned} warned; "
        + ", ".join(f"{name} {rate:.1%}" for name, rate in rates.items())
        + (f"; Hansen's test rejects {np.mean(rejected):.1%}" if rejected else "")
    )
    return rates


def main(replications=300):
    """One rate in 85 misses the band by chance, so a miss is run again on fresh samples."""
    for design in (BUS, PANTRY):
        for estimator in ESTIMATORS:
            rates = study(design, estimator, range(replications))
            if not all(0.92 <= rate <= 0.98 for rate in rates.values()):
                study(design, estimator, range(replications, 5 * replications))
