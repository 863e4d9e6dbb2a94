"""On a GPU, beside plain JAX on the same card, and against the CPU's answers.

Without a GPU it runs a small version, which shows only that the answers agree.
"""

import functools
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxddc as ddc
from benchmarks import careers, measure, peers, plain
from jaxddc._approximation.ladder.ladder import Ladder

P = [0.1, 0.3, 0.4, 0.15, 0.05]
# The CPU, and the card in float32, repeat so many rows of each batch.
CHECKED = 64


class Sizes(NamedTuple):
    rows: int = 65_536
    likelihoods: int = 4096
    bins: int = 175
    many_bins: int = 2000
    degree: int = 50
    years: int = 40
    ages: int = 25
    cash: int = 2000
    most_rows: int = 1_000_000


SMALL = Sizes(8, 4, 40, 60, 8, 3, 2, 2000, 200)


class Work(NamedTuple):
    """Two functions of `theta` that should agree to a relative `tolerance`."""

    ours: Callable
    plain: Callable
    theta: Any
    is_batch: bool = False
    tolerance: float = 1e-8


def _spread(rows, **centres):
    """Each parameter within a quarter of its centre."""
    draws = np.random.default_rng(0).uniform(0.75, 1.25, (len(centres), rows))
    return {name: x * own for (name, x), own in zip(centres.items(), draws, strict=True)}


def _batch(model, shared, theta):
    return ddc.solve_batch(model, shared | theta, over=list(theta), progress=False)


def _of_rows(ours, one, theta, gradients):
    if not gradients:
        return Work(ours, plain.by_row(one), theta, True)
    return Work(jax.grad(lambda t: ours(t).sum()), plain.by_row(jax.grad(one)), theta, True)


def buses(sizes, gradients=False):
    model, state = ddc.examples.rust(sizes.bins), sizes.bins // 2
    return _of_rows(
        lambda t: _batch(model, {"p": P}, t).choice_probabilities({"mileage": state})[:, 1],
        lambda t: jax.nn.sigmoid(plain.bus(sizes.bins, P, t)[state]),
        _spread(sizes.rows, rc=10.0, theta11=440 / sizes.bins),
        gradients,
    )


def engines(sizes, gradients=False, **moves):
    model, shared = ddc.examples.engine(), ddc.examples.ENGINE_THETA
    return _of_rows(
        lambda t: _batch(model, shared, t).value({"mileage": 0.0}),
        functools.partial(plain.engine, 64),
        _spread(sizes.rows, rc=10.0, cost=2.0, **moves),
        gradients,
    )


def likelihoods(sizes):
    model, truth = ddc.examples.rust(sizes.bins), {"rc": 10.0, "theta11": 440 / sizes.bins}
    with jax.default_device("cpu"):
        first = {"mileage": np.zeros(100, int)}
        data = ddc.simulate(ddc.solve(model, truth | {"p": P}), jax.random.key(0), first, 100)
    likelihood, counts = ddc.log_likelihood(model, ddc.Panel(data)), np.zeros((2, sizes.bins))
    np.add.at(counts, (data["choice"].to_numpy(int), data["mileage"].to_numpy(int)), 1)

    def one(theta):
        odds = plain.bus(sizes.bins, P, theta)
        return jnp.sum(counts * jax.nn.log_sigmoid(jnp.stack([-odds, odds])))

    ours = jax.vmap(lambda theta: likelihood(theta | {"p": P}))
    return Work(ours, jax.vmap(one), _spread(sizes.likelihoods, **truth), True)


def many_bins(sizes):
    model, states = ddc.examples.rust(sizes.many_bins), {"mileage": np.arange(sizes.many_bins)}
    return Work(
        lambda t: ddc.solve(model, t | {"p": P}).choice_probabilities(states)[:, 1],
        lambda t: jax.nn.sigmoid(plain.bus(sizes.many_bins, P, t)),
        {"rc": 10.0, "theta11": 440 / sizes.many_bins},
    )


def two_engines(sizes):
    model, method = ddc.examples.engine(2, 0.05), ddc.Sieve(ddc.Chebyshev(sizes.degree))
    new = dict.fromkeys(model.states, 0.0)
    return Work(
        lambda t: ddc.solve(model, ddc.examples.ENGINE_THETA | t, method).value(new),
        functools.partial(plain.two_engines, sizes.degree, 0.05),
        {"rc": 10.0, "cost": 2.0},
    )


def keane_wolpin(sizes):
    model, theta = ddc.examples.keane_wolpin(sizes.years), ddc.examples.keane_wolpin_theta(1)
    with jax.default_device("cpu"):
        shocks = careers.shock_draws(model, theta, Ladder(model, theta).default().integration)
    return Work(
        lambda t: ddc.solve(model, t).value({**careers.START, "period": 0}),
        functools.partial(plain.keane_wolpin, sizes.years, shocks),
        theta,
    )


