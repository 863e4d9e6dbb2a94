"""How often a mixture's default fit, from a plain start, ends at the best known maximum."""

import collections
import warnings

import numpy as np

import jaxddc as ddc
from benchmarks.mixture_families import FAMILIES, em, plain_start, random_guess, simulate

DESIGNS = [
    *(("static", count) for count in (3, 4, 5)),
    *(("dynamic", count) for count in (2, 3, 4)),
    *(("wages", count) for count in (3, 5)),
    *(("logit shares", count) for count in (2, 4)),
]
SEEDS = range(5)
FURTHER_STARTS = 20
# In log points.
TOLERANCE = 0.01


def mixture(name, count, seed):
    """A sample, and starts: the plain one, the truth, and random ones."""
    family, random = FAMILIES[name], np.random.default_rng([seed, DESIGNS.index((name, count))])
    truth, *further = (random_guess(family, count, random) for _ in range(1 + FURTHER_STARTS))
    return simulate(family, truth, random), [plain_start(count), truth, *further]


def fit(sample, start, **options):
    family = sample.family
    with warnings.catch_warnings():
        # Random types may be too alike to tell apart, which the fit rightly says.
        warnings.simplefilter("ignore", ddc.AccuracyWarning)
        return ddc.estimate(
            family.model, sample.panel(), start.theta(family), types=family.types, **options
        )


def outcomes(name, count, seed):
    sample, starts = mixture(name, count, seed)
    ours, theirs = fit(sample, starts[0], progress=False).log_likelihood, em(sample, starts)
    best = max(ours, theirs.max())
    if ours < best - TOLERANCE:
        print(f"    {name}, {count} types, seed {seed}: {best - ours:.2f} below the best")
    return {
        "mixtures": 1,
        "at the best known maximum": int(ours >= best - TOLERANCE),
        "at least as high as EM from the same start": int(ours >= theirs[0] - TOLERANCE),
        "EM from that start at the best": int(theirs[0] >= best - TOLERANCE),
    }


def main():
    counts = collections.defaultdict(collections.Counter)
    for name, count in DESIGNS:
        for seed in SEEDS:
            found = outcomes(name, count, seed)
            counts[name].update(found)
    counts["all"] = sum(counts.values(), collections.Counter())
    for name, own in counts.items():
        print(f"{name}: " + ", ".join(f"{number} {what}" for what, number in own.items()))
