"""Whether the default method is right or warns, on 300 models with answers from a fine grid."""

import time
import warnings
from typing import NamedTuple

import numpy as np

import jaxddc as ddc
from benchmarks import fine_grid
from benchmarks.families import FAMILIES

LIMITS = np.array([0.005, 0.002])
SEED, DRAWS = 2026, 10


class Trial(NamedTuple):
    """`cost` is the time of a plain solve against that of one with no check."""

    right: bool
    warned: bool
    cost: float


def _timed(function):
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def trial(form, theta):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", ddc.AccuracyWarning)
        solution = ddc.solve(form.model, theta)
        plain = min(_timed(lambda: ddc.solve(form.model, theta))[1] for _ in range(2))
        bare = min(_timed(lambda: ddc.solve(form.model, theta, check=False))[1] for _ in range(2))
    errors = fine_grid.errors(solution, fine_grid.answers(form, theta)) / LIMITS
    warned = any(each.category is ddc.AccuracyWarning for each in seen)
    if (right := bool((errors < 1).all())) == warned:
        print(f"    {form}: {errors.round(2)} times the limits, {'' if warned else 'not '}warned")
    return Trial(right, warned, plain / bare)


def _line(name, trials):
    right, warned, cost = map(np.array, zip(*trials, strict=True))
    return (
        f"{name}: {right.sum()} of {len(right)} right; {(~right & warned).sum()} of the "
        f"{(~right).sum()} others warned; {(right & warned).sum()} right ones warned. With the "
        f"check a solve takes a median of {np.median(cost):.2f} x as long, at most 2 x in "
        f"{(cost <= 2).sum()}, and at worst {cost.max():.1f} x"
    )


def family(name):
    number, trials = list(FAMILIES).index(name), []
    for place, form in enumerate(FAMILIES[name]):
        randoms = (np.random.default_rng([SEED, number, place, draw]) for draw in range(DRAWS))
        trials += [trial(form, form.draw(random)) for random in randoms]
    print(_line(name, trials))
    return trials


def main():
    print(_line("All", [each for name in FAMILIES for each in family(name)]))