def retirement(sizes):
    model, cash = ddc.examples.retirement(sizes.ages), np.array([2.0, 10.0, 30.0, 45.0])

    def on_a_grid(theta):
        grid, values = plain.retirement(sizes.ages, sizes.cash, theta)
        return jnp.interp(cash, grid, values[0])

    return Work(
        lambda t: ddc.solve(model, t).value({"cash": cash, "retired": 0, "period": 0}),
        on_a_grid,
        ddc.examples.RETIREMENT_THETA,
        tolerance=1e-3,
    )


WORKS = {
    "{rows:,} buses of {bins} bins": buses,
    "{rows:,} engines": engines,
    "{rows:,} engines whose moves differ too": functools.partial(engines, scale=15.0),
    "The buses' gradients": functools.partial(buses, gradients=True),
    "The engines' gradients": functools.partial(engines, gradients=True),
    "A likelihood at {likelihoods:,} parameter vectors": likelihoods,
    "One bus of {many_bins:,} bins": many_bins,
    "Two engines, {degree} x {degree} polynomials": two_engines,
    "Keane and Wolpin": keane_wolpin,
    "Retirement": retirement,
}


def _gap(found, wanted):
    """The largest difference, relative to the largest entry."""
    found, wanted = (np.array(jax.tree.leaves(x), float) for x in (found, wanted))
    return np.abs(found - wanted).max() / np.abs(wanted).max()


def _ready(function, theta, device, float64=True):
    """A call that has been compiled, with its argument on the device."""
    with jax.enable_x64(float64), jax.default_device(device):
        theta = jax.device_put(jax.tree.map(lambda x: jnp.asarray(x, float), theta), device)
        compiled = jax.jit(function).lower(theta).compile()

    def call():
        with jax.enable_x64(float64):
            return compiled(theta)

    return call


def _checked_rows(work, tree):
    return jax.tree.map(lambda x: x[:CHECKED], tree) if work.is_batch else tree


def _compare(name, work, ours, theirs, on_cpu, in_float32):
    """Prints the times and the gaps, and says whether the answers are right."""
    again = ours()
    ours, theirs = measure.side_by_side(ours, theirs, seconds=1.0)
    wanted = on_cpu()
    gaps = {
        "plain JAX": (_gap(ours.result, theirs.result), work.tolerance),
        "the CPU": (_gap(_checked_rows(work, ours.result), wanted), 1e-8),
        "the CPU in float32": (_gap(in_float32(), wanted), 2e-3),
    }
    repeats = "the same bits" if _gap(again, ours.result) == 0 else "other rounding"
    print(f"{name}: {measure.duration(ours.seconds)}, with {repeats} on a second run")
    print(measure.comparison("plain JAX", ours.seconds, theirs.seconds))
    print("    gaps:", ", ".join(f"{gap:.0e} to {other}" for other, (gap, _) in gaps.items()))
    return all(gap <= most for gap, most in gaps.values())


def _plan(sizes, rows):
    """A call that prints the time of a batch, and the memory that XLA has planned for it."""
    solve = functools.partial(_batch, ddc.examples.rust(sizes.bins), {"p": P})
    theta = _spread(rows, rc=10.0, theta11=440 / sizes.bins)
    compiled = jax.jit(solve).lower(theta).compile()

    def report():
        (timing,) = measure.side_by_side(lambda: compiled(theta).converged, seconds=0)
        assert np.asarray(timing.result).all()
        plan = compiled.memory_analysis()
        print(
            f"{rows:,} buses: {measure.duration(timing.seconds)}, with "
            f"{plan.temp_size_in_bytes / 2**30:.2f} GiB of working memory beside "
            f"{plan.output_size_in_bytes / 2**30:.2f} GiB of results"
        )

    return report


def main():
    card, cpu = jax.devices()[0], jax.devices("cpu")[0]
    sizes = SMALL if card.platform == "cpu" else Sizes()
    print(f"On {card.device_kind}, in float64, with a discount factor of {peers.BETA} for buses")
    works = {name.format(**sizes._asdict()): make(sizes) for name, make in WORKS.items()}
    # Everything is compiled first and side by side, so that no timing shares the machine.
    began = time.perf_counter()
    with ThreadPoolExecutor() as pool:
        calls = {
            name: (
                pool.submit(_ready, work.ours, work.theta, card),
                pool.submit(_ready, work.plain, work.theta, card),
                pool.submit(_ready, work.ours, _checked_rows(work, work.theta), cpu),
                pool.submit(_ready, work.ours, _checked_rows(work, work.theta), card, False),
            )
            for name, work in reversed(works.items())
        }
        plans = [pool.submit(_plan, sizes, sizes.most_rows // part) for part in (4, 1)]
    print(f"Compiled in {time.perf_counter() - began:.0f} s")
    wrong = [
        name
        for name, work in works.items()
        if not _compare(name, work, *(call.result() for call in calls[name]))
    ]
    for plan in plans:
        plan.result()()
    if wrong:
        sys.exit(f"The answers differ: {'; '.join(wrong)}.")
