"""`python -m benchmarks [NAME ...]`."""

import argparse
import sys

import jax

from benchmarks import (
    buses,
    careers,
    coverage,
    defaults,
    designs,
    first_calls,
    fits,
    gpu,
    indices,
    lifetime,
    mixtures,
    nlsy,
    paper,
    people,
    robustness,
    savings,
    scale,
    speed,
    textbook,
)

SPEED = {
    "first-calls": first_calls.main,
    "bus-solve": speed.bus_solve,
    "bus-fit": speed.bus_fit,
    "cold-fit": speed.cold_fit,
    "engine-solve": speed.engine_solve,
    "batch": speed.batch,
    "gradient": speed.gradient,
    "checks": speed.checks,
    "hard-max": speed.hard_max,
    "designs": designs.main,
    "textbook": textbook.main,
    "two-engines": scale.two_engines,
    "three-engines": scale.three_engines,
    "six-engines": scale.six_engines,
    "million-states": scale.million_states,
    "slow-mixing": scale.slow_mixing,
    "million-rows": scale.million_rows,
    "million-solves": scale.million_solves,
    "life-cycle": careers.speed,
    "life-cycle-fit": careers.fit,
    "many-parameters": fits.many_parameters,
    "400-parameters": fits.four_hundred_parameters,
    "large-fit": fits.large_fit,
    "two-steps": fits.two_steps,
    "million-rows-fit": fits.million_rows,
    "resamples": fits.resamples,
    "own-likelihood": fits.own_likelihood,
    "covariates": people.covariates,
    "many-people": people.many_people,
    "hidden-rows": people.hidden_rows,
    "nlsy": nlsy.speed,
    "nlsy-50": nlsy.fifty_periods,
    "retirement": savings.speed,
}
STUDIES = {
    "paper": paper.main,
    "robustness": robustness.main,
    "mixtures": mixtures.main,
    "defaults": defaults.main,
    "many-states": indices.main,
    "smoothing": paper.smoothing,
    "bands": paper.coverage,
    "continuous-buses": buses.continuous,
    "monte-carlo": buses.monte_carlo,
    "lifetime": lifetime.main,
    "keane-wolpin": careers.main,
    "nlsy-fit": nlsy.fit,
    "nlsy-best-fit": nlsy.best_fit,
    "arcidiacono-miller": people.arcidiacono_miller,
    "persistence": people.persistence,
    "retirement-fit": savings.recovery,
    "retirement-picture": savings.picture,
    "coverage": coverage.main,
    "gpu": gpu.main,
}

parser = argparse.ArgumentParser(
    prog="python -m benchmarks", description="With no name, runs every speed benchmark."
)
parser.add_argument(
    "names",
    nargs="*",
    metavar="NAME",
    help=f"speed: {', '.join(SPEED)}; studies: {', '.join(STUDIES)}",
)
names = parser.parse_args().names or list(SPEED)
if unknown := set(names) - {*SPEED, *STUDIES}:
    parser.error(f"unknown benchmark {unknown.pop()!r}")
jax.config.update("jax_enable_x64", True)
sys.stdout.reconfigure(line_buffering=True)
print(f"jax {jax.__version__}, Python {sys.version.split()[0]}")
for name in names:
    (SPEED | STUDIES)[name]()
